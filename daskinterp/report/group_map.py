"""The errors of a grid of groups, as maps."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from daskinterp.report.style import INK, MUTED, RULE, SMALL, TEXT, WIDE, lay_along, literal, new_figure

_MOST_CELLS = 600  # along each side


def group_maps(errors: xr.Dataset) -> dict[str, xr.DataArray]:
    """Root mean squared errors over the last two dimensions of the groups, at the first label of any other."""
    *others, rows, columns = errors.attrs["groups"]
    steps = {dim: slice(None, None, -(-errors.sizes[dim] // _MOST_CELLS)) for dim in (rows, columns)}
    part = errors[["group_error", "group_expected_error"]].isel(steps | dict.fromkeys(others, 0)).compute()
    squared = {"Measured on held-out references": part.group_error, "Expected": part.group_expected_error**2}
    maps = {name: one.mean(list(set(one.dims) - {rows, columns})) ** 0.5 for name, one in squared.items()}
    return {name: one.transpose(rows, columns) for name, one in maps.items() if one.notnull().any()}


def draw_maps(maps: dict[str, xr.DataArray], width: float) -> Figure:
    first = next(iter(maps.values()))
    across = len(maps) if width == WIDE and first.shape[1] < 3 * first.shape[0] else 1
    height = float(np.clip(first.shape[0] / first.shape[1], 0.25, 1)) * 0.8 * width / across + 0.7
    figure = new_figure(width, height * len(maps) / across)
    panels = figure.subplots(len(maps) // across, across, squeeze=False).ravel()
    # A few dead cells would otherwise leave all the rest one colour. So would land, whose cells share one error.
    highest = max(float(np.nanquantile(np.unique(one), 0.98)) for one in maps.values())
    for axes, (name, values) in zip(panels, maps.items(), strict=True):
        rows, columns = (values[dim] for dim in values.dims)
        down = rows.values if rows.dtype.kind in "iuf" else np.arange(len(rows))
        along = lay_along(axes, columns, 5)
        ordered = values.values[np.argsort(down)][:, np.argsort(along)]
        mesh = axes.pcolormesh(np.sort(along), np.sort(down), ordered, vmin=0, vmax=highest, shading="nearest")
        axes.set(facecolor=RULE)
        axes.set_title(name, loc="left", color=INK, fontsize=TEXT)
        axes.set_ylabel(literal(rows.name), color=MUTED, fontsize=SMALL)
        axes.tick_params(labelcolor=MUTED, labelsize=SMALL)
    bar = figure.colorbar(mesh, ax=panels.tolist(), extend="max")
    bar.set_label("root mean squared error", color=MUTED, fontsize=SMALL)
    bar.ax.tick_params(labelcolor=MUTED, labelsize=SMALL)
    return figure
