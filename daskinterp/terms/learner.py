"""Another estimate of x as a term: trees that the fit grows on other terms."""

import math
from typing import Any

import numpy as np

from daskinterp.arrays import Array, Rows, section_edges
from daskinterp.errors import InputError
from daskinterp.terms.base import REFERENCE, Geometry, Term, Values


class Learner(Term):
    """x as a line and trees predict it from `features`. At a node, only those that never saw it have a say."""

    estimates_x = True

    def __init__(self, *features: Term) -> None:
        if not features or not all(isinstance(feature, Term) for feature in features):
            raise InputError(f"A learner takes one or more terms, and was given {features!r}.")
        self.features = features

    @property
    def children(self) -> tuple[Term, ...]:
        return self.features

    def spec(self) -> dict[str, Any]:
        return {"learner": [feature.spec() for feature in self.features]}

    @property
    def shaped_like(self) -> str:
        return "learner"

    def components(self, geometry: Geometry) -> dict[str, int]:
        return {"learned": geometry.width(REFERENCE)}

    def check(self, geometry: Geometry) -> None:
        if geometry.causal:
            raise InputError(f"{self!r} learns from every node, which causal=True forbids.")
        nested = any(isinstance(part, Learner) for one in self.features for part in one.walk())
        if nested or len(geometry.own_samples) != 1:
            raise InputError(f"{self!r} needs one sample dimension, and cannot learn from another learner.")

    def evaluate(self, values: Values, rows: Rows) -> Array:
        features = np.concatenate([values(feature, rows) for feature in self.features], axis=1)
        flat = features.real.swapaxes(0, 1).reshape(features.shape[1], -1)
        found = values.learned.forests[self.key].predict(flat, self._parts(values, rows))
        return found.reshape(len(found), len(rows), *features.shape[2:]).swapaxes(0, 1).astype(values.precision)

    def _parts(self, values: Values, rows: Rows) -> Array | None:
        geometry, parts = values.geometry, values.learned.parts.get(self.key)
        if parts is None or geometry.node_rows is None:
            return None
        (size,), (*groups, span) = geometry.own_samples.values(), values.box
        sections = np.searchsorted(section_edges(size, parts.shape[2]), np.arange(span.start, span.stop), "right") - 1
        sections = np.tile(sections, math.prod(part.stop - part.start for part in groups))
        nodes = np.argmax(geometry.node_rows == rows[:, None], axis=1)
        return parts[:, nodes[:, None], sections].reshape(len(parts), -1)

    def __repr__(self) -> str:
        return f"Learner({len(self.features)} terms)"
