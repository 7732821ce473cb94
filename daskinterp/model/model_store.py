"""The model's zarr store. `docs/formats.md` describes it."""

import json
import math
import zlib
from dataclasses import asdict, replace
from types import SimpleNamespace
from typing import Any
from urllib.parse import quote, unquote

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.algebra.blending import Nodes
from daskinterp.algebra.learning.forests import Forests
from daskinterp.algebra.learning.repair import Repair
from daskinterp.algebra.pictures.class_filters import ClassFilters
from daskinterp.algebra.pictures.optics import Optics
from daskinterp.algebra.uncertainty import Uncertainty
from daskinterp.arrays import Array
from daskinterp.engine import boxes
from daskinterp.engine.application.factors import Factors
from daskinterp.engine.application.filter import Filter
from daskinterp.engine.groups.filters import TABLE_DIMS, Grouping
from daskinterp.errors import InputError
from daskinterp.model.carrying import carried_chunk
from daskinterp.model.holding import SMALL
from daskinterp.model.parts import CANDIDATE_COLUMNS, Layout, Missing, Parts
from daskinterp.model.record import Neighbourhood, Record
from daskinterp.readers.arrays.opening import open_signals
from daskinterp.readers.arrays.zarr_input import WRITTEN
from daskinterp.signals.alignment import Axes
from daskinterp.signals.labels import as_numbers
from daskinterp.signals.lazy_arrays import relabelled
from daskinterp.storage.groups import check_replaceable, format_of, open_group, write_groups
from daskinterp.storage.locations import Location
from daskinterp.storage.replacing import staged
from daskinterp.terms.base import Learned, Typical
from daskinterp.terms.learner import Learner
from daskinterp.terms.motion import ByClass
from daskinterp.terms.specs import Functions, term_from_spec, terms_of_kind

FORMAT, VERSION = "model", 3
_PLAIN_VERSION = 2  # version 3 added only groups and thin factors, so earlier releases can go on reading the rest
_WEIGHTS_A_CHUNK = 2**19


def write_parts(parts: Parts, target: Location, overwrite: bool, **attrs: object) -> None:
    check_replaceable(target, FORMAT, overwrite)
    groups = to_groups(parts)
    groups[""].attrs.update(attrs)
    with staged(target) as draft:
        write_groups(draft, groups)


def read_parts(source: Location, functions: Functions | None, allow_import: bool) -> Parts:
    if not source.exists():
        raise InputError(f"There is no model at {source}. Check the path.")
    if format_of(source) != FORMAT:
        raise InputError(f"{source} is not a daskinterp model. Give the path that Model.save wrote.")
    try:
        root = open_group(source)
        if (version := root.attrs["daskinterp_format_version"]) > VERSION:
            raise InputError(
                f"The model at {source} has format version {version}, newer than the {VERSION} that this "
                "daskinterp reads. Upgrade daskinterp."
            )
        return _from_groups(root, source, functions, allow_import)
    except InputError:
        raise
    except (LookupError, ValueError, TypeError, RuntimeError, OSError) as error:
        raise InputError(
            f"The model at {source} is damaged, or cannot be read ({error}). Restore it, or fit again."
        ) from error


def to_groups(parts: Parts) -> dict[str, xr.Dataset]:
    layout, fitted = parts.layout, parts.filter
    settings = {
        "method": parts.method,
        "solver": "interpolation" if fitted.per_signal else "local",
        "alpha": layout.alpha,
        "samples": layout.samples,
        "terms": [term.spec() for term in fitted.terms],
        "term_widths": list(map(len, fitted.kept)),
        "term_nodes": parts.term_nodes,
        "center": bool(fitted.center),
        "causal": bool(parts.causal),
        "dtype": layout.dtype.name,
        "estimate_attrs": dict(layout.attrs),
        "observed_units": units if isinstance(units := layout.units.get("y", {}).get("values", ""), str) else "",
        "units": layout.units,
        "coordinates": layout.coordinates,
        # A list, since a store need not keep the order of keys.
        "variables": layout.variables and list(layout.variables.items()),
        "has_fallback": fitted.has_fallback,
        "guarded": fitted.guarded,
        "optics": parts.learned.optics is not None,
        "inputs": list(layout.components),
        "positional": layout.sample_axes is not None,
        "carried": list(parts.carried),
        "typical": list(parts.typical),
        "free_gains": list(fitted.free_gains),
        "missing": asdict(parts.missing),
        "record": asdict(layout.record),
        "repairs": {name: repair.halo for name, repair in parts.learned.repairs.items()},
    }
    filters, outputs, columns = parts.weights.shape
    chunks = (
        1 if parts.weights.chunks else min(filters, max(1, _WEIGHTS_A_CHUNK // (outputs * columns))),
        outputs,
        columns,
    )
    weights = (
        parts.weights
        if parts.weights.nbytes <= SMALL or parts.weights.chunks
        else parts.weights.chunk(dict(zip(parts.weights.dims, chunks, strict=True)))
    )
    if fitted.grouping:
        settings["groups"] = {
            "terms": [term.spec() for term in fitted.grouping.terms],
            "by_node": fitted.grouping.by_node,
        }
    if parts.factors:
        settings["factors"] = True
    root = xr.Dataset(
        {
            "weights": xr.Variable(
                ("filter", "output", "node_sample" if parts.factors else "column"),
                weights.data,
                {WRITTEN: filters},
                {"chunks": chunks},
            ),
            "intercepts": (("intercept", "output"), fitted.intercepts),
            "column_means": ("column", fitted.column_means),
            "kept_columns": ("term_component", np.concatenate(fitted.kept)),
            "kept_observed": ("y_component", fitted.kept_observed),
            "kept_outputs": ("x_component", fitted.kept_outputs),
            "expected_error": ("x_component", parts.expected_error),
            **({} if parts.fallback_error is None else {"fallback_error": ("x_component", parts.fallback_error)}),
            **({} if fitted.bounds is None else {"bounds": (("limit", "x_component"), fitted.bounds)}),
            **{f"node_alpha_{axis}": ("node", column) for axis, column in enumerate(parts.nodes)},
            **{
                f"{signal}_{name}": (f"{signal}_component", values)
                for signal, typical in parts.typical.items()
                for name, values in typical._asdict().items()
            },
            **{
                f"free_gain_{j}_{k}": ((f"term_{j}_column", f"term_{k}_column"), matrix)
                for (j, k), matrix in fitted.free_gains.items()
            },
        },
        # Through JSON, so that the attributes are exactly what a reader gets back.
        attrs={
            "daskinterp_format": FORMAT,
            "daskinterp_format_version": VERSION if parts.factors or fitted.grouping else _PLAIN_VERSION,
            **json.loads(json.dumps(settings)),
        },
    )
    table = parts.candidates
    groups = {
        "": root,
        "candidates": xr.Dataset({name: ("candidate", table[name].to_numpy()) for name in table}),
    }
    groups |= {f"components_{number}": _axes_group(axes) for number, axes in enumerate(layout.components.values())}
    if layout.sample_axes is not None:
        groups["samples"] = _axes_group(layout.sample_axes)
    groups |= {f"carried_{signal}": _carried_group(variable) for signal, variable in parts.carried.items()}
    if layout.groups and fitted.grouping and parts.table is not None:
        groups |= {"groups": _axes_group(layout.groups), "grouping": _arrays_group(fitted.grouping)}
        groups["group_filters"] = _chunked_group(parts.table, 1, 3)
    if parts.factors:
        groups["factors"] = _arrays_group(parts.factors)
        groups |= {
            f"{side}_factor": _chunked_group(getattr(parts.factors, side), None, 2) for side in ("left", "right")
        }
    if parts.validation is not None:
        root.attrs["validation"] = True
        groups["validation"] = _arrays_group(SimpleNamespace(estimates=parts.validation))
    groups["uncertainty"] = _arrays_group(parts.uncertainty)
    groups |= {f"repair_{name}": _arrays_group(repair) for name, repair in parts.learned.repairs.items()}
    for number, learner in enumerate(terms_of_kind(fitted.terms, Learner)):
        groups[f"learner_{number}"] = _arrays_group(parts.learned.forests[learner.key])
    for number, term in enumerate(terms_of_kind(fitted.terms, ByClass)):
        groups[f"classes_{number}"] = _arrays_group(parts.learned.class_filters[term.key])
    return groups | ({"optics": _arrays_group(parts.learned.optics)} if parts.learned.optics else {})


def _from_groups(root: xr.Dataset, source: Location, functions: Functions | None, allow_import: bool) -> Parts:
    attrs = root.attrs
    plain_units = {"y": attrs["observed_units"], "x": attrs["estimate_attrs"].get("units")}
    plain_units = {name: text for name, text in plain_units.items() if text}
    layout = Layout(
        tuple(attrs["alpha"]),
        tuple(attrs["samples"]),
        {name: _axes_from(open_group(source, f"components_{number}")) for number, name in enumerate(attrs["inputs"])},
        _axes_from(open_group(source, "samples")) if attrs["positional"] else None,
        attrs["estimate_attrs"],
        np.dtype(attrs["dtype"]),
        _record_from(**attrs["record"]),
        _axes_from(open_group(source, "groups")) if "groups" in attrs else None,
        attrs.get("units") or {name: {"dims": [], "values": text} for name, text in plain_units.items()},
        attrs.get("coordinates", {}),
        dict(attrs["variables"]) if attrs.get("variables") else None,
    )

    def values(name: str) -> Array:
        found = root[name].values
        # An absent chunk reads as NaN, which no fit produces here.
        if not name.endswith("_error") and pd.isna(found).any():
            raise ValueError(f"{name} has missing values")
        return found

    fitted = Filter(
        tuple(term_from_spec(spec, functions, allow_import) for spec in attrs["terms"]),
        tuple(np.split(values("kept_columns"), np.cumsum(attrs["term_widths"])[:-1])),
        values("kept_observed"),
        values("kept_outputs"),
        values("column_means"),
        values("intercepts"),
        attrs["center"],
        attrs["solver"] == "interpolation",
        {(j, k): values(f"free_gain_{j}_{k}") for j, k in attrs["free_gains"]},
        attrs["has_fallback"],
        values("bounds") if "bounds" in root else None,
        attrs.get("guarded", False),
    )
    table, factors, shape = None, None, (fitted.kept_outputs.sum(), sum(fitted.widths))
    if layout.groups:
        terms = tuple(term_from_spec(spec, functions, allow_import) for spec in attrs["groups"]["terms"])
        fitted = replace(
            fitted, grouping=Grouping(terms, by_node=attrs["groups"]["by_node"], **_arrays_from(source, "grouping"))
        )
        table = _chunked_from(source, "group_filters", (*TABLE_DIMS, *layout.group_dims))
    if attrs.get("factors"):
        right, left = (_chunked_from(source, f"{side}_factor") for side in ("right", "left"))
        factors, shape = (
            Factors(right, left, **_arrays_from(source, "factors")),
            (left.shape[1], len(right) * right.shape[1]),
        )
    weights = open_signals(source, "weights").variable
    if (len(fitted.terms), *weights.shape[1:]) != (len(fitted.kept), *shape):
        raise ValueError("its weights do not match its terms")
    nodes = [values(f"node_alpha_{axis}") for axis in range(len(layout.alpha))]
    if attrs["daskinterp_format_version"] == 1:
        uncertainty = _uncertainty_of_version_1(values("expected_error"), fitted, nodes)
    else:
        uncertainty = Uncertainty(**_arrays_from(source, "uncertainty"))
    return Parts(
        method=attrs["method"],
        layout=layout,
        filter=fitted,
        weights=weights if weights.nbytes > SMALL else weights.compute(),
        nodes=nodes,
        term_nodes=attrs["term_nodes"],
        causal=attrs["causal"],
        typical={name: Typical(values(f"{name}_centre"), values(f"{name}_spread")) for name in attrs["typical"]},
        learned=_learned_from(source, attrs, fitted),
        uncertainty=uncertainty,
        carried={signal: open_signals(source, f"carried_{signal}/signals").variable for signal in attrs["carried"]},
        expected_error=values("expected_error"),
        fallback_error=values("fallback_error") if fitted.has_fallback else None,
        candidates=open_group(source, "candidates")
        .to_dataframe()[CANDIDATE_COLUMNS]
        .astype({"solver": str, "terms": str}),
        missing=Missing(**attrs["missing"]),
        table=table,
        factors=factors,
        validation=_arrays_from(source, "validation")["estimates"] if attrs.get("validation") else None,
    )


def _uncertainty_of_version_1(expected_error: Array, fitted: Filter, nodes: list[Array]) -> Uncertainty:
    """It kept only the size of its error, which it measured by leaving out one node at a time."""
    places = Nodes(np.column_stack([as_numbers(column, column) for column in nodes]))
    gaps = places.gaps if len(places) > 1 else np.full(1, 0.5)
    return Uncertainty.plain(
        expected_error[fitted.kept_outputs] ** 2, gaps, len(places), int(fitted.kept_observed.sum())
    )


def _learned_from(source: Location, attrs: dict[str, Any], fitted: Filter) -> Learned:
    halos = attrs.get("repairs", {})
    repairs = {name: Repair(halo=tuple(halo), **_arrays_from(source, f"repair_{name}")) for name, halo in halos.items()}
    learners = enumerate(terms_of_kind(fitted.terms, Learner))
    forests = {learner.key: Forests(**_arrays_from(source, f"learner_{number}")) for number, learner in learners}
    for one in forests.values():
        one.check()
    by_class = enumerate(terms_of_kind(fitted.terms, ByClass))
    filters = {term.key: ClassFilters(**_arrays_from(source, f"classes_{number}")) for number, term in by_class}
    return Learned(repairs, forests, Optics(**_arrays_from(source, "optics")) if attrs.get("optics") else None, filters)


def _arrays_group(holder: Any) -> xr.Dataset:
    """The arrays of a dataclass. A chunk that is lost reads as its fill value, so a checksum goes with them."""
    arrays = {name: values for name, values in vars(holder).items() if isinstance(values, np.ndarray)}
    variables = {name: ([f"{name}_{axis}" for axis in range(values.ndim)], values) for name, values in arrays.items()}
    return xr.Dataset(variables, attrs={"checksum": _checksum(arrays)})


def _arrays_from(source: Location, name: str) -> dict[str, Any]:
    group = open_group(source, name)
    arrays = {str(key): variable.values for key, variable in group.variables.items()}
    if _checksum(arrays) != group.attrs["checksum"]:
        raise ValueError(f"{name} does not match its checksum")
    return arrays


def _checksum(arrays: dict[str, Array]) -> int:
    # NaN has many bit patterns, and a store need not keep them apart.
    return zlib.crc32(b"".join(np.nan_to_num(arrays[name] + 0).astype("<c16").tobytes() for name in sorted(arrays)))


def _record_from(zones: dict[str, str], unlabelled: dict[str, int], neighbourhoods: dict[str, list[Any]]) -> Record:
    return Record(zones, unlabelled, {name: Neighbourhood(*values) for name, values in neighbourhoods.items()})


def _carried_group(variable: xr.Variable) -> xr.Dataset:
    chunks = dict(zip(variable.dims, carried_chunk(variable.shape), strict=True))
    return xr.Dataset({"signals": (variable.dims, variable.chunk(chunks).data, {WRITTEN: len(variable)})})


def _chunked_group(variable: xr.Variable, first: int | None, leading: int) -> xr.Dataset:
    """A large array, which the workers write. A chunk has `first` of its first axis, and the other `leading` whole."""
    lead = (first or len(variable), *variable.shape[1:leading])
    rest = variable.data.chunksize[leading:] if variable.chunks else variable.shape[leading:]
    rest = boxes.at_most(rest, max(1, 8 * _WEIGHTS_A_CHUNK // math.prod(lead)), [0] * len(rest))
    # Users' names stay out of the store, where a slash would mean a group.
    dims = (*variable.dims[:leading], *(f"axis_{axis}" for axis in range(len(rest))))
    if variable.chunks and any(
        set(along[:-1]) - {along[0]} or along[0] % by
        for along, by in zip(variable.chunks[leading:], rest, strict=True)
        if len(along) > 1
    ):
        rest = variable.data.chunksize[leading:]
    values = (
        variable.data if variable.chunks else variable.chunk(dict(zip(variable.dims, (*lead, *rest), strict=True))).data
    )
    return xr.Dataset({"values": xr.Variable(dims, values, {WRITTEN: len(variable)}, {"chunks": (*lead, *rest)})})


def _chunked_from(source: Location, group: str, dims: tuple[str, ...] = ()) -> xr.Variable:
    stored = open_signals(source, f"{group}/values")
    variable = (relabelled(stored, dims) if dims else stored).variable
    return variable if variable.nbytes > SMALL else variable.compute()


def _axes_group(axes: Axes) -> xr.Dataset:
    indexes = axes.coords.indexes
    stacked = {dim: list(indexes[dim].names) for dim in axes.sizes if dim in indexes and indexes[dim].nlevels > 1}
    coords = axes.coords.reset_index(list(stacked))
    for name, coord in coords.coords.items():
        kind = pd.api.types.infer_dtype(np.ravel(coord.values))
        if coord.dtype.kind == "O" and kind != "string" and not isinstance(coord.values.flat[0], cftime.datetime):
            raise InputError(
                f"The labels of {name!r} are {kind}, which zarr cannot store. Convert them with astype(str)."
            )
    # To zarr, a slash in a name would mean a group.
    plain = {
        quote(str(name), safe=""): xr.Variable(coord.dims, coord.values, coord.attrs)
        for name, coord in coords.coords.items()
    }
    return xr.Dataset(plain, attrs={"sizes": list(axes.sizes.items()), "stacked": stacked})


def _axes_from(group: xr.Dataset) -> Axes:
    coords = xr.Dataset(
        coords={unquote(str(name)): part.compute().drop_encoding() for name, part in group.variables.items()}
    )
    return Axes(dict(group.attrs["sizes"]), coords.set_index(group.attrs["stacked"]))
