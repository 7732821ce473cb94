"""From labelled arrays to the engine's inputs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.arrays import Array, Rows
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.engine.reading.sources import Source
from daskinterp.errors import InputError, listing
from daskinterp.signals.alignment import Axes, match_alphas, match_components, match_samples
from daskinterp.signals.conforming import named_like, on_alphas
from daskinterp.signals.signal_set import SignalSet
from daskinterp.signals.units import in_units, units_of
from daskinterp.terms.base import Clock, Geometry, Term
from daskinterp.terms.external import Function, Precomputed
from daskinterp.terms.specs import terms_of_kind

_LONGEST_CLOCK = 2**17


def float_type(*dtypes: np.dtype) -> np.dtype:
    """Single precision only if all are; integers count as double, as in NumPy's mean."""
    return np.result_type(np.float32, *(dtype if dtype.kind in "fc" else float for dtype in dtypes))


def written_units(array: xr.DataArray) -> dict[str, Any] | None:
    units = units_of(array)
    return {"dims": list(units.dims), "values": units.values.tolist()} if any(units.values.flat) else None


def as_fitted(signals: SignalSet, units: Mapping[str, Any] | None) -> SignalSet:
    """In the units that the fit had, which `written_units` gave. The components must be in its order."""
    if not units:
        return signals
    wanted = xr.Variable(units["dims"], np.array(units["values"], object))
    return replace(signals, array=in_units(signals.array, wanted, signals.role, "the model was fitted"))


def bind(y: SignalSet, origin: Sequence[Array] | None = None, components: Axes | None = None) -> Inputs:
    """y alone, with its components in the order of `components`."""
    source = Source.of(y, None if components is None else tuple(components.sizes))
    samples = y.sizes(y.sample_dims)
    geometry = Geometry(y.grid(origin), samples, {"y": source.components}, clock=_clock(y), groups=y.group_dims)
    return Inputs(geometry, {"y": source}, float_type(y.array.dtype))


def _clock(y: SignalSet) -> Clock | None:
    if len(y.sample_dims) - len(y.group_dims) != 1 or y.array.sizes[y.sample_dims[-1]] > _LONGEST_CLOCK:
        return None
    labels = y.array[y.sample_dims[-1]].values
    if labels.dtype.kind in "Mm":
        days = (labels - np.zeros((), labels.dtype)) / np.timedelta64(1, "D")
        return Clock(days, True, labels.dtype.kind == "m") if np.isfinite(days).all() else None
    return (
        Clock(labels.astype(float), False, True) if labels.dtype.kind in "iuf" and np.isfinite(labels).all() else None
    )


def with_source(inputs: Inputs, name: str, source: Source, positions: Rows | None = None) -> Inputs:
    """`positions` gives the source's row for each row that terms ask it for."""
    geometry = replace(
        inputs.geometry,
        components={**inputs.geometry.components, name: source.components},
        positions={**inputs.geometry.positions, **({} if positions is None else {name: positions})},
    )
    return replace(inputs, geometry=geometry, sources={**inputs.sources, name: source})


def with_reference(inputs: Inputs, x: SignalSet, rows_in_y: Rows, components: Axes | None = None) -> Inputs:
    """Add x, whose samples must be in y's order already."""
    positions = np.full(np.prod(inputs.geometry.alpha.shape), -1)
    positions[rows_in_y] = np.arange(len(x))
    return with_source(inputs, "x", Source.of(x, None if components is None else tuple(components.sizes)), positions)


def with_user_terms(
    inputs: Inputs,
    y: SignalSet,
    terms: Sequence[Term],
    arrays: Mapping[str, xr.DataArray] | None,
    fitted: Mapping[str, Axes] | None = None,
    units: Mapping[str, Any] | None = None,
) -> tuple[Inputs, dict[str, Axes]]:
    """Add the user's functions of y and precomputed arrays, and return their components too."""
    components = {}
    for term in terms_of_kind(terms, Precomputed):
        given = named_like(_array_of(term, y, arrays or {}), y)
        signals = match_samples(SignalSet.wrap(given, repr(term), y.alpha, y.sample_dims), y)
        signals = on_alphas(signals, y, quiet=True)
        axes = fitted[term.name] if fitted else Axes.of(signals.array, signals.component_dims, indexes_only=True)
        source = Source.of(as_fitted(match_components(signals, axes), (units or {}).get(term.name)), tuple(axes.sizes))
        inputs, components[term.name] = with_source(inputs, term.name, source, match_alphas(y, signals)), axes
    return inputs, components


def _array_of(term: Precomputed, y: SignalSet, arrays: Mapping[str, xr.DataArray]) -> xr.DataArray:
    if isinstance(term, Function):
        stored = y.array.encoding.get("preferred_chunks") or "auto"
        return term.function(y.array if y.array.chunks else y.array.chunk(stored))
    if term.label not in arrays:
        raise InputError(f"{term!r} needs its array: pass inputs={{{term.label!r}: ...}}. Given: {listing(arrays)}.")
    return arrays[term.label]
