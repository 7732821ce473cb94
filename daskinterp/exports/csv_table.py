"""An estimate laid out as rows and columns."""

import csv
import itertools
import math
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.errors import InputError
from daskinterp.exports.ends import open_estimate, replacing_file
from daskinterp.storage.estimate_store import LOWER, UNTESTED, UPPER
from daskinterp.storage.locations import Location, PathLike, StorageOptions
from daskinterp.storage.rounding import FLAG, MISSING

MOST_COLUMNS = 16_384  # a spreadsheet's limit
VALUES_PER_BLOCK = 2**19
FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")
#: The first and the last time.
Span = tuple[np.datetime64, np.datetime64]


def export_csv(
    estimate_store: PathLike, target: PathLike, *, span: Span | None = None, storage_options: StorageOptions = None
) -> None:
    """Write a row per alpha and sample, and a column per component. `target` is replaced when whole.

    Of a table, only the steps within `span` are written.
    """
    source = Location(estimate_store, storage_options)
    estimate, band, attrs = open_estimate(source)
    with replacing_file(Location(target, storage_options), source) as path:
        write_csv(estimate, band, attrs["alpha"], attrs["samples"], path, span)


def write_csv(
    estimate: xr.DataArray,
    band: Mapping[str, xr.Variable],
    alpha: Sequence[str],
    samples: Sequence[str],
    path: str,
    span: Span | None = None,
) -> None:
    flags, band = band.get(FLAG), {name: part for name, part in band.items() if name != FLAG}
    # An ingested table has a window's start for alpha, and an offset within it for the last sample dimension.
    is_windowed = len(alpha) == 1 and [estimate[name].dtype.kind for name in (*alpha, *samples[-1:])] == ["M", "m"]
    order = [*alpha, *samples[-1:], *samples[:-1]] if is_windowed else [*alpha, *samples]
    labels = {name: estimate[name].variable.to_base_variable() for name in order}
    row_dims = list(dict.fromkeys(dim for label in labels.values() for dim in label.dims))
    component_dims = [dim for dim in estimate.dims if dim not in row_dims]
    value_names = _value_names(estimate, component_dims, bool(band))
    unit = _time_unit(list(labels.values()))
    zones = {name: "Z" * (each.attrs.get("time_zone") == "UTC") for name, each in labels.items()}
    for name in order[2 * is_windowed :]:
        labels[name] = xr.Variable(labels[name].dims, _cells(labels[name].values, unit, zones[name]))
    header = [_as_text(name) for name in [*order[:1], *order[1 + is_windowed :], *value_names]]
    decimals = _decimals(estimate, component_dims) if is_windowed and estimate.dtype.kind == "f" else None
    texts = itertools.chain(header, *(each.values.flat for each in labels.values() if each.dtype == object))
    # A spreadsheet takes a file for UTF-8 only if it has the byte-order mark.
    encoding = "utf-8" if all(map(str.isascii, texts)) else "utf-8-sig"
    with open(path, "w", encoding=encoding, newline="") as file:
        csv.writer(file).writerow(header)
        for block in _row_blocks({dim: estimate.sizes[dim] for dim in row_dims}, len(value_names)):
            parts = [estimate.variable, *(band[name] for name in (LOWER, UPPER) if band)]
            values, *bounds = (part.isel(block).compute().transpose(*row_dims, *component_dims) for part in parts)
            sizes = {dim: values.sizes[dim] for dim in row_dims}
            columns = [
                each.isel(block, missing_dims="ignore").set_dims(sizes).values.ravel() for each in labels.values()
            ]
            kept: np.ndarray | slice = slice(None)
            if is_windowed:
                times, which = np.unique(columns[0] + columns[1], return_inverse=True)
                kept = ((times >= span[0]) & (times <= span[1]))[which] if span else kept
                columns = [_cells(times, unit, zones[alpha[0]])[which], *columns[2:]]
            numbers = np.hstack(
                [np.ascontiguousarray(part.values).reshape(len(columns[0]), -1) for part in (values, *bounds)]
            )
            numbers = _rounded(numbers.astype(float), np.tile(decimals, len(parts))) if decimals else numbers
            table = pd.DataFrame(numbers.view(numbers.real.dtype), index=pd.MultiIndex.from_arrays(columns))
            if flags is not None:
                gaps = flags.isel(block).compute().transpose(*row_dims, *component_dims).values == MISSING
                table = table.astype("Int64").mask(np.tile(gaps.reshape(len(table), -1), len(parts)))
            if band:
                table[UNTESTED] = band[UNTESTED].isel(block).compute().transpose(*row_dims).values.ravel()
            table.iloc[kept].to_csv(file, header=False, lineterminator="\r\n")


def _decimals(estimate: xr.DataArray, dims: list[Hashable]) -> list[int]:
    """For each component, enough to show a hundredth of its least expected error."""
    if "expected_error" not in estimate.coords:
        return []
    errors = estimate.expected_error.variable.transpose(..., *dims).values.reshape(
        -1, math.prod(estimate.sizes[dim] for dim in dims)
    )
    least = np.fmin.reduce(errors, axis=0).astype(float)
    return [max(0, math.ceil(2 - math.log10(one))) if one > 0 else 16 for one in least]


def _rounded(values: np.ndarray, decimals: np.ndarray) -> np.ndarray:
    """To five significant digits, or to seven where the error is that small. Near zero, fewer say as much."""
    magnitude = np.floor(np.log10(abs(values), out=np.zeros(values.shape), where=np.isfinite(values) & (values != 0)))
    scale = 10 ** np.clip(np.clip(decimals, 4 - magnitude, 6 - magnitude), 0, np.minimum(decimals + 2, 300))
    return np.round(values * scale) / scale + 0.0


def _value_names(estimate: xr.DataArray, dims: list[Hashable], with_band: bool) -> list[str]:
    parts = [" real", " imag"] if estimate.dtype.kind == "c" else [""]
    count = math.prod(estimate.sizes[dim] for dim in dims) * len(parts)
    count = 3 * count + 1 if with_band else count
    if count > MOST_COLUMNS:
        raise InputError(f"The estimate would need {count} columns, over {MOST_COLUMNS}. Export it as netCDF.")
    words = [[label if isinstance(label, str) else f"{dim}={label}" for label in estimate[dim].values] for dim in dims]
    names = [(" ".join(each) or "estimate") + part for each in itertools.product(*words) for part in parts]
    return [*names, *(f"{name}_{end}" for end in (LOWER, UPPER) for name in names), UNTESTED] if with_band else names


def _row_blocks(sizes: dict[Hashable, int], width: int) -> Iterator[dict[Hashable, slice]]:
    """Blocks of consecutive rows, in order."""
    room = max(1, VALUES_PER_BLOCK // (width + len(sizes)))
    slices: list[list[slice]] = []
    for size in reversed(sizes.values()):
        slices.insert(0, [slice(start, start + room) for start in range(0, size, room)])
        room = max(1, room // size)
    return (dict(zip(sizes, block, strict=True)) for block in itertools.product(*slices))


def _time_unit(labels: list[xr.Variable]) -> str:
    """The coarsest unit, from seconds down, that writes every time exactly."""
    times = [label.values for label in labels if label.dtype.kind in "Mm"]
    exact = (
        unit for unit in ("s", "ms", "us") if all((t.astype(f"{t.dtype.kind}8[{unit}]") == t).all() for t in times)
    )
    return next(exact, "ns")


def _cells(labels: np.ndarray, time_unit: str, zone: str) -> np.ndarray:
    if labels.dtype.kind in "biuf":
        return labels
    if labels.dtype.kind == "M":
        return np.char.replace(labels.astype(f"M8[{time_unit}]").astype(str), "T", " ") + zone
    items = pd.to_timedelta(labels.ravel()) if labels.dtype.kind == "m" else labels.ravel()
    return np.array([_as_text(str(item)) for item in items], object).reshape(labels.shape)


def _as_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    return f"'{text}" if text.lstrip().startswith(FORMULA_STARTS) or text.startswith(("\t", "\r")) else text
