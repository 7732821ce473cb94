"""Rows of a CSV or TSV file, however a spreadsheet or a logger saved it."""

import codecs
import csv
import io
import itertools
import zlib
from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from daskinterp.errors import InputError, warn
from daskinterp.readers.tables.columns import (
    BLANK_NAME,
    CELLS_PER_BATCH,
    HEAD_ROWS,
    LAST_HEADER_LINE,
    Batch,
    EmptyTable,
    header_among,
    plain_name,
)
from daskinterp.readers.tables.table_options import TableForm
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact

LONGEST_LINE = 2**20
_BYTES_A_CELL = 20
# Rows of one short length are a writer's habit if there are this many, and otherwise were cut short.
_HABIT, _HABITUAL_SHARE = 3, 0.01
DELIMITERS = (",", ";", "\t", "|", " ")
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Only names and numbers are read, so a code page under which the user's names match is the right one.
CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp850", "mac_roman", "cp932", "gbk")


class Header(NamedTuple):
    encoding: str
    delimiter: str
    line: int
    names: list[str]
    title: str
    fit: int


class DelimitedTable:
    """A text table, with its header found by the names that the user gave.

    Arrow splits the lines while they are plain. From the first block that is not, Python's reader takes over.
    """

    def __init__(self, source: Location, form: TableForm) -> None:
        self.source, self.header = source, _find_header(source, form)
        self.names, self.title = self.header.names, self.header.title
        self.usual_decimal = "." if self.header.delimiter == "," else None

    def head(self) -> list[list[str]]:
        rows = (row for _, row in self._records(self.header.line) if row)
        return [(row + [""] * len(self.names))[: len(self.names)] for row in itertools.islice(rows, HEAD_ROWS)]

    def batches(self, positions: Sequence[int], quiet: bool = False) -> Generator[Batch, None, None]:
        done = self.header.line
        with (
            suppress(OSError, EOFError, zlib.error),
            self._opened() as file,
        ):
            opening = self._opening(file)
            while opening and (block := file.read(CELLS_PER_BATCH * _BYTES_A_CELL) + file.readline(LONGEST_LINE)):
                if (cells := self.split(block, positions)) is None:
                    break
                yield Batch(done + 1 + np.arange(len(cells[0])), cells)
                done += len(cells[0])
            if opening and not block:
                return
        yield from self._careful_batches(done, positions, quiet)

    def opening(self) -> bytes:
        """The file's bytes up to its first row; none if its rows cannot be split as bytes."""
        with self._opened() as file:
            return self._opening(file)

    def _opened(self) -> Any:
        file = self.source.fs.open(self.source.path, compression="infer")
        return file if self.source.is_local else io.BufferedReader(file)  # fsspec's own readline takes no limit

    def split(self, block: bytes, positions: Sequence[int]) -> list[pa.Array] | None:
        """These columns of some whole lines; None unless each line is one plain row."""
        if b"\0" in block or b"#" in block or b' "' in block or not block.strip():
            return None
        names = list(map(str, range(len(self.names))))
        wanted = [names[at] for at in dict.fromkeys(positions)]
        try:
            table = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(column_names=names, block_size=LONGEST_LINE),
                pyarrow.csv.ParseOptions(delimiter=self.header.delimiter),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(wanted, pa.string()), include_columns=wanted),
            )
        except pa.ArrowInvalid:
            return None
        whole = len(table) == block.count(b"\n") + (not block.endswith(b"\n")) and not block.count(b'"') % 2
        plain = self.header.encoding.startswith("utf-8") or block.isascii()
        return [table[names[at]].combine_chunks() for at in positions] if whole and plain else None

    def _opening(self, file: Any) -> bytes:
        delimiter = self.header.delimiter
        if delimiter == " " or not delimiter.isascii() or ",".encode(self.header.encoding.removesuffix("-sig")) != b",":
            return b""
        opening = b"".join(file.readline(LONGEST_LINE) for _ in range(self.header.line))
        return opening if len(opening.splitlines()) == opening.count(b"\n") == self.header.line else b""

    def _careful_batches(self, done: int, positions: Sequence[int], quiet: bool) -> Iterator[Batch]:
        header, size, width = self.header, max(1, CELLS_PER_BATCH // len(self.names)), self._width
        records = (
            (line, row)
            for line, row in self._records(done)
            if row and not (positions[0] == 0 and row[0].startswith("#"))
        )
        torn: list[int] = []
        while batch := list(itertools.islice(records, size)):
            lengths = Counter(len(row) for _, row in batch)
            for line, row in batch:
                if any(map(str.strip, row[len(self.names) :])):
                    raise InputError(
                        f"{self.source}, line {line}: {len(row)} fields under a header of {width}. "
                        f"Put quotes around any value that holds {header.delimiter!r}."
                    )
                if len(row) < width and lengths[len(row)] < max(_HABIT, _HABITUAL_SHARE * len(batch)):
                    torn += [line] * any(char.isdigit() for cell in row[1:] for char in cell)
                    row.clear()
                row += [""] * (len(self.names) - len(row))
            yield Batch.of_rows([line for line, _ in batch], [[row[at] for at in positions] for _, row in batch])
        if torn and not quiet:
            more = f", as do {len(torn) - 1} more" * (len(torn) > 1)
            warn(f"{self.source}, line {torn[0]}: the row ends early{more}. It may be cut short, so it is left out.")

    @property
    def _width(self) -> int:
        return max(number for number, name in enumerate(self.names, 1) if name.strip())

    def _records(self, done: int) -> Iterator[tuple[int, list[str]]]:
        """Each record after so many lines, with the line on which it starts."""
        header, line, width = self.header, done + 1, self._width
        with closing(_lines(self.source, header.encoding)) as lines:
            reader = _reader(itertools.islice(lines, done, None), header.delimiter)
            try:
                for row in reader:
                    last = done + reader.line_num
                    if last > line and any(_swallows_rows(cell, header.delimiter, width) for cell in row):
                        raise csv.Error
                    yield line, row
                    line = last + 1
            except csv.Error:
                raise InputError(
                    f"{self.source}, line {line}: a quote is never closed, or a field is over "
                    f"{csv.field_size_limit()} characters. Mend that line."
                ) from None


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    return delimiter != " " and any(line.count(delimiter) >= width - 1 for line in cell.splitlines()[1:])


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _lines(source: Location, encoding: str) -> Generator[str, None, None]:
    try:
        with source.fs.open(source.path, compression="infer") as file:
            # Bytes that do not decode matter only in a chosen cell, where they fail as a number or a date.
            text = io.TextIOWrapper(file, encoding, errors="replace")
            for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE + 1), ""), 1):
                if len(line) > LONGEST_LINE:
                    raise InputError(
                        f"{source}, line {number}: over {LONGEST_LINE} characters. "
                        "Check that it is a text table, or save it as Parquet."
                    )
                yield line.replace("\0", "")  # what a loss of power leaves
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        raise InputError(f"Cannot read {source}: {redact(str(error))}. Check the file and --encoding.") from None


def _encodings(source: Location, chosen: str | None) -> Iterator[str]:
    """The encodings to try, the likeliest first."""
    try:
        with source.fs.open(source.path, compression="infer") as file:
            head = file.read(2**16)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {source}: {redact(str(error))}. Check the file.") from None
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{source} is a workbook, not text. Give it its suffix, such as .xlsx, or save the sheet as CSV."
        )
    if marked := [name for mark, name in BYTE_ORDER_MARKS.items() if head.startswith(mark)]:
        yield marked[0]
    elif chosen:
        try:
            "a".encode(chosen)
        except LookupError:
            raise InputError(f"--encoding {chosen!r} is unknown. Give a name such as cp1252.") from None
        yield chosen
    elif head.count(0) > len(head) / 4:
        yield "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    else:
        yield "utf-8"
        if "\ufffd" in head.decode(errors="replace")[:-1]:
            yield from CODE_PAGES


def _find_header(source: Location, form: TableForm) -> Header:
    """Under the first encoding and delimiter that give every wanted name, or else under those that fit best."""
    delimiter = DELIMITER_NAMES.get(form.delimiter or "", form.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"--delimiter cannot be {delimiter!r}. Give one character, 'tab' or 'space'.")
    found = []
    for encoding in _encodings(source, form.encoding):
        for each in [delimiter] if delimiter else DELIMITERS:
            if header := _likeliest(source, encoding, each, form.wanted):
                if form.wanted and header.fit == len(set(map(plain_name, form.wanted))):
                    return header
                found.append(header)
    if not found:
        raise EmptyTable(f"{source} is empty. Check the path.")
    # A space parts a date from its time too, so it is the last resort.
    best = max(
        found,
        key=lambda one: (
            one.fit > 0 and one.delimiter != " ",
            one.fit,
            len(one.names) > 1,
            "\ufffd" not in "".join(one.names),
        ),
    )
    if any("\ufffd" in name for name in best.names):
        raise InputError(f"{source}, line {best.line}: the header is not {best.encoding}. Give --encoding.")
    return best


def _likeliest(source: Location, encoding: str, delimiter: str, wanted: Sequence[str]) -> Header | None:
    rows = []
    # Under the wrong delimiter, a whole line is one field, which may be too long.
    with closing(_lines(source, encoding)) as lines, suppress(csv.Error):
        reader = _reader(itertools.islice(lines, LAST_HEADER_LINE), delimiter)
        for names in reader:
            if any(map(str.strip, names)):
                rows.append((reader.line_num, [names[0] if names[0].strip() else BLANK_NAME, *names[1:]]))
                if wanted and header_among([rows[-1][1]], wanted)[1] == len(set(map(plain_name, wanted))):
                    break
    if not rows:
        return None
    at, fit = header_among([names for _, names in rows], wanted)
    return Header(encoding, delimiter, *rows[at], "\n".join(" ".join(names) for _, names in rows[:at]), fit)
