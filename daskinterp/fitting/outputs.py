"""Each group of outputs solved on its own nodes and samples, then joined into one filter."""

from dataclasses import dataclass

import numpy as np

from daskinterp.algebra.blending import Nodes
from daskinterp.algebra.moments import pool
from daskinterp.algebra.selection.evidence import Evidence
from daskinterp.arrays import Array
from daskinterp.engine.blas import one_blas_thread
from daskinterp.errors import InputError
from daskinterp.fitting.node_moments import NodeMoments
from daskinterp.fitting.stacking import Stack
from daskinterp.methods.method import Problem, Solution


@dataclass(frozen=True, eq=False)
class Solved:
    """One group of outputs."""

    has_reference: Array  # for each node of the fit
    found: NodeMoments  # of those nodes alone
    problem: Problem
    solution: Solution

    @property
    def variance(self) -> Array:
        return _variance(self.problem.evidence)


def solve_group(stack: Stack, found: NodeMoments) -> Solved:
    matched, terms, own = stack.matched, stack.terms, found.of_usable_nodes()
    method = matched.method
    evidence = own.evidence(terms, method.options.center, method.guarded)
    if not np.isfinite(evidence.moments.variance).all():
        raise InputError("The squares of these data overflow double precision. Divide them by their typical size.")
    node_of_row = {row: node for node, row in enumerate(matched.rows.tolist())}
    problem = Problem(
        evidence,
        terms,
        [tuple(map(terms.index, family)) for family in stack.families],
        own.geometry,
        [node_of_row[row] for row in matched.given_rows.tolist()],
        own.kept,
        matched.same_components and bool(own.error_of_observed(with_offset=False).sum() < _variance(evidence).sum()),
        not matched.output_groups,
    )
    with one_blas_thread():
        return Solved(found.usable, own, problem, method.solve(problem))


def joined(groups: list[Solved], nodes: Nodes) -> tuple[tuple[int, ...], Array, Array]:
    """The terms, weights and intercepts of all the outputs. Where a group lacks a node, its own are blended."""
    if len(groups) == 1:
        return groups[0].solution.terms, groups[0].solution.weights, groups[0].solution.intercepts
    terms = tuple(sorted({term for group in groups for term in group.solution.terms}))
    term_of = np.concatenate([np.full(len(groups[0].problem.evidence.term_columns[term]), term) for term in terms])
    weights, intercepts = [], []
    for group in groups:
        wide = np.zeros((*group.solution.weights.shape[:2], len(term_of)))
        wide[..., np.isin(term_of, group.solution.terms)] = group.solution.weights
        own = nodes[np.flatnonzero(group.has_reference)]
        weights.append(_at_every_node(wide, own, nodes))
        intercepts.append(_at_every_node(group.solution.intercepts, own, nodes))
    order = output_order(groups)
    return terms, np.concatenate(weights, axis=1)[:, order], np.concatenate(intercepts, axis=1)[:, order]


def output_order(groups: list[Solved]) -> Array:
    """What takes the groups' outputs, side by side, to the order of x."""
    return np.argsort(np.concatenate([group.found.kept_outputs for group in groups]))


def _at_every_node(filters: Array, own: Nodes, nodes: Nodes) -> Array:
    both = filters if len(filters) > len(own) else np.concatenate([filters, filters])
    return np.concatenate(
        [own.blend_with_fallback(nodes.points).of(both), own.blend(nodes.points).of(both[len(own) :])]
    )


def _variance(evidence: Evidence) -> Array:
    return pool(evidence.only(()).moments, np.ones(len(evidence.node_of))).variance
