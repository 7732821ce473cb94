"""An estimate as an H.264 video, for looking at."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np
import xarray as xr

from daskinterp.errors import InputError, import_extra, warn
from daskinterp.exports.picture_axes import planes
from daskinterp.readers.calibration import Calibration
from daskinterp.storage.rounding import to_integers

USUAL_RATE = 25
# Nearly lossless. A short look ahead and few threads keep the encoder's memory to a few frames.
_OPTIONS = {"crf": "12", "preset": "veryfast", "threads": "2"}
_BT601 = 6  # the matrix of FFmpeg's conversion from RGB; unless told, players assume another for large frames


def check_mp4(estimate: xr.DataArray, axes: dict[str, str]) -> None:
    remedy = "Export tiff or ome-zarr instead."
    if {"T", "Z"} <= set(axes):
        raise InputError(f"export: mp4 cannot hold this estimate, since its frames are volumes. {remedy}")
    if "C" in axes and (channels := estimate.sizes[axes["C"]]) not in (1, 3):
        raise InputError(f"export: mp4 holds grey or RGB, and this estimate has {channels} channels. {remedy}")
    if "libx264" not in import_extra("av", "video").codecs_available:
        raise InputError(f"export: mp4 needs libx264, which this build of PyAV lacks. {remedy}")


def write_mp4(values: xr.Variable, axes: dict[str, str], calibration: Calibration, path: str) -> None:
    """`values` are floats, NaN where missing."""
    av = import_extra("av", "video")

    def frames() -> Iterator[np.ndarray]:
        return planes(values, *([axes[axis] for axis in part if axis in axes] for part in ("TZ", "YXC")))

    black, white = (0.0, 255.0) if calibration.eight_bit else _extremes(frames())
    height, width, seconds = values.sizes[axes["Y"]], values.sizes[axes["X"]], calibration.seconds_a_frame
    with av.open(path, "w", format="mp4") as container:
        stream = container.add_stream("libx264", rate=_rate(seconds), options=_OPTIONS)
        stream.width, stream.height = width, height
        stream.pix_fmt = "yuv444p" if width % 2 or height % 2 else "yuv420p"  # the latter needs even sizes
        stream.codec_context.colorspace = _BT601
        for frame in frames():
            levels = to_integers((frame - black) * (255 / (white - black)), np.dtype("uint8"))[0]
            colours = np.broadcast_to(levels.reshape(height, width, -1), (height, width, 3))
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(colours), "rgb24")))
        container.mux(stream.encode())
    if not calibration.eight_bit:
        warn(f"The mp4 has 8 bits, so it shows {black:.6g} as black and {white:.6g} as white. tiff keeps the values.")


def _rate(seconds: float | None) -> Fraction:
    if seconds is None:
        return Fraction(USUAL_RATE)
    return (
        1 / Fraction(seconds).limit_denominator(1001) if seconds > 1 else Fraction(1 / seconds).limit_denominator(1001)
    )


def _extremes(frames: Iterator[np.ndarray]) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for frame in frames:
        known = np.isfinite(frame)
        low, high = float(frame.min(initial=low, where=known)), float(frame.max(initial=high, where=known))
    return (0.0, 1.0) if low > high else (low, high if high > low else low + 1)
