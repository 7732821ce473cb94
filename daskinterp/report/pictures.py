"""The report's figures, as images to embed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daskinterp.report.error_curves import ErrorCurves
from daskinterp.report.error_plot import draw_errors
from daskinterp.report.excerpts import Comparison
from daskinterp.report.group_map import draw_maps, group_maps
from daskinterp.report.signal_plot import draw_signals
from daskinterp.report.style import NARROW, WIDE, data_url, png
from daskinterp.report.wipes import Wipe, wipe_of
from daskinterp.signals.labels import find_labels, plain_labels


@dataclass(frozen=True)
class Picture:
    """Data URLs. The narrow image is for phones; with no wide one, two pictures share a row."""

    narrow: str
    wide: str | None
    heading: str = ""
    kind: str = ""
    note: str = ""
    wipe: Wipe | None = None


def both_widths(draw: Callable[[float], Figure], note: str = "") -> Picture:
    return Picture(_data_url(draw, NARROW), _data_url(draw, WIDE), note=note)


def error_picture(curves: ErrorCurves) -> Picture:
    return both_widths(partial(draw_errors, curves))


def group_picture(errors: xr.Dataset) -> Picture:
    return both_widths(partial(draw_maps, group_maps(errors)))


def signal_pictures(comparison: Comparison, curves: ErrorCurves) -> list[Picture]:
    pictures = []
    for row, reason in _choose(comparison, curves).items():
        excerpt = comparison.excerpt(row)
        draw = partial(draw_signals, [excerpt], headings=False)
        wide, wipe = (_data_url(draw, WIDE), wipe_of(excerpt)) if len(excerpt.axes) == 2 else (None, None)
        note = " ".join(filter(None, [reason, excerpt.scope and f"Shown: {excerpt.scope}."]))
        pictures.append(Picture(_data_url(draw, NARROW), wide, excerpt.alpha, excerpt.kind, note, wipe))
    return pictures


def _choose(comparison: Comparison, curves: ErrorCurves) -> dict[int, str]:
    """Rows of the estimate, each with its reason. A rule picks them, so that they cannot flatter."""
    own, held_out = comparison.estimate, np.flatnonzero(curves.held_out)
    if not len(held_out):
        return dict.fromkeys(comparison.default_rows(np.zeros(len(own), dtype=bool)).tolist(), "")
    counts = curves.compared[held_out]
    full = held_out[2 * counts >= counts.max()]
    ranked = full[np.argsort(curves.own[full])]
    picked = ranked[[-1, (len(ranked) - 1) // 2]]
    labels = [plain_labels(alpha[picked], "the errors") for alpha in curves.alphas]
    worst, median = find_labels(labels, own.labels(), own.alpha).tolist()
    if worst == median:
        return {median: ""}
    among = " among signals that are not mostly missing" * (len(full) < len(held_out))
    return {median: "The median error.", worst: f"The largest error{among}."}


def _data_url(draw: Callable[[float], Figure], width: float) -> str:
    return data_url(png(draw(width), dpi=200 if width == NARROW else 150))
