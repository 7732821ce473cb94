"""The part of an input that one task has in memory."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine.boxes import within

#: Rows, and their values as (signal, component, *samples).
Run = tuple[Rows, Array]


class Extract:
    """Some signals on one box of samples, in the runs in which they were read."""

    def __init__(self, box: Box, runs: list[Run]) -> None:
        self.runs, self._box, self._runs = runs, box, [values for _, values in runs]
        rows = np.concatenate([rows for rows, _ in runs])
        order = np.argsort(rows, kind="stable")
        self._rows = rows[order]
        self._run = np.repeat(np.arange(len(runs)), [len(rows) for rows, _ in runs])[order]
        self._place = np.concatenate([np.arange(len(rows)) for rows, _ in runs])[order]

    def move_to(self, rows: Rows) -> None:
        """All its rows are in memory already."""

    @property
    def held(self) -> "Extract":
        return self

    def mended(self, mend: Callable[[Array], Array]) -> "Extract":
        """Itself, if `mend` gives back each run as it is."""
        runs = [(rows, mend(values)) for rows, values in self.runs]
        if all(new is old for (_, new), old in zip(runs, self._runs, strict=True)):
            return self
        dtype = np.result_type(*(values for _, values in runs))
        return Extract(self._box, [(rows, values.astype(dtype, copy=False)) for rows, values in runs])

    @property
    def dtype(self) -> np.dtype:
        return self._runs[0].dtype

    @cached_property
    def complete(self) -> bool:
        return all(map(is_complete, self._runs))

    def take(self, rows: Rows, box: Box) -> Array:
        """A view where the rows lie side by side, and otherwise a copy."""
        at = np.searchsorted(self._rows, rows)
        run, place, samples = self._run[at], self._place[at], (..., *within(box, self._box))
        first = self._runs[run[0]][samples]
        if (run == run[0]).all():
            return first[place[0] : place[-1] + 1] if (np.diff(place) == 1).all() else first[place]
        taken = np.empty((len(rows), *first.shape[1:]), dtype=first.dtype)
        for number in np.unique(run):
            taken[run == number] = self._runs[number][samples][place[run == number]]
        return taken


class SlidingExtract:
    """An extract on a store, read when it is needed. Moving along, it decodes each chunk once."""

    def __init__(self, read: Callable[[Rows, Box], list[Run]], rows: Rows, chunk_of_row: Rows, box: Box) -> None:
        self._read, self._rows, self._chunk_of_row, self._box = read, rows, chunk_of_row, box
        self._runs: list[Run] = []
        self._extract: Extract | None = None

    def move_to(self, rows: Rows) -> None:
        self._extract = None
        self._runs = [run for run in self._runs if np.isin(run[0], rows).any()]
        held = np.concatenate([rows[:0], *(run[0] for run in self._runs)])
        if len(absent := rows[~np.isin(rows, held)]):
            chunks = self._chunk_of_row[np.searchsorted(self._rows, absent)]
            wanted = self._rows[np.isin(self._chunk_of_row, chunks) & ~np.isin(self._rows, held)]
            self._runs += self._read(wanted, self._box)
        self._extract = Extract(self._box, self._runs)

    @property
    def held(self) -> Extract:
        """All the rows, unless it was moved to some."""
        self._extract = self._extract or Extract(self._box, self._read(self._rows, self._box))
        return self._extract


def is_complete(values: Array) -> bool:
    """Whether all is finite, at the price of one sum. An overflow only takes the slower path."""
    if values.dtype.kind not in "fc":
        return True
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isfinite(np.vdot(values, values) if values.flags.c_contiguous else values.sum()))
