"""How much of the estimate the learner gets. It is averaged in: a free weight on it would fit the nodes' noise."""

import math

import numpy as np

from daskinterp.algebra.selection.averaging import soft_shares
from daskinterp.algebra.selection.space import SearchSpace
from daskinterp.algebra.selection.trials import Mixture, Trials
from daskinterp.algebra.wiener import Setting
from daskinterp.arrays import Array

_SHARES = np.linspace(0, 1, 5)
# Validation cannot show a line running away beyond the nodes' range, so the learner has the benefit of the doubt.
_FAR_HANDICAPS = 1 + 1.5 * (1 - _SHARES) ** 2
# Near the nodes it has only what makes up for the line's having been picked on these same folds.
_NEAR_HANDICAPS = 1 + 0.15 * (1 - _SHARES) ** 2
_LEAST_GAIN, _LEAST_SHARE = 0.005, 0.25


def weigh_learner(
    space: SearchSpace, near: Trials, close: Mixture, distant: Trials, far: Mixture
) -> tuple[Mixture, Mixture]:
    """The near and the far filter with their shares of the learner; or as they are, if it helps neither."""
    assert space.learner is not None
    first, alone = space.families[0], (space.learner,)
    as_it_is = Setting(alone, math.inf, math.inf, math.inf, space.learner)
    # The learner knows nothing of alpha, so near the nodes its drift is corrected there.
    corrected = [
        Setting(first + alone, bandwidth, ridge, math.inf, space.learner)
        for bandwidth, ridge, _ in space.allowed(
            (bandwidth, ridge, 1.0) for bandwidth in (0.5, 1.0, 2.0, 5.0) for ridge in (0.3, 3.0, math.inf)
        )
    ]
    with_close, close_gain = _blend(
        near, close, near.average(dict.fromkeys([as_it_is, *corrected], 1.0)), _NEAR_HANDICAPS
    )
    with_far, far_gain = _blend(distant, far, distant.average({as_it_is: 1.0}), _FAR_HANDICAPS)
    # A series wanders out of the nodes' range as the seasons turn. Independent samples are taken not to.
    insures = space.context and with_far.shares[len(far.settings) :].sum(axis=0).max() > _LEAST_SHARE
    return (with_close, with_far) if insures or max(close_gain, far_gain) > _LEAST_GAIN else (close, far)


def _blend(trials: Trials, linear: Mixture, learned: Mixture, handicaps: Array) -> tuple[Mixture, float]:
    """The two together, and the most that any share of the learner takes off the error."""
    errors = trials.per_variance * np.array(
        [trials.errors_of(trials.between(linear, learned, share)) for share in _SHARES]
    )
    kept, shares = soft_shares(errors * handicaps[:, None, None], trials.shares)
    overall = errors.mean(axis=2) @ trials.shares
    return trials.blend(linear, learned, _SHARES[kept] @ shares), 1 - overall.min() / (overall[0] or 1)
