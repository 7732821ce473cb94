"""An estimate as an OME-Zarr image of one level."""

from typing import Any

import numpy as np
import xarray as xr
import zarr

from daskinterp.exports.picture_axes import blocks
from daskinterp.readers.calibration import Calibration
from daskinterp.storage.locations import Location

_TYPES = {"T": "time", "C": "channel", "Z": "space", "Y": "space", "X": "space"}


def write_ome_zarr(
    values: xr.Variable, chunks: dict[str, int], axes: dict[str, str], calibration: Calibration, target: Location
) -> None:
    """In the version of the input, if that was OME-Zarr, and with its axes of length 1."""
    was_zarr, is_old = calibration.ome in ("0.4", "0.5"), calibration.ome == "0.4"
    letters = [axis for axis in _TYPES if axis in axes or (was_zarr and axis in calibration.axes)]
    dims = [axes.get(axis, f"absent {axis}") for axis in letters]
    image = _multiscales(letters, calibration)
    attributes: dict[str, Any] = {"ome": {"version": "0.5", "multiscales": [image]}}
    layout: dict[str, Any] = {"dimension_names": [axis.lower() for axis in letters]}
    if is_old:
        attributes = {"multiscales": [image | {"version": "0.4"}]}
        layout = {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    group = zarr.create_group(target.store(), zarr_format=2 if is_old else 3, attributes=attributes)
    array = group.create_array(
        "0",
        shape=tuple(values.sizes.get(dim, 1) for dim in dims),
        chunks=tuple(chunks.get(dim, 1) for dim in dims),
        dtype=values.dtype,
        fill_value=np.nan if values.dtype.kind == "f" else 0,
        **layout,
    )
    for block in blocks(values, chunks):
        array[tuple(block.get(dim, slice(None)) for dim in dims)] = values.isel(block).compute().set_dims(dims).values


def _multiscales(letters: list[str], calibration: Calibration) -> dict[str, Any]:
    steps = [calibration.steps.get(axis, (1.0, None)) for axis in letters]
    return {
        "name": "estimate",
        "axes": [
            {"name": axis.lower(), "type": _TYPES[axis]} | ({"unit": unit} if unit else {})
            for axis, (_, unit) in zip(letters, steps, strict=True)
        ],
        "datasets": [
            {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [size for size, _ in steps]}]}
        ],
    }
