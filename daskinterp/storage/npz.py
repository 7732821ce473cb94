"""Small files of arrays that only save work, so that a damaged one counts as absent."""

import io
import zipfile
import zlib
from typing import Any

import numpy as np

from daskinterp.arrays import Array
from daskinterp.storage.locations import Location


def read_arrays(file: Location, *names: str) -> tuple[int, list[Array]] | None:
    """The file's version and these arrays. None if it is absent, or fails the zip format's checksums."""
    try:
        with np.load(io.BytesIO(file.read_bytes()), allow_pickle=False) as stored:
            return int(stored["version"]), [stored[name] for name in names]
    except (FileNotFoundError, EOFError, KeyError, ValueError, NotImplementedError, zipfile.BadZipFile, zlib.error):
        return None


def save_arrays(file: Location, version: int, compress: bool = True, **arrays: Any) -> None:
    content = io.BytesIO()
    (np.savez_compressed if compress else np.savez)(content, version=version, **arrays)
    file.write_bytes(content.getvalue())
