"""The reader of each kind of file that `ingest` takes. A reader is imported only when it is needed."""

import pkgutil
from collections.abc import Mapping
from typing import Any

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".webp", ".pgm", ".ppm", ".jp2")
TIFF_SUFFIXES = (".tif", ".tiff", ".btf")
VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".y4m", ".gif")

#: Each takes a file and whether grey will do, and yields a `Frame` at a time.
FRAME_READERS: dict[str, tuple[str, ...]] = {
    "frames.npy:array_frames": (".npy",),
    "frames.tiff:tiff_frames": TIFF_SUFFIXES,
    "frames.images:image_frames": IMAGE_SUFFIXES,
    "frames.video:video_frames": VIDEO_SUFFIXES,
}

#: Each takes a file and the `TableForm`, and is a `Table`.
TABLE_READERS: dict[str, tuple[str, ...]] = {
    "tables.parquet:ParquetTable": (".parquet", ".pq"),
    "tables.workbook:WorkbookTable": (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"),
    "tables.delimited:DelimitedTable": (".csv", ".tsv", ".txt", ".dat", ".gz"),
}
TABLE_SUFFIXES = tuple(suffix for suffixes in TABLE_READERS.values() for suffix in suffixes)


def reader_of(name: str, readers: Mapping[str, tuple[str, ...]]) -> Any:
    """The first of `readers` that takes a file of this name; None if none does."""
    for reader, suffixes in readers.items():
        if name.lower().endswith(suffixes):
            return pkgutil.resolve_name(f"daskinterp.readers.{reader}")
    return None
