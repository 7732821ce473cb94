"""A y that arrives at a fitted model: its names, variables, units and calendar, as the fit had them."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.arrays import Array
from daskinterp.errors import InputError, warn
from daskinterp.model.binding import as_fitted
from daskinterp.model.parts import Layout, Parts
from daskinterp.signals.alignment import match_components
from daskinterp.signals.conforming import other_names
from daskinterp.signals.datasets import VARIABLE_DIM, only_variable
from daskinterp.signals.labels import kind_of
from daskinterp.signals.near_labels import is_date, meaning
from daskinterp.signals.signal_set import SignalSet
from daskinterp.signals.units import SAME, UNITS, conversion


def described_coordinates(y: SignalSet) -> dict[str, dict[str, str]]:
    """What a later y is recognised by."""
    coords = {name: y.array[name] for name in (*y.alpha, *y.array.dims) if name in y.array.coords}
    found = {
        str(name): {"meaning": meaning(one) or "", UNITS: str(one.attrs.get(UNITS, ""))} for name, one in coords.items()
    }
    return {name: facts for name, facts in found.items() if any(facts.values())}


def names_at_fit(y: Any, layout: Layout) -> dict[Hashable, str]:
    """For each dimension that y calls otherwise, the model's name."""
    return other_names(y, meanings_at_fit(layout))


def meanings_at_fit(layout: Layout) -> dict[str, str | None]:
    names = (*layout.alpha, *layout.samples, *layout.components["y"].sizes)
    return {name: layout.coordinates.get(name, {}).get("meaning") for name in names}


def arrived(y: Any, parts: Parts) -> tuple[SignalSet, Parts]:
    """y with the fit's components, in its order and units; and the model with its nodes in y's calendar."""
    layout = parts.layout
    if isinstance(y, xr.DataArray | xr.Dataset):
        y = _with_variables(y.rename(names) if (names := names_at_fit(y, layout)) else y, layout)
        # `y.sel(device="a")` still says which device it is.
        scalars = [dim for dim in layout.group_dims if dim in y.coords and not y[dim].ndim]
        # A level of its own is often squeezed away.
        lone = [dim for dim, size in layout.components["y"].sizes.items() if size == 1 and dim != VARIABLE_DIM]
        scalars += [dim for dim in lone if dim not in y.dims]
        y = y.expand_dims(scalars) if scalars else y
    signals = SignalSet.wrap(y, "y", layout.alpha, layout.samples, layout.group_dims)
    _check_coordinate_units(signals, layout)
    signals = match_components(signals, layout.components["y"], ~parts.filter.kept_observed)
    nodes = list(map(_in_calendar_of, parts.nodes, signals.coordinates))
    units, kept = layout.units.get("y"), parts.filter.kept_observed
    if units and units["dims"] == list(layout.components["y"].sizes) and len(units["dims"]) == 1:
        # Another stands in for a component that the fit dropped and y lacks.
        units = {**units, "values": [text if used else "" for text, used in zip(units["values"], kept, strict=True)]}
    return as_fitted(signals, units), replace(parts, nodes=nodes)


def _with_variables(y: xr.DataArray | xr.Dataset, layout: Layout) -> xr.DataArray | xr.Dataset:
    """One variable and its array stand for each other."""
    fitted = layout.components["y"].coords.indexes.get(VARIABLE_DIM)
    if isinstance(y, xr.DataArray):
        is_lone = fitted is not None and len(fitted) == 1 and VARIABLE_DIM not in y.dims
        return (
            y.drop_vars(VARIABLE_DIM, errors="ignore").to_dataset(name=fitted[0])
            if is_lone and fitted is not None
            else y
        )
    if fitted is None:
        return only_variable(y, "y", "the model was fitted on")
    return y[wanted] if (wanted := [name for name in y.data_vars if name in fitted]) else y


def _check_coordinate_units(y: SignalSet, layout: Layout) -> None:
    for name, facts in layout.coordinates.items():
        given = str(y.array[name].attrs.get(UNITS, "")) if name in y.array.coords else ""
        if conversion(given, facts[UNITS], f"{name!r} of y", "the model was fitted") != SAME:
            raise InputError(
                f"{name!r} of y is in {given!r}, and the model was fitted in {facts[UNITS]!r}. Convert that coordinate."
            )


def _in_calendar_of(nodes: Array, labels: Array) -> Array:
    """A day that the calendar lacks becomes the last of its month, which moves a filter by next to nothing."""
    if kind_of(nodes) == kind_of(labels) or not (is_date(nodes[0]) and is_date(labels[0])):
        return nodes
    like, dates = pd.Index(labels[:1])[0], []
    for node in pd.Index(nodes):
        for day in range(node.day, node.day - 4, -1):
            with suppress(ValueError):
                fields = {name: getattr(node, name) for name in ("year", "month", "hour", "minute", "second")}
                dates.append(like.replace(**fields, day=day))
                break
    if len(set(dates)) < len(nodes):
        return nodes
    warn(f"y has {kind_of(labels)}, and the model's nodes are {kind_of(nodes)}. They are matched by date.")
    return np.array(dates) if labels.dtype == object else pd.Index(dates).to_numpy()
