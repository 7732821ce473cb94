"""From a table's cells to its readings: a time in UTC if its zone is known, a device, and numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from daskinterp.errors import InputError
from daskinterp.readers.tables.cells import Cells
from daskinterp.readers.tables.columns import plain_name
from daskinterp.readers.tables.date_order import DateOrder
from daskinterp.readers.tables.numbers import NumberReader, read_number
from daskinterp.readers.tables.table_options import BY_FILE, BY_FOLDER, TableForm
from daskinterp.readers.tables.timestamps import NOT_A_TIME, read_stamps
from daskinterp.readers.tables.zones import Localiser, zone_named


class Rows(NamedTuple):
    """`values` is (row, column). A row of a long table has one value, and NaN for the other columns."""

    files: np.ndarray
    lines: np.ndarray
    devices: np.ndarray
    times: np.ndarray
    values: np.ndarray

    def at(self, index: np.ndarray | slice) -> "Rows":
        return Rows(*(part[index] for part in self))

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass
class RowReader:
    form: TableForm
    numbers: NumberReader
    order: DateOrder
    devices: dict[str, int]  # the number of each that has been met
    marks_ends: bool
    zoned: dict[bool, str] = field(default_factory=dict)  # where a row was first met with a zone, and without
    passed_over: dict[str, set[str]] = field(default_factory=dict)  # by column, the labels of rows that were left out
    _localiser: Localiser = field(default_factory=Localiser)

    def read(self, cells: Cells) -> Rows:
        form = self.form
        for column, wanted in form.where.items():
            cells = cells.only(self._among(cells, column, wanted) >= 0)
        if form.names:
            cells = cells.only(self._among(cells, form.names, form.columns) >= 0)
        stamps = read_stamps(texts := cells.times, form.time_format, zone_named(cells.opened.zone or ""))
        self.order.learn(
            stamps.times, texts, cells.batch.lines, cells.files[cells.file_of[0]].location if len(texts) else ""
        )
        times = stamps.times[:, self.order.settled()]
        self._check_undated(cells, dated := times != NOT_A_TIME)
        cells, times, zoned = cells.only(dated), times[dated], stamps.zoned[dated]
        pairs = zip(cells.values, form.value_columns, strict=True)
        values = np.array([self.numbers.column(column, cells.place, name) for column, name in pairs]).T
        devices, quantity = self._devices(cells), np.zeros(len(times), int)
        if form.names:
            quantity = self._among(cells, form.names, form.columns)
            values = np.where(quantity[:, None] == np.arange(len(form.columns)), values, np.nan)
        if not zoned.all():
            # A row with no reading, such as a logger's note of an event, must not pass for the clocks going back.
            quantity = np.where(np.isnan(values).all(axis=1), -1 - quantity, quantity)
            self._localise(cells, times, zoned, np.column_stack([cells.file_of, devices, quantity]))
        self._check_zoned(cells, zoned)
        return Rows(cells.file_of, cells.batch.lines, devices, times, values)

    def _among(self, cells: Cells, column: str, wanted: Sequence[str]) -> np.ndarray:
        """For each row, which of the wanted labels it has, or -1."""
        distinct = cells.column(column).dictionary_encode()
        keys = {key: number for number, label in enumerate(wanted) for key in _keys(label)}
        labels = distinct.dictionary.to_pylist()
        found = np.array([next((keys[key] for key in _keys(label) if key in keys), -1) for label in labels], int)
        self.passed_over.setdefault(column, set()).update(
            [one for one, at in zip(labels, found, strict=True) if at < 0][:50]
        )
        return found[distinct.indices.to_numpy()]

    def _devices(self, cells: Cells) -> np.ndarray:
        if self.form.device is None:
            return np.zeros(len(cells.file_of), int)
        if self.form.device in (BY_FOLDER, BY_FILE):
            numbers, codes = np.unique(cells.file_of, return_inverse=True)
            files = [cells.files[number] for number in numbers]
            labels = [
                file.family or file.name
                if self.form.device == BY_FILE
                else file.name.rpartition("/")[0] or file.folder.name
                for file in files
            ]
        else:
            distinct = cells.column(self.form.device).dictionary_encode()
            labels, codes = distinct.dictionary.to_pylist(), distinct.indices.to_numpy()
            if "" in labels:
                raise InputError(
                    f"{cells.place(int(np.argmax(codes == labels.index(''))))}: the row names no device. Mend "
                    "or remove it."
                )
        return np.array([self.devices.setdefault(label, len(self.devices)) for label in labels], int)[codes]

    def _localise(self, cells: Cells, times: np.ndarray, zoned: np.ndarray, series: np.ndarray) -> None:
        """In place, for the rows whose zone is known."""
        distinct = (pa.repeat("", len(times)) if cells.zones is None else cells.zones).dictionary_encode()
        own = zone_named(cells.opened.zone or "")
        for number, text in enumerate(distinct.dictionary.to_pylist()):
            rows = np.flatnonzero((distinct.indices.to_numpy() == number) & ~zoned)
            if (zone := zone_named(text) or own) and len(rows):

                def skipped(at: np.ndarray, rows: np.ndarray = rows, zone: object = zone) -> None:
                    self._check_skipped(cells, rows[at][series[rows[at], 2] >= 0], zone)

                times[rows], zoned[rows] = self._localiser.to_utc(times[rows], zone, series[rows], skipped), True

    def _check_skipped(self, cells: Cells, rows: np.ndarray, zone: object) -> None:
        # The hour that ends as the clocks go forward may be stamped with the old time.
        for row in rows[int(self.marks_ends) * len(np.unique(cells.file_of[rows])) :][:1].tolist():
            raise InputError(
                f"{cells.place(row)}: {cells.times[row].as_py()!r} never was in {zone}, since the clocks went forward. "
                "If this clock keeps to one time all year, give --zone as its offset from UTC, such as '-05:00'."
            )

    def _check_undated(self, cells: Cells, dated: np.ndarray) -> None:
        """Units, notes, blank rows and repeated headers have neither a time nor a number: nothing is lost."""
        for row in np.flatnonzero(~dated).tolist():
            if any(self.numbers.is_number(column[row].as_py()) for column in cells.values):
                raise InputError(
                    f"{cells.place(row)}: {cells.times[row].as_py()[:60]!r} is not a date and time. Mend or remove the "
                    "row, or give --time-format: a strptime format, 'unix', 'unix-ms' or 'excel'. A zone such as CST "
                    "can be read two ways, so it needs --zone too, as in America/Chicago."
                )

    def _check_zoned(self, cells: Cells, zoned: np.ndarray) -> None:
        for has in (False, True):
            if has not in self.zoned and (zoned == has).any():
                self.zoned[has] = cells.place(int(np.argmax(zoned == has)))
        if len(self.zoned) > 1:
            raise InputError(f"{self.zoned[True]} has a time zone, but {self.zoned[False]} has none. Give its --zone.")


def _keys(label: str) -> list[object]:
    """What a label is matched by, the most exact first. A spreadsheet drops the zeros of "007"."""
    return [label.strip(), (plain_name(label),), *filter(None, [read_number(label, ".")])]
