"""The parsed rows of a table, held on disk, because their order and their span show only at the end."""

from collections.abc import Iterator
from contextlib import closing
from typing import IO

import numpy as np

from daskinterp.errors import InputError
from daskinterp.readers.tables.columns import Batch, Table
from daskinterp.readers.tables.numbers import NumberReader, detect_decimal
from daskinterp.readers.tables.table_options import TableOptions
from daskinterp.readers.tables.timestamps import NOT_A_TIME, TimestampReader

TimedRows = tuple[np.ndarray, np.ndarray, np.ndarray]  # lines, times, and values (row, column)


class Records:
    """Parses a whole table into a scratch file, and hands back its rows by time."""

    def __init__(self, table: Table, options: TableOptions, scratch: IO[bytes]) -> None:
        self.source, self._options, self._scratch = table.source, options, scratch
        self._dtype = np.dtype([("line", "i8"), ("times", "i8", 2), ("values", "f8", len(options.value_columns))])
        self._batches: list[tuple[int, int, np.ndarray, np.ndarray]] = []  # offset, size, earliest, latest
        with closing(table.batches(quiet=True)) as batches:
            decimal = options.decimal or detect_decimal(batches, len(options.time), table.usual_decimal, self.source)
        numbers = NumberReader(self.source, decimal, options.missing)
        timestamps = TimestampReader(self.source, options.day_first, options.time_format)
        with closing(table.batches()) as batches:
            for batch in batches:
                self._append(self._parse(batch, numbers, timestamps))
        if not self._batches:
            raise InputError(f"{self.source} has no rows of data under its header. Check the file.")
        self._order = timestamps.settled_order()
        self.zoned = timestamps.gives_utc

    def between(self, start: float, end: float) -> Iterator[TimedRows]:
        """The rows with start <= time < end, in batches, in the order of the file."""
        for offset, size, earliest, latest in self._batches:
            if latest[self._order] < start or earliest[self._order] >= end:
                continue
            self._scratch.seek(offset)
            records = np.frombuffer(self._scratch.read(size), self._dtype)
            times = records["times"][:, self._order]
            if (inside := (start <= times) & (times < end)).any():
                yield records["line"][inside], times[inside], records["values"][inside]

    def _parse(self, batch: Batch, numbers: NumberReader, timestamps: TimestampReader) -> np.ndarray:
        time_cells, value_cells = np.hsplit(batch.cells, [len(self._options.time)])
        times = timestamps.read(time_cells, batch.lines)
        dated = (times != NOT_A_TIME).any(axis=1)
        # Units, notes, blank rows and repeated headers have neither a time nor a number: nothing is lost.
        for row in np.flatnonzero(~dated):
            if any(map(numbers.is_number, value_cells[row])):
                raise InputError(
                    f"{self.source}, line {batch.lines[row]}: {' '.join(time_cells[row])[:60]!r} is not a "
                    "date and time. Mend or remove the row, or give --time-format: a strptime format, "
                    "'unix', 'unix-ms' or 'excel'. A zone must be Z, UTC or an offset: names such as CST are ambiguous."
                )
        records = np.empty(dated.sum(), self._dtype)
        records["line"], records["times"] = batch.lines[dated], times[dated]
        for column, name in enumerate(self._options.value_columns):
            records["values"][:, column] = numbers.column(value_cells[dated, column], records["line"], name)
        return records

    def _append(self, records: np.ndarray) -> None:
        if len(records):
            times = records["times"]
            self._batches.append((self._scratch.tell(), records.nbytes, times.min(axis=0), times.max(axis=0)))
            self._scratch.write(records.tobytes())
