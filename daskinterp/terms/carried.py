"""The carried reference: what the nodes saw, interpolated in alpha."""

import functools
import operator
from typing import Any

import numpy as np

from daskinterp.algebra.blending import Blend
from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError
from daskinterp.terms.base import Geometry, Input, Term, Values, per_component


class Carried(Term):
    """x, or y, interpolated in alpha from the nodes. The model keeps a copy of the nodes' signals.

    While fitting at a node, it comes from the other nodes. A missing value carries no weight; where
    all are missing, the component's typical value stands in.
    """

    def __init__(self, signal: str = "x") -> None:
        if signal not in ("x", "y"):
            raise InputError(f"Carried takes 'x' or 'y', and was given {signal!r}.")
        self.signal = signal
        self.at_nodes = Input(f"carried {signal}", signal)

    @property
    def children(self) -> tuple[Term, ...]:
        return (self.at_nodes,)

    def spec(self) -> dict[str, Any]:
        return {"carried": self.signal}

    def check(self, geometry: Geometry) -> None:
        if geometry.node_rows is not None and len(geometry.node_rows) < 2:
            raise InputError(f"{self!r} needs two nodes or more: at each node it comes from the others.")

    def requests(self, geometry: Geometry, rows: Rows) -> list[tuple[Term, Rows]]:
        return [(self.at_nodes, nodes) for nodes in _blend(geometry, rows).nodes.T]

    def evaluate(self, values: Values, rows: Rows) -> Array:
        blend = _blend(values.geometry, rows)
        if values.complete and not np.isnan(blend.shares).any():
            blocks = [values(self.at_nodes, nodes) for nodes in blend.nodes.T]
            shares = blend.shares.T.astype(blocks[0].real.dtype).reshape(len(blocks), -1, *[1] * (blocks[0].ndim - 1))
            return functools.reduce(operator.iadd, map(np.multiply, shares, blocks))
        total: Any = 0
        weight: Any = 0
        for nodes, shares in zip(blend.nodes.T, np.nan_to_num(blend.shares).T, strict=True):
            block = values(self.at_nodes, nodes)
            share = shares.astype(block.real.dtype).reshape(-1, *[1] * (block.ndim - 1))
            if not values.complete:
                block, share = np.nan_to_num(block), share * ~np.isnan(block)
            total, weight = total + share * block, weight + share
        fallback = per_component(values.typical[self.signal].centre, total).astype(total.dtype)
        return np.where(weight > 0, total / np.where(weight > 0, weight, 1), fallback)

    def __repr__(self) -> str:
        return f"Carried({self.signal!r})"


def _blend(geometry: Geometry, rows: Rows) -> Blend:
    assert geometry.nodes is not None
    if geometry.node_rows is None:
        return geometry.nodes.blend(geometry.alpha.points(rows))
    blends = [geometry.nodes.blend_others(int(np.argmax(geometry.node_rows == row))) for row in rows]
    corners = max(blend.nodes.shape[1] for blend in blends)
    padding = [(0, corners - blend.nodes.shape[1]) for blend in blends]
    return Blend(
        np.array([np.pad(blend.nodes[0], pad, mode="edge") for blend, pad in zip(blends, padding, strict=True)]),
        np.array([np.pad(blend.shares[0], pad) for blend, pad in zip(blends, padding, strict=True)]),
        np.concatenate([blend.beyond for blend in blends]),
    )
