"""Convert tables, arrays, images and video into signal stores, in bounded memory."""

from daskinterp.io.ingest.frames import ingest_frames
from daskinterp.io.ingest.options import TableOptions
from daskinterp.io.ingest.table import ingest_table

__all__ = ["TableOptions", "ingest_frames", "ingest_table"]
