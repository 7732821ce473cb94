"""Observed, estimate and reference side by side: frames for images, traces for sensors."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize, to_rgb
from matplotlib.figure import Figure, SubFigure

from daskinterp.arrays import Array
from daskinterp.report import style
from daskinterp.report.excerpts import Excerpt
from daskinterp.report.style import ESTIMATE, FAINT, INK, MUTED, SMALL, TEXT, literal

_MASKED = "#e9e2d4"


class ColouredFrame(NamedTuple):
    pixels: Array  # (row, column, RGB or RGBA) bytes, with the top row first
    scale: Normalize
    own_scale: bool


def draw_signals(excerpts: Sequence[Excerpt], width: float, *, headings: bool = True) -> Figure:
    first = excerpts[0]
    if len(first.axes) == 2:
        columns, height, draw = 1, _frames_height(first, width), _draw_frames
    else:
        columns = min(len(excerpts), 2 if width > style.NARROW else 1)
        height, draw = 0.7 + 1.1 * (len(first.names) + (not _overlaid(first))), _draw_traces
    rows = math.ceil(len(excerpts) / columns)
    figure = style.new_figure(width, rows * (height + 0.3 * headings) + 0.2 * bool(headings and first.scope))
    for excerpt, part in zip(excerpts, figure.subfigures(rows, columns, squeeze=False).flat, strict=False):
        draw(part, excerpt)
        if headings:
            part.suptitle(literal(excerpt.heading, 90), fontsize=TEXT + 1, color=INK, weight="bold")
    if headings and first.scope:
        figure.supxlabel(literal(f"Shown: {first.scope}", 140), fontsize=SMALL, color=MUTED)
    return figure


def coloured_frames(excerpt: Excerpt) -> dict[str, ColouredFrame]:
    """Observed, estimate and any reference, on one scale unless y does not fit it."""
    frames = {"observed": excerpt.observed, "estimate": excerpt.estimate, "reference": excerpt.reference}
    shared = Normalize(*_range(excerpt.estimate if excerpt.reference is None else excerpt.reference))
    vertical = excerpt.axes[0].values
    upward = excerpt.is_map and vertical.dtype.kind in "iuf" and vertical[0] < vertical[-1]
    found = {}
    for name, values in frames.items():
        if values is None:
            continue
        own_scale = name == "observed" and not _overlaid(excerpt)
        scale = Normalize(*_range(values)) if own_scale else shared
        levels = np.ma.filled(scale(values), np.nan)
        if len(values) == 3:
            colours = np.dstack(list(levels)).clip(0, 1)
            colours[np.isnan(levels).any(axis=0)] = to_rgb(_MASKED)
        else:
            colours = _colour_map(excerpt)(levels[0])
        pixels = np.rint(255 * colours[:: -1 if upward else 1]).astype(np.uint8)
        found[name] = ColouredFrame(pixels, scale, own_scale)
    return found


def _colour_map(excerpt: Excerpt) -> Colormap:
    return matplotlib.colormaps["viridis" if excerpt.is_map else "gray"].with_extremes(bad=_MASKED)


def _draw_frames(part: SubFigure, excerpt: Excerpt) -> None:
    shown, aspect = coloured_frames(excerpt), _aspect(excerpt)
    panels = part.subplots(*((len(shown), 1) if _is_strip(aspect) else (1, len(shown))))
    for axes, (title, frame) in zip(panels, shown.items(), strict=True):
        axes.imshow(frame.pixels, origin="upper", aspect="auto")
        if frame.own_scale:
            title += f"\n{frame.scale.vmin:.3g} to {frame.scale.vmax:.3g}"
        elif title == "estimate" and len(excerpt.estimate) == 1 and np.isfinite(excerpt.expected_error[0]):
            title += f" ± {excerpt.expected_error[0]:.3g}"
        axes.set_title(title, fontsize=TEXT, color=INK, pad=4)
        axes.set_box_aspect(aspect)
        axes.set_axis_off()
    if len(excerpt.estimate) == 1:
        key = ScalarMappable(shown["estimate"].scale, _colour_map(excerpt))
        bar = part.colorbar(key, ax=panels, shrink=0.8, pad=0.015, fraction=0.03)
        bar.ax.spines[:].set_visible(False)
        bar.ax.yaxis.set_major_locator(style.round_ticks(4))
        bar.ax.tick_params(labelsize=SMALL, labelcolor=MUTED, length=0)
        bar.set_label(literal(excerpt.names[0], 24), fontsize=SMALL, color=MUTED)


def _frames_height(excerpt: Excerpt, width: float) -> float:
    aspect, count = _aspect(excerpt), 2 if excerpt.reference is None else 3
    room, title = width - 0.65, 0.3 if _overlaid(excerpt) else 0.45
    return count * (room * aspect + title) if _is_strip(aspect) else room / count * aspect + title


def _aspect(excerpt: Excerpt) -> float:
    height, width = excerpt.estimate.shape[1:]
    return float(np.clip(height / width, 0.1, 1.5))


def _is_strip(aspect: float) -> bool:
    return aspect < 0.25


def _draw_traces(part: SubFigure, excerpt: Excerpt) -> None:
    overlaid = _overlaid(excerpt)
    panels = list(part.subplots(len(excerpt.names) + (not overlaid), sharex=True, squeeze=False)[:, 0])
    for axes in panels:
        style.tidy(axes)
    places = style.lay_along(panels[-1], excerpt.axes[0], 6) if excerpt.axes else np.zeros(1)
    order = np.argsort(places)

    def trace(axes: Axes, values: Array, **look: Any) -> None:
        values = np.atleast_1d(values)[order]
        present = np.pad(np.isfinite(values), 1)
        alone = present[1:-1] & ~present[:-2] & ~present[2:]  # a line would not show these
        marks = {"marker": ".", "markersize": 4, "markevery": alone.tolist()} if alone.any() else {}
        axes.plot(places[order], values, **marks, **look)

    if not overlaid:
        axes = panels.pop(0)
        for values in excerpt.observed:
            trace(axes, _standardised(values), color=MUTED, linewidth=0.6, alpha=0.55)
        _name(axes, literal(f"observed, standardised: {excerpt.observed_name}".removesuffix(": ")))
    for number, axes in enumerate(panels):
        estimate, error = np.atleast_1d(excerpt.estimate[number]), excerpt.expected_error[number]
        if overlaid:
            trace(axes, excerpt.observed[number], color=FAINT, linewidth=0.7, label="observed")
        if excerpt.reference is not None:
            trace(axes, excerpt.reference[number], color=INK, linewidth=0.8, label="reference")
        trace(axes, estimate, color=ESTIMATE, linewidth=1.1, label="estimate")
        if excerpt.band:
            lower, upper = (np.atleast_1d(bound[number])[order] for bound in excerpt.band)
            axes.fill_between(places[order], lower, upper, color=ESTIMATE, alpha=0.2, linewidth=0, label="interval")
        elif np.isfinite(error):
            edges = estimate[order] - error, estimate[order] + error
            axes.fill_between(places[order], *edges, color=ESTIMATE, alpha=0.2, linewidth=0, label="± expected error")
        _name(axes, literal(excerpt.names[number]))
    part.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=4,
        frameon=False,
        fontsize=SMALL,
        handlelength=1.2,
        columnspacing=1,
    )


def _name(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=SMALL, color=INK, pad=3)


def _overlaid(excerpt: Excerpt) -> bool:
    """Whether y can share the estimate's scale without flattening it, or being flattened."""
    (low, high), (y_low, y_high) = _range(excerpt.estimate), _range(excerpt.observed)
    together = max(high, y_high) - min(low, y_low)
    return excerpt.same_quantity and together <= 5 * min(high - low, y_high - y_low)


def _range(values: Array) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0.0, 1.0)
    return (low, high) if high > low else (low - (abs(low) or 1), high + (abs(high) or 1))


def _standardised(values: Array) -> Array:
    finite = values[np.isfinite(values)]
    return (values - finite.mean()) / (finite.std() or 1) if finite.size else values
