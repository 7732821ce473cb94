"""A table of timestamped rows becomes one signal for each window."""

import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zarr

from daskinterp.errors import InputError, StorageError, listing, warn
from daskinterp.readers.formats import TABLE_READERS, reader_of
from daskinterp.readers.signal_store import (
    Sizes,
    check_paths,
    chunk_shape,
    create_variable,
    new_store,
    write_coordinates,
)
from daskinterp.readers.tables.delimited import DelimitedTable
from daskinterp.readers.tables.records import Records, TimedRows
from daskinterp.readers.tables.table_options import TableOptions
from daskinterp.readers.tables.timestamps import show_instant
from daskinterp.readers.tables.windows import Grid, Request, plan_grid
from daskinterp.storage.locations import Location, PathLike, StorageOptions

_USUAL_GAPS, _FEW_GAPS = 0.2, 10


def ingest_table(
    source: PathLike,
    target: PathLike,
    options: TableOptions,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> Sizes:
    """Write a CSV, TSV or Parquet table as `y` (time, sensor, step) and `x` (time, target, step).

    `time` is each window's start and `step` the offset within it. Returns each variable's sizes.
    """
    source, target = Location(source, storage_options), Location(target, storage_options)
    request = Request.of(options)
    if not source.fs.isfile(source.path):
        raise InputError(f"{source} is not a file. Give the path of one table.")
    check_paths(source, target, overwrite)
    table = (reader_of(source.name, TABLE_READERS) or DelimitedTable)(source, options)
    with tempfile.TemporaryFile() as scratch:
        try:
            records = Records(table, options, scratch)
        except OSError as error:
            raise StorageError(
                f"Cannot write to {tempfile.gettempdir()}: {error}. Set TMPDIR to a folder with room."
            ) from None
        grid = plan_grid(records, request, options)
        with new_store(source, target, overwrite) as group:
            return _write(group, records, grid, request, options)


def _write(group: zarr.Group, records: Records, grid: Grid, request: Request, options: TableOptions) -> Sizes:
    names, split = options.value_columns, len(options.observed)
    variables = {"y": ("sensor", slice(split))} | ({"x": ("target", slice(split, None))} if options.reference else {})
    # The chunks do not depend on the table's length, so those of a table that has grown stay as they were.
    slab = min(grid.count, chunk_shape((2**31, len(names), grid.steps), 8)[0])
    coords: dict[str, tuple[Any, ...]] = {
        "time": ("time", grid.starts(), {"time_zone": "UTC"} if records.zoned else {}),
        "step": ("step", grid.offsets()),
    }
    sizes, arrays = {}, {}
    for name, (dim, columns) in variables.items():
        coords[dim] = (dim, np.array(names[columns], object))
        sizes[name] = {"time": grid.count, dim: len(names[columns]), "step": grid.steps}
        # A chunk holds every column, because a sample's components are always read together.
        chunks = (slab, *chunk_shape((grid.steps, len(names[columns])), 8)[::-1])
        arrays[name] = create_variable(group, name, sizes[name], chunks, np.dtype(float))
        arrays[name].attrs["coordinates"] = "has_reference"
    has_reference, counts, steps = np.zeros(grid.count, bool), np.zeros(len(names), int), 0
    for first in range(0, grid.count, slab):
        windows = slice(first, min(first + slab, grid.count))
        values = _windows(records, grid, windows, request.end, options)
        for name, (_, columns) in variables.items():
            arrays[name][windows] = values[:, columns]
        recorded = ~np.isnan(values)
        has_reference[windows] = recorded[:, split:].any(axis=(1, 2))
        counts += recorded.sum(axis=(0, 2))
        steps += recorded[:, :split].any(axis=1).sum()
    write_coordinates(group, coords | {"has_reference": ("time", has_reference)})
    if not counts.all():
        warn(f"{records.source} has no values for {listing(np.array(names)[counts == 0])}.")
    _warn_of_patchy_columns(options.observed, counts[:split], steps)
    return sizes


def _warn_of_patchy_columns(names: Sequence[str], counts: np.ndarray, steps: int) -> None:
    """`steps` counts those at which any observed column has a value. The fit drops a column that has none."""
    gaps = {name: 1 - count / steps for name, count in zip(names, counts, strict=True) if 0 < count < steps - _FEW_GAPS}
    if patchy := [f"{name} ({share:.0%})" for name, share in gaps.items() if share > _USUAL_GAPS]:
        warn(
            f"These observed columns are often missing where others are not: {listing(patchy)}. The default "
            "filter does without them there, under a wider interval; any other gives no estimate there."
        )


def _windows(records: Records, grid: Grid, windows: slice, end: float, options: TableOptions) -> np.ndarray:
    """The values of some windows, as (window, column, step)."""
    opening, closing = grid.opening(windows.start), grid.opening(windows.stop)
    shape = ((closing - opening) // grid.step, len(options.value_columns))
    batches = records.between(opening, min(closing, end))
    if options.repeats == "mean":
        values = _mean_of_each_step(batches, opening, grid.step, shape)
    else:
        values = _one_row_for_each_step(batches, opening, grid.step, shape, options.repeats, records.source)
    return values.reshape(-1, grid.steps, shape[1]).swapaxes(1, 2)


def _mean_of_each_step(batches: Iterator[TimedRows], opening: int, step: int, shape: tuple[int, int]) -> np.ndarray:
    sums, counts = np.zeros(shape), np.zeros(shape)
    for _, times, values in batches:
        slots = (times - opening) // step
        np.add.at(sums, slots, np.nan_to_num(values))
        np.add.at(counts, slots, ~np.isnan(values))
    with np.errstate(invalid="ignore"):
        return np.divide(sums, counts, out=sums)


def _one_row_for_each_step(
    batches: Iterator[TimedRows], opening: int, step: int, shape: tuple[int, int], repeats: str, source: Location
) -> np.ndarray:
    kept, kept_lines = np.full(shape, np.nan), np.zeros(shape[0], int)
    for batch in batches:
        lines, times, values = (part[::-1] for part in batch) if repeats == "last" else batch
        slots = (times - opening) // step
        _, rows = np.unique(slots, return_index=True)
        if repeats != "last":
            rows = rows[kept_lines[slots[rows]] == 0]
        kept[slots[rows]], kept_lines[slots[rows]] = values[rows], lines[rows]
        if repeats == "error":
            differs = ~np.isclose(kept[slots], values, rtol=0, atol=0, equal_nan=True).all(axis=1)
            if differs.any():
                row = differs.argmax()
                raise InputError(
                    f"{source}, line {lines[row]}: {show_instant(times[row])} repeats the step of line "
                    f"{kept_lines[slots[row]]} with other values, as happens when clocks go back or --time "
                    "lacks a column. Give --repeats first, last or mean."
                )
    return kept
