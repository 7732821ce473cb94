"""The paper's filter at one node, as a task for each block of its orthogonalisation."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from dask.task_spec import List, TaskRef

from daskinterp.algebra.interpolation import Orthogonal, next_loadings, term_slices, transform_from, whiten
from daskinterp.algebra.moments import Moments, Tile
from daskinterp.arrays import Array
from daskinterp.engine.graph import inline

# Narrow terms are taken several to a task, up to this many columns.
_RUN_WIDTH = 1024


class PaperTasks:
    """Each block is added once, however many folds ask for it. x counts as one more term, after the last.

    `moments` gives a task's argument that can be sliced within a block of the covariance; for None, nowhere.
    """

    def __init__(
        self, add: Callable[..., TaskRef], moments: Callable[[Tile | None], Any], widths: Sequence[int], center: bool
    ) -> None:
        self._add, self._moments, self._center = add, moments, center
        self._slices = [*term_slices(widths), slice(sum(widths), None)]
        self._x = len(widths)
        starts = itertools.groupby(range(self._x), lambda term: self._slices[term].start // _RUN_WIDTH)
        self._runs = [list(terms) for _, terms in starts]
        self.transform = functools.cache(self._add_transform)
        self._whitened = functools.cache(self._add_whitened)
        self._on_run = functools.cache(self._add_on_run)

    def error(self, transforms: Sequence[TaskRef], mean: Array) -> TaskRef:
        """Each output's squared error here, for transforms and a mean of x that came from elsewhere."""
        changes = (
            self._add("term-score", _change_in_error, transform, self._cross(term), self._whitened(term))
            for term, transform in enumerate(transforms)
        )
        return self._add("score", _error, self._moments(None), mean, self._center, List(*changes))

    def _add_transform(self, term: int) -> TaskRef:
        return self._add("term-solve", _transform, self._cross(term), self._whitened(term), self._center)

    def _cross(self, term: int) -> Any:
        """E_{x u} of that term."""
        run = next(at for at, terms in enumerate(self._runs) if term in terms)
        return inline(operator.getitem, self._on_run(self._x, run), self._runs[run].index(term))

    def _add_whitened(self, term: int) -> TaskRef:
        rows = self._slices[term]
        return self._add("whiten", whiten, self._moments((rows, rows)), rows, self._center, self._loadings(term, term))

    def _loadings(self, term: int, before: int) -> Any:
        """A term's loadings on the runs that start before another."""
        runs = [self._on_run(term, at) for at, terms in enumerate(self._runs) if terms[0] < before]
        return inline(_joined, List(*runs))

    def _add_on_run(self, term: int, run: int) -> TaskRef:
        earlier = [other for other in self._runs[run] if other < term]
        rows, slices = self._slices[term], [self._slices[other] for other in earlier]
        return self._add(
            "loadings",
            next_loadings,
            self._moments((rows, slice(slices[0].start, slices[-1].stop))),
            rows,
            self._center,
            self._loadings(term, earlier[0]),
            slices,
            List(*(self._loadings(other, other) for other in earlier)),
            List(*(inline(operator.getitem, self._whitened(other), 0) for other in earlier)),
        )


def _joined(runs: list[list[Array]]) -> list[Array]:
    return list(itertools.chain(*runs))


def _transform(cross: Array, whitened: tuple[Array, Array], center: bool) -> Array:
    white, own = whitened
    return transform_from(cross, Orthogonal([white], [[own]], center), 0)


def _change_in_error(transform: Array, cross: Array, whitened: tuple[Array, Array]) -> Array:
    """The u of all the terms are white together, so each term changes the error by itself."""
    on_white = transform @ whitened[1]
    return ((on_white - 2 * cross) * on_white.conj()).sum(axis=-1).real


def _error(moments: Moments, mean: Array, center: bool, changes: list[Array]) -> Array:
    bias = moments.mean[-len(mean) :] - (mean if center else 0)
    return np.maximum(moments.variance[-len(mean) :] + abs(bias) ** 2 + np.sum(changes, axis=0), 0)
