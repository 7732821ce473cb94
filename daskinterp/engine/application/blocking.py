"""The chunks of the estimate, the blocks that compute them, and what those cost."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

from dask.array.core import normalize_chunks

from daskinterp.engine.application.tasks import Application
from daskinterp.engine.planning import shapes
from daskinterp.engine.planning.memory import Cost, remedy, task_memory
from daskinterp.engine.planning.shapes import Shape
from daskinterp.engine.reading.block import halo_of, scratch_of
from daskinterp.engine.reading.sources import Footprint
from daskinterp.errors import InputError, suggestion
from daskinterp.workers import IDLE_WORKER, Workers

_MANY_CHUNKS = 1024
_SMALL = 8 * 2**20
_FEWEST_SAMPLES = 1024
_FEWEST_SIGNALS = 8
_SMALLEST_TILE = 256**2
_WIDE_HALO, _HALOS_ACROSS = 32, 16
_STEP = 32 * 2**20
# Longer blocks would save little reading, and lose more work in a crash.
_STEPS_A_BLOCK, _SIGNALS_A_BLOCK = 32, 2**15
_DRIVER_BYTES_A_SIGNAL = 200


class Blocks(Protocol):
    """What the writer, the lazy estimate and the plan ask of a `Blocking`."""

    @property
    def application(self) -> Application: ...

    @property
    def workers(self) -> Workers: ...

    def lazy_chunks(self) -> dict[str, tuple[int, ...]]: ...

    def stored_chunk(self, asked: Mapping[str, int]) -> Shape: ...

    def step(self, chunk: Shape) -> Shape: ...

    def block(self, chunk: Shape) -> Shape: ...

    def cost(self, chunk: Shape) -> Cost: ...


def check_chunk_names(asked: Mapping[str, int], sizes: Mapping[str, int]) -> None:
    for dim in asked:
        if dim not in sizes:
            raise InputError(
                f"estimate.chunks names {dim!r}, which is no alpha or sample dimension. " + suggestion(dim, sizes)
            )


@dataclass(frozen=True)
class Blocking:
    application: Application
    workers: Workers
    _footprints: dict[tuple[int, ...], Footprint] = field(default_factory=dict, compare=False, repr=False)

    def lazy_chunks(self) -> dict[str, tuple[int, ...]]:
        """For `model.apply`: y's own chunks where they will do, and never joined along alpha."""
        y = self.application.inputs.sources["y"]
        if y.in_dask or "preferred_chunks" in y.variable.encoding:
            shape = self._beyond_halo(self._joined(self._input_chunk_that_fits, self._sample_dims[::-1]))
        else:
            shape = self.step(self._input_chunk_that_fits)
        self._cost(shape, shape).check(self.workers)
        return {
            dim: y.variable.chunksizes[dim]
            if y.in_dask and shape[dim] == y.chunk[dim] and all(y.variable.chunksizes[dim])
            else normalize_chunks(shape[dim], (size,))[0]
            for dim, size in self.application.sizes.items()
        }

    def stored_chunk(self, asked: Mapping[str, int]) -> Shape:
        """For a store, where not `asked`: y's chunk, cut if it is huge, and joined if there are many tiny ones."""
        sizes = self.application.sizes
        check_chunk_names(asked, sizes)
        chunk = self._joined(self._input_chunk_that_fits, self._sample_dims[::-1] + self._alpha_dims[::-1])
        # An unchunked file is read by rows, which would make a great many files of the smallest grid.
        rows = [dim for dim in self._sample_dims[-2::-1] if chunk[dim] == 1]
        chunk = shapes.enlarge(chunk, rows, sizes, lambda shape: self._size(shape) <= _SMALL // 8)
        return chunk | {dim: min(length, sizes[dim]) for dim, length in asked.items()}

    def step(self, chunk: Shape) -> Shape:
        """What a task holds at one time: a whole number of chunks."""
        sizes, stored = self.application.sizes, self.application.inputs.sources["y"].chunk
        # An extract that cannot slide reads its halo again, and a first pass has a result for each step.
        small_steps = self._slides and not self._first_pass(chunk)
        target = min(_STEP, self.workers.block_target) if small_steps else self.workers.block_target

        def covers_a_stored_chunk(shape: Shape) -> bool:
            needed = all(shape[dim] == chunk[dim] or shape[dim] < 2 * stored[dim] for dim in sizes)
            modest = self._first_pass(shape) <= self.workers.block_target / 2
            return needed and modest and self._fits(shape, shape)

        def worthwhile(shape: Shape) -> bool:
            small = self._size(shape) <= (target if self._leaves_enough_tasks(shape) else _SMALL)
            return small and self._fits(shape, shape)

        shape = self._beyond_halo(shapes.enlarge(chunk, sizes, sizes, covers_a_stored_chunk))
        whole_signals = shape | {dim: sizes[dim] for dim in self._sample_dims}
        # Whole signals spare the paper's filter a second pass.
        if self.application.filter.per_signal and self._size(whole_signals) <= self.workers.block_target:
            shape, target = whole_signals, min(_STEP, target) if self._slides else target
        return shapes.enlarge(shape, self._sample_dims[::-1] + self._alpha_dims[::-1], sizes, worthwhile)

    def block(self, chunk: Shape) -> Shape:
        """What one task computes: a run of steps along alpha, so that it seldom reads a halo twice."""
        step, along = self.step(chunk), self._alpha_dims[0]

        def worthwhile(block: Shape) -> bool:
            return (
                block[along] <= _STEPS_A_BLOCK * step[along]
                and self._signals(block) <= _SIGNALS_A_BLOCK
                and self._first_pass(block) <= _STEP
                and self._leaves_enough_tasks(block)
                and self._fits(step, block)
            )

        return shapes.enlarge(step, [along] * self._slides, self.application.sizes, worthwhile)

    def cost(self, chunk: Shape) -> Cost:
        """Of writing the estimate in these chunks."""
        return self._cost(self.step(chunk), self.block(chunk))

    def _cost(self, step: Shape, block: Shape) -> Cost:
        app, extract = self.application, self._footprint(step)
        if block != step and self._signals(app.inputs.sources["y"].chunk) > 1:
            # Moving on, a task keeps its halo's chunks whole.
            extract = extract._replace(held=max(extract.held, min(extract.decoded, 3 * extract.held)))
        signals, *piece = app.filter.pieces(app.inputs.geometry, [step[dim] for dim in self._sample_dims])
        signals, width = min(signals, self._signals(step)), sum(app.filter.widths)
        stacked = app.filter.width_held([step[dim] for dim in self._sample_dims])
        itemsize = (app.inputs.double if app.filter.per_signal else app.dtype).itemsize
        one_filter = math.prod(app.weights.shape[1:]) * itemsize
        if app.filter.per_signal:
            # Two covariances and their merge; or one, its factors and B.
            covariance = width**2 * itemsize
            each = max(3.1 * covariance, 2.4 * covariance + one_filter)
            matrices = int(signals * each) + one_filter + self._first_pass(block)
        else:
            nearby = 2 + len(app.weights) * self._signals(block) // self._signals(app.sizes)
            matrices = one_filter * (2 * min(len(app.weights), max(nearby, app.nodes_a_key)) + 3 * signals)
        if app.table is not None:
            filters, groups = app.table_rows(*app.split(shapes.middle(block, app.sizes, list(app.sizes))))
            table = app.table.footprint(filters, groups)
            # Another block may need one filter more, the one for alphas far from the nodes.
            matrices += table.held * (len(filters) + 1) // len(filters) + table.blocks
        # Only the stack is in double precision, and the terms are in the data's.
        piece_bytes = signals * stacked * math.prod(piece) * (itemsize + 3 * app.dtype.itemsize) // 4
        if app.filter.band:
            # Its working arrays are in double precision: a few of y, and a few more of the estimate.
            columns = 3 * len(app.filter.kept_observed) + 8 * len(app.filter.kept_outputs)
            piece_bytes += signals * math.prod(piece) * columns * 8 // 4
        memory = task_memory(extract, self._written(step), piece_bytes, matrices)
        memory += scratch_of(app.filter.terms_read, app.inputs.geometry, signals, piece)
        tasks = shapes.count(block, app.sizes) * (2 if self._first_pass(block) else 1)
        read, written = tasks * self._footprint(block).decoded, self._written(app.sizes)
        driver = IDLE_WORKER + _DRIVER_BYTES_A_SIGNAL * self._signals(app.sizes)
        return Cost("application", tasks, block, read, written, memory, driver, remedy(extract, matrices))

    def _fits(self, step: Shape, block: Shape) -> bool:
        return self._cost(step, block).task_memory <= self.workers.task_limit

    def _leaves_enough_tasks(self, shape: Shape) -> bool:
        return shapes.count(shape, self.application.sizes) >= 4 * self.workers.count * self.workers.threads

    @cached_property
    def _slides(self) -> bool:
        return self.application.inputs.slides(self.application.filter.terms_read)

    @cached_property
    def _input_chunk_that_fits(self) -> Shape:
        stored = self.application.inputs.sources["y"].chunk
        shape = {dim: stored[dim] for dim in self.application.sizes}
        geometry, alphas = self.application.inputs.geometry, dict.fromkeys(self._alpha_dims, 0)
        samples = dict(zip(self._sample_dims, halo_of(self.application.filter.terms, geometry), strict=True))

        def too_large(shape: Shape) -> bool:
            return self._size(shape) > self.workers.block_target

        shape = shapes.shrink(shape, alphas, too_large, _FEWEST_SIGNALS)
        shape = shapes.shrink(shape, samples, too_large, _FEWEST_SAMPLES)
        if scratch_of(self.application.filter.terms, geometry, 1, [1] * len(samples)):
            shape = shapes.shrink(shape, samples, lambda shape: not self._fits(shape, shape), _SMALLEST_TILE)
        return shapes.shrink(shape, alphas, too_large)

    def _beyond_halo(self, shape: Shape) -> Shape:
        """Enlarged evenly along the samples, as memory allows, while a wide halo would be much of the work."""
        app = self.application
        halo = dict(zip(self._sample_dims, halo_of(app.filter.terms, app.inputs.geometry), strict=True))
        wanted = {dim: min(app.sizes[dim], _HALOS_ACROSS * by) for dim, by in halo.items() if by >= _WIDE_HALO}
        while short := [dim for dim in wanted if shape[dim] < wanted[dim]]:
            dim = min(short, key=shape.__getitem__)
            larger = shape | {dim: min(2 * shape[dim], app.sizes[dim])}
            if self._size(larger) > self.workers.block_target or not self._fits(larger, larger):
                break
            shape = larger
        return shape

    def _joined(self, shape: Shape, dims: list[str]) -> Shape:
        sizes = self.application.sizes
        if shapes.count(shape, sizes) <= _MANY_CHUNKS:
            return shape
        limit = min(_SMALL, self.workers.block_target)
        return shapes.enlarge(
            shape, dims, sizes, lambda shape: self._size(shape) <= limit and shapes.count(shape, sizes) >= 32
        )

    @property
    def _alpha_dims(self) -> list[str]:
        return list(self.application.alpha_dims)

    @property
    def _sample_dims(self) -> list[str]:
        return list(self.application.inputs.geometry.samples)

    def _signals(self, shape: Mapping[str, int]) -> int:
        return math.prod(shape[dim] for dim in self._alpha_dims)

    def _written(self, shape: Mapping[str, int]) -> int:
        app = self.application
        return math.prod(shape.values()) * math.prod(app.components.values()) * app.dtype.itemsize

    def _first_pass(self, shape: Shape) -> int:
        """The moments that a block holds while the paper's filter waits for the rest of its signals."""
        app = self.application
        if not app.filter.per_signal or all(shape[dim] == app.sizes[dim] for dim in self._sample_dims):
            return 0
        return max(1, 4 * (self._signals(shape) - 1) * sum(app.filter.widths) ** 2 * app.inputs.double.itemsize)

    def _size(self, shape: Shape) -> int:
        return self._footprint(shape).held + self._written(shape) + self._first_pass(shape)

    def _footprint(self, shape: Shape) -> Footprint:
        app = self.application
        if (key := tuple(shape[dim] for dim in app.sizes)) not in self._footprints:
            rows, box = app.split(shapes.middle(shape, app.sizes, list(app.sizes)))
            self._footprints[key] = app.inputs.footprint(app.filter.terms_read, rows, box)
        return self._footprints[key]
