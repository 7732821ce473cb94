"""Where the signals lie in alpha, as plain numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from daskinterp.arrays import Array, Rows


@dataclass(frozen=True)
class AlphaGrid:
    """The alphas of a signal set, in stored order. Dates are counted in days."""

    names: tuple[str, ...]
    values: tuple[Array, ...]  # for each coordinate: along its dimension, or if scattered, at each signal
    dated: tuple[bool, ...]
    scattered: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.values[0]),) if self.scattered else tuple(map(len, self.values))

    def points(self, rows: Rows) -> Array:
        """The coordinates of some signals, as (signal, coordinate)."""
        index = [rows] * len(self.names) if self.scattered else np.unravel_index(rows, self.shape)
        return np.column_stack([values[at] for values, at in zip(self.values, index, strict=True)])

    def order(self, name: str) -> Rows:
        """The stored positions along one dimension, in ascending alpha."""
        return self._orders[self.names.index(name)]

    def rank(self, rows: Rows, name: str) -> Rows:
        """How many steps each signal lies from the lowest alpha along one dimension."""
        axis = self.names.index(name)
        return self._ranks[axis][np.unravel_index(rows, self.shape)[axis]]

    def at_rank(self, rows: Rows, name: str, rank: Rows | int) -> Rows:
        """The signals that differ from `rows` only in their rank along one dimension, clamped."""
        index = list(np.unravel_index(rows, self.shape))
        index[self.names.index(name)] = self.order(name).take(rank + np.zeros_like(rows), mode="clip")
        return np.asarray(np.ravel_multi_index(tuple(index), self.shape))

    def step(self, rows: Rows, name: str, steps: int) -> Rows:
        return self.at_rank(rows, name, self.rank(rows, name) + steps)

    def line_starts(self, name: str) -> Rows:
        """The signals at the lowest alpha along one dimension, in stored order."""
        index = [
            self.order(name)[:1] if other == name else np.arange(size)
            for other, size in zip(self.names, self.shape, strict=True)
        ]
        return np.ravel(np.ravel_multi_index(np.ix_(*index), self.shape))

    def nearest(self, points: Array) -> Rows:
        """The signal nearest to each point. On a grid, a tie goes to the lower alpha."""
        if self.scattered:
            return self._tree.query(points / self._extent)[1]
        index = [
            order[np.searchsorted(borders, along)]
            for order, borders, along in zip(self._orders, self._borders, points.T, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(tuple(index), self.shape))

    @cached_property
    def _orders(self) -> list[Rows]:
        return [np.argsort(values, kind="stable") for values in self.values]

    @cached_property
    def _ranks(self) -> list[Rows]:
        return [np.argsort(order, kind="stable") for order in self._orders]

    @cached_property
    def _borders(self) -> list[Array]:
        # A hair past the middle, so that rounding does not decide a tie.
        return [np.sort(values)[:-1] + np.diff(np.sort(values)) * (0.5 + 1e-9) for values in self.values]

    @cached_property
    def _extent(self) -> Array:
        return np.array([np.ptp(values) or 1.0 for values in self.values])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(np.column_stack(self.values) / self._extent)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # The cached look-ups are quicker to rebuild than to send.
        return AlphaGrid, (self.names, self.values, self.dated, self.scattered)
