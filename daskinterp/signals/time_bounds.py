"""The stretch of time that each signal stands for, as CF's bounds give it."""

import datetime
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.arrays import Array
from daskinterp.errors import InputError, warn
from daskinterp.signals.labels import as_numbers, kind_of

# Attributes of a time coordinate. Its bounds have a dimension of their own, and so cannot go with an array.
_DAYS, _STAMPED = "period_in_days", "stamped_at"
_SHARES = {"start": 0.0, "middle": 0.5, "end": 1.0}
_SHORTEST_MONTH, _LONGEST_MONTH = 28, 31
_OTHER_RATE = 1.5


class Period(NamedTuple):
    days: float
    stamped: str  # which of its start, middle and end a label marks

    @classmethod
    def of(cls, coordinate: xr.DataArray) -> "Period | None":
        days, stamped = (coordinate.attrs.get(key) for key in (_DAYS, _STAMPED))
        return cls(float(days), stamped) if isinstance(days, float) and stamped in _SHARES else None

    @property
    def is_month(self) -> bool:
        return _SHORTEST_MONTH <= self.days <= _LONGEST_MONTH

    def starts(self, labels: pd.Index) -> list[Any]:
        before = datetime.timedelta(seconds=round(86400 * self.days * _SHARES[self.stamped]))
        return [label - before for label in labels]


def period_attributes(labels: Array, bounds: Array) -> dict[str, Any]:
    """Empty, unless both are dates, and the bounds lie alike around every label."""
    labels = labels.ravel()
    if bounds.size != 2 * labels.size or bounds.shape[-1:] != (2,) or not _are_dates(labels, bounds.ravel()):
        return {}
    at, start, end = (as_numbers(one, labels) for one in (labels, *bounds.reshape(-1, 2).T))
    for stamped, share in _SHARES.items() if (end > start).all() else ():
        if (abs(start + share * (end - start) - at) <= 0.1 * (end - start)).all():
            return {_DAYS: float(np.median(end - start)), _STAMPED: stamped}
    return {}


def with_periods(given: Any) -> Any:
    """A Dataset whose times say what their bounds do. It reads the bounds."""
    if not isinstance(given, xr.Dataset):
        return given
    found: dict[Hashable, xr.DataArray] = {}
    for name, times in given.coords.items():
        bounds = times.attrs.get("bounds") or times.encoding.get("bounds")
        if times.dtype.kind in "MO" and isinstance(bounds, str) and bounds in given.variables:
            found[name] = times.assign_attrs(period_attributes(times.values, given[bounds].values))
    return given.assign_coords({name: times.variable for name, times in found.items()})


def check_rates(own: Array, period: Period | None, record: Array, role: str, owner: str) -> None:
    """A month's mean may carry the date of one day of a daily record, and is no reference for that day."""
    if len(record) < 2 or not (_are_dates(own) and _are_dates(record)):
        return
    step = float(np.median(np.diff(np.sort(as_numbers(record, record)))))
    remedy = f"Average {owner} over the same periods first, as with resample(time='MS').mean()"
    if period and period.days > _OTHER_RATE * step:
        raise InputError(
            f"By its bounds, each signal of {role} spans {period.days:.3g} day(s), and {owner} has one every "
            f"{step:.3g}. {remedy}."
        )
    dates = pd.Index(own).sort_values()
    if not period and len(dates) > 2 and _OTHER_RATE * step < _SHORTEST_MONTH:
        one_a_month = (np.diff([12 * date.year + date.month for date in dates]) == 1).all()
        if one_a_month and any(all(date.day in days for date in dates) for days in ((1,), (15, 16), range(28, 32))):
            warn(
                f"{role} has one signal a month, and each is paired with the signal of {owner} at that date alone. "
                f"If they are monthly means, that is wrong. {remedy}."
            )


def _are_dates(*arrays: Array) -> bool:
    dated = all(
        one.size and (one.dtype.kind == "M" or hasattr(one[0], "calendar")) and not pd.isna(one).any() for one in arrays
    )
    return dated and len({kind_of(one) for one in arrays}) == 1
