"""Numbers as people write them."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from daskinterp.errors import InputError
from daskinterp.readers.tables.columns import Batch
from daskinterp.storage.locations import Location

USUAL_MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "\u2013", "\u2014"))
GROUPING = {".": ", '\u2019\xa0\u202f", ",": ". '\u2019\xa0\u202f"}
NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, groups in GROUPING.items()
}
# The typographic minus, and the full-width forms that East Asian keyboards type.
TO_ASCII = {0x2212: ord("-")} | {code + 0xFEE0: code for code in b"0123456789+-.,"}
TO_PYTHON = {mark: str.maketrans(mark, ".", groups) for mark, groups in GROUPING.items()}


def read_number(text: str, decimal: str) -> float | None:
    text = text.strip().removeprefix("'").translate(TO_ASCII)
    return float(text.translate(TO_PYTHON[decimal])) if NUMBER[decimal].fullmatch(text) else None


def detect_decimal(batches: Iterable[Batch], first_column: int, usual: str | None, source: Location) -> str:
    """The decimal mark, from the first value that can be read only one way."""
    doubt = None
    for batch in batches:
        cells = batch.cells[:, first_column:]
        for text in pd.unique(cells.ravel()):
            if "." not in text and "," not in text:
                continue
            marks = [mark for mark in NUMBER if read_number(text, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            if marks and doubt is None and (usual is None or usual not in text):
                doubt = f"line {batch.lines[(cells == text).any(axis=1)][0]}: in {text!r}"
    if doubt:
        raise InputError(
            f"{source}, {doubt}, the mark may set off decimals or thousands. Give --decimal . or --decimal ,"
        )
    return "."


class NumberReader:
    """Turns cells into floats, with NaN for what is missing."""

    def __init__(self, source: Location, decimal: str, missing: Sequence[str]) -> None:
        self.source, self.decimal = source, decimal
        self.missing_texts = USUAL_MISSING | {marker.strip().casefold() for marker in missing}
        # -200 also stands for -200.0, and a marker may be typed with a point whatever the file uses.
        numbers = (read_number(marker, "," if decimal == "," and "," in marker else ".") for marker in missing)
        self.missing_numbers = [number for number in numbers if number is not None]

    def is_number(self, text: str) -> bool:
        return read_number(text, self.decimal) is not None

    def column(self, cells: np.ndarray, lines: np.ndarray, name: str) -> np.ndarray:
        codes, texts = pd.factorize(cells)
        values = self._plain(texts)
        if values is None:
            values = np.array([self._one(text) for text in texts], float)
        if np.isinf(values).any():
            row = np.isinf(values)[codes].argmax()
            raise InputError(
                f"{self.source}, line {lines[row]}: {cells[row][:40]!r} in column {name!r} is not a finite "
                f"number with the decimal mark {self.decimal!r}. Mend it, give --decimal, or list it "
                "with --missing."
            )
        values[np.isin(values, self.missing_numbers)] = np.nan
        return values[codes]

    def _plain(self, texts: np.ndarray) -> np.ndarray | None:
        """The quick way, for a column that needs no care."""
        if self.decimal == "." and "_" not in "".join(texts):
            with suppress(ValueError):
                values = np.where(texts == "", "nan", texts).astype(float)
                return None if np.isinf(values).any() else values
        return None

    def _one(self, text: str) -> float:
        """The value, or infinity if there is none."""
        if text.strip().casefold() in self.missing_texts:
            return math.nan
        value = read_number(text, self.decimal)
        return math.inf if value is None else value
