"""`fit`: match, choose terms, take moments, solve."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.engine.blas import one_blas_thread
from daskinterp.errors import InputError
from daskinterp.fitting.assembly import assemble_model
from daskinterp.fitting.matching import Matched, match
from daskinterp.fitting.measuring import take_moments
from daskinterp.fitting.node_moments import NodeMoments
from daskinterp.fitting.stacking import Stack, choose_terms
from daskinterp.methods.method import Problem
from daskinterp.methods.options import Options
from daskinterp.methods.registry import method_for
from daskinterp.model.model import Model
from daskinterp.signals.signal_set import Names, SignalSet
from daskinterp.terms.base import Term
from daskinterp.workers import Workers, active_workers


def fit(
    y: xr.DataArray,
    x: xr.DataArray,
    *,
    alpha: Names = "alpha",
    samples: Names = "sample",
    method: str = "auto",
    terms: Sequence[Term] | None = None,
    nodes: Any = None,
    center: bool = True,
    causal: bool = False,
    bandwidth: float | None = None,
    ridge: float | None = None,
    forgetting: float | None = None,
    inputs: Mapping[str, xr.DataArray] | None = None,
    free_transforms: Mapping[int, Any] | None = None,
    free_gains: Mapping[tuple[int, int], Any] | None = None,
) -> Model:
    """Fit one filter that estimates x from y at every alpha. It reads only the nodes and their halo.

    Parameters
    ----------
    y, x
        The observed signals, and the references at some of their alphas, matched by label.
    alpha, samples
        The names of those dimensions; all others are components. Several coordinates along one
        dimension are a scattered alpha.
    method
        "auto" chooses the solver, terms and penalties by held-out error. "local" and
        "interpolation" (the paper's filter) are the solvers. "pooled", "wiener" (one filter for each
        node) and "rls" are baselines.
    terms
        The operators Q. "auto" picks among them, and always keeps the first.
    nodes
        The alphas whose references are used. By default, every alpha of x.
    center
        Whether means are removed. False takes the data as they are, as the paper's example does.
    causal
        Use no y and no reference from a later alpha. Before the first node, the estimate is NaN.
    bandwidth, ridge
        Of the local solver, in node spacings and in unit variances. Each is searched if not given.
        For "rls", `ridge` is the inverse of the starting covariance.
    forgetting
        The forgetting factor of "rls"; by default 1.
    inputs
        The arrays of `Precomputed` terms, by name.
    free_transforms, free_gains
        The paper's free matrices, as {j: A_j} and {(j, l): M_jl}, counted from 0.
    """
    options = Options(method, terms, center, causal, bandwidth, ridge, forgetting, free_transforms, free_gains)
    observed, reference = (SignalSet.wrap(*given, alpha, samples) for given in ((y, "y"), (x, "x")))
    return fit_matched(match(observed, reference, nodes, method_for(options), inputs), active_workers())


def fit_matched(matched: Matched, workers: Workers) -> Model:
    stack = choose_terms(matched, workers)
    stack, found = take_moments(stack)
    problem = _pose(stack, found)
    with one_blas_thread():
        solution = stack.matched.method.solve(problem)
    return assemble_model(stack.matched, found, problem, solution)


def _pose(stack: Stack, found: NodeMoments) -> Problem:
    matched, terms = stack.matched, stack.terms
    geometry, method = matched.inputs.geometry, matched.method
    evidence = found.evidence(terms, geometry, method.options.center, method.guarded)
    if not np.isfinite(evidence.moments.variance).all():
        raise InputError("The squares of these data overflow double precision. Divide them by their typical size.")
    node_of_row = {row: node for node, row in enumerate(matched.rows.tolist())}
    families = [tuple(map(terms.index, family)) for family in stack.families]
    given_order = [node_of_row[row] for row in matched.given_rows.tolist()]
    return Problem(evidence, terms, families, geometry, given_order, found.kept)
