"""Covariances that stay on the workers as tiles, and moments that read from those."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.task_spec import List

from daskinterp.algebra.moments import Marginals, Moments, Tile, adjoint, concatenate, outer
from daskinterp.arrays import Array
from daskinterp.engine.graph import Graph
from daskinterp.engine.passes.covariances import MomentsPass


@dataclass(frozen=True, eq=False)
class HeldTiles:
    """The tiles on and below the diagonal of each entry's covariance, less those of x with itself."""

    tiles: list[Tile]
    held: list[list[Any]]  # (entry, tile)
    marginals: Moments
    paired: Array  # (entry, pair): the covariance of each of the pairs of columns that were asked for

    @classmethod
    def of(cls, one_pass: MomentsPass, inputs: int, pairs: Array) -> "HeldTiles":
        """The first `inputs` columns are the terms'. `pairs` is (2, pair), each with the later column first."""
        graph, tiles = one_pass.inputs.graph(), one_pass.tiles
        by_signal, wanted = (
            one_pass.add_tiles(graph),
            [at for at, (_, columns) in enumerate(tiles) if columns.start < inputs],
        )
        small = [
            graph.add(
                "marginals",
                _summed,
                List(
                    *(
                        graph.add("diagonal", _diagonals, part, tile, pairs)
                        for part, tile in zip(parts, tiles, strict=True)
                    )
                ),
            )
            for parts in by_signal
        ]
        large = [
            graph.add("tile", _of_section, parts[at], section)
            for parts in by_signal
            for section in range(one_pass.sections)
            for at in wanted
        ]
        held, fetching = graph.hold(small + large), Graph()
        marginals, paired = zip(*fetching.compute(list(map(fetching.use, held[: len(small)]))), strict=True)
        by_entry = [held[start : start + len(wanted)] for start in range(len(small), len(held), len(wanted))]
        return cls(
            [tiles[at] for at in wanted],
            by_entry,
            Marginals(*vars(concatenate(marginals)).values()),
            np.concatenate(paired),
        )

    def covering(self, rows: Array, columns: Array) -> list[int]:
        """The tiles that hold some of that block, or of its mirror image."""

        def meets(wanted: Array, span: slice) -> bool:
            return bool(((wanted >= span.start) & (wanted < span.stop)).any())

        return [
            at
            for at, tile in enumerate(self.tiles)
            if any(meets(rows, down) and meets(columns, across) for down, across in (tile, tile[::-1]))
        ]

    def pooled(self, graph: Graph, weights: Array, between: float) -> list[Any]:
        """A task for each tile of the entries together. The differences between their means count `between` times."""
        used, shares = np.flatnonzero(weights), weights[weights > 0] / weights.sum()
        if len(used) == 1:
            return list(map(graph.use, self.held[used[0]]))
        means = self.marginals.mean[used] - self.marginals.mean[used[0]]
        spread, found = graph.constant((means - shares @ means) * np.sqrt(between * shares)[:, None]), []
        for number, tile in enumerate(self.tiles):
            total: Any = graph.add("pool", _between, spread, tile)
            # A few at a time, so that a worker need not hold the tiles of every node at once.
            for start in range(0, len(used), 3):
                parts = List(*(graph.use(self.held[entry][number]) for entry in used[start : start + 3]))
                total = graph.add("pool", _added, total, shares[start : start + 3], parts)
            found.append(total)
        return found


@dataclass(frozen=True, eq=False)
class TiledMatrix:
    """A symmetric matrix that gives a block of itself when it is sliced, and is never whole."""

    tiles: Sequence[Tile]
    parts: Sequence[Array]
    columns: Array  # its own, among those that the tiles are cut from
    diagonal: Array

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        rows, columns = self.columns[key[-2]], self.columns[key[-1]]
        block = np.zeros((len(rows), len(columns)), self.parts[0].dtype)
        for (down, across), part in zip(self.tiles, self.parts, strict=True):
            _place(block, rows, columns, down, across, part)
            if down != across:
                _place(block, rows, columns, across, down, adjoint(part))
        return block


class TiledMoments(Marginals):
    """One entry's moments, with a `TiledMatrix` for a covariance."""

    covariance: Any

    @classmethod
    def of(cls, marginals: Moments, tiles: Sequence[Tile], parts: Sequence[Array], columns: Array) -> "TiledMoments":
        covariance: Any = TiledMatrix(tiles, parts, columns, marginals.variance)
        return cls(marginals.count, marginals.weight, marginals.mean, covariance, marginals.seen)

    def block(self, rows: Array, columns: Array, center: bool) -> Array:
        block = self.covariance[rows, columns]
        if not center:
            block += outer(self.mean[rows], self.mean[columns])
        return block

    @property
    def variance(self) -> Array:
        return self.covariance.diagonal


def _place(block: Array, rows: Array, columns: Array, down: slice, across: slice, part: Array) -> None:
    (into_rows, from_rows), (into_columns, from_columns) = _overlap(rows, down), _overlap(columns, across)
    if isinstance(into_rows, np.ndarray) and isinstance(into_columns, np.ndarray):
        into_rows = into_rows[:, None]
    block[into_rows, into_columns] = part[from_rows][:, from_columns]


def _overlap(wanted: Array, span: slice) -> tuple[Any, Any]:
    """The places of those that lie in the span: among the wanted, and in the span."""
    at = np.flatnonzero((wanted >= span.start) & (wanted < span.stop))
    return _run(at), _run(wanted[at] - span.start)


def _run(index: Array) -> Array | slice:
    return slice(index[0], index[-1] + 1) if len(index) and (np.diff(index) == 1).all() else index


def _diagonals(moments: Moments, tile: Tile, pairs: Array) -> tuple[Moments, Array]:
    """What this tile has of the variances, and of the pairs' covariances; zeros for the rest."""
    variance, paired = np.zeros(moments.mean.shape), np.zeros((len(moments), pairs.shape[1]))
    if tile[0] == tile[1]:
        variance[:, tile[0]] = moments.variance
    inside = np.all([(at >= span.start) & (at < span.stop) for at, span in zip(pairs, tile, strict=True)], axis=0)
    paired[:, inside] = moments.covariance[:, pairs[0, inside] - tile[0].start, pairs[1, inside] - tile[1].start].real
    return replace(moments, covariance=variance), paired


def _summed(parts: list[tuple[Moments, Array]]) -> tuple[Moments, Array]:
    return replace(parts[0][0], covariance=np.sum([part.covariance for part, _ in parts], axis=0)), np.sum(
        [paired for _, paired in parts], axis=0
    )


def _of_section(moments: Moments, section: int) -> Array:
    return moments.covariance[section]


def _between(spread: Array, tile: Tile) -> Array:
    return spread[:, tile[0]].T @ spread[:, tile[1]].conj()


def _added(total: Array, shares: Array, parts: list[Array]) -> Array:
    total = total + shares[0] * parts[0]
    for share, part in zip(shares[1:], parts[1:], strict=True):
        total += share * part
    return total
