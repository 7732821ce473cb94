"""The parsed rows of some files, held on disk, because their order and their span show only at the end."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

import numpy as np

from daskinterp.errors import StorageError
from daskinterp.readers.tables.rows import Rows
from daskinterp.readers.tables.timestamps import DAY

ROWS_AT_ONCE = 2**18


class Records:
    """Takes batches of rows, and hands them back by runs of whole days. A lone batch stays in memory."""

    def __init__(self) -> None:
        self._stack, self._days = ExitStack(), Counter[int]()
        self._scratch: IO[bytes] | None = None
        self._latest: Rows | None = None
        self._stored: list[tuple[int, int, int]] = []  # offset, first day, last day

    def __len__(self) -> int:
        return self._days.total()

    def add(self, rows: Rows) -> None:
        if len(rows.times):
            if self._latest is not None:
                self._store(self._latest)
            days = rows.times // DAY
            starts = np.flatnonzero(np.diff(days, prepend=days[0] - 1))
            distinct, which = np.unique(days[starts], return_inverse=True)
            counts = np.bincount(which, np.diff(starts, append=len(days))).astype(int)
            self._days.update(dict(zip(distinct.tolist(), counts.tolist(), strict=True)))
            self._latest = rows

    def slabs(self) -> Iterator[Rows]:
        """Each has its rows in the order in which they were read."""
        if self._latest is not None and not self._stored:
            yield self._latest
            return
        first, count, days = 0, 0, sorted(self._days)
        for at, day in enumerate(days):
            if (count := count + self._days[day]) >= ROWS_AT_ONCE or day == days[-1]:
                yield Rows.joined([part for part in self._between(days[first], day) if len(part.times)])
                first, count = at + 1, 0

    def close(self) -> None:
        self._stack.close()

    def _between(self, first: int, last: int) -> Iterator[Rows]:
        for offset, earliest, latest in self._stored:
            if earliest <= last and latest >= first:
                assert self._scratch is not None
                self._scratch.seek(offset)
                yield _within(Rows(*(np.load(self._scratch) for _ in Rows._fields)), first, last)
        assert self._latest is not None
        yield _within(self._latest, first, last)

    def _store(self, rows: Rows) -> None:
        try:
            self._scratch = self._scratch or self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            self._stored.append((self._scratch.seek(0, 2), rows.times.min() // DAY, rows.times.max() // DAY))
            for part in rows:
                np.save(self._scratch, part)
        except OSError as error:
            raise StorageError(
                f"Cannot write to {tempfile.gettempdir()}: {error}. Set TMPDIR to a folder with room."
            ) from None


def _within(rows: Rows, first: int, last: int) -> Rows:
    return rows.at((rows.times >= first * DAY) & (rows.times < (last + 1) * DAY))
