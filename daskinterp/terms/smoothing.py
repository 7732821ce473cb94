"""Gaussian smoothing that skips missing values."""

import numpy as np
from scipy.ndimage import correlate1d

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError
from daskinterp.terms.base import AlongDimensions, Geometry, Term, Values, check_dimensions, number

_TRUNCATE = 3.0


class Smooth(AlongDimensions):
    """A Gaussian average along any dimensions: `Smooth(row=2, column=2)`, with sigmas in steps.

    The kernel ends at three sigmas, the record's edge is repeated, and missing values carry no
    weight. In a causal fit, the kernel along alpha has only its past half.
    """

    kind = "smooth"

    def __init__(self, /, **sigmas: float) -> None:
        self.amounts = {dim: number(sigma, f"The sigma along {dim!r}", least=0) for dim, sigma in sigmas.items()}

    @property
    def is_identity(self) -> bool:
        return not any(map(self._radius, self.amounts))

    def check(self, geometry: Geometry) -> None:
        components = self.components(geometry)
        check_dimensions(self, self.amounts, [*geometry.alpha.names, *geometry.samples, *components])
        if geometry.alpha.scattered and any(map(self._radius, geometry.alpha.names)):
            raise InputError(f"{self!r} counts steps, and scattered alphas have no order. Use Offset.")

    def reach(self, geometry: Geometry, dim: str) -> int:
        return self._radius(dim) + self.inner.reach(geometry, dim)

    def requests(self, geometry: Geometry, rows: Rows) -> list[tuple[Term, Rows]]:
        return [(self.inner, neighbours) for neighbours, _ in self._alpha_taps(geometry, rows)]

    def evaluate(self, values: Values, rows: Rows) -> Array:
        geometry = values.geometry
        taps = [(values(self.inner, at), share) for at, share in self._alpha_taps(geometry, rows)]
        if values.complete or not any(np.isnan(block).any() for block, _ in taps):
            total = taps[0][0] if len(taps) == 1 else sum(block * share for block, share in taps)
            return self._within_signal(np.asarray(total), geometry)
        # Double precision, so that a constant stays constant through the division.
        total = sum(np.where(np.isnan(block), 0, block) * np.float64(share) for block, share in taps)
        weight = sum(~np.isnan(block) * share for block, share in taps)
        with np.errstate(invalid="ignore"):
            mean = self._within_signal(np.asarray(total), geometry) / self._within_signal(np.asarray(weight), geometry)
        return mean.astype(taps[0][0].dtype)

    def _radius(self, dim: str) -> int:
        return int(_TRUNCATE * self.amounts.get(dim, 0) + 0.5)

    def _kernel(self, dim: str, past_only: bool = False) -> Array:
        steps = np.arange(-self._radius(dim), 1 if past_only else self._radius(dim) + 1)
        kernel = np.exp(-0.5 * (steps / self.amounts[dim]) ** 2)
        return kernel / kernel.sum()

    def _alpha_taps(self, geometry: Geometry, rows: Rows) -> list[tuple[Rows, float]]:
        taps = [(rows, 1.0)]
        for name in filter(self._radius, geometry.alpha.names):
            taps = [
                (geometry.alpha.step(at, name, step), share * float(tap))
                for at, share in taps
                for step, tap in enumerate(self._kernel(name, geometry.causal), start=-self._radius(name))
            ]
        return taps

    def _within_signal(self, block: Array, geometry: Geometry) -> Array:
        components = self.components(geometry)
        unstacked = block.reshape(len(block), *components.values(), *block.shape[2:])
        for axis, dim in enumerate([*components, *geometry.samples], start=1):
            if self._radius(dim):
                unstacked = correlate1d(unstacked, self._kernel(dim), axis=axis, mode="nearest")
        return unstacked.reshape(block.shape)
