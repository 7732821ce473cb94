"""How much of the estimate the learner gets. It is averaged in: a free weight on it would fit the nodes' noise."""

import itertools
import math

import numpy as np

from daskinterp.algebra.selection.averaging import soft_shares
from daskinterp.algebra.selection.evidence import Mixture
from daskinterp.algebra.selection.space import SearchSpace
from daskinterp.algebra.selection.trials import Trials
from daskinterp.algebra.wiener import Setting
from daskinterp.arrays import Array

_SHARES = np.linspace(0, 1, 5)
# Validation cannot show a line running away beyond the nodes' range, so the learner has the benefit of the doubt.
_FAR_HANDICAPS = 1 + 3 * (1 - _SHARES) ** 2
# Near the nodes it has only what makes up for the line's having been picked on these same folds.
_NEAR_HANDICAPS = 1 + 0.15 * (1 - _SHARES) ** 2
# Of the error that y leaves by itself.
_WORTH_THE_RISK = 0.01
_LEAST_GAIN, _LEAST_SHARE = 0.005, 0.25


def weigh_learner(
    space: SearchSpace, near: Trials, close: Mixture, distant: Trials, far: Mixture
) -> tuple[Mixture, Mixture]:
    """The near and the far filter with their shares of the learner; or as they are, if it helps neither."""
    as_they_are = {term: Setting((term,), math.inf, math.inf, math.inf, term) for term in space.learners}
    as_it_is = near.best(list(as_they_are.values()))
    # A learner knows nothing of alpha, so near the nodes its drift is corrected there.
    penalties = space.allowed(itertools.product((0.5, 1.0, 2.0, 5.0), (0.3, 3.0, math.inf), [math.inf]))
    corrected = [
        Setting(space.families[0] + space.context + as_it_is.terms, *one, as_it_is.toward) for one in penalties
    ]
    with_close, close_gain = _blend(
        space, near, close, near.average(dict.fromkeys([as_it_is, *corrected], 1.0)), _NEAR_HANDICAPS
    )
    with_far, far_gain, far_share = far, 0.0, 0.0
    if lasting := [setting for term, setting in as_they_are.items() if term not in space.carrying]:
        handicaps = _FAR_HANDICAPS if space.context else _NEAR_HANDICAPS
        with_far, far_gain = _blend(space, distant, far, distant.average({distant.best(lasting): 1.0}), handicaps)
        far_share = with_far.shares[[one.toward in space.learners for one in with_far.settings]].sum(axis=0).max()
    # A series wanders out of the nodes' range as the seasons turn. Independent samples are taken not to.
    insures = space.context and far_share > _LEAST_SHARE
    return (with_close, with_far) if insures or max(close_gain, far_gain) > _LEAST_GAIN else (close, far)


def _blend(
    space: SearchSpace, trials: Trials, linear: Mixture, learned: Mixture, handicaps: Array
) -> tuple[Mixture, float]:
    """The two together, and the most that any share of the learner takes off the error."""
    errors = trials.per_variance * np.array(
        [trials.errors_of(trials.between(linear, learned, share)) for share in _SHARES]
    )
    kept, shares = soft_shares(errors * handicaps[:, None, None], trials.shares)
    overall = errors.mean(axis=2) @ trials.shares
    gain = 1 - overall.min() / (overall[0] or 1)
    if space.learners_are_gated:
        # The linear terms smear brief events and paint in what only the references hold, so they must gain much.
        alone = trials.value(trials.best([Setting(space.families[0], math.inf, 0.0)]))
        if overall[-1] - overall.min() < _WORTH_THE_RISK * alone:
            return learned, math.inf
    return trials.blend(linear, learned, _SHARES[kept] @ shares), gain
