"""Settings tried on one set of folds. It remembers their errors, and reads no data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from daskinterp.algebra.selection.averaging import mix, soft_shares
from daskinterp.algebra.selection.evidence import Evidence, Fold, Mixture
from daskinterp.algebra.selection.validation import error_on_test, held_out_filters, mean_error
from daskinterp.algebra.wiener import Setting
from daskinterp.arrays import Array

ParallelMap: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]

_FILTER_VALUES_AT_ONCE = 2**22


class Trials:
    def __init__(self, evidence: Evidence, folds: list[Fold], shares: Array, parallel_map: ParallelMap) -> None:
        """`shares` say how much each fold counts."""
        self.evidence, self.folds, self.shares, self._map = evidence, folds, shares, parallel_map
        self.errors: dict[Setting, Array] = {}  # (fold, output)
        self._of_outputs = evidence.per_variance
        # What makes `errors` comparable.
        self.per_variance = np.ones(1) if evidence.elsewhere and evidence.elsewhere.pools_outputs else self._of_outputs
        self._filters: dict[tuple[tuple[Setting, ...], bytes], list[tuple[Array, Array]]] = {}

    def score(self, settings: Sequence[Setting]) -> None:
        new = [setting for setting in settings if setting not in self.errors]
        if not new:
            return
        if elsewhere := self.evidence.elsewhere:
            found = elsewhere.errors(self.evidence, self.folds, list(map(self.alone, new)))
            return self.errors.update(zip(new, found, strict=True))
        evidence, new_settings = self._narrowed(new)
        at_once = max(1, _FILTER_VALUES_AT_ONCE // (evidence.width * len(self.per_variance)))
        batches = [new_settings[start : start + at_once] for start in range(0, len(new), at_once)]

        def score_fold(fold: Fold) -> Array:
            return np.concatenate(
                [error_on_test(evidence, fold, *held_out_filters(evidence, fold, batch)) for batch in batches]
            )

        self.errors.update(zip(new, np.stack(self._map(score_fold, self.folds), axis=1), strict=True))

    def alone(self, setting: Setting) -> Mixture:
        return Mixture([setting], np.ones((1, len(self.per_variance))))

    def errors_of_mixture(self, mixture: Mixture) -> Array:
        """As `errors` has them for a setting."""
        if elsewhere := self.evidence.elsewhere:
            return elsewhere.errors(self.evidence, self.folds, [mixture])[0]
        return self.errors_of(self.filters(mixture))

    def best(self, settings: Sequence[Setting]) -> Setting:
        self.score(settings)
        return min(settings, key=self.value)

    def average(self, handicaps: Mapping[Setting, float]) -> Mixture:
        """The best of these settings, once the error of each is multiplied by its handicap."""
        settings = list(handicaps)
        self.score(settings)
        errors = np.array([self.errors[one] * self.per_variance * handicaps[one] for one in settings])
        kept, shares = soft_shares(errors, self.shares)
        return Mixture([settings[number] for number in kept], shares)

    def filters(self, mixture: Mixture) -> list[tuple[Array, Array]]:
        """For each fold, the mixture's weights over all the columns, and its intercept."""
        if _key(mixture) not in self._filters:
            self._filters[_key(mixture)] = self._solve(mixture)
        return self._filters[_key(mixture)]

    def between(self, one: Mixture, other: Mixture, share: Array | float) -> list[tuple[Array, Array]]:
        """The filters that give `other` this share of each output."""
        pairs = zip(self.filters(one), self.filters(other), strict=True)
        return [(w + np.reshape(share, (-1, 1)) * (v - w), a + share * (b - a)) for (w, a), (v, b) in pairs]

    def blend(self, one: Mixture, other: Mixture, share: Array) -> Mixture:
        both = Mixture(one.settings + other.settings, np.vstack([one.shares * (1 - share), other.shares * share]))
        self._filters[_key(both)] = self.between(one, other, share)
        return both

    def _solve(self, mixture: Mixture) -> list[tuple[Array, Array]]:
        evidence, settings = self._narrowed(mixture.settings)
        columns = np.concatenate([self.evidence.term_columns[term] for term in mixture.terms])

        def of_fold(fold: Fold) -> tuple[Array, Array]:
            narrow, intercept = mix(mixture.shares, *held_out_filters(evidence, fold, settings))
            weights = np.zeros((len(narrow), self.evidence.width), narrow.dtype)
            weights[:, columns] = narrow
            return weights, intercept

        return self._map(of_fold, self.folds)

    def errors_of(self, filters: Sequence[tuple[Array, Array]]) -> Array:
        """(fold, output), of one filter for each fold."""
        return np.array(
            [error_on_test(self.evidence, fold, *one) for fold, one in zip(self.folds, filters, strict=True)]
        )

    def mean_error(self) -> Array:
        outputs = self.evidence.only(()).moments
        return self.shares @ np.array([mean_error(outputs, fold) for fold in self.folds])

    def over_folds(self, error: Callable[[Fold], Array]) -> Array:
        return self.shares @ np.array(self._map(error, self.folds))

    def value(self, setting: Setting) -> float:
        return float(np.mean(self.shares @ self.errors[setting] * self.per_variance))

    def relative(self, error: Array) -> float:
        return float(np.mean(error * self._of_outputs))

    def _narrowed(self, settings: list[Setting]) -> tuple[Evidence, list[Setting]]:
        """Only the terms that these settings use, and the settings renumbered to match."""
        used = sorted({term for setting in settings for term in setting.terms})
        return self.evidence.only(used), [
            replace(one, terms=tuple(map(used.index, one.terms)), toward=one.toward and used.index(one.toward))
            for one in settings
        ]


def _key(mixture: Mixture) -> tuple[tuple[Setting, ...], bytes]:
    return tuple(mixture.settings), mixture.shares.tobytes()
