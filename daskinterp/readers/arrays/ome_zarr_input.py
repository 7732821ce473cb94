"""The full-resolution level of an OME-Zarr image, versions 0.4 and 0.5, read where it lies."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.errors import InputError, listing
from daskinterp.readers.arrays.opening import open_signals
from daskinterp.readers.calibration import CHANNEL, COLUMN, DEPTH, FRAME, ROW, Calibration, known_steps
from daskinterp.signals.lazy_arrays import relabelled
from daskinterp.storage.groups import root_attributes
from daskinterp.storage.locations import Location

_DIMS = {"T": FRAME, "C": CHANNEL, "Z": DEPTH, "Y": ROW, "X": COLUMN}


@dataclass(frozen=True)
class OmeImage:
    group: Location
    level: str
    stored: xr.DataArray
    calibration: Calibration

    @property
    def frame_dim(self) -> str:
        """As the store calls it."""
        return str(self.stored.dims[self.calibration.axes.index(self._kept[0])])

    def open(self) -> xr.DataArray:
        """With the frames first, and without the other axes of length 1, which most writers add."""
        names = dict(zip(self.calibration.axes, self.stored.dims, strict=True))
        dims = {names[axis]: _DIMS[axis] for axis in self._kept}
        if self._kept[0] == self.calibration.frame_axis:
            dims[self.frame_dim] = FRAME
        return relabelled(self.stored, list(dims.values()), list(dims))

    @property
    def _kept(self) -> list[str]:
        sizes = zip(self.calibration.axes, self.stored.shape, strict=True)
        kept = [axis for axis, size in sizes if size > 1 or axis in "YX"]
        return sorted(kept, key=lambda axis: axis != self.calibration.frame_axis)


def is_ome_zarr(location: Location) -> bool:
    return not {"multiscales", "bioformats2raw.layout", "plate", "well"}.isdisjoint(_metadata(location))


def open_ome_image(location: Location) -> OmeImage:
    metadata = _metadata(location)
    if "multiscales" not in metadata:
        if "bioformats2raw.layout" in metadata and "plate" not in metadata and not _metadata(location / "1"):
            return open_ome_image(location / "0")
        raise InputError(f"{location} holds several OME-Zarr images. Name the folder of one of them.")
    try:
        scales = metadata["multiscales"][0]
        axes, level = scales["axes"], scales["datasets"][0]
        letters, path = _letters(axes), str(level["path"])
        transforms = [*level.get("coordinateTransformations", []), *(scales.get("coordinateTransformations") or [])]
        sizes = np.prod([np.ones(len(axes)), *(one["scale"] for one in transforms if one["type"] == "scale")], axis=0)
    except (LookupError, TypeError, ValueError, AttributeError):
        raise InputError(
            f"{location} is not an OME-Zarr image of version 0.4 or 0.5. Convert it, or name its array with `variable`."
        ) from None
    stored = open_signals(location, path)
    if len(letters) != stored.ndim or len(set(letters)) < stored.ndim or not set("YX") <= set(letters) <= set(_DIMS):
        raise InputError(
            f"The axes of {location} ({listing(axis.get('name') for axis in axes)}) are not time, channel and two or "
            "three of space. Name its array with `variable`, and give `alpha` and `samples`."
        )
    lengths = dict(zip(letters, stored.shape, strict=True))
    by_slice = lengths.get("T", 1) == 1 and lengths.get("Z", 1) > 1
    given = zip(letters, sizes, (axis.get("unit") for axis in axes), strict=True)
    steps = known_steps(**{axis: (size, unit) for axis, size, unit in given if unit or size != 1})
    version = "0.5" if root_attributes(location) else "0.4"
    calibration = Calibration(letters, "Z" if by_slice else "T", steps, eight_bit=stored.dtype == "u1", ome=version)
    return OmeImage(location, path, stored, calibration)


def _letters(axes: list[dict[str, Any]]) -> str:
    named = "".join(str(axis["name"]).upper() for axis in axes)
    if len(named) == len(axes) and set(named) <= set(_DIMS):
        return named
    kinds = [axis.get("type") for axis in axes]
    space = list("ZYX"[-kinds.count("space") :])
    return "".join(space.pop(0) if kind == "space" else "T" if kind == "time" else "C" for kind in kinds)


def _metadata(location: Location) -> dict[str, Any]:
    if not location.fs.isdir(location.path):
        return {}
    if attributes := root_attributes(location):
        found = attributes.get("ome", attributes)
    else:
        try:
            found = json.loads((location / ".zattrs").read_bytes())
        except (FileNotFoundError, ValueError):
            return {}
    return found if isinstance(found, dict) else {}
