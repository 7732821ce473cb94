"""One tile of one signal's moments as a file, so that a later pass need not read that signal."""

from collections.abc import Sequence

from daskinterp.algebra.moments import Moments
from daskinterp.storage.locations import Location
from daskinterp.storage.npz import read_arrays, save_arrays

VERSION = 1
_FIELDS = ("count", "weight", "mean", "covariance", "seen")


def tile_file(place: Location, tile: int) -> Location:
    return place.parent / f"{place.name}-{tile}.npz"


def keep(files: Sequence[Location], moments: Moments) -> Moments:
    """Save the moments of some signals, one to a file, and pass them on."""
    sections = len(moments) // len(files)
    for number, file in enumerate(files):
        save_arrays(file, VERSION, compress=False, **vars(moments[number * sections : (number + 1) * sections]))
    return moments


def recall(file: Location) -> Moments | None:
    version, arrays = read_arrays(file, *_FIELDS) or (None, [])
    return Moments(*arrays) if version == VERSION else None


def can_recall(files: Sequence[Location]) -> bool:
    return all(recall(file) is not None for file in files)
