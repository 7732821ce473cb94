"""Rows of one sheet of an Excel or OpenDocument workbook."""

import datetime
import io
from collections.abc import Generator, Sequence
from typing import Any

from python_calamine import CalamineError, CalamineWorkbook

from daskinterp.errors import InputError, suggestion
from daskinterp.readers.tables.columns import (
    BLANK_NAME,
    CELLS_PER_BATCH,
    HEAD_ROWS,
    LAST_HEADER_LINE,
    Batch,
    EmptyTable,
    header_among,
)
from daskinterp.readers.tables.table_options import TableForm
from daskinterp.storage.locations import Location


class WorkbookTable:
    """The sheet that is named, or else the first whose header fits best. It is held whole, as Excel holds it."""

    usual_decimal: str | None = "."

    def __init__(self, source: Location, form: TableForm) -> None:
        self.source = source
        try:
            book = CalamineWorkbook.from_filelike(io.BytesIO(source.read_bytes()))
            if form.sheet is not None and form.sheet not in book.sheet_names:
                raise InputError(f"{source} has no sheet {form.sheet!r}. {suggestion(form.sheet, book.sheet_names)}")
            sheets = {name: book.get_sheet_by_name(name) for name in ([form.sheet] if form.sheet else book.sheet_names)}
        except CalamineError as error:
            raise InputError(f"Cannot read {source} as a workbook: {error}. Save the sheet as CSV.") from None
        tops = {
            name: [list(map(_text, row)) for row in sheet.to_python(False, LAST_HEADER_LINE)]
            for name, sheet in sheets.items()
        }
        fits = {name: header_among(top, form.wanted) for name, top in tops.items() if top}
        if not fits:
            raise EmptyTable(f"{source} is empty. Check the path.")
        best = max(fits, key=lambda name: fits[name][1])
        if (
            form.wanted
            and len(alike := [name for name in fits if fits[name][1] == fits[best][1] >= len(set(form.wanted))]) > 1
        ):
            raise InputError(
                f"In {source}, the sheets {alike[0]!r} and {alike[1]!r} both have these columns. Give --sheet."
            )
        self._first = fits[best][0] + 1
        *above, names = tops[best][: self._first]
        self.names, self.title = [names[0] or BLANK_NAME, *names[1:]], "\n".join(map(" ".join, above))
        self._rows = sheets[best].to_python(False)[self._first :]

    def head(self) -> list[list[str]]:
        return [list(map(_text, row)) for row in self._rows[:HEAD_ROWS]]

    def batches(self, positions: Sequence[int], quiet: bool = False) -> Generator[Batch, None, None]:
        size = max(1, CELLS_PER_BATCH // len(positions))
        for start in range(0, len(self._rows), size):
            rows = [[_text(row[at]) for at in positions] for row in self._rows[start : start + size]]
            yield Batch.of_rows(range(self._first + start + 1, self._first + start + 1 + len(rows)), rows)


def _text(cell: Any) -> str:
    """Times are stored as fractions of a day, so one may come back a moment short."""
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(_rounded(cell.total_seconds()), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    if isinstance(cell, datetime.datetime):
        seconds = _rounded((cell - cell.replace(minute=0, second=0, microsecond=0)).total_seconds())
        return str(cell.replace(minute=0, second=0, microsecond=0) + datetime.timedelta(seconds=seconds))
    return str(int(cell)) if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer()) else str(cell)


def _rounded(seconds: float) -> float:
    return round(seconds) if abs(seconds - round(seconds)) < 0.002 else round(seconds, 3)
