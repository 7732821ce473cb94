"""Small pieces of y, the estimate and x, matched by label and read into memory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from daskinterp.arrays import Array, Rows
from daskinterp.errors import caught_warnings
from daskinterp.report import crops
from daskinterp.signals.alignment import Axes, match_components, match_samples
from daskinterp.signals.conforming import conformed
from daskinterp.signals.labels import find_labels
from daskinterp.signals.signal_set import Names, SignalSet
from daskinterp.signals.units import in_units, units_of

NODE, HELD_OUT, NO_REFERENCE = "node, seen by the fit", "held out", "no reference"
_MOST_TRACES, _MOST_OBSERVED_TRACES = 3, 8
_COLOUR_DIMS = {"channel", "rgb", "color", "colour"}


@dataclass(frozen=True)
class Excerpt:
    """One signal. The values are real, and shaped (component, *axes)."""

    alpha: str
    kind: str  # empty where the nodes are not known
    scope: str  # what part of the signal this is; empty for the whole
    axes: list[xr.DataArray]
    observed: Array
    estimate: Array
    reference: Array | None
    observed_name: str
    names: list[str]  # of the estimate's components, with their units
    expected_error: Array
    same_quantity: bool
    is_map: bool
    band: list[Array]  # the lower and the upper bound, if there are any

    @property
    def heading(self) -> str:
        return " · ".join(filter(None, [self.alpha, self.kind]))


class Comparison:
    """The three arrays, lined up. Signals are named by their rows in the estimate."""

    def __init__(
        self,
        y: xr.DataArray | xr.Dataset,
        estimate: xr.DataArray | xr.Dataset,
        x: xr.DataArray | xr.Dataset | None,
        alpha: Names,
        samples: Names | None,
        nodes: Any = None,
        band: tuple[xr.DataArray, xr.DataArray] | None = None,
    ) -> None:
        self.estimate = own = SignalSet.wrap(estimate, "the estimate", alpha, samples)
        self._band = [SignalSet.wrap(bound, "the interval", alpha, samples) for bound in band or ()]
        self._y = match_samples(SignalSet.wrap(y, "y", alpha, samples), own)
        self._x, self._x_rows = None, np.full(len(own), -1)
        if x is not None:
            components = Axes.of(own.array, own.component_dims, indexes_only=True)
            with caught_warnings():  # a plot of some signals needs no others
                self._x = match_components(match_samples(conformed(x, "x", own), own), components)
                self._x = replace(self._x, array=in_units(self._x.array, units_of(own.array), "x", "the estimate"))
            self._x_rows = find_labels(own.labels(), self._x.labels(), own.alpha)
            marks = self._x.array.coords.get("has_reference")
            if marks is not None and marks.dims == self._x.alpha_dims:
                self._x_rows[~marks.values.ravel().astype(bool)[self._x_rows]] = -1
        self._nodes_known, self._is_node = nodes is not None, np.zeros(len(own), dtype=bool)
        if nodes is not None:
            rows = find_labels(own.parse(nodes), own.labels(), own.alpha)
            self._is_node[rows[rows >= 0]] = True
        self._dims = crops.shown_dims(self._y, own)

    def rows_at(self, alphas: Any) -> Rows:
        own = self.estimate
        return own.rows_of(own.parse(alphas), "at=")

    def default_rows(self, referenced: Array | None = None) -> Rows:
        """Two held-out signals if there are any; else one with no reference, and a node."""
        referenced = self._x_rows >= 0 if referenced is None else referenced
        if (held_out := referenced & ~self._is_node).any():
            return self._spread(held_out, 2)
        groups = [group for group in (~self._is_node, self._is_node) if group.any()]
        return np.concatenate([self._spread(group, 2 // len(groups)) for group in groups])

    def excerpt(self, row: int) -> Excerpt:
        present = [one for one in (self._y, self.estimate, self._x) if one is not None]
        for signals in present:
            crops.check_chunks(signals)
        own, dims = self.estimate, self._dims
        shown = self._components(own, _MOST_TRACES)
        tried = []
        for place in (0.5, 0.0, 1.0):  # the middle may be all land
            fixed = {dim: int(place * (size - 1)) for dim, size in own.sizes(own.sample_dims).items()}
            crop: dict[str, Any] = fixed | crops.crop_of([one.array for one in present], dims, place)
            if crop not in tried:
                tried.append(crop)
                estimate = self._read(own, row, shown, crop)
                if np.isfinite(estimate).any():
                    break

        y, outputs = self._y, self._component_axes(own)
        inputs = self._component_axes(y)
        same = inputs.same_labels(outputs)
        y_shown = shown if same else self._components(y, _MOST_OBSERVED_TRACES)
        labels = own.labels(np.array([row]))
        reference = None
        if self._x is not None and self._x_rows[row] >= 0:
            reference = self._read(self._x, self._x_rows[row], shown, crop)
            reference = reference if np.isfinite(reference).any() else None
        kind = NO_REFERENCE if reference is None else HELD_OUT if self._nodes_known else ""
        return Excerpt(
            alpha=f"{', '.join(own.alpha)} {own.texts(labels)[0]}",
            kind=NODE if self._is_node[row] else kind,
            scope=self._scope(crop, shown),
            axes=[_axis(own.array, dim, crop[dim]) for dim in dims],
            observed=self._read(y, y.rows_of(labels, own.role)[0], y_shown, crop),
            estimate=estimate,
            reference=reference,
            observed_name=_names(inputs, y_shown, y.array)[0] if len(inputs) == 1 else _some_of(y_shown, len(inputs)),
            names=_names(outputs, shown, own.array),
            expected_error=self._expected_error()[shown],
            same_quantity=same,
            is_map=any(str(name).lower().endswith(("lat", "latitude")) for name in own.array.coords),
            band=[self._read(bound, row, shown, crop) for bound in self._band],
        )

    def _spread(self, among: Array, count: int) -> Rows:
        rows = self.estimate.ascending(np.flatnonzero(among))
        return rows[np.unique(np.arange(1, count + 1) * len(rows) // (count + 1))]

    def _component_dims(self, signals: SignalSet) -> list[str]:
        """In the estimate's order where they are the same, so that flat positions agree."""
        own = self.estimate.component_dims
        dims = own if set(own) == set(signals.component_dims) else signals.component_dims
        return [dim for dim in dims if dim not in self._dims]

    def _component_axes(self, signals: SignalSet) -> Axes:
        return Axes.of(signals.array, self._component_dims(signals))

    def _components(self, signals: SignalSet, most_traces: int) -> Rows:
        """Flat positions of the first few components, less those that the fit dropped."""
        sizes = signals.sizes(self._component_dims(signals))
        positions = np.arange(math.prod(sizes.values()))
        if len(self._dims) == 2 and len(sizes) == 1 and set(sizes) <= _COLOUR_DIMS and len(positions) == 3:
            return positions
        if signals is self.estimate and (kept := np.isfinite(self._expected_error())).any():
            positions = positions[kept]
        return positions[: 1 if len(self._dims) == 2 else most_traces]

    def _expected_error(self) -> Array:
        sizes = self.estimate.sizes(self._component_dims(self.estimate))
        stated = self.estimate.array.coords.get("expected_error")
        if stated is None or set(stated.dims) != set(self.estimate.component_dims):
            return np.full(math.prod(sizes.values()), np.nan)
        squares = stated.variable.compute() ** 2
        if within_frame := [dim for dim in self._dims if dim in squares.dims]:
            squares = squares.mean(within_frame)
        return np.sqrt(squares.transpose(*sizes).values.ravel())

    def _read(self, signals: SignalSet, row: int, components: Rows, crop: Mapping[str, Any]) -> Array:
        at = _unravel(row, signals.sizes(signals.alpha_dims)) | dict(crop)
        sizes = signals.sizes(self._component_dims(signals))
        # One component at a time, since each may lie in large chunks of its own.
        pieces = dask.compute(*(signals.array.variable.isel(at | _unravel(one, sizes)) for one in components))
        values = np.stack([piece.compute().transpose(*self._dims).values for piece in pieces])
        values = np.abs(values) if values.dtype.kind == "c" else values.astype(float)
        return np.where(np.isfinite(values), values, np.nan)

    def _scope(self, crop: Mapping[str, Any], shown: Rows) -> str:
        own, notes = self.estimate, []
        for dim, part in crop.items():
            size = own.array.sizes[dim]
            if isinstance(part, slice) and part.stop - part.start < size:
                notes.append(f"{dim}: positions {part.start:,} to {part.stop - 1:,} of {size:,}")
            elif not isinstance(part, slice) and size > 1:
                notes.append(f"{dim}: position {part:,} of {size:,}")
        if len(shown) < (count := math.prod(own.sizes(self._component_dims(own)).values())):
            notes.append(_some_of(shown, count))
        if "c" in (own.array.dtype.kind, self._y.array.dtype.kind):
            notes.append("magnitudes of complex values")
        return "; ".join(notes)


def _some_of(shown: Rows, count: int) -> str:
    return f"{len(shown)} of " * (len(shown) < count) + f"{count:,} components"


def _unravel(flat: int, sizes: Mapping[str, int]) -> dict[str, int]:
    return dict(zip(sizes, map(int, np.unravel_index(flat, tuple(sizes.values()))), strict=True)) if sizes else {}


def _axis(array: xr.DataArray, dim: str, part: slice) -> xr.DataArray:
    if dim not in array.coords:
        return xr.DataArray(np.arange(part.start, part.stop), dims=dim, name=dim)
    return xr.DataArray(array[dim].variable[part], name=dim)


def _names(axes: Axes, flat: Rows, array: xr.DataArray) -> list[str]:
    names: Sequence[str] = axes.names(flat) if axes.sizes else [""]
    if len(axes.sizes) == 1:
        (dim,) = axes.sizes
        if dim in axes.coords.indexes and axes.coords.indexes[dim].dtype.kind in "iuf":
            names = [f"{dim} {name}" for name in names]
    units = [array.attrs.get("units", "")] * len(flat)
    if "units" in axes.coords and axes.coords["units"].dims == tuple(axes.sizes):
        units = axes.coords["units"].values.ravel()[flat].tolist()
    return [f"{name} [{unit}]".strip() if unit else name for name, unit in zip(names, units, strict=True)]
