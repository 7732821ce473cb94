"""How often a table's rows come, and the step that suits that. Times are in microseconds."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from daskinterp.readers.tables.rows import Rows
from daskinterp.readers.tables.timestamps import DAY, HOUR, SECOND

_SIXTIETHS = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)
_ROUND_STEPS = [
    *(count * unit for unit in (1, 10, 100, 1000, 10_000, 100_000) for count in (1, 2, 5)),
    *(count * unit for unit in (SECOND, 60 * SECOND) for count in _SIXTIETHS),
    *(count * HOUR for count in (1, 2, 3, 4, 6, 8, 12, 24)),
]
_BURSTS = 3


class Rate(NamedTuple):
    gap: int  # the usual one; 0 if no series has two rows
    lattice: int  # the longest duration that divides every gap
    is_regular: bool  # the lattice is also the commonest gap
    first: int

    @property
    def step(self) -> int:
        """The gap if the rows keep to it, and otherwise the next round step."""
        if self.is_regular and DAY % self.lattice == 0:
            return self.lattice
        return next((step for step in _ROUND_STEPS if step >= 0.95 * self.gap), DAY)


def usual_gap(gaps: np.ndarray) -> int:
    """The median; but for a logger that wakes to take a burst of readings, the mean, less the longest outages."""
    gaps = np.sort(gaps)
    median, mean = gaps[(len(gaps) - 1) // 2], gaps[: math.ceil(0.99 * len(gaps))].mean()
    return int(mean if mean > _BURSTS * median and len(gaps) > 100 else median)


def rates_of(slabs: Iterable[Rows], columns: int) -> list[Rate]:
    """Of the rows that have a value in each column; then of those that have any; then of all."""
    tallies = [_Tally() for _ in range(columns + 2)]
    for rows in slabs:
        rows = rows.at(np.lexsort((rows.times, rows.devices)))
        has = ~np.isnan(rows.values)
        for tally, kept in zip(tallies, [*has.T, has.any(axis=1), slice(None)], strict=True):
            tally.add(rows.devices[kept], rows.times[kept])
    return [tally.rate() for tally in tallies]


class _Tally:
    def __init__(self) -> None:
        self._first: int | None = None
        self._lattice, self._usual, self._common = 0, Counter[int](), Counter[int]()

    def add(self, devices: np.ndarray, times: np.ndarray) -> None:
        if not len(times):
            return
        self._first = int(times.min()) if self._first is None else self._first
        self._lattice = math.gcd(self._lattice, int(np.gcd.reduce(times - self._first)))
        gaps = np.diff(times)[np.diff(devices) == 0]
        if len(gaps := gaps[gaps > 0]):
            self._usual[usual_gap(gaps)] += len(gaps)
            lengths, counts = np.unique(gaps, return_counts=True)
            self._common.update({int(lengths[at]): int(counts[at]) for at in np.argsort(-counts, kind="stable")[:16]})

    def rate(self) -> Rate:
        lengths = sorted(self._usual)
        counts = np.cumsum([self._usual[length] for length in lengths])
        gap = lengths[int(np.searchsorted(counts, counts[-1] / 2))] if lengths else self._lattice
        commonest = min(self._common, key=lambda gap: (-self._common[gap], gap), default=self._lattice)
        return Rate(gap, self._lattice, 0 < self._lattice == commonest, self._first or 0)
