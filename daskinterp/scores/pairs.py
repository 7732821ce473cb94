"""For a table: the reference beside what the sensors said and what was estimated, where the fit never saw it."""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from daskinterp.arrays import Array, Rows
from daskinterp.model.model import Model
from daskinterp.signals.alignment import Axes, match_alphas, match_samples
from daskinterp.signals.labels import find_labels
from daskinterp.signals.signal_set import SignalSet

_MOST_VALUES = 2**22
HELD_OUT, VALIDATION = "held-out references", "validation"


@dataclass(frozen=True, eq=False)
class Pairs:
    """Arrays are (target, device, step), and `before` holds the sensor that agrees best with each target."""

    source: str  # of `after`
    names: list[str]
    units: list[str]
    sensors: list[str]
    times: Array
    step: np.timedelta64
    reference: Array
    before: Array
    after: Array


def is_table(y: SignalSet) -> bool:
    """Whether it is laid out as `ingest` lays a table: windows of time, the steps within them, and columns."""
    own = y.sample_dims[len(y.group_dims) :]
    if len(y.alpha) != 1 or len(own) != 1 or len(y.group_dims) > 1 or len(y.component_dims) != 1:
        return False
    dated = y.coordinates[0].dtype.kind == "M" and y.array[own[0]].dtype.kind == "m"
    return dated and y.array.dtype.kind != "c" and y.array.sizes[own[0]] > 1


def held_out_pairs(model: Model, y: SignalSet, x: SignalSet, estimate: xr.DataArray, referenced: Rows) -> Pairs:
    """On the references that are no nodes; or if all are, on the nodes, as validation estimated them."""
    parts, x = model._parts, match_samples(x, y)
    nodes = find_labels(parts.nodes, x.labels(), x.alpha)
    rows = x.ascending(np.setdiff1d(referenced, nodes))
    # A node that was dropped, for having no usable sample, is no test either.
    rows = rows[~np.isin(x.texts(x.labels(rows)), parts.missing.nodes)] if len(rows) else rows
    source, rows = (HELD_OUT, rows) if len(rows) else (VALIDATION, nodes)
    size = math.prod(y.array.shape) // len(y) + 2 * math.prod(x.array.shape) // len(x)
    chosen = np.arange(0, len(rows), 1 + len(rows) * size // _MOST_VALUES)
    in_y = match_alphas(x, y)[rows[chosen]]
    reference, observed = _read(x.array, x, rows[chosen]), _read(y.array, y, in_y)
    if source == HELD_OUT:
        after = _read(estimate, x, in_y)
    elif parts.validation is None:
        after = np.full(reference.shape, np.nan)
    else:
        after = _by_target(parts.validation[chosen].reshape(len(chosen), *reference.shape[:2], -1))
    outputs, inputs = (Axes.of(one.array, one.component_dims) for one in (x, y))
    names = outputs.names(np.arange(len(outputs))) if outputs.sizes else [str(x.array.name)]
    units = (
        outputs.coords["units"].values.ravel().tolist()
        if "units" in outputs.coords
        else [x.array.attrs.get("units", "")] * len(names)
    )
    sensors = inputs.names(np.arange(len(inputs)))
    best = [
        sensors.index(name) if name in sensors else _most_alike(observed, own)
        for name, own in zip(names, reference, strict=True)
    ]
    offsets = y.array[y.sample_dims[-1]].values
    times = (y.labels(in_y)[0][:, None] + offsets).ravel()
    return Pairs(
        source,
        names,
        units,
        [sensors[at] for at in best],
        times,
        offsets[1] - offsets[0],
        reference,
        observed[best],
        after,
    )


def _read(array: xr.DataArray, like: SignalSet, rows: Rows) -> Array:
    (alpha,) = like.alpha_dims
    values = (
        array.variable.isel({alpha: rows}).compute().transpose(alpha, *like.component_dims, *like.sample_dims).values
    )
    return _by_target(values.reshape(len(rows), -1, math.prod(like.sizes(like.group_dims).values()), values.shape[-1]))


def _by_target(values: Array) -> Array:
    """From (window, target, device, step)."""
    return np.moveaxis(values, 0, 2).reshape(*values.shape[1:3], -1).astype(float)


def _most_alike(observed: Array, reference: Array) -> int:
    def correlation(own: Array) -> float:
        both = np.isfinite(own + reference)
        return (
            abs(np.corrcoef(own[both], reference[both])[0, 1])
            if both.sum() > 2 and np.ptp(own[both]) * np.ptp(reference[both])
            else 0
        )

    return int(np.argmax(list(map(correlation, observed))))
