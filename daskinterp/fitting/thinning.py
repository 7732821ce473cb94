"""Of very many groups, the few thousand on which the shared filter is fitted and the groups' rules are chosen."""

import math
from dataclasses import replace

import dask.array as da
import numpy as np

from daskinterp.arrays import Array, Box, Rows, distinct
from daskinterp.engine import boxes
from daskinterp.engine.groups.by_group import GroupReduction
from daskinterp.engine.groups.picking import read_picked
from daskinterp.engine.reading.block import Block, halo_of
from daskinterp.fitting.matching import Matched
from daskinterp.fitting.probing import as_if_probed
from daskinterp.fitting.stacking import choose_terms
from daskinterp.model.holding import SMALL
from daskinterp.terms.base import OBSERVED, REFERENCE, rows_read
from daskinterp.terms.candidates import is_grid_of_groups
from daskinterp.terms.carried import Carried
from daskinterp.terms.integrals import Integral
from daskinterp.terms.specs import terms_of_kind
from daskinterp.workers import Workers

_MOST_GROUPS, _FEWEST_GROUPS, _MOST_SUMS = 4096, 32, 2**22
#: Components of y that a group's own filter draws on. Beyond that it has only a gain and an offset for each output.
MOST_OWN_COMPONENTS = 32


def pick_groups(matched: Matched, workers: Workers | None) -> dict[str, Rows]:
    """Evenly spread positions with references; none if all groups can be taken. Without workers it reads nothing."""
    geometry = matched.inputs.geometry
    width = geometry.width(OBSERVED)
    # Nodes that come later must not change what a causal fit does before them.
    nodes = 32 if geometry.causal else len(matched.rows)
    sums = nodes * geometry.width(REFERENCE) * (4 + width * (width <= MOST_OWN_COMPONENTS)) ** 2
    if math.prod(geometry.group_shape) <= (most := int(np.clip(_MOST_SUMS // sums, _FEWEST_GROUPS, _MOST_GROUPS))):
        return {}
    offered = _referenced(matched, workers) if workers else [np.arange(size) for size in geometry.group_shape]
    counts = boxes.at_most(list(map(len, offered)), most, [1] * len(offered))
    return {dim: _spread(at, count) for dim, at, count in zip(geometry.groups, offered, counts, strict=True)}


def thinned(matched: Matched, picks: dict[str, Rows]) -> Matched:
    """With only the picked groups, unless its terms may need the others."""
    options, geometry = matched.method.options, matched.inputs.geometry
    if options.terms is None:
        needs_all = matched.method.guarded and options.effort == "best" and is_grid_of_groups(geometry)
    else:
        needs_all = any(halo_of(options.terms, geometry)[: len(geometry.groups)])
        needs_all |= bool(terms_of_kind(options.terms, Carried))
    return matched if needs_all else replace(matched, picks=picks)


def with_picks_read(matched: Matched, workers: Workers) -> Matched:
    """The picks of a grid touch every chunk, which each pass of the shared fit would otherwise decode again."""
    inputs, whole = matched.inputs, replace(matched, picks={}).inputs
    if not matched.picks or inputs.geometry.own_samples:
        return matched
    terms = [*choose_terms(as_if_probed(matched), workers).terms, OBSERVED, REFERENCE]
    if terms_of_kind(terms, Integral):
        return matched
    read = list(rows_read(terms, inputs.geometry, matched.rows))
    picked = {
        name: read_picked(whole.sources[name], distinct(*(at for own, at in read if own == name)), matched.picks)
        for name in "yx"
        if inputs.sources[name].variable.nbytes <= SMALL and not whole.sources[name].in_memory
    }
    return replace(matched, picked=picked)


def _spread(offered: Rows, count: int) -> Rows:
    """One from each of `count` runs, at a place in it that keeps in step with no pattern of the grid."""
    edges = np.arange(count + 1) * len(offered) // count
    return offered[edges[:-1] + (np.arange(count) * 0.618034 % 1 * np.diff(edges)).astype(int)]


def _referenced(matched: Matched, workers: Workers) -> list[Rows]:
    reduction = GroupReduction(matched.inputs, [REFERENCE], matched.rows_to_look_at, workers, 1, (), np.dtype(bool))
    seen = reduction.array(_has_value, np.asarray)
    along = da.compute(*(seen.any(tuple(set(range(seen.ndim)) - {axis})) for axis in range(seen.ndim)))
    return [np.flatnonzero(one if one.any() else ~one) for one in along]


def _has_value(block: Block, rows: Rows, box: Box) -> Array:
    groups = boxes.size_of(box[: len(block.geometry.groups)])
    if block.complete:
        return np.ones(groups, bool)
    (x,) = block.values([REFERENCE], rows, box)
    return np.isfinite(x).reshape(len(rows) * x.shape[1], groups, -1).sum(axis=(0, 2)) > 0
