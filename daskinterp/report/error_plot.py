"""The error along alpha, with the nodes marked, beside the baselines."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from daskinterp.arrays import Array
from daskinterp.report import style
from daskinterp.report.error_curves import ErrorCurves
from daskinterp.report.style import ESTIMATE, FAINT, INK, NODES, SMALL, literal

MOST_POINTS = 400
_MOST_PANELS, _MOST_MARKERS = 4, 60
_BASELINES = [
    {"color": FAINT, "marker": "s", "linewidth": 1.5},
    {"color": INK, "marker": "x", "linewidth": 1, "linestyle": ":"},
]


def draw_errors(curves: ErrorCurves, width: float) -> Figure:
    """One panel for each coordinate of alpha."""
    alphas, narrow = curves.alphas[:_MOST_PANELS], width <= style.NARROW
    figure = style.new_figure(width, 0.7 + 2.3 * len(alphas))
    panels = figure.subplots(len(alphas), squeeze=False)[:, 0]
    for axes, alpha in zip(panels, alphas, strict=True):
        style.tidy(axes)
        _draw_panel(axes, curves, style.lay_along(axes, alpha, 5 if narrow else 10))
    figure.legend(
        *panels[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2 if narrow else 5,
        frameon=False,
        fontsize=SMALL,
    )
    return figure


def _draw_panel(axes: Axes, curves: ErrorCurves, places: Array) -> None:
    held_out = curves.held_out
    # Where only the nodes have references, the baselines can be compared only there.
    among, where = (held_out, "held out") if held_out.any() else (curves.is_node, "at the nodes")
    levels, averaged = [curves.expected], False

    def series(errors: Array, chosen: Array, label: str, joined: bool, **look: Any) -> Array:
        nonlocal averaged
        chosen = chosen & np.isfinite(errors)
        at, means = _averaged(places[chosen], errors[chosen])
        averaged |= len(at) < int(chosen.sum())
        if not joined:
            look["linestyle"] = "none"
        elif len(at) > _MOST_MARKERS:
            look["marker"] = ""
        if len(at):
            axes.plot(at, means, label=literal(label), clip_on=False, **look)
        return means

    joined = bool(held_out.any()) and not curves.scattered
    (name, own), *baselines = curves.errors.items()
    label = f"{name}, held out" if curves.is_node.any() else name
    levels.extend(series(own, held_out, label, joined, color=ESTIMATE, marker="o", ms=3, lw=1.5, zorder=3))
    at_nodes = series(
        own, curves.is_node, f"{name}, at the nodes", False, color=NODES, marker="o", ms=5, mew=0, zorder=4
    )
    for (name, errors), look in zip(baselines, itertools.cycle(_BASELINES)):
        levels.extend(series(errors, among, f"{name}, {where}", joined, ms=3 if joined else 5, **look))
    if np.isfinite(curves.expected):
        axes.axhline(curves.expected, color=ESTIMATE, linewidth=0.9, linestyle=(0, (4, 3)), label="expected")
    if len(at_nodes) <= _MOST_MARKERS:
        nodes = np.unique(places[curves.is_node])[:_MOST_MARKERS]
        axes.vlines(nodes, 0, 1, transform=axes.get_xaxis_transform(), color=NODES, linewidth=0.6, alpha=0.25)
    _scale(axes, np.array(levels))
    title = "mean squared error" + " / variance" * curves.relative + ", averaged over signals" * averaged
    axes.set_title(title, loc="left", fontsize=SMALL, color=INK)


def _averaged(places: Array, errors: Array) -> tuple[Array, Array]:
    """Means over equal places, or over bins if there are too many, in ascending order."""
    distinct, groups = np.unique(places, return_inverse=True)
    if len(distinct) > MOST_POINTS:
        groups = groups * MOST_POINTS // len(distinct)
    counts = np.bincount(groups)
    return np.bincount(groups, places) / counts, np.bincount(groups, errors) / counts


def _scale(axes: Axes, levels: Array) -> None:
    """Logarithmic if the curves lie far apart, with room for a node's error of zero."""
    positive = levels[levels > 0]
    if positive.size and positive.max() > 30 * (low := np.percentile(positive, 10)):
        threshold = 10 ** np.floor(np.log10(max(low, positive.max() * 1e-6)))
        axes.set_yscale("symlog", linthresh=threshold, linscale=0.4)
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.autoscale_view()
    axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
