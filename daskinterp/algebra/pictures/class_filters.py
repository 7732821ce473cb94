"""A filter for each class of pixel, pulled toward the one that they share by as much as held-out error says."""

from dataclasses import dataclass

import numpy as np

from daskinterp.algebra.inverse import solve_ridge
from daskinterp.arrays import Array

TAPS, CLASSES = 5, 13 * 4
#: The quantiles at which classes part: three of an edge's strength, one of the merged weight and one of the trust.
QUANTILES = ((0.4, 0.7, 0.9), (0.3,), (0.5,))
# How many samples the shared filter is worth. With the last, there are no classes.
_PRIORS, _UNTESTED_PRIOR = (300.0, 1000.0, 3000.0, 10_000.0, np.inf), 1000.0


@dataclass(frozen=True, eq=False)
class ClassFilters:
    thresholds: Array
    weights: Array  # (set, channel, class, feature). Set 0 serves all alphas; if causal, set k those from node k on.


def solve_classes(sums: Array, prior: float) -> Array:
    """(channel, class, feature), from each class's sums of products of [features, x]."""
    return np.array([_one_channel(channel, prior) for channel in sums])


def choose_prior(sums: Array) -> float:
    """`sums` has a first axis of parts, which are left out in turn."""
    if len(sums) == 1:
        return _UNTESTED_PRIOR

    def error(part: Array, prior: float) -> float:
        weights = solve_classes(sums.sum(axis=0) - part, prior)
        residual = np.concatenate([weights, -np.ones((*weights.shape[:2], 1))], axis=-1)
        return float((residual[..., None, :] @ part @ residual[..., None]).sum())

    return min(_PRIORS, key=lambda prior: sum(error(part, prior) for part in sums))


def _one_channel(sums: Array, prior: float) -> Array:
    # The last feature is a one, so its square counts the samples.
    shared = sums.sum(axis=0) / max(sums[:, -2, -2].sum(), 1)
    # Features are in common units. This keeps those that were always zero, or the same as another, at rest.
    regular = shared[:-1, :-1] + 1e-7 * np.eye(len(shared) - 1)
    pooled = solve_ridge(regular, shared[-1:, :-1], 0.0)[0]
    if np.isinf(prior):
        return np.tile(pooled, (len(sums), 1))
    left = sums[:, :-1, -1] - sums[:, :-1, :-1] @ pooled
    return pooled + np.linalg.solve(sums[:, :-1, :-1] + prior * regular, left[..., None])[..., 0]
