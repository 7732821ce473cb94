"""For inputs that are pictures: the roles of their axes, and which of y's frames a reference's are."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from daskinterp.errors import InputError, listing
from daskinterp.pipeline.config import Pipeline
from daskinterp.pipeline.named_input import NamedInput
from daskinterp.readers.calibration import BAND, CHANNEL, COLUMN, DEPTH, ROW, SPACE
from daskinterp.signals.lazy_arrays import relabelled
from daskinterp.signals.signal_set import SignalSet


def with_roles(pipeline: Pipeline, pictures: NamedInput) -> Pipeline:
    """The pipeline, with the `alpha` and `samples` that it leaves out taken from the pictures' axes."""
    given, dims = pipeline.model_fields_set, [str(dim) for dim in pictures.open().dims]
    if "alpha" not in given and dims[0] in (ROW, CHANNEL) and not pictures.config.dims:
        raise InputError(f"{pictures} is a single picture. Give a run of frames.")
    alpha = pipeline.alpha if "alpha" in given else (dims[0],)
    if "samples" in given:
        return pipeline.model_copy(update={"alpha": alpha})
    samples = [dim for dim in SPACE if dim in dims and dim not in alpha]
    if not {ROW, COLUMN} <= set(dims):
        samples = [dim for dim in dims[1:] if dim not in (*alpha, CHANNEL, BAND)]
        if len(samples) not in (1, 2):
            raise InputError(
                f"It is unknown which dimensions of {pictures} are samples: {listing(dims)}. Give `samples`, "
                f"or `dims` with the names {DEPTH}, {ROW}, {COLUMN} and {CHANNEL}."
            )
    return pipeline.model_copy(update={"alpha": alpha, "samples": tuple(samples)})


def paired(array: xr.DataArray, source: NamedInput, y: SignalSet, at: Sequence[int] | None) -> xr.DataArray:
    """The array with y's labels for its frames: those that `at` numbers, or else all."""
    frames = y.alpha_dims[0]
    if source.is_pictures and not source.config.dims:
        array = _named_like(array, y.array, len(at) if at else None)
    if at is not None and len(y.alpha_dims) > 1:
        raise InputError(f"`at` numbers frames along one dimension, and alpha has {listing(y.alpha_dims)}. Remove it.")
    if frames not in array.dims:
        raise InputError(f"{source} has no dimension {frames!r}, only {listing(array.dims)}. Name them with `dims`.")
    count, total = array.sizes[frames], y.array.sizes[frames]
    if at is None and count != total:
        numbered = "Say which they are, counted from 0, as in reference: {path: clean.tif, at: [2, 9, 16]}."
        remedy = numbered if count < total and source.role == "reference" else "Give both the same frames."
        raise InputError(f"{source} has {count} frame(s), and {y.role} has {total}. {remedy}")
    if at is not None and len(at) != count:
        remedy = "Give one for each"
        if len(at) in array.shape:
            remedy += ", or say which axis holds the frames, as with dims: [channel, frame, row, column]"
        raise InputError(f"`at` gives {len(at)} number(s), and {source} has {count} frame(s). {remedy}.")
    if beyond := [number for number in at or () if number >= total]:
        raise InputError(f"`at` holds {listing(beyond)}, but {y.role} has frames 0 to {total - 1}. Count from 0.")
    if source.is_pictures:
        _check_size(array, source, y)
    rows = np.arange(total) if at is None else np.array(at)
    labels = {name: y.array[name].variable[rows] for name in y.alpha if y.array[name].dims == (frames,)}
    return array.assign_coords(labels)


def _named_like(array: xr.DataArray, y: xr.DataArray, count: int | None) -> xr.DataArray:
    """A file often does not say what its axes are, nor that it holds just one frame."""
    dims = [str(dim) for dim in y.dims]
    if count in (None, 1) and array.shape == y.shape[1:]:
        return relabelled(array, dims, [None, *array.dims])
    if array.dims[-1] == CHANNEL and array.shape == (1, *y.shape[1:], count):
        # tifffile saves three or four grey frames as the colours of one picture.
        return relabelled(array, dims, [CHANNEL, *array.dims[1:-1]])
    if array.shape[1:] == y.shape[1:] and set(array.dims[1:]) != set(dims[1:]):
        return relabelled(array, dims)
    return relabelled(array, [dims[0], *map(str, array.dims[1:])]) if array.dims[0] not in dims else array


def _check_size(array: xr.DataArray, source: NamedInput, y: SignalSet) -> None:
    """Pixels are labelled by position, so a larger frame would be cropped without a word."""
    wanted = y.sizes(y.sample_dims)
    if any(array.sizes.get(dim) != size for dim, size in wanted.items()):
        own, other = (listing(f"{dim} {size}" for dim, size in list(one.sizes.items())[1:]) for one in (array, y.array))
        raise InputError(f"The frames of {source} have {own}, and those of {y.role} have {other}. Give them one size.")
