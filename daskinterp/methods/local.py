"""A kernel-weighted filter at each node."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, TypeAlias

import numpy as np

from daskinterp.algebra.selection.averaging import mix
from daskinterp.algebra.selection.choice import Choice
from daskinterp.algebra.selection.evidence import Evidence, Order
from daskinterp.algebra.selection.space import SearchSpace
from daskinterp.arrays import Array
from daskinterp.methods.method import Method, Problem, Solution, map_solves, search

#: Weights over all the columns, and intercepts.
NodeFilter: TypeAlias = tuple[Array, Array]
#: The filters of some nodes, from this evidence and with these settings.
Wanted: TypeAlias = tuple[Evidence, Choice, Sequence[int]]


class Local(Method):
    settings: ClassVar[tuple[str, ...]] = ("bandwidth", "ridge")

    def space(self, problem: Problem) -> SearchSpace:
        return SearchSpace(problem.families, self.options.bandwidth, self.options.ridge)

    def solve(self, problem: Problem) -> Solution:
        if self.options.causal:
            return self._causal(problem.evidence, self.space(problem))
        return self.solve_chosen(problem.evidence, search(problem.evidence, self.space(problem)).best())

    @property
    def solves_elsewhere(self) -> bool:
        return type(self).node_filters is Local.node_filters

    def solve_chosen(self, evidence: Evidence, choice: Choice) -> Solution:
        nodes = range(len(evidence.nodes))
        return self._solution(evidence, [(evidence, one, nodes) for one in (choice, choice.fallback) if one], [choice])

    def node_filters(self, evidence: Evidence, choice: Choice) -> Callable[[int], NodeFilter]:
        solver = evidence.solver()

        def filter_at(node: int) -> NodeFilter:
            weights, intercepts = zip(*solver.solve(evidence.distances(node), choice.settings), strict=True)
            return mix(choice.shares, np.array(weights), np.array(intercepts))

        return filter_at

    def _causal(self, evidence: Evidence, space: SearchSpace) -> Solution:
        """Each node's filter, and its settings too, come from the nodes up to it."""
        filters, fallbacks, choices, next_search = list[Wanted](), list[Wanted](), [], 1
        for known in range(1, len(evidence.nodes) + 1):
            past = evidence.up_to(known)
            # Searching ever more rarely bounds the work, and keeps earlier filters as nodes are added.
            if known == next_search:
                choices.append(_rescaled(search(past, space).best(), past.nodes.extent[0] / evidence.nodes.extent[0]))
                next_search = math.ceil(1.3 * known)
            filters.append((past, choices[-1], [known - 1]))
            fallbacks.append((past, choices[-1].fallback or choices[-1], [known - 1]))
        return self._solution(evidence, filters + fallbacks * any(one.fallback for one in choices), choices)

    def _solution(self, evidence: Evidence, wanted: list[Wanted], choices: list[Choice]) -> Solution:
        """With only the columns that some filter uses."""
        terms = tuple(sorted({term for _, choice, _ in wanted for term in choice.mixture.terms}))
        if evidence.elsewhere:
            orders = [Order(known, node, choice.mixture) for known, choice, nodes in wanted for node in nodes]
            weights, intercepts, factors = evidence.elsewhere.filters(orders, terms)
            return Solution(terms, weights, intercepts, choices[-1], factors=factors)
        filters = [
            one for known, choice, nodes in wanted for one in map_solves(known, self.node_filters(known, choice), nodes)
        ]
        columns = np.concatenate([evidence.term_columns[term] for term in terms])
        weights = np.array([weights[:, columns] for weights, _ in filters])
        return Solution(terms, weights, np.array([intercept for _, intercept in filters]), choices[-1])


def _rescaled(choice: Choice, factor: float) -> Choice:
    """With its gaps in the extent of all the nodes."""
    fallback = choice.fallback and _rescaled(choice.fallback, factor)
    return replace(choice, gaps=choice.gaps * factor, fallback=fallback)
