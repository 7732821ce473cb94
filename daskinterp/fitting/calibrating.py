"""The model's uncertainty, from its held-out errors and from a sample of its held-out residuals."""

import math
from dataclasses import replace

import numpy as np

from daskinterp.algebra.inverse import rescale, solve_ridge, unit_scale
from daskinterp.algebra.moments import Moments, pool
from daskinterp.algebra.uncertainty import Uncertainty, error_shape, whitening
from daskinterp.arrays import Array
from daskinterp.engine.passes.sampling import Sample, take_sample
from daskinterp.fitting.group_advice import PLACES, advise_groups, could_have_groups
from daskinterp.fitting.outputs import Solved, output_order
from daskinterp.fitting.stacking import Stack
from daskinterp.terms.base import OBSERVED, REFERENCE, Geometry

_FEWEST_RESIDUALS = 30
# A few runs that happen to show no drift do not prove that there is none.
_LEAST_OFFSET = 0.05
_BY_OUTPUT = ("near", "far", "offset", "usual_gap", "longest_gap", "levels", "spreads", "tails", "gains")
_WIDEST_GAINS, _MOST_AVERAGED = 1024, 10_000


def calibrate(stack: Stack, groups: list[Solved], used: tuple[int, ...]) -> Uncertainty:
    """`used` are the terms that the model keeps."""
    matched, first = stack.matched, groups[0].found
    observed = pool(first.moments.columns(first.columns(OBSERVED)), first.counts > 0)
    whitener, most_unusual = whitening(observed)
    parts = [_from_moments(stack, group) for group in groups]
    whole = replace(parts[0], centre=observed.mean, whitener=whitener, most_unusual=most_unusual)
    if matched.learned.repairs:
        terms = [OBSERVED, *(stack.terms[term] for term in used), REFERENCE]
        inputs = replace(matched.inputs, typical=first.typical)
        sample = take_sample(inputs, terms, matched.rows, stack.workers, PLACES * could_have_groups(inputs.geometry))
        if sample.alike:
            _advise(stack, groups[0], parts[0], used, sample.alike)
        parts = [_with_residuals(part, stack, group, used, sample) for part, group in zip(parts, groups, strict=True)]
        seen = whole.unusualness(sample.values[0][None, first.kept(OBSERVED)])
        seen = np.append(seen[~np.isnan(seen)], 0)
        whole = replace(whole, usual_excess=np.array(np.maximum(seen - 1, 0).mean()))
        kept, traits = np.flatnonzero(first.kept(OBSERVED)), matched.traits
        often, lively = np.isin(kept, traits.often_missing), np.isin(kept, traits.lively)
        # Rounding must not put the most unusual sample of all beyond itself.
        whole = replace(whole, most_unusual=np.array(1.001 * seen.max()), often_mended=often, lively=lively)
    order = output_order(groups)
    if len(parts) == 1:
        return replace(whole, **{name: getattr(parts[0], name) for name in _BY_OUTPUT})
    if not all(part.gains.size for part in parts):
        parts = [replace(part, gains=part.gains[:, :0]) for part in parts]
    joined = {name: np.concatenate([getattr(part, name) for part in parts])[order] for name in _BY_OUTPUT}
    return replace(whole, has_reference=np.hstack([part.has_reference for part in parts])[:, order], **joined)


def _from_moments(stack: Stack, group: Solved) -> Uncertainty:
    choice, found, nodes = group.solution.choice, group.found, group.problem.evidence.nodes
    far, alpha = choice.fallback or choice, found.geometry.alpha
    # Sections of one node lie no distance apart in alpha, yet they do span part of a step.
    step = min(
        (
            np.diff(np.unique(values)).min(initial=np.inf) / size
            for values, size in zip(alpha.values, nodes.extent, strict=True)
        )
    )
    gaps = np.maximum(far.gaps, step / 2 if np.isfinite(step) else 0.5)
    plain = Uncertainty.plain(choice.error, gaps, len(nodes), int(found.kept(OBSERVED).sum()))
    known = np.repeat(group.has_reference[:, None], len(choice.error), axis=1)
    plain = replace(
        plain,
        far=far.error,
        has_reference=known,
        offset=plain.offset if far.offset_error is None else np.maximum(far.offset_error, _LEAST_OFFSET * far.error),
    )
    if (
        not stack.matched.learned.repairs
        or len(plain.centre) > _WIDEST_GAINS
        or not plain.gains.size
        or found.elsewhere
    ):
        return plain
    both = found.moments.columns(np.concatenate([found.columns(OBSERVED), found.columns(REFERENCE)]))
    return replace(plain, gains=_gains(pool(both, found.counts > 0), len(plain.centre)))


def _gains(moments: Moments, width: int) -> Array:
    scale = unit_scale(moments, center=True)[:width]
    return (
        solve_ridge(
            rescale(moments.covariance[:width, :width], scale), moments.covariance[width:, :width] * scale, 1e-3
        )
        * scale
    )


def _advise(stack: Stack, group: Solved, part: Uncertainty, used: tuple[int, ...], sample: Sample) -> None:
    geometry, found = stack.matched.inputs.geometry, group.found
    residuals = np.ma.masked_invalid(_held_out(stack, group, used, sample)[1])
    if residuals.count(axis=1).all() and (part.near > 0).all():
        errors = np.asarray((residuals**2).mean(axis=1)) * over_record(part, geometry) / part.near
        advise_groups(
            geometry, sample, sample.values[0][found.kept(OBSERVED)], sample.values[-1][found.kept_outputs], errors
        )


def over_record(uncertainty: Uncertainty, geometry: Geometry) -> Array:
    """The mean squared error over the alphas of y that are not nodes; if all are, near the nodes."""
    assert geometry.nodes is not None and geometry.node_rows is not None
    signals = math.prod(geometry.alpha.shape)
    rows = np.arange(0, signals, 1 + signals // _MOST_AVERAGED)
    found = uncertainty.by_distance(geometry.nodes, geometry.alpha.points(rows))
    counted = ~np.isin(rows, geometry.node_rows) & ~np.isnan(found.tested).any(axis=1)
    return (found.tested + found.drift)[counted].mean(axis=0) if counted.any() else uncertainty.near


def _held_out(stack: Stack, group: Solved, used: tuple[int, ...], sample: Sample) -> tuple[Array, Array]:
    """The estimates and the residuals of each fold's filter, on the sampled values that it never saw."""
    found, evidence, choice = group.found, group.problem.evidence, group.solution.choice
    _, *terms, x = sample.values
    stacked = np.concatenate([values[found.kept(stack.terms[term])] for term, values in zip(used, terms, strict=True)])
    columns = np.concatenate([evidence.term_columns[term] for term in used])
    entries = np.flatnonzero(np.repeat(group.has_reference, stack.sections))[found.entries]
    estimates, residuals, entry_of = (
        [np.zeros((len(choice.error), 0))],
        [np.zeros((len(choice.error), 0))],
        stack.entries_of(sample),
    )
    for tested, weights, intercept in choice.held_out:
        at = np.isin(entry_of, entries[tested])
        estimates.append(weights[:, columns] @ stacked[:, at] + intercept[:, None])
        residuals.append(x[found.kept_outputs][:, at] - estimates[-1])
    return np.hstack(estimates), np.hstack(residuals)


def _with_residuals(
    part: Uncertainty, stack: Stack, group: Solved, used: tuple[int, ...], sample: Sample
) -> Uncertainty:
    """With the shape of the held-out errors."""
    shapes = part.levels.copy(), part.spreads.copy(), part.tails.copy()
    for output, (estimate, residual) in enumerate(zip(*_held_out(stack, group, used, sample), strict=True)):
        known = ~np.isnan(residual)
        if known.sum() >= _FEWEST_RESIDUALS and residual[known].any():
            for table, row in zip(shapes, error_shape(estimate[known], residual[known]), strict=True):
                table[output] = row
    return replace(part, levels=shapes[0], spreads=shapes[1], tails=shapes[2])
