"""What a table's columns seem to be, from its first rows."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from daskinterp.readers.tables.blended import QUANTITY_WORDS, Divider, find_divider
from daskinterp.readers.tables.cells import Opened
from daskinterp.readers.tables.columns import TIME_WORDS, Table, numbered, plain_name
from daskinterp.readers.tables.numbers import NUMBER, USUAL_MISSING, read_number
from daskinterp.readers.tables.table_options import TableForm
from daskinterp.readers.tables.timestamps import NOT_A_TIME, Stamps, is_timestamp, read_stamps
from daskinterp.readers.tables.zones import ZONE_COLUMN, zone_in_text

_NO_READING = re.compile(
    r"^(n|no|nr|#|row|record|index|unnamed: 0|lat|lon|long|lng|latitude|longitude|elevation|altitude"
    r"|year|month|day|hour|minute"
    r"|uptime|rssi|mem|adc|aqi|category)$|\b(id|code|flag|status|serial|version|ver|aqi)$"
)
_DEVICE = re.compile(
    r"^(device|unit|node|sensor|logger|serial|mac|station|site|location)( ?(id|index|name|number|address))?$"
)
_READING = re.compile(r"^(raw ?concentration|value|reading|concentration|measurement|result|sample measurement)$")
_SINCE_1970 = {"unix": 1e9, "unix-ms": 1e12}


@dataclass(frozen=True, eq=False)
class Look:
    table: Table

    @cached_property
    def cells(self) -> dict[str, list[str]]:
        """By column, without the rows of units and the notes that some tables have."""
        rows = [[cell.strip() for cell in row] for row in self.table.head()]
        rows = [row for row in rows if any(map(is_timestamp, row))] or rows
        return {name: [row[at] for row in rows] for at, name in enumerate(numbered(self.table.names)) if name}

    @cached_property
    def time(self) -> tuple[list[str], str | None]:
        """The columns, if they can be told, and any format that they need."""
        dated = [
            name
            for name, cells in self.cells.items()
            if _mostly(map(is_timestamp, cells[:200])) and not ("." in cells[0] and _number(cells[0]) is not None)
        ]
        dated = [name for name in dated if TIME_WORDS.search(name) or _number(self.cells[name][0]) is None]
        if not dated:
            numeric = (
                (name, _number(cells[0]) or 0)
                for name, cells in self.cells.items()
                if cells and TIME_WORDS.search(name)
            )
            return next(
                (
                    ([name], form)
                    for name, first in numeric
                    for form, least in _SINCE_1970.items()
                    if least <= first < 3 * least
                ),
                ([], None),
            )
        best = max(
            dated, key=lambda name: (bool(zone_in_text(name)), self._stamps([name]).zoned.any(), self._distinct([name]))
        )
        names = list(self.cells)
        after = [
            name for name in names[names.index(best) + 1 :][:2] if TIME_WORDS.search(name) or ":" in self.cells[name][0]
        ]
        return [best, *[name for name in after if self._distinct([best, name]) > self._distinct([best])][:1]], None

    @cached_property
    def readings(self) -> list[str]:
        """The columns of numbers that vary, and are no counters or labels."""
        found = []
        for name, cells in self.cells.items():
            values = [_number(cell) for cell in cells if cell.casefold() not in USUAL_MISSING]
            plain = plain_name(name)
            if name in self.time[0] or not _mostly(one is not None for one in values) or _NO_READING.search(plain):
                continue
            if not (ZONE_COLUMN.fullmatch(plain) or _DEVICE.fullmatch(plain)):
                found.append((name, len(set(values)) > 1))
        return [name for name, varies in found if varies] or [name for name, _ in found]

    @cached_property
    def long_form(self) -> tuple[str, str, list[str]] | None:
        """For a row to each quantity: the column that names it, that of the readings, and the quantities."""
        names = [
            name
            for name in self.cells
            if QUANTITY_WORDS & set(plain_name(name).split())
            and _number(self.cells[name][0]) is None
            and "sensor" not in plain_name(name)
        ]
        values = [name for name in self.readings if _READING.fullmatch(plain_name(name))]
        if not names or not (values or len(self.readings) == 1):
            return None
        return names[0], (values or self.readings)[0], list(dict.fromkeys(filter(None, self.cells[names[0]])))

    def divider(self, form: TableForm) -> Divider | None:
        """A column that tells series apart, whether they take turns or follow one another."""
        found = find_divider(Opened(self.table, form))
        named = (
            Divider(name, list(dict.fromkeys(self.cells[name])))
            for name in self.device_columns
            if name not in form.wanted
        )
        return found or next((one for one in named if len(one.labels) > 1 and not self.long_form), None)

    @property
    def device_columns(self) -> list[str]:
        return [
            name for name, cells in self.cells.items() if _DEVICE.fullmatch(plain_name(name)) and cells and all(cells)
        ]

    @property
    def is_zoned(self) -> bool:
        """As far as the first rows show."""
        names, time_format = self.time
        in_text = zone_in_text(" ".join([*names, self.table.title])) or any(
            map(ZONE_COLUMN.fullmatch, map(plain_name, self.cells))
        )
        return bool(time_format or in_text or (names and self._stamps(names).zoned.any()))

    def times(self, form: TableForm) -> np.ndarray:
        """Of the first rows, in whichever order of day and month is the latest."""
        texts = [" ".join(parts) for parts in zip(*(self.cells[name] for name in form.time), strict=True)]
        times = read_stamps(pa.array(texts), form.time_format).times.max(axis=1)
        return times[times != NOT_A_TIME]

    def words_among(self, columns: list[str]) -> list[str]:
        """The texts that stand in these columns in place of a number."""
        cells = Counter(cell for name in columns for cell in self.cells.get(name, ()))
        return [cell for cell in cells if cell.casefold() not in USUAL_MISSING and _number(cell) is None][:5]

    def _stamps(self, names: list[str]) -> Stamps:
        return read_stamps(
            pa.array([" ".join(parts) for parts in zip(*map(self.cells.__getitem__, names), strict=True)])
        )

    def _distinct(self, names: list[str]) -> int:
        times = self._stamps(names).times.max(axis=1)
        return len(np.unique(times[times != NOT_A_TIME]))


def _number(text: str) -> float | None:
    return next((value for mark in NUMBER if (value := read_number(text, mark)) is not None), None)


def _mostly(flags: Iterable[bool]) -> bool:
    found = list(flags)
    return bool(found) and sum(found) >= 0.8 * len(found)
