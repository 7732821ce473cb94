"""The moments of the nodes as the pass gave them, and what they show to be missing."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskinterp.algebra.interpolation import term_slices
from daskinterp.algebra.moments import Moments
from daskinterp.algebra.selection.evidence import Elsewhere, Evidence, column_ranges
from daskinterp.arrays import Array
from daskinterp.errors import InputError
from daskinterp.fitting.stacking import sensors_of
from daskinterp.terms.base import OBSERVED, REFERENCE, Geometry, Operator, Term, Typical
from daskinterp.terms.shifts import Offset, Shift


@dataclass(frozen=True, eq=False)
class NodeMoments:
    """The raw moments of each section of each node, and which of their columns and entries count."""

    moments: Moments
    sections: int
    stacked: Sequence[Term]
    geometry: Geometry
    typical: Mapping[str, Typical]
    outputs: Array  # the components of x that the last term holds
    # Where the moments are only marginals: each output's covariance with that component of y, and the solver.
    paired: Array | None = None
    elsewhere: Elsewhere | None = None

    @cached_property
    def counts(self) -> Array:
        """Usable samples in each entry. One that lacks a column that others have has none."""
        seen = self.moments.seen
        for term in (OBSERVED, REFERENCE):
            if not self.kept(term).any():
                raise InputError(f"{term!r} has no value at any node. Choose nodes at which it was recorded.")
        return self.moments.count * (seen == seen.any(axis=0)).all(axis=1)

    @cached_property
    def usable(self) -> Array:
        return self.counts.reshape(-1, self.sections).sum(axis=1) > 0

    def of_usable_nodes(self) -> "NodeMoments":
        assert self.geometry.nodes is not None
        if self.usable.all():
            return self
        geometry = replace(self.geometry, nodes=self.geometry.nodes[np.flatnonzero(self.usable)])
        return replace(self, moments=self.moments[np.repeat(self.usable, self.sections)], geometry=geometry)

    @property
    def kept_outputs(self) -> Array:
        """As positions among all the components of x."""
        return self.outputs[self.kept(REFERENCE)]

    @property
    def entries(self) -> Array:
        return np.flatnonzero(self.counts * self.moments.weight)

    def kept(self, term: Term) -> Array:
        """Which of a term's components had a value somewhere."""
        return np.asarray(self.moments.seen[:, self._span(term)].any(axis=0))

    def absent_at_lost_nodes(self, term: Term) -> Array:
        """The components that an unusable node lacks, while it has others and another node has them."""
        sections = self.moments.seen[:, self._span(term)].reshape(len(self.usable), self.sections, -1)
        seen = np.asarray(sections.any(axis=1))
        lacking = ~seen[~self.usable & seen.any(axis=1)]
        return np.flatnonzero(lacking.any(axis=0) & self.kept(term))

    def columns(self, term: Term) -> Array:
        return self.span(term)[self.kept(term)]

    def span(self, term: Term) -> Array:
        """A term's places among the columns of the moments, kept or not."""
        return np.r_[self._span(term)]

    def evidence(self, terms: Sequence[Term], center: bool, guarded: bool) -> Evidence:
        """`guarded` withholds weight from columns that were quiet at the nodes."""
        chosen = [self.columns(term) for term in terms]
        for term, columns in zip(terms, chosen, strict=True):
            if not len(columns):
                raise InputError(f"The term {term!r} has no value at any node. Remove it, or choose other nodes.")
        entries, geometry = self.entries, self.geometry
        moments = self.moments if len(entries) == len(self.moments) else self.moments[entries]
        moments = moments.columns(columns := np.concatenate([*chosen, self.columns(REFERENCE)]))
        term_columns = column_ranges(list(map(len, chosen)))
        assert geometry.nodes is not None
        return Evidence(
            moments,
            entries // self.sections,
            geometry.nodes,
            term_columns,
            center,
            math.prod(geometry.samples.values()),
            self._loudest(terms)[entries] * guarded,
            np.concatenate([sensors_of(term, geometry)[self.kept(term)] for term in terms]),
            np.concatenate([self._outputs_of(term)[self.kept(term)] for term in terms]),
            self.elsewhere and self.elsewhere.select(entries, columns),
        )

    def error_of_observed(self, with_offset: bool = True) -> Array:
        """The mean of |x - y|^2 for each kept output, where x and y have the same components."""
        outputs = self.kept_outputs
        y, x = self._span(OBSERVED).start + outputs, self.columns(REFERENCE)
        mean, variance = self.moments.mean, self.moments.variance
        paired = self.moments.covariance[:, x, y].real if self.paired is None else self.paired[:, outputs]
        errors = variance[:, x] + variance[:, y] - 2 * paired
        errors = np.maximum(errors, 0) + with_offset * abs(mean[:, x] - mean[:, y]) ** 2
        return np.where(self.kept(OBSERVED)[outputs], np.average(errors, axis=0, weights=self.counts), np.inf)

    def _outputs_of(self, term: Term) -> Array:
        """For each of a term's components, the kept output that it could be an estimate of, or -1."""
        found = np.full(self.geometry.width(term), -1)
        if (term == OBSERVED or term.estimates_x) and len(found) == self.geometry.width(REFERENCE):
            found[self.kept_outputs] = np.arange(len(self.kept_outputs))
        return found

    def _loudest(self, terms: Sequence[Term]) -> Array:
        """Each entry's variance of each column, or of the same column at a neighbour if that is more."""
        loudest: dict[str, Array] = {}
        for term in self.stacked:
            key = _without_moves(term)
            loudest[key] = np.maximum(loudest.get(key, 0), self.moments.variance[:, self._span(term)])
        return np.hstack([loudest[_without_moves(term)][:, self.kept(term)] for term in terms])

    def _span(self, term: Term) -> slice:
        return term_slices(list(map(self.geometry.width, self.stacked)))[
            -1 if term == REFERENCE else self.stacked.index(term)
        ]


def _without_moves(term: Term) -> str:
    """The same text for terms that differ only by shifts and offsets."""
    if isinstance(term, Shift | Offset):
        return _without_moves(term.inner)
    return f"{term.kind} {term.arguments()} {_without_moves(term.inner)}" if isinstance(term, Operator) else term.key
