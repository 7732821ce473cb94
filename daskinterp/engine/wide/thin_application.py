"""Applying thin factors: y is projected on the nodes' samples a block of components at a time, and x mixed likewise."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from dask.array.core import normalize_chunks
from dask.task_spec import TaskRef
from scipy.special import ndtri

from daskinterp.algebra.inverse import unit_scale
from daskinterp.algebra.moments import Marginals
from daskinterp.algebra.sample_space import orthogonal_parts
from daskinterp.algebra.uncertainty import Uncertainty
from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.application.blocking import Blocking, Blocks, check_chunk_names
from daskinterp.engine.application.factors import Factors
from daskinterp.engine.application.filter import Filter
from daskinterp.engine.application.filtering import inward
from daskinterp.engine.application.tasks import PART, Application
from daskinterp.engine.blas import on_one_thread
from daskinterp.engine.graph import Graph, inline
from daskinterp.engine.planning import shapes
from daskinterp.engine.planning.memory import Cost, task_memory
from daskinterp.engine.planning.shapes import Shape
from daskinterp.engine.reading.block import Block
from daskinterp.engine.reading.extracts import Extract, SlidingExtract
from daskinterp.engine.reading.sources import Source
from daskinterp.engine.wide.components import at_components, component_shape
from daskinterp.terms.base import OBSERVED, Geometry, Term
from daskinterp.workers import IDLE_WORKER, Workers

_MOST_VALUES, _MOST_MIXTURES = 2**22, 2**20


@dataclass(frozen=True, eq=False, kw_only=True)
class ThinApplication(Application):
    """Its regions span the components of x too, between alpha and the samples."""

    factors: Factors

    @cached_property
    def sizes(self) -> dict[str, int]:
        y = self.inputs.sources["y"]
        return {**{dim: y.variable.sizes[dim] for dim in y.alpha_dims}, **self.outputs, **self.inputs.geometry.samples}

    @property
    def outputs(self) -> dict[str, int]:
        return {dim: size for dim, size in self.components.items() if dim != PART}

    @property
    def shares_work_in_a_signal(self) -> bool:
        return True

    @cached_property
    def y_boxes(self) -> list[Box]:
        """Those of the right factor, if it has chunks."""
        right, y = self._source("right"), self.inputs.sources["y"]
        shape = component_shape(
            dict(zip(right.sample_dims, y.components.values(), strict=True)),
            None if right.in_memory else right,
            math.prod(right.variable.shape[:2]),
            _MOST_VALUES,
        )
        return boxes.cut(boxes.whole(y.components.values()), shape)

    def steps(self, graph: Graph, region: Box, sample_boxes: list[Box], length: int) -> Any:
        rows, box = self.split(region)
        outputs, samples = box[: len(self.outputs)], box[len(self.outputs) :]
        mixtures = graph.once(
            ("mixtures", rows.tobytes(), boxes.bounds(samples)), lambda: self._mixtures(graph, rows, samples)
        )
        own = (
            at_components(self.inputs, "y", outputs).block(graph, [OBSERVED], rows, samples)
            if self.factors.through.any()
            else None
        )
        left = self._source("left").extract(graph, np.zeros(1, int), outputs)
        arguments = graph.constant(self._mixing), mixtures, left, own, rows, outputs, samples
        sizes = dict(zip(self.sizes, boxes.shape_of(region), strict=True))
        order = (*self.alpha_dims, *self.components, *self.inputs.geometry.samples)
        shape = tuple((dict(self.components) | sizes)[dim] for dim in order)
        return inline(
            _one_step, inline(on_one_thread, _Mixing.estimate, *arguments), shape, tuple(map(order.index, self.dims))
        )

    def _mixtures(self, graph: Graph, rows: Rows, samples: Box) -> TaskRef:
        """(signal, mixed sample, sample), NaN where y is missing."""
        fitted, factors, parts = self.filter, self.factors, []
        kept = fitted.kept_observed.reshape(factors.mean.shape[1:])
        for box in self.y_boxes:
            block = at_components(self.inputs, "y", box).block(graph, [OBSERVED, *fitted.terms], rows, samples)
            right = self._source("right").extract(graph, np.arange(len(fitted.terms)), box)
            own = graph.once(
                ("projecting", boxes.bounds(box)),
                lambda box=box: graph.constant(  # type: ignore[misc]
                    _Projecting(
                        fitted.terms,
                        fitted.per_signal,
                        fitted.center,
                        box,
                        kept[box],
                        factors.mean[:, *box],
                        factors.precision[:, *box],
                    )
                ),
            )
            parts.append(graph.add("project", on_one_thread, _Projecting.of, own, block, right, rows, samples))
        total = graph.tree("project-merge", sum, parts, 8)
        coefficients = self.node_weights(graph, rows) if not fitted.per_signal else self._weights(graph, 0)
        return graph.add(
            "mixtures",
            on_one_thread,
            _mixtures,
            graph.constant(self._light),
            graph.constant(self.inputs.geometry),
            coefficients,
            rows,
            total,
        )

    @cached_property
    def _light(self) -> Filter:
        """Without what it has for each component."""
        none = np.zeros(0)
        return replace(
            self.filter, kept=(), kept_observed=none, kept_outputs=none, column_means=none, bounds=None, band=None
        )

    @cached_property
    def _mixing(self) -> "_Mixing":
        fitted, shape, band = self.filter, tuple(self.outputs.values()), self.filter.band
        errors, uncertainty = np.zeros((3, len(fitted.kept_outputs) * bool(band))), None
        if band:
            whole = band.uncertainty
            errors[:, fitted.kept_outputs] = whole.near, whole.far, whole.offset
            # At unit errors, it gives each signal's share of the fallback, and its drift.
            uncertainty = Uncertainty.plain(np.zeros(1), np.ones(1), len(whole.has_reference), 0)
            uncertainty = replace(
                uncertainty,
                far=np.ones(1),
                offset=np.ones(1),
                usual_gap=whole.usual_gap[:1],
                longest_gap=whole.longest_gap[:1],
            )
        bounds = None if fitted.bounds is None else inward(fitted.bounds, self.dtype).reshape(2, *shape)
        centre = np.where(fitted.kept_outputs.reshape(shape), self.factors.centre, np.nan)
        errors = errors.reshape(3, *shape) if band else errors
        return _Mixing(
            self._light,
            self.inputs.geometry,
            centre,
            self.factors.through,
            bounds,
            band.level if band else None,
            uncertainty,
            errors,
            self.dtype,
        )

    @property
    def weights_type(self) -> np.dtype:
        return self.weights.dtype

    def _source(self, side: str) -> Source:
        return self._sources[side]

    @cached_property
    def _sources(self) -> dict[str, Source]:
        sides = {"right": self.factors.right, "left": self.factors.left}
        return {
            side: Source(one, *(tuple(map(str, one.dims[at])) for at in (slice(1), slice(1, 2), slice(2, None))))
            for side, one in sides.items()
        }


@dataclass(frozen=True)
class ThinBlocking:
    """What `Blocking` is to other applications. A task takes enough signals to be worth reading the factors for."""

    application: ThinApplication
    workers: Workers

    def lazy_chunks(self) -> dict[str, tuple[int, ...]]:
        shape, sizes = self.block(self.stored_chunk({})), self.application.sizes
        self.cost(shape).check(self.workers)
        return {dim: normalize_chunks(shape[dim], (size,))[0] for dim, size in sizes.items()}

    def stored_chunk(self, asked: Mapping[str, int]) -> Shape:
        app, sizes = self.application, self.application.sizes
        check_chunk_names(asked, sizes)
        left, samples, y = app._source("left"), app.inputs.geometry.samples, app.inputs.sources["y"]
        outputs = component_shape(
            dict(zip(left.sample_dims, app.outputs.values(), strict=True)),
            None if left.in_memory else left,
            left.variable.shape[1],
            _MOST_VALUES,
        )
        chunk = (
            {dim: y.chunk[dim] for dim in app.alpha_dims} | dict(zip(app.outputs, outputs, strict=True)) | dict(samples)
        )
        chunk = shapes.shrink(chunk, dict.fromkeys(app.alpha_dims, 0), self._too_large)
        if app.filter.per_signal:  # its R comes from whole signals
            asked = {dim: length for dim, length in asked.items() if dim not in samples}
        else:
            chunk = shapes.shrink(chunk, dict.fromkeys(samples, 0), self._too_large)
        return chunk | {dim: min(length, sizes[dim]) for dim, length in asked.items()}

    def block(self, chunk: Shape) -> Shape:
        return shapes.enlarge(
            chunk, self.application.alpha_dims[::-1], self.application.sizes, lambda shape: not self._too_large(shape)
        )

    step = block

    def cost(self, chunk: Shape) -> Cost:
        app, block = self.application, self.block(chunk)
        rows, box = app.split(shapes.middle(block, app.sizes, list(app.sizes)))
        samples = box[len(app.outputs) :]
        extract = at_components(app.inputs, "y", app.y_boxes[0]).footprint([OBSERVED, *app.filter.terms], rows, samples)
        itemsize, parts = app.inputs.double.itemsize, app.components.get(PART, 1)
        own_products = (
            app.filter.per_signal * (len(rows) * len(app.filter.terms) * 10 + 8) * boxes.size_of(samples) ** 2
        )
        cores = math.prod(app.weights.shape[1:]) * min(len(app.weights) + 1, 6)
        matrices = itemsize * (4 * _MOST_VALUES + 10 * self._mixtures(block) + own_products + cores)
        memory = task_memory(extract, math.prod(block.values()) * parts * app.dtype.itemsize, 0, matrices)
        runs = shapes.count(block, {dim: size for dim, size in app.sizes.items() if dim not in app.outputs})
        read = runs * (len(app.y_boxes) * extract.decoded + app.factors.left.nbytes + app.factors.right.nbytes)
        written, tasks = (
            math.prod(app.sizes.values()) * parts * app.dtype.itemsize,
            runs * len(app.y_boxes) + shapes.count(block, app.sizes),
        )
        remedy = (
            "use a method other than the paper's, or fewer samples"
            if own_products
            else "store the input in smaller chunks"
        )
        return Cost("application", tasks, block, read, written, memory, IDLE_WORKER, remedy)

    def _mixtures(self, shape: Shape) -> int:
        app = self.application
        return max(app.weights.shape[1:]) * math.prod(size for dim, size in shape.items() if dim not in app.outputs)

    def _too_large(self, shape: Shape) -> bool:
        app = self.application
        components = max(boxes.size_of(app.y_boxes[0]), math.prod(shape[dim] for dim in app.outputs))
        values = components * math.prod(size for dim, size in shape.items() if dim not in app.outputs)
        return self._mixtures(shape) > _MOST_MIXTURES or values > min(4 * _MOST_VALUES, self.workers.block_target // 16)


@dataclass(frozen=True, eq=False)
class _Projecting:
    """For one box of y's components."""

    terms: tuple[Term, ...]
    with_own_products: bool
    center: bool
    box: Box
    kept: Array
    mean: Array
    precision: Array

    def of(self, block: Block, extract: Extract | SlidingExtract, rows: Rows, samples: Box) -> Array:
        """(signal, term, node sample, sample); then, for the paper's filter, each term's products with itself."""
        right = extract.held.take(np.arange(len(self.terms)), self.box)
        size, count, kept = right.shape[1], boxes.size_of(samples), self.kept.ravel()
        double = np.result_type(right, self.mean, float, *(one.dtype for one in block.extracts.values()))
        found = np.empty((len(rows), len(self.terms), size + count * self.with_own_products, count), double)
        for number, term in enumerate(self.terms):
            mean = self.mean[number].ravel()
            factor = np.nan_to_num(
                (right[number].reshape(size, -1) - mean).conj() * self.precision[number].ravel(), copy=False
            )
            for signal, row in enumerate(rows[:, None]):
                own, values = (one.reshape(len(kept), count) for one in block.values([OBSERVED, term], row, samples))
                centred = values - mean[:, None].astype(double)
                missing: Any = np.zeros(count, bool) if block.complete else np.isnan(own[kept]).any(axis=0)
                if not block.complete:
                    np.nan_to_num(centred, copy=False)
                centred[~kept] = 0
                np.matmul(factor, centred, out=found[signal, number, :size])
                if self.with_own_products:
                    found[signal, number, size:] = _own_products(centred, mean, ~missing, self.center)
                found[signal, number, :size, missing] = np.nan
        return found


def _own_products(centred: Array, mean: Array, usable: Array, center: bool) -> Array:
    """At the signal's own unit variance. Only ranks depend on that scale, so other blocks' gaps may be ignored."""
    if not usable.any():
        return np.zeros((len(usable),) * 2)
    shift, count = centred[:, usable].mean(axis=1), np.array(usable.sum())
    scale = unit_scale(Marginals(count, count, mean + shift, centred[:, usable].var(axis=1), count > 0), center)
    z = (centred - center * shift[:, None]) * scale[:, None]
    return z.conj().T @ z


def _mixtures(fitted: Filter, geometry: Geometry, weights: Any, rows: Rows, projections: Array) -> Array:
    found = np.full((len(rows), fitted.intercepts.shape[1], projections.shape[-1]), np.nan, projections.dtype)
    for signal, row in enumerate(rows[:, None]):
        own, usable = projections[signal], np.flatnonzero(~np.isnan(projections[signal, 0, 0]))
        if not fitted.per_signal:
            (core,), (offset,) = weights.at(geometry, row)
            found[signal] = core @ own.reshape(-1, own.shape[-1]) + offset[:, None]
        elif len(usable):
            size = len(found[signal])
            parts = orthogonal_parts(own[:, :size, usable], own[:, size + usable[:, None], usable], fitted.center)
            offset = fitted.blend(geometry, row).of(fitted.intercepts)[0]
            found[signal][:, usable] = weights[0] @ parts.reshape(-1, len(usable)) + offset[:, None]
    return found


@dataclass(frozen=True, eq=False)
class _Mixing:
    """Arrays are by component of x. The centre is NaN for one that is missing."""

    filter: Filter
    geometry: Geometry
    centre: Array
    through: Array
    bounds: Array | None
    level: float | None
    uncertainty: Uncertainty | None
    errors: Array  # near, far and lasting
    dtype: np.dtype

    def estimate(
        self, mixtures: Array, extract: Extract | SlidingExtract, y: Block | None, rows: Rows, box: Box, samples: Box
    ) -> Array:
        """(signal, part, output, sample)."""
        centre = self.centre[box].reshape(-1, 1)
        left = np.nan_to_num(extract.held.take(np.zeros(1, int), box).reshape(mixtures.shape[1], -1).T) - centre
        found = np.empty((len(rows), 4 if self.level else 1, len(centre), mixtures.shape[-1]), self.dtype)
        through = self.filter.blend(self.geometry, rows).of(self.through)
        for signal, row in enumerate(rows[:, None]):
            estimate = left @ mixtures[signal]
            estimate += centre
            if y is not None:
                estimate += through[signal] * (y.values([OBSERVED], row, samples)[0].reshape(estimate.shape) - centre)
            found[signal, 0] = estimate
        if self.level:
            self._add_band(found, rows, box, ~np.isnan(mixtures[:, :1]))
        if self.bounds is not None:
            np.clip(found[:, :3], *self.bounds[:, *box].reshape(2, -1, 1), out=found[:, :3])
        return found

    def _add_band(self, found: Array, rows: Rows, box: Box, observed: Array) -> None:
        assert self.uncertainty and self.level and self.geometry.nodes is not None
        fallen, drift, untested = self.uncertainty.by_distance(self.geometry.nodes, self.geometry.alpha.points(rows))
        near, far, offset = self.errors[:, *box].reshape(3, -1)
        half = ndtri((1 + self.level) / 2) * np.sqrt(near + fallen * (far - near) + drift * offset)[..., None]
        # The same in every box of outputs, since they all write one chunk of marks.
        found[:, 1], found[:, 2], found[:, 3] = found[:, 0] - half, found[:, 0] + half, untested[..., None] & observed


def _one_step(values: Array, shape: tuple[int, ...], axes: tuple[int, ...]) -> Iterator[Array]:
    yield values.reshape(shape).transpose(axes)


def blocking_of(application: Application, workers: Workers) -> Blocks:
    return (
        ThinBlocking(application, workers)
        if isinstance(application, ThinApplication)
        else Blocking(application, workers)
    )


def with_factors(application: Application, factors: Factors | None) -> Application:
    own = {one.name: getattr(application, one.name) for one in fields(application)}
    return application if factors is None else ThinApplication(**own, factors=factors)
