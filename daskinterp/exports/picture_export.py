"""The exports that hold pictures: whether one suits an estimate, and writing it."""

from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from daskinterp.errors import import_extra
from daskinterp.exports.ends import open_estimate, open_values, replacing_file
from daskinterp.exports.mp4_video import check_mp4, write_mp4
from daskinterp.exports.ome_zarr_image import write_ome_zarr
from daskinterp.exports.picture_axes import picture_axes
from daskinterp.exports.tiff_stack import write_tiff
from daskinterp.readers.calibration import Calibration
from daskinterp.storage.estimate_store import VARIABLE
from daskinterp.storage.groups import writing
from daskinterp.storage.locations import Location
from daskinterp.storage.replacing import staged

PICTURE_KINDS = ("tiff", "ome-zarr", "mp4")


def check_pictures(
    kind: str, estimate: xr.DataArray, alpha: Sequence[str], samples: Sequence[str], calibration: Calibration
) -> None:
    """Refuse an export that cannot be written. Only the estimate's layout matters."""
    axes = picture_axes(kind, estimate, alpha, samples, calibration)
    if kind == "mp4":
        check_mp4(estimate, axes)
    elif kind == "tiff":
        import_extra("tifffile", "images")


def export_pictures(
    kind: str, source: Location, target: Location, calibration: Calibration, variable: str = VARIABLE
) -> None:
    """Write the estimate, or a bound of its interval. `target` is replaced when whole."""
    estimate, beside, attrs = open_estimate(source)
    axes = picture_axes(kind, estimate, attrs["alpha"], attrs["samples"], calibration)
    values = estimate.variable if variable == VARIABLE else beside[variable]
    if kind == "ome-zarr":
        with writing(target), staged(target) as staging:
            write_ome_zarr(values, estimate.encoding["preferred_chunks"], axes, calibration, staging)
        return
    with replacing_file(target, source) as path:
        if kind == "tiff":
            write_tiff(values, axes, calibration, path)
        else:
            calibration = replace(calibration, eight_bit=calibration.eight_bit or values.dtype == "uint8")
            write_mp4(open_values(source, variable).variable, axes, calibration, path)
