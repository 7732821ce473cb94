"""The model's groups, matched by label to those of the signals that it is applied to."""

from dataclasses import replace

import numpy as np
import xarray as xr

from daskinterp.algebra.groups.tabulating import ERROR
from daskinterp.engine.groups.filters import TABLE_DIMS
from daskinterp.errors import InputError, listing, warn
from daskinterp.model.parts import Parts
from daskinterp.signals.alignment import Axes
from daskinterp.signals.near_labels import are_longitudes, label_positions
from daskinterp.signals.signal_set import SignalSet

_OUTPUT = TABLE_DIMS[1]


def on_groups(parts: Parts, y: SignalSet) -> Parts:
    """With a row of the table for each of y's groups. One that the fit never saw is marked as unknown."""
    axes, grouping = parts.layout.groups, parts.filter.grouping
    if axes is None or grouping is None or parts.table is None:
        return parts
    positions, unknown = {}, {}
    for axis, (dim, size) in enumerate(axes.sizes.items()):
        known, present = axes.coords.indexes.get(dim), y.array.indexes.get(dim)
        if known is None or present is None:
            if y.array.sizes[dim] != size:
                raise InputError(
                    f"y has {y.array.sizes[dim]} groups along {dim!r} and the model {size}, with no labels to match "
                    "them by. Give it a coordinate, at the fit too."
                )
        elif not known.equals(present):
            if not known.is_unique:
                raise InputError(f"The model has repeated labels of {dim!r}, so y must have the very same.")
            at = label_positions(present, known, are_longitudes(axes.coords[dim], y.array[dim]))
            positions[dim] = np.maximum(at, 0)
            if (at < 0).any():
                unknown[axis] = at < 0
                warn(
                    f"The fit never saw these labels of {dim!r}: {listing(present[at < 0])}. They get the shared "
                    "filter, with a wider interval."
                )
    return replace(
        parts,
        table=parts.table.isel(positions),
        layout=replace(parts.layout, groups=Axes.of(y.array, y.group_dims, indexes_only=True)),
        filter=replace(parts.filter, grouping=replace(grouping, unknown=unknown)),
    )


def error_by_group(parts: Parts) -> xr.DataArray:
    """The root mean squared error to expect, as (*groups, *components). It is lazy if the table is."""
    axes, grouping, table, components = (
        parts.layout.groups,
        parts.filter.grouping,
        parts.table,
        parts.layout.components["x"],
    )
    assert axes is not None and grouping is not None and table is not None
    if not table.chunks and "preferred_chunks" in table.encoding:
        table = table.chunk(table.encoding["preferred_chunks"])
    squared = (table[:, :, ERROR] * xr.Variable(TABLE_DIMS[0], grouping.shares)).sum(TABLE_DIMS[0], skipna=False)
    for axis, unknown in grouping.unknown.items():
        squared = squared.where(xr.Variable(table.dims[3 + axis], ~unknown), xr.Variable(_OUTPUT, grouping.stranger))
    uncertainty, kept = parts.uncertainty, parts.filter.kept_outputs
    # The table's errors are the tested ones. The record's longer gaps add to each group's in proportion.
    far = grouping.shares[-1] * (not parts.causal)
    tested = np.maximum((1 - far) * uncertainty.near + far * uncertainty.far, np.finfo(float).tiny)
    unit = np.sqrt(np.maximum(parts.expected_error[kept] ** 2 / tested, 1)) * grouping.output_spread
    error = (squared**0.5 * xr.Variable(_OUTPUT, unit)).astype(table.dtype).transpose(*axes.sizes, _OUTPUT)
    if not kept.all():
        error = error.isel({_OUTPUT: np.maximum(np.cumsum(kept) - 1, 0)}).where(xr.Variable(_OUTPUT, kept))
    sizes = {**axes.sizes, **components.sizes}
    coords = axes.coords.merge(components.coords).coords
    return xr.DataArray(error.data.reshape(tuple(sizes.values())), coords, tuple(sizes))
