"""One input of a pipeline: a labelled array as it lies, or pictures, which are ingested unless they are OME-Zarr."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from daskinterp.arrays import Array
from daskinterp.errors import InputError, StorageError, listing
from daskinterp.fingerprints import fingerprint
from daskinterp.pipeline.config import InputConfig, Pipeline
from daskinterp.pipeline.resume.identities import Identity
from daskinterp.pipeline.resume.output import INGESTED, Output
from daskinterp.readers.arrays.ome_zarr_input import OmeImage, is_ome_zarr, open_ome_image
from daskinterp.readers.arrays.opening import open_signals
from daskinterp.readers.arrays.signatures import signal_signatures
from daskinterp.readers.calibration import FRAME, SPACE, Calibration
from daskinterp.readers.frames.decoders import holds_frames
from daskinterp.readers.frames.frame_cache import FrameCache
from daskinterp.readers.frames.recording import stored_calibration
from daskinterp.signals.conforming import other_names
from daskinterp.signals.lazy_arrays import relabelled
from daskinterp.storage.locations import Location, expand


@dataclass(frozen=True)
class NamedInput:
    role: str
    config: InputConfig
    pipeline: Pipeline

    def __str__(self) -> str:
        return f"{self.role} ({self.config.location})"

    @cached_property
    def cache(self) -> FrameCache | None:
        config = self.config
        if not holds_frames(config.location):
            return None
        name = self.role if self.role.isalpha() else fingerprint(self.role)
        store = Output(self.pipeline.output.location).work / f"{INGESTED}{name}.zarr"
        return FrameCache(config.location, store, config.grey, config.frames, self.identity.token)

    @cached_property
    def identity(self) -> Identity:
        work = Output(self.pipeline.output.location).work
        return Identity(self.config.location, self.pipeline.file.parent, work, self.role)

    @property
    def is_pictures(self) -> bool:
        return bool(self.cache or self._image)

    @property
    def exists(self) -> bool:
        location = self.config.location
        return bool(location.exists() or location.fs.glob(location.path))

    @property
    def location(self) -> Location:
        """What the workers read."""
        return self.cache.store if self.cache else self.config.location

    @property
    def calibration(self) -> Calibration:
        pictures = self.cache or self._image
        return pictures.calibration if pictures else stored_calibration(self.location)

    def open(self, alpha: Sequence[str] = ()) -> xr.DataArray:
        config, pictures = self.config, self.cache or self._image
        if not self.cache and (config.grey or config.frames) and self.exists:
            key = "grey" if config.grey else "frames"
            raise InputError(f"`{key}` is for TIFF, images, video and .npy, and {self} is none of these. Remove it.")
        if not pictures:
            return open_signals(config.location, config.variable, dims=config.dims, alpha=alpha)
        if config.variable is not None:
            raise InputError(f"{self} holds frames, and no variables. Remove `variable`.")
        array = pictures.open()
        if config.dims and len(config.dims) != array.ndim:
            raise InputError(
                f"{self} has the dimensions {listing(array.dims)}, and `dims` gives {len(config.dims)} names. "
                f"Give {array.ndim}, the first for the frames."
            )
        return relabelled(array, config.dims) if config.dims else array

    def signatures(self, alpha: Sequence[str]) -> Array:
        """For pictures, one for each place along the first dimension, whatever `alpha` is."""
        if self.cache:
            return signal_signatures(self.cache.store, alpha=[FRAME])
        if image := self._image:
            stored = signal_signatures(image.group, image.level, alpha=[image.frame_dim])
        else:
            stored = signal_signatures(self.location, self.config.variable, dims=self.config.dims, alpha=alpha)
        return stored + np.uint64(int(self.identity.token[:16] or "0", 16))

    def own_names(self, alpha: Sequence[str], meanings: Mapping[str, str | None]) -> tuple[str, ...]:
        """What its files call the alpha, if CF's attributes show that to be another name."""
        with suppress(InputError, StorageError):  # opening it in earnest gives the message
            if any(map(meanings.get, alpha)) and not self.is_pictures:
                first = open_signals(expand(self.location)[0], self.config.variable, dims=self.config.dims)
                theirs = {ours: str(own) for own, ours in other_names(first, meanings).items()}
                return tuple(theirs.get(name, name) for name in alpha)
        return tuple(alpha)

    @cached_property
    def _image(self) -> OmeImage | None:
        """None too where the pipeline goes by the store's own names, and so takes it as plain zarr."""
        config, pipeline = self.config, self.pipeline
        own_names = "alpha" in pipeline.model_fields_set and not set(pipeline.alpha) <= {FRAME, *SPACE}
        if config.variable is not None or config.dims or own_names or not is_ome_zarr(config.location):
            return None
        return open_ome_image(config.location)
