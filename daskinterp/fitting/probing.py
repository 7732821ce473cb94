"""A first look at a sample of the nodes: how the record runs, what is wild, and which outputs have other gaps."""

from dataclasses import replace

import numpy as np

from daskinterp.algebra.learning.repair import Repair, learn_repair, with_idle_held
from daskinterp.arrays import Array, Rows
from daskinterp.engine.passes.sampling import take_sample
from daskinterp.fitting.matching import Matched
from daskinterp.fitting.viewing import learn_optics
from daskinterp.terms.base import OBSERVED, REFERENCE, Geometry, Learned, Term, Traits
from daskinterp.terms.candidates import could_be_pictures
from daskinterp.terms.context import RunOn
from daskinterp.terms.shifts import Shift
from daskinterp.workers import Workers

# The usual step between neighbours, over that between any two samples.
_ORDERED = 0.7
_RUNS_ON = 2.5
_FEWEST_PAIRS, _SHORTEST_WINDOW = 12, 4
_STEPS_A_DAY = (24, 48, 96, 144, 288, 720, 1440)
_OFTEN, _REPEATS = 0.02, 0.3
_MOST_GROUPS, _TOLERATED_LOSS = 8, 0.02


def probe(matched: Matched, workers: Workers) -> Matched:
    matched = replace(matched, traits=Traits(), learned=Learned(), output_groups=())
    inputs, geometry = matched.inputs, matched.inputs.geometry
    if inputs.double.kind == "c":
        return replace(matched, traits=Traits(is_complex=True))
    rows = matched.rows_to_look_at
    dims, run_on = [dim for dim, size in geometry.own_samples.items() if size > 1], _run_on(geometry, rows)
    shifts: list[Term] = [Shift(**{dim: 1}) for dim in dims]
    sample = take_sample(inputs, [OBSERVED, REFERENCE, *(map(run_on.of, shifts) if run_on else shifts)], rows, workers)
    y, x, *before = sample.values
    places = dict(zip(geometry.samples, np.unravel_index(sample.place, tuple(geometry.samples.values())), strict=True))
    steps = {dim: abs(y - one) for dim, one in zip(dims, before, strict=True)}
    ordered = tuple(
        dim for dim in dims if _usual_ratio(steps[dim][:, places[dim] > 0], _any_two(y), _FEWEST_PAIRS) < _ORDERED
    )
    spacing = None
    if run_on and ordered:
        first = places[ordered[0]] == 0
        at_edge = first & (run_on.beside(geometry, rows, -1) != rows)[sample.signal]
        (step,) = steps.values()
        if _labels_run_on(geometry, run_on) or _usual_ratio(step[:, at_edge], step[:, ~first], 1) < _RUNS_ON:
            spacing = run_on.spacing
    directions = _directions(y, steps[ordered[0]] if ordered else None)
    alone = np.isnan(y) & ~np.isnan(y).all(axis=0)
    often_missing = tuple(np.flatnonzero(alone.mean(axis=1) > _OFTEN).tolist())
    lively = (
        tuple(np.flatnonzero((steps[ordered[0]] == 0).mean(axis=1) < _REPEATS).tolist())
        if ordered and len(dims) == 1
        else ()
    )
    traits = Traits(ordered, spacing, _day(geometry, spacing) if ordered else None, directions, often_missing, lively)
    repairs = {"y": _repair(y, x, geometry, ordered, fills=True), "x": _repair(x, y, geometry, ordered, fills=False)}
    if not geometry.causal:
        repairs["y"] = with_idle_held(repairs["y"], y)
    groups = () if geometry.causal else _output_groups(~np.isnan(x) & ~np.isnan(y).all(axis=0))
    matched = replace(matched, traits=traits, learned=Learned(repairs), output_groups=groups)
    if _might_follow(matched) and (found := learn_optics(matched, workers)):
        return replace(matched, traits=replace(traits, is_picture=True), learned=Learned(repairs, optics=found))
    return matched


def _might_follow(matched: Matched) -> bool:
    options = matched.method.options
    return (
        options.terms is None
        and options.effort == "best"
        and matched.same_components
        and could_be_pictures(matched.inputs.geometry)
    )


def as_if_probed(matched: Matched) -> Matched:
    """For planning, with no values read: the halo and the memory that repairs could take."""
    geometry, is_complex = matched.inputs.geometry, matched.inputs.double.kind == "c"
    if not matched.method.guarded or is_complex:
        return replace(matched, traits=Traits(is_complex=is_complex))
    blank = Repair(
        np.zeros(0), np.zeros(0), np.zeros(0), tuple(int(dim not in geometry.groups) for dim in geometry.samples)
    )
    return replace(matched, traits=Traits(is_picture=_might_follow(matched)), learned=Learned({"y": blank, "x": blank}))


def _run_on(geometry: Geometry, rows: Rows) -> RunOn | None:
    """How the samples would run on, if they do. Only the nodes' surroundings count, so that y may grow."""
    alpha = geometry.alpha
    if (
        len(alpha.names) > 1
        or alpha.shape == (1,)
        or geometry.clock is None
        or len(geometry.clock.values) < _SHORTEST_WINDOW
    ):
        return None
    ranks, ascending = np.maximum(alpha.rank(rows, alpha.names[0]), 1), np.sort(alpha.values[0])
    return RunOn(float(np.median(ascending[ranks] - ascending[ranks - 1])), len(geometry.clock.values))


def _labels_run_on(geometry: Geometry, run_on: RunOn) -> bool:
    clock = geometry.clock
    assert clock is not None
    length = np.ptp(clock.values) * run_on.samples / (run_on.samples - 1)
    return clock.dated and clock.from_alpha and geometry.alpha.dated[0] and bool(np.isclose(length, run_on.spacing))


def _day(geometry: Geometry, spacing: float | None) -> float | None:
    """Labels that are plain numbers are taken for a day or a week, if a window has a usual count of them."""
    clock = geometry.clock
    if clock is None or clock.dated or spacing is None:
        return 1.0 if clock and clock.dated and (spacing or np.ptp(clock.values) > 0.5) else None
    count = len(clock.values)
    length = abs(clock.values[-1] - clock.values[0]) * count / (count - 1)
    if geometry.alpha.dated[0]:
        return float(length / spacing) or None
    return next((float(length / days) or None for days in (7, 1) if count / days in _STEPS_A_DAY), None)


def _directions(y: Array, steps: Array | None) -> tuple[int, ...]:
    """Components that fill the range from 0 to 360; and, if neighbours are alike, leap from one end to the other."""
    low, high = np.fmin.reduce(y, axis=1), np.fmax.reduce(y, axis=1)
    fills = (low >= 0) & (low < 30) & (high > 330) & (high <= 360)
    if steps is not None:
        fills &= (steps > 300).sum(axis=1) > ((steps > 150) & (steps < 210)).sum(axis=1)
    return tuple(np.flatnonzero(fills).tolist())


def _any_two(y: Array) -> Array:
    return abs(y - y[:, np.random.RandomState(0).permutation(y.shape[1])])


def _usual_ratio(one: Array, other: Array, fewest: int) -> float:
    """Of the typical sizes of two sets of differences, in the median component. Infinite if there are too few."""
    ratios = [
        _trimmed_mean(own) / size
        for own, theirs in zip(one, other, strict=True)
        if (~np.isnan(own)).sum() >= fewest and (size := _trimmed_mean(theirs)) > 0
    ]
    return float(np.median(ratios)) if ratios else np.inf


def _trimmed_mean(sizes: Array) -> float:
    sizes = np.sort(sizes[~np.isnan(sizes)])
    return float(sizes[: 1 + int(0.9 * len(sizes))].mean()) if len(sizes) else 0.0


def _repair(values: Array, others: Array, geometry: Geometry, ordered: tuple[str, ...], fills: bool) -> Repair:
    # With one component, only its neighbours can show that a whole signal has moved.
    alone = [dim for dim, size in geometry.own_samples.items() if len(values) == 1 and size > 1]
    halo = tuple(int(dim in ordered or dim in alone) for dim in geometry.samples)
    return learn_repair(values, others, halo, bool(ordered), fills, bool(geometry.groups) and not geometry.own_samples)


def _output_groups(present: Array) -> tuple[list[int], ...]:
    """Outputs share a fit if that costs none of them more than a few of its samples. None if all do."""
    counts, groups, common = present.sum(axis=1), list[list[int]](), list[Array]()
    for output in np.argsort(-counts, kind="stable").tolist():
        losses = [
            1 - (shared & present[output]).sum() / max(counts[group[0]], 1)
            for group, shared in zip(groups, common, strict=True)
        ]
        if groups and not counts[output]:
            groups[0].append(output)
        elif groups and (min(losses) <= _TOLERATED_LOSS or len(groups) == _MOST_GROUPS):
            nearest = int(np.argmin(losses))
            groups[nearest].append(output)
            common[nearest] = common[nearest] & present[output]
        else:
            groups.append([output])
            common.append(present[output])
    return tuple(sorted(map(sorted, groups))) if len(groups) > 1 else ()
