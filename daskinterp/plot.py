"""The report's plots, as matplotlib figures. They show in a notebook, and need no pyplot."""

import os
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from daskinterp.errors import InputError
from daskinterp.report.error_curves import ErrorCurves
from daskinterp.report.error_plot import draw_errors
from daskinterp.report.excerpts import Comparison
from daskinterp.report.signal_plot import draw_signals
from daskinterp.report.style import WIDE
from daskinterp.signals.signal_set import Names
from daskinterp.storage.groups import format_of, open_group
from daskinterp.storage.locations import Location

__all__ = ["errors", "signals"]
_MOST_SIGNALS = 12


def signals(
    y: xr.DataArray | xr.Dataset,
    estimate: xr.DataArray | xr.Dataset,
    x: xr.DataArray | xr.Dataset | None = None,
    *,
    alpha: Names = "alpha",
    samples: Names | None = "sample",
    at: Any = None,
    nodes: Any = None,
) -> Figure:
    """Observed, estimate and reference side by side: frames for images, traces for sensors.

    `at` is an alpha or a list of them; by default two are chosen, held-out ones if possible. With
    `nodes`, the alphas that the fit saw, each signal is marked as a node or as held out. Only a small
    crop and the first few components are read: to see others, select them from the arrays first.
    """
    comparison = Comparison(y, estimate, x, alpha, samples, nodes)
    rows = comparison.default_rows() if at is None else comparison.rows_at(at)
    if len(rows) > _MOST_SIGNALS:
        raise InputError(f"at= names {len(rows)} signals, and a figure holds {_MOST_SIGNALS}. Name fewer.")
    return draw_signals([comparison.excerpt(row) for row in rows], WIDE)


def errors(errors: xr.Dataset | str | os.PathLike[str], *, alpha: Names | None = None) -> Figure:
    """The error along alpha, with the nodes marked.

    `errors` is what `evaluate` returns, or a run's errors.zarr, which also holds the baselines, as a path
    or opened. `alpha` names the coordinates to plot along, if they are not the dimensions.
    """
    if isinstance(errors, str | os.PathLike):
        location = Location(errors)
        if format_of(location) != "errors":
            raise InputError(f"{location} holds no errors. Name the errors.zarr in a run's output folder.")
        errors = open_group(location)
    return draw_errors(ErrorCurves.of(errors, alpha), WIDE)
