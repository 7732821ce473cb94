"""`fit`: match, choose terms, take moments, solve."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import xarray as xr

from daskinterp.fitting.assembly import assemble_model
from daskinterp.fitting.bounds import parse_bounds
from daskinterp.fitting.matching import Matched, match
from daskinterp.fitting.measuring import moments_still_stand, take_moments, without_lost_nodes
from daskinterp.fitting.outputs import solve_group
from daskinterp.fitting.probing import as_if_probed, probe
from daskinterp.fitting.stacking import choose_terms
from daskinterp.fitting.training import train_learners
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
    bounds: tuple[float | None, float | None] | Mapping[Any, tuple[float | None, float | None]] | None = None,
    effort: str = "best",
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
    bounds
        The lowest and highest value that x can have, as (0, None) or {component: (low, high)}.
        The estimate and its interval stay within them.
    effort
        "best" lets "auto" try curved terms and a learner. "fast" keeps it to the linear terms.
    """
    options = Options(
        method, terms, center, causal, bandwidth, ridge, forgetting, free_transforms, free_gains, bounds, effort
    )
    observed, reference = (SignalSet.wrap(*given, alpha, samples) for given in ((y, "y"), (x, "x")))
    return fit_matched(match(observed, reference, nodes, method_for(options), inputs), active_workers())


def fit_matched(matched: Matched, workers: Workers) -> Model:
    bounds = parse_bounds(matched.method.options.bounds, matched.x, matched.inputs.double.kind == "c")
    choose_terms(as_if_probed(matched), workers).moments_pass().cost("fit").check(workers)
    stack = choose_terms(probe(matched, workers) if matched.method.guarded else matched, workers)
    stack = train_learners(stack)
    found = take_moments(stack)
    if fewer := without_lost_nodes(stack.matched, found):
        rest = choose_terms(fewer, workers)
        if not moments_still_stand(stack, rest):
            return fit_matched(fewer, workers)
        stack, found = rest, [replace(one.of_usable_nodes(), geometry=fewer.inputs.geometry) for one in found]
    return assemble_model(stack, [solve_group(stack, one) for one in found if one.usable.any()], bounds)
