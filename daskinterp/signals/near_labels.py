"""Labels that are the same but for their writing: rounded, a turn of the globe apart, or in another calendar."""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.arrays import Array, Rows
from daskinterp.signals.labels import comparable
from daskinterp.signals.time_bounds import Period

# Labels that differ by more than this share of their spacing, or than rounding explains, are different labels.
_OF_SPACING, _TWO_DECIMALS, _OF_SIZE, _ALONE, _SECOND = 0.0099, 0.00501, 1e-5, 1e-9, 1.0
_BY_UNITS = {r"degrees?_?(north|N)": "latitude", r"degrees?_?(east|E)": "longitude"}
_BY_NAME = {"lat": "latitude", "latitude": "latitude", "lon": "longitude", "longitude": "longitude"}
# In these, a date is the same day of the year as in the others.
_CIVIL = {"standard", "gregorian", "proleptic_gregorian", "noleap", "365_day", "all_leap", "366_day"}
_FIELDS = ("year", "month", "day", "hour", "minute", "second")


def meaning(coordinate: xr.DataArray | xr.Variable | None, name: Hashable = None) -> str | None:
    """What CF's attributes say that a coordinate is. Where they say nothing, any `name` may."""
    attrs = {} if coordinate is None else coordinate.attrs
    if (
        coordinate is not None
        and coordinate.size
        and coordinate.dtype.kind in "MO"
        and is_date(coordinate.values.flat[0])
    ):
        return str(attrs.get("standard_name", "time"))
    units = str(attrs.get("units", ""))
    by_units = next((what for pattern, what in _BY_UNITS.items() if re.fullmatch(pattern, units)), None)
    by_name = _BY_NAME.get(str(name).lower()) if units in ("", "degree", "degrees") else None
    return attrs.get("standard_name") or by_units or by_name or (attrs.get("axis") and f"{attrs['axis']} in {units}")


def are_longitudes(*coordinates: xr.DataArray) -> bool:
    return all(meaning(one, one.name) in ("longitude", "grid_longitude") for one in coordinates)


def is_date(label: Any) -> bool:
    return isinstance(label, np.datetime64) or hasattr(label, "hour")


def label_positions(wanted: pd.Index, present: pd.Index, wraps: bool = False) -> Rows:
    """Where each wanted label is among those present, or -1. `wraps` says that they are longitudes."""
    if wanted.dtype.kind == present.dtype.kind == "f":
        wanted, present = map(pd.Index, comparable(wanted.to_numpy(), present.to_numpy()))
    found, numbers = present.get_indexer(wanted), as_lines(wanted, present)
    if (found >= 0).all() or numbers is None:
        return found
    asked, known = numbers
    allowed = _SECOND if wanted.dtype.kind in "Mm" else max(_TWO_DECIMALS, _OF_SIZE * abs(known).max())
    if all((one % 1 == 0).all() for one in numbers) and wanted.dtype.kind not in "Mm":
        allowed = 0  # whole numbers were not rounded apart
    for turn in (0, 360, -360) if wraps else (0,):
        at = pd.Index(np.sort(known)).get_indexer(asked + turn, method="nearest")
        at = np.argsort(known)[at]
        spacing = np.minimum(_spacings(asked), _spacings(known)[at])
        reach = np.where(np.isfinite(spacing), _OF_SPACING * spacing, _ALONE * abs(known[at]))
        found = np.where((found < 0) & (abs(known[at] - asked - turn) <= np.minimum(reach, allowed)), at, found)
    return found


def as_lines(one: pd.Index, other: pd.Index) -> tuple[Array, Array] | None:
    """Both as floats, times in seconds; None unless they lie on one line, with no label twice."""
    kinds = {index.dtype.kind if isinstance(index.dtype, np.dtype) else "O" for index in (one, other)}
    if not (kinds <= set("iuf") or kinds in ({"M"}, {"m"})) or one.hasnans or other.hasnans:
        return None
    values = [index.to_numpy() for index in (one, other)]
    if kinds & set("Mm"):
        values = [
            (part.astype(f"{part.dtype.kind}8[us]") - values[0][0].astype(f"{part.dtype.kind}8[us]"))
            / np.timedelta64(1, "s")
            for part in values
        ]
    first, second = (part.astype(float) for part in values)
    usable = all(np.isfinite(part).all() and len(np.unique(part)) == len(part) > 0 for part in (first, second))
    return (first, second) if usable else None


class DateKeys(NamedTuple):
    wanted: pd.Index
    present: pd.Index
    how: str  # for a message
    unmatchable: Array  # of the wanted dates: leap days, which another calendar may lack


def date_keys(wanted: pd.Index, present: pd.Index) -> DateKeys | None:
    """Numbers that are equal for dates which can only mean the same; None if there are none.

    `present` is the whole record, whose spacing tells whether these are months.
    """
    if not all(is_date(index[0]) and getattr(index, "tz", None) is None for index in (wanted, present)):
        return None
    calendars = [getattr(index[0], "calendar", "standard") for index in (wanted, present)]
    fields = list(map(_fields, (wanted, present)))
    asked, known = (pd.Index(12 * part[:, 0] + part[:, 1]) for part in fields)
    asked_at, known_at = places = [_place_in_month(part[:, 2]) for part in fields]
    if asked.is_unique and known.is_unique and (np.diff(np.sort(known)) == 1).any() and all(places):
        # Some models stamp a month's mean at its end, which is the first of the next.
        early, late = (asked, known) if known_at == "start" else (known, asked)
        is_doubtful = asked_at != known_at and "start" in places and ("end" in places or {*early + 1} == {*late})
        return None if is_doubtful else DateKeys(asked, known, "by month", np.zeros(len(asked), bool))
    if type(wanted[0]) is type(present[0]) or not {*calendars} <= _CIVIL:
        return None
    asked, known = map(_as_digits, fields)
    how = f"by date, across the calendars {calendars[0]} and {calendars[1]}"
    leap_days = (fields[0][:, 1:3] == (2, 29)).all(axis=1)
    return DateKeys(asked, known, how, leap_days) if asked.is_unique and known.is_unique else None


def period_keys(wanted: pd.Index, present: pd.Index, periods: Sequence[Period | None]) -> DateKeys | None:
    """As `date_keys`, where bounds show that the two stamp their periods at different places."""
    known, how = [one for one in periods if one], "by the periods that their bounds give"
    if not known or not all(is_date(index[0]) for index in (wanted, present)):
        return None
    sides, none = list(zip((wanted, present), periods, strict=True)), np.zeros(len(wanted), bool)
    if len(known) == 2 and known[0].stamped == known[1].stamped:
        return None
    if all(one.is_month for one in known):
        keys = []
        for index, period in sides:
            year, month, day = _fields(index).T[:3]
            # Without bounds, only a stamp at mid-month says which month is meant.
            if not period and _place_in_month(day) != "middle":
                return None
            keys.append(pd.Index(12 * year + month - (day == 1) * bool(period and period.stamped == "end")))
    elif len(known) == 2 and np.isclose(known[0].days, known[1].days) and type(wanted[0]) is type(present[0]):
        keys = [_as_digits(_fields(period.starts(index))) for index, period in sides if period]
    else:
        return None
    return DateKeys(keys[0], keys[1], how, none) if all(one.is_unique for one in keys) else None


def _fields(dates: Any) -> Array:
    return np.array([[getattr(date, name) for name in _FIELDS] for date in dates])


def _as_digits(fields: Array) -> pd.Index:
    return pd.Index(fields @ 100 ** np.arange(5, -1, -1))


def _place_in_month(days: Array) -> str | None:
    places = {"start": days == 1, "middle": (days >= 14) & (days <= 17), "end": days >= 28}
    return next((place for place, holds in places.items() if holds.all()), None)


def _spacings(labels: Array) -> Array:
    """From each to the nearest other."""
    order = np.argsort(labels)
    gaps = np.diff(labels[order], prepend=-np.inf, append=np.inf)
    return np.minimum(gaps[1:], gaps[:-1])[np.argsort(order)]
