"""The second step of a fit: the terms to stack, within what the samples and the memory allow."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from daskinterp.arrays import Array, section_edges
from daskinterp.engine.passes.covariances import WIDEST_TILE, MomentsPass
from daskinterp.engine.passes.sampling import Sample
from daskinterp.engine.planning.memory import Cost
from daskinterp.engine.wide.components import keeps_components_apart
from daskinterp.engine.wide.from_tiles import solve_memory
from daskinterp.engine.wide.grams import MOST_SAMPLES, GramPass
from daskinterp.errors import InputError, listing
from daskinterp.fitting.matching import Matched
from daskinterp.terms.base import OBSERVED, REFERENCE, Geometry, Term
from daskinterp.terms.shifts import Some
from daskinterp.workers import IDLE_WORKER, Workers

MOST_COLUMNS = 32_768
_MOST_AUTOMATIC_COLUMNS = 512
_ALL_AUTOMATIC_MOMENTS = 2**30
_MOMENTS_HERE = 2**28
_SECTIONS = 4


@dataclass(frozen=True, eq=False)
class Stack:
    """The terms whose moments a fit takes."""

    matched: Matched
    workers: Workers
    families: list[list[Term]]
    sections: int

    @cached_property
    def terms(self) -> list[Term]:
        return [term for family in self.families for term in family]

    @property
    def references(self) -> list[Term]:
        """x, or its groups of outputs. Each has a pass of its own."""
        return [Some(group).of(REFERENCE) for group in self.matched.output_groups] or [REFERENCE]

    def entries_of(self, sample: Sample) -> Array:
        geometry = self.matched.inputs.geometry
        sizes, axis = tuple(geometry.samples.values()), geometry.section_axis
        along = np.unravel_index(sample.place, sizes)[axis]
        return (
            sample.signal * self.sections
            + np.searchsorted(section_edges(sizes[axis], self.sections), along, "right")
            - 1
        )

    def stacked(self, reference: Term = REFERENCE) -> list[Term]:
        # y itself shows which components are missing, and is the baseline to beat.
        return [*self.terms, *([] if OBSERVED in self.terms else [OBSERVED]), reference]

    @cached_property
    def where(self) -> Literal["here", "tiles", "samples"]:
        """Where it is solved: in this process, or on the workers from tiles of the covariances or in sample space."""
        matched, geometry = self.matched, self.matched.inputs.geometry
        width, itemsize = sum(map(geometry.width, self.stacked())), matched.inputs.double.itemsize
        many = width > WIDEST_TILE // 2 and len(matched.rows) * self.sections * width**2 * itemsize > _MOMENTS_HERE
        learns = any(term.estimates_x for term in self.terms)
        if (width <= WIDEST_TILE and not many) or learns or geometry.groups or not matched.method.solves_elsewhere:
            return "here"
        # Beyond half the most samples, the covariances are the quicker way if there is room for them.
        if (
            self._samples <= (MOST_SAMPLES if width > MOST_COLUMNS else min(MOST_SAMPLES // 2, width // 2))
            and not self._mixing
        ):
            return "samples"
        return "tiles" if self._solve_memory <= self.workers.task_limit else "here"

    def moments_pass(self, reference: Term = REFERENCE) -> MomentsPass:
        matched, stacked = self.matched, self.stacked(reference)
        if (width := sum(map(matched.inputs.geometry.width, stacked))) > MOST_COLUMNS:
            raise InputError(
                f"The terms and x stack to {width} columns, and the limit is {MOST_COLUMNS}. {self._why_not_thin} "
                f"Or name more dimensions as samples (the components are now {listing(matched.y.component_dims)}), "
                "or use fewer terms."
            )
        forgetting = matched.method.options.forgetting or 1.0
        return MomentsPass(matched.inputs, stacked, matched.rows, self.workers, self.sections, forgetting)

    def gram_pass(self) -> GramPass:
        matched, method = self.matched, self.matched.method
        terms, usable = self.stacked()[:-1], np.arange(self._samples)
        for_paper = method.per_signal or method.guarded
        return GramPass(
            matched.inputs,
            terms,
            matched.rows,
            self.workers,
            self.sections,
            method.options.center,
            for_paper,
            matched.same_components,
            usable,
        )

    def cost(self) -> Cost:
        if self.where == "samples":
            return self.gram_pass().cost("fit")
        cost = self.moments_pass().cost("fit")
        if self.where == "here":
            return cost
        return replace(cost, task_memory=max(cost.task_memory, self._solve_memory), driver_memory=IDLE_WORKER + 2**28)

    @property
    def _samples(self) -> int:
        return len(self.matched.rows) * math.prod(self.matched.inputs.geometry.samples.values())

    @property
    def _mixing(self) -> list[Term]:
        return [term for term in self.terms if not keeps_components_apart(term, self.matched.inputs.geometry)]

    @property
    def _solve_memory(self) -> int:
        geometry, itemsize = self.matched.inputs.geometry, self.matched.inputs.double.itemsize
        return solve_memory(sum(map(geometry.width, self.terms)), geometry.width(REFERENCE), itemsize)

    @property
    def _why_not_thin(self) -> str:
        if self._samples > MOST_SAMPLES:
            return (
                f"Wider signals are solved in sample space, but these are long too: the nodes have {self._samples} "
                f"samples in all, and that takes {MOST_SAMPLES}. Fit on fewer nodes, or on some of their samples."
            )
        if self._mixing:
            return f"Wider signals take only terms that keep the components apart, so leave out {self._mixing[0]!r}."
        return "Wider signals take no groups, free matrices or method 'rls', so do without them."


def choose_terms(matched: Matched, workers: Workers) -> Stack:
    geometry = matched.inputs.geometry
    few = len(matched.rows) < 3 or geometry.causal
    sections = min(_SECTIONS, list(geometry.samples.values())[geometry.section_axis]) if few else 1
    families = matched.method.families(geometry, _affordable_columns(matched, workers, sections))
    return Stack(matched, workers, families, sections)


def sensors_of(term: Term, geometry: Geometry) -> Array:
    """For each of a term's components, the component of y whose slow changes it follows, or -1."""
    return np.arange(geometry.width(term)) if term.follows_y else np.full(geometry.width(term), -1)


def _affordable_columns(matched: Matched, workers: Workers, sections: int) -> int:
    """What the samples can determine, the workers can hold, and this process can keep for all nodes."""
    geometry = matched.inputs.geometry
    # Nodes that come later must not change what a causal fit does before them.
    nodes = 8 if geometry.causal else len(matched.rows)
    held = min(workers.task_limit // 16, _ALL_AUTOMATIC_MOMENTS // nodes)
    room = math.isqrt(held // (matched.inputs.double.itemsize * sections)) - geometry.width(REFERENCE)
    return min(_MOST_AUTOMATIC_COLUMNS, room, nodes * math.prod(geometry.samples.values()) // 4)
