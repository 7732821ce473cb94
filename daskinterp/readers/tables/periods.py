"""When the sensors stood beside the reference."""

from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import TypeAlias

import numpy as np

from daskinterp.errors import InputError, listing, suggestion, warn
from daskinterp.readers.tables.timestamps import DAY, read_instant
from daskinterp.readers.tables.zones import Localiser

Spans: TypeAlias = Sequence[Sequence[str]]
#: The same for all devices, or each one's own.
Periods: TypeAlias = Spans | Mapping[str, Spans]


def read_periods(periods: Periods, devices: Sequence[str], zone: tzinfo | None) -> list[list[tuple[int, int]]]:
    """For each device, the starts and the ends. `zone` is the reference's. A last day is included whole."""
    if not isinstance(periods, Mapping):
        return [[_span(span, zone) for span in periods]] * max(1, len(devices))
    for name in periods:
        if name not in devices:
            advice = suggestion(name, devices) if devices else "Give one list, or give the observed table's --device."
            raise InputError(f"--periods names {name!r}, which is no device. {advice}")
    if absent := [name for name in devices if name not in periods]:
        warn(f"--periods has none for {listing(absent)}, so those get the shared filter, under a wider interval.")
    return [[_span(span, zone) for span in periods.get(name, ())] for name in devices]


def within(spans: list[list[tuple[int, int]]], starts: np.ndarray, step: int) -> np.ndarray:
    """(device, step): whether a step that begins at each of `starts` lies wholly in a period."""
    found = np.zeros((len(spans), len(starts)), bool)
    for own, marks in zip(spans, found, strict=True):
        for first, last in own:
            marks |= (starts >= first) & (starts + step <= last)
    return found


def _span(span: Sequence[str], zone: tzinfo | None) -> tuple[int, int]:
    ends = []
    for is_last, text in enumerate(span):
        time, zoned = read_instant(text, "A period's end" if is_last else "A period's start")
        time += DAY * (is_last and len(text.strip()) <= len("2025-03-14"))
        if zone and not zoned:
            time = int(Localiser().to_utc(np.array([time]), zone, np.zeros((1, 0), int), lambda _: None)[0])
        ends.append(time)
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError(
            f"A period is its start and then its end, as in [2025-03-01, 2025-03-14], and not {list(span)}."
        )
    return ends[0], ends[1]
