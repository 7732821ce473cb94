"""A labelled array, checked and seen as (alpha, component, sample)."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError, listing, suggestion
from daskinterp.signals.datasets import Variables, stacked
from daskinterp.signals.labels import (
    as_index,
    as_numbers,
    find_labels,
    in_zones,
    is_dated,
    kind_of,
    label_texts,
    parse_labels,
    plain_labels,
    public_labels,
    zone_of,
)
from daskinterp.terms.alpha_grid import AlphaGrid

Names: TypeAlias = str | Sequence[str]


@dataclass(frozen=True, eq=False)
class SignalSet:
    """An array with its dimensions sorted into roles. Making one reads only coordinates."""

    array: xr.DataArray
    role: str  # what messages call it
    alpha: tuple[str, ...]
    alpha_dims: tuple[str, ...]
    sample_dims: tuple[str, ...]  # those of the groups come first
    group_dims: tuple[str, ...] = ()
    variables: Variables | None = None  # if it was a Dataset
    is_padded: bool = False  # with NaN, for the samples of y that it does not cover
    # If its alphas have been relabelled or cut: the signals as they came, and the row there of each that is here.
    origin: "tuple[SignalSet, Rows] | None" = None

    @classmethod
    def wrap(
        cls, array: Any, role: str, alpha: Names, samples: Names | None, groups: Names | None = None
    ) -> "SignalSet":
        variables = None
        if isinstance(array, xr.Dataset):
            array, variables = stacked(array, role, as_names(alpha, "alpha"))
        _check_values(array, role)
        names, group_dims = as_names(alpha, "alpha"), () if _is_none(groups) else as_names(groups, "groups")
        own = () if samples is None or (group_dims and _is_none(samples)) else as_names(samples, "samples")
        sample_dims = tuple(dict.fromkeys(group_dims + own))
        if len(names) == 1 and isinstance(array.indexes.get(names[0]), pd.MultiIndex):
            names = tuple(array.indexes[names[0]].names)
        for name in names:
            if name in array.coords and array[name].ndim == 0:
                array = array.expand_dims(name)
        signals = cls(array, role, names, _alpha_dims(array, role, names), sample_dims, group_dims, variables)
        for dim in sample_dims:
            if dim not in array.dims or dim in signals.alpha_dims:
                others = [other for other in array.dims if other not in signals.alpha_dims]
                kind = "group" if dim in group_dims else "sample"
                none = " If each group has one value to a signal, give samples=[]." * (
                    kind == "sample" and bool(groups)
                )
                raise InputError(
                    f"{role} has no {kind} dimension {dim!r}; check `{kind}s`. {suggestion(dim, others)}{none}"
                )
        signals._check_distinct()
        return signals

    def __len__(self) -> int:
        return math.prod(self.sizes(self.alpha_dims).values())

    @property
    def component_dims(self) -> tuple[str, ...]:
        return tuple(str(dim) for dim in self.array.dims if dim not in self.alpha_dims + self.sample_dims)

    @property
    def scattered(self) -> bool:
        return len(self.alpha) > len(self.alpha_dims)

    def sizes(self, dims: Sequence[str]) -> dict[str, int]:
        return {dim: self.array.sizes[dim] for dim in dims}

    @cached_property
    def coordinates(self) -> list[Array]:
        """Each coordinate of alpha, along its own dimension."""
        return [plain_labels(self.array[name], self.role) for name in self.alpha]

    def labels(self, rows: Rows | None = None) -> list[Array]:
        """The alphas of some signals, or of all, as one column for each coordinate."""
        if rows is None:
            rows = np.arange(len(self))
        shape = tuple(self.sizes(self.alpha_dims).values())
        index = [rows] * len(self.alpha) if self.scattered else np.unravel_index(rows, shape)
        return [values[at] for values, at in zip(self.coordinates, index, strict=True)]

    @cached_property
    def zones(self) -> dict[str, str]:
        return {name: zone for name in self.alpha if (zone := zone_of(self.array[name]))}

    def parse(self, given: Any) -> list[Array]:
        """A user's list of alphas, in the form that `labels` has. They may be written as they came."""
        if self.origin:
            whole, rows = self.origin
            with suppress(InputError):
                if (at := pd.Index(rows).get_indexer(whole.rows_of(whole.parse(given), ""))).min() >= 0:
                    return self.labels(at)
        return parse_labels(given, self.coordinates, self.alpha, self.zones)

    def public(self, rows: Rows) -> Any:
        """The alphas of some signals, for `sel` or for `parse`."""
        return public_labels(in_zones(self.labels(rows), self.alpha, self.zones))

    def texts(self, labels: Sequence[Array]) -> list[str]:
        return label_texts(in_zones(labels, self.alpha, self.zones))

    def grid(self, origin: Sequence[Array] | None = None) -> AlphaGrid:
        """The alphas as numbers, with dates counted from the first label of `origin`."""
        origin = origin or self.coordinates
        self.check_alpha_kinds(origin, "the nodes")
        values = tuple(map(as_numbers, self.coordinates, origin))
        return AlphaGrid(self.alpha, values, tuple(map(is_dated, self.coordinates)), self.scattered)

    def ascending(self, rows: Rows) -> Rows:
        """Some rows, sorted by alpha, first coordinate first."""
        return rows[np.lexsort(self.grid().points(rows).T[::-1])]

    def rows_of(self, labels: Sequence[Array], owner: str) -> Rows:
        """Where these alphas are. All of them must be here."""
        self.check_alpha_kinds(labels, owner)
        rows = find_labels(labels, self.labels(), self.alpha)
        if (rows < 0).any():
            absent = self.texts([column[rows < 0] for column in labels])
            raise InputError(
                f"{self.role} has no signal at these alphas of {owner}: {listing(absent)}. Its own are "
                f"{listing(self.texts(self.labels(np.arange(min(len(self), 3)))))}{' and so on' * (len(self) > 3)}. "
                "Alphas are matched by label: give both the same labels, or drop those that have no partner."
            )
        return rows

    def check_alpha_kinds(self, labels: Sequence[Array], owner: str) -> None:
        for name, own, other in zip(self.alpha, self.coordinates, labels, strict=True):
            if kind_of(own) != kind_of(other):
                raise InputError(
                    f"{name!r} holds {kind_of(own)} in {self.role} and {kind_of(other)} in {owner}. Convert one."
                )

    def _check_distinct(self) -> None:
        groups = [self.coordinates] if self.scattered else [[values] for values in self.coordinates]
        for columns in groups:
            index = as_index(columns, self.alpha)
            if not index.is_unique:
                repeated = label_texts([column[index.duplicated()] for column in columns])
                raise InputError(
                    f"{self.role} has duplicate alphas along {listing(self.alpha)}: {listing(repeated)}. "
                    "Keep one signal for each, with drop_duplicates or a mean."
                )


def as_names(names: Any, what: str) -> tuple[str, ...]:
    given = (names,) if isinstance(names, str) else tuple(names) if np.iterable(names) else ()
    if not given or not all(isinstance(name, str) for name in given) or len(set(given)) < len(given):
        raise InputError(f"{what}= takes a name, or a list of different names, and was given {names!r}.")
    return given


def _is_none(names: Any) -> bool:
    return names is None or (isinstance(names, list | tuple) and not names)


def _check_values(array: Any, role: str) -> None:
    if not isinstance(array, xr.DataArray):
        raise InputError(
            f"{role} must be an xarray.DataArray or Dataset, and is a {type(array).__name__}. "
            "Name its dimensions with xarray.DataArray(values, dims=...)."
        )
    if not isinstance(array.dtype, np.dtype) or array.dtype.kind not in "biufc":
        raise InputError(f"{role} must hold numbers, and holds {array.dtype}. Convert it with astype(float).")
    if empty := [dim for dim, size in array.sizes.items() if size == 0]:
        raise InputError(f"{role} is empty: it has no entries along {listing(empty)}. Check its selection.")


def _alpha_dims(array: xr.DataArray, role: str, names: tuple[str, ...]) -> tuple[str, ...]:
    for name in names:
        if name not in array.dims and name not in array.coords:
            raise InputError(f"{role} has no dimension {name!r}; check `alpha`. {suggestion(name, array.dims)}")
    dims = tuple(dict.fromkeys(str(dim) for name in names for dim in array[name].dims))
    if any(array[name].ndim > 1 for name in names) or len(dims) not in (1, len(names)):
        raise InputError(
            f"The alpha of {role} ({listing(names)}) must be either dimensions, for a grid, or coordinates "
            "along one dimension, for scattered points. Stack the dimensions that they span."
        )
    return dims
