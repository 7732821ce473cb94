"""Tables of timestamped rows, joined by time, become one signal for each window."""

import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import zarr
from natsort import natsorted

from daskinterp.errors import InputError, listing, warn
from daskinterp.readers import signal_store
from daskinterp.readers.signal_store import (
    Sizes,
    check_paths,
    chunk_shape,
    create_variable,
    new_store,
    write_coordinates,
)
from daskinterp.readers.tables.lag import find_lag
from daskinterp.readers.tables.periods import Periods, read_periods, within
from daskinterp.readers.tables.sides import Side
from daskinterp.readers.tables.summed_table import SummedTable
from daskinterp.readers.tables.table_options import TableOptions
from daskinterp.readers.tables.timestamps import show_duration, show_instant
from daskinterp.readers.tables.windows import Grid, Request, plan_grid, plan_steps, window_for
from daskinterp.readers.tables.zones import zone_named
from daskinterp.storage.locations import Location, PathLike, StorageOptions

DEVICE = "device"
_CHUNKS_AT_ONCE, _MOST_STEPS_FOR_LAG = 16, 2**15
_HALVES = {"start": 0, "middle": 1, "end": 2}
#: Is told how many files are done, and of how many.
Advanced = Callable[[int, int], None]


def ingest_table(
    source: PathLike,
    target: PathLike,
    options: TableOptions,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
    advanced: Advanced = lambda *_: None,
) -> Sizes:
    """Write a table as `y` (time, sensor, step) and `x` (time, target, step), after any `device`.

    `time` is each window's start and `step` the offset within it. Returns each variable's sizes.
    """
    source, target = Location(source, storage_options), Location(target, storage_options)
    request, split = Request.of(options), len(options.observed)
    check_paths(source, target, overwrite)
    names = [*options.observed, *options.reference]
    table = SummedTable(source, options.of_columns(names), span=(request.start, request.end))
    observed, reference = (
        Side([(table, list(range(len(names)))[at])], names[at]) for at in (slice(split), slice(split, None))
    )
    tables = Tables(observed, reference if options.reference else None, request, options.periods, by_rows=True)
    with tempfile.TemporaryDirectory() as folder:
        grid = tables.read(Location(folder), advanced)
        with new_store(source, target, overwrite) as group:
            return tables.write(group, grid)


@dataclass(frozen=True, eq=False)
class Tables:
    observed: Side
    reference: Side | None
    request: Request
    periods: Periods | None = None
    # Evenly spaced rows are steps, even if the reference is in only some; and it may outlast the sensors.
    by_rows: bool = False
    dims: Mapping[str, str] = field(default_factory=dict)  # other names for "time", "step" and "device"
    origin: int | None = None  # the start of a step, if it is not the tables' to say

    @cached_property
    def sides(self) -> list[Side]:
        return list(filter(None, [self.observed, self.reference]))

    @cached_property
    def each(self) -> list[SummedTable]:
        return list(dict.fromkeys(table for side in self.sides for table, _ in side.parts))

    def read(self, folder: Location, advanced: Advanced) -> Grid:
        """Bring each table's sums in `folder` up to date, and lay out the grid."""
        total, done = sum(len(table.files) for table in self.each), 0
        advanced(done, total)
        for number, table in enumerate(self.each):
            table.survey(folder / str(number))
        self._check_zones()
        step, origin = self._steps()

        def more(files: int) -> None:
            nonlocal done
            advanced(done := done + files, total)

        for table in self.each:
            table.sum(step, origin, more)
        window = window_for(self.request, step, max(1, len(self.devices)) * sum(len(side.names) for side in self.sides))
        self._check_overlap(step, origin)
        rows = int(max(table.counts.sum(axis=1).max() for table, _ in self.observed.parts))
        return plan_grid(self.request, window, step, origin, self.observed.slots, max(rows, 1), self.observed)

    @cached_property
    def devices(self) -> list[str]:
        devices = natsorted({name for table, _ in self.observed.parts for name in table.devices})
        for table, _ in self.reference.parts if self.reference else ():
            if table.form.device and not set(table.devices) & set(devices):
                raise InputError(
                    f"The devices of the reference {table.source} ({listing(table.devices)}) are none of the observed "
                    f"ones ({listing(devices)}). To use one of them for all, give it with --where, and not --device."
                )
        return devices

    def write(self, group: zarr.Group, grid: Grid, most_windows: int | None = None) -> Sizes:
        """`most_windows` to a chunk, whatever the table's length, keeps the chunks as they are while it grows."""
        time, step, device = (self.dims.get(dim, dim) for dim in ("time", "step", DEVICE))
        devices, width = self.devices, max(1, len(self.devices)) * sum(len(side.names) for side in self.sides)
        slab = min(most_windows or grid.count, chunk_shape((2**31, width, grid.steps), 8)[0])
        zoned = {"time_zone": "UTC"} if self.each[0].habits.zoned else {}
        coords: dict[str, tuple[Any, ...]] = {time: (time, grid.starts(), zoned), step: (step, grid.offsets())}
        coords |= {device: (device, np.array(devices, object))} if devices else {}
        sizes, arrays = {}, []
        for name, dim, side in zip("yx", ("sensor", "target"), self.sides, strict=False):
            coords[dim] = (dim, np.array(side.names, object))
            sizes[name] = {
                time: grid.count,
                **({device: len(devices)} if devices else {}),
                dim: len(side.names),
                step: grid.steps,
            }
            # A chunk holds every column, because a sample's components are always read together.
            *across, steps, columns = chunk_shape(
                (*[len(devices)] * bool(devices), grid.steps, width // max(1, len(devices))), 8
            )
            arrays.append(
                create_variable(
                    group, name, sizes[name], (slab, *across, min(columns, len(side.names)), steps), np.dtype(float)
                )
            )
            arrays[-1].attrs["coordinates"] = "has_reference"
        if self.reference and any(self.reference.units):
            coords["units"] = ("target", np.array(self.reference.units, object))
            arrays[-1].attrs["coordinates"] = "has_reference units"
        write_coordinates(
            group, coords | {"has_reference": (time, self._fill(arrays, grid, slab * width * grid.steps * 8))}
        )
        return sizes

    def _fill(self, arrays: list[zarr.Array], grid: Grid, chunk_bytes: int) -> np.ndarray:
        """Gives which windows have a reference."""
        size = arrays[0].chunks[0] * max(1, _CHUNKS_AT_ONCE * signal_store.CHUNK_BYTES // chunk_bytes)
        has_reference, beside, spans = np.zeros(grid.count, bool), _Beside(), self._spans()
        for first in range(0, grid.count, size):
            windows = slice(first, min(first + size, grid.count))
            slots = range(grid.first_slot + first * grid.steps, grid.first_slot + windows.stop * grid.steps)
            y, *others = values = [side.means(slots, self.devices) for side in self.sides]
            for x in others:
                if spans is not None:
                    np.copyto(
                        x, np.nan, where=~within(spans, grid.origin + grid.step * np.array(slots), grid.step)[:, None]
                    )
                paired = ~np.isnan(x).all(axis=1) & (self.by_rows | ~np.isnan(y).all(axis=1))
                has_reference[windows] = paired.any(axis=0).reshape(-1, grid.steps).any(axis=1)
                beside.add(y, x)
            for array, part in zip(arrays, values, strict=True):
                laid = np.moveaxis(part.reshape(*part.shape[:2], -1, grid.steps), 2, 0)
                array[windows] = laid if self.devices else laid[:, 0]
        for side in self.sides:
            side.warn_of_gaps(grid.step, patchy=side is self.observed)
        if self.reference:
            self._check_pairs(has_reference, beside, grid)
        return has_reference

    def _spans(self) -> list[list[tuple[int, int]]] | None:
        if self.periods is None or self.reference is None:
            return None
        return read_periods(self.periods, self.devices, zone_named(self.reference.parts[0][0].form.zone or ""))

    def _steps(self) -> tuple[int, int]:
        rates = [
            (table.habits.rates[at], _HALVES[table.habits.stamps])
            for side in self.sides
            for table, columns in side.parts
            for at in columns
        ]
        if self.by_rows:
            habits = self.each[0].habits
            rates = [(rate, _HALVES[habits.stamps]) for rate in habits.rates[:-3:-1] if rate.is_regular][:1] or rates
        step, origin = plan_steps(self.request, rates, self.observed)
        for side in self.sides if not self.by_rows else ():
            for name, rate in zip(side.names, side.rates, strict=True):
                if rate.gap > 1.5 * step:
                    warn(
                        f"{name!r} has a value every {show_duration(rate.gap)}, and each is taken to be of one step of "
                        f"{show_duration(step)}. If they are means over that longer time, give it as the --step."
                    )
        return step, origin if self.origin is None else self.origin

    def _check_zones(self) -> None:
        zoned, plain = ([table.source for table in self.each if table.habits.zoned == has] for has in (True, False))
        if zoned and plain:
            raise InputError(
                f"The times of {zoned[0]} have a zone, and those of {plain[0]} have none, so they may be hours apart. "
                "Give the second its --zone: UTC, a name such as America/Los_Angeles if its clock changes in summer, "
                "or an offset such as '-08:00' if it does not."
            )

    def _check_overlap(self, step: int, origin: int) -> None:
        if self.reference and (
            self.reference.slots[0] > self.observed.slots[1] or self.reference.slots[1] < self.observed.slots[0]
        ):
            y, x = (" to ".join(show_instant(origin + slot * step) for slot in side.slots) for side in self.sides)
            raise InputError(
                f"The sensors run from {y}, and the reference from {x}, so they never meet. Check the files, "
                "and the order of day and month."
            )

    def _check_pairs(self, has_reference: np.ndarray, beside: "_Beside", grid: Grid) -> None:
        assert self.reference is not None
        if not has_reference.any() and not self.by_rows:
            where = " within --periods" * (self.periods is not None)
            raise InputError(
                f"No step{where} has both a sensor's value and the reference's. Check the dates and the columns."
            )
        y, x = ([pair[side] for pair in beside.parts] for side in range(2))
        if y and (lag := find_lag(np.hstack(y), np.hstack(x), grid.step)):
            warn(lag.message(self.observed.names[lag.sensor], self.reference.names[lag.target], grid.step))


@dataclass
class _Beside:
    """The first steps at which there is a reference, for the device that has most of them."""

    parts: list[tuple[np.ndarray, np.ndarray]] = field(default_factory=list)

    def add(self, y: np.ndarray, x: np.ndarray) -> None:
        has = ~np.isnan(x).all(axis=1)
        device = int((has & ~np.isnan(y).all(axis=1)).sum(axis=1).argmax())
        room = _MOST_STEPS_FOR_LAG - sum(part.shape[1] for part, _ in self.parts)
        if room > 0 and has[device].any():
            span = slice(first := max(0, int(has[device].argmax()) - 24), first + room)
            self.parts.append((y[device, :, span].copy(), x[device, :, span].copy()))
