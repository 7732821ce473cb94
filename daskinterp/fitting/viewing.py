"""What a fit learns of pictures before it takes its moments: their optics, and the filters for each class of pixel."""

from dataclasses import replace

import numpy as np

from daskinterp.algebra.caution import contiguous_parts
from daskinterp.algebra.learning.forests import PARTS
from daskinterp.algebra.pictures import optics
from daskinterp.algebra.pictures.class_filters import QUANTILES, ClassFilters, choose_prior, solve_classes
from daskinterp.arrays import Array
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.passes.class_moments import ClassMeasures, class_moments
from daskinterp.engine.passes.sampling import take_sample
from daskinterp.fitting.matching import Matched
from daskinterp.terms.base import OBSERVED, REFERENCE
from daskinterp.terms.motion import ByClass
from daskinterp.terms.smoothing import Smooth
from daskinterp.workers import Workers

_MOST_NODES, _MOST_CAUSAL_NODES = 18, 8


def learn_optics(matched: Matched, workers: Workers) -> optics.Optics | None:
    """None if y is not a copy of x, channel for channel."""
    inputs, rows = matched.inputs, matched.rows_to_look_at
    plane = list(inputs.geometry.samples)[-2:]

    def blurred(*sigmas: float) -> list[tuple[Array, Array]]:
        terms = [Smooth(**dict.fromkeys(plane, sigma)).of(term) for sigma in sigmas for term in (OBSERVED, REFERENCE)]
        values = take_sample(inputs, terms, rows, workers).values
        return list(zip(values[::2], values[1::2], strict=True))

    (y, x), guarding, *tried = blurred(0, optics.GUARD_SIGMA, *optics.TRIED_SIGMAS)
    if (units := optics.common_units(y, x)) is None:
        return None
    y_line, x_line, mix = units

    def common(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return optics.in_units(pair[0], y_line), optics.in_units(pair[1], x_line)

    sigma = optics.guide_sigma([mix @ common(pair)[0] for pair in tried], mix @ common((y, x))[1])
    guide_y, guide_x = common(blurred(sigma)[0])
    levels, noise = optics.noise_by_level(mix @ guide_y, mix @ guide_x)
    guard = np.array([optics.noise_by_level(*pair, with_tails=True) for pair in zip(*common(guarding), strict=True)])
    return optics.Optics(
        _rounded(y_line), _rounded(x_line), mix, np.array(sigma), levels, noise, guard[:, 0], guard[:, 1]
    )


def learn_classes(matched: Matched, term: ByClass, workers: Workers) -> Matched:
    inputs, nodes = matched.inputs, len(matched.rows)
    (measures,) = take_sample(inputs, [ClassMeasures(term)], matched.rows_to_look_at, workers).values
    thresholds = np.concatenate([np.quantile(*pair) for pair in zip(measures, QUANTILES, strict=True)])
    # A causal fit's first node has no earlier one to carry, so trust is parted at a fixed place.
    thresholds[-1] = 0.5 if inputs.geometry.causal else thresholds[-1]
    most = _MOST_CAUSAL_NODES if inputs.geometry.causal else _MOST_NODES
    used = (
        np.arange(min(nodes, most))
        if inputs.geometry.causal
        else np.unique(np.linspace(0, nodes - 1, most).round().astype(int))
    )
    sums = class_moments(inputs, term, thresholds, matched.rows[used], workers)
    with one_blas_thread():
        if inputs.geometry.causal:
            prior, taught, set_of = (
                choose_prior(sums[:1]),
                np.cumsum(sums, axis=0),
                np.clip(np.arange(nodes) - 1, 0, most - 1),
            )
        else:
            part_of = contiguous_parts(np.isin(np.arange(nodes), used).astype(int), PARTS)
            parts = np.array([sums[part_of[used] == part].sum(axis=0) for part in range(part_of.max() + 1)])
            whole, prior = parts.sum(axis=0), choose_prior(parts)
            taught, set_of = np.array([whole, *(whole - parts)]), (part_of + 1) * (len(parts) > 1)
        weights = np.array([solve_classes(one, prior) for one in taught], np.float32)
    learned = matched.learned
    filters = {**learned.class_filters, term.key: ClassFilters(thresholds, weights)}
    return replace(matched, learned=replace(learned, class_filters=filters, parts={**learned.parts, term.key: set_of}))


def _rounded(line: Array) -> Array:
    """To a millionth of the spread, so that rounding in how the data were cut up cannot move a vector."""
    unit = 2.0 ** (np.floor(np.log2(abs(line[1]))) - 20)
    return np.round(line / unit) * unit
