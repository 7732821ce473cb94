"""How y lay along alpha at the fit, and warnings for a y that the filter would misread."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from daskinterp.arrays import Array, Rows
from daskinterp.errors import listing, warn
from daskinterp.signals.signal_set import SignalSet
from daskinterp.terms.alpha_grid import AlphaGrid
from daskinterp.terms.base import OBSERVED, Geometry, Term, rows_read

_OTHER_SPACING = 1.5


class Neighbourhood(NamedTuple):
    """Along one dimension: how many signals the terms span, and the least and greatest step at a node.

    Scattered alphas have one, under the name of their first coordinate.
    """

    signals: int
    least_step: float
    greatest_step: float


@dataclass(frozen=True)
class Record:
    """It describes only the nodes' surroundings, so that appending to y leaves a model as it is."""

    zones: Mapping[str, str]
    unlabelled: Mapping[str, int]  # the length of each alpha with no coordinate
    neighbourhoods: Mapping[str, Neighbourhood]

    @classmethod
    def of(cls, y: SignalSet, terms: Sequence[Term], geometry: Geometry, nodes: Rows) -> "Record":
        grid, neighbourhoods = geometry.alpha, {}
        read = [at for name, at in rows_read(terms, geometry, nodes) if name == OBSERVED.name]
        for name in grid.names[: len(grid.shape)]:
            if (span := _span(grid, [nodes, *read], name)) > 1:
                steps = _steps(geometry, nodes, name)
                neighbourhoods[name] = Neighbourhood(span, float(steps.min()), float(steps.max()))
        return cls(y.zones, _unlabelled(y), neighbourhoods)

    def warn_if_misread(self, y: SignalSet, geometry: Geometry) -> None:
        for name, size in _unlabelled(y).items():
            if size != self.unlabelled.get(name):
                warn(
                    f"y has no coordinate {name!r}, so its {size} signals are taken to lie at 0, 1, 2 and so on, "
                    "and get the filters of those alphas. If they lie elsewhere, say so with assign_coords."
                )
        assert geometry.nodes is not None
        grid, remedy = geometry.alpha, "Apply the model to the whole record and select afterwards, which reads no more."
        for name, fitted in self.neighbourhoods.items():
            along = listing(map(repr, grid.names if grid.scattered else [name]))
            if (size := len(grid.order(name))) < fitted.signals:
                warn(
                    f"The filter draws on {fitted.signals} signals along {along}, and y has {size}, so the "
                    f"error may be well above expected_error. {remedy}"
                )
                continue
            step = float(np.median(_steps(geometry, grid.nearest(geometry.nodes.points), name)))
            if not fitted.least_step / _OTHER_SPACING <= step <= fitted.greatest_step * _OTHER_SPACING:
                at_fit = np.clip(step, fitted.least_step, fitted.greatest_step)
                warn(
                    f"The filter draws on neighbours along {along}, and y's lie {step / at_fit:.3g} times as far "
                    f"apart as at the fit, so the error may be well above expected_error. {remedy}"
                )


def _unlabelled(y: SignalSet) -> dict[str, int]:
    return y.sizes([name for name in y.alpha if name not in y.array.coords])


def _span(grid: AlphaGrid, read: list[Rows], name: str) -> int:
    """The most signals that any one node draws on: in a row along a dimension, or if scattered, in all."""
    if grid.scattered:
        return max(len(set(rows)) for rows in zip(*read, strict=True))
    return int(np.ptp([grid.rank(rows, name) for rows in read], axis=0).max()) + 1


def _steps(geometry: Geometry, rows: Rows, name: str) -> Array:
    """From each signal to the one before it; for the first, to the one after; if scattered, to the nearest."""
    grid, nodes = geometry.alpha, geometry.nodes
    assert nodes is not None
    if grid.scattered:
        points = np.column_stack(grid.values) / nodes.extent
        return KDTree(points).query(points[rows], k=2)[0][:, 1]
    values = grid.values[grid.names.index(name)][grid.order(name)]
    ranks = np.maximum(grid.rank(rows, name), 1)
    return values[ranks] - values[ranks - 1]
