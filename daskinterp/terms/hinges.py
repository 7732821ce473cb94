"""Piecewise-linear features that mix the components."""

import functools
from typing import Any

import numpy as np

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError
from daskinterp.terms.base import Geometry, Operator, Values, number, standardized


class Hinges(Operator):
    """`count` values |a . z + b| for each sample, where z is y standardized and a and b are fixed draws.

    Together they can follow a smooth response to several components at once. z is limited to
    four spreads, so they stay tame beyond the range that the nodes saw.
    """

    kind = "hinges"

    def __init__(self, count: int) -> None:
        self.count: int = number(count, "The number of hinges", whole=True, least=1)

    def arguments(self) -> dict[str, Any]:
        return {"count": self.count}

    @property
    def shaped_like(self) -> str:
        return self.kind

    def components(self, geometry: Geometry) -> dict[str, int]:
        return {"hinge": self.count}

    def check(self, geometry: Geometry) -> None:
        if self.inner.shaped_like not in ("x", "y"):
            raise InputError(f"{self!r} can act only on what has the components of y or x.")

    def evaluate(self, values: Values, rows: Rows) -> Array:
        z = standardized(values, self.inner, rows)
        flat = (z if values.complete else np.nan_to_num(z)).reshape(*z.shape[:2], -1)
        directions, offsets = (part.astype(z.real.dtype) for part in _draws(self.count, z.shape[1]))
        return abs(directions @ flat + offsets).reshape(len(z), self.count, *z.shape[2:])


@functools.lru_cache(maxsize=8)
def _draws(count: int, width: int) -> tuple[Array, Array]:
    # Saved models depend on these numbers, and NumPy promises never to change this generator.
    draws = np.random.RandomState(0).standard_normal((count, width + 1))
    return draws[:, 1:] / np.sqrt(width), 0.7 * draws[:, :1]
