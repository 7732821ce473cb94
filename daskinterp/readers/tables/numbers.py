"""Numbers as people write them."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskinterp.errors import InputError

USUAL_MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "\u2013", "\u2014"))
# Loggers write infinity for a reading out of range.
USUAL_MISSING |= {"no data", "nodata", "--", "---", "inf", "+inf", "-inf"}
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


def detect_decimal(columns: Iterable[tuple[object, np.ndarray, pa.Array]], usual: str | None) -> str:
    """The decimal mark, from the first value that can be read only one way. Each column has its file and lines."""
    doubt = None
    for source, lines, cells in columns:
        for text in pc.unique(cells.filter(pc.match_substring_regex(cells, "[.,]"))).to_pylist():
            marks = [mark for mark in NUMBER if read_number(text, mark) is not None]
            if len(marks) == 1:
                return marks[0]
            if marks and doubt is None and (usual is None or usual not in text):
                doubt = f"{source}, line {lines[pc.index(cells, text).as_py()]}: in {text!r}"
    if doubt:
        raise InputError(f"{doubt}, the mark may set off decimals or thousands. Give --decimal . or --decimal ,")
    return "."


class NumberReader:
    """Turns cells into floats, with NaN for what is missing."""

    def __init__(self, decimal: str, missing: Sequence[str]) -> None:
        self.decimal = decimal
        self.missing_texts = USUAL_MISSING | {marker.strip().casefold() for marker in missing}
        # -200 also stands for -200.0, and a marker may be typed with a point whatever the file uses.
        numbers = (read_number(marker, "," if decimal == "," and "," in marker else ".") for marker in missing)
        self.missing_numbers = [number for number in numbers if number is not None]

    def is_number(self, text: str) -> bool:
        return read_number(text, self.decimal) is not None

    def column(self, cells: pa.Array, place: Callable[[int], str], name: str) -> np.ndarray:
        """`place` says where a row is."""
        if (values := self._plain(cells)) is None:
            distinct = cells.dictionary_encode()
            values = np.array([self._one(text) for text in distinct.dictionary.to_pylist()], float)[
                distinct.indices.to_numpy()
            ]
        if np.isinf(values).any():
            text = cells[row := int(np.isinf(values).argmax())].as_py()
            mark = "give --decimal, " * any(read_number(text, other) is not None for other in NUMBER)
            raise InputError(
                f"{place(row)}: {text[:40]!r} in column {name!r} is not a finite number with the decimal mark "
                f"{self.decimal!r}. Mend it, {mark}or list it with --missing."
            )
        return np.where(np.isin(values, self.missing_numbers), np.nan, values) if self.missing_numbers else values

    def _plain(self, cells: pa.Array) -> np.ndarray | None:
        """The quick way, for a column that needs no care."""
        if self.decimal == ",":
            if pc.any(pc.match_substring(cells, ".")).as_py():
                return None
            cells = pc.replace_substring(cells, ",", ".")
        if pc.min(pc.binary_length(cells)).as_py() == 0:
            cells = pc.if_else(pc.equal(cells, ""), "nan", cells)
        with suppress(pa.ArrowInvalid):
            values = cells.cast(pa.float64()).to_numpy()
            return None if np.isinf(values).any() else values
        return None

    def _one(self, text: str) -> float:
        """The value, or infinity if there is none."""
        if text.strip().casefold() in self.missing_texts:
            return math.nan
        value = read_number(text, self.decimal)
        return math.inf if value is None else value
