"""Matching samples and components between arrays, by label and without reading values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError, listing
from daskinterp.signals.conforming import REGRID, zone_conflict
from daskinterp.signals.near_labels import are_longitudes, label_positions
from daskinterp.signals.signal_set import SignalSet


@dataclass(frozen=True)
class Axes:
    """Some dimensions of an array with their coordinates, and none of its values."""

    sizes: Mapping[str, int]
    coords: xr.Dataset

    @classmethod
    def of(cls, array: xr.DataArray, dims: Sequence[str], *, indexes_only: bool = False) -> "Axes":
        others = [
            name
            for name, coord in array.coords.items()
            if not coord.dims or not set(coord.dims) <= set(dims) or (indexes_only and name not in array.xindexes)
        ]
        coords = array.coords.to_dataset().drop_vars(others).drop_encoding().compute()
        return cls({dim: array.sizes[dim] for dim in dims}, coords)

    def __len__(self) -> int:
        return math.prod(self.sizes.values())

    def names(self, flat: Array) -> list[str]:
        """What to call some of the entries, given their flat positions."""
        if not self.sizes:
            return ["the only one"] * len(flat)
        index = np.unravel_index(flat, tuple(self.sizes.values()))
        columns = [
            self.coords.indexes[dim][at] if dim in self.coords.indexes else [f"{dim} {i}" for i in at]
            for dim, at in zip(self.sizes, index, strict=True)
        ]
        return [" / ".join(map(str, parts)) for parts in zip(*columns, strict=True)]

    def label(self, flat: Array) -> xr.DataArray:
        return xr.DataArray(flat.reshape(tuple(self.sizes.values())), self.coords.coords, tuple(self.sizes))

    def take(self, positions: Mapping[str, Rows]) -> "Axes":
        return Axes({**self.sizes, **{dim: len(at) for dim, at in positions.items()}}, self.coords.isel(positions))

    def same_labels(self, other: "Axes") -> bool:
        """Whether entries at the same position could be the same quantity."""
        mine, theirs = (
            [(size, axes.coords.indexes.get(dim)) for dim, size in axes.sizes.items()] for axes in (self, other)
        )
        return len(mine) == len(theirs) and all(
            size == other_size and (index is None or other_index is None or index.equals(other_index))
            for (size, index), (other_size, other_index) in zip(mine, theirs, strict=True)
        )


def positions_of(axes: Axes, signals: SignalSet, owner: str, optional: Array | None = None) -> dict[str, Rows]:
    """Where `signals` holds each label of `axes`, for the dimensions where that is not in place.

    `optional` marks entries that may be absent, because their values are never used.
    """
    array, found = signals.array, {}
    for dim, size in axes.sizes.items():
        wanted, present = axes.coords.indexes.get(dim), array.indexes.get(dim)
        if wanted is None or present is None:
            if array.sizes[dim] != size:
                raise InputError(
                    f"{dim!r} has {array.sizes[dim]} entries in {signals.role} and {size} in {owner}, "
                    "and no labels to match them by. Give both the same coordinate."
                )
        elif not wanted.equals(present):
            if not (wanted.is_unique and present.is_unique):
                raise InputError(f"{dim!r} has repeated labels, which differ between {signals.role} and {owner}.")
            at = label_positions(wanted, present, are_longitudes(axes.coords[dim], array[dim]))
            absent = (at < 0) & ~optional if optional is not None and len(axes.sizes) == 1 else at < 0
            if absent.any():
                raise InputError(
                    f"{signals.role} lacks these labels of {dim!r}, which {owner} has: {listing(wanted[absent])}. "
                    f"Its own are {listing(present[:9], 4)}. " + _remedy(wanted)
                )
            if not np.array_equal(at, range(len(present))):
                found[dim] = np.maximum(at, 0)
    return found


def _remedy(wanted: pd.Index) -> str:
    if len(wanted) == 1:
        return "If one of them is the same thing, select it and give it that label with assign_coords."
    return REGRID if wanted.dtype.kind == "f" else "Give both the same coordinate; reindex pads with NaN."


def subset_of(axes: Axes, signals: SignalSet) -> dict[str, Rows] | None:
    """The positions in `axes`, ascending, that `signals` has; None if it has any other, or that is unknown."""
    found = {}
    for dim, size in axes.sizes.items():
        known, present = axes.coords.indexes.get(dim), signals.array.indexes.get(dim)
        if known is None or present is None or known.equals(present):
            if signals.array.sizes[dim] != size:
                return None
            continue
        if not (known.is_unique and present.is_unique):
            return None
        at = label_positions(present, known, are_longitudes(axes.coords[dim], signals.array[dim]))
        if (at < 0).any() or len(np.unique(at)) < len(at):
            return None
        if len(at) < size:
            found[dim] = np.sort(at)
    return found


def reorder(signals: SignalSet, positions: Mapping[str, Rows]) -> SignalSet:
    return replace(signals, array=signals.array.isel(positions)) if positions else signals


def match_samples(signals: SignalSet, to: SignalSet) -> SignalSet:
    """`signals` with the samples of `to`, in its order."""
    return reorder(signals, positions_of(Axes.of(to.array, to.sample_dims, indexes_only=True), signals, to.role))


def match_components(signals: SignalSet, axes: Axes, unused: Array | None = None) -> SignalSet:
    """`signals` with the components that a model was fitted on, in its order."""
    if set(signals.component_dims) != set(axes.sizes):
        raise InputError(
            f"The component dimensions of {signals.role} are {listing(signals.component_dims)}, and the model "
            f"was fitted on {listing(axes.sizes)}. Rename or select them to match; "
            "in a pipeline, `dims` names axes."
        )
    return reorder(signals, positions_of(axes, signals, "the model", unused))


def match_alphas(signals: SignalSet, to: SignalSet) -> Rows:
    """The row of `to` for each signal."""
    unlabelled = [one.role for one in (signals, to) if any(name not in one.array.coords for name in one.alpha)]
    if unlabelled and len(signals) != len(to):
        raise InputError(
            f"{listing(to.alpha)} has no coordinate in {' and '.join(unlabelled)}, so it is unknown which of the "
            f"{len(to)} signals of {to.role} the {len(signals)} of {signals.role} belong to. Use assign_coords."
        )
    if conflict := zone_conflict(signals, to):
        raise InputError(conflict)
    return to.rows_of(signals.labels(), signals.role)
