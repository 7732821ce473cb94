"""The filters that others are measured against."""

import math
from collections.abc import Callable

from daskinterp.algebra.selection.choice import Choice
from daskinterp.algebra.selection.evidence import Evidence
from daskinterp.algebra.selection.space import SearchSpace
from daskinterp.algebra.wiener import recursive_least_squares
from daskinterp.methods.local import Local, NodeFilter
from daskinterp.methods.method import Problem
from daskinterp.terms.base import number

_RLS_REGULARISATION = 1e-3


class Pooled(Local):
    """One Wiener filter for all the nodes."""

    settings = ()
    group_bandwidths = (math.inf,)

    def space(self, problem: Problem) -> SearchSpace:
        return SearchSpace(problem.families, bandwidth=math.inf, ridge=0.0)


class Wiener(Local):
    """One Wiener filter for each node."""

    settings = ()
    group_bandwidths = (0.0,)

    def space(self, problem: Problem) -> SearchSpace:
        return SearchSpace(problem.families, bandwidth=0.0, ridge=0.0)


class RecursiveLeastSquares(Local):
    """The weights at which the recursion ends, at each node. It states the error of `Wiener`."""

    settings = ("ridge", "forgetting")
    group_bandwidths = (0.0,)

    def check(self) -> None:
        number(self.options.ridge or 0, "ridge", least=0)

    def space(self, problem: Problem) -> SearchSpace:
        return Wiener(self.options).space(problem)

    def node_filters(self, evidence: Evidence, choice: Choice) -> Callable[[int], NodeFilter]:
        start = _RLS_REGULARISATION if self.options.ridge is None else self.options.ridge
        ridge = start * (self.options.forgetting or 1.0) ** evidence.samples
        return lambda node: recursive_least_squares(evidence.at_node(node), evidence.width, evidence.center, ridge)
