"""Latitudes and longitudes that lie beside a grid's labels, as a check on how two grids were paired."""

import numpy as np
import xarray as xr

from daskinterp.errors import InputError, listing
from daskinterp.signals.near_labels import meaning
from daskinterp.signals.signal_set import SignalSet

# A station may lie some way from its sensor or its grid point, so only a share of the way to the next one counts.
_OF_A_STEP, _ROUNDING = 0.4, 0.005


def check_places(signals: SignalSet, to: SignalSet) -> None:
    """Refuse a grid that is flipped, rolled or shifted where no label shows it."""
    theirs = _places(to)
    for meant, own in _places(signals).items():
        if (other := theirs.get(meant)) is None or dict(own.sizes) != dict(other.sizes):
            continue
        known = other.values
        steps = [_usual(np.diff(known, axis=axis)) for axis in range(known.ndim)]
        apart = _usual(own.transpose(*other.dims).values - known)
        if max(steps) > 0 and apart > max(_OF_A_STEP * max(steps), _ROUNDING):
            remedy = (
                f"Make it a dimension in both, as with swap_dims({own.dims[0]}={own.name!r})"
                if own.ndim == 1
                else "Put one in the other's order, or regrid it with xESMF"
            )
            raise InputError(
                f"{signals.role} and {to.role} are paired along {listing(own.dims)}, but there {own.name!r} differs "
                f"by about {apart:.3g} degrees. {remedy}."
            )


def _places(signals: SignalSet) -> dict[str | None, xr.DataArray]:
    return {
        meant: one
        for name, one in signals.array.coords.items()
        if name not in one.dims and one.size > 2 and one.dtype.kind in "iuf" and {*one.dims} <= {*signals.sample_dims}
        if (meant := meaning(one, name)) in ("latitude", "longitude")
    }


def _usual(degrees: np.ndarray) -> float:
    """The median size, the short way round. Some models fill the coordinates of land with one value."""
    sizes = abs((degrees[np.isfinite(degrees)].astype(float) + 180) % 360 - 180)
    return float(np.median(sizes)) if sizes.size else 0.0
