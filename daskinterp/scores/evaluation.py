"""The measured error of an estimate, wherever a reference exists."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.arrays import Array, Rows
from daskinterp.engine.groups.group_errors import group_errors
from daskinterp.engine.passes.differences import component_variance, squared_differences
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.engine.reading.sources import Source
from daskinterp.errors import InputError, listing
from daskinterp.model.binding import bind, with_source
from daskinterp.model.holding import SMALL
from daskinterp.signals.alignment import Axes, match_alphas, match_components, match_samples
from daskinterp.signals.conforming import named_like, on_alphas, on_samples
from daskinterp.signals.datasets import VARIABLE_DIM, only_variable
from daskinterp.signals.labels import find_labels
from daskinterp.signals.signal_set import Names, SignalSet
from daskinterp.signals.time_bounds import with_periods
from daskinterp.signals.units import in_units, units_of
from daskinterp.terms.base import OBSERVED, Input
from daskinterp.workers import active_workers


def evaluate(
    estimate: xr.DataArray | xr.Dataset,
    x: xr.DataArray | xr.Dataset,
    *,
    alpha: Names = "alpha",
    samples: Names = "sample",
    nodes: Any = None,
    groups: Names | None = None,
) -> xr.Dataset:
    """Compare an estimate with the references, at every alpha of x, on the values that both have.

    Errors are in the units of x. `nodes` are the alphas that the fit saw; all the others are held out. The result has:

    - `squared_error` and `count`, for each alpha and component, and `is_node`;
    - `held_out_error` and `node_error`, the mean squared errors of each component;
    - `variance`, of each component of x over all its alphas;
    - `score`, the mean over components of `held_out_error / variance`;
    - with `groups`, as in `fit`, `group_error`: the held-out error of each group and component. A large one is lazy.
    """
    x = with_periods(x)
    if any(isinstance(one, xr.DataArray) and VARIABLE_DIM not in one.dims for one in (estimate, x)):
        estimate, x = only_variable(estimate, "The estimate", "x is"), only_variable(x, "x", "the estimate is")
    estimated = SignalSet.wrap(estimate, "the estimate", alpha, samples, groups)
    reference = on_alphas(SignalSet.wrap(named_like(x, estimated), "x", alpha, samples, groups), estimated)
    components = Axes.of(reference.array, reference.component_dims)
    estimated = match_components(match_samples(on_samples(estimated, reference), reference), components)
    estimated = replace(estimated, array=in_units(estimated.array, units_of(reference.array), "The estimate", "x"))
    source = Source.of(estimated, reference.component_dims)
    inputs = with_source(bind(reference), "estimate", source, match_alphas(reference, estimated))
    inputs = replace(inputs, precision=np.dtype(float))
    sums = squared_differences(inputs, OBSERVED, [Input("estimate")], np.arange(len(reference)), active_workers())
    squares, counts = (part[:, 0] for part in sums)

    is_node = np.zeros(len(reference), dtype=bool)
    if nodes is not None:
        labels = reference.parse(nodes)
        rows = find_labels(labels, reference.labels(), reference.alpha)
        if ((rows < 0) & (find_labels(labels, estimated.labels(), reference.alpha) < 0)).all():
            raise InputError(f"None of nodes= ({listing(reference.texts(labels))}) is an alpha here. Pass model.nodes.")
        is_node[rows[rows >= 0]] = True
    alphas = Axes.of(reference.array, reference.alpha_dims)
    both = Axes({**alphas.sizes, **components.sizes}, alphas.coords.merge(components.coords))
    result = xr.Dataset(
        {
            "squared_error": both.label(_mean(squares, counts)),
            "count": both.label(counts.astype(int)),
            "is_node": alphas.label(is_node),
            "held_out_error": components.label(_mean(squares[~is_node].sum(axis=0), counts[~is_node].sum(axis=0))),
            "node_error": components.label(_mean(squares[is_node].sum(axis=0), counts[is_node].sum(axis=0))),
            "variance": components.label(component_variance(inputs, np.arange(len(reference)), active_workers())),
        },
        attrs={"alpha": list(reference.alpha), "samples": list(reference.sample_dims)},
    )
    if reference.group_dims:
        result["group_error"] = _by_group(inputs, reference, components, np.flatnonzero(~is_node))
    return result.assign(score=(result.held_out_error / result.variance.where(result.variance > 0)).mean())


def _by_group(inputs: Inputs, x: SignalSet, components: Axes, rows: Rows) -> xr.DataArray:
    groups = Axes.of(x.array, x.group_dims)
    sizes = {**groups.sizes, **components.sizes}
    values: Any = np.broadcast_to(np.nan, tuple(sizes.values()))
    if len(rows):
        values = group_errors(inputs, OBSERVED, Input("estimate"), rows, active_workers())
        values = np.moveaxis(values, 0, -1)
        values = (values.compute() if values.nbytes <= SMALL else values).reshape(tuple(sizes.values()))
    return xr.DataArray(values, groups.coords.merge(components.coords).coords, tuple(sizes))


def _mean(squares: Array, counts: Array) -> Array:
    return np.divide(squares, counts, out=np.full(squares.shape, np.nan), where=counts > 0)
