"""Each group's weights, pulled toward what the groups have in common.

Sums are (..., column + 1, column + 1): the summed products of [1, the shared estimate, some terms, x], each
standardized. So the shared filter is the weights (0, 1, 0, ...), and the first sum counts the samples.
"""

from typing import NamedTuple

import numpy as np

from daskinterp.algebra.inverse import solve_each
from daskinterp.arrays import Array

_ROUNDS = 40
_LEAST_VARIANCE = 1e-10
_TIED = 1e5


class Pull(NamedTuple):
    """A normal prior on a group's weights, for each output."""

    centre: Array  # (output, column)
    penalty: Array  # (output, column, column): the variance of the noise times the prior's precision

    @classmethod
    def vague(cls, outputs: int, columns: int) -> "Pull":
        """For when nothing shows how groups differ: in their offsets first."""
        penalty = np.diag(np.where(np.arange(columns), 0.3, 0.01))
        return cls(np.tile(shared_weights(columns), (outputs, 1)), np.tile(penalty, (outputs, 1, 1)))

    def times(self, strength: Array) -> "Pull":
        return Pull(self.centre, self.penalty * np.reshape(strength, (-1, 1, 1)))


def shared_weights(columns: int) -> Array:
    return np.eye(columns)[1]


def counts(sums: Array) -> Array:
    return sums[..., 0, 0]


def pulled_weights(sums: Array, pull: Pull) -> Array:
    """(group, output, column). A group with no sample keeps the shared filter."""
    toward = (pull.penalty @ pull.centre[..., None])[..., 0]
    weights = solve_each(sums[..., :-1, :-1] + pull.penalty, sums[..., :-1, -1] + toward)
    return np.where(counts(sums)[..., None] > 0, weights, shared_weights(weights.shape[-1]))


def squared_residuals(sums: Array, weights: Array) -> Array:
    """The summed squares of x less the estimate."""
    signed = np.concatenate([weights, -np.ones_like(weights[..., :1])], axis=-1)
    return np.maximum(np.einsum("...i,...i->...", np.einsum("...ij,...j->...i", sums, signed), signed), 0)


def recentred(sums: Array, pull: Pull) -> Pull:
    """With the centre that these groups' sums make most likely. Little evidence leaves it at the shared filter."""
    informed = (pull.penalty @ np.linalg.solve(sums[..., :-1, :-1] + pull.penalty, sums[..., :-1, :])).sum(axis=0)
    shared = shared_weights(pull.centre.shape[-1])
    doubt = np.minimum(np.diagonal(pull.penalty, axis1=-2, axis2=-1).min(axis=-1), 1)[:, None, None] * np.eye(
        len(shared)
    )
    return pull._replace(
        centre=np.linalg.solve(informed[..., :-1] + doubt, informed[..., -1:] + doubt @ shared[:, None])[..., 0]
    )


def learn_pull(sums: Array) -> Pull:
    """How the weights vary among the groups, by expectation-maximisation (Laird and Ware's random effects)."""
    return Pull(*map(np.array, zip(*(_pull_of_output(one) for one in sums.swapaxes(0, 1)), strict=True)))


def learn_tied_pull(sums: Array) -> Pull:
    """As `learn_pull`, but all the groups give the shared estimate one weight."""
    without = sums.copy()
    without[..., 1, :] = without[..., :, 1] = 0
    centre, penalty = learn_pull(without)
    penalty[:, 1, :] = penalty[:, :, 1] = 0
    penalty[:, 1, 1] = _TIED * max(counts(sums).max(), 1)
    return recentred(sums, Pull(centre, penalty))


def _pull_of_output(sums: Array) -> tuple[Array, Array]:
    sums, columns = sums[counts(sums) > 0], sums.shape[-1] - 1
    centre, spread = shared_weights(columns), np.eye(columns)
    if not len(sums):
        return centre, spread
    products, total = sums[:, :-1, :-1], counts(sums).sum()
    # Starting from little noise, the rounds begin at each group's own least squares and converge far sooner.
    noise = 1e-3 * squared_residuals(sums, centre).sum() / total + _LEAST_VARIANCE
    # A few groups cannot show how weights vary together.
    trust = len(sums) / (len(sums) + columns)
    for _ in range(_ROUNDS):
        penalty = noise * np.linalg.inv(spread)
        inverse = np.linalg.inv(products + penalty)
        weights = np.einsum("gij,gj->gi", inverse, sums[:, :-1, -1] + penalty @ centre)
        centre = weights.mean(axis=0)
        # The shared filter counts as one more group, so that a lone group is pulled toward it.
        apart = np.vstack([weights - centre, shared_weights(columns) - centre])
        spread = (apart.T @ apart + noise * inverse.sum(axis=0)) / len(apart)
        spread = trust * spread + np.diag((1 - trust) * np.diag(spread) + _LEAST_VARIANCE)
        noise = (squared_residuals(sums, weights).sum() + noise * np.vdot(products, inverse)) / total + _LEAST_VARIANCE
    return centre, noise * np.linalg.inv(spread) + _LEAST_VARIANCE * counts(sums).max() * np.eye(columns)
