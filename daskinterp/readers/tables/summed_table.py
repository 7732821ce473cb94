"""One table's sums for each step, kept in a folder, so that only files that changed are read again."""

import json
import math
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from daskinterp.errors import InputError, StorageError, caught_warnings, warn
from daskinterp.fingerprints import fingerprint
from daskinterp.readers.tables.blended import find_divider
from daskinterp.readers.tables.cells import Opened, cells_of
from daskinterp.readers.tables.habits import Habits, inside, survey
from daskinterp.readers.tables.markers import MARKERS, judge
from daskinterp.readers.tables.rates import Rate
from daskinterp.readers.tables.records import Records
from daskinterp.readers.tables.steps import SUMS, Stepping, Summing
from daskinterp.readers.tables.table_files import TableFile, table_files
from daskinterp.readers.tables.table_options import TableForm
from daskinterp.readers.tables.timestamps import read_duration
from daskinterp.storage.checksums import checksum_of, passes
from daskinterp.storage.locations import Location
from daskinterp.version import __version__

VERSION = 1
_BYTES_AT_ONCE = 8 * 2**20
_MOST_NOTICES, _DIGITS_A_SPAN = 5, 48


class LostSums(StorageError):
    """The table's folder is then empty, so that its files are read anew."""


class _Read(NamedTuple):
    """What is known of a file whose sums are kept."""

    stamp: str
    number: int  # which its sums carry
    lead: int  # that of the first of the files that it was summed with
    # Arrays in hexadecimal, which is several times quicker than lists over tens of thousands of files.
    spans: str  # for each device: its number, and its first and last time
    ranges: str  # for each column: its least and greatest value


@dataclass
class _Kept:
    recipe: str = ""
    version: int = VERSION
    surveyed: list[list[str]] = field(default_factory=list)  # the name and the stamp of each file
    habits: dict[str, Any] = field(default_factory=dict)
    stepping: str = ""
    devices: dict[str, int] = field(default_factory=dict)
    files: dict[str, _Read] = field(default_factory=dict)
    pieces: dict[str, list[Any]] = field(default_factory=dict)  # the first and last slot, files' numbers, counts
    notices: dict[str, list[str]] = field(default_factory=dict)  # by the name of a file; "" for those of the survey
    next_number: int = 0


class SummedTable:
    """`name` tells the source from another with like files. Moving the project must not change it."""

    def __init__(
        self, source: Location, form: TableForm, name: str = "", span: tuple[float, float] = (-math.inf, math.inf)
    ) -> None:
        self.source, self.form, self._span = source, form, span
        self._recipe = fingerprint(__version__, VERSION, name, form, span)
        self._surveyed: Records | None = None

    @cached_property
    def files(self) -> list[TableFile]:
        """Listed before they are read, so that the next run sees a change made meanwhile."""
        return table_files(self.source)

    @cached_property
    def stamp(self) -> str:
        return fingerprint(self._recipe, "".join(file.name + file.stamp for file in self.files))

    def survey(self, folder: Location) -> Habits:
        """The first step. `folder` keeps the sums."""
        self._folder, self._kept = folder, self._recalled(folder)
        kept, first = self._kept, [[file.name, file.stamp] for file in self.files[: len(self._kept.surveyed) + 1]]
        # A survey that took every file that there was may have wanted more.
        if (
            not kept.surveyed
            or first[: len(kept.surveyed)] != kept.surveyed
            or (kept.habits["files"] < 0 and len(first) > len(kept.surveyed))
        ):
            with caught_warnings() as notices:
                habits, self._surveyed = survey(self.files, self.form, kept.devices, self._span)
            kept.surveyed, kept.notices[""] = [[file.name, file.stamp] for file in self.files[: habits.files]], notices
            kept.habits = asdict(habits) | {"files": -1 if habits.files == len(self.files) else habits.files}
        self.habits = replace(Habits(**kept.habits), rates=[Rate(*rate) for rate in kept.habits["rates"]])
        return self.habits

    def sum(self, step: int, origin: int, advanced: Callable[[int], None]) -> None:
        """The second. `advanced` is told how many more files are done."""
        habits, kept, form = self.habits, self._kept, self.form
        shift = (form.shift or "").strip().replace("\u2212", "-")
        by = read_duration(shift.lstrip("+-"), "--shift") * (-1 if shift[0] == "-" else 1) if shift.strip("0") else 0
        # Rounded, so that a survey of more rows seldom makes the sums stale.
        gaps = [rate.gap if rate.is_regular else int(float(f"{rate.gap:.2g}")) for rate in habits.rates[:-2]]
        self.stepping = Stepping(step, origin, gaps, habits.stamps, by, form.repeats)
        if kept.stepping != (stepping := fingerprint(self.stepping, habits.decimal, habits.orders, habits.zoned)):
            kept.stepping, kept.files = stepping, {}
        stamps = {file.name: file.stamp for file in self.files}
        self._forget({one.lead for name, one in kept.files.items() if stamps.get(name) != one.stamp})
        advanced(len(kept.files))
        with self._saving():
            if (records := self._surveyed) is not None:
                with closing(records):
                    surveyed = self.files[: len(kept.surveyed)]
                    if not any(file.name in kept.files for file in surveyed):
                        self._keep(surveyed, records, together=False)
                        advanced(len(surveyed))
            for files in _in_batches([file for file in self.files if file.name not in kept.files]):
                self._read(files, together=False)
                advanced(len(files))
            for files in self._overlapping():
                self._forget({kept.files[file.name].lead for file in files})
                self._read(files, together=True)
        notices = list(dict.fromkeys(text for texts in kept.notices.values() for text in texts))
        for text in notices[:_MOST_NOTICES]:
            warn(text)
        if len(notices) > _MOST_NOTICES:
            warn(f"{self.source} gave {len(notices) - _MOST_NOTICES} more warnings of these kinds.")

    @cached_property
    def devices(self) -> dict[str, int]:
        """The number of each that has rows."""
        present = set(_spans_of(self._kept.files.values())[:, 0].tolist())
        return {name: number for name, number in self._kept.devices.items() if number in present}

    @cached_property
    def slots(self) -> tuple[int, int]:
        """The first and the last step that has a row."""
        times = _spans_of(self._kept.files.values())[:, 1:].ravel()
        if not len(times):
            raise InputError(f"{self.source} has no rows from --start to --end. Check them against its dates.")
        ends = np.array([times.min(), times.max()])
        found = [self.stepping.slots(ends, gap) for gap in {*self.stepping.gaps}]
        return int(np.min(found)), int(np.max(found))

    @cached_property
    def counts(self) -> np.ndarray:
        """(column, marker): the readings in all."""
        counts = np.zeros((len(self.form.columns), len(MARKERS) + 1))
        for name, (*_, numbers, own) in self._kept.pieces.items():
            counts += own if self._live[numbers].all() else self._counted(self._piece(name))
        return counts

    def _counted(self, sums: np.ndarray) -> np.ndarray:
        shape = len(self.form.columns), len(MARKERS) + 1
        return np.bincount(sums["column"] * shape[1] + sums["marker"], sums["count"], math.prod(shape)).reshape(shape)

    def between(self, first: int, stop: int) -> Iterator[np.ndarray]:
        """The sums of these steps, less those of markers."""
        for name, (low, high, *_) in self._kept.pieces.items():
            if low < stop and high >= first:
                sums = self._piece(name)
                if low < first or high >= stop:
                    sums = sums[(sums["slot"] >= first) & (sums["slot"] < stop)]
                yield sums[~self._missing[sums["column"], sums["marker"]]] if self._missing.any() else sums

    @cached_property
    def _missing(self) -> np.ndarray:
        ranges = np.frombuffer(bytes.fromhex("".join(one.ranges for one in self._kept.files.values())), "<f8")
        ranges = ranges.reshape(-1, len(self.form.columns), 2)
        lows, highs = np.fmin.reduce(ranges[..., 0], initial=np.inf), np.fmax.reduce(ranges[..., 1], initial=-np.inf)
        return np.array(
            [judge(*each, self.source) for each in zip(self.counts, lows, highs, self.form.columns, strict=True)]
        )

    def _piece(self, name: str) -> np.ndarray:
        content = b""
        with suppress(FileNotFoundError):
            content = (self._folder / name).read_bytes()
        if not passes(content):
            self._folder.remove()
            raise LostSums(f"What was kept of {self.source} in {self._folder} was damaged. Run again.")
        sums = np.frombuffer(content, SUMS, len(content) // SUMS.itemsize)
        return sums if self._live[self._kept.pieces[name][2]].all() else sums[self._live[sums["file"]]]

    @cached_property
    def _live(self) -> np.ndarray:
        return np.isin(np.arange(self._kept.next_number), [one.number for one in self._kept.files.values()])

    def _read(self, files: Sequence[TableFile], together: bool) -> None:
        reader = self.habits.reader(self.form, self._kept.devices)
        with closing(Records()) as records, caught_warnings() as notices:
            for cells in cells_of(files, self.form):
                records.add(reader.read(cells))
            self._keep(files, records, together)
        for text in notices:
            name = next((file.name for file in files if file.name in text), files[0].name)
            self._kept.notices.setdefault(name, []).append(text)

    def _keep(self, files: Sequence[TableFile], records: Records, together: bool) -> None:
        kept, first = self._kept, self._kept.next_number
        kept.next_number += len(files)

        def advice() -> str | None:
            divider = find_divider(opened := Opened(files[0].open(self.form), self.form))
            return divider and divider.advice(opened)

        summing = Summing(
            self.stepping,
            together,
            lambda file, line: f"{files[file].location}, line {line}",
            advice,
            self.habits.zoned,
        )
        ranges, spans = np.full((len(files), len(self.form.columns), 2), np.nan), _Spans(len(files))
        # A row may come early for the step at which the record is to start.
        for rows in (inside(rows, (self._span[0] - self.stepping.step, self._span[1])) for rows in records.slabs()):
            if not len(rows.times):
                continue
            spans.add(rows.files, rows.devices, rows.times)
            sums, found = summing.of(rows)
            own = ranges[rows.files.min() :][: len(found)]
            own[..., 0], own[..., 1] = np.fmin(own[..., 0], found[..., 0]), np.fmax(own[..., 1], found[..., 1])
            if len(sums):
                sums["file"] += first
                name, content = f"{uuid.uuid4().hex}.sums", sums.tobytes()
                (self._folder / name).write_bytes(content + checksum_of(content))
                numbers, counts = np.unique(sums["file"]).tolist(), self._counted(sums).astype(int).tolist()
                kept.pieces[name] = [int(sums["slot"].min()), int(sums["slot"].max()), numbers, counts]
        for number, (file, own) in enumerate(zip(files, ranges.astype("<f8"), strict=True)):
            kept.files[file.name] = _Read(
                file.stamp, first + number, first + number * (not together), spans.of(number), own.tobytes().hex()
            )

    def _overlapping(self) -> list[list[TableFile]]:
        """Sets of files that have rows of one device over the same time, and that are not yet summed together."""
        read = [self._kept.files[file.name] for file in self.files]
        spans = _spans_of(read)
        owners = np.repeat(np.arange(len(read)), [len(one.spans) // _DIGITS_A_SPAN for one in read])
        spans = np.column_stack([spans, owners])[np.lexsort(spans.T[::-1])]
        if not ((np.diff(spans[:, 0]) == 0) & (spans[1:, 1] <= spans[:-1, 2])).any():
            return []
        leads = list(range(len(read)))

        def lead_of(number: int) -> int:
            while leads[number] != number:
                leads[number] = leads[leads[number]]
                number = leads[number]
            return number

        device, end, reaching = -1, 0, 0
        for own, first, last, number in spans.tolist():
            if own == device and first <= end:
                leads[lead_of(number)] = lead_of(reaching)
            if own != device or last > end:
                device, end, reaching = own, last, number
        sets: dict[int, list[int]] = {}
        for number in range(len(read)):
            sets.setdefault(lead_of(number), []).append(number)
        return [[self.files[at] for at in each] for each in sets.values() if len({read[at].lead for at in each}) > 1]

    def _forget(self, leads: set[int]) -> None:
        kept = self._kept
        kept.files = {name: one for name, one in kept.files.items() if one.lead not in leads}
        kept.notices = {name: texts for name, texts in kept.notices.items() if not name or name in kept.files}

    def _recalled(self, folder: Location) -> _Kept:
        with suppress(FileNotFoundError, ValueError, TypeError, AttributeError):
            kept = _Kept(**json.loads((folder / "files.json").read_bytes()))
            kept.files = {name: _Read(*one) for name, one in kept.files.items()}
            if kept.recipe == self._recipe and set(kept.pieces) <= set(folder.children()):
                return kept
        return _Kept(self._recipe)

    @contextmanager
    def _saving(self) -> Iterator[None]:
        """Even after a failure, so that mending one file does not mean reading all again."""
        kept = self._kept
        try:
            yield
        finally:
            live = {one.number for one in kept.files.values()}
            kept.pieces = {name: piece for name, piece in kept.pieces.items() if not live.isdisjoint(piece[2])}
            (self._folder / "files.json").write_bytes(json.dumps(vars(kept)).encode())
            for name in set(self._folder.children()) - {*kept.pieces, "files.json"}:
                (self._folder / name).remove()


class _Spans:
    """The first and the last time of each device in each file."""

    def __init__(self, files: int) -> None:
        self._found: list[dict[int, list[int]]] = [{} for _ in range(files)]

    def add(self, files: np.ndarray, devices: np.ndarray, times: np.ndarray) -> None:
        pairs = files * (devices.max() + 1) + devices
        if (np.diff(pairs) < 0).any():
            order = np.argsort(pairs, kind="stable")
            pairs, files, devices, times = pairs[order], files[order], devices[order], times[order]
        starts = np.flatnonzero(np.diff(pairs, prepend=-1))
        each = files[starts], devices[starts], np.minimum.reduceat(times, starts), np.maximum.reduceat(times, starts)
        for file, device, first, last in np.column_stack(each).tolist():
            span = self._found[file].setdefault(device, [device, first, last])
            span[1:] = min(span[1], first), max(span[2], last)

    def of(self, file: int) -> str:
        return np.array(list(self._found[file].values()), "<i8").tobytes().hex()


def _spans_of(files: Iterable[_Read]) -> np.ndarray:
    return np.frombuffer(bytes.fromhex("".join(one.spans for one in files)), "<i8").reshape(-1, 3)


def _in_batches(files: Iterable[TableFile]) -> Iterator[list[TableFile]]:
    batch, size = list[TableFile](), 0
    for file in files:
        if (size := size + file.size) > _BYTES_AT_ONCE and batch:
            yield batch
            batch, size = [], file.size
        batch.append(file)
    yield from [batch] * bool(batch)
