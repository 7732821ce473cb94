"""Interpolation between nodes in an alpha of any number of dimensions."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree

from daskinterp.arrays import Array

_FLAT = 1e-9


class Blend(NamedTuple):
    nodes: Array  # (point, corner)
    shares: Array  # (point, corner), summing to one; NaN where no node may be used
    beyond: Array  # (point,), outside the outer nodes

    def of(self, values: Array) -> Array:
        """Interpolate values that are given for each node."""
        return np.einsum("pc,pc...->p...", self.shares, values[self.nodes])


@dataclass(frozen=True)
class Nodes:
    """Where the nodes lie. Each coordinate is measured against the nodes' extent along it."""

    points: Array  # (node, coordinate)
    causal: bool = False

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Array | slice) -> "Nodes":
        return Nodes(self.points[index], self.causal)

    def distances(self, point: Array) -> Array:
        """From a point to each node, in units of the node spacing."""
        return np.linalg.norm((self.points - point) / self.extent, axis=-1) / self._spacing

    def nearest(self, points: Array, extent: Array | None = None) -> Array:
        """From each point to the nearest node that it may draw on, in units of an extent: by default the nodes' own."""
        extent = self.extent if extent is None else extent
        if self.causal:
            return abs(points - self.points[self.blend(points).nodes[:, 0]])[:, 0] / extent[0]
        return KDTree(self.points / extent).query(points / extent)[0]

    def blend(self, points: Array) -> Blend:
        """Linear between the nodes (barycentric in several dimensions); beyond them, the nearest."""
        if self.points.shape[1] == 1:
            along_line = _hold_latest if self.causal else _blend_on_line
            return along_line(self.points[:, 0], points[:, 0])
        relative = (points - self.points[0]) / self.extent
        own, asked = self._unit @ self._span.T, relative @ self._span.T
        off_span = np.linalg.norm(relative - asked @ self._span, axis=-1) > _FLAT
        if len(self._span) > 1:
            blend = self._blend_in_simplices(asked)
        else:
            blend = _blend_on_line(own.sum(axis=1), asked.sum(axis=1))
        return blend._replace(beyond=blend.beyond | off_span)

    def blend_with_fallback(self, points: Array) -> Blend:
        """A blend of twice as many filters: the nodes' own, then their fallbacks.

        A node's filter was tested as far off as the nearest other node. Beyond
        that distance from every node it fades, and at twice that only the fallback is left.
        """
        blend = self.blend(points)
        corners = self.points[blend.nodes]
        nearest = np.linalg.norm((corners - points[:, None]) / self.extent, axis=-1).min(axis=1, keepdims=True)
        trust = np.clip(2 - nearest / self.gaps[blend.nodes], 0, 1) * np.isfinite(self.gaps[blend.nodes])
        shares = np.hstack([blend.shares * trust, blend.shares * (1 - trust)])
        return Blend(np.hstack([blend.nodes, blend.nodes + len(self)]), shares, blend.beyond)

    def blend_others(self, node: int) -> Blend:
        """The blend at one node of all the others."""
        others = np.delete(np.arange(len(self)), node)
        blend = self[others].blend(self.points[[node]])
        return blend._replace(nodes=others[blend.nodes])

    def _blend_in_simplices(self, points: Array) -> Blend:
        simplex = self._mesh.find_simplex(points, tol=_FLAT)
        affine = self._mesh.transform[simplex]
        shares = np.einsum("pij,pj->pi", affine[:, :-1], points - affine[:, -1])
        shares = np.column_stack([shares, 1 - shares.sum(axis=1)])
        nodes, beyond = self._mesh.simplices[simplex].astype(np.intp), simplex < 0
        nodes[beyond] = KDTree(self._mesh.points).query(points[beyond])[1][:, None]
        shares[beyond] = np.eye(shares.shape[1])[0]
        return Blend(nodes, shares, beyond)

    @cached_property
    def extent(self) -> Array:
        extent = np.ptp(self.points, axis=0)
        return np.where(extent > 0, extent, 1.0)

    @cached_property
    def _unit(self) -> Array:
        return (self.points - self.points[0]) / self.extent

    @cached_property
    def _spacing(self) -> float:
        if len(self) == 1:
            return 1.0
        if self.points.shape[1] == 1:
            return 1 / (len(self) - 1)
        return float(self.gaps.mean())

    @cached_property
    def gaps(self) -> Array:
        """From each node to the nearest that it may draw on; infinite if there is none."""
        if self.causal:
            return np.diff(self._unit[:, 0], prepend=-np.inf)
        return KDTree(self._unit).query(self._unit, k=2)[0][:, 1]

    @cached_property
    def _span(self) -> Array:
        """A basis of the flat that the nodes lie in: collinear nodes have no triangulation."""
        _, sizes, directions = np.linalg.svd(self._unit, full_matrices=False)
        rank = int((sizes > _FLAT).sum())
        return np.eye(rank) if rank == self.points.shape[1] else directions[:rank]

    @cached_property
    def _mesh(self) -> Delaunay:
        return Delaunay(self._unit @ self._span.T)


def _blend_on_line(nodes: Array, points: Array) -> Blend:
    order = np.argsort(nodes)
    place = np.interp(points, nodes[order], np.arange(len(nodes)))
    below, above = np.floor(place).astype(np.intp), np.ceil(place).astype(np.intp)
    shares = np.column_stack([1 - (place - below), place - below])
    slack = _FLAT * np.ptp(nodes)
    beyond = (points < nodes.min() - slack) | (points > nodes.max() + slack)
    return Blend(order[np.column_stack([below, above])], shares, beyond)


def _hold_latest(nodes: Array, points: Array) -> Blend:
    order = np.argsort(nodes)
    latest = np.searchsorted(nodes[order], points, side="right") - 1
    shares = np.where(latest < 0, np.nan, 1.0)[:, None]
    return Blend(order[np.maximum(latest, 0)][:, None], shares, (latest < 0) | (points > nodes.max()))
