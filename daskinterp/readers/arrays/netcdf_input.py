"""The variables of a netCDF or HDF5 file, undecoded and unread."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from daskinterp.errors import InputError, StorageError, import_extra
from daskinterp.readers.arrays.classic_header import least_size
from daskinterp.readers.arrays.masking import UNWRITTEN
from daskinterp.signals.lazy_arrays import Key, lazy_variable, placeholder_dims
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact

# The netCDF and HDF5 libraries are not thread-safe, even across different files.
LIBRARY_LOCK = threading.RLock()
LARGEST_REMOTE_CLASSIC = 256 * 2**20
HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"


class NetcdfFile:
    """A file that is open only while it is read, so that no worker holds a stale handle or a file lock."""

    def __init__(self, location: Location, group: str) -> None:
        self.location, self.group = location, group
        self._dataset: xr.Dataset | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_dataset": None}

    @contextmanager
    def opened(self) -> Iterator[xr.Dataset]:
        """The undecoded file. Nested calls share one handle."""
        with LIBRARY_LOCK, ExitStack() as stack:
            if self._dataset is None:
                self._dataset = self._open(stack)
                stack.callback(setattr, self, "_dataset", None)
            yield self._dataset

    def _open(self, stack: ExitStack) -> xr.Dataset:
        fs, path = self.location.fs, self.location.path
        size = fs.size(path)
        classic = _is_classic(self.location)
        source = path
        options: dict[str, Any] = {"group": self.group} if self.group else {}
        if self.location.is_local:
            options |= {"engine": "netcdf4", "auto_complex": not classic}
        elif classic:
            if size > LARGEST_REMOTE_CLASSIC:
                raise InputError(
                    f"{self.location} is a netCDF3 file of {size >> 20} MiB, which each read would fetch "
                    "whole. Copy it to a disk, or convert it to netCDF4 or zarr."
                )
            source, options = stack.enter_context(fs.open(path)), {"engine": "scipy"}
        else:
            import_extra("h5netcdf", "s3")
            import_extra("h5py", "s3")
            source = stack.enter_context(fs.open(path, cache_type="blockcache", block_size=2**21))
            options |= {"engine": "h5netcdf", "phony_dims": "sort"}
        dataset = stack.enter_context(
            xr.open_dataset(source, decode_cf=False, cache=False, create_default_indexes=False, **options)
        )
        if classic:
            with fs.open(path) as file:
                if size < (needed := least_size(file)):
                    raise OSError(f"the file is cut short, at {size} of {needed} bytes")
        return dataset


class NetcdfReader(BackendArray):
    """One variable of a file."""

    def __init__(self, file: NetcdfFile, name: str, stored: xr.Variable) -> None:
        self.file, self.name = file, name
        self.shape = stored.shape
        self.dtype = stored.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: Key) -> np.ndarray:
        try:
            with self.file.opened() as dataset:
                return dataset.variables[self.name][key].values
        except (OSError, RuntimeError, LookupError, ValueError) as error:
            raise StorageError(
                f"Cannot read {self.name!r} from {self.file.location}: {redact(str(error))}. "
                "Repair or restore the file, and check that every worker can see it."
            ) from None


@contextmanager
def netcdf_variables(location: Location, group: str) -> Iterator[dict[str, xr.Variable]]:
    """The variables of one group, by name. They outlive the context, but are quicker to read inside it."""
    file = NetcdfFile(location, group)
    with ExitStack() as stack:
        try:
            dataset = stack.enter_context(file.opened())
        except OSError as error:
            if "group not found" in str(error):
                raise InputError(f"{location} has no group {group!r}. Name a variable as GROUP/NAME.") from None
            raise
        yield {str(name): _variable(file, str(name), stored) for name, stored in dataset.variables.items()}


def _is_classic(location: Location) -> bool:
    head = location.fs.cat_file(location.path, start=0, end=4096 + len(HDF5_MAGIC))
    if head[:4] in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
        return True
    if any(head.startswith(HDF5_MAGIC, offset) for offset in (0, 512, 1024, 2048, 4096)):
        return False
    raise InputError(
        f"{location} is not zarr, netCDF or HDF5, nor named as TIFF, an image, a video or .npy. "
        "If it is a table, give its `time` and `columns`."
    )


def _variable(file: NetcdfFile, name: str, stored: xr.Variable) -> xr.Variable:
    unnamed = all(str(dim).startswith("phony_dim_") for dim in stored.dims)
    dims = placeholder_dims(stored.ndim) if unnamed else stored.dims
    one_row = [1] * (stored.ndim - 1) + list(stored.shape[-1:])
    chunks = stored.encoding.get("chunksizes") or one_row
    variable = lazy_variable(dims, NetcdfReader(file, name, stored), stored.attrs, chunks)
    fill = netCDF4.default_fillvals.get(stored.dtype.str[1:]) if stored.dtype.kind in "iuf" else None
    if fill is not None and not unnamed and stored.dtype.itemsize > 1:  # a byte has no value to spare
        variable.encoding[UNWRITTEN] = stored.dtype.type(fill)
    return variable
