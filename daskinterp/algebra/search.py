"""Choosing the solver, terms, bandwidth and ridge by held-out error. It reads no data."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskinterp.algebra.local import Setting
from daskinterp.algebra.moments import pool
from daskinterp.algebra.validation import (
    Evidence,
    Fold,
    average_over,
    error_on_test,
    held_out_filters,
    interpolation_error,
    make_folds,
    mean_error,
)
from daskinterp.arrays import Array

ParallelMap: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
Terms: TypeAlias = tuple[int, ...]

INF = math.inf
# Each grid is in order of usefulness, and is cut short when the budget is.
_BANDWIDTHS = (1.0, 0.0, 3.0, 0.5, 8.0)
_RIDGES = (0.01, 0.0, 0.1, 1.0, 0.001, INF)
_SHRINKAGES = (0.0, 0.01, 0.001, 0.1)
# A family of terms must earn its width, which every later application pays for.
_LEAST_GAIN = 0.003
_BLENDED = 8
_FEWEST_FOLDS, _MOST_FOLDS = 2, 32
_LEAST_FLOPS = 6e10
_FLOPS_OF_A_CALL = 2e6
_FILTER_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Space:
    """What may be chosen. The first family of terms is always used."""

    families: Sequence[Terms]
    bandwidth: float | None = None
    ridge: float | None = None
    automatic: bool = False  # also shrink the pooled filter, and average the best candidates
    paper_terms: Terms = ()  # try the paper's filter too, with these


class Candidate(NamedTuple):
    solver: str
    setting: Setting
    score: float  # held-out squared error over the variance, averaged over the outputs
    share: float = 0.0


@dataclass(frozen=True)
class Choice:
    """Local filters and each output's shares of them; or, with `term_nodes`, the paper's filter."""

    settings: list[Setting]
    shares: Array
    error: Array
    mean_error: Array  # of the mean of the references
    candidates: list[Candidate]
    term_nodes: list[int] = field(default_factory=list)


class Search:
    """Scores candidates on a number of folds that bounds the work by that of the moments."""

    def __init__(self, evidence: Evidence, space: Space, parallel_map: ParallelMap) -> None:
        self._evidence, self._space, self._map = evidence, space, parallel_map
        self._errors: dict[Setting, Array] = {}  # (fold, output)
        variance = pool(evidence.moments, np.ones(len(evidence.node_of))).variance[evidence.width :]
        self._per_variance = np.divide(1, variance, out=np.zeros_like(variance), where=variance > 0)
        self._grid_size, folds = self._afford(len(variance))
        self._folds = make_folds(evidence, folds)

    def best(self) -> Choice:
        subsets = self._promising_subsets()
        self._score([setting for terms in subsets for setting in self._grid(terms, self._grid_size)])
        settings, shares = self._blend()
        error = self._blend_error(settings, shares)
        share_of = dict(zip(settings, shares.mean(axis=1), strict=True))
        candidates = [
            Candidate("local", one, self._value(one), share_of.get(one, 0.0)) for one in self._errors
        ]
        local = Choice(settings, shares, error, self._over_folds(mean_error), candidates)
        if not self._space.paper_terms:
            return local
        terms = self._space.paper_terms[: len(self._evidence.nodes)]
        paper = self.paper(
            terms, np.linspace(0, len(self._evidence.nodes) - 1, len(terms)).astype(int).tolist()
        )
        wins = paper.candidates[0].score < (1 - _LEAST_GAIN) * self._relative(error)
        winner, loser = (paper, local) if wins else (local, paper)
        winner.candidates.extend(candidate._replace(share=0.0) for candidate in loser.candidates)
        return winner

    def paper(self, terms: Terms, term_nodes: list[int]) -> Choice:
        evidence = self._evidence.only(terms)
        error = self._over_folds(lambda _, fold: interpolation_error(evidence, fold, term_nodes))
        setting = Setting(terms, math.nan, math.nan)
        candidate = Candidate("interpolation", setting, self._relative(error), 1.0)
        return Choice(
            [setting], np.ones((1, len(error))), error, self._over_folds(mean_error), [candidate], term_nodes
        )

    def _afford(self, outputs: int) -> tuple[int, int]:
        """How many values of each grid to try, and on how many folds."""
        evidence, space = self._evidence, self._space
        budget = max(_LEAST_FLOPS, evidence.moments.count.sum() * (evidence.width + outputs) ** 2)
        one_solve = _FLOPS_OF_A_CALL + evidence.width**3 + 8 * evidence.width**2 * outputs
        one_pool = 4 * len(evidence.node_of) * (evidence.width + outputs) ** 2
        everything = tuple(range(len(evidence.term_columns)))
        for size in range(len(_RIDGES), 0, -1):
            solves = len(self._grid(everything, size)) * min(len(space.families), 2) + 4 * (
                len(space.families) - 1
            )
            folds = int(budget // (2 * (solves * one_solve + (size + 4 * len(space.families)) * one_pool)))
            if folds >= min(len(evidence.nodes), 6):
                break
        return size, min(max(folds, _FEWEST_FOLDS), _MOST_FOLDS)

    def _grid(self, terms: Terms, size: int) -> list[Setting]:
        space = self._space
        bandwidths = (INF, *_BANDWIDTHS[:size]) if space.bandwidth is None else (space.bandwidth,)
        ridges = _RIDGES[:size] if space.ridge is None else (space.ridge,)
        shrinkages = _SHRINKAGES[: (size + 2) // 2] if space.automatic else (0.0,)
        # The pooled filter has nothing to be pulled toward, so one ridge stands for all.
        return list(
            dict.fromkeys(
                Setting(terms, bandwidth, 0.0 if bandwidth == INF else ridge, shrinkage)
                for bandwidth, ridge, shrinkage in itertools.product(bandwidths, ridges, shrinkages)
            )
        )

    def _promising_subsets(self) -> list[Terms]:
        """Add the families that help, one at a time; the last subsets on the way go to the full grid."""
        first, *others = self._space.families
        if not others:
            return [first]
        path, best = [first], self._quick_score(first)
        for family in others:
            terms = path[-1] + family
            if (score := self._quick_score(terms)) < (1 - _LEAST_GAIN) * best:
                path, best = [*path, terms], score
        return path[-2:]

    def _quick_score(self, terms: Terms) -> float:
        space = self._space
        settings = [
            Setting(
                terms,
                bandwidth if space.bandwidth is None else space.bandwidth,
                ridge if space.ridge is None else space.ridge,
                shrinkage,
            )
            for bandwidth, ridge, shrinkage in (
                (INF, 0.0, 0.0),
                (1.0, 0.1, 0.01),
                (0.5, 0.001, 0.0),
                (3.0, 1.0, 0.001),
            )
        ]
        self._score(settings)
        return min(map(self._value, settings))

    def _score(self, settings: list[Setting]) -> None:
        new = [setting for setting in dict.fromkeys(settings) if setting not in self._errors]
        evidence = self._evidence
        at_once = max(1, _FILTER_VALUES_AT_ONCE // (evidence.width * len(self._per_variance)))

        def score_fold(fold: Fold) -> Array:
            batches = (new[start : start + at_once] for start in range(0, len(new), at_once))
            return np.concatenate(
                [error_on_test(evidence, fold, *held_out_filters(evidence, fold, batch)) for batch in batches]
            )

        if new:
            self._errors.update(zip(new, np.stack(self._map(score_fold, self._folds), axis=1), strict=True))

    def _blend(self) -> tuple[list[Setting], Array]:
        """The best candidates, and for each output a share that fades as its error exceeds the best."""
        ranked = sorted(self._errors, key=self._value)
        if not self._space.automatic:
            return ranked[:1], np.ones((1, len(self._per_variance)))
        settings = ranked[:_BLENDED]
        errors = np.array([self._mean(self._errors[setting]) for setting in settings])
        excess = errors / np.maximum(errors.min(axis=0), np.finfo(float).tiny) - 1
        shares = np.exp(-np.minimum(excess, 10) / 0.02)
        return settings, shares / shares.sum(axis=0)

    def _blend_error(self, settings: list[Setting], shares: Array) -> Array:
        if len(settings) == 1:
            return self._mean(self._errors[settings[0]])

        def error(evidence: Evidence, fold: Fold) -> Array:
            return error_on_test(evidence, fold, *mix(shares, *held_out_filters(evidence, fold, settings)))

        return self._over_folds(error)

    def _over_folds(self, error: Callable[[Evidence, Fold], Array]) -> Array:
        return self._mean(self._map(lambda fold: error(self._evidence, fold), self._folds))

    def _mean(self, errors: Any) -> Array:
        return average_over(self._evidence, self._folds, errors)

    def _value(self, setting: Setting) -> float:
        return self._relative(self._mean(self._errors[setting]))

    def _relative(self, error: Array) -> float:
        return float(np.mean(error * self._per_variance))


def mix(shares: Array, weights: Array, intercepts: Array) -> tuple[Array, Array]:
    """One filter from several, each output with its own shares: an average of linear filters is one."""
    return np.einsum("so,sow->ow", shares, weights), np.einsum("so,so->o", shares, intercepts)
