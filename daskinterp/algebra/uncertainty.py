"""How far off an estimate may be: by its distance from the nodes, its level, and how unusual its sample is."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from daskinterp.algebra.blending import Nodes
from daskinterp.algebra.inverse import rescale, unit_scale
from daskinterp.algebra.moments import Marginals, Moments
from daskinterp.arrays import Array

#: The share of the error that is taken to last, where held-out runs did not measure it.
ASSUMED_OFFSET = 0.1
#: The half-widths of a normal interval at which `Uncertainty.tails` is given.
TAIL_POINTS = np.array([0.25, 0.5, 0.75, 1.0, 1.28, 1.64, 1.96, 2.33, 2.58])
LEVEL_POINTS, MOST_GAINS = 6, 2**20
# For each doubling of the gap beyond the usual tested one, the variance gains this many lasting errors.
_GROWTH = 0.5
_UNUSUAL, _MOST_NARROWED = 0.15, 0.1
_WIDEST_WHITENED, _WHITENING_RIDGE = 64, 0.05


class ByDistance(NamedTuple):
    """(signal, output)."""

    tested: Array  # the variance that validation measured
    drift: Array  # what is added for gaps longer than it tried
    untested: Array


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Arrays are by output unless marked, and leave out what was missing throughout. Gaps are in the nodes' extent."""

    near: Array  # the held-out squared error near the nodes
    far: Array  # the fallback's
    offset: Array  # the part of that which lasts for a run of nodes
    usual_gap: Array
    longest_gap: Array
    has_reference: Array  # (node, output)
    levels: Array  # (output, LEVEL_POINTS): values of the estimate
    spreads: Array  # the error's relative size at each of them
    tails: Array  # (output, TAIL_POINTS): the held-out errors' quantile over a normal one
    centre: Array  # (component of y)
    whitener: Array  # (component, component), or its diagonal; a usual sample comes out with unit mean square
    most_unusual: Array  # (): the greatest such mean square at the nodes
    usual_excess: Array  # (): by how much it exceeds 1 there, on average
    gains: Array  # (output, component): the rough response of the estimate to each sensor; none if too many
    often_mended: Array  # (component): validation met its absence
    lively: Array  # (component): it is not to be believed while it repeats one value

    @classmethod
    def plain(cls, error: Array, gaps: Array, nodes: int, components: int) -> "Uncertainty":
        """Normal errors of one size, for when nothing more is known. `error` is squared."""
        ones = np.ones(len(error))
        return cls(
            near=error,
            far=error,
            offset=ASSUMED_OFFSET * error,
            usual_gap=gaps.mean() * ones,
            longest_gap=gaps.max() * ones,
            has_reference=np.ones((nodes, len(error)), bool),
            levels=np.broadcast_to(np.arange(LEVEL_POINTS, dtype=float), (len(error), LEVEL_POINTS)),
            spreads=np.broadcast_to(1.0, (len(error), LEVEL_POINTS)),
            tails=np.broadcast_to(1.0, (len(error), len(TAIL_POINTS))),
            centre=np.zeros(components),
            whitener=np.zeros(components),
            most_unusual=np.array(np.inf),
            usual_excess=np.zeros(()),
            gains=np.zeros((len(error), components * (len(error) * components <= MOST_GAINS))),
            often_mended=np.zeros(components, bool),
            lively=np.zeros(components, bool),
        )

    def by_distance(self, nodes: Nodes, points: Array) -> ByDistance:
        gap, fallen = np.empty((2, len(points), len(self.near)))
        patterns, pattern_of = np.unique(self.has_reference, axis=1, return_inverse=True)
        for number, known in enumerate(patterns.T):
            own, outputs = nodes[np.flatnonzero(known)], pattern_of.ravel() == number
            gap[:, outputs] = own.nearest(points)[:, None]
            fallen[:, outputs] = np.split(own.blend_with_fallback(points).shares, 2, axis=1)[1].sum(
                axis=1, keepdims=True
            )
        tested = self.near + fallen * (self.far - self.near)
        return ByDistance(tested, drift_variance(gap, self.usual_gap, self.offset), gap > self.longest_gap * (1 + 1e-9))

    def unusualness(self, y: Array) -> Array:
        """(signal, sample) from (signal, component, sample)."""
        centred = y - self.centre[:, None]
        white = self.whitener @ centred if self.whitener.ndim == 2 else self.whitener[:, None] * centred
        return (abs(white) ** 2).mean(axis=1)

    def half_width(
        self, level: float, by_distance: ByDistance, estimate: Array, unusualness: Array, filled: Array
    ) -> Array:
        """(signal, output, sample), like `estimate`. `filled` is the variance that filling in sensors adds."""
        normal = ndtri((1 + level) / 2)
        tails = np.array([np.interp(normal, TAIL_POINTS, row) for row in self.tails])[:, None]
        tested, drift = by_distance.tested[..., None], by_distance.drift[..., None]
        # Over the nodes' own samples this averages to nothing, since their error is in `tested` already.
        strange = _UNUSUAL * (np.maximum(unusualness[:, None] - 1, 0) - self.usual_excess)
        spread = self.spread_at(estimate.swapaxes(0, 1)).swapaxes(0, 1)
        usual = spread**2 * (tested * tails**2 + drift)
        return normal * np.sqrt(usual + np.maximum(strange * tested, -_MOST_NARROWED * usual) + filled)

    def spread_at(self, estimate: Array) -> Array:
        """The error's relative size, for (output, ...). Where it grows with the level, it goes on growing."""
        found = np.empty(estimate.shape)
        for output, (levels, spreads) in enumerate(zip(self.levels, self.spreads, strict=True)):
            slope = max(spreads[-1] - spreads[0], 0) / (np.ptp(levels) or np.inf)
            found[output] = np.interp(estimate[output], levels, spreads) + slope * np.maximum(
                estimate[output] - levels[-1], 0
            )
        return found


def drift_variance(gap: Array, usual_gap: Array | float, offset: Array) -> Array:
    """What is added to the tested error at a gap longer than the usual tested one."""
    return _GROWTH * np.log2(np.maximum(gap / usual_gap, 1)) * offset


def whitening(observed: Moments) -> tuple[Array, Array]:
    """The whitener of y, and the unusualness that one normal sample in ten thousand exceeds."""
    scale = unit_scale(observed, center=True)
    count = max(int((scale > 0).sum()), 1)
    limit = np.array(chdtri(count, 1e-4) / count)
    if len(scale) > _WIDEST_WHITENED or isinstance(observed, Marginals):
        return scale * np.sqrt(len(scale) / count), limit
    values, vectors = np.linalg.eigh(rescale(observed.covariance, scale).real)
    usual = (values / (values + _WHITENING_RIDGE)).mean()
    return (vectors / np.sqrt((values + _WHITENING_RIDGE) * (usual or 1))).T * scale, limit


def error_shape(estimate: Array, residual: Array) -> tuple[Array, Array, Array]:
    """One output's levels, spreads and tails, from held-out samples. With few, they stay near a plain normal's."""
    order = np.argsort(estimate, kind="stable")
    estimate, size = estimate[order], abs(residual[order])
    levels = np.array([part.mean() for part in np.array_split(estimate, LEVEL_POINTS)])
    spreads = np.array(
        [(part.sum() + 10 * size.mean()) / (len(part) + 10) for part in np.array_split(size, LEVEL_POINTS)]
    )
    at_samples = np.interp(estimate, levels, spreads)
    unit = np.sqrt(np.mean(at_samples**2))
    standard = size / at_samples * unit / np.sqrt(np.mean(size**2))
    chances = 2 * ndtr(TAIL_POINTS) - 1
    beyond = (1 - chances) * len(size)
    return levels, spreads / unit, 1 + (np.quantile(standard, chances) / TAIL_POINTS - 1) * beyond / (beyond + 5)
