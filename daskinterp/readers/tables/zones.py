"""Time zones as people name them, and local times as UTC through both changes of the clocks."""

import re
import zoneinfo
from collections.abc import Callable
from datetime import datetime, timedelta, timezone, tzinfo
from functools import lru_cache

import numpy as np
import pandas as pd

from daskinterp.errors import InputError, suggestion

#: Hours ahead of UTC. CST and IST are absent, since each is in wide use for several zones.
_SHORT_NAMES = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    **dict.fromkeys(("bst", "cet", "west"), 1),
    "cest": 2,
    "eet": 2,
    "eest": 3,
    "awst": 8,
    "jst": 9,
    "kst": 9,
    "acst": 9.5,
    "aest": 10,
    "acdt": 10.5,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "edt": -4,
    "est": -5,
    "cdt": -5,
    "mdt": -6,
    "mst": -7,
    "pdt": -7,
    "pst": -8,
    "akdt": -8,
    "akst": -9,
    "hst": -10,
}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+\u2212]?)(\d\d?)(?::?(\d\d)|(\.\d+))?")
_IN_NAME = re.compile(
    r"[ ,_(\[]*(?<![a-z])(utc|gmt)( ?[-+]\d\d?(?::?\d\d)?)?(?:[)\]]|(?![a-z])|(?=date|time))", re.IGNORECASE
)
ZONE_COLUMN = re.compile(r"(time ?)?zone|tz( cd)?|(utc|gmt) offset")


@lru_cache(256)
def zone_named(text: str) -> tzinfo | None:
    """For a name such as Europe/London, an offset, or a short name such as EST, which is a fixed offset."""
    plain = text.strip().lower()
    if plain in _SHORT_NAMES:
        return timezone(timedelta(hours=_SHORT_NAMES[plain]))
    if match := _OFFSET.fullmatch(plain):
        hours = int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0)
        return timezone(timedelta(hours=hours if match[1] in ("", "+") else -hours)) if hours <= 14 else None
    name = _known_zones().get(plain.replace(" ", "_")) if "/" in plain else None
    return zoneinfo.ZoneInfo(name) if name else None


def unknown_zone(text: str) -> InputError:
    places = {name.rpartition("/")[2].lower(): name for name in sorted(_known_zones().values()) if "/" in name}
    place = places.get(text.strip().lower().replace(" ", "_"))
    near = f"Did you mean {place!r}?" if place else suggestion(text, places.values())
    return InputError(
        f"--zone cannot be {text!r}. Give a name such as America/Chicago, an offset such as '-06:00' for a clock that "
        f"never changes, or the column that holds the zone. {near if near.startswith('Did') else ''}".strip()
    )


def zone_in_text(text: str) -> str | None:
    """The zone that a column's name or a title gives, as "Date Time, GMT-05:00" does."""
    match = _IN_NAME.search(text.replace("_", " "))
    return match and (match[2] or "utc").strip()


def without_zone(name: str) -> str:
    return _IN_NAME.sub("", name)


@lru_cache(16)
def short_names(zone: tzinfo | None) -> dict[str, int]:
    """In minutes. A named zone settles what its own short names mean."""
    own = (datetime(2024, month, 15, tzinfo=zone) for month in (1, 7) if isinstance(zone, zoneinfo.ZoneInfo))
    named = {str(one.tzname()).lower(): (one.utcoffset() or timedelta()) // timedelta(minutes=1) for one in own}
    return {name: round(60 * hours) for name, hours in _SHORT_NAMES.items()} | named


class Localiser:
    """Turns a table's local times into UTC. The order of the rows tells apart the two hours that have one name."""

    def __init__(self) -> None:
        self._seen: dict[tuple[int, ...], set[int]] = {}
        self._gone_back: set[tuple[int, ...]] = set()

    def to_utc(
        self, times: np.ndarray, zone: tzinfo, series: np.ndarray, skipped: Callable[[np.ndarray], None]
    ) -> np.ndarray:
        """`series` is (row, anything), alike for the rows of one series. `skipped` is told of times that never were."""
        if (fixed := zone.utcoffset(None)) is not None:
            return times - fixed // timedelta(microseconds=1)
        index = pd.DatetimeIndex(times.view("M8[us]"))
        one, other = (index.tz_localize(zone, np.full(len(index), dst), "shift_forward") for dst in (True, False))
        if (never := np.asarray(one.tz_localize(None) != index)).any():
            skipped(np.flatnonzero(never))
        first, second = np.sort(
            [one.to_numpy("M8[us]").view("i8") for one in (one.tz_convert(None), other.tz_convert(None))], axis=0
        )
        way = 1 if 2 * (np.diff(times) < 0).sum() <= np.count_nonzero(np.diff(times)) else -1
        for row in np.flatnonzero(first != second).tolist():
            key, time = (*series[row].tolist(), int(first[row]) // (7 * 86_400 * 10**6)), way * int(times[row])
            seen = self._seen.setdefault(key, set())
            if time < max(seen, default=time):
                self._gone_back.add(key)
            if (key in self._gone_back or time in seen) == (way > 0):
                first[row] = second[row]
            seen.add(time)
        return first


@lru_cache(1)
def _known_zones() -> dict[str, str]:
    return {name.lower(): name for name in zoneinfo.available_timezones()}
