"""Averaging the best candidates, which is safer than trusting the one that happened to win."""

import numpy as np

from daskinterp.arrays import Array

_MOST_AVERAGED = 24
_LEAST_SHARE = 0.01


def soft_shares(errors: Array, fold_shares: Array) -> tuple[Array, Array]:
    """The candidates to keep, and each output's shares of them. `errors` is (candidate, fold, output).

    A share falls by e for each standard error by which a candidate trails the best. So a clear winner
    takes all, and where the folds disagree the average is wide. An output's errors count equally
    with those of all outputs together, which are less noisy.
    """
    errors = (errors + errors.mean(axis=2, keepdims=True)) / 2
    means = np.einsum("f,cfo->co", fold_shares, errors)
    best = np.take_along_axis(errors, means.argmin(axis=0)[None, None], axis=0)
    behind = means - means.min(axis=0)
    variances = np.einsum("f,cfo->co", fold_shares**2, (errors - best - behind[:, None]) ** 2)
    better_half = np.argsort(means, axis=0)[: -(-len(means) // 2)]
    noise = np.sqrt(np.median(np.take_along_axis(variances, better_half, axis=0), axis=0))
    # The floor makes candidates that differ only by rounding share alike.
    shares = np.exp(-behind / (noise + 1e-6 * means.min(axis=0) + 1e-14))
    shares /= shares.sum(axis=0)
    ranked = np.argsort(-shares.mean(axis=1), kind="stable")[:_MOST_AVERAGED]
    kept = ranked[shares[ranked].max(axis=1) >= min(_LEAST_SHARE, shares[ranked[0]].max())]
    shares = shares[kept] + 1e-12 * shares[kept].mean(axis=1, keepdims=True)
    return kept, shares / shares.sum(axis=0)


def mix(shares: Array, weights: Array, intercepts: Array) -> tuple[Array, Array]:
    """One filter from several, each output with its own shares: an average of linear filters is one."""
    return np.einsum("so,sow->ow", shares, weights), np.einsum("so,so->o", shares, intercepts)
