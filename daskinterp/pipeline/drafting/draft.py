"""A first pipeline for some inputs, whatever their kind."""

from collections.abc import Sequence
from pathlib import Path

from daskinterp.errors import InputError
from daskinterp.pipeline.drafting.entries import Ask, Entry, lines_of
from daskinterp.pipeline.drafting.for_arrays import grid_entries, picture_entries
from daskinterp.pipeline.drafting.for_tables import table_entries
from daskinterp.readers.arrays.ome_zarr_input import is_ome_zarr
from daskinterp.readers.arrays.zarr_input import is_zarr
from daskinterp.readers.formats import TABLE_SUFFIXES
from daskinterp.readers.frames.decoders import holds_frames
from daskinterp.readers.tables.table_files import table_files
from daskinterp.storage.locations import Location, expand


def draft_pipeline(observed: Sequence[Location], reference: Location, file: Path, ask: Ask) -> str:
    """The text of `file`."""
    kinds = {location: _kind(location) for location in (*observed[:1], reference)}
    kind = kinds[observed[0]]
    if (kind == "tables") != (kinds[reference] == "tables"):
        raise InputError(f"{observed[0]} holds {kind}, and {reference} {kinds[reference]}. Give two of one kind.")
    if kind == "tables":
        entries = table_entries(observed, reference, file.parent, ask)
    elif len(observed) > 1:
        raise InputError(
            "Give one path for the observed files: their folder, or a pattern in quotes, as in 'runs/*.nc'."
        )
    else:
        entries = (picture_entries if set(kinds.values()) == {"pictures"} else grid_entries)(
            observed[0], reference, file.parent, ask
        )
    output = "out" if file.stem == "pipeline" else f"{file.stem}-out"
    lines = lines_of([*entries, Entry("output", output)])
    return "\n".join([f"# Check the guesses, then: daskinterp run {' '.join(file.name.split())}", *lines, ""])


def _kind(location: Location) -> str:
    if location.fs.isdir(location.path) and is_zarr(location):
        return "pictures" if is_ome_zarr(location) else "arrays"
    if holds_frames(location):
        return "pictures"
    first = table_files(location)[0] if location.fs.isdir(location.path) else expand(location)[0]
    if isinstance(first, Location) and not first.exists():
        raise InputError(f"{location} does not exist. Check the path.")
    return "tables" if first.name.lower().endswith((*TABLE_SUFFIXES, ".log")) else "arrays"
