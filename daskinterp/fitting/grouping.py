"""A filter for each group, after the shared one. Rules are chosen on some groups; the workers apply them to all."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.algebra.groups.choosing import RuleSearch, columns_of, far_folds, near_folds, vague_rule
from daskinterp.algebra.groups.pulling import counts
from daskinterp.algebra.groups.rules import FAR, FIRST_TERM, NEAR, Entries, Rule, held_out
from daskinterp.algebra.groups.tabulating import Errors, Tabulator
from daskinterp.algebra.moments import pool
from daskinterp.algebra.selection.validation import fold_gaps
from daskinterp.algebra.uncertainty import Uncertainty
from daskinterp.arrays import Array, Rows
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.groups.by_group import GroupReduction
from daskinterp.engine.groups.filters import TABLE_DIMS, Grouping
from daskinterp.engine.groups.sums import GroupSums
from daskinterp.errors import listing, warn
from daskinterp.fitting.matching import Matched
from daskinterp.fitting.outputs import Solved, joined, output_order, solve_group
from daskinterp.fitting.stacking import Stack
from daskinterp.fitting.thinning import MOST_OWN_COMPONENTS
from daskinterp.methods.baselines import Pooled
from daskinterp.model.binding import float_type
from daskinterp.signals.alignment import Axes
from daskinterp.terms.base import OBSERVED, REFERENCE, Term
from daskinterp.terms.candidates import own_signal
from daskinterp.workers import Workers

_MOST_SUMS, _SMALL_TABLE, _MOST_OWN_COLUMNS = 2**23, 2**22, 96
_SECTIONS, _SAMPLES_A_COLUMN = 4, 4
# Below this share of the groups at any node, differences between the nodes are partly those between the groups.
_BALANCED = 0.9
# Of a large table, a filter at each node must earn its size.
_GAIN_OF_LARGE_TABLE = 0.1
_LEAST_OFFSET, _LEAST_STRANGENESS = 0.05, 1.25


@dataclass(frozen=True, eq=False)
class OwnFit:
    grouping: Grouping
    table: xr.Variable  # lazy, if it takes another pass
    kernel: GroupSums
    tabulator: Tabulator

    def stated_in(self, shared: Uncertainty) -> Uncertainty:
        """The errors of a typical group. The shape of the shared filter's errors is not theirs."""
        errors, unit = self.tabulator.errors, self.grouping.output_spread**2
        plain = Uncertainty.plain(unit, np.ones(1), 1, 0)
        return replace(
            shared,
            near=errors.near * unit,
            far=errors.far * unit,
            offset=errors.offset * unit,
            usual_gap=np.full(len(unit), errors.usual_gap),
            longest_gap=np.full(len(unit), errors.longest_gap),
            levels=plain.levels,
            spreads=plain.spreads,
            tails=plain.tails,
        )


def fit_groups(stack: Stack, shared: list[Solved], picks: Mapping[str, Rows]) -> tuple[list[Solved], OwnFit]:
    """The shared filter may come back changed: the same at every node, if the groups take turns at the reference."""
    matched = stack.matched
    if matched.method.options.causal:
        shared = _the_same_throughout(stack, shared)
    kernel, sums = _sample(stack, shared, picks)
    present: Array = counts(sums).reshape(len(sums), len(matched.rows), -1).sum(axis=2) > 0
    if not matched.method.options.causal and present[present.any(axis=1)].mean(axis=0).min() < _BALANCED:
        shared = _the_same_throughout(stack, shared)
        kernel, sums = _sample(stack, shared, picks)
    if not picks and len(dims := matched.y.group_dims) == 1 and len(lacking := np.flatnonzero(~present.any(axis=1))):
        names = listing(Axes.of(matched.y.array, dims, indexes_only=True).names(lacking))
        warn(f"These labels of {dims[0]!r} have no reference: {names}. They get the shared filter, and are untested.")
    with one_blas_thread():
        kernel, sums, tabulator = _tabulator(stack, shared, kernel, sums)
        whole = replace(matched, picks={})
        if not picks:
            table: Any = tabulator(sums).astype(table_type(whole))
            table = table.reshape(*table.shape[:-1], *whole.inputs.geometry.group_shape)
        else:
            inputs = replace(whole.inputs, typical=shared[0].found.typical)
            reduction = replace(table_pass(whole, stack.workers, kernel, tabulator.filters), inputs=inputs)
            reduction.cost("fit of the groups").check(stack.workers)
            table = reduction.array(kernel, tabulator)
    grouping = replace(kernel.grouping, stranger=tabulator.errors.stranger, by_node=tabulator.by_node)
    grouping = replace(grouping, shares=_shares_over_record(grouping, whole, tabulator.filters))
    return shared, OwnFit(grouping, xr.Variable((*TABLE_DIMS, *matched.y.group_dims), table), kernel, tabulator)


def table_type(matched: Matched) -> np.dtype:
    return float_type(*(source.variable.dtype for source in matched.inputs.sources.values()))


def table_pass(matched: Matched, workers: Workers, kernel: GroupSums, filters: int) -> GroupReduction:
    result = filters, kernel.shape[1], kernel.shape[2]
    sums = math.prod(kernel.shape)
    return GroupReduction(matched.inputs, kernel.terms_read, matched.rows, workers, sums, result, table_type(matched))


def own_terms(matched: Matched) -> tuple[Term, ...]:
    """Those that every group's own filter has."""
    return (own_signal(matched.inputs.geometry),) * (matched.inputs.geometry.width(OBSERVED) <= MOST_OWN_COMPONENTS)


def _the_same_throughout(stack: Stack, shared: list[Solved]) -> list[Solved]:
    method = stack.matched.method
    options = replace(method.options, bandwidth=math.inf)
    pooled = replace(method, options=options) if "bandwidth" in method.settings else Pooled(options)
    stack = replace(stack, matched=replace(stack.matched, method=pooled))
    return [replace(solve_group(stack, one.found), has_reference=one.has_reference) for one in shared]


def _sample(stack: Stack, shared: list[Solved], picks: Mapping[str, Rows]) -> tuple[GroupSums, Array]:
    """The sums of the picked groups at each node; or at each section of its samples, if few have two nodes."""
    matched, geometry = stack.matched, stack.matched.inputs.geometry
    inputs = replace(matched.inputs, typical=shared[0].found.typical)
    at = list(picks.values()) if picks and not matched.picks else [np.arange(size) for size in geometry.group_shape]

    def take(kernel: GroupSums) -> Array:
        reduction = replace(table_pass(matched, stack.workers, kernel, 0), inputs=inputs)
        reduction.cost("fit of the groups").check(stack.workers)
        return reduction.sums_of(kernel, at)

    kernel = _kernel(stack, shared, math.prod(map(len, at)))
    sums = take(kernel)
    nodes_had = (counts(sums) > 0).sum(axis=1)
    sections = min(_SECTIONS, max(geometry.own_samples.values(), default=1))
    if sections > 1 and not geometry.causal and (nodes_had > 1).sum() < (nodes_had > 0).sum() / 2:
        kernel = replace(kernel, sections=sections)
        sums = take(kernel)
    return kernel, sums


def _kernel(stack: Stack, shared: list[Solved], groups: int) -> GroupSums:
    matched, geometry, found = stack.matched, stack.matched.inputs.geometry, shared[0].found
    nodes = geometry.nodes
    assert nodes is not None
    used, weights, _ = joined(shared, nodes)
    terms, own = tuple(stack.terms[term] for term in used), own_terms(matched)
    every = tuple(dict.fromkeys([*own, *(term for term in terms if not term.estimates_x)]))
    columns = FIRST_TERM + sum(map(geometry.width, every))
    determined = len(nodes) * math.prod(geometry.own_samples.values()) >= _SAMPLES_A_COLUMN * columns
    affordable = columns <= _MOST_OWN_COLUMNS and groups * len(nodes) * weights.shape[1] * columns**2 <= _MOST_SUMS
    own = every if own and determined and affordable and not geometry.causal else own

    def typical(one: Solved, term: Term, kept: Array | slice = slice(None)) -> Array:
        moments = one.found.moments.columns(one.found.span(term)[kept])
        first = np.arange(len(moments)) < (stack.sections if geometry.causal else len(moments))
        pooled = pool(moments, (one.found.counts > 0) & first if ((one.found.counts > 0) & first).any() else first)
        spread = np.sqrt(pooled.variance)
        return np.array(
            [pooled.mean, np.where(spread > 1e-12 * abs(pooled.mean), spread, abs(pooled.mean) + (pooled.mean == 0))]
        )

    of_terms = np.hstack([np.zeros((2, 0)), *(typical(shared[0], term) for term in own)])
    of_outputs = np.hstack([typical(one, REFERENCE, one.found.kept(REFERENCE)) for one in shared])[
        :, output_order(shared)
    ]
    kept_outputs = np.isin(
        np.arange(geometry.width(REFERENCE)), np.concatenate([one.found.kept_outputs for one in shared])
    )
    grouping = Grouping(own, of_terms[0], of_terms[1], of_outputs[0], of_outputs[1], np.zeros(0), np.zeros(0))
    weights, intercepts = _held_out_filters(stack, shared)
    return GroupSums(
        terms, np.concatenate([found.kept(term) for term in terms]), kept_outputs, weights, intercepts, grouping
    )


def _held_out_filters(stack: Stack, shared: list[Solved]) -> tuple[Array, Array]:
    """(node, near and far, output, ...). A filter that has seen a node would earn more trust there than elsewhere.

    They are those of the shared fit's folds. Where it kept none, the other nodes' filters stand in.
    """
    nodes = stack.matched.inputs.geometry.nodes
    assert nodes is not None
    used, *filters = joined(shared, nodes)
    has_others = [len(nodes) > 1 and (node or not nodes.causal) for node in range(len(nodes))]
    blends = [nodes.blend_others(at) if has else nodes.blend(nodes.points[[at]]) for at, has in enumerate(has_others)]
    starts = (0, 0 if nodes.causal else len(filters[0]) - len(nodes))
    weights, intercepts = (np.array([[one.of(part[at:])[0] for at in starts] for one in blends]) for part in filters)
    outputs = np.sort(np.concatenate([one.found.kept_outputs for one in shared]))
    for one in shared if stack.sections == 1 else ():
        evidence, choice = one.problem.evidence, one.solution.choice
        columns, own = (
            np.concatenate([evidence.term_columns[term] for term in used]),
            np.isin(outputs, one.found.kept_outputs),
        )
        for which, folds in enumerate((choice.held_out, (choice.fallback or choice).held_out)):
            for entries, fold_weights, intercept in folds:
                at = np.ix_(np.flatnonzero(one.has_reference)[evidence.node_of[entries]], np.array([which]), own)
                weights[at], intercepts[at] = fold_weights[:, columns], intercept
    return weights, intercepts


def _tabulator(
    stack: Stack, shared: list[Solved], kernel: GroupSums, sums: Array
) -> tuple[GroupSums, Array, Tabulator]:
    matched, geometry = stack.matched, replace(stack.matched, picks={}).inputs.geometry
    assert geometry.nodes is not None
    entries, bandwidths = Entries(geometry.nodes, kernel.sections), matched.method.group_bandwidths
    widths = sorted({sum(map(geometry.width, own_terms(matched))), len(kernel.grouping.centre)})
    small = math.prod(geometry.group_shape) * len(entries.nodes) * sums.shape[2] * (widths[-1] + 4) <= _SMALL_TABLE
    far: Rule | None = None
    if geometry.causal:
        near = _causal_rules(sums, entries, widths[0], bandwidths)
    elif np.isnan(
        held_out(vague := vague_rule(sums.shape[2], widths[0]), sums, entries, near_folds(entries)).mean()
    ).all():
        near, far = [vague] * len(entries.nodes), replace(vague, columns=columns_of(FAR, widths[0]))
    else:
        may_tie = set(kernel.terms) <= set(own_terms(matched))
        search = RuleSearch(sums, entries, near_folds(entries), may_tie)
        columns = [columns_of(NEAR, width) for width in widths]
        near = [search.best(columns, bandwidths, *[_GAIN_OF_LARGE_TABLE] * (not small))] * len(entries.nodes)
        far = RuleSearch(sums, entries, far_folds(entries), may_tie).best(
            [columns_of(FAR, width) for width in widths], [math.inf]
        )
    width = max(len(rule.columns) for rule in (near[-1], far) if rule) - 2
    if width < widths[-1]:
        wanted, grouping = np.r_[: FIRST_TERM + width, -1], kernel.grouping
        grouping = replace(
            grouping, terms=own_terms(matched), centre=grouping.centre[:width], spread=grouping.spread[:width]
        )
        kernel, sums = replace(kernel, grouping=grouping), sums[..., wanted[:, None], wanted]
    tabulator = Tabulator(entries, near, far, width, _errors(shared, kernel, sums, entries, near[-1], far))
    if small or geometry.causal or math.isfinite(near[0].bandwidth) or len(sums) == math.prod(geometry.group_shape):
        return kernel, sums, tabulator
    return replace(kernel, by_node=False), sums, tabulator.for_totals(sums)


def _causal_rules(sums: Array, entries: Entries, width: int, bandwidths: Sequence[float]) -> list[Rule]:
    """Each node's rule comes from the nodes up to it, searched ever more rarely."""
    rules, next_search = [vague_rule(sums.shape[2], width)], 3
    for known in range(2, len(entries.nodes) + 1):
        rules.append(rules[-1])
        if known == next_search:
            past = Entries(entries.nodes[:known])
            rules[-1] = RuleSearch(sums[:, :known], past, near_folds(past)).best([columns_of(NEAR, width)], bandwidths)
            next_search = math.ceil(1.3 * known)
    return rules


def _errors(
    shared: list[Solved], kernel: GroupSums, sums: Array, entries: Entries, near: Rule, far: Rule | None
) -> Errors:
    unit = kernel.grouping.output_spread**2
    stated = np.concatenate([one.solution.choice.error for one in shared])[output_order(shared)] / unit
    folds = far_folds(entries) if far else near_folds(entries)
    close, distant = (
        held_out(near, sums, entries, near_folds(entries), True),
        held_out(far or near, sums, entries, folds, True),
    )
    seen = close.mean(close.shared_squares)
    optimism = np.fmax(stated / np.where(seen > 0, seen, np.nan), 1)
    if np.isnan(seen).any() and not entries.nodes.causal:
        warn(
            "No group has two references to check against each other, so the error that is stated is a guess: twice "
            "the shared filter's. Add a node."
        )
    own = np.where(np.isnan(seen), 2 * stated, optimism * close.mean())
    fallen = np.where(np.isnan(distant.mean()), own, optimism * distant.mean())
    groups = (counts(sums).sum(axis=1) > 0).sum(axis=0)
    # The shared filter lies nearer to the groups that it was fitted on than to a new one.
    apart = np.where(groups > 1, np.maximum(stated - own, 0) * (groups + 1) / np.maximum(groups - 1, 1), 1)
    gaps = (
        fold_gaps(entries, folds)
        if entries.sections == 1 < len(entries.nodes)
        else np.full(1, 0.5 / len(entries.nodes))
    )
    offset = np.fmax(distant.mean(distant.lasting), _LEAST_OFFSET * fallen)
    stranger = np.maximum(own + apart, _LEAST_STRANGENESS * np.maximum(own, fallen))
    return Errors(own, fallen, offset, stranger, float(gaps.mean()), float(gaps.max()), optimism)


def _shares_over_record(grouping: Grouping, matched: Matched, filters: int) -> Array:
    geometry = matched.inputs.geometry
    rows = np.arange(0, len(matched.y), 1 + len(matched.y) // 10_000)
    blend = grouping.blend(geometry, rows[~np.isin(rows, matched.rows)] if len(matched.y) > len(matched.rows) else rows)
    shares = np.bincount(blend.nodes.ravel(), np.nan_to_num(blend.shares).ravel(), filters)
    return shares / shares.sum() if shares.any() else np.eye(filters)[0]
