"""Timestamps as people write them, read as microseconds since 1970."""

import re
from contextlib import suppress
from datetime import date
from functools import lru_cache

import numpy as np
import pandas as pd

from daskinterp.errors import InputError
from daskinterp.storage.locations import Location

NOT_A_TIME = np.iinfo(np.int64).min
SECOND = 10**6
DAY = 86_400 * SECOND
# The unit and the origin of each kind of numeric timestamp.
COUNTERS = {"unix": (SECOND, 0), "unix-ms": (SECOND // 1000, 0), "excel": (DAY, -25_569 * DAY)}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? +)?"
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_SEPARATED = rf"{_PART}[-/., ]+{_PART}[-/., ]+(\d{{1,4}})\.?"
_DATE = re.compile(rf"{_WEEKDAY}(?:(\d{{4}})(\d\d)(\d\d)|{_SEPARATED})(?!\d)")
_CLOCK = re.compile(
    r"(?:[t ,_]+(\d\d?)(?:[:.]?(\d\d)(?:[:.]?(\d\d)(?:[.,](\d+))?)?)? ?(?:([ap])\.?m\.?)?"
    r" ?(z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?)?"
)
# Spreadsheets and Parquet write a date that has a time column beside it with a time of midnight.
_IDLE_MIDNIGHT = re.compile(r"[t ]00?:00(?::00(?:\.0+)?)?(?= \d)")


class TimestampReader:
    """Reads each date both day first and month first, until the file has shown which it uses."""

    def __init__(self, source: Location, day_first: bool | None, time_format: str | None) -> None:
        self.source, self.time_format = source, time_format
        self.orders = [0, 1] if day_first is None else [0 if day_first else 1]
        self.doubt: str | None = None  # the first date that can be read both ways
        self.proof = "--day-first" if day_first else "--month-first"  # what ruled out the other order
        self.zoned: dict[bool, int] = {}  # the first line with, and without, a time zone

    def read(self, cells: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """Times as (row, order): day first, then month first, with NOT_A_TIME where that fails."""
        texts = [" ".join(" ".join(row).split()) for row in cells.tolist()]
        if self.time_format:
            return np.repeat(_read_formatted(texts, self.time_format)[:, None], 2, axis=1)
        table = np.array([_read(text) for text in texts], np.int64)
        times, readable = table[:, :2], (table[:, :2] != NOT_A_TIME)
        for zoned in (False, True):
            if (rows := (table[:, 2] == zoned) & readable.any(axis=1)).any():
                self.zoned.setdefault(zoned, lines[rows][0])
        if len(self.zoned) > 1:
            raise InputError(
                f"{self.source}: line {self.zoned[True]} has a time zone but line {self.zoned[False]} has "
                "none. Give every timestamp a zone, or none."
            )
        if self.doubt is None and (rows := readable.all(axis=1) & (times[:, 0] != times[:, 1])).any():
            self.doubt = f"line {lines[rows][0]}: {texts[rows.argmax()]!r}"
        self._narrow_orders(readable, texts, lines)
        return times

    @property
    def gives_utc(self) -> bool:
        """Whether the times read so far are known to be UTC, rather than some clock's."""
        return True in self.zoned or bool(re.search("^unix|%[zZ]", self.time_format or ""))

    def _narrow_orders(self, readable: np.ndarray, texts: list[str], lines: np.ndarray) -> None:
        telling = readable[:, 0] != readable[:, 1]
        if len(self.orders) == 2 and telling.any():
            row = telling.argmax()
            self.orders, self.proof = [int(readable[row].argmax())], f"line {lines[row]}, {texts[row]!r}"
        if (against := telling & ~readable[:, self.orders[0]]).any():
            raise InputError(
                f"{self.source}, line {lines[against][0]}: {texts[against.argmax()]!r} cannot have the "
                f"{('day', 'month')[self.orders[0]]} first, which goes against {self.proof}. "
                "Write every date one way, and check --day-first and --month-first."
            )

    def settled_order(self) -> int:
        """The column of `read` that holds, once the whole file has been read."""
        if len(self.orders) == 2 and self.doubt:
            raise InputError(
                f"{self.source}, {self.doubt} may have the day or the month first, and no other date "
                "settles it. Give --day-first or --month-first."
            )
        return self.orders[0]


def read_instant(text: str, option: str) -> int:
    day_first, month_first, _ = _read(text.strip())
    if day_first == NOT_A_TIME or day_first != month_first:
        raise InputError(f"{option} cannot be {text!r}. Write it as 2024-03-01 or 2024-03-01T18:00.")
    return day_first


def read_duration(text: str, option: str) -> int:
    """Microseconds in "7D", "15min", "2 weeks" or "day"."""
    units = {"w": 7 * DAY, "d": DAY, "h": 3600 * SECOND, "min": 60 * SECOND, "s": SECOND, "ms": 1000, "us": 1}
    words = {"week": "w", "day": "d", "hour": "h", "minute": "min", "second": "s"}
    if match := re.fullmatch(r"(\d{1,9}(?:\.\d+)?)? ?([a-z]+)", text.strip().lower()):
        unit = units.get(words.get(match[2].removesuffix("s"), match[2]), 0)
        if 0 < (length := round(float(match[1] or 1) * unit)) < 36_525 * DAY:
            return length
    raise InputError(f"{option} cannot be {text!r}. Give a fixed length such as 15min, 1h, day, 7D or week.")


def show_instant(microseconds: int) -> str:
    return str(pd.Timestamp(np.datetime64(int(microseconds), "us")))


def show_duration(microseconds: int) -> str:
    units = {"D": DAY, "h": 3600 * SECOND, "min": 60 * SECOND, "s": SECOND, "ms": 1000, "us": 1}
    return next(f"{microseconds // unit}{name}" for name, unit in units.items() if microseconds % unit == 0)


def _read(text: str) -> tuple[int, int, bool]:
    """The time with the day first, with the month first, and whether it has a zone."""
    text = text.lower().removeprefix("'")
    match = _DATE.match(text)
    clock = match and _read_clock(text[match.end() :])
    if not match or not clock:
        return NOT_A_TIME, NOT_A_TIME, False
    day_first, month_first = _read_date(match.groups())
    return (
        NOT_A_TIME if day_first is None else day_first + clock[0],
        NOT_A_TIME if month_first is None else month_first + clock[0],
        clock[1],
    )


@lru_cache(2**12)
def _read_date(groups: tuple[str | None, ...]) -> tuple[int | None, int | None]:
    a, b, c = filter(None, groups)
    if a.isalpha():
        readings = [(c, a, b)] * 2
    elif len(a) == 4:
        readings = [(a, b, c)] * 2
    else:
        readings = [(c, b, a)] * 2 if b.isalpha() else [(c, b, a), (c, a, b)]
    return _midnight(*readings[0]), _midnight(*readings[1])


def _midnight(year: str, month: str, day: str) -> int | None:
    if len(year) not in (2, 4):
        return None
    century = 0 if len(year) == 4 else 2000 if year < "69" else 1900
    with suppress(ValueError):
        number = MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        return (date(century + int(year), number, int(day)) - date(1970, 1, 1)).days * DAY
    return None


@lru_cache(2**12)
def _read_clock(text: str) -> tuple[int, bool] | None:
    """Microseconds from midnight, less any zone's offset, and whether there is a zone."""
    match = _CLOCK.fullmatch(_IDLE_MIDNIGHT.sub("", text, count=1))
    if not match:
        return None
    hours, minutes, seconds = (int(part or 0) for part in match.groups()[:3])
    fraction, half, utc, sign, zone_hours, zone_minutes = match.groups()[3:]
    if minutes > 59 or seconds > 59 or (hours, minutes, seconds) > (24, 0, 0) or (half and hours > 12):
        return None
    if half:
        hours = hours % 12 + 12 * (half == "p")
    offset = int(f"{sign}1") * (60 * int(zone_hours) + int(zone_minutes or 0)) if sign else 0
    whole = 3600 * hours + 60 * (minutes - offset) + seconds
    return whole * SECOND + round(float(f"0.{fraction or 0}") * SECOND), bool(utc or sign)


def _read_formatted(texts: list[str], time_format: str) -> np.ndarray:
    if time_format in COUNTERS:
        return np.array([_read_count(text, *COUNTERS[time_format]) for text in texts], np.int64)
    try:
        parsed = pd.to_datetime(texts, format=time_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"--time-format {time_format!r} is not a strptime format: {error}.") from None
    return parsed.tz_localize(None).to_numpy("datetime64[us]").view(np.int64)


def _read_count(text: str, unit: int, origin: int) -> int:
    """A count of units since the origin, with perhaps a time of day from a column beside it."""
    count, _, rest = text.lower().partition(" ")
    clock = _read_clock(f" {rest}") if ":" in rest else None if rest else (0, False)
    # A count of days is saved with too few digits to mean anything below a second.
    precision = SECOND if unit == DAY else 1
    with suppress(ValueError):
        if clock and abs(elapsed := float(count.replace(",", ".")) * unit) < 2**58:
            return origin + round(elapsed / precision) * precision + clock[0]
    return NOT_A_TIME
