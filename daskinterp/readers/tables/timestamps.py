"""Timestamps as people write them, read as microseconds since 1970."""

import re
from contextlib import suppress
from datetime import date, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from daskinterp.errors import InputError
from daskinterp.readers.tables.zones import short_names

NOT_A_TIME = np.iinfo(np.int64).min
SECOND = 10**6
HOUR, DAY = 3600 * SECOND, 86_400 * SECOND
# The unit and the origin of each kind of numeric timestamp.
COUNTERS = {"unix": (SECOND, 0), "unix-ms": (SECOND // 1000, 0), "excel": (DAY, -25_569 * DAY)}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
#: What may come first in a date of three small numbers.
ORDERS = ("day", "month", "year")

_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]? +)?"
_PART = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_SEPARATED = rf"{_PART}[-/., ]+{_PART}[-/., ]+(\d{{1,4}})\.?"
_DATE = re.compile(rf"{_WEEKDAY}(?:(\d{{4}})(\d\d)(\d\d)|{_SEPARATED})(?!\d)")
_CLOCK = re.compile(
    r"(?:[t ,_]+(\d\d?)(?:[:.]?(\d\d)(?:[:.]?(\d\d)(?:[.,](\d+))?)?)? ?(?:([ap])\.?m\.?)?"
    r" ?([a-z]{1,5})? ?(?:([-+])(\d\d?):?(\d\d)?)?)?"
)
# Spreadsheets and Parquet write a date that has a time column beside it with a time of midnight.
_IDLE_MIDNIGHT = re.compile(r"[t ]00?:00(?::00(?:\.0+)?)?(?= \d)")
_NO_DATE, _NO_CLOCK = (NOT_A_TIME,) * len(ORDERS), (NOT_A_TIME, 0)


class Stamps(NamedTuple):
    times: np.ndarray  # (row, order), with NOT_A_TIME where the text cannot be read in that order
    zoned: np.ndarray  # for each row, whether the text gave a zone, so that its time is UTC


def read_stamps(texts: pa.Array, time_format: str | None = None, zone: tzinfo | None = None) -> Stamps:
    """Dates and times of day each repeat, so only the distinct ones are parsed. `zone` settles short names."""
    if time_format:
        times = _read_formatted(texts, time_format)
        is_utc = bool(re.search("^unix|%[zZ]", time_format))
        return Stamps(np.repeat(times[:, None], len(ORDERS), axis=1), np.full(len(times), is_utc))
    dates, clocks = (part.dictionary_encode() for part in _halves(texts))
    days = np.array([_read_day(text) for text in dates.dictionary.to_pylist()], np.int64).reshape(-1, len(ORDERS))
    within = np.array([_read_clock(text, zone) for text in clocks.dictionary.to_pylist()], np.int64).reshape(-1, 2)
    times, (clock, zoned) = days[dates.indices.to_numpy()], within[clocks.indices.to_numpy()].T
    if not (days == NOT_A_TIME).any() and not (within == NOT_A_TIME).any():
        times += clock[:, None]
        return Stamps(times, zoned > 0)
    times = np.where((times == NOT_A_TIME) | (clock == NOT_A_TIME)[:, None], NOT_A_TIME, times + clock[:, None])
    odd = np.flatnonzero((times == NOT_A_TIME).all(axis=1))
    for row, text in zip(odd, texts.take(odd).to_pylist(), strict=True):
        times[row], zoned[row] = _read(text, zone)
    return Stamps(times, zoned > 0)


def is_timestamp(text: str) -> bool:
    return max(_read(text)[0]) != NOT_A_TIME


def read_instant(text: str, option: str) -> tuple[int, bool]:
    """The time, and whether it had a zone."""
    (day_first, month_first, _), zoned = _read(text)
    if day_first == NOT_A_TIME or day_first != month_first:
        raise InputError(f"{option} cannot be {text!r}. Write it as 2024-03-01 or 2024-03-01T18:00.")
    return day_first, zoned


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


def _halves(texts: pa.Array) -> tuple[pa.Array, pa.Array]:
    """Each text's date, and the rest. A row that this cuts wrongly is read whole afterwards."""
    lengths = pc.min_max(pc.binary_length(texts)).as_py()
    first = _DATE.match(texts[0].as_py().lower()) if len(texts) else None
    if first and lengths["min"] == lengths["max"] and pc.all(pc.string_is_ascii(texts)).as_py():
        raw = texts.view(pa.binary())
        return tuple(pc.binary_slice(raw, *ends).view(pa.string()) for ends in ((0, first.end()), (first.end(), 2**20)))
    parts = pc.extract_regex(texts, r"(?s)^(?P<date>[^ Tt]*)(?P<clock>.*)$")
    return parts.field("date"), parts.field("clock")


def _read(text: str, zone: tzinfo | None = None) -> tuple[tuple[int, ...], bool]:
    text = " ".join(text.lower().split()).removeprefix("'")
    match = _DATE.match(text)
    clock, zoned = _read_clock(text[match.end() :], zone) if match else _NO_CLOCK
    if not match or clock == NOT_A_TIME:
        return _NO_DATE, False
    return tuple(day if day == NOT_A_TIME else day + clock for day in _read_day(match[0])), bool(zoned)


@lru_cache(2**12)
def _read_day(text: str) -> tuple[int, ...]:
    """Its midnight in each order."""
    if not (match := _DATE.fullmatch(text.lower())):
        return _NO_DATE
    a, b, c = filter(None, match.groups())
    if a.isalpha() or len(a) == 4 or b.isalpha():
        readings = [(c, a, b) if a.isalpha() else (a, b, c) if len(a) == 4 else (c, b, a)] * len(ORDERS)
    else:
        readings = [(c, b, a), (c, a, b), (a, b, c)]
    return tuple(_midnight(*reading) for reading in readings)


def _midnight(year: str, month: str, day: str) -> int:
    century = 0 if len(year) == 4 else 2000 if year < "69" else 1900
    with suppress(ValueError):
        if len(year) in (2, 4):
            number = MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
            return (date(century + int(year), number, int(day)) - date(1970, 1, 1)).days * DAY
    return NOT_A_TIME


# Large enough for every second of a day.
@lru_cache(2**17)
def _read_clock(text: str, zone: tzinfo | None = None) -> tuple[int, int]:
    """Microseconds from midnight, less any zone's offset, and 1 if there is a zone."""
    match = _CLOCK.fullmatch(_IDLE_MIDNIGHT.sub("", text.lower(), count=1))
    if not match:
        return _NO_CLOCK
    hours, minutes, seconds = (int(part or 0) for part in match.groups()[:3])
    fraction, half, name, sign, zone_hours, zone_minutes = match.groups()[3:]
    offset = short_names(zone).get(name or "utc")
    if (
        minutes > 59
        or seconds > 59
        or (hours, minutes, seconds) > (24, 0, 0)
        or (half and hours > 12)
        or offset is None
    ):
        return _NO_CLOCK
    if half:
        hours = hours % 12 + 12 * (half == "p")
    if sign:
        offset = int(f"{sign}1") * (60 * int(zone_hours) + int(zone_minutes or 0))
    whole = 3600 * hours + 60 * (minutes - offset) + seconds
    return whole * SECOND + round(float(f"0.{fraction or 0}") * SECOND), int(bool(name or sign))


def _read_formatted(texts: pa.Array, time_format: str) -> np.ndarray:
    if time_format in COUNTERS:
        unit, origin = COUNTERS[time_format]
        with suppress(pa.ArrowInvalid):
            if abs(counts := texts.cast(pa.int64()).to_numpy()).max(initial=0) < 2**58 // unit:
                return origin + counts * unit
        return np.array([_read_count(" ".join(text.split()), unit, origin) for text in texts.to_pylist()], np.int64)
    try:
        plain = [" ".join(text.split()) for text in texts.to_pylist()]
        parsed = pd.to_datetime(plain, format=time_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(f"--time-format {time_format!r} is not a strptime format: {error}.") from None
    return parsed.tz_localize(None).to_numpy("datetime64[us]").view(np.int64)


def _read_count(text: str, unit: int, origin: int) -> int:
    """A count of units since the origin, with perhaps a time of day from a column beside it."""
    count, _, rest = text.lower().partition(" ")
    clock = _read_clock(f" {rest}")[0] if ":" in rest else NOT_A_TIME if rest else 0
    # A count of days is saved with too few digits to mean anything below a second.
    precision = SECOND if unit == DAY else 1
    with suppress(ValueError):
        if clock != NOT_A_TIME and abs(elapsed := float(count.replace(",", ".")) * unit) < 2**58:
            return origin + round(elapsed / precision) * precision + clock
    return NOT_A_TIME
