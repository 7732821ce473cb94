"""Whether signals are pictures, and along which dimensions."""

import xarray as xr

from daskinterp.signals.signal_set import SignalSet

_SHORTEST_SIDE, _MANY_COMPONENTS = 8, 48
_USUAL_PLANES = (["row", "column"], ["y", "x"])


def plane_of(y: SignalSet, x: SignalSet) -> tuple[str, ...]:
    """The two dimensions of a picture, or of a volume's planes, in y's order; none for other signals."""
    samples = y.sizes(y.sample_dims[len(y.group_dims) :] or y.sample_dims)
    sides = {dim: size for dim, size in samples.items() if size >= _SHORTEST_SIDE}
    if len(sides) < 2:
        # An image can also have its rows, or all its pixels, as components.
        sides |= {
            dim: size
            for dim, size in x.sizes(x.component_dims).items()
            if size >= _MANY_COMPONENTS and y.array.sizes.get(dim) == size and _is_numbered(y.array, dim)
        }
    longest = sorted(sides, key=lambda dim: -sides[dim])[:2]
    pair = next((usual for usual in _USUAL_PLANES if set(usual) <= set(sides)), longest)
    lengths = [sides[dim] for dim in pair]
    if len(pair) == 2 and (set(pair) <= set(samples) or max(lengths) <= 4 * min(lengths)):
        return tuple(str(dim) for dim in y.array.dims if dim in pair)
    return ()


def _is_numbered(array: xr.DataArray, dim: str) -> bool:
    return dim not in array.indexes or array.indexes[dim].dtype.kind in "iuf"
