"""The net stage: which references the fit uses, and where to measure next."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.arrays import Rows
from daskinterp.errors import InputError
from daskinterp.fingerprints import fingerprint
from daskinterp.nets.selecting import Net, select_net, usable_samples
from daskinterp.pipeline.data import Data
from daskinterp.signals.alignment import match_alphas
from daskinterp.signals.labels import comparable
from daskinterp.signals.signal_set import SignalSet


def is_chosen(data: Data) -> bool:
    """Whether the net takes a search, rather than being listed or regular."""
    net = data.pipeline.net
    return net is not None and (net.size is not None or net.epsilon is not None)


def listed_nodes(data: Data) -> Rows:
    """The nodes, as rows of x, of a net that takes no search."""
    net, x, y = data.pipeline.net, data.x, data.y
    if net is None:
        return x.ascending(data.referenced)
    if net.nodes is not None:
        return x.rows_of(x.parse(net.nodes), "net.nodes")
    regular = y.ascending(np.arange(len(y)))[net.start :: net.every]
    nodes = data.referenced[np.isin(match_alphas(x, y)[data.referenced], regular)]
    if not len(nodes):
        raise InputError(
            f"None of the signals that net: {{every: {net.every}, start: {net.start}}} picks has a reference."
        )
    return x.ascending(nodes)


def choose_nodes(data: Data) -> dict[str, Any]:
    net, names = data.pipeline.net, data.names
    assert net is not None
    chosen = select_net(
        *_covered(data),
        size=net.size,
        epsilon=net.epsilon,
        space=net.space,
        lipschitz=net.lipschitz,
        **names,
    )
    return {"rows": _rows_in_x(data, chosen).tolist(), "space": net.space, "epsilon": chosen.epsilon}


def likely_nodes(data: Data) -> Rows:
    """As many nodes as the net will probably have, for planning. No values are read."""
    net = data.pipeline.net
    if net is None or not is_chosen(data):
        return listed_nodes(data)
    guess = {"size": net.size or min(16, len(data.referenced))}
    goal: dict[str, Any] = {"epsilon": net.epsilon} if net.size is None and net.space == "alpha" else guess
    among = data.x.public(data.referenced)
    return _rows_in_x(data, select_net(_covered(data)[0], among=among, **goal, **data.names))


def net_fingerprint(data: Data) -> str:
    net, y = data.pipeline.net, data.y
    assert net is not None
    # In alpha space, y's values matter only where it might be a node.
    matters = np.isin(np.arange(len(y)), match_alphas(data.x, y)[data.referenced]) | (net.space != "alpha")
    each = data.signatures["y"] * matters
    covered = xr.DataArray(each.reshape(tuple(y.sizes(y.alpha_dims).values())), dims=y.alpha_dims)
    covered = _between_references(covered.assign_coords({name: y.array[name].variable for name in y.alpha}), y, data)
    return fingerprint(net.model_dump(), data.names, covered.to_dataset(name=""), data.signatures["x"])


def measure_next(data: Data, count: int, space: str | None, start_cluster: Callable[[], object]) -> dict[str, Any]:
    """Where new references would shrink the net's radius most, given those that exist."""
    net, y, existing = data.pipeline.net, data.y, np.zeros(0, dtype=int)
    space = space or (net.space if net else "alpha")
    if space != "alpha":
        start_cluster()
    if data.has_references:
        existing = data.referenced[usable_samples(data.x, data.referenced) > 0]
    result = {"signals": len(y), "references": len(existing), "space": space, "next": [], "epsilon": None}
    if not (count := min(count, len(y) - len(existing))):
        return result
    labels = data.x.public(existing) if len(existing) else None
    found = select_net(y.array, size=count, space=space, existing=labels, **data.names)
    return result | {
        "next": y.texts(y.parse(found.added)),
        "epsilon": found.epsilon,
    }


def _between_references(array: xr.DataArray, signals: SignalSet, data: Data) -> xr.DataArray:
    """The part of an array, laid out as `signals`, between the outer references. Appending to y leaves it alone."""
    inside: dict[str, Any] = {}
    for name, own, known in zip(signals.alpha, signals.coordinates, data.x.labels(data.referenced), strict=True):
        dim, (own, known) = str(signals.array[name].dims[0]), comparable(own, known)
        inside[dim] = inside.get(dim, True) & (own >= known.min()) & (own <= known.max())
    return array.isel({dim: np.flatnonzero(kept) for dim, kept in inside.items()})


def _covered(data: Data) -> tuple[xr.DataArray, xr.DataArray]:
    """y and x, as far as a net is to cover them."""
    match_alphas(data.x, data.y)  # so that a reference that y lacks is an error wherever it lies
    return _between_references(data.y.array, data.y, data), _between_references(data.x.array, data.x, data)


def _rows_in_x(data: Data, net: Net) -> Rows:
    return data.x.rows_of(data.x.parse(net.nodes), "the net")
