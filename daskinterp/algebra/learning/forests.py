"""A bounded learner: half a cautious trend, and half extremely randomised trees.

Beyond the range that they saw, a trend runs on and trees level off, so their errors partly cancel.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskinterp.algebra.caution import DRIFT, contiguous_parts, drift_penalty
from daskinterp.algebra.learning.trend import Bend, both_ways, feature_scales, fit_trend, straight_line, trend
from daskinterp.arrays import Array

PARTS = 6
_TREES = 72
_TREND_SHARE = 0.5
_SAMPLES_A_TREE, _LEAVES, _LEAST_LEAF = 4096, 512, 3
_FEATURE_SHARE = 0.7
_FEWEST_SAMPLES = 16
_MARGIN = 0.5


@dataclass(frozen=True, eq=False)
class Forests:
    """For each output and each part of the nodes, a trend and trees that never saw that part."""

    feature_centre: Array
    feature_spread: Array
    output_centre: Array
    output_spread: Array
    log_scales: Array  # (2, feature)
    lines: Array  # (output, part, 2, feature + 1), of the trend
    bends: Array  # (output, part, the fields of Bend)
    ranges: Array  # (output, part, 2): beyond these values of the straight line, it takes over from the trees
    roots: Array  # (output, part, tree)
    feature: Array  # for each branch of every tree; -1 at a leaf. The trend is the last feature.
    value: Array  # a branch's threshold, or a leaf's value
    right: Array  # where a branch leads above its threshold; otherwise it leads to the next one

    def predict(self, features: Array, part: Array | None = None) -> Array:
        """(output, sample) from (feature, sample): the mean of all parts, or of each value's `part` alone."""
        z = _standardized(features, self.feature_centre, self.feature_spread)
        outputs, parts = self.lines.shape[:2]
        table, double = np.ones((len(z), z.shape[1] + 1), np.float32), both_ways(z.astype(float), self.log_scales)
        table[:, :-1] = z
        found = np.zeros((outputs, len(z)))
        for output, number in itertools.product(range(outputs), range(parts)):
            at = slice(None) if part is None else np.flatnonzero(part[output] == number)
            found[output, at] += self._one(output, number, table[at], double[:, at]) / (parts if part is None else 1)
        return self.output_centre[:, None] + self.output_spread[:, None] * found

    def _one(self, output: int, part: int, table: Array, features: Array) -> Array:
        from daskinterp.algebra.learning.walking import add_leaves

        roots = self.roots[output, part]
        table[:, -1] = line = trend(features, self.lines[output, part], Bend(*self.bends[output, part]))
        leaves = np.zeros(len(table))
        add_leaves(table, roots, self.feature, self.value, self.right, leaves)
        # Trees cannot follow a peak that is higher than any they saw, and it must not be halved.
        straight = straight_line(features, self.lines[output, part])
        beyond = straight - straight.clip(*self.ranges[output, part])
        return _TREND_SHARE * line + leaves / len(roots) + (1 - _TREND_SHARE) * beyond

    def check(self) -> None:
        """Compiled code trusts these indices, so a store's are checked first."""
        place, is_branch = np.arange(len(self.feature)), self.feature >= 0
        sound = (
            self.feature.shape == self.value.shape == self.right.shape
            and self.feature.max() <= len(self.feature_centre)
            and ((self.right > place) & (self.right < len(place)))[is_branch].all()
            and 0 <= self.roots.min() <= self.roots.max() < len(place)
        )
        if not sound:
            raise ValueError("its trees are broken")


class Lessons(NamedTuple):
    """A sample to learn from, in order along the record."""

    features: Array  # (feature, sample)
    outputs: Array  # (output, sample)
    entry: Array  # (sample,): what is held out together, a node or a section of one
    run: Array  # (sample,): stretches that are short enough to hold no drift
    sensor_of: Array  # (feature,): the component of y that it follows, or -1
    own: Array  # (feature,): whether it is y itself


def grow_forests(
    lessons: Lessons, entries: int, parallel_map: Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
) -> tuple[Forests, Array]:
    """The forests, and the part that each entry is in, as (output, entry)."""
    feature_scale, output_scale = _scale(lessons.features), _scale(lessons.outputs)
    # In single precision, so that rounding in how the data were cut up cannot tip a split.
    z, targets = _standardized(lessons.features, *feature_scale), _standardized(lessons.outputs, *output_scale).T
    usable = ~np.isnan(lessons.outputs) & ~np.isnan(lessons.features[lessons.own]).all(axis=0)
    penalty = DRIFT * drift_penalty(lessons.sensor_of, 1 / feature_scale[1]) + np.diag(np.where(lessons.own, 0.05, 0.5))
    log_scales = feature_scales(z.astype(float))
    features = both_ways(z.astype(float), log_scales)
    parts = min(PARTS, entries)
    part_of = np.array([contiguous_parts(np.bincount(lessons.entry[at], minlength=entries), parts) for at in usable])

    def grow(job: tuple[int, int]) -> tuple[Array, Bend, Array, list[tuple[Array, ...]]]:
        output, part = job
        at = usable[output] & (part_of[output, lessons.entry] != part)
        if at.sum() < _FEWEST_SAMPLES:
            leaf = (np.full(1, -1), np.zeros(1), np.zeros(1, int))
            return np.zeros((2, z.shape[1] + 1)), Bend(0, 1, 0, 0, 0), np.zeros(2), [leaf] * (_TREES // parts)
        target = targets[output, at].astype(float)
        weights, bend = fit_trend(features[:, at], target, lessons.run[at], penalty)
        line = trend(features[:, at], weights, bend)
        straight = straight_line(features[:, at], weights)
        ends = np.array([straight.min(), straight.max()]) + _MARGIN * np.ptp(straight) * np.array([-1, 1])
        table = np.column_stack([z[at], line.astype(np.float32)])
        seeds = range(part * _TREES, part * _TREES + _TREES // parts)
        # Trees on x itself err least like the trend. Those on what it leaves follow a smooth response better.
        own, rest = (z[at], (1 - _TREND_SHARE) * target), (table, target - _TREND_SHARE * line)
        return weights, bend, ends, [_tree(seed, *(own if seed % 3 else rest)) for seed in seeds]

    shape = (len(targets), parts)
    lines, bends, ranges, groves = zip(*parallel_map(grow, list(np.ndindex(shape))), strict=True)
    columns, values, rights = zip(*itertools.chain(*groves), strict=True)
    roots = np.cumsum([0, *map(len, columns[:-1])])
    forests = Forests(
        *feature_scale,
        *output_scale,
        log_scales,
        np.reshape(lines, (*shape, 2, -1)),
        np.reshape(bends, (*shape, -1)),
        np.reshape(ranges, (*shape, 2)),
        roots.reshape(*shape, -1).astype(np.int32),
        np.concatenate(columns).astype(np.int16),
        np.concatenate(values).astype(np.float32),
        np.concatenate([right + root for right, root in zip(rights, roots, strict=True)]).astype(np.int32),
    )
    return forests, part_of


def _tree(seed: int, table: Array, target: Array) -> tuple[Array, Array, Array]:
    from sklearn.tree import ExtraTreeRegressor

    if len(table) > _SAMPLES_A_TREE:
        chosen = np.random.RandomState(seed).permutation(len(table))[:_SAMPLES_A_TREE]
        table, target = table[chosen], target[chosen]
    leaf = max(_LEAST_LEAF, len(table) // (2 * _LEAVES))
    grower = ExtraTreeRegressor(min_samples_leaf=leaf, max_features=_FEATURE_SHARE, random_state=seed)
    tree = grower.fit(table, target, check_input=False).tree_
    is_leaf = tree.children_left < 0
    # scikit-learn numbers depth first, so a branch's lower side is always the next one.
    assert (tree.children_left == np.arange(len(is_leaf)) + 1)[~is_leaf].all()
    return (
        np.where(is_leaf, -1, tree.feature),
        np.where(is_leaf, tree.value[:, 0, 0], tree.threshold),
        tree.children_right.copy(),
    )


def _scale(values: Array) -> tuple[Array, Array]:
    count = np.maximum((~np.isnan(values)).sum(axis=1), 1)
    centre = np.nansum(values, axis=1) / count
    spread = np.sqrt(np.nansum((values - centre[:, None]) ** 2, axis=1) / count)
    return centre, np.where(spread > 1e-14 * abs(centre), spread, 1.0)


def _standardized(values: Array, centre: Array, spread: Array) -> Array:
    """As (sample, column), with the centre standing in for what is missing."""
    return np.nan_to_num(((values.T - centre) / spread).clip(-1e30, 1e30).astype(np.float32), copy=False)
