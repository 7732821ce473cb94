"""A bounded sample of some terms' values, which depends on neither the chunks nor the workers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.blas import one_blas_thread
from daskinterp.engine.graph import Graph
from daskinterp.engine.passes.reduction import Reduction
from daskinterp.engine.reading.block import Block
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.terms.base import Term
from daskinterp.workers import Workers

_MOST_SAMPLES, _FEWEST_SAMPLES, _MOST_VALUES = 2**14, 256, 2**22
_FEWEST_A_SIGNAL = 16
# Terms are evaluated on whole tiles, of which only some samples are kept.
_TILE_VALUES, _MOST_TILES, _TILES_IN_ALL = 2**20, 8, 64


class Sample(NamedTuple):
    """In order of signal, then of place."""

    values: list[Array]  # for each term, (component, sample)
    signal: Array  # among the rows that were asked for
    place: Array  # flat, over the sample dimensions
    alike: "Sample | None" = None  # a further one, at the same places in every signal


def take_sample(inputs: Inputs, terms: Sequence[Term], rows: Rows, workers: Workers, alike: int = 0) -> Sample:
    """Every sample if they are few. Otherwise seeded draws from some tiles, with each signal's first sample.

    `alike` asks for up to so many places at which every signal is sampled as well.
    """
    widths, sizes = list(map(inputs.geometry.width, terms)), tuple(inputs.geometry.samples.values())
    wanted = min(_MOST_SAMPLES, max(_FEWEST_SAMPLES, _MOST_VALUES // sum(widths)))
    signals = _evenly(len(rows), wanted // min(math.prod(sizes), _FEWEST_A_SIGNAL))
    tile = boxes.at_most(sizes, max(_FEWEST_SAMPLES, _TILE_VALUES // sum(widths)), [1] * len(sizes))
    tiles = boxes.cut(inputs.all_samples, tile)
    tiles = [tiles[at] for at in _scattered(len(tiles), min(_MOST_TILES, max(2, _TILES_IN_ALL // len(signals))))]
    share = min(1, wanted / len(signals) / sum(map(boxes.size_of, tiles)))
    alike = min(alike, wanted // len(signals)) // len(tiles)
    graph, tasks, start = Graph(), [], 0
    for group in Reduction(inputs, terms, rows[signals], workers, 0).groups:
        numbers, start = signals[start : start + len(group)], start + len(group)
        for box in tiles:
            block = inputs.block(graph, terms, group, box)
            tasks.append(graph.add("sample", _draw, block, terms, group, numbers, box, share, alike))
    values, signal, place = (np.concatenate(parts, axis=-1) for parts in zip(*graph.compute(tasks), strict=True))

    def part(wanted: Array, number: Array) -> Sample:
        order = np.flatnonzero(wanted)[np.lexsort((place[wanted], number[wanted]))]
        return Sample(np.split(values[:, order], np.cumsum(widths)[:-1]), number[order], place[order])

    return part(signal >= 0, signal)._replace(alike=part(signal < 0, ~signal) if alike else None)


def _draw(
    block: Block, terms: Sequence[Term], rows: Rows, numbers: Array, box: Box, share: float, alike: int
) -> tuple[Array, ...]:
    """Those that are at the same places in every signal have the complement of its number."""
    size, sizes = boxes.size_of(box), tuple(block.geometry.samples.values())
    places = np.ravel(np.ravel_multi_index(np.ix_(*(np.arange(part.start, part.stop) for part in box)), sizes))
    step, found = max(1, _TILE_VALUES // (size * sum(map(block.geometry.width, terms)))), []
    common = np.random.RandomState(places[0]).permutation(size)[:alike] if alike else places[:0]
    for start in range(0, len(rows), step):
        with one_blas_thread():
            stack = np.concatenate(block.values_to_fit(terms, rows[start : start + step], box), axis=1)
        for values, number in zip(stack.reshape(*stack.shape[:2], size), numbers[start:].tolist(), strict=False):
            drawn = (
                np.random.RandomState([number, places[0]]).permutation(size - 1) + 1
                if share < 1
                else np.arange(1, size)
            )
            for at, mark in ((np.append(0, drawn[: round(share * (size - 1))]), number), (common, ~number)):
                found.append((values[:, at].astype(np.result_type(values, float)), np.full(len(at), mark), places[at]))
    return tuple(np.concatenate(parts, axis=-1) for parts in zip(*found, strict=True))


def _evenly(count: int, most: int) -> Rows:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _scattered(count: int, most: int) -> Rows:
    """The first, and others by the golden ratio, which falls in step with no grid."""
    return np.arange(count) if count <= most else np.unique((np.arange(most) * 0.618034 % 1 * count).astype(int))
