"""A kernel-weighted filter at each node."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, TypeAlias

import numpy as np

from daskinterp.algebra.selection.averaging import mix
from daskinterp.algebra.selection.choice import Choice
from daskinterp.algebra.selection.space import SearchSpace
from daskinterp.algebra.selection.validation import Evidence
from daskinterp.arrays import Array
from daskinterp.methods.method import Method, Problem, Solution, map_solves, search

#: Weights over all the columns, and intercepts.
NodeFilter: TypeAlias = tuple[Array, Array]


class Local(Method):
    settings: ClassVar[tuple[str, ...]] = ("bandwidth", "ridge")

    def space(self, problem: Problem) -> SearchSpace:
        return SearchSpace(problem.families, self.options.bandwidth, self.options.ridge)

    def solve(self, problem: Problem) -> Solution:
        if self.options.causal:
            return self._causal(problem.evidence, self.space(problem))
        return self.solve_chosen(problem.evidence, search(problem.evidence, self.space(problem)).best())

    def solve_chosen(self, evidence: Evidence, choice: Choice) -> Solution:
        filters: list[NodeFilter] = []
        for one in filter(None, (choice, choice.fallback)):
            filters += map_solves(evidence, self.node_filters(evidence, one), range(len(evidence.nodes)))
        return _used_columns(evidence, filters, [choice])

    def node_filters(self, evidence: Evidence, choice: Choice) -> Callable[[int], NodeFilter]:
        solver = evidence.solver()

        def filter_at(node: int) -> NodeFilter:
            weights, intercepts = zip(*solver.solve(evidence.distances(node), choice.settings), strict=True)
            return mix(choice.shares, np.array(weights), np.array(intercepts))

        return filter_at

    def _causal(self, evidence: Evidence, space: SearchSpace) -> Solution:
        """Each node's filter, and its settings too, come from the nodes up to it."""
        filters, fallbacks, choices, next_search = [], [], [], 1
        for known in range(1, len(evidence.nodes) + 1):
            past = evidence.up_to(known)
            # Searching ever more rarely bounds the work, and keeps earlier filters as nodes are added.
            if known == next_search:
                choices.append(_rescaled(search(past, space).best(), past.nodes.extent[0] / evidence.nodes.extent[0]))
                next_search = math.ceil(1.3 * known)
            filters.append(self.node_filters(past, choices[-1])(known - 1))
            fallback = choices[-1].fallback
            fallbacks.append(self.node_filters(past, fallback)(known - 1) if fallback else filters[-1])
        return _used_columns(evidence, filters + fallbacks * any(one.fallback for one in choices), choices)


def _rescaled(choice: Choice, factor: float) -> Choice:
    """With its gaps in the extent of all the nodes."""
    fallback = choice.fallback and _rescaled(choice.fallback, factor)
    return replace(choice, gaps=choice.gaps * factor, fallback=fallback)


def _used_columns(evidence: Evidence, filters: list[NodeFilter], choices: list[Choice]) -> Solution:
    settings = [setting for choice in choices for one in (choice, choice.fallback) if one for setting in one.settings]
    terms = tuple(sorted({term for setting in settings for term in setting.terms}))
    columns = np.concatenate([evidence.term_columns[term] for term in terms])
    weights = np.array([weights[:, columns] for weights, _ in filters])
    return Solution(terms, weights, np.array([intercept for _, intercept in filters]), choices[-1])
