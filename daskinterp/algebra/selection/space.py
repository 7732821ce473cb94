"""What a search may choose, and how much of it can be afforded."""

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from daskinterp.algebra.selection.evidence import Evidence
from daskinterp.algebra.wiener import Setting

Terms: TypeAlias = tuple[int, ...]
#: Bandwidth, ridge and shrinkage.
Penalties: TypeAlias = tuple[float, float, float]

_POOLED: Penalties = (math.inf, 0.0, 0.0)
_QUICK: list[Penalties] = [_POOLED, (0.5, 0.001, 0.0), (1.0, 0.3, 0.3), (1.0, 0.03, 0.03)]
# From finest to coarsest: bandwidths; the ridges of plain filters; the ridges and shrinkages of cautious ones.
_GRIDS = [
    ((0.0, 0.5, 1.0, 2.0, 5.0), (0.0, 0.003, 0.03, 0.3, 3.0), (0.03, 0.3, 3.0), (0.03, 0.3, 1.0)),
    ((0.0, 0.5, 1.0, 3.0), (0.0, 0.03), (0.03, 0.3, 3.0), (0.03, 0.3)),
    ((0.0, 1.0, 3.0), (0.0, 0.03), (0.3,), (0.3,)),
    ((0.0, 1.0), (0.01,), (), ()),
]
_TOWARD_OBSERVED = (0.3, 3.0, 30.0, 300.0, 3e3, 3e4, math.inf)
_FEWEST_FOLDS, _ENOUGH_FOLDS, _MOST_FOLDS = 2, 8, 32
_LEAST_FLOPS = 1.5e11
_FLOPS_OF_A_CALL = 2e6


@dataclass(frozen=True)
class SearchSpace:
    """The first family of terms is always used. A bandwidth or ridge that is given is not searched."""

    families: Sequence[Terms]
    bandwidth: float | None = None
    ridge: float | None = None
    automatic: bool = False  # also try cautious filters, and average the best candidates
    paper_terms: Terms = ()  # try the paper's filter too, with these
    carrying: Terms = ()  # these tie a model to its samples, so they are used only where they clearly help
    curved: Terms = ()  # these are not linear in y
    context: Terms = ()  # the fallback has these even if they did not help near the nodes
    observed: int | None = None  # y itself, if it is an estimate of x already
    learners: Terms = ()  # these estimate x by themselves. They are in no family, since they are averaged in
    learners_are_gated: bool = False  # they draw on other signals only where those agree with this one

    @property
    def quick_penalties(self) -> list[Penalties]:
        return self.allowed(_QUICK)

    def toward_observed(self, terms: Terms) -> list[Setting]:
        """Filters that shrink toward y itself. The last shrinkage leaves only an offset."""
        if self.observed is None:
            return []
        penalties = self.allowed((math.inf, math.inf, shrinkage) for shrinkage in _TOWARD_OBSERVED)
        return [Setting(terms if one[2] < 1e3 else (self.observed,), *one, self.observed) for one in penalties]

    def affordable(self, evidence: Evidence) -> tuple[list[Penalties], int]:
        """The penalties to try and the number of folds, for about as much arithmetic as the moments took."""
        stacked, width = evidence.moments.mean.shape[-1], evidence.width
        if evidence.elsewhere:
            width, stacked = evidence.elsewhere.solved_size(evidence)
        budget = max(_LEAST_FLOPS, evidence.moments.count.sum() * stacked**2)
        solving = _FLOPS_OF_A_CALL + width**3 + 8 * width**2 * (stacked - width)
        # Pooling is bound by memory, not by arithmetic.
        pooling = 16 * len(evidence.node_of) * stacked**2
        for bandwidths, ridges, cautious_ridges, shrinkages in _GRIDS:
            plain, cautious = (
                itertools.product(bandwidths, ridges, [0.0]),
                itertools.product(bandwidths, cautious_ridges, shrinkages),
            )
            penalties = self.allowed([_POOLED, *plain, *cautious])
            rounds = len(self.families) - 1
            work = (len(penalties) + rounds) * solving + (len(bandwidths) + rounds) * pooling
            # Each fold solves at two nodes.
            folds = int(budget // (2 * work * min(len(self.families), 2)))
            if folds >= min(len(evidence.node_of), _ENOUGH_FOLDS):
                break
        return penalties, min(max(folds, _FEWEST_FOLDS), _MOST_FOLDS)

    def allowed(self, proposed: Iterable[Penalties]) -> list[Penalties]:
        allowed = (
            (
                bandwidth if self.bandwidth is None else self.bandwidth,
                ridge if self.ridge is None else self.ridge,
                shrinkage,
            )
            for bandwidth, ridge, shrinkage in proposed
            if self.automatic or not shrinkage
        )
        return list(dict.fromkeys(allowed))
