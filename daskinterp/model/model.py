"""The fitted model, as users hold it."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from daskinterp.engine.reading.unchunking import read_in_tasks
from daskinterp.model.arriving import names_at_fit
from daskinterp.model.description import describe_html, describe_text
from daskinterp.model.estimate import Estimate, expected_error
from daskinterp.model.holding import check_still_held
from daskinterp.model.model_store import read_parts, write_parts
from daskinterp.model.parts import Missing, Parts
from daskinterp.model.storing_estimates import write_estimate
from daskinterp.signals.datasets import unstacked
from daskinterp.signals.labels import public_labels
from daskinterp.storage.locations import Location
from daskinterp.terms.base import Term, number


class Model:
    """One filter for every alpha. Get one from `fit` or `load`."""

    def __init__(self, parts: Parts) -> None:
        self._parts = parts

    def apply(
        self, y: xr.DataArray | xr.Dataset, *, inputs: Mapping[str, xr.DataArray] | None = None, dtype: Any = None
    ) -> Any:
        """The estimate of x, as a dask-backed array that has read nothing yet.

        It has y's alphas and samples and x's components. Its coordinate `expected_error` is the
        root mean squared error to expect, and `extrapolated` marks the alphas beyond the outer nodes.
        `inputs` holds the arrays of `Precomputed` terms. `dtype` overrides the data's precision.

        If x was a Dataset then so is this, with a coordinate `NAME_expected_error` for each variable.
        A y in other units than at the fit is converted.
        """
        estimate = Estimate.of(self._parts, y, inputs, dtype)
        values, layout = estimate.lazy()["estimate"].isel(estimate.restore), self._parts.layout
        if layout.variables:
            return unstacked(values, layout.variables, list(layout.components["x"].sizes)).rename(self._own_names(y))
        return values.rename(names) if (names := self._own_names(y)) else values

    def interval(
        self,
        y: xr.DataArray | xr.Dataset,
        level: float = 0.9,
        *,
        inputs: Mapping[str, xr.DataArray] | None = None,
        dtype: Any = None,
    ) -> xr.Dataset:
        """The `estimate`, with a `lower` and an `upper` bound that should hold x with the chance `level`. It is lazy.

        The bounds widen with the distance from the nodes, with how unusual a sample of y is, and
        where a sensor is missing. `untested` marks the samples that validation met nothing like:
        there the bounds are a guess. The other arguments are those of `apply`.
        """
        estimate = Estimate.of(self._parts, y, inputs, dtype, number(level, "The level of an interval"))
        return estimate.lazy().isel(estimate.restore).rename(self._own_names(y))

    def write(
        self,
        y: xr.DataArray | xr.Dataset,
        path: str | os.PathLike[str],
        *,
        level: float | None = None,
        chunks: Mapping[str, int] | None = None,
        inputs: Mapping[str, xr.DataArray] | None = None,
        dtype: Any = None,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Compute the estimate into a zarr store, as its variable "estimate". This is the fast way to store it.

        The graph stays small however large y is, and the store appears only when it is whole. With a
        `level` it has what `interval` gives. `chunks` sets lengths along alpha and samples, and
        `overwrite` replaces an estimate, and nothing else. The other arguments are those of `apply`.
        """
        level = None if level is None else number(level, "The level of an interval")
        estimate = Estimate.of(self._parts, read_in_tasks(y), inputs, dtype, level)
        write_estimate(estimate, Location(path, storage_options), chunks or {}, overwrite, self._own_names(y))

    def _own_names(self, y: xr.DataArray | xr.Dataset) -> dict[str, str]:
        """What y calls those dimensions of the estimate that the fit called otherwise."""
        layout = self._parts.layout
        dims = {*layout.alpha, *layout.samples, *layout.components["x"].sizes}
        return {fitted: str(own) for own, fitted in names_at_fit(y, layout).items() if fitted in dims}

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a zarr store that plain xarray opens. `overwrite` replaces a model, and nothing else."""
        check_still_held(self._parts)
        write_parts(self._parts, Location(path, storage_options), overwrite)

    @property
    def method(self) -> str:
        """The method that was asked for."""
        return self._parts.method

    @property
    def solver(self) -> str:
        """Either "interpolation", the paper's filter, or "local": one filter a node, interpolated."""
        return "interpolation" if self._parts.filter.per_signal else "local"

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms that the filter draws on."""
        return self._parts.filter.terms

    @property
    def nodes(self) -> Any:
        """The alphas whose references were used, ascending; tuples if alpha has several coordinates."""
        return public_labels(self._parts.zoned_nodes)

    @property
    def expected_error(self) -> xr.DataArray:
        """The root mean squared error to expect of each component of x, away from the nodes of the fitted record.

        With groups, it is for each of them: `to_pandas()` gives a table of devices, and `plot()` a map of cells.
        """
        return expected_error(self._parts)

    @property
    def candidates(self) -> pd.DataFrame:
        """What was tried, best first: the held-out `score` of each, and its `share` in the model."""
        return self._parts.candidates.copy()

    @property
    def missing(self) -> Missing:
        """The samples, nodes and components that the fit left out, and counts of the values that it mended."""
        return self._parts.missing

    def __repr__(self) -> str:
        return describe_text(self._parts)

    def _repr_html_(self) -> str:
        return describe_html(self._parts)


def load(
    path: str | os.PathLike[str],
    *,
    functions: Mapping[str, Callable[[Any], Any]] | None = None,
    allow_import: bool = False,
    storage_options: Mapping[str, Any] | None = None,
) -> Model:
    """Open a saved model. Carried references and large weights stay in the store until they are used.

    A `Function` term needs its function in `functions`, by name, or `allow_import=True`, which
    imports the module that the store names. Otherwise no code is imported or run.
    """
    return Model(read_parts(Location(path, storage_options), functions, allow_import))
