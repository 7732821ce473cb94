"""CF's units, by way of cf-units: which are the same, and how one becomes another."""

import importlib
import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.errors import InputError, warn
from daskinterp.signals.lazy_arrays import mapped

log = logging.getLogger("daskinterp")
#: The coordinate that holds each component's units, where they differ.
UNITS = "units"
SAME = (1.0, 0.0)
# What people mean by spellings that UDUNITS takes for coulombs, farads, angles or millibarns.
_AS_MEANT = {
    r"(?i:deg(rees?)?[ _.-]*|[°º] ?)?(C|(?i:celsius|centigrade))": "degC",
    r"(?i:deg(rees?)?[ _.-]*|[°º] ?)?(F|(?i:fahrenheit))": "degF",
    r"(?i:deg(rees?)?[ _.-]*|[°º] ?)(K|(?i:kelvin))": "K",
    r"mb": "mbar",
}


def units_of(array: xr.DataArray) -> xr.Variable:
    """One text for the whole array, or one for each component. It is empty where nothing is said."""
    own = array.coords.get(UNITS)
    if (
        own is not None
        and own.ndim
        and UNITS not in own.dims
        and own.dtype.kind in "OUT"
        and not array.attrs.get(UNITS)
    ):
        return xr.Variable(own.dims, own.values.astype(object))
    return xr.Variable((), np.array(str(array.attrs.get(UNITS, "")), object))


def conversion(given: str, wanted: str, owner: str, other: str) -> tuple[float, float]:
    """The factor and the offset that take values from one unit to another."""
    if given.strip() == wanted.strip() or not (given.strip() and wanted.strip()):
        return SAME
    if (start := _first_month(given)) and (origin := _first_month(wanted)):
        return 1.0, float(start - origin)  # UDUNITS has months of equal length, which nobody means
    said = f"{owner} is in {given!r}, and {other} in {wanted!r}"
    try:
        library = importlib.import_module("cf_units")
    except ImportError:
        raise InputError(
            f"{said}. To convert them, install cf-units, which conda-forge has for this machine."
        ) from None
    with library.suppress_errors():
        source, target = _parsed(library, given), _parsed(library, wanted)
        if source is None or target is None:
            warn(f"{said}. CF has no unit {given if source is None else wanted!r}, so nothing is converted.")
            return SAME
        if source.is_convertible(target):
            zero, one, far = source.convert(np.array([0.0, 1.0, 2.0**20]), target)
            if np.isfinite([zero, far]).all() and np.isclose(one, zero + (scale := (far - zero) / 2**20), 1e-9, 0):
                return SAME if np.allclose([scale, zero], SAME, 1e-12, 0) else (float(scale), float(zero))
    raise InputError(f"{said}, to which it cannot be converted. Check the variable, or correct its `units` attribute.")


def in_units(array: xr.DataArray, wanted: xr.Variable, owner: str, other: str) -> xr.DataArray:
    """The array in the units `wanted`, which are laid out as its components are. Nothing is read."""
    given = units_of(array)
    dims = {**given.sizes, **wanted.sizes}
    pairs = list(zip(*(one.set_dims(dims).values.flat for one in (given, wanted)), strict=True))
    found = {pair: conversion(pair[0], pair[1], owner, other) for pair in dict.fromkeys(pairs)}
    if set(found.values()) == {SAME}:
        return array
    for source, target in (pair for pair, factors in found.items() if factors != SAME):
        log.info("%s: converted from %s to %s", owner, source, target)
    scales, offsets = np.array([found[pair] for pair in pairs]).T.reshape(2, *dims.values())
    is_difference = "temperature: difference" in str(array.attrs.get("units_metadata"))
    values = mapped(
        _scaled, array.variable, *(xr.Variable(tuple(dims), one) for one in (scales, offsets * (not is_difference)))
    )
    converted = array.copy(deep=False, data=values._data).drop_vars([UNITS] * bool(given.ndim))
    converted.attrs = {key: value for key, value in array.attrs.items() if key != UNITS}
    return (
        converted.assign_coords({UNITS: wanted})
        if wanted.ndim
        else converted.assign_attrs({UNITS: wanted.values.item()})
    )


def in_one_unit(parts: Sequence[xr.Variable], owners: Sequence[str]) -> list[xr.Variable]:
    """In that of the first."""
    wanted = units_of(xr.DataArray(parts[0]))
    return [
        part if part.attrs.get(UNITS, "") == wanted.values.item() else _respelled(part, wanted, owner, owners[0])
        for part, owner in zip(parts, owners, strict=True)
    ]


def _respelled(part: xr.Variable, wanted: xr.Variable, owner: str, first: str) -> xr.Variable:
    if not (part.attrs.get(UNITS) and wanted.values.item()):
        raise InputError(
            f"Only one of {owner} and {first} says its units. Give both one unit, as the attribute `units`."
        )
    converted = in_units(xr.DataArray(part), wanted, owner, first).variable
    converted.attrs, converted.encoding = converted.attrs | {UNITS: wanted.values.item()}, part.encoding
    return converted


def _first_month(units: str) -> int | None:
    found = re.fullmatch(r"months since (\d+)-(\d+)(-0?1([ T][0:.]*)?)?", units.strip())
    return 12 * int(found[1]) + int(found[2]) if found else None


def _scaled(values: np.ndarray, scales: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    return values * scales + offsets


def _parsed(library: Any, text: str) -> Any:
    text = next((meant for pattern, meant in _AS_MEANT.items() if re.fullmatch(pattern, text.strip())), text)
    with suppress(ValueError):
        unit = library.Unit(text)
        return None if unit.is_unknown() or unit.is_no_unit() else unit
    return None
