"""What a file says of its pictures beside their values: axes, pixel size and frame interval."""

import math
from dataclasses import dataclass, field
from typing import Any

FRAME, DEPTH, ROW, COLUMN, CHANNEL, BAND = "frame", "depth", "row", "column", "channel", "band"
SPACE = (DEPTH, ROW, COLUMN)

#: OME-Zarr's name of each unit, and OME-TIFF's symbol.
SYMBOLS = {
    "angstrom": "\u00c5",
    "picometer": "pm",
    "nanometer": "nm",
    "micrometer": "\u00b5m",
    "millimeter": "mm",
    "centimeter": "cm",
    "meter": "m",
    "kilometer": "km",
    "inch": "in",
    "nanosecond": "ns",
    "microsecond": "\u00b5s",
    "millisecond": "ms",
    "second": "s",
    "minute": "min",
    "hour": "h",
    "day": "d",
}
SECONDS = {
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": 86400.0,
}
_SPELLINGS = {symbol: name for name, symbol in SYMBOLS.items()} | {
    "um": "micrometer",
    "micron": "micrometer",
    "us": "microsecond",
    "usec": "microsecond",
    "msec": "millisecond",
    "sec": "second",
    "hr": "hour",
}
Step = tuple[float, str | None]


@dataclass(frozen=True)
class Calibration:
    """Axes go by TIFF's letters: T, Z, C, Y and X."""

    axes: str = ""  # in the file's order
    frame_axis: str = "T"  # a stack of slices that has no time is taken slice by slice
    steps: dict[str, Step] = field(default_factory=dict)  # by axis: the spacing and its unit
    rgb: bool = False
    eight_bit: bool = False
    ome: str | None = None  # "tiff", or the version of an OME-Zarr image

    @property
    def seconds_a_frame(self) -> float | None:
        size, unit = self.steps.get("T", (0.0, None))
        return size * SECONDS[unit] if unit in SECONDS else None


def known_steps(**given: tuple[Any, Any]) -> dict[str, Step]:
    """Those of (size, unit) by axis that state a size, with each unit under one name."""
    steps = {}
    for axis, (size, unit) in given.items():
        try:
            size = float(size)
        except (TypeError, ValueError):
            continue
        if 0 < size < math.inf:
            steps[axis] = size, _unit_name(unit)
    return steps


def _unit_name(unit: Any) -> str | None:
    # ImageJ writes the micro sign as an escape.
    text = str(unit or "").strip().replace("\\u00B5", "\u00b5").replace("\\u00b5", "\u00b5").replace("\u03bc", "\u00b5")
    for spelling in (text, text.removesuffix("s")):
        if name := _SPELLINGS.get(spelling) or (spelling in SYMBOLS and spelling):
            return name
    return None if text in ("", "pixel", "pixels") else text
