"""What a search ends in."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from daskinterp.algebra.selection.evidence import Mixture
from daskinterp.algebra.selection.trials import Trials
from daskinterp.algebra.selection.validation import fold_gaps
from daskinterp.algebra.wiener import Setting
from daskinterp.arrays import Array

_MOST_HELD_OUT_WEIGHTS = 2**23


class Candidate(NamedTuple):
    solver: str
    setting: Setting
    score: float  # held-out squared error over the variance, averaged over the outputs
    share: float = 0.0


class HeldOut(NamedTuple):
    """A filter, over all the columns, and the entries that it never saw."""

    entries: Array
    weights: Array
    intercept: Array


@dataclass(frozen=True)
class Choice:
    """Local filters and each output's shares of them; or, with `term_nodes`, the paper's filter."""

    settings: list[Setting]
    shares: Array
    error: Array
    mean_error: Array  # of the mean of the references
    candidates: list[Candidate]
    gaps: Array  # how far each held-out entry lay from the nodes that were left, in units of the nodes' extent
    term_nodes: list[int] = field(default_factory=list)
    fallback: "Choice | None" = None  # for alphas far from the nodes
    offset_error: Array | None = None  # the part of the error that lasts: each held-out run's mean, squared
    held_out: list[HeldOut] = field(default_factory=list)  # none if they would be large

    @property
    def mixture(self) -> Mixture:
        return Mixture(self.settings, self.shares)

    @classmethod
    def of(cls, trials: Trials, mixture: Mixture, closely: bool) -> "Choice":
        """`closely` solves each fold again, for what the intervals need."""
        evidence, share_of = trials.evidence, dict(zip(mixture.settings, mixture.shares.mean(axis=1), strict=True))
        candidates = [Candidate("local", one, trials.value(one), share_of.get(one, 0.0)) for one in trials.errors]
        rest = trials.mean_error(), candidates, fold_gaps(evidence, trials.folds)
        if evidence.elsewhere:
            errors, lasting = evidence.elsewhere.outcome(evidence, trials.folds, mixture)
            chance = errors / np.array([[evidence.moments.count[fold.test].sum()] for fold in trials.folds])
            offset_error = np.maximum(trials.shares @ (lasting - chance), 0) if closely else None
            return cls(mixture.settings, mixture.shares, trials.shares @ errors, *rest, offset_error=offset_error)
        if not closely:
            (setting,) = mixture.settings
            return cls(mixture.settings, mixture.shares, trials.shares @ trials.errors[setting], *rest)
        filters = trials.filters(mixture)
        held_out = [HeldOut(np.flatnonzero(fold.test), *one) for fold, one in zip(trials.folds, filters, strict=True)]
        errors, means, offsets = trials.errors_of(filters), evidence.moments.mean, []
        for (entries, weights, intercept), error in zip(held_out, errors, strict=True):
            mean = np.average(means[entries], axis=0, weights=evidence.moments.weight[entries])
            squared = abs(mean[evidence.width :] - weights @ mean[: evidence.width] - intercept) ** 2
            offsets.append(squared - error / evidence.moments.count[entries].sum())
        small = len(filters) * filters[0][0].size <= _MOST_HELD_OUT_WEIGHTS
        offset_error = np.maximum(trials.shares @ offsets, 0)
        return cls(
            mixture.settings,
            mixture.shares,
            trials.shares @ errors,
            *rest,
            offset_error=offset_error,
            held_out=held_out * small,
        )
