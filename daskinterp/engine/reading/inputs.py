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
from daskinterp.terms.base import Geometry, Learned, Term, Typical, rows_read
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
    learned: Learned = field(default_factory=Learned)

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

    def graph(self) -> Graph:
        """Pictures' temporaries come in so many sizes that keeping freed ones would take more than is planned."""
        return Graph(reuses_memory=len(self.geometry.own_samples) < 2)

    def at_samples(self, picks: Mapping[str, Rows]) -> "Inputs":
        """Only some positions along some sample dimensions."""
        if not picks:
            return self
        sources = {name: replace(source, variable=source.variable.isel(picks)) for name, source in self.sources.items()}
        samples = {**self.geometry.samples, **{dim: len(at) for dim, at in picks.items()}}
        return replace(self, sources=sources, geometry=replace(self.geometry, samples=samples))

    def block(self, graph: Graph, terms: Sequence[Term], rows: Rows, box: Box) -> Any:
        """An inline task for a Block on which these terms can be evaluated."""
        needs = self._needs(terms, rows, box)
        extracts = [need.provider.extract(graph, need.rows, need.box) for need in needs.values()]
        typical = self.typical if isinstance(self.typical, TaskRef) else graph.constant(self.typical)
        geometry, learned = graph.constant(self.geometry), graph.constant(self.learned)
        return inline(Block, geometry, self.precision, typical, learned, list(needs), List(*extracts))

    def footprint(self, terms: Sequence[Term], rows: Rows, box: Box) -> Footprint:
        parts = {
            name: need.provider.footprint(need.rows, need.box) for name, need in self._needs(terms, rows, box).items()
        }
        held, decoded, scratch, blocks, _ = zip(*parts.values(), strict=True)
        sizes = {name: self.sources[name].variable.dtype.itemsize for name in parts if self.learned.repair_of(name)}
        mended = sum(parts[name].held // size * max(size, 4) for name, size in sizes.items())
        return Footprint(sum(held), sum(decoded), max(scratch), sum(blocks), mended)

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
        by_halo: dict[tuple[int, ...], list[Term]] = {}
        for term in terms:
            by_halo.setdefault(halo_of([term], self.geometry), []).append(term)
        for alike in by_halo.values():
            for name, at in rows_read(alike, self.geometry, rows):
                asked.setdefault(name, []).append(at)
                users.setdefault(name, []).append(alike[0])
        shape = self.geometry.samples.values()
        return {
            name: Need(
                providers[name],
                distinct(*parts),
                boxes.grow(box, self._halo(name, users[name]), shape),
            )
            for name, parts in asked.items()
        }

    def _halo(self, name: str, users: Sequence[Term]) -> list[int]:
        halo, repair = halo_of(users, self.geometry), self.learned.repair_of(name)
        return np.add(halo, repair.halo if repair else 0).tolist()
