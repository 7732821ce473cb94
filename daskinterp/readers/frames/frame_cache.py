"""Files of frames behind a signal store that is made from them, and made again when they change."""

import itertools
from collections.abc import Callable
from contextlib import closing
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray

from daskinterp.errors import InputError
from daskinterp.fingerprints import fingerprint
from daskinterp.readers.arrays.opening import open_signals
from daskinterp.readers.arrays.signatures import file_stamp
from daskinterp.readers.arrays.zarr_input import SIGNALS_FORMAT
from daskinterp.readers.calibration import Calibration
from daskinterp.readers.frames.decoders import frame_files, read_frames
from daskinterp.readers.frames.recording import CALIBRATION, Numbered, stored_calibration, write_frames
from daskinterp.readers.frames.survey import Survey, pictures, survey
from daskinterp.readers.signal_store import SOURCE_STAMP, chunk_shape, new_store
from daskinterp.signals.lazy_arrays import lazy_variable
from daskinterp.storage.groups import format_of, root_attributes
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import reporting


@dataclass
class FrameCache:
    source: Location
    store: Location
    grey: bool
    limit: int | None
    identity: str = ""

    @cached_property
    def is_current(self) -> bool:
        return root_attributes(self.store).get(SOURCE_STAMP) == self._stamp

    @cached_property
    def survey(self) -> Survey:
        return survey(self._files, self.grey, self.limit)

    @property
    def calibration(self) -> Calibration:
        return stored_calibration(self.store) if self.is_current else self.survey.calibration

    def open(self) -> xr.DataArray:
        """Until the store is current, this has the layout that it will have, and no values."""
        if self.is_current:
            return open_signals(self.store)
        sizes, dtype = self.survey.sizes, self.survey.dtype
        count, *shape = sizes.values()
        length, *inner = chunk_shape((2**31, *shape), dtype.itemsize)
        chunks = min(length, count), *inner
        array = xr.DataArray(lazy_variable(tuple(sizes), _Unread(self.source, (count, *shape), dtype), {}, chunks))
        array = array.assign_coords({dim: np.arange(size) for dim, size in sizes.items()})
        array.encoding = {"preferred_chunks": dict(zip(sizes, chunks, strict=True))}
        return array

    def refresh(self, advanced: Callable[[], None]) -> None:
        """Ingest the files. `advanced` is told of each frame."""
        facts: dict[str, Any] = {SOURCE_STAMP: self._stamp, CALIBRATION: asdict(self.survey.calibration)}
        if format_of(self.store) != SIGNALS_FORMAT:
            self.store.remove()  # what damage, or a copy that was cut short, left of it

        def numbered() -> Numbered:
            for item in enumerate(itertools.islice(pictures(decoded, self._files, self.grey), self.limit)):
                yield item
                advanced()

        with closing(read_frames(self._files, self.grey)) as decoded, new_store(self.source, self.store, True) as group:
            group.attrs.update(facts)
            write_frames(group, "frames", None, numbered())
        self.is_current = True

    @cached_property
    def _files(self) -> list[Location]:
        return frame_files(self.source)

    @cached_property
    def _stamp(self) -> str:
        """Taken before the files are read, so that the next run sees a change made meanwhile."""
        with reporting("read", self.source):
            return fingerprint(
                [(file.name, file_stamp(file)) for file in self._files],
                self.grey,
                self.limit,
                *filter(None, [self.identity]),
            )


class _Unread(BackendArray):
    def __init__(self, source: Location, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.source, self.shape, self.dtype = source, shape, dtype

    def __getitem__(self, key: object) -> np.ndarray:
        raise InputError(f"This needs the values of {self.source}, which is not ingested yet. Run the pipeline first.")
