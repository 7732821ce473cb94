"""The files behind an input path, and the dimension along which they join."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.errors import InputError, listing, suggestion
from daskinterp.readers.arrays.variables import OpenFile, open_file
from daskinterp.readers.arrays.zarr_input import is_array_in_group
from daskinterp.signals.near_labels import label_positions
from daskinterp.storage.locations import Location, expand


@dataclass
class InputFiles:
    """The files of an input, in order."""

    files: list[OpenFile]
    along: Hashable | None  # the dimension that joins them; it is new if each file holds a single alpha
    alpha_dims: list[Hashable]


def open_files(
    location: Location, variable: str | Sequence[str] | None, dims: Sequence[str] | None, alpha: Sequence[str]
) -> InputFiles:
    names = [variable] if isinstance(variable, str) else list(variable or ())
    if len(set(names)) < len(names) or (variable is not None and not names):
        raise InputError(f"The variables of {location} are given as {names}. List at least one, each once.")
    alpha = [alpha] if isinstance(alpha, str) else list(alpha)
    head, *rest = expand(location)
    if not rest and variable is None and is_array_in_group(head):
        head, names = head.parent, [head.name]  # its coordinates are its siblings
    first = open_file(head, names, dims, alpha, maps=True)
    names = names or list(first.stored)
    files = [first, *(open_file(each, names, dims, alpha, maps=False) for each in rest)]
    alpha_dims = _alpha_dims(first, alpha)
    if alpha and not alpha_dims:
        return _checked(InputFiles(files, alpha[0], [alpha[0]]))
    if not rest:
        return InputFiles(files, None, alpha_dims)
    if not alpha:
        raise InputError(f"{location} matches {len(files)} files. Name the alpha along which they join.")
    changing = (dim for dim in alpha_dims if not all(_same_along(first, each, dim) for each in files))
    return _checked(InputFiles(files, next(changing, alpha_dims[0]), alpha_dims))


def _alpha_dims(file: OpenFile, alpha: Sequence[str]) -> list[Hashable]:
    dims: list[Hashable] = []
    for name in alpha:
        if name not in file.sizes and name not in file.coords:
            raise InputError(
                f"{file.location} has no dimension or coordinate {name!r} to serve as alpha. "
                + suggestion(name, [*file.sizes, *file.coords])
            )
        dims += [name] if name in file.sizes else file.coords[name].dims
    return list(dict.fromkeys(dims))


def _same_along(first: OpenFile, other: OpenFile, dim: Hashable) -> bool:
    unlabelled = xr.Variable((), 0)
    labels = first.coords.get(dim, unlabelled), other.coords.get(dim, unlabelled)
    if first.sizes.get(dim) != other.sizes.get(dim) or labels[0].equals(labels[1]):
        return first.sizes.get(dim) == other.sizes.get(dim)
    if not all(one.ndim == 1 and one.dtype.kind == "f" and pd.Index(one.values).is_unique for one in labels):
        return False
    return np.array_equal(
        label_positions(pd.Index(labels[0].values), pd.Index(labels[1].values)), range(labels[0].size)
    )


def _checked(source: InputFiles) -> InputFiles:
    first, *rest = source.files
    for file in rest:
        if set(file.sizes) != set(first.sizes):
            raise InputError(
                f"{file.location} has dimensions {listing(file.sizes)}, but {first.location} has "
                f"{listing(first.sizes)}. Narrow the pattern to files of one kind."
            )
        for dim in first.sizes:
            if dim != source.along and not _same_along(first, file, dim):
                raise InputError(
                    f"{file.location} and {first.location} differ along {dim!r}, so they cannot be joined "
                    f"along {source.along!r}. Narrow the pattern to files on one grid."
                )
    return source
