"""From terms and rows to the windows that a task needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from dask.task_spec import List, TaskRef

from daskinterp.arrays import Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.block import Block, halo_of
from daskinterp.engine.graph import Graph, inline
from daskinterp.engine.scan import Scan
from daskinterp.engine.sources import Footprint, Source
from daskinterp.terms.base import Frame, Input, Term, Typical
from daskinterp.terms.integrals import Integral

# A second pass over more dask blocks than this reads them again, rather than keeping them.
_KEPT_BETWEEN_PASSES = 256 * 2**20


class Need(NamedTuple):
    rows: Rows
    box: Box


@dataclass(frozen=True, eq=False)
class Inputs:
    """The named arrays that terms read, and their layout."""

    frame: Frame
    sources: Mapping[str, Source]
    precision: np.dtype
    typical: Mapping[str, Typical] | TaskRef = field(default_factory=dict)

    @property
    def all_samples(self) -> Box:
        return boxes.whole(self.frame.samples.values())

    @property
    def double(self) -> np.dtype:
        """The type in which moments are accumulated."""
        is_complex = any(source.variable.dtype.kind == "c" for source in self.sources.values())
        return np.dtype(complex if is_complex else float)

    @cached_property
    def second_pass(self) -> "Inputs":
        large = {
            name: src for name, src in self.sources.items() if src.variable.nbytes > _KEPT_BETWEEN_PASSES
        }
        return replace(self, sources={**self.sources, **{name: src.reread() for name, src in large.items()}})

    def needs(self, terms: Sequence[Term], rows: Rows, box: Box) -> dict[str | Integral, Need]:
        """The halo: the stored rows and the box to read, of each input and of each integral's scan."""
        wanted: dict[str | Integral, list[Rows]] = {}
        users: dict[str | Integral, list[Term]] = {}
        for term in terms:
            for what, at in self._leaves(term, rows):
                wanted.setdefault(what, []).append(at)
                users.setdefault(what, []).append(term)
        shape = self.frame.samples.values()
        return {
            what: Need(
                np.unique(np.concatenate(parts)), boxes.grow(box, halo_of(users[what], self.frame), shape)
            )
            for what, parts in wanted.items()
        }

    def block(self, graph: Graph, terms: Sequence[Term], rows: Rows, box: Box) -> Any:
        """An inline task for a Block on which these terms can be evaluated."""
        needs = self.needs(terms, rows, box)
        names = [what if isinstance(what, str) else what.scan.name for what in needs]
        windows = [self._provider(what).window(graph, *need) for what, need in needs.items()]
        typical = self.typical if isinstance(self.typical, TaskRef) else graph.constant(self.typical)
        return inline(Block, graph.constant(self.frame), self.precision, typical, names, List(*windows))

    def footprint(self, terms: Sequence[Term], rows: Rows, box: Box) -> Footprint:
        parts = [self._provider(what).footprint(*need) for what, need in self.needs(terms, rows, box).items()]
        held, decoded, scratch = zip(*parts, strict=True)
        return Footprint(sum(held), sum(decoded), sum(scratch))

    def _provider(self, what: str | Integral) -> Source | Scan:
        return self.sources[what] if isinstance(what, str) else Scan(self, what)

    def _leaves(self, term: Term, rows: Rows) -> list[tuple[str | Integral, Rows]]:
        if isinstance(term, Input):
            return [(term.name, term.stored_rows(self.frame, rows))]
        leaves: list[tuple[str | Integral, Rows]] = []
        for child, at in term.requests(self.frame, rows):
            is_scan = isinstance(term, Integral) and child == term.scan
            leaves += [(term, at)] if is_scan else self._leaves(child, at)  # type: ignore[list-item]
        return leaves
