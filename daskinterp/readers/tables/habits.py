"""What the first files of a table show of how it is written, which then holds for them all."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from daskinterp.errors import InputError, listing, warn
from daskinterp.readers.tables.blended import find_divider
from daskinterp.readers.tables.cells import Cells, cells_of
from daskinterp.readers.tables.columns import unit_in
from daskinterp.readers.tables.date_order import DateOrder
from daskinterp.readers.tables.numbers import NumberReader, detect_decimal
from daskinterp.readers.tables.rates import Rate, rates_of
from daskinterp.readers.tables.records import Records
from daskinterp.readers.tables.rows import RowReader, Rows
from daskinterp.readers.tables.table_files import TableFile
from daskinterp.readers.tables.table_options import TableForm
from daskinterp.readers.tables.timestamps import read_stamps
from daskinterp.readers.tables.zones import zone_named

_ENOUGH_ROWS, _FILES_FOR_DECIMAL = 5000, 50


@dataclass(frozen=True)
class Habits:
    files: int  # how many were looked at
    decimal: str
    orders: list[int]
    proof: str
    stamps: str
    zoned: bool
    rates: list[Rate]  # of each column, then of the rows that have any value, then of all rows
    units: list[str]

    def reader(self, form: TableForm, devices: dict[str, int]) -> RowReader:
        order = DateOrder(list(self.orders), self.proof)
        reader = RowReader(form, NumberReader(self.decimal, form.missing), order, devices, self.stamps == "end")
        reader.zoned[self.zoned] = "the first file"
        return reader


def survey(
    files: Sequence[TableFile], form: TableForm, devices: dict[str, int], span: tuple[float, float]
) -> tuple[Habits, Records]:
    """With the rows of the files that it took, which need not be read again."""
    with closing(cells_of(files, form, quiet=True)) as batches:
        if (first := next(batches, None)) is None:
            for file in files[:1]:
                file.open(form)
            raise InputError(f"{files[0].location} has no rows of data under its header. Check the file.")
    _check_undivided(first)
    order, stamps = _date_order(files, form), form.stamps or _stamps(first)
    decimal = form.decimal or detect_decimal(
        _value_cells(files[:_FILES_FOR_DECIMAL], form), first.opened.table.usual_decimal
    )
    reader, records = RowReader(form, NumberReader(decimal, form.missing), order, devices, stamps == "end"), Records()
    taken, seen = 0, np.zeros(len(form.columns), int)
    try:
        while taken < len(files) and (seen.max() < _ENOUGH_ROWS or (form.names and not seen.all())):
            some = files[taken : 2 * taken + 1]
            for cells in cells_of(some, form):
                rows = reader.read(cells)
                records.add(rows._replace(files=rows.files + taken))
                seen += (~np.isnan(inside(rows, span).values)).sum(axis=0)
            taken += len(some)
        if not len(records):
            raise InputError(_why_no_rows(files, form, reader))
        if not seen.any() and span != (-math.inf, math.inf):
            raise InputError(f"{files[0].folder} has no rows from --start to --end. Check them against its dates.")
        if form.names and (absent := [name for name, count in zip(form.columns, seen, strict=True) if not count]):
            others = listing(sorted(reader.passed_over[form.names]), 16)
            raise InputError(
                f"{first.opened.table.source} has no {form.names!r} of {listing(absent)}. Its others are: {others}."
            )
        rates = rates_of((inside(rows, span) for rows in records.slabs()), len(form.columns))
    except BaseException:
        records.close()
        raise
    names = [first.opened.table.names[at] for at in first.opened.positions[len(form.time) :][: len(form.value_columns)]]
    units = list(map(unit_in, form.columns if form.names else names))
    return Habits(taken, decimal, order.orders, order.proof, stamps, True in reader.zoned, rates, units), records


def inside(rows: Rows, span: tuple[float, float]) -> Rows:
    return rows if span == (-math.inf, math.inf) else rows.at((rows.times >= span[0]) & (rows.times < span[1]))


def _check_undivided(first: Cells) -> None:
    if divider := find_divider(first.opened):
        said = f"{first.opened.table.source} has rows of several series in turn. {divider.advice(first.opened)}"
        if first.opened.form.repeats == "error":
            raise InputError(said)
        warn(f"{said} As it is, --repeats blends them.")


def _date_order(files: Sequence[TableFile], form: TableForm) -> DateOrder:
    order = DateOrder.of(form)
    with closing(cells_of(files, form, quiet=True)) as batches:
        for cells in batches:
            times = read_stamps(texts := cells.times, form.time_format, zone_named(cells.opened.zone or "")).times
            order.learn(times, texts, cells.batch.lines, cells.files[cells.file_of[0]].location)
            if not order.is_open:
                break
    order.settled()
    return order


def _stamps(first: Cells) -> str:
    source = first.opened.table.source
    if first.opened.says_hour_ending:
        why = "says so"
    elif (
        pc.any(pc.match_substring_regex(first.times, r"\d[ T]+24(:00|00$|$)")).as_py()
        and not first.opened.form.time_format
    ):
        why = "has rows at 24:00"
    else:
        return "start"
    warn(
        f"The times of {source} are taken to mark the end of each period, since it {why}. To confirm it, give "
        "--stamps end."
    )
    return "end"


def _value_cells(files: Sequence[TableFile], form: TableForm) -> Iterator[tuple[object, np.ndarray, object]]:
    for cells in cells_of(files, form, quiet=True):
        yield from zip(itertools.repeat(cells.opened.table.source), itertools.repeat(cells.batch.lines), cells.values)


def _why_no_rows(files: Sequence[TableFile], form: TableForm, reader: RowReader) -> str:
    for column, wanted in reversed([*form.where.items(), *[(form.names or "", form.columns)] * bool(form.names)]):
        if others := reader.passed_over.get(column):
            return (
                f"No row of {files[0].location} has {listing(map(repr, wanted))} for {column!r}. It has: "
                f"{listing(sorted(others), 16)}."
            )
    return f"{files[0].location} has no rows of data under its header. Check the file."
