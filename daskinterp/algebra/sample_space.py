"""The solvers in sample space, for signals with fewer samples than columns.

Every filter then estimates x as a mixture of the references' N samples. With Z_j the standardized values of term j
at those samples, and z_j at a new one, the mixture is sum_j core_j Z_j^H z_j + offset. Only the N x N products
Z_j^H Z_j are needed to find it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskinterp.algebra.inverse import RANK_TOLERANCE, solve_ridge
from daskinterp.algebra.moments import adjoint
from daskinterp.algebra.wiener import FIRST_TERM_SHARE, Setting, gaussian_kernel
from daskinterp.arrays import Array


class Core(NamedTuple):
    """The mixture is of the samples of x, and then, if some of y itself passes through, of those of y."""

    weights: Array  # (term, mixed sample, sample)
    offset: Array
    through: float

    def plus(self, share: float, other: "Core") -> "Core":
        return Core(
            self.weights + share * other.weights,
            self.offset + share * other.offset,
            self.through + share * other.through,
        )


@dataclass(frozen=True, eq=False)
class SampleSpace:
    """The local solver. `widths` counts each term's columns that vary."""

    grams: Array  # (term, sample, sample)
    widths: Array
    follows_y: Array  # for each term, whether a sensor's drift moves it
    entry_of: Array  # for each sample
    center: bool
    mixes_y: bool

    def solve(self, usable: Array, distances: Array, setting: Setting, priors: dict[Setting, Array]) -> Core:
        """What `LocalSolver.solve` gives, with each column's scale taken from all the nodes.

        `priors` keeps those that were solved for the same usable entries.
        """
        if setting.of_prior not in priors:
            priors[setting.of_prior] = self._prior(usable, setting)
        weights, terms = priors[setting.of_prior], list(setting.terms)
        shares = self._shares(usable * gaussian_kernel(distances, setting.bandwidth))
        if setting.is_refined:
            ridges = np.full(len(terms), float(setting.ridge))
            if setting.shrinkage:
                ridges[1:] *= max(1, self.widths[terms[1:]].sum() / max(self.widths[terms[0]], 1))
            correction = self._ridge(self._factor(shares, 1.0), terms, ridges)
            weights = weights + correction - self._at_samples(weights) @ correction
        offset = (shares - np.einsum("tij,tj->i", weights, self.grams @ shares)) * self.center
        return self._core(weights, offset, setting.toward is not None)

    def residuals(self, core: Core, test: Array) -> Array:
        """x less the estimate at some samples, as (mixed sample, tested sample)."""
        left = -sum(weights @ gram[:, test] for weights, gram in zip(core.weights, self.grams, strict=True))
        left = left - core.offset[:, None]
        left[test, np.arange(len(test))] += 1
        if self.mixes_y:
            left[len(self.entry_of) + test, np.arange(len(test))] -= core.through
        return left

    def _core(self, weights: Array, offset: Array, toward_y: bool) -> Core:
        """A filter that shrinks toward y regresses x - y, and adds y."""
        if not self.mixes_y:
            return Core(weights, offset, 0.0)
        return Core(np.hstack([weights, -toward_y * weights]), np.append(offset, -toward_y * offset), float(toward_y))

    def _prior(self, usable: Array, setting: Setting) -> Array:
        if not setting.has_prior:
            return np.zeros_like(self.grams)
        terms = list(setting.terms)
        penalties = setting.shrinkage * np.where(np.arange(len(terms)), 1, FIRST_TERM_SHARE)
        between = max(setting.between, usable.sum() / usable[self.entry_of].sum()) if setting.shrinkage else 1.0
        return self._ridge(
            self._factor(self._shares(usable), between), terms, penalties + setting.drift * self.follows_y[terms]
        )

    def _shares(self, kernel: Array) -> Array:
        return kernel[self.entry_of] / kernel[self.entry_of].sum()

    def _factor(self, shares: Array, between: float) -> Array:
        """M, for which the pooled covariance of the columns Z is Z M M' Z^H. It has a column for each sample used."""
        used = np.flatnonzero(shares)
        alike = self.entry_of[:, None] == self.entry_of[used]
        own_mean, mean = alike / alike.sum(axis=0), shares[:, None]
        factor = np.sqrt(between) * (own_mean - mean) - own_mean + mean * (not self.center)
        factor[used, np.arange(len(used))] += 1
        return factor * np.sqrt(shares[used])

    def _ridge(self, factor: Array, terms: list[int], penalties: Array) -> Array:
        """The core of the regression with a penalty for each term. Either all are zero, or none is."""
        least = penalties.min()
        gains = least / penalties if least else np.ones(len(terms))
        gram = factor.T @ np.tensordot(gains, self.grams[terms], axes=1) @ factor
        solved = solve_ridge(gram, factor, least, overwrite=True) @ factor.T
        weights = np.zeros_like(self.grams)
        weights[terms] = gains[:, None, None] * solved
        return weights

    def _at_samples(self, weights: Array) -> Array:
        return (weights @ self.grams).sum(axis=0)


def orthogonal_bases(grams: Array, center: bool) -> list[Array]:
    """Lemma 1 for one signal, from each term's (sample, sample) products at unit variance.

    w_j is v_j Q_j Q_j^H, where the orthonormal Q_j spans what v_j has beyond the constant and the earlier terms.
    """
    size = grams.shape[-1]
    centring = np.eye(size) - center / size
    beyond, bases = centring, []
    for gram in grams:
        values, vectors = np.linalg.eigh(beyond @ gram @ beyond)
        bases.append(vectors[:, values > RANK_TOLERANCE * np.linalg.norm(centring @ gram @ centring)])
        beyond = beyond - bases[-1] @ adjoint(bases[-1])
    return bases


def term_core(basis: Array, gram: Array) -> Array:
    """Theorem 1: T_j is x core v_j^H, at its node and in the metric that `gram` was taken in."""
    return basis @ np.linalg.solve(adjoint(basis) @ gram @ basis, adjoint(basis))


def orthogonal_parts(projections: Array, grams: Array, center: bool) -> Array:
    """From (term, anything, sample) products with a signal's v_j, those with its w_j."""
    bases = orthogonal_bases(grams, center)
    return np.array([part @ basis @ adjoint(basis) for part, basis in zip(projections, bases, strict=True)])
