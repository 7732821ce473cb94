"""From terms and rows to the extracts that a task needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import List, TaskRef

from daskinterp.arrays import Box, Rows, distinct
from daskinterp.engine import boxes
from daskinterp.engine.graph import Graph, inline
from daskinterp.engine.reading.block import Block, halo_of
from daskinterp.engine.reading.scan import Scan
from daskinterp.engine.reading.sources import Footprint, Source
from daskinterp.terms.base import Geometry, Term, Typical, rows_read
from daskinterp.terms.integrals import Integral
from daskinterp.terms.specs import terms_of_kind

# A second pass over more dask blocks than this reads them again, rather than keeping them.
_KEPT_BETWEEN_PASSES = 256 * 2**20


class Need(NamedTuple):
    provider: Source | Scan
    rows: Rows
    box: Box


@dataclass(frozen=True, eq=False)
class Inputs:
    """The named arrays that terms read, and their layout."""

    geometry: Geometry
    sources: Mapping[str, Source]
    precision: np.dtype
    typical: Mapping[str, Typical] | TaskRef = field(default_factory=dict)

    @property
    def all_samples(self) -> Box:
        return boxes.whole(self.geometry.samples.values())

    @property
    def double(self) -> np.dtype:
        """The type in which moments are accumulated."""
        is_complex = any(source.variable.dtype.kind == "c" for source in self.sources.values())
        return np.dtype(complex if is_complex else float)

    @cached_property
    def second_pass(self) -> "Inputs":
        large = {name: src for name, src in self.sources.items() if src.variable.nbytes > _KEPT_BETWEEN_PASSES}
        return replace(self, sources={**self.sources, **{name: src.reread() for name, src in large.items()}})

    def block(self, graph: Graph, terms: Sequence[Term], rows: Rows, box: Box) -> Any:
        """An inline task for a Block on which these terms can be evaluated."""
        needs = self._needs(terms, rows, box)
        extracts = [need.provider.extract(graph, need.rows, need.box) for need in needs.values()]
        typical = self.typical if isinstance(self.typical, TaskRef) else graph.constant(self.typical)
        return inline(Block, graph.constant(self.geometry), self.precision, typical, list(needs), List(*extracts))

    def footprint(self, terms: Sequence[Term], rows: Rows, box: Box) -> Footprint:
        parts = [need.provider.footprint(need.rows, need.box) for need in self._needs(terms, rows, box).values()]
        held, decoded, scratch, blocks = zip(*parts, strict=True)
        return Footprint(sum(held), sum(decoded), max(scratch), sum(blocks))

    def slides(self, terms: Sequence[Term]) -> bool:
        """Whether a task reads all that it needs itself, and so can hold a little at a time."""
        needs = self._needs(terms, np.zeros(1, dtype=int), self.all_samples).values()
        return all(isinstance(need.provider, Source) and not need.provider.in_dask for need in needs)

    def _needs(self, terms: Sequence[Term], rows: Rows, box: Box) -> dict[str, Need]:
        """The halo: the stored rows and the box to read, of each input and of each integral's scan."""
        providers: dict[str, Source | Scan] = dict(self.sources)
        providers |= {term.scan.name: Scan(self, term) for term in terms_of_kind(terms, Integral)}
        asked: dict[str, list[Rows]] = {}
        users: dict[str, list[Term]] = {}
        for term in terms:
            for name, at in rows_read(term, self.geometry, rows):
                asked.setdefault(name, []).append(at)
                users.setdefault(name, []).append(term)
        shape = self.geometry.samples.values()
        return {
            name: Need(
                providers[name],
                distinct(*parts),
                boxes.grow(box, halo_of(users[name], self.geometry), shape),
            )
            for name, parts in asked.items()
        }
