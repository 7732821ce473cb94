"""Numbers that loggers write for a missing value, where the user has not named them."""

import numpy as np

from daskinterp.errors import warn

#: A reading's marker is its position here plus one, or else 0.
MARKERS = np.array(
    [-99999, -32768, -9999.9, -9999, -999.9, -999, -200, -99.9, -99, 999, 999.9, 9999, 9999.9, 65535, 99999, 999999]
)
_ALWAYS_NAMED = (-9999, -999, -200)
_OFTEN = 0.01


def marker_of(values: np.ndarray) -> np.ndarray | None:
    """None if no value is one."""
    if not len(values) or (values.min() > MARKERS[MARKERS < 0].max() and values.max() < MARKERS[MARKERS > 0].min()):
        return None
    at = np.minimum(np.searchsorted(MARKERS, values), len(MARKERS) - 1)
    return np.where(MARKERS[at] == values, at + 1, 0)


def judge(counts: np.ndarray, low: float, high: float, name: str, source: object) -> np.ndarray:
    """Which of a column's markers mean that a value is missing. `low` and `high` are those of its other values.

    `counts` and the result have the other values first.
    """
    missing = np.zeros(len(counts), bool)
    for number in np.flatnonzero(counts[1:]).tolist():
        marker, count = MARKERS[number], int(counts[number + 1])
        held = f"{source}: {name!r} is {marker:g} in {count:,} row(s)"
        if low > marker / 2 if marker < 0 else high < marker / 2:
            missing[number + 1] = True
            warn(
                f"{held}, far from its other values, so those are taken as missing. To confirm it, give "
                f"--missing {marker:g}."
            )
        elif marker in _ALWAYS_NAMED or (count > _OFTEN * counts[0] and not low < marker < high):
            warn(
                f"{held}, and has other values near that, so they are kept. If they mark gaps, give --missing "
                f"{marker:g}."
            )
    return missing
