"""Choosing the solver, terms, bandwidth and ridge by held-out error. It reads no data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from daskinterp.algebra.quiet import quiet_columns
from daskinterp.algebra.selection.averaging import mix, soft_shares
from daskinterp.algebra.selection.space import SearchSpace, Terms
from daskinterp.algebra.selection.validation import (
    Evidence,
    Fold,
    error_on_test,
    fold_shares,
    held_out_filters,
    interpolation_error,
    make_folds,
    mean_error,
)
from daskinterp.algebra.wiener import Setting
from daskinterp.arrays import Array

ParallelMap: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]

# A family of terms must earn its width, which every later application pays for.
_LEAST_GAIN = 0.003
_FILTER_VALUES_AT_ONCE = 2**22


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
    # The same settings without the carried reference, for alphas too far from the nodes to trust it.
    fallback: "Choice | None" = None


class Search:
    def __init__(self, evidence: Evidence, space: SearchSpace, parallel_map: ParallelMap) -> None:
        self._evidence, self._space, self._map = evidence, space, parallel_map
        self._errors: dict[Setting, Array] = {}  # (fold, output)
        self._per_variance = evidence.per_variance
        self._penalties, folds = space.affordable(evidence)
        self._folds = make_folds(evidence, folds)
        self._fold_shares = fold_shares(evidence, self._folds, space.families[0])

    def best(self) -> Choice:
        local = self._best_local()
        if not self._space.paper_terms:
            return local
        # Each term is solved at one node alone, which must not be a nearly empty one.
        counts = np.bincount(self._evidence.node_of, self._evidence.moments.count)
        nodes = np.flatnonzero(counts >= np.median(counts) / 2)
        terms = self._space.paper_terms[: len(nodes)]
        term_nodes = nodes[np.linspace(0, len(nodes) - 1, len(terms)).astype(int)].tolist()
        evidence = self._evidence.only(terms)
        if any(quiet_columns(evidence.at_node(node), evidence.usual).any() for node in term_nodes):
            return local
        paper = self.paper(terms, term_nodes)
        wins = paper.candidates[0].score < (1 - _LEAST_GAIN) * self._relative(local.error)
        winner, loser = (paper, local) if wins else (local, paper)
        winner.candidates.extend(candidate._replace(share=0.0) for candidate in loser.candidates)
        return winner

    def paper(self, terms: Terms, term_nodes: list[int]) -> Choice:
        evidence = self._evidence.only(terms)
        error = self._over_folds(lambda fold: interpolation_error(evidence, fold, term_nodes))
        setting = Setting(terms, math.nan, math.nan)
        candidate = Candidate("interpolation", setting, self._relative(error), 1.0)
        return Choice([setting], np.ones((1, len(error))), error, self._mean_error(), [candidate], term_nodes)

    def _best_local(self) -> Choice:
        handicaps = self._subsets()
        finalists = [Setting(terms, *penalties) for terms in handicaps for penalties in self._penalties]
        self._score(finalists)
        if self._space.automatic:
            errors = [self._errors[one] * self._per_variance * handicaps[one.terms] for one in finalists]
            kept, shares = soft_shares(np.array(errors), self._fold_shares)
            settings = [finalists[number] for number in kept]
        else:
            settings, shares = [min(finalists, key=self._value)], np.ones((1, len(self._per_variance)))
        share_of = dict(zip(settings, shares.mean(axis=1), strict=True))
        candidates = [Candidate("local", one, self._value(one), share_of.get(one, 0.0)) for one in self._errors]
        choice = Choice(settings, shares, self._error_of_mix(settings, shares), self._mean_error(), candidates)
        plain = [replace(one, terms=tuple(t for t in one.terms if t not in self._space.carrying)) for one in settings]
        if plain == settings:
            return choice
        return replace(choice, fallback=replace(choice, settings=plain, error=self._error_of_mix(plain, shares)))

    def _subsets(self) -> dict[Terms, float]:
        """The families that clearly help, added in turn; and, with a handicap, those and all the rest.

        Where the folds are too noisy to pick families, shrinking all of them does better.
        """
        chosen, *others = self._space.families
        rest: list[Terms] = []
        best = self._quick_errors(chosen) if others else None
        for family in others:
            errors = self._quick_errors(chosen + family)
            assert best is not None
            if self._fold_shares @ errors < (1 - _LEAST_GAIN) * (self._fold_shares @ best):
                chosen, best = chosen + family, errors
            elif not set(family) & set(self._space.carrying):
                rest.append(family)
        return {sum(rest, chosen): 1 + _LEAST_GAIN * len(rest), chosen: 1.0}

    def _quick_errors(self, terms: Terms) -> Array:
        """Each fold's relative error under the best of a few penalties."""
        settings = [Setting(terms, *penalties) for penalties in self._space.quick_penalties]
        self._score(settings)
        return (self._errors[min(settings, key=self._value)] * self._per_variance).mean(axis=1)

    def _score(self, settings: list[Setting]) -> None:
        new = [setting for setting in settings if setting not in self._errors]
        if not new:
            return
        evidence, new_settings = self._narrowed(new)
        at_once = max(1, _FILTER_VALUES_AT_ONCE // (evidence.width * len(self._per_variance)))
        batches = [new_settings[start : start + at_once] for start in range(0, len(new), at_once)]

        def score_fold(fold: Fold) -> Array:
            return np.concatenate(
                [error_on_test(evidence, fold, *held_out_filters(evidence, fold, batch)) for batch in batches]
            )

        self._errors.update(zip(new, np.stack(self._map(score_fold, self._folds), axis=1), strict=True))

    def _narrowed(self, settings: list[Setting]) -> tuple[Evidence, list[Setting]]:
        """Only the terms that these settings use, and the settings renumbered to match."""
        used = sorted({term for setting in settings for term in setting.terms})
        return self._evidence.only(used), [replace(one, terms=tuple(map(used.index, one.terms))) for one in settings]

    def _error_of_mix(self, settings: list[Setting], shares: Array) -> Array:
        if len(settings) == 1 and settings[0] in self._errors:
            return self._fold_shares @ self._errors[settings[0]]
        evidence, settings = self._narrowed(settings)
        return self._over_folds(
            lambda fold: error_on_test(evidence, fold, *mix(shares, *held_out_filters(evidence, fold, settings)))
        )

    def _mean_error(self) -> Array:
        outputs = self._evidence.only(()).moments
        return self._fold_shares @ np.array([mean_error(outputs, fold) for fold in self._folds])

    def _over_folds(self, error: Callable[[Fold], Array]) -> Array:
        return self._fold_shares @ np.array(self._map(error, self._folds))

    def _value(self, setting: Setting) -> float:
        return self._relative(self._fold_shares @ self._errors[setting])

    def _relative(self, error: Array) -> float:
        return float(np.mean(error * self._per_variance))
