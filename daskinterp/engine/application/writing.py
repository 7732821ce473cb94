"""Writing the estimate a slab of blocks at a time, so that the graph stays small however large the data."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Protocol

import numpy as np

from daskinterp.arrays import Array, Box
from daskinterp.engine import boxes
from daskinterp.engine.application.blocking import Blocks
from daskinterp.engine.application.tasks import Application
from daskinterp.engine.graph import Graph
from daskinterp.engine.planning.shapes import Shape
from daskinterp.terms.integrals import Integral
from daskinterp.terms.specs import terms_of_kind
from daskinterp.workers import Workers

_BLOCKS_A_SLAB, _BLOCKS_A_THREAD = 256, 32


class Writer(Protocol):
    def __call__(self, place: Box, values: Array) -> None: ...

    def sync(self, place: Box) -> None: ...


def write_chunks(
    blocking: Blocks,
    chunk: Shape,
    pending: Array,
    write: Writer,
    written: Callable[[Box], None],
) -> None:
    """Compute the chunks that `pending` marks. A block is whole chunks, so no two tasks share one.

    `write` runs on the workers, and takes a place in the estimate and its values. `written` runs
    here, and takes the place in `pending` of what is now stored.
    """
    application, workers, block = blocking.application, blocking.workers, blocking.block(chunk)
    blocking.cost(chunk).check(workers)
    step = blocking.step(chunk)[application.alpha_dims[0]]
    sizes = application.sizes
    sample_boxes = boxes.cut(
        application.inputs.all_samples, [block[dim] for dim in application.inputs.geometry.samples]
    )
    for slab in _slabs(application, chunk, block, pending, workers):
        # The paper's filter leaves its plan no room for freed memory.
        graph, places = Graph() if application.filter.per_signal else application.inputs.graph(), {}
        for place in slab:
            region = tuple(
                slice(part.start * chunk[dim], min(part.stop * chunk[dim], size))
                for part, (dim, size) in zip(place, sizes.items(), strict=True)
            )
            parts = (
                dict(zip(sizes, part, strict=True)) for part in boxes.cut(region, [step, *boxes.shape_of(region)[1:]])
            )
            targets = [tuple(part.get(dim, slice(None)) for dim in application.dims) for part in parts]
            values = application.steps(graph, region, sample_boxes, step)
            places[graph.add("write", _write_each, graph.constant(write), targets, values).key] = place
        graph.run(places, written)


def _slabs(
    application: Application,
    chunk: Mapping[str, int],
    block: Mapping[str, int],
    pending: Array,
    workers: Workers,
) -> Iterator[list[Box]]:
    """Blocks that share work are never parted: a scan's along alpha, and the paper's R along samples."""
    alphas = len(application.alpha_dims)
    chunks_a_block = [-(-block[dim] // chunk[dim]) for dim in application.sizes]
    along_alpha = boxes.cut(boxes.whole(pending.shape[:alphas]), chunks_a_block[:alphas])
    along_samples = boxes.cut(boxes.whole(pending.shape[alphas:]), chunks_a_block[alphas:])
    scans, per_signal = bool(terms_of_kind(application.filter.terms, Integral)), application.shares_work_in_a_signal
    groups: Iterator[list[Box]]
    if scans and per_signal:
        groups = iter([[signals + samples for signals in along_alpha for samples in along_samples]])
    elif scans:
        groups = ([signals + samples for signals in along_alpha] for samples in along_samples)
    elif per_signal:
        groups = ([signals + samples for samples in along_samples] for signals in along_alpha)
    else:
        groups = ([signals + samples] for signals, samples in itertools.product(along_alpha, along_samples))
    slab: list[Box] = []
    for group in groups:
        slab += [box for place in group for box in _pending_boxes(pending, place)]
        if len(slab) >= max(_BLOCKS_A_SLAB, _BLOCKS_A_THREAD * workers.count * workers.threads):
            yield slab
            slab = []
    if slab:
        yield slab


def _pending_boxes(pending: Array, place: Box) -> list[Box]:
    """A few boxes that hold all the pending chunks of a block, and no finished one."""
    if not pending[place].any():
        return []
    around = tuple(
        slice(part.start + int(at.min()), part.start + int(at.max()) + 1)
        for part, at in zip(place, np.nonzero(pending[place]), strict=True)
    )
    if pending[around].all():
        return [around]
    halves = boxes.cut(around, boxes.halve(boxes.shape_of(around), [0] * len(around)))
    return [box for half in halves for box in _pending_boxes(pending, half)]


def _write_each(write: Writer, targets: list[Box], steps: Iterator[Array]) -> None:
    # Another thread waits for the disk, while this one computes the next.
    with ThreadPoolExecutor(1) as waiter:
        syncs = []
        for target in targets:
            write(target, next(steps))
            syncs.append(waiter.submit(write.sync, target))
        for sync in syncs:
            sync.result()
