"""The entries for pictures, and for gridded files."""

import re
from pathlib import Path

import xarray as xr

from daskinterp.errors import InputError, listing
from daskinterp.pipeline.drafting.entries import Ask, Block, Entry, as_names, asked, path_entry
from daskinterp.pipeline.table_keys import FILL_IN
from daskinterp.readers.arrays.ome_zarr_input import is_ome_zarr, open_ome_image
from daskinterp.readers.arrays.opening import open_signals
from daskinterp.readers.arrays.variables import data_variables
from daskinterp.readers.formats import VIDEO_SUFFIXES
from daskinterp.readers.frames.frame_cache import FrameCache
from daskinterp.signals.conforming import other_names
from daskinterp.signals.near_labels import meaning
from daskinterp.storage.locations import Location, expand

_INTEGERS = ("uint8", "int8", "uint16", "int16")
_FEWEST_SAMPLES = 8


def picture_entries(observed: Location, reference: Location, folder: Path, ask: Ask) -> list[Entry]:
    y, x = (
        open_ome_image(one).open()
        if is_ome_zarr(one)
        else FrameCache(one, Location(folder) / ".absent", False, None).open()
        for one in (observed, reference)
    )
    entries, count = [path_entry(reference, folder)], 1 if x.ndim < y.ndim else len(x)
    if count != len(y):
        question = (
            f"Which of the {len(y)} observed frames are the reference's {count}? Give their numbers from 0, as in "
            "[2, 9, 16]"
        )
        entries.append(
            asked(
                ask,
                "at",
                question,
                lambda answer: [int(one) if one.isdecimal() else one for one in as_names(answer.strip("[]"))],
            )
        )
    export = (
        "ome-zarr" if is_ome_zarr(observed) else "mp4" if observed.name.lower().endswith(VIDEO_SUFFIXES) else "tiff"
    )
    sizes = ", ".join(f"{dim} {size}" for dim, size in y.sizes.items())
    return [
        Entry("observed", Block([path_entry(observed, folder)]), sizes),
        Entry("reference", Block(entries)),
        *[Entry("net", {"size": 5}, "every frame has a reference, so fit on five and score on the rest")]
        * (count == len(y) > 10),
        *[Entry("estimate", {"dtype": x.dtype.name}, "rounded to the reference's type; remove this for floats")]
        * (x.dtype.name in _INTEGERS),
        Entry("export", export, "one of tiff, ome-zarr and mp4"),
    ]


def grid_entries(observed: Location, reference: Location, folder: Path, ask: Ask) -> list[Entry]:
    sides, arrays = [], []
    for role, location in (("observed", observed), ("reference", reference)):
        first = expand(location)[0]
        if not (names := data_variables(first)):
            raise InputError(
                f"{first} has no variable of numbers at its top. Write the pipeline by hand, with variable: GROUP/NAME."
            )
        question = (
            f"Which variable of {first.name} is the {'degraded' if role == 'observed' else 'clean'} one? It has: "
            f"{listing(names, 24)}"
        )
        variable = Entry("variable", names[0], "the only one") if len(names) == 1 else asked(ask, "variable", question)
        sides.append(Entry(role, Block([path_entry(location, folder), variable])))
        arrays.append(open_signals(first, names[0] if variable.value == FILL_IN else variable.value))
    y, x = arrays
    meanings = {str(dim): meaning(y.coords.variables.get(dim), dim) for dim in y.dims}
    x = x.rename(other_names(x, meanings))
    dims = list(map(str, y.dims))
    # NEMO counts along its dimension, and has the dates beside it.
    names = [*dims, *(str(name) for name, one in y.coords.items() if one.ndim == 1 and name not in dims)]
    dated = [
        name
        for name in names
        if y[name].dtype.kind == "M" or hasattr(y[name].values.flat[0], "calendar") or name in ("time", "alpha")
    ]
    if guesses := dated or [dim for dim in dims if x.sizes.get(dim, y.sizes[dim]) < y.sizes[dim]]:
        alpha = Entry("alpha", guesses[0], "guessed: what tells one signal from the next")
    else:
        alpha = asked(ask, "alpha", f"Along which dimension are only some references known? There are: {listing(dims)}")
    along = y[alpha.value].dims if alpha.value in names else ()
    others = [dim for dim in dims if dim not in along and (dim in x.dims or len(x.dims) == len(dims))]
    samples = [dim for dim in others if _holds_samples(y, x, dim, meanings[dim])] or others[-1:]
    components = listing(dim for dim in dims if dim not in (*along, *samples))
    return [
        *sides,
        alpha,
        Entry("samples", samples, f"guessed: one filter serves them all. The components, which it mixes: {components}"),
        Entry("filter", {"groups": samples}, "if each cell has a gain or an offset of its own", True),
        Entry("interval", 0.9),
        Entry("export", "netcdf"),
    ]


def _holds_samples(y: xr.DataArray, x: xr.DataArray, dim: str, meant: str | None) -> bool:
    """A reference may cover only a few rows of a grid, which must not pass for a few bands."""
    is_long = y.sizes[dim] >= _FEWEST_SAMPLES
    if meant and re.search(r"latitude|longitude|projection_|^[XY] in", meant):
        return True
    return is_long and (x.sizes.get(dim, y.sizes[dim]) >= _FEWEST_SAMPLES or y[dim].dtype.kind == "f")
