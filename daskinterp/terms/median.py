"""A running median, which isolated wild values do not move."""

import functools
import itertools

import numpy as np

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError
from daskinterp.terms.base import AlongDimensions, Geometry, Values, check_dimensions, number

_MOST_NEIGHBOURS = 27


class Median(AlongDimensions):
    """The median within some steps along sample dimensions: `Median(row=1, column=1)` is 3 x 3.

    The record's edge is repeated, and where a neighbour is missing, the sample's own value stands in.
    """

    kind = "median"

    def __init__(self, /, **radii: int) -> None:
        self.amounts = {dim: number(r, f"The radius along {dim!r}", whole=True, least=0) for dim, r in radii.items()}
        if np.prod([2.0 * radius + 1 for radius in self.amounts.values()]) > _MOST_NEIGHBOURS:
            raise InputError(f"{self!r} spans more than {_MOST_NEIGHBOURS} samples. Smooth a smaller median.")

    def check(self, geometry: Geometry) -> None:
        check_dimensions(self, self.amounts, list(geometry.samples))

    def reach(self, geometry: Geometry, dim: str) -> int:
        return self.amounts.get(dim, 0) + self.inner.reach(geometry, dim)

    def evaluate(self, values: Values, rows: Rows) -> Array:
        block = values(self.inner, rows)
        if np.iscomplexobj(block):
            return self._median(values, block.real) + 1j * self._median(values, block.imag)
        return self._median(values, block)

    def _median(self, values: Values, block: Array) -> Array:
        radii = [0, 0, *(self.amounts.get(dim, 0) for dim in values.geometry.samples)]
        padded = np.pad(block, [(radius, radius) for radius in radii], mode="edge")
        spans = [[slice(at, at + size) for at in range(2 * r + 1)] for r, size in zip(radii, block.shape, strict=True)]
        near = [padded[span] for span in itertools.product(*spans)]
        if not values.complete:
            near = [np.where(np.isnan(one), block, one) for one in near]
        # Bubbling the larger half out, a whole array at a time, is far quicker than a sort for each sample.
        for _ in range(len(near) // 2):
            largest = near.pop()
            for place, one in enumerate(near):
                near[place], largest = np.minimum(one, largest), np.maximum(one, largest)
        return functools.reduce(np.maximum, near)
