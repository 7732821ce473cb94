"""Choosing the groups' rules by held-out error, on the sums of some groups."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from daskinterp.algebra.caution import contiguous_parts
from daskinterp.algebra.groups.pulling import Pull, counts, learn_pull, learn_tied_pull, recentred
from daskinterp.algebra.groups.rules import CONSTANT, FIRST_TERM, NEAR, Entries, Rule, Split, splits, tested_on
from daskinterp.algebra.selection.evidence import Fold
from daskinterp.arrays import Array

#: In node spacings. Infinite is one filter for all of a group's references.
BANDWIDTHS = (math.inf, 2.5, 1.0, 0.5)
_FLOORS = (0.1, 0.003)
# Of the learned pull. Neighbouring samples repeat each other, which that takes no account of.
_STRENGTHS = np.array([1.0, 0.3, 0.1, 0.01, 3.0, 10.0, 100.0, 1e3])
_LEAST_GAIN = 0.02
_MOST_FOLDS, _RUNS = 24, 4
_FEW_GROUPS = 256


def near_folds(entries: Entries, most: int = _MOST_FOLDS) -> list[Fold]:
    """Leave out a node; or, with sections, one of those at every node."""
    nodes, numbers = entries.nodes, np.arange(len(entries.node_of))
    if entries.sections > 1:
        tests = (numbers % entries.sections == section for section in range(entries.sections))
        return [Fold(~test, test, np.zeros(1, int), np.ones(1)) for test in tests]
    left_out, folds = numbers[int(nodes.causal) :] if len(nodes) > 1 else numbers[:0], []
    for node in left_out[np.unique(((np.arange(most) + 0.5) * len(left_out) / most).astype(int))[: len(left_out)]]:
        blend = nodes.blend_others(node)
        used = blend.shares[0] > 0
        train = numbers < node if nodes.causal else numbers != node
        folds.append(Fold(train, numbers == node, blend.nodes[0][used], blend.shares[0][used]))
    return folds


def far_folds(entries: Entries) -> list[Fold]:
    """Leave out runs of nodes."""
    if entries.sections > 1:
        return near_folds(entries)
    run_of = contiguous_parts(np.ones(len(entries.nodes)), _RUNS)
    return [Fold(run_of != run, run_of == run, np.zeros(1, int), np.ones(1)) for run in np.unique(run_of)]


def columns_of(shared: int, terms: int) -> Array:
    return np.array([CONSTANT, shared, *range(FIRST_TERM, FIRST_TERM + terms)])


def vague_rule(outputs: int, terms: int) -> Rule:
    return Rule(columns_of(NEAR, terms), Pull.vague(outputs, terms + 2), np.ones(outputs, bool))


class RuleSearch:
    """`may_tie` says that the shared estimate draws on no term that a group's own filter lacks."""

    def __init__(self, sums: Array, entries: Entries, folds: list[Fold], may_tie: bool = False) -> None:
        self._sums, self._entries, self._folds, self._may_tie = sums, entries, folds, may_tie
        self._few = (counts(sums).sum(axis=1) > 0).sum(axis=0).min() < _FEW_GROUPS
        self._last_split: tuple[Array, Array, list[Split]] | None = None

    def best(self, column_sets: Sequence[Array], bandwidths: Sequence[float], local_gain: float = _LEAST_GAIN) -> Rule:
        """Each later set of columns, and a finite bandwidth, must gain on what came before it."""
        rule, errors = self._best_strength(self._learned(column_sets[0]))
        for columns in column_sets[1:]:
            rule, errors = _better((rule, errors), self._best_strength(self._learned(columns)), _LEAST_GAIN)
        if self._may_tie:
            # Then its column adds only a course in alpha, which many groups at a few nodes can share by chance.
            tied = self._best_strength(replace(rule, pull=learn_tied_pull(rule.narrowed(self._sums.sum(axis=1)))))
            rule, errors = _better(tied, (rule, errors), max(_LEAST_GAIN, 2 * self._doubt(rule, *tied)))
        finite = [one for one in bandwidths if math.isfinite(one)] * (self._entries.sections == 1)
        if local := [replace(rule, bandwidth=one, floor=floor) for one, floor in itertools.product(finite, _FLOORS)]:
            tried = [(one, self._errors(one)) for one in local]
            nearest = min(tried, key=lambda pair: _relative(pair[1], errors))
            if math.inf not in bandwidths or _relative(nearest[1], errors) < 1 - local_gain:
                rule, errors = self._best_strength(nearest[0])
        shared = self._errors(replace(rule, own=np.zeros(len(errors), bool)))
        rule = replace(rule, own=~(shared <= errors))
        return replace(rule, pull=recentred(rule.narrowed(self._sums).sum(axis=1), rule.pull))

    def _learned(self, columns: Array) -> Rule:
        outputs = self._sums.shape[2]
        rule = Rule(columns, Pull.vague(outputs, len(columns)), np.ones(outputs, bool))
        return replace(rule, pull=learn_pull(rule.narrowed(self._sums.sum(axis=1))))

    def _best_strength(self, rule: Rule) -> tuple[Rule, Array]:
        errors = np.array([self._errors(replace(rule, pull=rule.pull.times(one))) for one in _STRENGTHS])
        best = np.nan_to_num(errors).argmin(axis=0)
        return replace(rule, pull=rule.pull.times(_STRENGTHS[best])), errors[best, np.arange(len(best))]

    def _doubt(self, rule: Rule, other: Rule, errors: Array) -> float:
        """The standard error, over the folds, of what one rule gains on another that has these errors."""
        folds = (slice(at, at + 1) for at in range(len(self._folds)))
        gains = np.array([_relative(self._errors(other, fold) - self._errors(rule, fold), errors) for fold in folds])
        gains = gains[np.isfinite(gains)]
        return float(gains.std(ddof=1) / math.sqrt(len(gains))) if len(gains) > 1 else 0.0

    def _errors(self, rule: Rule, folds: slice = slice(None)) -> Array:
        if self._last_split is None or not np.array_equal(self._last_split[0], rule.columns):
            sums = rule.narrowed(self._sums)
            self._last_split = rule.columns, sums, list(splits(sums, self._folds))
        _, sums, sides = self._last_split
        return tested_on(rule, sums, self._entries, sides[folds], self._few).mean()


def _relative(errors: Array, to: Array) -> float:
    known = to > 0
    return float(np.mean(errors[known] / to[known])) if known.any() else 1.0


def _better(old: tuple[Rule, Array], new: tuple[Rule, Array], gain: float) -> tuple[Rule, Array]:
    return new if _relative(new[1], old[1]) < 1 - gain else old
