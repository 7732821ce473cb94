"""The chunks of the estimate, the blocks that compute them, and what those cost."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from dask.array.core import normalize_chunks

from daskinterp.engine import shapes
from daskinterp.engine.application import Application
from daskinterp.engine.block import halo_of
from daskinterp.engine.memory import Cost, Workers, remedy, task_memory
from daskinterp.engine.shapes import Shape
from daskinterp.engine.sources import Footprint

_MANY_CHUNKS = 1024
_SMALL = 8 * 2**20
_FEWEST_SAMPLES = 1024
# A block reads its halo again, so it should hold several times as many signals.
_SIGNALS_A_BLOCK = 8


@dataclass(frozen=True)
class Blocking:
    application: Application
    workers: Workers

    def lazy_chunks(self) -> dict[str, tuple[int, ...]]:
        """For `model.apply`: y's own chunks where they will do, and never joined along alpha."""
        y = self.application.inputs.sources["y"]
        if y.in_dask or "preferred_chunks" in y.variable.encoding:
            shape = self._joined(self._input_chunk_that_fits, self._sample_dims[::-1])
        else:
            shape = self.block(self._input_chunk_that_fits)
        self.cost(shape).check(self.workers)
        return {
            dim: y.variable.chunksizes[dim]
            if y.in_dask and shape[dim] == y.chunk[dim] and all(y.variable.chunksizes[dim])
            else normalize_chunks(shape[dim], (size,))[0]
            for dim, size in self.application.sizes.items()
        }

    def stored_chunk(self) -> Shape:
        """For a store: y's chunk, cut if it is huge, and joined with others if there are many tiny ones."""
        return self._joined(self._input_chunk_that_fits, self._sample_dims[::-1] + self._alpha_dims[::-1])

    def block(self, chunk: Shape) -> Shape:
        """What one task computes: a whole number of chunks."""
        sizes, stored = self.application.sizes, self.application.inputs.sources["y"].chunk
        enough = 4 * self.workers.count * self.workers.threads

        def covers_a_stored_chunk(shape: Shape) -> bool:
            needed = all(shape[dim] == chunk[dim] or shape[dim] < 2 * stored[dim] for dim in sizes)
            return needed and self.cost(shape).task_memory <= self.workers.task_limit

        def worthwhile(shape: Shape) -> bool:
            return self._size(shape) <= (
                self.workers.block_target if shapes.count(shape, sizes) >= enough else _SMALL
            )

        def few_signals(shape: Shape) -> bool:
            return all(
                shape[dim] <= _SIGNALS_A_BLOCK * stored[dim] for dim in self._alpha_dims
            ) and worthwhile(shape)

        shape = shapes.enlarge(chunk, sizes, sizes, covers_a_stored_chunk)
        whole_signals = shape | {dim: sizes[dim] for dim in self._sample_dims}
        # Whole signals spare the paper's filter a second pass.
        if self.application.filter.per_signal and self._size(whole_signals) <= self.workers.block_target:
            shape = whole_signals
        shape = shapes.enlarge(shape, self._alpha_dims[::-1], sizes, few_signals)
        return shapes.enlarge(shape, self._sample_dims[::-1] + self._alpha_dims[::-1], sizes, worthwhile)

    def cost(self, block: Shape) -> Cost:
        app = self.application
        window, width = self._footprint(block), sum(app.filter.widths)
        signals, *piece = app.filter.pieces(app.inputs.frame, [block[dim] for dim in self._sample_dims])
        signals = min(signals, self._signals(block))
        itemsize = (app.inputs.double if app.filter.per_signal else app.dtype).itemsize
        one_filter = math.prod(app.weights.shape[1:]) * itemsize
        if app.filter.per_signal:
            matrices = (
                int(signals * (3.1 * width**2 * itemsize + one_filter)) + one_filter + self._first_pass(block)
            )
        else:
            nearby = min(
                len(app.weights), 2 + len(app.weights) * self._signals(block) // self._signals(app.sizes)
            )
            matrices = one_filter * (2 * max(nearby, min(app.nodes_a_key, len(app.weights))) + 3 * signals)
        memory = task_memory(
            window, self._written(block), signals * width * math.prod(piece) * itemsize, matrices
        )
        tasks = shapes.count(block, app.sizes) * (2 if self._first_pass(block) else 1)
        driver = 64 * self._signals(app.sizes)
        return Cost(
            "application",
            tasks,
            block,
            tasks * window.decoded,
            self._written(app.sizes),
            memory,
            driver,
            remedy(window, matrices),
        )

    @cached_property
    def _input_chunk_that_fits(self) -> Shape:
        stored = self.application.inputs.sources["y"].chunk
        shape = {dim: stored[dim] for dim in self.application.sizes}
        frame, alphas = self.application.inputs.frame, dict.fromkeys(self._alpha_dims, 0)
        samples = dict(zip(self._sample_dims, halo_of(self.application.filter.terms, frame), strict=True))

        def too_large(shape: Shape) -> bool:
            return self._size(shape) > self.workers.block_target

        shape = shapes.shrink(shape, alphas, too_large, _SIGNALS_A_BLOCK)
        shape = shapes.shrink(shape, samples, too_large, _FEWEST_SAMPLES)
        return shapes.shrink(shape, alphas, too_large)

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
        return list(self.application.inputs.frame.samples)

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
        return max(
            1, 4 * (self._signals(shape) - 1) * sum(app.filter.widths) ** 2 * app.inputs.double.itemsize
        )

    def _size(self, shape: Shape) -> int:
        return self._footprint(shape).held + self._written(shape) + self._first_pass(shape)

    def _footprint(self, shape: Shape) -> Footprint:
        app = self.application
        rows, box = app.split(shapes.middle(shape, app.sizes, list(app.sizes)))
        return app.inputs.footprint(app.filter.terms_read, rows, box)
