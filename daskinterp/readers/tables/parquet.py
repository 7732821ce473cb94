"""Rows of a Parquet file."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from daskinterp.errors import InputError, import_extra
from daskinterp.readers.tables.columns import CELLS_PER_BATCH, Batch, column_positions
from daskinterp.readers.tables.table_options import TableOptions
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact


class ParquetTable:
    """A Parquet file. Its cells go through text, so that it is read by the same rules as a CSV file."""

    usual_decimal: str | None = "."

    def __init__(self, source: Location, options: TableOptions) -> None:
        self.source = source
        self.arrow = import_extra("pyarrow", "parquet")
        with self._opened() as file:
            header = file.schema_arrow.names
        self.names = [header[position] for position in column_positions(header, options.columns, source)]

    def batches(self, quiet: bool = False) -> Generator[Batch, None, None]:
        size, done = max(1, CELLS_PER_BATCH // len(self.names)), 0
        with self._opened() as file:
            for batch in file.iter_batches(size, columns=list(dict.fromkeys(self.names))):
                cells = np.column_stack([self._text(batch[name]) for name in self.names])
                yield Batch(np.arange(len(cells)) + done + 1, cells)
                done += len(cells)

    def _text(self, column: Any) -> np.ndarray:
        if getattr(column.type, "tz", None):
            column = column.cast(self.arrow.timestamp(column.type.unit))  # to UTC
        elif self.arrow.types.is_boolean(column.type):
            column = column.cast("int8")
        return column.cast("string").fill_null("").to_numpy(zero_copy_only=False)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        parquet = import_extra("pyarrow.parquet", "parquet")
        try:
            with self.source.fs.open(self.source.path) as file:
                yield parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
        except (OSError, self.arrow.ArrowException) as error:
            raise InputError(f"Cannot read {self.source} as Parquet: {redact(str(error))}") from None
