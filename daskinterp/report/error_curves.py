"""What `evaluate` measured, reduced to one number for each estimator and alpha."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.arrays import Array
from daskinterp.errors import InputError, listing, suggestion
from daskinterp.signals.signal_set import Names, as_names

_VALUES_AT_ONCE = 2**21
_NEEDED = ("squared_error", "count", "is_node", "variance")


@dataclass(frozen=True)
class ErrorCurves:
    """The arrays are flat over the alphas of x, and an error is NaN where nothing was compared."""

    alphas: list[xr.DataArray]
    scattered: bool
    is_node: Array
    errors: dict[str, Array]  # the estimate's, then the baselines'
    compared: Array  # how many values of the estimate had a reference
    expected: float
    relative: bool  # to each component's variance, since several need not share a unit

    @property
    def own(self) -> Array:
        return next(iter(self.errors.values()))

    @property
    def held_out(self) -> Array:
        return np.isfinite(self.own) & ~self.is_node

    @classmethod
    def of(cls, errors: xr.Dataset, alpha: Names | None = None) -> "ErrorCurves":
        if not isinstance(errors, xr.Dataset) or any(name not in errors for name in _NEEDED):
            raise InputError(
                f"These are not errors: they need {listing(_NEEDED)}. Pass what evaluate returns, "
                "or the path of a run's errors.zarr."
            )
        is_node, variance = errors["is_node"].compute(), errors["variance"].variable.compute()
        relative = variance.size > 1 and bool((variance > 0).any())
        scale = variance.where(variance > 0) if relative else xr.ones_like(variance)
        estimators = {"estimate": errors}
        if "estimator" in errors.dims:
            estimators = {str(name): errors.sel(estimator=name) for name in errors["estimator"].values}
        own = next(iter(estimators.values()))
        names = _alpha_names(errors, alpha)
        reduced = {name: _per_alpha(one, scale) for name, one in estimators.items()}
        stated = own["expected_error"].variable.compute() if "expected_error" in own.variables else np.nan
        expected = np.asarray(stated**2 / scale)
        return cls(
            alphas=[_flat(is_node, name) for name in names],
            scattered=len(names) > is_node.ndim,
            is_node=is_node.values.ravel(),
            errors={name: error for name, (error, _) in reduced.items()},
            compared=next(iter(reduced.values()))[1],
            expected=float(np.nanmean(expected)) if np.isfinite(expected).any() else math.nan,
            relative=relative,
        )


def _alpha_names(errors: xr.Dataset, alpha: Names | None) -> tuple[str, ...]:
    is_node = errors["is_node"]
    along = [str(name) for name, coord in is_node.coords.items() if coord.ndim == 1]
    known = list(dict.fromkeys([*map(str, is_node.dims), *along]))
    names = as_names(alpha or errors.attrs.get("alpha", is_node.dims), "alpha")
    for name in names:
        if name not in known:
            raise InputError(f"The errors have no alpha {name!r}. {suggestion(name, known)}")
    if len(names) == 1 and len(levels := getattr(is_node.indexes.get(names[0]), "names", ())) > 1:
        return tuple(levels)
    return names


def _flat(like: xr.DataArray, name: str) -> xr.DataArray:
    coordinate = like[name].variable.to_base_variable()
    if isinstance(coordinate.dtype, pd.DatetimeTZDtype):
        coordinate = xr.Variable(coordinate.dims, pd.DatetimeIndex(coordinate.to_index()).tz_localize(None))
    values = np.asarray(coordinate.set_dims(like.sizes).values).ravel()
    return xr.DataArray(values, dims="signal", name=name, attrs=coordinate.attrs)


def _per_alpha(errors: xr.Dataset, scale: xr.Variable) -> tuple[Array, Array]:
    """The mean over components, and the count. Read in slabs, as the table can be long and wide."""
    dims, squares = errors["is_node"].dims, errors["squared_error"].variable
    length = squares.sizes[dims[0]]
    step = max(1, _VALUES_AT_ONCE * length // squares.size)
    means, counts = [], []
    for start in range(0, length, step):
        slab = {dims[0]: slice(start, start + step)}
        error, count = (
            part.transpose(*dims, *scale.dims).values.reshape(-1, scale.size)
            for part in (squares.isel(slab).compute() / scale, errors["count"].variable.isel(slab).compute())
        )
        known = np.isfinite(error)
        with np.errstate(invalid="ignore"):
            means.append(error.sum(axis=1, where=known) / known.sum(axis=1))
        counts.append(count.sum(axis=1))
    return np.concatenate(means), np.concatenate(counts)
