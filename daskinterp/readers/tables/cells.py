"""The chosen cells of many files, in batches. Small files with one header are split together."""

import re
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from daskinterp.errors import InputError
from daskinterp.readers.tables.columns import Batch, EmptyTable, Table, column_positions, plain_name
from daskinterp.readers.tables.delimited import DelimitedTable
from daskinterp.readers.tables.table_files import TableFile
from daskinterp.readers.tables.table_options import TableForm
from daskinterp.readers.tables.zones import ZONE_COLUMN, unknown_zone, zone_in_text, zone_named

_SMALL_FILE, _JOINED = 2**20, 8 * 2**20
_HOUR_ENDING = re.compile(r"(hour|period|interval).?ending|end of (each|the) (hour|period|interval)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Opened:
    """A table, and where the wanted columns lie in it."""

    table: Table
    form: TableForm

    @cached_property
    def positions(self) -> list[int]:
        """Of the wanted columns, and then of any that holds the zone."""
        form, names = self.form, list(map(plain_name, self.table.names))
        found = column_positions(self.table, form.wanted, len(form.time))
        if form.zone and not zone_named(form.zone):
            if plain_name(form.zone) not in names:
                raise unknown_zone(form.zone)
            return [*found, names.index(plain_name(form.zone))]
        return found + [at for at, name in enumerate(names) if ZONE_COLUMN.fullmatch(name) and at not in found][:1]

    @cached_property
    def zone(self) -> str | None:
        """That of the key, the time's name or the title. It holds for rows that give none."""
        names = " ".join(self.table.names[at] for at in self.positions[: len(self.form.time)])
        if self.form.zone and zone_named(self.form.zone):
            return self.form.zone
        return zone_in_text(names) or zone_in_text(self.table.title)

    @property
    def says_hour_ending(self) -> bool:
        names = [self.table.names[at] for at in self.positions[: len(self.form.time)]]
        return bool(_HOUR_ENDING.search(" ".join([self.table.title, *names])))


@dataclass
class Cells:
    opened: Opened
    files: Sequence[TableFile]
    file_of: np.ndarray  # for each row, among those
    batch: Batch

    def place(self, row: int) -> str:
        return f"{self.files[self.file_of[row]].location}, line {self.batch.lines[row]}"

    def column(self, name: str) -> pa.Array:
        """One that labels the rows."""
        form = self.opened.form
        return pc.utf8_trim_whitespace(
            self.batch.cells[len(form.time) + len(form.value_columns) + form.label_columns.index(name)]
        )

    @property
    def times(self) -> pa.Array:
        parts = self.batch.cells[: len(self.opened.form.time)]
        return parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*parts, " ")

    @property
    def values(self) -> list[pa.Array]:
        form = self.opened.form
        return self.batch.cells[len(form.time) :][: len(form.value_columns)]

    @property
    def zones(self) -> pa.Array | None:
        return next(iter(self.batch.cells[len(self.opened.form.wanted) :]), None)

    def only(self, kept: np.ndarray) -> "Cells":
        if kept.all():
            return self
        batch = Batch(self.batch.lines[kept], [column.filter(kept) for column in self.batch.cells])
        return Cells(self.opened, self.files, self.file_of[kept], batch)


def cells_of(files: Sequence[TableFile], form: TableForm, quiet: bool = False) -> Generator[Cells, None, None]:
    """In the order of the files. Among several, one that is empty is passed over."""
    run: _Run | None = None
    for number, file in enumerate(files):
        if run and run.takes(number):
            if run.size > _JOINED:
                yield from run.flush(quiet)
            continue
        yield from run.flush(quiet) if run else ()
        try:
            opened = Opened(file.open(form), form)
        except EmptyTable:
            continue
        opening = opened.table.opening() if isinstance(opened.table, DelimitedTable) and len(files) > 1 else b""
        run = _Run(opened, files, opening) if opening else None
        if not (run and run.takes(number)):
            yield from _one_file(opened, files, number, quiet)
    yield from run.flush(quiet) if run else ()


def _one_file(opened: Opened, files: Sequence[TableFile], number: int, quiet: bool) -> Iterator[Cells]:
    for batch in opened.table.batches(opened.positions, quiet):
        yield Cells(opened, files, np.full(len(batch.lines), number), batch)


@dataclass
class _Run:
    """Files that open with the same bytes, waiting to be split."""

    opened: Opened
    files: Sequence[TableFile]
    opening: bytes
    bodies: list[tuple[int, bytes]] = field(default_factory=list)
    size: int = 0

    def takes(self, number: int) -> bool:
        file = self.files[number]
        if file.size > _SMALL_FILE:
            return False
        try:
            if file.folder.is_local:
                with open(f"{file.folder.url}/{file.name}", "rb") as opened:
                    content = opened.read()
            else:
                content = file.location.read_bytes()
        except OSError as error:
            raise InputError(f"Cannot read {file.location}: {error.strerror}. Check the file.") from None
        if not content.startswith(self.opening):
            return False
        if body := content[len(self.opening) :].rstrip(b"\r\n"):
            self.bodies.append((number, body))
            self.size += len(body)
        return True

    def flush(self, quiet: bool) -> Iterator[Cells]:
        bodies, self.bodies, self.size = self.bodies, [], 0
        yield from self._split(bodies, quiet) if bodies else ()

    def _split(self, bodies: list[tuple[int, bytes]], quiet: bool) -> Iterator[Cells]:
        table, form = self.opened.table, self.opened.form
        assert isinstance(table, DelimitedTable)
        if cells := table.split(b"\n".join(body for _, body in bodies), self.opened.positions):
            counts = np.array([body.count(b"\n") + 1 for _, body in bodies])
            lines = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts) + table.header.line + 1
            yield Cells(
                self.opened, self.files, np.repeat([number for number, _ in bodies], counts), Batch(lines, cells)
            )
        elif len(bodies) > 1:
            for half in (bodies[: len(bodies) // 2], bodies[len(bodies) // 2 :]):
                yield from self._split(half, quiet)
        else:
            yield from _one_file(Opened(self.files[bodies[0][0]].open(form), form), self.files, bodies[0][0], quiet)
