"""The grid of windows and steps on which a table's rows are laid. Times are in microseconds."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from daskinterp.errors import InputError, warn
from daskinterp.readers.tables.records import Records
from daskinterp.readers.tables.table_options import TableOptions
from daskinterp.readers.tables.timestamps import DAY, read_duration, read_instant, show_duration, show_instant

MOST_VALUES_PER_WINDOW = 2**24
MOST_STEPS_PER_ROW = 1000
_USUAL_STEPS_PER_ROW = 20


@dataclass(frozen=True)
class Request:
    """The user's choices for the grid, read before the table is."""

    window: int
    step: int | None
    start: float
    end: float

    @classmethod
    def of(cls, options: TableOptions) -> "Request":
        return cls(
            read_duration(options.window, "--window"),
            read_duration(options.step, "--step") if options.step else None,
            read_instant(options.start, "--start") if options.start else -math.inf,
            read_instant(options.end, "--end") if options.end else math.inf,
        )


@dataclass(frozen=True)
class Survey:
    """How the rows lie in time."""

    rows: int
    first: int
    last: int
    lattice: int  # the longest duration that divides every gap
    usual_gap: int


@dataclass(frozen=True)
class Grid:
    start: int
    window: int
    count: int
    step: int
    phase: int  # the first step's offset in its window: half an hour, for hourly rows at half past
    slack: int  # how early a row may come and still count for a step

    @property
    def steps(self) -> int:
        return self.window // self.step

    def opening(self, window: int) -> int:
        """The earliest time that counts for a window."""
        return self.start + window * self.window + self.phase - self.slack

    def starts(self) -> np.ndarray:
        return (self.start + self.window * np.arange(self.count)).astype("datetime64[us]")

    def offsets(self) -> np.ndarray:
        return (self.phase + self.step * np.arange(self.steps)).astype("timedelta64[us]")


def plan_grid(records: Records, request: Request, options: TableOptions) -> Grid:
    survey, window = _survey(records, request), request.window
    step = request.step or _regular_step(survey, records)
    if window % step:
        raise InputError(
            f"A window of {show_duration(window)} is not a whole number of steps of {show_duration(step)}. "
            "Change --window or --step."
        )
    if window // step * len(options.value_columns) > MOST_VALUES_PER_WINDOW:
        raise InputError(
            f"A window of {show_duration(window)} at steps of {show_duration(step)} holds over "
            f"{MOST_VALUES_PER_WINDOW} values. Give a shorter --window, or a longer --step."
        )
    on_lattice = survey.lattice % step == 0
    # Rows that jitter about the steps go to the nearest; finer rows go to the step that they fall in.
    slack = step // 2 if not on_lattice and step < 1.5 * survey.usual_gap else 0
    first, last = survey.first + slack, survey.last + slack
    start = int(request.start) if options.start else _default_start(first, window)
    if options.whole_windows and first - start >= step:
        stride = window if options.start else min(window, DAY)
        start += ((first - start - step) // stride + 1) * stride
    steps = (last - start) // step + 1
    count = steps * step // window if options.whole_windows else -(-steps * step // window)
    span = f"{records.source} runs from {show_instant(survey.first)} to {show_instant(survey.last)}"
    if count < 1:
        raise InputError(f"{span}, which holds no whole window. Give a shorter --window.")
    sparse = (
        f"{span}, and its {survey.rows} rows leave nearly every step of {show_duration(step)} empty. "
        "Mend any stray date, or give --start, --end or --step."
    )
    if steps > max(10**6, MOST_STEPS_PER_ROW * survey.rows):
        raise InputError(sparse)
    if steps > _USUAL_STEPS_PER_ROW * survey.rows:
        warn(sparse)
    return Grid(start, window, count, step, (survey.first - start) % step if on_lattice else 0, slack)


def _default_start(first: int, window: int) -> int:
    """The first row's midnight, or the last whole number of windows after it."""
    midnight = first - first % DAY
    return first - (first - midnight) % window


def _regular_step(survey: Survey, records: Records) -> int:
    if not survey.lattice:
        raise InputError(f"{records.source} has only one timestamp. Check --time, or give --step.")
    if survey.lattice != survey.usual_gap:
        raise InputError(
            f"The rows of {records.source} are not evenly spaced: most gaps are "
            f"{show_duration(survey.usual_gap)}, but not all are multiples of it. Give --step, such as "
            f"--step {show_duration(survey.usual_gap)}."
        )
    return survey.lattice


def _survey(records: Records, request: Request) -> Survey:
    rows, lattice = 0, 0
    ends: list[int] = []
    gaps: Counter[int] = Counter()
    for _, times, _ in records.between(request.start, request.end):
        ends = sorted([*ends, int(times.min()), int(times.max())])
        lattice = math.gcd(lattice, int(np.gcd.reduce(times - ends[0])), *(end - ends[0] for end in ends))
        ends, rows = [ends[0], ends[-1]], rows + len(times)
        lengths, counts = np.unique(np.diff(np.unique(times)), return_counts=True)
        gaps.update({int(lengths[i]): int(counts[i]) for i in np.argsort(-counts, kind="stable")[:16]})
    if not rows:
        raise InputError(f"{records.source} has no rows from --start to --end. Check them against its dates.")
    usual = min(gaps, key=lambda gap: (-gaps[gap], gap), default=lattice)
    return Survey(rows, ends[0], ends[-1], lattice, usual)
