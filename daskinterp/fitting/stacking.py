"""The second step of a fit: the terms to stack, within what the samples and the memory allow."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from daskinterp.arrays import Array, section_edges
from daskinterp.engine.passes.covariances import MomentsPass
from daskinterp.engine.passes.sampling import Sample
from daskinterp.errors import InputError, listing
from daskinterp.fitting.matching import Matched
from daskinterp.terms.base import OBSERVED, REFERENCE, Geometry, Term
from daskinterp.terms.shifts import Some
from daskinterp.workers import Workers

MOST_COLUMNS = 32_768
_MOST_AUTOMATIC_COLUMNS = 512
_ALL_AUTOMATIC_MOMENTS = 2**30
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
        sizes = tuple(self.matched.inputs.geometry.samples.values())
        along = np.unravel_index(sample.place, sizes)[np.argmax(sizes)]
        return (
            sample.signal * self.sections
            + np.searchsorted(section_edges(max(sizes), self.sections), along, "right")
            - 1
        )

    def moments_pass(self, reference: Term = REFERENCE) -> MomentsPass:
        matched = self.matched
        # y itself shows which components are missing, and is the baseline to beat.
        stacked = [*self.terms, *([] if OBSERVED in self.terms else [OBSERVED]), reference]
        if (width := sum(map(matched.inputs.geometry.width, stacked))) > MOST_COLUMNS:
            raise InputError(
                f"The terms and x stack to {width} columns, and the limit is {MOST_COLUMNS}. Name more dimensions "
                f"as samples (the components are now {listing(matched.y.component_dims)}), or use fewer terms."
            )
        forgetting = matched.method.options.forgetting or 1.0
        return MomentsPass(matched.inputs, stacked, matched.rows, self.workers, self.sections, forgetting)


def choose_terms(matched: Matched, workers: Workers) -> Stack:
    geometry = matched.inputs.geometry
    few = len(matched.rows) < 3 or geometry.causal
    sections = min(_SECTIONS, max(geometry.samples.values())) if few else 1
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
