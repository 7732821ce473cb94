"""The arrays of a zarr store, undecoded and unread."""

import base64
import itertools
import math
import struct
import warnings
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
import xarray as xr
import zarr
from xarray.backends import BackendArray
from xarray.core import indexing

from daskinterp.errors import InputError, StorageError
from daskinterp.signals.lazy_arrays import Key, lazy_variable, placeholder_dims
from daskinterp.storage.checksums import COMPRESSORS
from daskinterp.storage.locations import Location
from daskinterp.storage.redaction import redact
from daskinterp.storage.whole_chunks import WholeChunks

SIGNALS_FORMAT = "signals"
SIGNALS_VERSION = 1
# An array's attribute: for this many leading signals every chunk was written, so an absent one is lost.
WRITTEN = "daskinterp_written"
METADATA_FILES = ("zarr.json", ".zgroup", ".zarray")


class ZarrReader(BackendArray):
    """A zarr array whose reads fail when the store is gone, where zarr itself returns fill values."""

    def __init__(self, stored: zarr.Array, store: Location, all_written: bool = False) -> None:
        self.stored = stored
        self.folder = store / stored.path if stored.path else store
        self.written = math.inf if all_written and stored.ndim else cast(int, stored.attrs.get(WRITTEN, 0))
        self.shape = stored.shape
        self.dtype = stored.dtype

    @property
    def file_shape(self) -> tuple[int, ...]:
        """The block that one stored file holds."""
        return self.stored.shards or self.stored.chunks

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: Key) -> np.ndarray:
        try:
            values = self._select(key)
        except MemoryError:
            raise
        except Exception as error:  # each codec has error types of its own
            raise StorageError(
                f"Cannot read {self._first_unreadable(key)}: {redact(str(error))}. "
                "Repair or restore it, then run again."
            ) from None
        self._require_present(key)
        return np.asarray(values, dtype=self.dtype)

    def _select(self, key: Key) -> Any:
        if (values := WholeChunks(self.stored, self.folder).read(key)) is not None:
            return values
        return self.stored.oindex[key] if any(isinstance(k, np.ndarray) for k in key) else self.stored[key]

    def _require_present(self, key: Key) -> None:
        names = ["zarr.json" if self.stored.metadata.zarr_format == 3 else ".zarray"]
        if self.written:
            cells = (cell for cell in self._cells(key) if cell[0] * self.file_shape[0] < self.written)
            names += map(self.stored.metadata.encode_chunk_key, cells)
        for file in (self.folder / name for name in names):
            if not file.exists():
                raise StorageError(
                    f"Cannot read {self.folder}: {file} is gone, or this machine cannot see it. "
                    "Restore it, or put the store where every worker can read it."
                )

    def _cells(self, key: Key) -> Iterator[tuple[int, ...]]:
        """The grid positions of the files that a selection touches."""
        touched = (
            np.unique((np.arange(*k.indices(size)) if isinstance(k, slice) else np.asarray(k)) // length)
            for k, size, length in zip(key, self.shape, self.file_shape, strict=True)
        )
        return itertools.product(*(cells.tolist() for cells in touched))

    def _first_unreadable(self, key: Key) -> str:
        for cell in self._cells(key):
            try:
                self.stored[tuple(slice(i * n, (i + 1) * n) for i, n in zip(cell, self.file_shape, strict=True))]
            except Exception:
                return f"chunk {self.stored.metadata.encode_chunk_key(cell)} of {self.folder}"
        return str(self.folder)


def is_zarr(location: Location) -> bool:
    return any((location / name).exists() for name in METADATA_FILES)


def is_array_in_group(location: Location) -> bool:
    if not (is_zarr(location) and is_zarr(location.parent)):
        return False
    try:
        return isinstance(zarr.open(location.store(read_only=True), mode="r"), zarr.Array)
    except (OSError, ValueError):  # opening it in earnest gives the message
        return False


def zarr_variables(location: Location, group: str) -> dict[str, xr.Variable]:
    """The arrays of one group, by name. A store that is a single array gives one, named after the store."""
    # Consolidated metadata goes stale when an array grows, so it serves only where listing cannot.
    consolidated = None if location.url.startswith("http") else False
    root = zarr.open(location.store(read_only=True), mode="r")
    _check_own_store(dict(root.attrs), location)
    if isinstance(root, zarr.Array):
        return {location.name.removesuffix(".zarr"): _variable(ZarrReader(root, location))}
    try:
        node = zarr.open_group(root.store, path=group, mode="r", use_consolidated=consolidated)
    except (FileNotFoundError, ValueError):
        raise InputError(f"{location} has no group {group!r}. Name a variable as GROUP/NAME.") from None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        arrays = sorted(node.arrays(), key=lambda item: item[0])
    is_ours = "daskinterp_format" in root.attrs
    # Only the coordinates of signal stores without checksums may lack a chunk.
    always = is_ours and root.attrs["daskinterp_format"] != SIGNALS_FORMAT
    return {
        name: _variable(ZarrReader(array, location, always or (is_ours and COMPRESSORS[1] in array.compressors)))
        for name, array in arrays
    }


def _check_own_store(attrs: dict[str, Any], location: Location) -> None:
    """Refuse a store of ours that is unfinished or too new."""
    if "daskinterp_format" in attrs and not attrs.get("complete", True):
        raise InputError(f"{location} is unfinished. Run the command that writes it again, to the end.")
    if attrs.get("daskinterp_format") != SIGNALS_FORMAT:
        return
    version = attrs.get("daskinterp_format_version")
    if not isinstance(version, int) or version > SIGNALS_VERSION:
        raise InputError(
            f"{location} has format version {version}, and this daskinterp reads up to {SIGNALS_VERSION}. "
            "Upgrade daskinterp, or ingest the data again."
        )


def _variable(reader: ZarrReader) -> xr.Variable:
    array = reader.stored
    attrs: dict[str, Any] = {key: value for key, value in array.attrs.items() if key != WRITTEN}
    names = attrs.pop("_ARRAY_DIMENSIONS", None) or getattr(array.metadata, "dimension_names", None)
    named = bool(names) and all(names or ())
    if array.metadata.zarr_format == 2 and named and _fill_means_missing(array.fill_value, attrs):
        attrs.setdefault("_FillValue", array.fill_value)
    elif "_FillValue" in attrs:
        attrs["_FillValue"] = _parse_fill(attrs["_FillValue"], array.dtype)
    dims = tuple(names or ()) if named else placeholder_dims(array.ndim)
    return lazy_variable(dims, reader, attrs, array.chunks)


def _fill_means_missing(fill: Any, attrs: dict[str, Any]) -> bool:
    """In zarr 2, xarray keeps _FillValue as the fill value. But 0 is also zarr's default, and real data."""
    packed = "scale_factor" in attrs or "add_offset" in attrs
    return fill is not None and (bool(fill) or packed)


def _parse_fill(fill: Any, dtype: np.dtype) -> Any:
    """JSON has no NaN, so xarray writes a float's _FillValue as a double in base64."""
    if dtype.kind == "c" and isinstance(fill, list):
        return complex(*(_parse_fill(part, np.dtype(float)) for part in fill))
    if dtype.kind != "f":
        return fill
    if isinstance(fill, str) and fill.endswith("="):
        fill = struct.unpack("<d", base64.b64decode(fill))[0]
    return dtype.type(fill)
