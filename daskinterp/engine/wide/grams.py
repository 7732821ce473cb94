"""The pass of a fit in sample space: products of the nodes' samples, summed over blocks of components."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from daskinterp.algebra.inverse import unit_scale
from daskinterp.algebra.moments import Marginals, Moments, pool
from daskinterp.arrays import Array, Box, Rows, section_edges
from daskinterp.engine import boxes
from daskinterp.engine.application.factors import FACTOR, MIXED, SAMPLE
from daskinterp.engine.blas import on_one_thread
from daskinterp.engine.graph import Graph, inline
from daskinterp.engine.planning.memory import Cost
from daskinterp.engine.reading.block import Block
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.engine.wide.components import at_components, component_shape
from daskinterp.terms.base import OBSERVED, REFERENCE, Term
from daskinterp.workers import IDLE_WORKER, Workers

#: The most samples that the nodes may have in all.
MOST_SAMPLES = 4096
_MOST_VALUES = 2**22


class Products(NamedTuple):
    """Each is (term, sample, sample). Those that no solver will ask for are empty."""

    pooled: Array  # at the unit variance of all the nodes
    own: Array  # each row at the unit variance of its own node, and centred on that node's mean
    plain: Array  # in the data's units


@dataclass(frozen=True, eq=False)
class GramPass:
    """Samples are numbered by node, then by place. `usable` lists those in which no gap has been found."""

    inputs: Inputs
    terms: Sequence[Term]  # each with y's components
    rows: Rows
    workers: Workers
    sections: int
    center: bool
    for_paper: bool
    mixes_y: bool  # y has x's components, and a filter may shrink toward it
    usable: Array

    @cached_property
    def entry_of(self) -> Array:
        geometry = self.inputs.geometry
        sizes, axis = tuple(geometry.samples.values()), geometry.section_axis
        along = np.unravel_index(np.arange(math.prod(sizes)), sizes)[axis]
        section = np.searchsorted(section_edges(sizes[axis], self.sections), along, "right") - 1
        return (np.arange(len(self.rows))[:, None] * self.sections + section).ravel()[self.usable]

    def compute(self) -> tuple["GramPass", Moments, Array, Products, Array]:
        """Itself with `usable` set; the marginals of [terms, x] and x's covariance with y; the products of each.

        Where some sample proves to have a gap, it reads the nodes again.
        """
        graph, summing = Graph(), self._summing
        sides = [
            [
                graph.add("gram", on_one_thread, kernel, summing, self._values(graph, side, box))
                for box in self._boxes(side)
            ]
            for side, kernel in (("y", _Summing.of_terms), ("x", _Summing.of_outputs))
        ]
        small = [graph.add("marginals", operator.getitem, part, 0) for side in sides for part in side]
        totals = [
            graph.tree("gram-merge", _added, [graph.add("products", operator.getitem, part, 1) for part in side], 4)
            for side in sides
        ]
        of_terms, of_outputs, *found = graph.compute([*totals, *small])
        if (gaps := np.any([part.gaps for part in found], axis=0)).any() and not gaps.all():
            return replace(self, usable=self.usable[~gaps]).compute()
        ys, xs = found[: len(sides[0])], found[len(sides[0]) :]
        mean, variance, seen = (
            np.hstack(
                [self._joined(side, [getattr(part, name) for part in parts]) for side, parts in (("y", ys), ("x", xs))]
            )
            for name in ("mean", "variance", "seen")
        )
        count = np.bincount(self.entry_of, ~gaps, len(mean))
        marginals = Marginals(count, count, mean, variance, seen)
        return self, marginals, self._joined("x", [part.paired for part in xs]), Products(*of_terms), of_outputs[0]

    def of_outputs(self, kernel: Callable[..., Array], *args: Any) -> Array:
        """`kernel(mixed samples, *args)` on each box of x, joined along its last axis. They come centred."""
        graph = Graph()
        arguments = [graph.constant(one) for one in args]
        mixed = (inline(_Summing.mixed, self._summing, self._values(graph, "x", box)) for box in self._boxes("x"))
        found = graph.compute([graph.add("outputs", on_one_thread, kernel, one, *arguments) for one in mixed])
        return self._joined("x", [part.reshape(-1, 1, part.shape[-1]) for part in found]).reshape(
            *found[0].shape[:-1], -1
        )

    def factors(self, terms: Sequence[int], with_y: bool) -> tuple[xr.Variable, xr.Variable]:
        """The right and the left factor. They read the nodes when they are used, unless those are in memory."""
        own = replace(self, terms=[self.terms[at] for at in terms], mixes_y=with_y)
        return own._factor("y", SAMPLE, len(terms), 1), own._factor("x", MIXED, 1, 1 + with_y)

    def cost(self, stage: str) -> Cost:
        geometry, size, itemsize = self.inputs.geometry, self._samples, self.inputs.double.itemsize
        reads = {side: at_components(self.inputs, self._names(side), self._boxes(side)[0]) for side in "yx"}
        extracts = {side: one.footprint(self._read(side), self.rows, one.all_samples) for side, one in reads.items()}
        grams = (len(self.terms) * (1 + 2 * self.for_paper) + 4 * self.mixes_y + 1) * size**2 * itemsize
        reading = max(one.held + one.scratch + one.blocks for one in extracts.values()) + 4 * _MOST_VALUES * itemsize
        memory = max(reading + 5 * grams, (8 + 20 * len(self.terms) * (1 + self.mixes_y)) * size**2 * itemsize)
        columns = len(self.terms) * geometry.width(OBSERVED) + geometry.width(REFERENCE)
        driver = IDLE_WORKER + 3 * grams + columns * itemsize * (8 * len(self.rows) * self.sections + 30)
        tasks, read = (
            sum(len(self._boxes(side)) * one for side, one in zip("yx", each, strict=True))
            for each in ((1, 1), (one.decoded for one in extracts.values()))
        )
        shape = dict(zip(geometry.components["y"], self._shape("y"), strict=True))
        remedy = (
            "use fewer nodes, or fewer of their samples"
            if memory > reading + 5 * grams
            else "store the input in smaller chunks"
        )
        return Cost(stage, tasks, shape, read, 0, memory, driver, remedy)

    @property
    def _samples(self) -> int:
        return len(self.rows) * math.prod(self.inputs.geometry.samples.values())

    @property
    def _summing(self) -> "_Summing":
        entries = len(self.rows) * self.sections
        known = np.arange(entries) < (self.sections if self.inputs.geometry.causal else entries)
        return _Summing(self.entry_of, known, self.sections, self.center, self.for_paper, self.inputs.double)

    def _read(self, side: str) -> list[Term]:
        return list(self.terms) if side == "y" else [REFERENCE, *[OBSERVED] * self.mixes_y]

    def _names(self, side: str) -> str:
        return "y" if side == "y" else "x" + "y" * self.mixes_y

    def _shape(self, side: str) -> tuple[int, ...]:
        source = self.inputs.sources[side]
        return component_shape(source.components, source, self._samples * len(self._read(side)), _MOST_VALUES)

    def _boxes(self, side: str) -> list[Box]:
        return boxes.cut(boxes.whole(self.inputs.sources[side].components.values()), self._shape(side))

    def _values(self, graph: Graph, side: str, box: Box) -> Any:
        inputs, terms = at_components(self.inputs, self._names(side), box), self._read(side)
        block = inputs.block(graph, [*terms, OBSERVED] if side == "y" else terms, self.rows, inputs.all_samples)
        return inline(_at_nodes, block, tuple(terms), self.rows, self.usable, self._dtype)

    @property
    def _dtype(self) -> np.dtype:
        """That of the factors. Copies of single precision are exact in it."""
        copies = all(term.copy_of(self.inputs.geometry, self.rows) for term in self.terms)
        return (
            np.result_type(np.float32, *(one.variable.dtype for one in self.inputs.sources.values()))
            if copies
            else self.inputs.double
        )

    def _joined(self, side: str, parts: list[Array]) -> Array:
        """From (entry, term, component) for each box, (entry, column)."""
        sizes = tuple(self.inputs.sources[side].components.values())
        whole = np.empty((*parts[0].shape[:2], *sizes), parts[0].dtype)
        for box, part in zip(self._boxes(side), parts, strict=True):
            whole[:, :, *box] = part.reshape(*part.shape[:2], *boxes.shape_of(box))
        return whole.reshape(len(whole), -1)

    def _factor(self, side: str, dim: str, count: int, repeats: int) -> xr.Variable:
        graph, source, step = Graph(), self.inputs.sources[side], self._shape(side)
        lead = count, repeats * len(self.entry_of)
        for box in self._boxes(side):
            index = [0, 0, *(part.start // by for part, by in zip(box, step, strict=True))]
            graph.add("factor", np.reshape, self._values(graph, side, box), (*lead, *boxes.shape_of(box)), index=index)
        values = graph.array("factor", (*lead, *step), (*lead, *source.components.values()), self._dtype)
        # Signals that are in memory anyway are copied now, so that changing them later leaves the model alone.
        in_memory = all(one.in_memory for one in self.inputs.sources.values())
        dims = (FACTOR, dim, *(f"component_{axis}" for axis in range(len(step))))
        return xr.Variable(dims, values.compute(scheduler="sync") if in_memory else values)


class _Small(NamedTuple):
    """(entry, term, component), but for `gaps`, which is by sample."""

    mean: Array
    variance: Array
    seen: Array
    paired: Array
    gaps: Array


@dataclass(frozen=True, eq=False)
class _Summing:
    """The kernels. Their values are (term, sample, component)."""

    entry_of: Array
    known: Array  # the entries from which the columns' scales may come
    sections: int
    center: bool
    for_paper: bool
    double: np.dtype

    def of_terms(self, values: Array) -> tuple[_Small, tuple[Array, ...]]:
        values, small = self._marginals(values)
        nodes, found = self.entry_of // self.sections, []
        for term, own in enumerate(values):
            marginals = self._of_term(small, term)
            pooled = pool(marginals, self.known)
            z = (own - pooled.mean * self.center) * unit_scale(pooled, self.center)
            by_node = np.zeros((len(z) * self.for_paper,) * 2, z.dtype)
            for node in np.unique(nodes) if self.for_paper else ():
                there = pool(marginals, np.arange(len(self.known)) // self.sections == node)
                scaled = (own - there.mean * self.center) * unit_scale(there, self.center)
                by_node[nodes == node] = scaled[nodes == node].conj() @ scaled.T
            plain = own.conj() @ own.T if self.for_paper and not self.center else np.zeros((0, 0))
            found.append((z.conj() @ z.T, by_node, plain))
        return small, tuple(map(np.array, zip(*found, strict=True)))

    def of_outputs(self, values: Array) -> tuple[_Small, tuple[Array, ...]]:
        filled, small = self._marginals(values)
        # Where the observed signal has a gap, the terms have one too.
        gaps = (np.isnan(values[0]) & small.seen[:, 0].any(axis=0)).any(axis=1)
        apart = filled - small.mean.swapaxes(0, 1)[:, self.entry_of]
        paired = self._by_entry((apart[0] * apart[-1].conj()).real)
        variance = pool(self._of_term(small, 0), self.known).variance
        z = self.mixed(values) * np.divide(1, np.sqrt(variance), out=np.zeros_like(variance), where=variance > 0)
        return _Small(small.mean[:, :1], small.variance[:, :1], small.seen[:, :1], paired[:, None], gaps), (
            z.conj() @ z.T,
        )

    def mixed(self, values: Array) -> Array:
        """(mixed sample, component), less the centre."""
        values = np.nan_to_num(values.astype(self.double))
        return (values - self.center * values[0, self.known[self.entry_of]].mean(axis=0)).reshape(-1, values.shape[-1])

    def _marginals(self, values: Array) -> tuple[Array, _Small]:
        """With the values in double precision, and zeros for those that are missing."""
        finite = np.isfinite(values)
        seen = np.array([finite[:, self.entry_of == entry].any(axis=1) for entry in range(len(self.known))])
        gaps = np.asarray((~finite & np.any(seen, axis=0, keepdims=True).swapaxes(0, 1)).any(axis=(0, 2)))
        values = np.where(finite, values, 0).astype(self.double, copy=False)
        mean = np.stack([self._by_entry(one) for one in values], axis=1)
        variance = [self._by_entry(abs(one - mean[self.entry_of, term]) ** 2) for term, one in enumerate(values)]
        return values, _Small(mean, np.stack(variance, axis=1), seen, mean[:, :0], gaps)

    def _by_entry(self, values: Array) -> Array:
        members = self.entry_of == np.arange(len(self.known))[:, None]
        return members @ values / np.maximum(members.sum(axis=1), 1)[:, None]

    def _of_term(self, small: _Small, term: int) -> Moments:
        count = np.bincount(self.entry_of, minlength=len(self.known)).astype(float)
        return Marginals(count, count, small.mean[:, term], small.variance[:, term], small.seen[:, term])


def _at_nodes(block: Block, terms: Sequence[Term], rows: Rows, usable: Array, dtype: np.dtype) -> Array:
    """(term, sample, component)."""
    box = boxes.whole(block.geometry.samples.values())
    parts = block.values_to_fit(terms, rows, box) if REFERENCE not in terms else block.values(terms, rows, box)
    flat = (part.reshape(*part.shape[:2], -1).swapaxes(1, 2).reshape(-1, part.shape[1])[usable] for part in parts)
    return np.array(list(flat), dtype)


def _added(parts: list[tuple[Array, ...]]) -> tuple[Array, ...]:
    return tuple(functools.reduce(np.add, alike) for alike in zip(*parts, strict=True))
