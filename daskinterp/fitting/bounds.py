"""The limits that a user sets on the estimate."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from daskinterp.arrays import Array
from daskinterp.errors import InputError, suggestion
from daskinterp.signals.alignment import Axes
from daskinterp.signals.signal_set import SignalSet
from daskinterp.terms.base import number


def parse_bounds(bounds: Any, x: SignalSet, is_complex: bool) -> Array | None:
    """As (2, component of x), infinite where there is no limit."""
    if bounds is None:
        return None
    if is_complex:
        raise InputError("bounds= needs real values, and these are complex.")
    axes = Axes.of(x.array, x.component_dims)
    found = np.tile([[-np.inf], [np.inf]], len(axes))
    if not isinstance(bounds, Mapping):
        found.T[:] = _pair(bounds, "bounds=")
        return found
    names = axes.names(np.arange(len(axes))) if axes.sizes else [str(x.array.name)]
    for key, pair in bounds.items():
        name = " / ".join(map(str, key)) if isinstance(key, tuple) else str(key)
        if name not in names:
            raise InputError(f"bounds= names {name!r}, which is no component of x. {suggestion(name, names)}")
        found[:, names.index(name)] = _pair(pair, f"The bounds of {name!r}")
    return found


def _pair(pair: Any, what: str) -> tuple[float, float]:
    if not isinstance(pair, tuple | list | np.ndarray) or np.shape(np.array(pair, object)) != (2,):
        raise InputError(f"{what} must be a lowest and a highest value, such as (0, None), not {pair!r}.")
    low, high = (
        end if given is None or given == end else number(given, f"{what}: each limit")
        for given, end in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if low >= high:
        raise InputError(f"{what} must have the lower value first, and not {pair!r}.")
    return low, high
