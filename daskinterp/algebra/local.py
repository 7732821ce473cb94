"""The local solver: a kernel-weighted Wiener filter at each node, pulled toward the pooled one."""

from dataclasses import dataclass

import numpy as np

from daskinterp.algebra.inverse import rescale, solve_ridge, unit_scale
from daskinterp.algebra.moments import Moments, pool
from daskinterp.arrays import Array

# Beyond this many bandwidths a node's weight is below double precision.
_KERNEL_REACH = 8.5


@dataclass(frozen=True)
class Setting:
    """One local filter: its terms, by position, and its three penalties."""

    terms: tuple[int, ...]
    bandwidth: float
    ridge: float  # toward the pooled solution
    shrinkage: float = 0.0  # of the pooled solution toward zero


def gaussian_kernel(distances: Array, bandwidth: float) -> Array:
    if bandwidth == 0:
        return (distances == distances.min()).astype(float)
    scaled = distances / bandwidth
    return np.where(scaled < _KERNEL_REACH, np.exp(-0.5 * scaled**2), 0.0)


class LocalSolver:
    """Solves for many settings from one set of moments of [v, x], and shares the work among them."""

    def __init__(self, moments: Moments, usable: Array, term_columns: list[Array], center: bool) -> None:
        self._moments, self._usable, self._center = moments, usable, center
        self._term_columns = term_columns
        self._width = sum(map(len, term_columns))
        self._pooled = pool(moments, usable)
        self._scale = unit_scale(self._pooled, center)[: self._width]
        self._pooled_solutions: dict[tuple[tuple[int, ...], float], Array] = {}

    def solve(self, distances: Array, settings: list[Setting]) -> list[tuple[Array, Array]]:
        """Weights over all the columns, and an intercept, for each setting.

        `distances` run from the place of the filter to each of the signals in the moments.
        """
        filters = {}
        for bandwidth in {setting.bandwidth for setting in settings}:
            kernel = self._usable * gaussian_kernel(distances, bandwidth)
            local = self._pooled if np.isinf(bandwidth) else pool(self._moments, kernel)
            alike = [setting for setting in settings if setting.bandwidth == bandwidth]
            for terms in {setting.terms for setting in alike}:
                columns = self._varying(terms)
                covariance, cross = self._normal_equations(local, columns)
                for setting in (setting for setting in alike if setting.terms == terms):
                    weights = self._pooled_solution(terms, setting.shrinkage)
                    if len(columns) and np.isfinite(bandwidth) and np.isfinite(setting.ridge):
                        weights = weights + solve_ridge(
                            covariance, cross - weights @ covariance, setting.ridge
                        )
                    filters[setting] = self._in_data_units(weights, columns, local)
        return [filters[setting] for setting in settings]

    def _varying(self, terms: tuple[int, ...]) -> Array:
        columns = np.concatenate([self._term_columns[term] for term in terms])
        return columns[self._scale[columns] > 0]

    def _normal_equations(self, moments: Moments, columns: Array) -> tuple[Array, Array]:
        second, scale = moments.second(self._center), self._scale[columns]
        covariance = rescale(second.take(columns, axis=0).take(columns, axis=1), scale)
        return covariance, second[self._width :, columns] * scale

    def _pooled_solution(self, terms: tuple[int, ...], shrinkage: float) -> Array:
        if (terms, shrinkage) not in self._pooled_solutions:
            covariance, cross = self._normal_equations(self._pooled, self._varying(terms))
            solution = solve_ridge(covariance, cross, shrinkage) if cross.size else cross
            self._pooled_solutions[terms, shrinkage] = solution
        return self._pooled_solutions[terms, shrinkage]

    def _in_data_units(self, scaled: Array, columns: Array, local: Moments) -> tuple[Array, Array]:
        weights = np.zeros((len(scaled), self._width), dtype=scaled.dtype)
        weights[:, columns] = scaled * self._scale[columns]
        intercept = local.mean[self._width :] - weights @ local.mean[: self._width]
        return weights, intercept if self._center else np.zeros_like(intercept)


def recursive_least_squares(
    moments: Moments, width: int, center: bool, regularisation: float
) -> tuple[Array, Array]:
    """The weights at which RLS ends, from the exponentially weighted moments of [v, x].

    The recursion solves weighted least squares exactly, with a ridge that stands for its starting
    value, so it need not be run sample by sample.
    """
    second = moments.second(center)
    ridge = regularisation / float(moments.weight)
    scale = 1 / np.sqrt(np.diagonal(second)[:width].real + ridge + np.finfo(float).tiny)
    covariance = rescale(second[:width, :width] + ridge * np.eye(width), scale)
    weights = solve_ridge(covariance, second[width:, :width] * scale, 0.0) * scale
    intercept = moments.mean[width:] - weights @ moments.mean[:width]
    return weights, intercept if center else np.zeros_like(intercept)
