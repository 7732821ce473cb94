"""Find the user's columns in a header, and carry their cells."""

import re
import unicodedata
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pyarrow as pa

from daskinterp.errors import InputError, suggestion
from daskinterp.readers.tables.timestamps import is_timestamp
from daskinterp.readers.tables.zones import without_zone
from daskinterp.storage.locations import Location

CELLS_PER_BATCH = 200_000
LAST_HEADER_LINE, HEAD_ROWS = 200, 2000
BLANK_NAME = "Unnamed: 0"  # pandas writes an index with no name, and reads it back under this one
TIME_WORDS = re.compile(r"date|time|when|stamp|^day|hour|^utc|zeit|datum|fecha|heure|hora", re.IGNORECASE)
_UNIT = re.compile(r"[(\[]([^()\[\]]{1,20})[)\]]\s*$")


class EmptyTable(InputError):
    """A file with nothing in it, as a logger leaves when it starts a new one."""


@dataclass
class Batch:
    """Some rows of the chosen columns."""

    lines: np.ndarray  # each row's number in its file, for messages
    cells: list[pa.Array]  # a column each, of text with no nulls

    @classmethod
    def of_rows(cls, lines: Sequence[int], rows: Sequence[Sequence[str]]) -> "Batch":
        return cls(np.array(lines), [pa.array(column, pa.string()) for column in zip(*rows, strict=True)])


class Table(Protocol):
    """What every reader of tables offers."""

    source: Location
    names: list[str]  # the header
    title: str  # the text above it

    @property
    def usual_decimal(self) -> str | None:
        """The decimal mark to assume where the numbers leave it open; None to ask."""

    def head(self) -> list[list[str]]:
        """The first rows, each as long as the header."""

    def batches(self, positions: Sequence[int], quiet: bool = False) -> Generator[Batch, None, None]:
        """These columns, from the first row on. `quiet` holds warnings back."""


def plain_name(name: str) -> str:
    """A name without its letter case and separators: "CO (GT)" is "co_gt", but "PM1.0" is not "PM10"."""
    text = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(re.sub(r"[_.()\[\]'\"\ufeff\u200b]|(?<=\w)-(?=\w)|^#", " ", text).split())


def spellings(header: Sequence[str]) -> set[str]:
    """The plain names by which a header's columns can be asked for."""
    return {plain_name(name) for each in (header, numbered(header), map(without_zone, header)) for name in each}


def numbered(header: Sequence[str]) -> list[str]:
    """With the second column of one name as NAME.1, as pandas has it."""
    names = [name.strip() for name in header]
    return [
        f"{name}.{names[:at].count(name)}" if name and name in names[:at] else name for at, name in enumerate(names)
    ]


def unit_in(name: str) -> str:
    """The unit that a column's name gives, as "PM2.5 (ug/m3)" or a bare "%" does; or ""."""
    unit = match[1].strip() if (match := _UNIT.search(name)) else name.strip()
    return unit if re.fullmatch(r"%\w*|°\w|[^\W\d]{1,3} ?(/[a-z]|m-)[\w^-]*|(?i:pp[mbt]v?|hpa)", unit) else ""


def column_positions(table: Table, wanted: Sequence[str], times: int = 0) -> list[int]:
    """Where each wanted column is, the first `times` of which hold times. An exact name wins over a like one."""
    exact = [name.strip() for name in table.names]
    ways: list[tuple[list[str], Callable[[str], str]]] = [
        (exact, str.strip),
        (numbered(exact), str.strip),
        (list(map(plain_name, exact)), plain_name),
        ([plain_name(without_zone(name)) for name in exact], plain_name),
    ]
    positions = []
    for number, name in enumerate(wanted):
        matches = ([at for at, each in enumerate(names) if each == key(name)] for names, key in ways)
        if not (found := next(filter(None, matches), [])):
            raise InputError(f"{table.source} has no column {name!r}. {suggestion(name, filter(None, exact))}")
        if len(found) > 1 and number < times:
            rows = table.head()[:LAST_HEADER_LINE]
            found = [at for at in found if any(is_timestamp(row[at]) for row in rows)] or found
        if len(found) > 1:
            names = numbered(exact)
            raise InputError(
                f"In {table.source}, {name!r} could be column {found[0] + 1} ({exact[found[0]]!r}) or column "
                f"{found[1] + 1} ({exact[found[1]]!r}). Call the second {names[found[1]]!r}, or rename the first."
            )
        positions.append(found[0])
    return positions


def header_among(rows: Sequence[Sequence[str]], wanted: Sequence[str]) -> tuple[int, int]:
    """Which row is the header, and how well it fits.

    That is the first that has every wanted name, or else the one that has most. With none wanted, it is
    the likeliest row above the first that holds a date.
    """
    if wanted:
        names = set(map(plain_name, wanted))
        best = (-1, False, 0)
        for number, row in enumerate(rows):
            best = max(best, (len(names & spellings(row)), len(row) > 1, -number))
            if best[0] == len(names):
                break
        return -best[2], best[0]
    dated = [at for at, row in enumerate(rows) if at and _filled(row) > 1 and any(map(is_timestamp, row))]
    # A title may hold a date too, but is narrower than the data.
    first = next((at for at in dated if _filled(rows[at]) >= _filled(rows[dated[len(dated) // 2]]) - 1), 1)
    width = _filled(rows[first]) if first < len(rows) else 0
    scores = [
        (_filled(row) >= width, any(map(TIME_WORDS.search, row)), _filled(row), -at)
        for at, row in enumerate(rows[:first])
    ]
    return -max(scores)[3], width * max(scores)[0] * bool(dated)


def _filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)
