"""The learner's smooth half: a cautious line, averaged with one through the logarithm of a skewed output.

Concentrations and speeds grow by factors. A line alone then falls short wherever the season lifts them.
"""

from typing import NamedTuple

import numpy as np

from daskinterp.algebra.inverse import solve_ridge
from daskinterp.arrays import Array

_BETWEEN_RUNS = 0.06
_SCALES = np.geomspace(0.1, 100, 31)
_ENOUGH_FOR_SKEW = 2048


class Bend(NamedTuple):
    """From the second line to the output: floor + scale (exp(line) - 1)."""

    share: float
    scale: float
    floor: float
    highest: float  # of the second line: twice the highest output at the nodes
    handover: float  # above this value of the straight line, the bent one rises with it


def feature_scales(z: Array) -> Array:
    """(2, feature): the floor and the scale of each feature's logarithm. Twice the scale that would leave no skew."""
    above = z[:: 1 + len(z) // _ENOUGH_FOR_SKEW] - z.min(axis=0)
    return np.array([z.min(axis=0), [2 * _unskewing_scale(column) for column in above.T]])


def both_ways(z: Array, scales: Array) -> Array:
    """(2, sample, feature): as they are, and as logarithms, which make the bent line a power law."""
    above = (z - scales[0]) / scales[1]
    return np.stack([z, scales[1] * (np.log1p(np.maximum(above, 0)) + np.minimum(above, 0))])


def fit_trend(features: Array, target: Array, run: Array, penalty: Array) -> tuple[Array, Bend]:
    """The two lines as (2, feature + 1), the intercept last, from `both_ways`. `target` has about unit variance."""
    above = target - target.min()
    # Half the scale that would leave no skew; with none to begin with, it is so large that nothing bends.
    scale = _unskewing_scale(above) / 2
    logarithm = np.log1p(above / scale)
    lines = np.array([_cautious_line(*pair, run, penalty) for pair in zip(features, (target, logarithm), strict=True)])
    straight = straight_line(features, lines)
    bend = Bend(1.0, scale, 0.0, logarithm.max() + np.log(2), straight.max() + np.ptp(straight))
    missed = target - trend(features, lines, bend)
    errors = np.mean((target - straight) ** 2), missed.var()
    return lines, bend._replace(share=errors[0] / (sum(errors) or 1), floor=missed.mean())


def straight_line(features: Array, lines: Array) -> Array:
    return features[0] @ lines[0, :-1] + lines[0, -1]


def trend(features: Array, lines: Array, bend: Bend) -> Array:
    straight, logarithm = (z @ line[:-1] + line[-1] for z, line in zip(features, lines, strict=True))
    bent = bend.floor + bend.scale * np.expm1(np.minimum(logarithm, bend.highest))
    return straight + bend.share * (bent + np.maximum(straight - bend.handover, 0) - straight)


def _unskewing_scale(above: Array) -> float:
    return float(_SCALES[np.argmin([abs(_skew(np.log1p(above / one))) for one in _SCALES])])


def _skew(values: Array) -> float:
    centred = values - values.mean()
    return float(np.mean(centred**2 * centred) / (np.mean(centred**2) ** 1.5 or 1))


def _cautious_line(z: Array, target: Array, run: Array, penalty: Array) -> Array:
    """A ridge regression that is the more cautious the less it explains, and discounts slow changes."""
    columns = np.column_stack([z, target])
    mean = columns.mean(axis=0)
    columns -= mean
    _, starts, counts = np.unique(run, return_index=True, return_counts=True)
    run_means = np.add.reduceat(columns, starts) / np.sqrt(counts)[:, None]
    total, between = columns.T @ columns / len(z), run_means.T @ run_means / len(z)
    plain = solve_ridge(total[:-1, :-1], total[-1:, :-1], 0.01)[0]
    left = max(total[-1, -1] - 2 * plain @ total[-1, :-1] + plain @ total[:-1, :-1] @ plain, 0)
    unexplained = min(1, left / (total[-1, -1] or 1) / max(1 - z.shape[1] / len(z), 0.25))
    steady = total - between * (1 - max(_BETWEEN_RUNS, len(starts) / len(z)))
    weights = solve_ridge(steady[:-1, :-1] + unexplained * penalty, steady[-1:, :-1], 1e-9)[0]
    return np.append(weights, mean[-1] - weights @ mean[:-1])
