"""Rows of a Parquet file."""

import itertools
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from daskinterp.errors import InputError
from daskinterp.readers.tables.columns import CELLS_PER_BATCH, HEAD_ROWS, Batch
from daskinterp.readers.tables.table_options import TableForm
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact


class ParquetTable:
    """A Parquet file. Its cells go through text, so that it is read by the same rules as a CSV file."""

    usual_decimal: str | None = "."

    title = ""

    def __init__(self, source: Location, form: TableForm) -> None:
        self.source = source
        with self._opened() as file:
            self.names: list[str] = file.schema_arrow.names

    def head(self) -> list[list[str]]:
        with self._opened() as file:
            first = itertools.islice(file.iter_batches(HEAD_ROWS), 1)
            columns = [_text(column).to_pylist() for batch in first for column in batch.columns]
        return list(map(list, zip(*columns, strict=True)))

    def batches(self, positions: Sequence[int], quiet: bool = False) -> Generator[Batch, None, None]:
        names, done = [self.names[at] for at in positions], 0
        with self._opened() as file:
            for batch in file.iter_batches(max(1, CELLS_PER_BATCH // len(names)), columns=list(dict.fromkeys(names))):
                yield Batch(np.arange(len(batch)) + done + 1, [_text(batch[name]) for name in names])
                done += len(batch)

    @contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            with self.source.fs.open(self.source.path) as file:
                yield pyarrow.parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False)
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"Cannot read {self.source} as Parquet: {redact(str(error))}") from None


def _text(column: pa.Array) -> pa.Array:
    if pa.types.is_nested(column.type):
        return pa.repeat("", len(column))
    if getattr(column.type, "tz", None):
        in_utc = column.cast(pa.timestamp(column.type.unit)).cast(pa.string())
        return pc.binary_join_element_wise(in_utc, "Z", "").fill_null("")
    return (column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column).cast(pa.string()).fill_null("")
