"""Readings, summed in the steps that they belong to. Times are in microseconds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from daskinterp.errors import InputError
from daskinterp.readers.tables.markers import marker_of
from daskinterp.readers.tables.rates import usual_gap
from daskinterp.readers.tables.rows import Rows
from daskinterp.readers.tables.timestamps import DAY, HOUR, show_instant

#: Some readings of one column in one step. `cover` is the share that they are of those that a step should have.
SUMS = np.dtype(
    [
        ("slot", "<i8"),
        ("total", "<f8"),
        ("cover", "<f4"),
        ("count", "<i4"),
        ("file", "<i4"),
        ("device", "<i4"),
        ("column", "<i4"),
        ("marker", "i1"),
    ]
)
_LONG_RUN, _OWN_RATE_FROM = 24, 20


@dataclass(frozen=True)
class Stepping:
    """Step 0 begins at `origin`."""

    step: int
    origin: int
    gaps: Sequence[int]  # the usual one of each column
    stamps: str
    shift: int
    repeats: str

    def slots(self, times: np.ndarray, gap: int) -> np.ndarray:
        """Faster rows go to the step that they fall in. Others go to the one that holds the middle of their period."""
        if gap and 1.5 * gap <= self.step:
            move = -int(self.stamps == "end")
        else:
            move = {"start": 1, "middle": 0, "end": -1}[self.stamps] * min(gap or self.step, self.step) // 2
        return (times + (move + self.shift - self.origin)) // self.step


@dataclass(frozen=True, eq=False)
class Summing:
    """`together` says that the files overlap, and so are one record. Otherwise each is summed by itself."""

    stepping: Stepping
    together: bool
    place: Callable[[int, int], str]  # of a line of a file
    advice: Callable[[], str | None]  # what tells blended rows apart, if a column does
    zoned: bool

    def of(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The sums; and (file, column, 2), the least and the greatest value that is no marker."""
        owners = rows.files * (not self.together)
        series = owners * (rows.devices.max() + 1) + rows.devices
        apart, runs = np.diff(series), None
        if (apart < 0).any() or (np.diff(rows.times)[apart == 0] <= 0).any():
            order = np.argsort(series, kind="stable")
            rows, series = rows.at(order), series[order]
            # A new run begins wherever time goes back, or the file changes.
            runs = np.cumsum((np.diff(rows.times, prepend=0) < 0) | (np.diff(rows.files, prepend=-1) != 0))
            order = np.lexsort((rows.times, series))
            rows, series, runs = rows.at(order), series[order], runs[order]
        found, ranges = [], np.full((rows.files.max() + 1 - rows.files.min(), rows.values.shape[1], 2), np.nan)
        for column, values in enumerate(rows.values.T):
            kept = ~np.isnan(values)
            at: np.ndarray | slice = slice(None) if kept.all() else np.flatnonzero(kept)
            own, owner = rows._replace(values=values).at(at), series[at]
            if runs is not None and len(owner):
                distinct = self._distinct(own, owner, runs[at])
                own, owner = own.at(distinct), owner[distinct]
            if len(owner):
                found.append(self._sums(own, owner, column, ranges[:, column], rows.files.min()))
        return np.concatenate([np.zeros(0, SUMS), *found]), ranges

    def _sums(self, rows: Rows, series: np.ndarray, column: int, ranges: np.ndarray, first_file: int) -> np.ndarray:
        stepping, gap = self.stepping, self.stepping.gaps[column]
        slots, markers, covers = (
            stepping.slots(rows.times, gap),
            marker_of(rows.values),
            self._covers(rows.times, series, gap),
        )
        edges = (np.diff(series, prepend=-1) != 0) | (np.diff(slots, prepend=0) != 0)
        if stepping.repeats in ("first", "last"):
            starts = np.flatnonzero(edges)
            at = starts if stepping.repeats == "first" else np.append(starts[1:], len(edges)) - 1
            rows, slots, covers, edges = rows.at(at), slots[at], np.add.reduceat(covers, starts), edges[starts]
            markers = markers if markers is None else markers[at]
        starts = np.flatnonzero(edges if markers is None else edges | (np.diff(markers, prepend=0) != 0))
        sums = np.zeros(len(starts), SUMS)
        sums["slot"], sums["file"], sums["device"], sums["column"] = (
            slots[starts],
            rows.files[starts],
            rows.devices[starts],
            column,
        )
        sums["total"], sums["cover"] = np.add.reduceat(rows.values, starts), np.add.reduceat(covers, starts)
        sums["count"], sums["marker"] = np.diff(starts, append=len(slots)), 0 if markers is None else markers[starts]
        plain = sums["marker"] == 0
        for end, extreme in enumerate((np.fmin, np.fmax)):
            extreme.at(ranges[:, end], sums["file"][plain] - first_file, extreme.reduceat(rows.values, starts)[plain])
        return sums

    def _covers(self, times: np.ndarray, series: np.ndarray, gap: int) -> np.ndarray:
        """Each reading's share of a step. On a day when a logger kept another rate, it is judged by that."""

        def share(gap: int) -> float:
            return 1 / max(1, int(self.stepping.step / gap + 0.1)) if gap else 1.0

        covers, gaps = np.full(len(times), share(gap)), np.diff(times, prepend=times[0])
        starts = np.flatnonzero((np.diff(series, prepend=-1) != 0) | (np.diff(times // DAY, prepend=0) != 0))
        counts, usual = (
            np.diff(starts, append=len(times)),
            np.add.reduceat(abs(gaps - gap) <= gap // 4, starts, dtype=int),
        )
        odd = (counts >= _OWN_RATE_FROM) & (2 * usual < counts)
        for start, count in zip(starts[odd].tolist(), counts[odd].tolist(), strict=True):
            covers[start : start + count] = share(usual_gap(gaps[start + 1 : start + count]))
        return covers

    def _distinct(self, rows: Rows, series: np.ndarray, runs: np.ndarray) -> np.ndarray:
        """Which readings are no exact copy of the one before. Unless the user has said how, none may be blended."""
        same_time = np.append(False, (np.diff(series) == 0) & (np.diff(rows.times) == 0))
        if self.stepping.repeats != "error":
            return np.ones(len(series), bool)
        if (differs := same_time & (np.diff(rows.values, prepend=0) != 0)).any():
            raise InputError(self._repeated(rows, np.flatnonzero(differs)))
        kept = np.flatnonzero(~same_time)
        long = kept[(np.bincount(runs)[runs[kept]] >= _LONG_RUN) | self.together]
        run = rows.files[long] if len(np.unique(rows.files)) > 1 and self.together else runs[long]
        turns = np.flatnonzero((np.diff(run) != 0) & (np.diff(series[long]) == 0))
        if len(turns) > max(4 * len(np.unique(run)), len(long) / 4):
            one, other = (self.place(rows.files[at], rows.lines[at]) for at in long[turns[0] : turns[0] + 2])
            raise InputError(
                f"{one} and {other} belong to two records of the same hours, which must not be averaged. "
                f"{self._apart()}"
            )
        return ~same_time

    def _repeated(self, rows: Rows, at: np.ndarray) -> str:
        row, time = at[0], pd.Timestamp(rows.times[at[0]], unit="us")
        one, other = (self.place(rows.files[one], rows.lines[one]) for one in (row, row - 1))
        other = other.rpartition(", ")[2] if rows.files[row] == rows.files[row - 1] else other
        said = f"{one}: {show_instant(rows.times[row])} repeats the time of {other} with other values."
        in_one_night = (
            time.day_of_week == 6
            and time.hour < 4
            and np.ptp(rows.times[at][rows.times[at] < rows.times[row] + DAY]) <= HOUR
        )
        if not self.zoned and in_one_night and time.month in (3, 4, 9, 10, 11) and not self.advice():
            return (
                f"{said} That is the night when clocks go back. Give --zone, such as America/New_York or Europe/London."
            )
        if len(at) <= max(2, len(rows.times) / 100) and not self.advice():
            return f"{said} If one corrects the other, give --repeats first or --repeats last."
        return f"{said} {self._apart()}"

    def _apart(self) -> str:
        if advice := self.advice():
            return advice
        if self.together:
            return (
                "If the files are of different devices, give --device: their column, '(folder)' or '(file)'. "
                "If they hold different quantities, name each as a table of its own, in a pipeline."
            )
        return (
            "Check that --time has every column of the time. If a column tells the rows apart, give it as "
            "--device, --names or --where."
        )
