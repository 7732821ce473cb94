"""A model bound to observed signals: the engine's application, and the labels of its result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import dask.array as da
import numpy as np
import xarray as xr

from daskinterp.algebra.blending import Nodes
from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine.application.band import BAND_PARTS, Band
from daskinterp.engine.application.tallies import TALLIES, tally
from daskinterp.engine.application.tasks import PART, Application, with_band
from daskinterp.engine.application.writing import Writer, write_chunks
from daskinterp.engine.groups.filters import TABLE_DIMS
from daskinterp.engine.reading.digests import term_digests
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.engine.reading.sources import Source
from daskinterp.engine.wide.thin_application import blocking_of, with_factors
from daskinterp.errors import InputError, listing
from daskinterp.model.arriving import arrived
from daskinterp.model.binding import bind, float_type, with_source, with_user_terms
from daskinterp.model.carrying import is_another_record, without_carried
from daskinterp.model.group_labels import error_by_group, on_groups
from daskinterp.model.holding import check_still_held
from daskinterp.model.parts import CARRIED_COMPONENT, CARRIED_NODE, Parts
from daskinterp.signals.alignment import positions_of, reorder, subset_of
from daskinterp.signals.labels import as_numbers
from daskinterp.signals.signal_set import SignalSet
from daskinterp.terms.base import OBSERVED, number
from daskinterp.terms.carried import Carried
from daskinterp.terms.specs import check_terms
from daskinterp.workers import Workers, active_workers


@dataclass(frozen=True, eq=False)
class Estimate:
    parts: Parts
    y: SignalSet  # with its samples in the fit's order, where their place matters
    application: Application
    restore: Mapping[str, Rows]  # back to the order that y came in

    TALLIES: ClassVar = TALLIES

    @classmethod
    def of(
        cls,
        parts: Parts,
        y: xr.DataArray | xr.Dataset,
        arrays: Mapping[str, xr.DataArray] | None = None,
        dtype: Any = None,
        level: float | None = None,
    ) -> "Estimate":
        """With a `level`, it has an interval."""
        check_still_held(parts)
        signals, parts = arrived(y, parts)
        layout = parts.layout
        parts, order = _on_samples(parts, signals)
        signals, restore = reorder(signals, order), {dim: np.argsort(at) for dim, at in order.items()}
        parts = on_groups(parts, signals)
        inputs = _inputs(parts, signals, arrays)
        layout.record.warn_if_misread(signals, inputs.geometry)
        own = float_type(layout.dtype, *(source.variable.dtype for source in inputs.sources.values()))
        if dtype is not None:
            if dtype not in ("float32", "float64", np.float32, np.float64, float):
                raise InputError(f"dtype= must be float32 or float64, and is {dtype!r}.")
            own = np.result_type(np.finfo(dtype).dtype, np.complex64 if own.kind == "c" else np.float32)
        # A core can magnify rounding, so terms that are projected on it are computed as they were at the fit.
        inputs = replace(inputs, precision=np.finfo(float if parts.factors else own).dtype)
        outputs = layout.components["x"].sizes
        if clash := set(outputs) & {*signals.alpha_dims, *signals.alpha}:
            raise InputError(f"{listing(clash)} names both an alpha of y and components of x. Rename it in y.")
        application = Application(inputs, parts.filter, parts.weights, outputs, _dims(signals, list(outputs)), own)
        if parts.table is not None:
            application = replace(
                application, table=Source(parts.table, TABLE_DIMS[:1], TABLE_DIMS[1:], layout.group_dims)
            )
        if level is not None:
            application = with_band(application, Band(parts.uncertainty, check_level(level, own)))
        return cls(parts, signals, with_factors(application, parts.factors), restore)

    def lazy(self) -> xr.Dataset:
        return self.label(self.application.array(blocking_of(self.application, active_workers()).lazy_chunks()))

    @property
    def sizes(self) -> dict[str, int]:
        """Of the alpha, then the sample dimensions: those along which the estimate is chunked."""
        return self.application.sizes

    @cached_property
    def template(self) -> xr.Dataset:
        """The estimate with no values, which takes no graph to make."""
        app = self.application
        shape = tuple((app.sizes | dict(app.components))[dim] for dim in app.dims)
        return self.label(da.empty(shape, dtype=app.dtype, chunks=-1))

    def stored_chunk(self, workers: Workers, asked: Mapping[str, int]) -> dict[str, int]:
        return blocking_of(self.application, workers).stored_chunk(asked)

    def write(
        self,
        workers: Workers,
        chunk: dict[str, int],
        pending: Array,
        write: Writer,
        written: Callable[[Box], None],
    ) -> None:
        """Compute the chunks that `pending` marks. `write` stores values on the workers, and `written` is told here."""
        write_chunks(blocking_of(self.application, workers), chunk, pending, write, written)

    def digests(self, signatures: Mapping[str, Array]) -> Array:
        """A number for each signal, which changes whenever anything that its estimate reads does."""
        app = self.application
        return term_digests(app.filter.terms_read, app.inputs.geometry, np.arange(len(self.y)), signatures)

    def tally(self, rows: Rows, workers: Workers) -> Array:
        """(signal, TALLIES): what is missing, wild or untested in these signals. It reads them."""
        inputs, parts = self.application.inputs, self.parts
        return tally(inputs, OBSERVED, parts.filter.kept_observed, rows, workers, parts.uncertainty)

    def for_its_record(self, parts: Parts) -> Parts:
        """`parts`, less any carried references that y shows to be another record's. It reads a little of y."""
        if parts.fallback_error is None or not is_another_record(self.application.inputs):
            return parts
        return without_carried(parts, "the record of its fit, and y differs from that at a node")

    def is_too_early(self) -> Array:
        """For each signal, whether it comes before the first node of a causal model."""
        geometry = self.application.inputs.geometry
        assert geometry.nodes is not None
        return self.parts.causal & (geometry.alpha.points(np.arange(len(self.y)))[:, 0] < geometry.nodes.points[0, 0])

    def label(self, values: Any) -> xr.Dataset:
        """The application's values as the estimate and any interval."""
        band = self.application.filter.band
        if band is None:
            return self._labelled(values).to_dataset()
        estimate, lower, upper, untested = (self._labelled(values[part]) for part in range(len(BAND_PARTS)))
        marks = (untested == 1).any(list(self.parts.layout.components["x"].sizes)).variable
        marks.attrs = {"long_name": "validation met nothing like this sample"}
        limits = {name: limit.variable.copy(deep=False) for name, limit in (("lower", lower), ("upper", upper))}
        for name, limit in limits.items():
            units = {key: text for key, text in limit.attrs.items() if key == "units"}
            limit.attrs = units | {
                "long_name": f"{name} bound of the {100 * band.level:g}% interval",
                "level": band.level,
            }
        return estimate.to_dataset().assign(limits | {"untested": marks})

    def _labelled(self, values: Any) -> xr.DataArray:
        """With y's alphas and samples, x's components, and the stated error."""
        y, components, geometry = self.y, self.parts.layout.components["x"], self.application.inputs.geometry
        assert geometry.nodes is not None
        inherited = y.array.coords.to_dataset().drop_dims(y.component_dims, errors="ignore").drop_encoding()
        inherited = inherited.drop_vars([*components.sizes, *components.coords.coords], errors="ignore")
        dims = [dim for dim in self.application.dims if dim != PART]
        estimate = xr.DataArray(values, dims=dims, name="estimate", attrs=dict(self.parts.layout.attrs))
        beyond = geometry.nodes.blend(geometry.alpha.points(np.arange(len(y)))).beyond.reshape(geometry.alpha.shape)
        error = expected_error(self.parts)
        return (
            estimate.assign_coords(inherited.coords)
            .assign_coords(components.coords.coords)
            .assign_coords(
                expected_error=error.variable,
                extrapolated=(y.alpha_dims, beyond, {"long_name": "beyond the outer nodes"}),
            )
        )


def check_level(level: Any, dtype: np.dtype) -> float:
    if not 0 < number(level, "The level of an interval") < 1:
        raise InputError(f"The level of an interval must lie between 0 and 1, as 0.9 does, and is {level!r}.")
    if dtype.kind == "c":
        raise InputError("An interval needs real values, and these are complex. Go by expected_error.")
    return float(level)


def expected_error(parts: Parts, by_group: bool = True) -> xr.DataArray:
    units = {name: value for name, value in parts.layout.attrs.items() if name == "units"}
    pooled = parts.table is None or not by_group
    error = parts.layout.components["x"].label(parts.expected_error) if pooled else error_by_group(parts)
    return error.rename("expected_error").assign_attrs(long_name="expected root mean squared error", **units)


def _inputs(parts: Parts, y: SignalSet, arrays: Mapping[str, xr.DataArray] | None) -> Inputs:
    layout = parts.layout
    inputs = bind(y, parts.nodes, layout.components["y"])
    inputs, _ = with_user_terms(inputs, y, parts.filter.terms, arrays, layout.components, layout.units)
    for signal, variable in parts.carried.items():
        source = Source(variable, (CARRIED_NODE,), (CARRIED_COMPONENT,), layout.samples)
        inputs = with_source(inputs, Carried(signal).at_nodes.name, source)
    nodes = Nodes(np.column_stack([as_numbers(column, column) for column in parts.nodes]), parts.causal)
    components = {**inputs.geometry.components, "x": layout.components["x"].sizes}
    geometry = replace(inputs.geometry, components=components, nodes=nodes, causal=parts.causal)
    check_terms(parts.filter.terms, geometry)
    return replace(inputs, geometry=geometry, typical=parts.typical, learned=parts.learned)


def _on_samples(parts: Parts, y: SignalSet) -> tuple[Parts, dict[str, Rows]]:
    """The model for y's samples, and the order in which their neighbours are what they were at the fit."""
    axes = parts.layout.sample_axes
    if axes is None:
        return parts, {}
    subset = subset_of(axes, y)
    if subset is None:
        return without_carried(parts), {}
    carried = {signal: variable.isel(subset) for signal, variable in parts.carried.items()}
    return replace(parts, carried=carried), positions_of(axes.take(subset), y, "the model")


def _dims(y: SignalSet, outputs: list[str]) -> tuple[str, ...]:
    """y's order, with x's components where y's were, or else last."""
    dims = list(map(str, y.array.dims))
    if set(outputs) == set(y.component_dims):
        return tuple(dims)
    place = dims.index(y.component_dims[0]) if y.component_dims else len(dims)
    others = [dim for dim in dims if dim not in y.component_dims]
    return (*others[:place], *outputs, *others[place:])
