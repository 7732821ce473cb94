"""Whole chunks of a local array in zarr's default codec and any checksum, read and written in the calling thread.

zarr hands each chunk between threads and copies it on the way, which costs a fifth of an application.
Whatever is not this simple is left to zarr.
"""

import os
import secrets
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numcodecs import Zstd
from zarr.codecs import BytesCodec, Crc32cCodec, ZstdCodec

from daskinterp.arrays import Array
from daskinterp.signals.lazy_arrays import Key
from daskinterp.storage.checksums import CRC_BYTES, checksum_of, passes
from daskinterp.storage.locations import Location

# A chunk that is too short leaves its buffer's last byte as it was. One mark may match by chance, but not two.
_UNWRITTEN = (0x9D, 0x62)


@dataclass(frozen=True)
class WholeChunks:
    array: zarr.Array
    folder: Location

    def read(self, key: Key) -> Array | None:
        """The values, or None if zarr must read them."""
        codec, files = self._codec(), self._files(key)
        if codec is None or not files:
            return None
        values = np.empty((len(files), *self.array.chunks), self.array.dtype)
        for file, buffer in zip(files, values.reshape(len(files), -1).view(np.uint8), strict=True):
            try:
                content = file.read_bytes()
            except FileNotFoundError:
                return None
            if self._is_checked and not passes(content):
                return None
            encoded = memoryview(content)[: len(content) - CRC_BYTES * self._is_checked]
            for mark in _UNWRITTEN:
                buffer[-1] = mark
                codec.decode(encoded, buffer)
                if buffer[-1] != mark:
                    break
            else:
                return None
        return values.reshape(-1, *self.array.chunks[1:])

    def write(self, key: Key, values: Array) -> bool:
        """Whether they were written. As in zarr, a chunk's file appears only when it is whole."""
        codec, files = self._codec(), self._files(key)
        if codec is None or not files:
            return False
        for file, chunk in zip(files, np.split(values, len(files)), strict=True):
            encoded = codec.encode(np.ascontiguousarray(chunk, self.array.dtype))
            file.parent.mkdir(parents=True, exist_ok=True)
            draft = file.with_suffix(f".{secrets.token_hex(16)}.partial")
            try:
                with open(draft, "wb") as stored:
                    stored.write(encoded)
                    stored.write(checksum_of(encoded) if self._is_checked else b"")
                os.replace(draft, file)
            except OSError:
                draft.unlink(missing_ok=True)
                raise
        return True

    @property
    def _is_checked(self) -> bool:
        return any(isinstance(codec, Crc32cCodec) for codec in getattr(self.array.metadata, "codecs", ()))

    def _codec(self) -> Any:
        match getattr(self.array.metadata, "codecs", ()):
            case (BytesCodec() as layout, ZstdCodec() as zstd) | (
                BytesCodec() as layout,
                ZstdCodec() as zstd,
                Crc32cCodec(),
            ) if self.folder.is_local:
                is_native = layout.to_dict().get("configuration") in (None, {"endian": sys.byteorder})
                if is_native and self.array.dtype.isnative and self.array.dtype.kind in "iufc":
                    return Zstd(zstd.level, zstd.checksum)
        return None

    def _files(self, key: Key) -> list[Path]:
        """Those of a selection that is a run of whole chunks along the first axis; otherwise none."""
        cells = []
        for part, size, length in zip(key, self.array.shape, self.array.chunks, strict=True):
            if not isinstance(part, slice):
                return []
            start, stop, step = part.indices(size)
            if step != 1 or start % length or stop % length:
                return []
            cells.append(range(start // length, stop // length))
        if not cells or any(len(along) != 1 for along in cells[1:]):
            return []
        others = [along[0] for along in cells[1:]]
        return [Path(self.folder.path, self.array.metadata.encode_chunk_key((first, *others))) for first in cells[0]]
