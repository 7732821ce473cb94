"""Find the user's columns in a header, and carry their cells."""

import re
import unicodedata
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from daskinterp.errors import InputError, suggestion
from daskinterp.storage.locations import Location

CELLS_PER_BATCH = 200_000


@dataclass
class Batch:
    """Some rows of the chosen columns, as text."""

    lines: np.ndarray  # each row's number in the file, for messages
    cells: np.ndarray  # (row, column) of str


class Table(Protocol):
    """What every reader of tables offers."""

    source: Location

    @property
    def usual_decimal(self) -> str | None:
        """The decimal mark to assume where the numbers leave it open; None to ask."""

    def batches(self, quiet: bool = False) -> Generator[Batch, None, None]:
        """The time columns, then the value columns, from the first row on. `quiet` holds warnings back."""


def plain_name(name: str) -> str:
    """A name without its letter case and separators: "CO (GT)" is "co_gt", but "PM1.0" is not "PM10"."""
    text = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(re.sub(r"[_.()\[\]'\"\ufeff\u200b]|(?<=\w)-(?=\w)|^#", " ", text).split())


def column_positions(header: Sequence[str], wanted: Sequence[str], source: Location) -> list[int]:
    """Where each wanted column is. An exact name wins over one that differs in case or separators."""
    exact, plain = [name.strip() for name in header], [plain_name(name) for name in header]
    positions = []
    for name in wanted:
        names, key = (exact, name.strip()) if name.strip() in exact else (plain, plain_name(name))
        found = [position for position, each in enumerate(names) if each == key]
        if not found:
            raise InputError(f"{source} has no column {name!r}. {suggestion(name, filter(None, exact))}")
        if len(found) > 1:
            raise InputError(
                f"In {source}, {name!r} could be column {found[0] + 1} ({exact[found[0]]!r}) or column "
                f"{found[1] + 1} ({exact[found[1]]!r}). Give its exact name, or rename one of them."
            )
        positions.append(found[0])
    return positions
