"""The evaluation stage: the estimate's measured error, beside that of the baselines."""

import math
import warnings
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.errors import DaskinterpWarning, InputError, caught_warnings
from daskinterp.fitting.fit import fit
from daskinterp.model.estimate import expected_error
from daskinterp.model.model import Model
from daskinterp.pipeline.data import Data
from daskinterp.scores.evaluation import evaluate
from daskinterp.scores.planes import plane_of
from daskinterp.scores.similarity import Similarity, data_range, similarity
from daskinterp.signals.alignment import Axes, match_alphas
from daskinterp.signals.labels import label_texts
from daskinterp.signals.signal_set import SignalSet
from daskinterp.signals.units import UNITS, in_units, units_of

METRICS_VERSION = ERRORS_VERSION = 1
OWN, POOLED, OBSERVED = "daskinterp", "pooled Wiener", "y itself"
_MOST_LISTED = 1000


def measure_errors(data: Data, model: Model, estimate: xr.DataArray) -> xr.Dataset:
    """What `evaluate` gives, for each `estimator`, with the `expected_error` of those that state one.

    Pictures have their held-out PSNR and SSIM too.
    """
    y, x, names = data.y, data.x, data.names
    index = np.unravel_index(match_alphas(x, y), tuple(y.sizes(y.alpha_dims).values()))
    referenced = y.array.isel({dim: np.unique(at) for dim, at in zip(y.alpha_dims, index, strict=True)})
    stated = expected_error(model._parts, by_group=False)
    estimates = {OWN: (estimate, stated)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DaskinterpWarning)
        try:
            pooled = fit(
                y.array, x.array, method="pooled", nodes=model.nodes, causal=data.pipeline.filter.causal, **names
            )
            estimates[POOLED] = pooled.apply(referenced), pooled.expected_error
        except InputError:
            pass  # y can be too wide for this baseline though the model's own terms are not
    observed, wanted = (Axes.of(one.array, one.component_dims) for one in (y, x))
    if observed.same_labels(wanted):
        renamed = referenced.drop_vars([name for name in observed.coords.coords if name != UNITS]).rename(
            dict(zip(observed.sizes, wanted.sizes, strict=True))
        )
        with suppress(InputError), caught_warnings():  # y may be another quantity, such as a count of light
            renamed = in_units(renamed, units_of(x.array), "y", "x")
        renamed = renamed.drop_vars(UNITS, errors="ignore")
        renamed.attrs = {}
        estimates[OBSERVED] = renamed, stated * np.nan
    found = [
        evaluate(values, x.array, nodes=model.nodes, groups=y.group_dims * (name == OWN), **names).assign(
            expected_error=expected
        )
        for name, (values, expected) in estimates.items()
    ]
    by_group = (
        {"group_error": found[0].group_error, "group_expected_error": model.expected_error} if y.group_dims else {}
    )
    found[0] = found[0].drop_vars(by_group, errors="ignore").drop_dims(y.group_dims)
    varying = [name for name in found[0].data_vars if name not in ("is_node", "variance")]
    errors = xr.concat(
        found,
        pd.Index(list(estimates), name="estimator", dtype=object),
        data_vars=varying,
        coords="minimal",
        compat="override",
        join="exact",
    )
    errors = errors.assign(by_group).assign_attrs({"groups": list(y.group_dims)} if by_group else {})
    if plane := plane_of(y, x):
        # The pooled filter is lazy, and would have to be applied a second time.
        compared = {name: values for name, (values, _) in estimates.items() if name != POOLED}
        errors = _with_similarity(errors, compared, x, plane)
    return errors.assign_attrs(
        daskinterp_format="errors",
        daskinterp_format_version=ERRORS_VERSION,
        **{key: list(value) for key, value in names.items()},
    )


def summarise(errors: xr.Dataset, model: Model) -> dict[str, Any]:
    """The content of metrics.json."""
    outputs = model._parts.layout.components["x"]

    def figures(name: str) -> dict[str, Any]:
        own = errors.sel(estimator=name)
        return {
            "score": _number(own.score),
            "held_out_mse": _pooled_error(own, ~errors.is_node),
            "node_mse": _pooled_error(own, errors.is_node),
            "expected_mse": _number((own.expected_error**2).mean()),
        }

    own = errors.sel(estimator=OWN)
    columns = {
        "held_out_mse": own.held_out_error,
        "node_mse": own.node_error,
        "expected_mse": own.expected_error**2,
        "variance": own.variance,
    }
    values = zip(*(column.transpose(*outputs.sizes).values.ravel() for column in columns.values()), strict=True)
    compared = own["count"].sum(list(outputs.sizes)) > 0
    return {
        "version": METRICS_VERSION,
        **figures(OWN),
        "held_out_signals": int((compared & ~errors.is_node).sum()),
        "nodes": label_texts(model._parts.nodes),
        "baselines": {name: figures(name) for name in errors.estimator.values.tolist() if name != OWN},
        "components": [
            {"name": name, **dict(zip(columns, map(_number, row), strict=True))}
            for name, row in zip(outputs.names(np.arange(len(outputs))), values, strict=True)
        ],
        "missing": asdict(model.missing),
        **({"groups": _group_figures(errors, outputs)} if "group_error" in errors else {}),
        **({"pictures": _picture_figures(errors)} if "data_range" in errors else {}),
    }


def stated_figures(model: Model) -> dict[str, Any]:
    """What metrics.json can say with no reference."""
    return {
        "version": METRICS_VERSION,
        "expected_mse": _number((expected_error(model._parts, by_group=False) ** 2).mean()),
        "nodes": label_texts(model._parts.nodes),
        "missing": asdict(model.missing),
    }


def _group_figures(errors: xr.Dataset, outputs: Axes) -> dict[str, Any]:
    """Each group is listed only if they are few. errors.zarr has them all."""
    groups = Axes.of(errors.group_error, errors.attrs["groups"])
    found: dict[str, Any] = {"dims": list(groups.sizes), "count": len(groups)}
    if len(groups) > _MOST_LISTED:
        return found
    measured, stated = (
        one.mean(list(outputs.sizes)).transpose(*groups.sizes).values.ravel()
        for one in (errors.group_error, errors.group_expected_error**2)
    )
    rows = zip(groups.names(np.arange(len(groups))), measured, stated, strict=True)
    return found | {
        "each": [
            {"name": name, "held_out_mse": _number(one), "expected_mse": _number(other)} for name, one, other in rows
        ]
    }


def _with_similarity(
    errors: xr.Dataset, estimates: dict[str, xr.DataArray], x: SignalSet, plane: tuple[str, ...]
) -> xr.Dataset:
    held_out, span = np.flatnonzero(~errors.is_node.transpose(*x.alpha_dims).values), data_range(x)
    found = [
        similarity(estimates[name], x, held_out, plane, span) if name in estimates else Similarity()
        for name in errors.estimator.values
    ]
    return errors.assign(
        held_out_psnr=("estimator", [one.psnr for one in found]),
        held_out_ssim=("estimator", [one.ssim for one in found]),
        data_range=((), span.width, {"source": span.source, "plane": list(plane)}),
    )


def _picture_figures(errors: xr.Dataset) -> dict[str, Any]:
    def figures(name: str) -> dict[str, float | None]:
        return {key: _number(errors[key].sel(estimator=name)) for key in ("held_out_psnr", "held_out_ssim")}

    return {
        **figures(OWN),
        "baselines": {OBSERVED: figures(OBSERVED)} if OBSERVED in errors.estimator.values else {},
        "data_range": _number(errors.data_range),
        "data_range_from": errors.data_range.attrs["source"],
        "dims": errors.data_range.attrs["plane"],
    }


def _pooled_error(errors: xr.Dataset, where: xr.DataArray) -> float | None:
    counts = errors["count"] * where
    return _number((errors.squared_error * counts).sum() / counts.sum()) if counts.any() else None


def _number(value: Any) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None
