"""The fallback: a cautious filter for alphas far from every node, chosen by leaving out runs of nodes."""

import itertools
import math
from dataclasses import replace

import numpy as np

from daskinterp.algebra.caution import DRIFT
from daskinterp.algebra.learning.forests import PARTS
from daskinterp.algebra.selection.evidence import Evidence, Mixture
from daskinterp.algebra.selection.space import SearchSpace
from daskinterp.algebra.selection.trials import ParallelMap, Trials
from daskinterp.algebra.selection.validation import run_folds
from daskinterp.algebra.wiener import Setting

# Even these folds span far less than a deployment. So a bolder filter has to win by a margin.
# Shrinkage and drift, as multiples of the share of x that is unexplained; and the handicap.
_CAUTION = [(3.0, 3 * DRIFT, 1.0), (1.0, 3 * DRIFT, 1.0), (0.3, DRIFT, 1.05), (0.03, 0.0, 1.12)]
_BETWEEN = {0.25: 1.0, 1.0: 1.05}
_NEAR_HANDICAP, _CURVED_HANDICAP = 1.6, 1.3
_MOST_NEAR = 4
# Beyond this width a solve is slow, and only the ends of the grid are tried.
_WIDE = 512


def _is_wide(evidence: Evidence) -> bool:
    return (evidence.elsewhere.solved_size(evidence)[0] if evidence.elsewhere else evidence.width) > _WIDE


def far_trials(evidence: Evidence, parallel_map: ParallelMap) -> Trials:
    """The runs are those that the learner leaves out, so that its values in each are held out too."""
    folds = run_folds(evidence, 2 if _is_wide(evidence) else PARTS)
    counts = np.array([evidence.moments.count[fold.test].sum() for fold in folds])
    return Trials(evidence, folds, counts / counts.sum(), parallel_map)


def far_mixture(trials: Trials, space: SearchSpace, near: Mixture, unexplained: float) -> Mixture:
    """`near` is the filter for alphas near the nodes, and `unexplained` its held-out error over the variance."""
    unexplained = float(np.clip(unexplained, 1e-12, 1))
    used = tuple(term for term in dict.fromkeys([*near.terms, *space.context]) if term not in space.carrying)
    straight = tuple(term for term in used if term not in space.curved)
    wide = _is_wide(trials.evidence)
    handicaps: dict[Setting, float] = {}
    for (terms, of_terms), (shrinkage, drift, of_caution), (between, of_between) in itertools.product(
        {used: _CURVED_HANDICAP, straight: 1.0}.items(), _CAUTION[1::2] if wide else _CAUTION, _BETWEEN.items()
    ):
        ((bandwidth, ridge, _),) = space.allowed([(math.inf, math.inf, 1.0)])
        setting = Setting(terms, bandwidth, ridge, shrinkage * unexplained, None, drift * unexplained, between)
        handicaps[setting] = of_terms * of_caution * of_between
    # Under steady drift the last node's own filter is the best guess, and only such settings follow it.
    for number in np.argsort(-near.shares.mean(axis=1), kind="stable")[:_MOST_NEAR]:
        setting = near.settings[number]
        handicaps[replace(setting, terms=tuple(term for term in setting.terms if term in used))] = _NEAR_HANDICAP
    return trials.average(handicaps | dict.fromkeys(space.toward_observed(straight), 1.0))
