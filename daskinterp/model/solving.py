"""From the nodes' moments to weights, for each method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
from dask.task_spec import TaskRef

from daskinterp.algebra.averaging import mix
from daskinterp.algebra.interpolation import term_transform
from daskinterp.algebra.local import Setting, recursive_least_squares
from daskinterp.algebra.moments import Moments
from daskinterp.algebra.search import Choice, Search
from daskinterp.algebra.space import Space, Terms
from daskinterp.algebra.validation import Evidence
from daskinterp.arrays import Array
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.graph import Graph
from daskinterp.model.options import Options

# Moments larger than this are solved where they already are, rather than sent back to the workers.
_SENT_TO_WORKERS = 8 * 2**20
# Below this width a solve is mostly Python, and threads only contend.
_WIDTH_FOR_THREADS = 128
_RLS_REGULARISATION = 1e-3


@dataclass(frozen=True)
class Solution:
    terms: Terms  # those of the evidence that the weights are for
    weights: Array  # (filter, output, column): for each node, then any fallbacks; for the paper's filter, the one T
    intercepts: Array  # (filter, output)
    choice: Choice


def solve(
    evidence: Evidence, options: Options, space: Space, term_nodes: list[int], free: dict[int, Array]
) -> Solution:
    """`term_nodes` and `free` are for the paper's filter: the node and the A_j of each term."""
    with one_blas_thread():
        if options.method == "interpolation":
            choice = Search(evidence, space, _mapper(evidence)).paper(space.families[0], term_nodes)
            return _paper_filter(evidence, choice, free)
        if options.causal:
            return _causal_filter(evidence, options, space)
        choice = Search(evidence, space, _mapper(evidence)).best()
        if choice.term_nodes:
            return _paper_filter(evidence, choice, {})
        filters: list[tuple[Array, Array]] = []
        for one in filter(None, (choice, choice.fallback)):
            filters += _mapper(evidence)(_node_filters(evidence, options, one), range(len(evidence.nodes)))
        return _used_columns(evidence, filters, [choice])


def _paper_filter(evidence: Evidence, choice: Choice, free: dict[int, Array]) -> Solution:
    """Theorem 1: one task for each term, none of which waits for another."""
    terms = choice.settings[0].terms
    evidence, graph = evidence.only(terms), Graph()
    widths = [len(columns) for columns in evidence.term_columns]
    tasks: list[TaskRef] = [
        graph.add("term-solve", _solve_term, evidence.at_node(node), widths, term, evidence.center, free.get(term))
        for term, node in enumerate(choice.term_nodes)
    ]
    here = evidence.moments.covariance[0].nbytes * len(tasks) > _SENT_TO_WORKERS
    transforms = np.hstack(graph.compute(tasks, **({"scheduler": "threads"} if here else {})))
    outputs = evidence.only(())
    means = [outputs.at_node(node).mean for node in range(len(evidence.nodes))]
    return Solution(terms, transforms[None], np.array(means), choice)


def _solve_term(moments: Moments, widths: list[int], term: int, center: bool, free: Array | None) -> Array:
    with one_blas_thread():
        return term_transform(moments, widths, term, center, free)


def _causal_filter(evidence: Evidence, options: Options, space: Space) -> Solution:
    """Each node's filter, and its settings too, come from the nodes up to it."""
    filters, fallbacks, choices, next_search = [], [], [], 1
    for known in range(1, len(evidence.nodes) + 1):
        past = evidence.up_to(known)
        # Searching ever more rarely bounds the work, and keeps earlier filters as nodes are added.
        if known == next_search:
            choices.append(Search(past, space, _mapper(past)).best())
            next_search = math.ceil(1.3 * known)
        filters.append(_node_filters(past, options, choices[-1])(known - 1))
        fallback = choices[-1].fallback
        fallbacks.append(_node_filters(past, options, fallback)(known - 1) if fallback else filters[-1])
    return _used_columns(evidence, filters + fallbacks * any(one.fallback for one in choices), choices)


def _node_filters(evidence: Evidence, options: Options, choice: Choice) -> Callable[[int], tuple[Array, Array]]:
    if options.method == "rls":
        start = _RLS_REGULARISATION if options.ridge is None else options.ridge
        ridge = start * (options.forgetting or 1.0) ** evidence.samples
        return lambda node: recursive_least_squares(evidence.at_node(node), evidence.width, evidence.center, ridge)
    solver = evidence.solver()

    def filter_at(node: int) -> tuple[Array, Array]:
        weights, intercepts = zip(*solver.solve(evidence.distances(node), choice.settings), strict=True)
        return mix(choice.shares, np.array(weights), np.array(intercepts))

    return filter_at


def _used_columns(evidence: Evidence, filters: list[tuple[Array, Array]], choices: list[Choice]) -> Solution:
    settings: list[Setting] = [setting for choice in choices for setting in choice.settings]
    terms = tuple(sorted({term for setting in settings for term in setting.terms}))
    columns = np.concatenate([evidence.term_columns[term] for term in terms])
    weights = np.array([weights[:, columns] for weights, _ in filters])
    return Solution(terms, weights, np.array([intercept for _, intercept in filters]), choices[-1])


def _mapper(evidence: Evidence) -> Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]:
    def parallel_map(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        if evidence.width < _WIDTH_FOR_THREADS:
            return list(map(function, items))
        graph = Graph()
        # Each of these holds several matrices of the stacked width.
        threads = 2 if evidence.width > 2048 else dask.system.CPU_COUNT
        return graph.compute(
            [graph.add("solve", function, item) for item in items], scheduler="threads", num_workers=threads
        )

    return parallel_map
