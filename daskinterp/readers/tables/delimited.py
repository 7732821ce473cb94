"""Rows of a CSV or TSV file, however a spreadsheet or a logger saved it."""

import codecs
import csv
import io
import itertools
import zlib
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

import numpy as np

from daskinterp.errors import InputError, warn
from daskinterp.readers.tables.columns import CELLS_PER_BATCH, Batch, column_positions, plain_name
from daskinterp.readers.tables.table_options import TableOptions
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact

LONGEST_LINE = 2**20
LAST_HEADER_LINE = 200
_BLANK_NAME = "Unnamed: 0"  # pandas writes an index with no name, and reads it back under this one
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


@dataclass
class Header:
    encoding: str
    delimiter: str
    line: int
    names: list[str]
    matches: int


class DelimitedTable:
    """A text table, with its header found by the names that the user gave."""

    def __init__(self, source: Location, options: TableOptions) -> None:
        self.source = source
        self.header = _find_header(source, options)
        self.positions = column_positions(self.header.names, options.columns, source)
        self.usual_decimal = "." if self.header.delimiter == "," else None

    def batches(self, quiet: bool = False) -> Generator[Batch, None, None]:
        size = max(1, CELLS_PER_BATCH // len(self.positions))
        with closing(self._rows(quiet)) as rows:
            while batch := list(itertools.islice(rows, size)):
                lines, cells = zip(*batch, strict=True)
                yield Batch(np.array(lines), np.array(cells, object))

    def _rows(self, quiet: bool) -> Generator[tuple[int, tuple[str, ...]], None, None]:
        header, pick = self.header, itemgetter(*self.positions)
        width = max(number for number, name in enumerate(header.names, 1) if name.strip())
        first_short = None
        for line, row in self._records(width):
            if not row or (self.positions[0] == 0 and row[0].startswith("#")):
                continue
            if len(row) > width and any(map(str.strip, row[len(header.names) :])):
                raise InputError(
                    f"{self.source}, line {line}: {len(row)} fields under a header of {width}. "
                    f"Put quotes around any value that holds {header.delimiter!r}."
                )
            if len(row) < width:
                if first_short is None and any(row[1:]):
                    first_short = line
                row += [""] * (width - len(row))
            yield line, pick(row)
        if first_short and not quiet:
            warn(f"{self.source}, line {first_short}: rows end early. Their last fields are taken as missing.")

    def _records(self, width: int) -> Iterator[tuple[int, list[str]]]:
        """Each record under the header, with the line on which it starts."""
        header, line = self.header, self.header.line + 1
        with closing(_lines(self.source, header.encoding)) as lines:
            reader = _reader(itertools.islice(lines, header.line, None), header.delimiter)
            try:
                for row in reader:
                    last = header.line + reader.line_num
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
                yield line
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
        raise InputError(f"{source} is a workbook, not text. Save the sheet as CSV.")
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


def _find_header(source: Location, options: TableOptions) -> Header:
    """The first line that names every wanted column, or else the one that names most."""
    delimiter = DELIMITER_NAMES.get(options.delimiter or "", options.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise InputError(f"--delimiter cannot be {delimiter!r}. Give one character, 'tab' or 'space'.")
    wanted = {plain_name(name) for name in options.columns}
    best = None
    for encoding in _encodings(source, options.encoding):
        for each in [delimiter] if delimiter else DELIMITERS:
            for header in _candidates(source, encoding, each, wanted):
                if header.matches == len(wanted):
                    return header
                if best is None or _likelihood(header) > _likelihood(best):
                    best = header
    if best is None:
        raise InputError(f"{source} is empty. Check the path.")
    if any("\ufffd" in name for name in best.names):
        raise InputError(f"{source}, line {best.line}: the header is not {best.encoding}. Give --encoding.")
    return best


def _likelihood(header: Header) -> tuple[int, bool]:
    return header.matches, len(header.names) > 1


def _candidates(source: Location, encoding: str, delimiter: str, wanted: set[str]) -> Iterator[Header]:
    with closing(_lines(source, encoding)) as lines:
        reader = _reader(itertools.islice(lines, LAST_HEADER_LINE), delimiter)
        try:
            for names in reader:
                if any(map(str.strip, names)):
                    names[0] = names[0] if names[0].strip() else _BLANK_NAME
                    matches = len(wanted.intersection(map(plain_name, names)))
                    yield Header(encoding, delimiter, reader.line_num, names, matches)
        except csv.Error:  # under the wrong delimiter, a whole line is one field
            return
