"""Terms for moving pictures. The last two sample dimensions are a picture's rows and columns."""

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError
from daskinterp.terms.base import OBSERVED, REFERENCE, Geometry, Term, Values, number
from daskinterp.terms.carried import Carried

if TYPE_CHECKING:
    from daskinterp.algebra.pictures.following import Follower

MOST_CHANNELS, _MOST_FRAMES, _REFERENCES = 8, 15, 2
# How far a pixel's value depends on others: through the gate, the cells that offer its vector, the vector, the guide.
_FOLLOWING, _ALIGNING, _CLASSIFYING = 72, 44, 10


class PictureTerm(Term):
    """What these terms share. They need the model's optics, which the fit learns first."""

    kind: str
    planes: int
    #: How far it reaches within a picture.
    halo: int

    def __init__(self, frames: int = 5) -> None:
        self.frames: int = number(frames, "The number of frames on each side", whole=True, least=0)
        if self.frames > _MOST_FRAMES:
            raise InputError(f"{self!r} follows more than {_MOST_FRAMES} frames on each side. Give fewer.")

    def arguments(self) -> dict[str, Any]:
        return {"frames": self.frames}

    def spec(self) -> dict[str, Any]:
        return {self.kind: self.arguments()}

    @property
    def shaped_like(self) -> str:
        return self.kind

    def components(self, geometry: Geometry) -> dict[str, int]:
        return {"plane": self.planes, "channel": geometry.width(OBSERVED)}

    def reach(self, geometry: Geometry, dim: str) -> int:
        return self.halo if dim in list(geometry.samples)[-2:] else 0

    def check(self, geometry: Geometry) -> None:
        if len(geometry.alpha.names) > 1 or len(geometry.samples) < 2:
            raise InputError(
                f"{self!r} needs one dimension of alpha, and a picture's rows and columns as the last samples."
            )
        if not geometry.width(OBSERVED) == geometry.width(REFERENCE) <= MOST_CHANNELS:
            raise InputError(f"{self!r} needs y and x to have the same channels, and at most {MOST_CHANNELS}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self.arguments().items())})"


class Follow(PictureTerm):
    """y merged with up to `frames` neighbours on each side, each moved onto it and weighted by how well it agrees.

    So it averages along motion, and not across a cut, an occlusion or a brief event. For each channel it
    has five planes: the merged picture, the frame itself, a mean of the nearest, a lenient mean, and the weight.
    """

    kind, planes, halo, scratch = "follow", 5, _FOLLOWING, 20

    @property
    def children(self) -> tuple[Term, ...]:
        return (OBSERVED,)

    def requests(self, geometry: Geometry, rows: Rows) -> list[tuple[Term, Rows]]:
        return [
            (OBSERVED, geometry.alpha.step(rows, geometry.alpha.names[0], step)) for step in (0, *self._steps(geometry))
        ]

    def evaluate(self, values: Values, rows: Rows) -> Array:
        follower, found = follower_of(values), []
        for place in places_of(values):
            # One signal needs each neighbour once, and keeps none.
            @functools.lru_cache(maxsize=2 * self.frames + 2 if len(rows) > 1 else 0)
            def prepared(row: int, place: Any = place) -> Any:
                return follower.prepare(values.read("y", np.array([row]))[0][:, *place], follower.optics.y_line)

            found.append(
                [
                    follower.merge_frames(
                        prepared(row),
                        ((away, prepared(other)) for away, other in self._neighbours(values.geometry, row)),
                    )
                    for row in rows.tolist()
                ]
            )
        return as_block(values, found)

    def _steps(self, geometry: Geometry) -> list[int]:
        return [step for step in range(-self.frames, 1 if geometry.causal else self.frames + 1) if step]

    def _neighbours(self, geometry: Geometry, row: int) -> Iterator[tuple[int, int]]:
        """How far off each is, and its row. Beyond the record's ends there are none."""
        alpha = geometry.alpha
        order, rank = alpha.order(alpha.names[0]), int(alpha.rank(np.array([row]), alpha.names[0])[0])
        return ((abs(step), int(order[rank + step])) for step in self._steps(geometry) if 0 <= rank + step < len(order))


class Aligned(PictureTerm):
    """The references of the two nearest nodes, moved onto `Follow(frames)` and kept only where they agree with it.

    The model keeps a copy of them, and while fitting at a node they come from the other nodes. For each channel
    it has five planes: what they would add under a strict gate and under a lenient one, the trust in them, and
    under two gates what the nodes' y lacked, where that y is like this one.
    """

    kind, planes, halo, scratch = "aligned", 5, _FOLLOWING + _ALIGNING, 34

    @functools.cached_property
    def children(self) -> tuple[Follow, Carried, Carried]:  # type: ignore[override]
        return Follow(self.frames), Carried("x"), Carried("y")

    def requests(self, geometry: Geometry, rows: Rows) -> list[tuple[Term, Rows]]:
        followed, *carried = self.children
        return [
            (followed, rows),
            *((one.at_nodes, nodes) for one in carried for nodes in _nearest_nodes(geometry, rows).clip(0).T),
        ]

    def evaluate(self, values: Values, rows: Rows) -> Array:
        follower, (followed, *carried) = follower_of(values), self.children
        merged, nearest, found = planes_of(values, followed, rows)[:, 0], _nearest_nodes(values.geometry, rows), []
        for place in places_of(values):

            @functools.lru_cache(maxsize=_REFERENCES if len(rows) > 1 else 0)
            def prepared(node: int, place: Any = place) -> Any:
                lines = follower.optics.x_line, follower.optics.y_line
                return tuple(
                    follower.prepare(values(one.at_nodes, np.array([node]))[0][:, *place], line, sharp=True)
                    for one, line in zip(carried, lines, strict=True)
                )

            found.append(
                [
                    follower.align_references(own[:, *place], (prepared(node) for node in sorted(nodes) if node >= 0))
                    for own, nodes in zip(merged, nearest.tolist(), strict=True)
                ]
            )
        return as_block(values, found)


class ByClass(PictureTerm):
    """x as a filter for each class of pixel estimates it from `Follow(frames)` and, with `carried`, `Aligned(frames)`.

    Classes part by the strength and angle of the edge, and by how much agreed. The fit learns their filters
    before its own, and at a node uses those that never saw it.
    """

    kind, planes, halo, scratch = "by_class", 1, _FOLLOWING + _ALIGNING + _CLASSIFYING, 42
    estimates_x = True

    def __init__(self, frames: int = 5, *, carried: bool = False) -> None:
        self.carried = bool(carried)
        super().__init__(frames)

    def arguments(self) -> dict[str, Any]:
        return {"frames": self.frames, "carried": self.carried}

    @functools.cached_property
    def children(self) -> tuple[Term, ...]:  # type: ignore[override]
        return (Follow(self.frames), Aligned(self.frames))[: 1 + self.carried]

    def pictures(self, values: Values, rows: Rows) -> Iterator[tuple[int, Any, Array, Array | None]]:
        """For each picture: which signal, its place among the other samples, and the planes of each child."""
        followed, *aligned = (planes_of(values, child, rows) for child in self.children)
        for signal in range(len(rows)):
            for place in places_of(values):
                yield (
                    signal,
                    place,
                    followed[signal][..., *place, :, :],
                    aligned[0][signal][..., *place, :, :] if aligned else None,
                )

    def evaluate(self, values: Values, rows: Rows) -> Array:
        from daskinterp.algebra.pictures.classifying import Measures, feature_planes, filter_by_class

        follower, filters = follower_of(values), values.learned.class_filters[self.key]
        (offsets, spreads), sets = follower.optics.x_line.astype(values.precision), self._sets(values, rows)
        found = np.empty((len(rows), len(offsets), *(part.stop - part.start for part in values.box)), values.precision)
        plane = np.empty(follower.shape, np.float32)
        for signal, place, followed, aligned in self.pictures(values, rows):
            classes = Measures.of(follower.grey(followed[0]), followed, aligned).classes(filters.thresholds)
            for channel, weights in enumerate(filters.weights[sets[signal]]):
                filter_by_class(*feature_planes(followed, aligned, channel), classes, weights, plane)
                np.multiply(plane, spreads[channel], out=found[signal, channel, *place])
                found[signal, channel, *place] += offsets[channel]
        return found

    def _sets(self, values: Values, rows: Rows) -> Array:
        """Which set of filters each signal gets."""
        geometry, parts = values.geometry, values.learned.parts.get(self.key)
        assert geometry.nodes is not None
        if parts is not None and geometry.node_rows is not None:
            return parts[np.argmax(geometry.node_rows == rows[:, None], axis=1)]
        latest = geometry.nodes.blend(geometry.alpha.points(rows)).nodes[:, 0] * geometry.causal
        return np.minimum(latest, len(values.learned.class_filters[self.key].weights) - 1)


def follower_of(values: Values) -> "Follower":
    from daskinterp.algebra.pictures.following import Follower

    assert values.learned.optics is not None
    *_, down, across = values.box
    return Follower(
        values.learned.optics, (down.start, across.start), (down.stop - down.start, across.stop - across.start)
    )


def places_of(values: Values) -> list[Any]:
    """Each picture of a signal, such as each plane of a volume."""
    return list(np.ndindex(*(part.stop - part.start for part in values.box[:-2])))


def planes_of(values: Values, term: Term, rows: Rows) -> Array:
    """(signal, plane, channel, *samples)."""
    block = values(term, rows)
    return block.reshape(len(rows), -1, values.geometry.width(OBSERVED), *block.shape[2:])


def as_block(values: Values, found: list[list[Array]]) -> Array:
    """From (plane, channel, row, column) for each place and signal."""
    stacked = found[0][0][None, None] if len(found) == len(found[0]) == 1 else np.array(found)
    shape = [part.stop - part.start for part in values.box]
    return np.moveaxis(stacked, 0, 3).reshape(len(found[0]), -1, *shape)


def _nearest_nodes(geometry: Geometry, rows: Rows) -> Array:
    """(signal, reference), and -1 where there is none to be had."""
    assert geometry.nodes is not None
    away = geometry.alpha.points(rows) - geometry.nodes.points[:, 0]
    barred = (away < 0) & geometry.causal | (
        False if geometry.node_rows is None else geometry.node_rows == rows[:, None]
    )
    nearest = np.argsort(np.where(barred, np.inf, abs(away)), axis=1, kind="stable")[:, :_REFERENCES]
    return np.where(np.take_along_axis(barred, nearest, axis=1), -1, nearest)
