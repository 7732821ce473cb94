"""For a table: the whole record as a time series, and the estimate against the reference."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daskinterp.arrays import Array
from daskinterp.report.style import (
    ESTIMATE,
    FAINT,
    INK,
    MUTED,
    NODES,
    SMALL,
    TEXT,
    WIDE,
    lay_along,
    literal,
    new_figure,
    tidy,
)
from daskinterp.scores.pairs import Pairs
from daskinterp.signals.signal_set import SignalSet

_MOST_POINTS, _MOST_DOTS, _VALUES_AT_ONCE = 2400, 5000, 2**21
_MEANS = (np.timedelta64(1, "h"), np.timedelta64(6, "h"), np.timedelta64(1, "D"), np.timedelta64(7, "D"))


@dataclass(frozen=True, eq=False)
class Series:
    """One target of one device. Where the record is long, each point is the mean of some steps."""

    title: str
    units: str
    times: xr.DataArray
    each: np.timedelta64
    values: dict[str, Array]  # "estimate", "reference", and any "lower", "upper" and "untested"

    @classmethod
    def of(cls, arrays: dict[str, xr.DataArray], y: SignalSet, at: dict[str, int], title: str, units: str) -> "Series":
        (alpha,), step = y.alpha_dims, y.sample_dims[-1]
        offsets, starts = y.array[step].values, y.coordinates[0]
        own, first = offsets[1] - offsets[0], starts.min()
        length = starts.max() + offsets[-1] - first
        each = next(
            (one for one in (own, *_MEANS) if one >= own and length // one < _MOST_POINTS), length // _MOST_POINTS
        )
        values, count = {}, int(length // each) + 1
        for name, array in arrays.items():
            totals = np.zeros((2, count))
            for start in range(
                0, array.sizes[alpha], size := max(1, _VALUES_AT_ONCE // (array.size // array.sizes[alpha]))
            ):
                part = (
                    array.isel({**at, alpha: slice(start, start + size)}, missing_dims="ignore")
                    .compute()
                    .transpose(alpha, step)
                )
                places = ((part[alpha].values[:, None] + part[step].values - first) // each).ravel()
                known = np.isfinite(found := part.values.ravel().astype(float)) & (places >= 0) & (places < count)
                totals += np.bincount(places[known], found[known], count), np.bincount(places[known], minlength=count)
            values[name] = totals[0] / np.where(totals[1] > 0, totals[1], np.nan)
        zone = " (UTC)" * (y.array[alpha].attrs.get("time_zone") == "UTC")
        return cls(title, units, xr.DataArray(first + each * np.arange(count), name=f"time{zone}"), each, values)


def draw_series(series: list[Series], width: float) -> Figure:
    figure = new_figure(width, 0.5 + 2.3 * len(series))
    for number, (axes, one) in enumerate(zip(figure.subplots(len(series), squeeze=False).ravel(), series, strict=True)):
        tidy(axes)
        times, values = lay_along(axes, one.times, 8 if width == WIDE else 4), one.values
        if "untested" in values and (untested := values["untested"] > 0.5).any():
            style = {"color": FAINT, "linewidth": 0, "transform": axes.get_xaxis_transform()}
            axes.fill_between(times, 0.97, 1, untested, step="mid", label="untested", **style)
        if "lower" in values:
            axes.fill_between(
                times, values["lower"], values["upper"], color=ESTIMATE, alpha=0.2, linewidth=0, label="interval"
            )
        axes.plot(times, values["reference"], color=NODES, linewidth=0.7, label="reference")
        axes.plot(times, values["estimate"], color=ESTIMATE, linewidth=0.7, label="estimate")
        axes.set_title(literal(one.title), loc="left", color=INK, fontsize=TEXT)
        axes.set_ylabel(literal(one.units), color=MUTED, fontsize=SMALL)
        axes.margins(x=0)
        if not number:
            figure.legend(loc="outside upper right", ncols=4, frameon=False, fontsize=SMALL, labelcolor=MUTED)
    return figure


def draw_pairs(pairs: Pairs, targets: range, width: float) -> Figure:
    figure = new_figure(min(width, 7), min(width, 7) / 2 * len(targets) + 0.3)
    for row, at in zip(figure.subplots(len(targets), 2, squeeze=False), targets, strict=True):
        panels = {f"Before: {pairs.sensors[at]}": pairs.before[at], "After: the estimate": pairs.after[at]}
        for axes, (title, values), colour in zip(row, panels.items(), (MUTED, ESTIMATE), strict=True):
            tidy(axes)
            both = np.flatnonzero(np.isfinite(values + pairs.reference[at]))
            both = both[:: 1 + len(both) // _MOST_DOTS]
            x, y = pairs.reference[at].ravel()[both], values.ravel()[both]
            axes.scatter(x, y, s=5, color=colour, alpha=0.35, linewidths=0)
            if len(both):
                axes.plot([x.min(), x.max()], [x.min(), x.max()], color=INK, linewidth=0.7)
            unit = f" [{pairs.units[at]}]" * bool(pairs.units[at])
            axes.set_title(literal(title, 30), loc="left", color=INK, fontsize=TEXT)
            axes.set_xlabel(literal(f"reference {pairs.names[at]}{unit}", 36), color=MUTED, fontsize=SMALL)
    return figure
