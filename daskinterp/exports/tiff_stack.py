"""An estimate as an ImageJ hyperstack, or as an OME-TIFF where the input was one or ImageJ's format cannot hold it."""

import math
from typing import Any

import xarray as xr

from daskinterp.errors import import_extra
from daskinterp.exports.picture_axes import planes
from daskinterp.readers.calibration import SYMBOLS, Calibration, Step

CLASSIC_BYTES = 2**32 - 2**25  # what offsets of 32 bits reach, less room for the description
_BYTES_A_PAGE = 512  # its tags, and its line of OME's XML
_CENTIMETERS = {"nanometer": 1e-7, "micrometer": 1e-4, "millimeter": 0.1, "centimeter": 1.0, "inch": 2.54, "meter": 1e2}


def write_tiff(values: xr.Variable, axes: dict[str, str], calibration: Calibration, path: str) -> None:
    inner = [axis for axis in "YXS" if axis in axes]
    outer = [axis for axis in "TZC" if axis in axes]
    pages = math.prod(values.sizes[axes[axis]] for axis in outer)
    is_big = values.nbytes + pages * _BYTES_A_PAGE > CLASSIC_BYTES
    suits_imagej = values.dtype.name in (("uint8",) if "S" in axes else ("uint8", "uint16", "int16", "float32"))
    is_ome = is_big or not suits_imagej or calibration.ome is not None
    if is_ome and set(outer) <= set(calibration.axes):
        outer.sort(key=calibration.axes.index)
    options = _ome_options(calibration.steps) if is_ome else _imagej_options(calibration.steps)
    options["metadata"]["axes"] = "".join(outer + inner)
    with import_extra("tifffile", "images").TiffWriter(path, bigtiff=is_big, ome=is_ome, imagej=not is_ome) as tiff:
        tiff.write(
            planes(values, [axes[axis] for axis in outer], [axes[axis] for axis in inner]),
            shape=tuple(values.sizes[axes[axis]] for axis in outer + inner),
            dtype=values.dtype,
            photometric="rgb" if "S" in axes else "minisblack",
            **options,
        )


def _imagej_options(steps: dict[str, Step]) -> dict[str, Any]:
    metadata: dict[str, Any] = {
        key: steps[axis][0] for axis, key in (("T", "finterval"), ("Z", "spacing")) if axis in steps
    }
    units = {axis: _imagej_unit(unit) for axis, (_, unit) in steps.items() if unit}
    usual = units.get("X") or units.get("Z")
    metadata |= {"unit": usual} if usual else {}
    metadata |= {f"{axis.lower()}unit": unit for axis, unit in units.items() if unit not in (usual, "sec")}
    if not {"X", "Y"} <= set(steps):
        return {"metadata": metadata}
    return {"metadata": metadata, "resolution": (1 / steps["X"][0], 1 / steps["Y"][0])}


def _imagej_unit(unit: str) -> str:
    """The description is ASCII."""
    plain = {"second": "sec", "inch": "inch", "angstrom": "angstrom"}.get(unit) or SYMBOLS.get(unit, unit)
    return plain.replace("\u00b5", "u").encode("ascii", "backslashreplace").decode()


def _ome_options(steps: dict[str, Step]) -> dict[str, Any]:
    metadata: dict[str, Any] = {}
    for axis, (size, unit) in steps.items():
        key = "TimeIncrement" if axis == "T" else f"PhysicalSize{axis}"
        if unit in SYMBOLS:
            metadata |= {key: size, f"{key}Unit": SYMBOLS[unit]}
        elif axis in "ZYX":  # with no unit, a reader would assume micrometres
            metadata |= {key: size, f"{key}Unit": "pixel" if unit is None else "reference frame"}
    # For readers that know nothing of OME.
    sizes = [size * _CENTIMETERS.get(unit or "", 0) for size, unit in (steps.get(axis, (0, None)) for axis in "XY")]
    if min(sizes) < 1e-9:
        return {"metadata": metadata}
    return {"metadata": metadata, "resolution": tuple(1 / size for size in sizes), "resolutionunit": "CENTIMETER"}
