"""The files behind an input path, and the dimension along which they join."""

import glob
import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr
from natsort import natsorted

from daskinterp.errors import InputError, listing, suggestion
from daskinterp.io.locations import Location
from daskinterp.io.pieces import Piece, open_piece
from daskinterp.io.zarr_input import is_array_in_group

PathLike = str | os.PathLike[str] | Location
StorageOptions = Mapping[str, Any] | None


@dataclass
class Source:
    """The pieces of an input, in order."""

    pieces: list[Piece]
    along: Hashable | None  # the dimension that joins them; it is new if each piece holds a single alpha
    alpha_dims: list[Hashable]


def expand(location: Location) -> list[Location]:
    """The matches of a pattern in natural order, so that 2.nc precedes 10.nc; or the one plain path."""
    if not glob.has_magic(location.path) or location.url.startswith("http") or location.exists():
        return [location]
    folder = location
    while glob.has_magic(folder.path) and not folder.exists():
        folder = folder.parent
    pattern = glob.escape(folder.path) + location.path.removeprefix(folder.path)
    matches = natsorted(location.fs.glob(pattern))
    if not matches:
        raise InputError(f"No file matches {location}. Check the pattern.")
    return [folder / match.removeprefix(folder.path).lstrip("/") for match in matches]


def open_source(
    location: Location, variable: str | Sequence[str] | None, dims: Sequence[str] | None, alpha: Sequence[str]
) -> Source:
    names = [variable] if isinstance(variable, str) else list(variable or ())
    if len(set(names)) < len(names) or (variable is not None and not names):
        raise InputError(f"The variables of {location} are given as {names}. List at least one, each once.")
    alpha = [alpha] if isinstance(alpha, str) else list(alpha)
    head, *rest = expand(location)
    if not rest and variable is None and is_array_in_group(head):
        head, names = head.parent, [head.name]  # its coordinates are its siblings
    first = open_piece(head, names, dims, alpha, maps=True)
    names = names or list(first.stored)
    pieces = [first, *(open_piece(each, names, dims, alpha, maps=False) for each in rest)]
    alpha_dims = _alpha_dims(first, alpha)
    if alpha and not alpha_dims:
        return _checked(Source(pieces, alpha[0], [alpha[0]]))
    if not rest:
        return Source(pieces, None, alpha_dims)
    if not alpha:
        raise InputError(f"{location} matches {len(pieces)} files. Name the alpha along which they join.")
    changing = (dim for dim in alpha_dims if not all(_same_along(first, each, dim) for each in pieces))
    return _checked(Source(pieces, next(changing, alpha_dims[0]), alpha_dims))


def _alpha_dims(piece: Piece, alpha: Sequence[str]) -> list[Hashable]:
    dims: list[Hashable] = []
    for name in alpha:
        if name not in piece.sizes and name not in piece.coords:
            raise InputError(
                f"{piece.location} has no dimension or coordinate {name!r} to serve as alpha. "
                + suggestion(name, [*piece.sizes, *piece.coords])
            )
        dims += [name] if name in piece.sizes else piece.coords[name].dims
    return list(dict.fromkeys(dims))


def _same_along(first: Piece, other: Piece, dim: Hashable) -> bool:
    unlabelled = xr.Variable((), 0)
    labels = first.coords.get(dim, unlabelled), other.coords.get(dim, unlabelled)
    return first.sizes.get(dim) == other.sizes.get(dim) and labels[0].equals(labels[1])


def _checked(source: Source) -> Source:
    first, *rest = source.pieces
    for piece in rest:
        if set(piece.sizes) != set(first.sizes):
            raise InputError(
                f"{piece.location} has dimensions {listing(piece.sizes)}, but {first.location} has "
                f"{listing(first.sizes)}. Narrow the pattern to files of one kind."
            )
        for dim in first.sizes:
            if dim != source.along and not _same_along(first, piece, dim):
                raise InputError(
                    f"{piece.location} and {first.location} differ along {dim!r}, so they cannot be joined "
                    f"along {source.along!r}. Narrow the pattern to files on one grid."
                )
    return source
