"""Alpha labels: as numbers, and matched between arrays."""

import datetime
from collections.abc import Mapping, Sequence, Sized
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError, listing


def plain_labels(coordinate: xr.DataArray, owner: str) -> Array:
    """One coordinate of alpha as numbers, datetime64, timedelta64 or cftime dates."""
    if isinstance(coordinate.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(coordinate.to_index()).tz_convert(None).to_numpy()
    values = np.asarray(coordinate.values)
    if values.dtype.kind == "O" and all(isinstance(value, datetime.date) for value in values):
        values = pd.to_datetime(values, utc=True).tz_convert(None).to_numpy()
    if values.dtype.kind not in "iufMm" and not isinstance(values[0], cftime.datetime):
        raise InputError(
            f"The alpha {coordinate.name!r} of {owner} must hold numbers or dates, and holds "
            f"{listing(map(repr, values[:3].tolist()))}. Convert it, with pandas.to_datetime or astype(float)."
        )
    if pd.isna(values).any() or (values.dtype.kind == "f" and np.isinf(values).any()):
        raise InputError(f"The alpha {coordinate.name!r} of {owner} has missing or infinite values. Drop them.")
    return _subtractable(values, values)


def zone_of(coordinate: xr.DataArray) -> str | None:
    """The name of a coordinate's time zone. One that has no name that pandas reads back counts as UTC."""
    first = coordinate.values.flat[0] if coordinate.dtype == object else None
    zone = getattr(coordinate.dtype, "tz", None) or getattr(first, "tzinfo", None)
    try:
        return None if zone is None else str(pd.DatetimeTZDtype(tz=str(zone)).tz)
    except (LookupError, ValueError):
        return "UTC"


def in_zones(columns: Sequence[Array], names: Sequence[str], zones: Mapping[str, str]) -> list[Any]:
    """Labels in the time zones that they came in. Inside, they are held as UTC with no zone."""
    return [
        pd.DatetimeIndex(column, tz="UTC").tz_convert(zones[name]) if name in zones else column
        for column, name in zip(columns, names, strict=True)
    ]


def is_dated(labels: Array) -> bool:
    return labels.dtype.kind in "MmO"


def kind_of(labels: Array) -> str:
    if labels.dtype.kind == "O":
        return f"dates of the {labels[0].calendar} calendar"
    return {"M": "dates", "m": "durations"}.get(labels.dtype.kind, "numbers")


def as_numbers(labels: Array, origin: Array) -> Array:
    """Numbers as they are, and dates as days since `origin[0]`, which keeps their precision."""
    if labels.dtype.kind == "O":
        return np.array([(label - origin[0]) / datetime.timedelta(days=1) for label in labels])
    if not is_dated(labels):
        return labels.astype(float)
    return (_subtractable(labels, origin) - _subtractable(origin, labels)[0]) / np.timedelta64(1, "D")


def as_index(columns: Sequence[Array], names: Sequence[str]) -> pd.Index:
    if len(columns) > 1:
        return pd.MultiIndex.from_arrays(columns, names=names)
    return pd.Index(columns[0], name=names[0])


def parse_labels(given: Any, like: Sequence[Array], names: Sequence[str], zones: Mapping[str, str]) -> list[Array]:
    """A user's list of alphas, as one column for each coordinate, in the types of `like`.

    As in `sel`, a time with no zone is in that of its coordinate.
    """
    if isinstance(given, xr.DataArray):
        given = given.to_index() if isinstance(given.dtype, pd.DatetimeTZDtype) and given.ndim else given.values
    items: list[Any] = [given] if np.isscalar(given) or not np.iterable(given) else list(given)
    if not items:
        raise InputError("The list of nodes is empty. Name at least one alpha.")
    if len(names) == 1:
        columns = [[item[0] if isinstance(item, tuple | list) and len(item) == 1 else item for item in items]]
    elif all(isinstance(item, Sized) and len(item) == len(names) for item in items):
        columns = [list(column) for column in zip(*items, strict=True)]
    else:
        raise InputError(f"Each node needs a value for each of {listing(names)}; the first is {items[0]!r}.")
    try:
        return [_convert(*each) for each in zip(columns, like, map(zones.get, names), strict=True)]
    except (ValueError, TypeError):
        kinds = listing(kind_of(labels) for labels in like)
        raise InputError(f"The nodes ({listing(items)}) are not alphas of these data, which are {kinds}.") from None


def find_labels(wanted: Sequence[Array], among: Sequence[Array], names: Sequence[str]) -> Rows:
    """The position of each wanted alpha, and -1 for one that is absent."""
    pairs = [comparable(one, other) for one, other in zip(wanted, among, strict=True)]
    asked, known = (as_index(columns, names) for columns in zip(*pairs, strict=True))
    return known.get_indexer(asked)


def comparable(one: Array, other: Array) -> tuple[Array, Array]:
    """Labels in one precision, since 0.1 in single precision is not 0.1 in double."""
    if {one.dtype, other.dtype} == {np.dtype("float32"), np.dtype("float64")}:
        rounded = one.astype("float32"), other.astype("float32")
        if all(len(np.unique(new)) == len(np.unique(old)) for new, old in zip(rounded, (one, other), strict=True)):
            return rounded
    return one, other


def label_texts(columns: Sequence[Array]) -> list[str]:
    """Alphas as a person would write them."""
    texts = [[text.removesuffix(" 00:00:00") for text in pd.Index(column).astype(str)] for column in columns]
    return [parts[0] if len(parts) == 1 else f"({', '.join(parts)})" for parts in zip(*texts, strict=True)]


def public_labels(columns: Sequence[Array]) -> Array:
    """Alphas as users get them, and can pass to `sel` or back in: labels, or tuples of labels."""
    return columns[0].copy() if len(columns) == 1 else pd.MultiIndex.from_arrays(columns).to_numpy()


def _subtractable(dates: Array, others: Array) -> Array:
    """In nanoseconds, a difference of over 292 years overflows without a word."""
    if dates.dtype != "datetime64[ns]" or not len(dates) or not len(others):
        return dates
    ends = np.array([end.astype("datetime64[Y]") for part in (dates, others) for end in (part.min(), part.max())])
    return dates.astype("datetime64[us]") if np.ptp(ends).astype(int) > 290 else dates


def _convert(items: list[Any], like: Array, zone: str | None) -> Array:
    if like.dtype.kind == "O":
        calendar = like[0].calendar
        return np.array(
            [
                item
                if isinstance(item, cftime.datetime)
                else xr.date_range(str(item), periods=1, calendar=calendar, use_cftime=True)[0]
                for item in items
            ]
        )
    if is_dated(like) and np.asarray(items).dtype.kind in "iuf":
        raise TypeError
    if like.dtype.kind == "M":
        if zone:
            times = (pd.to_datetime(item, format="ISO8601") for item in items)
            items = [time if time.tz else time.tz_localize(zone) for time in times]
        return pd.to_datetime(items, format="ISO8601", utc=True).tz_convert(None).to_numpy()
    if like.dtype.kind == "m":
        return pd.to_timedelta(items).to_numpy()
    numbers = np.asarray(items)
    if numbers.dtype.kind not in "iuf" or numbers.ndim != 1:
        raise TypeError
    return numbers
