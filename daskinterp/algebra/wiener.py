"""The local solver: a kernel-weighted Wiener filter at each node, pulled toward the pooled one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from daskinterp.algebra.caution import drift_penalty
from daskinterp.algebra.inverse import rescale, solve_ridge, unit_scale
from daskinterp.algebra.moments import Moments, pool
from daskinterp.algebra.quiet import uninformative
from daskinterp.arrays import Array

# Beyond this many bandwidths a node's weight is below double precision.
_KERNEL_REACH = 8.5
FIRST_TERM_SHARE = 0.03


@dataclass(frozen=True)
class Setting:
    """One local filter: its terms, by position, and its penalties.

    The ridge pulls toward a prior. With no shrinkage, that is the pooled Wiener filter. With some,
    it is a cautious one: fitted within the nodes, with every term but the first shrunk toward zero.
    """

    terms: tuple[int, ...]
    bandwidth: float
    ridge: float
    shrinkage: float = 0.0
    toward: int | None = None  # a term that is an estimate of x already: the cautious prior shrinks toward it
    drift: float = 0.0  # the variance of each sensor's offset that the cautious prior allows for
    between: float = 0.0  # how far the cautious prior believes the differences between the nodes' means

    @property
    def has_prior(self) -> bool:
        """Whether the prior is fitted, and not just what it shrinks toward."""
        return not np.isinf(self.shrinkage)

    @property
    def is_refined(self) -> bool:
        """Whether each node corrects the prior."""
        return not (np.isinf(self.ridge) or (np.isinf(self.bandwidth) and not self.shrinkage))

    @property
    def of_prior(self) -> "Setting":
        """The same for all the settings that have one prior."""
        return replace(self, bandwidth=0, ridge=0)


class Columns(NamedTuple):
    """What the solver knows of each stacked column."""

    usual: Array  # a column that is far quieter than this variance must earn its weight; zeros ask that of none
    sensor_of: Array  # the component of y whose slow changes it follows, or -1
    output_of: Array  # the output that it is an estimate of, or -1


def gaussian_kernel(distances: Array, bandwidth: float) -> Array:
    if bandwidth == 0:
        return (distances == distances.min()).astype(float)
    scaled = distances / bandwidth if np.isfinite(bandwidth) else np.zeros(len(distances))
    return np.where(scaled < _KERNEL_REACH, np.exp(-0.5 * scaled**2), 0.0)


class LocalSolver:
    """Solves for many settings from one set of moments of [v, x], and shares the work among them."""

    def __init__(
        self, moments: Moments, usable: Array, term_columns: list[Array], center: bool, known: Columns
    ) -> None:
        self._moments, self._usable, self._center, self._known = moments, usable, center, known
        self._term_columns = term_columns
        self._width = sum(map(len, term_columns))
        self._pooled = pool(moments, usable)
        self._scale = unit_scale(self._pooled, center)[: self._width]
        self._priors: dict[Setting, Array] = {}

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
                equations = self._normal_equations(local, columns)
                held = uninformative(local, self._known.usual, columns)
                for setting in (setting for setting in alike if setting.terms == terms):
                    weights = self._prior(setting)
                    if setting.is_refined and len(columns):
                        weights = self._refine(setting, weights, columns, held, *equations)
                    filters[setting] = self._in_data_units(weights, columns, local)
        return [filters[setting] for setting in settings]

    def prior_from(self, setting: Setting, moments: Moments) -> Array:
        """The first step of `solve`, for moments that were pooled elsewhere, discounted by `between`."""
        columns = self._varying(setting.terms)
        start = self._start(setting, columns)
        return (
            start + self._correction(setting, columns, start, moments) if setting.has_prior and len(columns) else start
        )

    def filter_from(self, setting: Setting, prior: Array, local: Moments) -> tuple[Array, Array]:
        """The second step. The covariances of `local` are used only if the setting `is_refined`."""
        columns = self._varying(setting.terms)
        if setting.is_refined and len(columns):
            held = uninformative(local, self._known.usual, columns)
            prior = self._refine(setting, prior, columns, held, *self._normal_equations(local, columns), overwrite=True)
        return self._in_data_units(prior, columns, local)

    def between(self, setting: Setting) -> float:
        """How much the differences between the nodes' means count in the prior, since drift confounds them.

        A node's mean counts as at least one sample, so with one sample to a node nothing is discounted.
        """
        return max(setting.between, self._usable.sum() / self._pooled.count) if setting.shrinkage else 1.0

    def _refine(
        self,
        setting: Setting,
        prior: Array,
        columns: Array,
        held: Array,
        covariance: Array,
        cross: Array,
        overwrite: bool = False,
    ) -> Array:
        """The prior, corrected by the ridge regression of what it leaves unexplained here, but where `held`."""
        ridge: Array | float = setting.ridge
        if setting.shrinkage:
            # All the later terms together may drift as much as the first.
            first = self._in_first_term(setting, columns)
            ridge = ridge * np.where(first, 1, max(1, (~first).sum() / max(first.sum(), 1)))
        return prior + _solve_without(held, covariance, cross - prior @ covariance, ridge, overwrite)

    def _prior(self, setting: Setting) -> Array:
        if (key := setting.of_prior) not in self._priors:
            moments = (
                self._discounted(self.between(setting)) if setting.shrinkage and setting.has_prior else self._pooled
            )
            self._priors[key] = self.prior_from(setting, moments)
        return self._priors[key]

    def _start(self, setting: Setting, columns: Array) -> Array:
        """What a prior shrinks toward: nothing, or a copy of one term."""
        start = np.zeros((len(self._pooled.mean) - self._width, len(columns)), self._pooled.mean.dtype)
        if setting.toward is not None:
            outputs = self._known.output_of[columns]
            at = np.flatnonzero(np.isin(columns, self._term_columns[setting.toward]) & (outputs >= 0))
            start[outputs[at], at] = 1 / self._scale[columns[at]]
        return start

    def _correction(self, setting: Setting, columns: Array, start: Array, moments: Moments) -> Array:
        penalty = setting.shrinkage * np.where(self._in_first_term(setting, columns), FIRST_TERM_SHARE, 1)
        covariance, cross = self._normal_equations(moments, columns)
        if setting.toward is not None:
            cross = cross - start @ covariance
        if setting.drift:
            covariance += setting.drift * drift_penalty(self._known.sensor_of[columns], self._scale[columns])
        return _solve_without(uninformative(moments, self._known.usual, columns), covariance, cross, penalty, True)

    def _discounted(self, share: float) -> Moments:
        return replace(self._pooled, covariance=self._within + (self._pooled.covariance - self._within) * share)

    @cached_property
    def _within(self) -> Array:
        weights = self._usable * self._moments.weight
        return np.tensordot(weights / weights.sum(), self._moments.covariance, axes=1)

    def _in_first_term(self, setting: Setting, columns: Array) -> Array:
        first = self._term_columns[setting.terms[0]]
        return (columns >= first[0]) & (columns <= first[-1])

    def _varying(self, terms: tuple[int, ...]) -> Array:
        columns = np.concatenate([self._term_columns[term] for term in terms])
        return columns[self._scale[columns] > 0]

    def _normal_equations(self, moments: Moments, columns: Array) -> tuple[Array, Array]:
        scale, outputs = self._scale[columns], np.arange(self._width, len(moments.mean))
        covariance, cross = (moments.block(rows, columns, self._center) for rows in (columns, outputs))
        covariance *= scale[:, None]
        covariance *= scale
        cross *= scale
        return covariance, cross

    def _in_data_units(self, scaled: Array, columns: Array, local: Moments) -> tuple[Array, Array]:
        weights = np.zeros((len(scaled), self._width), dtype=scaled.dtype)
        weights[:, columns] = scaled * self._scale[columns]
        intercept = local.mean[self._width :] - weights @ local.mean[: self._width]
        return weights, intercept if self._center else np.zeros_like(intercept)


def _solve_without(held: Array, covariance: Array, cross: Array, ridge: Array | float, overwrite: bool) -> Array:
    if not held.any():
        return solve_ridge(covariance, cross, ridge, overwrite)
    weights, free = np.zeros_like(cross), ~held
    if free.any():
        ridges = np.broadcast_to(ridge, free.shape)[free]
        weights[:, free] = solve_ridge(covariance[np.ix_(free, free)], cross[:, free], ridges, True)
    return weights


def recursive_least_squares(moments: Moments, width: int, center: bool, regularisation: float) -> tuple[Array, Array]:
    """The weights at which RLS ends, from the exponentially weighted moments of [v, x].

    The recursion solves weighted least squares exactly, with a ridge that stands for its starting
    value, so it need not be run sample by sample. `regularisation` is what is left of that at the end.
    """
    second = moments.second(center)
    ridge = regularisation / float(moments.weight)
    scale = 1 / np.sqrt(np.diagonal(second)[:width].real + ridge + np.finfo(float).tiny)
    covariance = rescale(second[:width, :width] + ridge * np.eye(width), scale)
    weights = solve_ridge(covariance, second[width:, :width] * scale, 0.0) * scale
    intercept = moments.mean[width:] - weights @ moments.mean[:width]
    return weights, intercept if center else np.zeros_like(intercept)
