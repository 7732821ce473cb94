"""The paper's filter: each term is solved at one node, and each signal is orthogonalised anew."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
from dask.task_spec import TaskRef

from daskinterp.algebra.interpolation import term_transform
from daskinterp.algebra.moments import Moments
from daskinterp.algebra.selection.choice import Choice
from daskinterp.algebra.selection.evidence import Evidence
from daskinterp.algebra.selection.space import SearchSpace
from daskinterp.arrays import Array
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.graph import Graph
from daskinterp.errors import InputError
from daskinterp.methods.method import Method, Problem, Solution, search
from daskinterp.methods.options import Options
from daskinterp.terms.base import REFERENCE, Geometry, Term
from daskinterp.terms.shifts import Shift

# Moments larger than this are solved where they already are, rather than sent back to the workers.
_SENT_TO_WORKERS = 8 * 2**20


class Paper(Method):
    settings = ("free_transforms", "free_gains")
    per_signal = True

    def check(self) -> None:
        if self.options.causal:
            raise InputError("The paper's filter uses every node at every alpha, so it cannot be causal. Use 'local'.")

    @property
    def solves_elsewhere(self) -> bool:
        return not (self.options.free_transforms or self.options.free_gains)

    def default_terms(self, geometry: Geometry) -> list[Term]:
        return newest_shifts(geometry, len(geometry.nodes or ()))

    def families(self, geometry: Geometry, most_columns: int) -> list[list[Term]]:
        (terms,), nodes = super().families(geometry, most_columns), len(geometry.nodes or ())
        if len(terms) != nodes:
            raise InputError(
                f"The paper's filter pairs each term with one node, and there are {len(terms)} terms and "
                f"{nodes} nodes. Pass nodes=select_net(y, x, size={len(terms)}).nodes, or use method='local'."
            )
        return [terms]

    def solve(self, problem: Problem) -> Solution:
        transforms, gains = _free_matrices(problem, self.options)
        choice = search(problem.evidence, SearchSpace(problem.families)).paper(problem.families[0], problem.given_order)
        return replace(paper_filter(problem.evidence, choice, transforms), free_gains=gains)

    def without_nodes(self, kept: Array) -> Self:
        options = self.options
        if options.terms is None:
            return self
        if options.free_transforms or options.free_gains:
            raise InputError("The free matrices are numbered by term, and a term lost its node. Choose other nodes.")
        return replace(self, options=replace(options, terms=list(itertools.compress(options.terms, kept))))


def newest_shifts(geometry: Geometry, count: int) -> list[Term]:
    return [Shift(**{geometry.alpha.names[0]: steps}) for steps in range(count)]


def paper_filter(evidence: Evidence, choice: Choice, free: dict[int, Array]) -> Solution:
    """Theorem 1: one task for each term, none of which waits for another."""
    terms = choice.settings[0].terms
    evidence, graph = evidence.only(terms), Graph()
    if evidence.elsewhere:
        weights, intercepts, factors = evidence.elsewhere.paper_filter(evidence, choice.term_nodes)
        return Solution(terms, weights, intercepts, choice, factors=factors)
    widths = evidence.widths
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


def _free_matrices(problem: Problem, options: Options) -> tuple[dict[int, Array], dict[tuple[int, int], Array]]:
    """A_j and M_jl, checked, and without the rows and columns of dropped components."""
    terms, double = dict(enumerate(problem.terms)), problem.evidence.moments.mean.dtype

    def trimmed(name: str, matrix: Any, rows: Term | None, columns: Term | None) -> Array:
        if rows is None or columns is None:
            raise InputError(
                f"{name} belongs to no term. Terms count from 0 to {len(terms) - 1}, and M_jl needs l < j."
            )
        keep, values = (problem.kept(rows), problem.kept(columns)), np.asarray(matrix)
        shape = tuple(map(len, keep))
        kinds = "iufc" if double.kind == "c" else "iuf"
        if values.shape != shape or values.dtype.kind not in kinds or not np.isfinite(values).all():
            raise InputError(
                f"{name} must be a finite {shape} matrix of the data's kind, and is {values.dtype}{values.shape}."
            )
        return values[np.ix_(*keep)].astype(double)

    transforms, gains = options.free_transforms or {}, options.free_gains or {}
    if not isinstance(transforms, Mapping) or not all(isinstance(key, tuple) and len(key) == 2 for key in gains):
        raise InputError("Give the free matrices as free_transforms={j: A_j} and free_gains={(j, l): M_jl}.")
    return (
        {j: trimmed(f"A_{j}", matrix, REFERENCE, terms.get(j)) for j, matrix in transforms.items()},
        {
            (j, k): trimmed(f"M_{j},{k}", matrix, terms.get(j), terms.get(k) if k < j else None)
            for (j, k), matrix in gains.items()
        },
    )
