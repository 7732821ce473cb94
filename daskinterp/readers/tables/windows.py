"""The grid of windows and steps on which tables' rows are laid. Times are in microseconds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskinterp.errors import InputError, warn
from daskinterp.readers.tables.rates import Rate
from daskinterp.readers.tables.table_options import Framing
from daskinterp.readers.tables.timestamps import (
    DAY,
    HOUR,
    SECOND,
    read_duration,
    read_instant,
    show_duration,
    show_instant,
)

MOST_VALUES_PER_WINDOW = 2**24
MOST_STEPS_PER_ROW = 1000
_USUAL_STEPS_PER_ROW = 20
_FEWEST_STEPS, _MOST_STEPS = 4, 3600


@dataclass(frozen=True)
class Request:
    """The user's choices for the grid, read before the table is."""

    window: int | None
    step: int | None
    start: float
    end: float
    whole_windows: bool

    @classmethod
    def of(cls, options: Framing) -> "Request":
        return cls(
            read_duration(options.window, "--window") if options.window else None,
            read_duration(options.step, "--step") if options.step else None,
            read_instant(options.start, "--start")[0] if options.start else -math.inf,
            read_instant(options.end, "--end")[0] if options.end else math.inf,
            options.whole_windows,
        )


@dataclass(frozen=True)
class Grid:
    start: int
    window: int
    count: int
    step: int
    origin: int  # where the step numbered 0 begins

    @property
    def steps(self) -> int:
        return self.window // self.step

    @property
    def first_slot(self) -> int:
        return -((self.origin - self.start) // self.step)

    def starts(self) -> np.ndarray:
        return (self.start + self.window * np.arange(self.count)).astype("datetime64[us]")

    def offsets(self) -> np.ndarray:
        """The first is half an hour, for hourly rows at half past."""
        return ((self.origin - self.start) % self.step + self.step * np.arange(self.steps)).astype("timedelta64[us]")


def plan_steps(request: Request, rates: Sequence[tuple[Rate, int]], source: object) -> tuple[int, int]:
    """The step, and the start of one. It is that of the slowest rows, and of equally slow ones the last.

    Each rate comes with how far its stamps lie from the start of their period, in halves of it.
    """
    slowest, halves = max(reversed(rates), key=lambda pair: pair[0].step if pair[0].gap else 0)
    if not (request.step or slowest.gap):
        raise InputError(f"{source} has only one timestamp. Check --time, or give --step.")
    fits_window = slowest.is_regular and request.window and request.window % slowest.lattice == 0
    step = request.step or (slowest.lattice if fits_window else slowest.step)
    if slowest.lattice and slowest.lattice % step == 0:
        return step, (slowest.first - halves * step // 2) % step
    return step, int(request.start if math.isfinite(request.start) else slowest.first - slowest.first % DAY) % step


def window_for(request: Request, step: int, values: int) -> int:
    """`values` is how many a step has. Unless the user says, it is a day, or what has a usable number of steps."""
    usual = (one for one in (DAY, 7 * DAY, HOUR, 60 * SECOND, SECOND) if one % step == 0)
    window = request.window or next((one for one in usual if _FEWEST_STEPS <= one // step <= _MOST_STEPS), 24 * step)
    if window % step:
        raise InputError(
            f"A window of {show_duration(window)} is not a whole number of steps of {show_duration(step)}. "
            "Change --window or --step."
        )
    if window // step * values > MOST_VALUES_PER_WINDOW:
        raise InputError(
            f"A window of {show_duration(window)} at steps of {show_duration(step)} holds over "
            f"{MOST_VALUES_PER_WINDOW} values. Give a shorter --window, or a longer --step."
        )
    return window


def plan_grid(
    request: Request, window: int, step: int, origin: int, slots: tuple[int, int], rows: int, source: object
) -> Grid:
    first, last = (origin + slot * step for slot in slots)
    given = math.isfinite(request.start)
    start = int(request.start) if given else first - first % DAY % window
    if request.whole_windows and first - start >= step:
        stride = window if given else min(window, DAY)
        start += ((first - start - step) // stride + 1) * stride
    steps = (last - start) // step + 1
    count = steps * step // window if request.whole_windows else -(-steps * step // window)
    span = f"{source} runs from {show_instant(first)} to {show_instant(last)}"
    if count < 1:
        raise InputError(f"{span}, which holds no whole window. Give a shorter --window.")
    sparse = (
        f"{span}, and its {rows} rows leave nearly every step of {show_duration(step)} empty. "
        "Mend any stray date, or give --start, --end or --step."
    )
    if steps > max(10**6, MOST_STEPS_PER_ROW * rows):
        raise InputError(sparse)
    if slots[1] - slots[0] > _USUAL_STEPS_PER_ROW * rows:
        warn(sparse)
    return Grid(start, window, count, step, origin)
