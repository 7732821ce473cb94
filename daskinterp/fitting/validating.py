"""The estimate of each node's samples by a filter that saw none of its run of nodes."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from daskinterp.algebra.groups.choosing import far_folds, near_folds
from daskinterp.algebra.groups.pulling import counts
from daskinterp.algebra.groups.rules import CONSTANT, FAR
from daskinterp.algebra.groups.tabulating import Tabulator
from daskinterp.algebra.learning.forests import PARTS
from daskinterp.algebra.selection.averaging import mix
from daskinterp.algebra.selection.choice import HeldOut
from daskinterp.algebra.selection.validation import held_out_filters, run_folds
from daskinterp.arrays import Array, Box, Rows, section_edges
from daskinterp.engine import boxes
from daskinterp.engine.groups.filters import Grouping
from daskinterp.engine.groups.sums import GroupSums
from daskinterp.engine.passes.reduction import Reduction
from daskinterp.engine.reading.block import Block
from daskinterp.fitting.outputs import Solved, joined
from daskinterp.fitting.stacking import Stack
from daskinterp.terms.base import REFERENCE, per_component

_MOST_VALUES = 2**24


def held_out_estimates(
    stack: Stack, shared: list[Solved], kernel: GroupSums, tabulator: Tabulator | None
) -> Array | None:
    """(node, component of x, *samples); NaN where no fold tested. None if they are too many.

    `kernel` gives the columns, and for groups `tabulator` has the rules.
    """
    matched = replace(stack.matched, picks={})
    geometry = matched.inputs.geometry
    shape = len(matched.rows), geometry.width(REFERENCE), *geometry.samples.values()
    if math.prod(shape) * kernel.shape[-1] > _MOST_VALUES:
        return None
    inputs = replace(matched.inputs, typical=shared[0].found.typical)
    reduction = Reduction(
        inputs, kernel.terms_read, matched.rows, stack.workers, 8 * math.prod(shape[1:]) * kernel.shape[-1]
    )
    grouping, found = kernel.grouping, np.full((shape[0], len(kernel.grouping.output_centre), *shape[2:]), np.nan)
    by_section = [_far_filters(stack, shared, kernel, section) for section in range(stack.sections)]
    edges = section_edges(shape[2 + geometry.section_axis], stack.sections)
    for section, (weights, intercepts) in enumerate(by_section):
        own = replace(kernel, weights=weights, intercepts=intercepts)
        columns = np.concatenate(reduction.compute("validation", functools.partial(_columns, own), np.add), axis=1)
        estimates = _of_groups(columns, tabulator, math.prod(geometry.group_shape)) if tabulator else columns[FAR]
        span: Any = (
            ...,
            slice(*edges[section : section + 2]),
            *[slice(None)] * (len(shape) - 3 - geometry.section_axis),
        )
        found[span] = np.where(columns[CONSTANT] > 0, estimates, np.nan)[span]
    whole = np.full(shape, np.nan)
    whole[:, kernel.kept_outputs] = found * per_component(grouping.output_spread, found) + per_component(
        grouping.output_centre, found
    )
    return whole


def plain_kernel(stack: Stack, shared: list[Solved]) -> GroupSums:
    """For a fit without groups."""
    nodes = stack.matched.inputs.geometry.nodes
    assert nodes is not None
    used, weights, _ = joined(shared, nodes)
    terms, outputs = (
        tuple(stack.terms[term] for term in used),
        np.concatenate([one.found.kept_outputs for one in shared]),
    )
    kept = np.concatenate([shared[0].found.kept(term) for term in terms])
    none, ones = np.zeros(0), np.ones(len(outputs))
    blank = np.zeros((len(stack.matched.rows), 2, *weights.shape[1:]))
    kept_outputs = np.isin(np.arange(stack.matched.inputs.geometry.width(REFERENCE)), outputs)
    return GroupSums(
        terms, kept, kept_outputs, blank, blank[..., 0], Grouping((), none, none, 0 * ones, ones, none, none)
    )


def _far_filters(stack: Stack, shared: list[Solved], kernel: GroupSums, section: int) -> tuple[Array, Array]:
    """For one section of each node. A node that no fold tested has NaN."""
    weights, intercepts = np.zeros(kernel.weights.shape), np.full(kernel.intercepts.shape, np.nan)
    outputs, used = np.flatnonzero(kernel.kept_outputs), list(map(stack.terms.index, kernel.terms))
    for one in shared:
        evidence = one.problem.evidence
        columns = np.concatenate([evidence.term_columns[term] for term in used])
        for entries, fold_weights, intercept in _folds(one):
            entries = entries[one.found.entries[entries] % stack.sections == section]
            at = np.ix_(
                np.flatnonzero(one.has_reference)[evidence.node_of[entries]],
                np.arange(2),
                np.isin(outputs, one.found.kept_outputs),
            )
            weights[at], intercepts[at] = fold_weights[:, columns], intercept
    return weights, intercepts


def _folds(solved: Solved) -> list[HeldOut]:
    evidence, choice = solved.problem.evidence, solved.solution.choice.fallback or solved.solution.choice
    if choice.held_out and not evidence.nodes.causal:
        return choice.held_out
    folds = [fold for fold in run_folds(evidence, PARTS) if not (fold.train & fold.test).any()]
    return [
        HeldOut(np.flatnonzero(fold.test), *mix(choice.shares, *held_out_filters(evidence, fold, choice.settings)))
        for fold in folds
    ]


def _columns(kernel: GroupSums, block: Block, rows: Rows, box: Box) -> Array:
    """(column, signal, output, *samples), with zeros outside the box."""
    assert block.geometry.node_rows is not None
    nodes = np.argmax(block.geometry.node_rows == rows[:, None], axis=1)
    own = kernel.columns(block, rows, nodes, box, 1)
    found: Any = np.zeros((*own.shape[:3], *block.geometry.samples.values()))
    found[..., *box] = np.where(np.isnan(own).any(axis=0), 0, own).reshape(*own.shape[:3], *boxes.shape_of(box))
    return found


def _of_groups(columns: Array, tabulator: Tabulator, groups: int) -> Array:
    entries, rule = tabulator.entries, tabulator.far or tabulator.near[-1]
    size, nodes, outputs, *samples = columns.shape
    own = columns.reshape(size, nodes, outputs, groups, -1)
    section_of = np.arange(own.shape[-1]) * entries.sections // own.shape[-1]
    entry_of, found = np.arange(nodes)[:, None] * entries.sections + section_of, np.full(own.shape[1:], np.nan)
    for fold in far_folds(entries) if tabulator.far else near_folds(entries, nodes):
        train = own * fold.train[entry_of][:, None, None]
        total = rule.narrowed(np.einsum("inogs,jnogs->goij", train, train, optimize=True))
        weights = np.where(counts(total)[..., None] > 0, rule.weights_from(total), np.nan)
        estimates = np.einsum("goi,inogs->nogs", weights, own[rule.columns])
        found = np.where(fold.test[entry_of][:, None, None], estimates, found)
    return found.reshape(nodes, outputs, *samples)
