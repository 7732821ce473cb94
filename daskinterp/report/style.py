"""The plots' look, set on each figure so that matplotlib's global settings are left alone."""

import base64
import datetime
import io

import cftime
import matplotlib.dates
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from daskinterp.arrays import Array
from daskinterp.signals.labels import as_numbers

INK, MUTED, FAINT, RULE = "#1c2430", "#5d6877", "#aab2bd", "#e4e7ec"
ESTIMATE, NODES = "#1668c1", "#d9650f"
TEXT, SMALL = 9, 8
WIDE, NARROW = 9.0, 4.2  # inches
_DPI, _LONGEST_TEXT = 150, 60
_DURATIONS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s", "ms": "ms", "µs": "us", "ns": "ns"}


class Plot(Figure):
    """A figure that a notebook shows though pyplot does not know it."""

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)


def new_figure(width: float, height: float) -> Figure:
    return Plot(figsize=(width, height), layout="constrained", facecolor="white")


def png(figure: Figure, dpi: int = _DPI) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()


def data_url(image: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(image).decode()


def literal(text: object, longest: int = _LONGEST_TEXT) -> str:
    """A user's text, on one short line that matplotlib will not read as mathematics."""
    line = " ".join(str(text).split())
    return (line if len(line) <= longest else line[: longest - 1] + "…").replace("$", r"\$")


def round_ticks(most: int, integer: bool = False) -> MaxNLocator:
    return MaxNLocator(most + 1, steps=[1, 2, 5, 10], integer=integer)


def tidy(axes: Axes) -> None:
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(FAINT)
    axes.tick_params(which="both", color=FAINT, labelcolor=MUTED, labelsize=SMALL, left=False)
    axes.grid(axis="y", color=RULE, linewidth=0.7)
    axes.set_axisbelow(True)
    axes.yaxis.set_major_locator(round_ticks(4))
    for axis in (axes.xaxis, axes.yaxis):
        axis.get_offset_text().set(color=MUTED, fontsize=SMALL)


def lay_along(axes: Axes, coordinate: xr.DataArray, ticks: int) -> Array:
    """Label the horizontal axis with a coordinate, and return where its values lie."""
    values, unit = np.asarray(coordinate.values), coordinate.attrs.get("units")
    axes.xaxis.set_major_locator(round_ticks(ticks, integer=values.dtype.kind != "f"))
    if values.dtype.kind == "M":
        places = matplotlib.dates.date2num(values)
        locator = matplotlib.dates.AutoDateLocator(minticks=2, maxticks=max(ticks + 1, 7))
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    elif values.dtype.kind == "m":
        steps = {name: values / np.timedelta64(1, code) for name, code in _DURATIONS.items()}  # type: ignore[call-overload]
        unit = next((name for name, counts in steps.items() if np.ptp(counts) >= 3), "seconds")
        places = steps[unit]
    elif isinstance(values[0], cftime.datetime):
        places, unit = _lay_calendar(axes, values, ticks), f"{values[0].calendar} calendar"
    elif values.dtype.kind in "iuf":
        places = values.astype(float)
    else:
        places, unit = np.arange(len(values), dtype=float), "position"
    label = f"{coordinate.name} [{unit}]" if unit else coordinate.name
    axes.set_xlabel(literal(label), color=MUTED, fontsize=SMALL)
    return places


def _lay_calendar(axes: Axes, dates: Array, ticks: int) -> Array:
    """matplotlib knows only the standard calendar."""
    days, first = as_numbers(dates, dates), dates[0]
    if np.ptp(days) > 1500:
        return np.array([date.year + (date.dayofyr - 1) / 366 for date in dates])
    form = "%Y-%m-%d" if np.ptp(days) >= 3 or len(dates) == 1 else "%m-%d %H:%M"
    axes.xaxis.set_major_locator(round_ticks(ticks // 2 + 1))
    axes.xaxis.set_major_formatter(
        FuncFormatter(lambda day, _: (first + datetime.timedelta(days=float(day))).strftime(form))
    )
    return days
