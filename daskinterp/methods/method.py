"""What every method is, what it is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

from dask.system import CPU_COUNT

from daskinterp.algebra.groups.choosing import BANDWIDTHS
from daskinterp.algebra.selection.choice import Choice
from daskinterp.algebra.selection.evidence import Evidence
from daskinterp.algebra.selection.search import Search
from daskinterp.algebra.selection.space import SearchSpace, Terms
from daskinterp.arrays import Array
from daskinterp.engine.application.factors import Factors
from daskinterp.engine.graph import Graph
from daskinterp.errors import InputError
from daskinterp.methods.options import Options
from daskinterp.terms.base import Geometry, Term
from daskinterp.terms.candidates import own_signal
from daskinterp.terms.specs import check_terms

# Below this width a solve is mostly Python, and threads only contend.
_WIDTH_FOR_THREADS = 128


@dataclass(frozen=True)
class Problem:
    """The nodes' moments, and what their columns are."""

    evidence: Evidence
    terms: Sequence[Term]
    families: Sequence[Terms]  # by position in `terms`
    geometry: Geometry
    given_order: list[int]  # the nodes, in the order in which the user named them
    kept: Callable[[Term], Array]  # which of a term's components had a value
    like_reference: bool  # y has x's components, and is a better guess at them than their means are
    whole: bool  # it has every output


@dataclass(frozen=True)
class Solution:
    terms: Terms  # those of the problem that the weights are for
    weights: Any  # (filter, output, column): for each node, then any fallbacks; for the paper's filter, the one T
    intercepts: Array  # (filter, output)
    choice: Choice
    free_gains: Mapping[tuple[int, int], Array] = field(default_factory=dict)
    factors: Factors | None = None  # with them, the weights are the core that lies between


@dataclass(frozen=True)
class Method(ABC):
    """One way to get a filter from the nodes. `registry.METHODS` names each."""

    options: Options

    #: Those of `registry.SETTINGS` that have a meaning for it.
    settings: ClassVar[tuple[str, ...]] = ()
    #: How it is applied: with each signal's own moments, or else as the nodes' filters, interpolated.
    per_signal: ClassVar[bool] = False
    #: Whether it looks at the nodes first, mends wild and missing values, and makes quiet columns earn their weight.
    guarded: ClassVar[bool] = False

    def check(self) -> None:  # noqa: B027
        """Raise InputError if the options make no sense for this method."""

    @property
    def solves_elsewhere(self) -> bool:
        """Whether it can do without the covariances, and leave wide ones to `evidence.elsewhere`."""
        return False

    def check_groups(self, is_complex: bool) -> None:
        """Raise InputError if it cannot be the shared filter of groups."""
        if self.per_signal:
            raise InputError("The paper's filter is one for all the samples, so it takes no groups=. Use 'local'.")
        if is_complex or not self.options.center:
            raise InputError("groups= needs real values, and center=True. Fit each group by itself.")

    @property
    def group_bandwidths(self) -> tuple[float, ...]:
        """Those that each group's own filter may have."""
        return BANDWIDTHS if self.options.bandwidth is None else (self.options.bandwidth,)

    def families(self, geometry: Geometry, most_columns: int) -> list[list[Term]]:
        """The terms that it wants, in families that are taken or left together.

        `most_columns` is what the samples and the memory allow of terms that the user did not name.
        """
        terms = list(self.options.terms or self.default_terms(geometry))
        check_terms(terms, geometry)
        return [terms]

    def default_terms(self, geometry: Geometry) -> list[Term]:
        return [own_signal(geometry)]

    @abstractmethod
    def solve(self, problem: Problem) -> Solution: ...

    def without_nodes(self, kept: Array) -> Self:
        """The method for fewer nodes. `kept` marks those that remain, in the user's order."""
        return self


def search(evidence: Evidence, space: SearchSpace) -> Search:
    return Search(evidence, space, lambda function, items: map_solves(evidence, function, items))


def map_solves(evidence: Evidence, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """`map`, on threads of this process where the solves are large enough to gain."""
    if evidence.width < _WIDTH_FOR_THREADS:
        return list(map(function, items))
    # Each of these holds several matrices of the stacked width.
    return map_on_threads(function, items, 2 if evidence.width > 2048 else CPU_COUNT)


def map_on_threads(function: Callable[[Any], Any], items: Sequence[Any], threads: int = CPU_COUNT) -> list[Any]:
    graph = Graph()
    tasks = [graph.add("solve", function, item) for item in items]
    return graph.compute(tasks, scheduler="threads", num_workers=threads)
