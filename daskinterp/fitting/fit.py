"""`fit`: match, choose terms, take moments, solve."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.engine.reading.unchunking import read_in_tasks
from daskinterp.fitting.assembly import assemble
from daskinterp.fitting.bounds import parse_bounds
from daskinterp.fitting.grouping import fit_groups
from daskinterp.fitting.kept_moments import KeptMoments
from daskinterp.fitting.matching import Matched, match
from daskinterp.fitting.measuring import moments_still_stand, take_moments, without_lost_nodes
from daskinterp.fitting.outputs import Solved, solve_group
from daskinterp.fitting.plan import fit_costs
from daskinterp.fitting.probing import as_if_probed, probe
from daskinterp.fitting.stacking import Stack, choose_terms
from daskinterp.fitting.thinning import pick_groups, thinned, with_picks_read
from daskinterp.fitting.training import train_learners
from daskinterp.fitting.validating import held_out_estimates, plain_kernel
from daskinterp.methods.options import Options
from daskinterp.methods.registry import method_for
from daskinterp.model.holding import with_weights_held
from daskinterp.model.model import Model
from daskinterp.model.parts import Parts
from daskinterp.signals.conforming import conformed
from daskinterp.signals.signal_set import Names, SignalSet
from daskinterp.signals.time_bounds import with_periods
from daskinterp.terms.base import Term, per_component
from daskinterp.workers import Workers, active_workers


def fit(
    y: xr.DataArray | xr.Dataset,
    x: xr.DataArray | xr.Dataset,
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
    groups: Names | None = None,
) -> Model:
    """Fit one filter that estimates x from y at every alpha. It reads only the nodes and their halo.

    Parameters
    ----------
    y, x
        The observed signals, and the references at some of their alphas, matched by label.
        The variables of a Dataset are components.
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
    groups
        Dimensions, such as "device" or ["lat", "lon"], each label of which gets a filter of its own. That is pulled
        toward the shared filter by as much as held-out error says. With them, `samples` may be [].
    """
    options = Options(
        method, terms, center, causal, bandwidth, ridge, forgetting, free_transforms, free_gains, bounds, effort
    )
    if groups:  # a box of groups needs a chunk of every node at once, which is best read where it is used
        y, x = read_in_tasks(y), read_in_tasks(x)
    observed = SignalSet.wrap(with_periods(y), "y", alpha, samples, groups)
    matched = match(observed, conformed(x, "x", observed), nodes, method_for(options), inputs)
    return Model(with_weights_held(fit_matched(matched, active_workers())))


def fit_matched(matched: Matched, workers: Workers, kept: KeptMoments | None = None, validate: bool = False) -> Parts:
    """Large weights may still be lazy. `kept` has the moments that earlier fits took, and gets the new ones.

    `validate` asks for the held-out estimates of the nodes, which take another pass.
    """
    bounds = parse_bounds(matched.method.options.bounds, matched.x, matched.inputs.double.kind == "c")
    for cost in fit_costs(matched, workers):
        cost.check(workers)
    picks = pick_groups(matched, workers)
    stack, solved = _fit_shared(with_picks_read(thinned(matched, picks), workers), workers, kept)
    solved, own = fit_groups(stack, solved, picks) if matched.y.group_dims else (solved, None)
    parts = assemble(stack, solved, bounds, own)
    if (
        not validate
        or stack.where != "here"
        or solved[0].solution.choice.term_nodes
        or matched.inputs.double.kind == "c"
    ):
        return parts
    found = held_out_estimates(
        stack, solved, own.kernel if own else plain_kernel(stack, solved), own.tabulator if own else None
    )
    if found is not None and bounds is not None:
        found = np.clip(found, *(per_component(bound, found) for bound in bounds))
    return replace(parts, validation=found)


def _fit_shared(matched: Matched, workers: Workers, kept: KeptMoments | None) -> tuple[Stack, list[Solved]]:
    where = choose_terms(as_if_probed(matched), workers).where
    if matched.method.guarded and where != "samples":  # a sample of whole signals would be all that they have
        matched = probe(matched, workers)
    stack = train_learners(choose_terms(matched if where == "here" else replace(matched, output_groups=()), workers))
    found = take_moments(stack, kept)
    if fewer := without_lost_nodes(stack.matched, found):
        rest = choose_terms(fewer, workers)
        if not moments_still_stand(stack, rest):
            return _fit_shared(fewer, workers, kept)
        stack, found = rest, [replace(one.of_usable_nodes(), geometry=fewer.inputs.geometry) for one in found]
    return stack, [solve_group(stack, one) for one in found if one.usable.any()]
