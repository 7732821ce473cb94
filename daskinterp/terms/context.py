"""What a table of readings offers beside the readings: the next window, the time of day, and directions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import binary_opening

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError
from daskinterp.terms.base import Geometry, Operator, Remembering, Term, Values, number

# The end of the signal before lies at the far end of the sample dimension.
_WHOLE_SIGNAL = 2**40
_SAME_SPACING = 0.1


class RunOn(Operator):
    """A term along the samples, which reads on into the next signal in place of stopping at the edge.

    It does so between signals of `samples` samples that lie `spacing` apart in alpha, and in a causal
    fit only into the earlier one. Elsewhere the samples beyond the edge count as missing.
    """

    kind = "run_on"

    def __init__(self, spacing: float, samples: int) -> None:
        self.spacing: float = number(spacing, "The spacing of the signals", least=0)
        self.samples: int = number(samples, "The number of samples", whole=True, least=1)

    def arguments(self) -> dict[str, Any]:
        return {"spacing": self.spacing, "samples": self.samples}

    @property
    def follows_y(self) -> bool:
        return self.inner.follows_y

    def check(self, geometry: Geometry) -> None:
        if len(geometry.alpha.names) > 1 or len(geometry.own_samples) != 1:
            raise InputError(f"{self!r} needs one dimension of alpha, and one of samples.")

    def reach(self, geometry: Geometry, dim: str) -> int:
        return self.inner.reach(geometry, dim) if dim in geometry.groups else _WHOLE_SIGNAL

    def requests(self, geometry: Geometry, rows: Rows) -> list[tuple[Term, Rows]]:
        return [(self.inner, at) for at in (rows, *(self.beside(geometry, rows, way) for way in (-1, 1)))]

    def evaluate(self, values: Values, rows: Rows) -> Array:
        ((dim, size),) = values.geometry.own_samples.items()
        pad = min(self.inner.reach(values.geometry, dim), size)
        found = _Continued(values, self, pad)(self.inner, rows)[..., pad : pad + size]
        return found.astype(
            np.result_type(values.precision, np.complex64) if np.iscomplexobj(found) else values.precision
        )

    def beside(self, geometry: Geometry, rows: Rows, way: int) -> Rows:
        """The signal that each one runs on into; itself if there is none."""
        if (way > 0 and geometry.causal) or [*geometry.own_samples.values()] != [self.samples]:
            return rows
        alpha = geometry.alpha
        others = alpha.step(rows, alpha.names[0], way)
        apart = abs(alpha.points(others) - alpha.points(rows))[:, 0]
        return np.where(abs(apart - self.spacing) <= _SAME_SPACING * self.spacing, others, rows)


@dataclass
class _Continued(Remembering):
    """`Values` with `pad` samples of each neighbour. In double precision, lest a gap elsewhere alter the rounding."""

    values: Values
    term: RunOn
    pad: int

    def __post_init__(self) -> None:
        self.geometry, self.typical, self.learned = self.values.geometry, self.values.typical, self.values.learned
        self.box: tuple[slice, ...] = (*self.values.box[:-1], slice(-self.pad, self.values.box[-1].stop + self.pad))
        self.precision, self.complete = np.dtype(float), False

    def read(self, name: str, rows: Rows) -> Array:
        own, ends = self.values.read(name, rows), []
        for way, end in ((-1, slice(own.shape[-1] - self.pad, None)), (1, slice(self.pad))):
            others = self.term.beside(self.geometry, rows, way)
            runs_on = (others != rows).reshape(-1, *[1] * (own.ndim - 1))
            ends.append(np.where(runs_on, self.values.read(name, others)[..., end], np.nan))
        return np.concatenate([ends[0], own, ends[1]], axis=-1, dtype=np.result_type(own, float))


class Stuck(Operator):
    """1 in a run of equal values along the last sample dimension, and else 0."""

    kind, _RUN = "stuck", 8

    def arguments(self) -> dict[str, Any]:
        return {}

    def reach(self, geometry: Geometry, dim: str) -> int:
        return self._RUN * (dim == list(geometry.samples)[-1])

    def evaluate(self, values: Values, rows: Rows) -> Array:
        block = values(self.inner, rows)
        repeats = np.diff(block, axis=-1, prepend=np.nan) == 0
        repeats = binary_opening(repeats, np.ones((*[1] * (block.ndim - 1), self._RUN - 1)))
        repeats[..., :-1] |= repeats[..., 1:].copy()
        return repeats.astype(values.precision)


class TimeOfDay(Term):
    """The sine and cosine of the time of day, and of twice it. `day` is a day's length in the samples' labels."""

    def __init__(self, day: float) -> None:
        self.day: float = number(day, "The length of a day", least=1e-9)

    def spec(self) -> dict[str, Any]:
        return {"time_of_day": self.day}

    @property
    def shaped_like(self) -> str:
        return "time of day"

    def components(self, geometry: Geometry) -> dict[str, int]:
        return {"harmonic": 4}

    def check(self, geometry: Geometry) -> None:
        if geometry.clock is None or (geometry.clock.dated and self.day != 1):
            raise InputError(f"{self!r} needs one sample dimension, labelled in the same way as at the fit.")

    def evaluate(self, values: Values, rows: Rows) -> Array:
        alpha, clock = values.geometry.alpha, values.geometry.clock
        assert clock is not None
        starts = alpha.points(rows)[:, :1] * (alpha.dated == (True,) and clock.from_alpha)
        angle = 2 * np.pi * ((starts + clock.values[values.box[-1]] / self.day) % 1)
        waves = [wave(turns * angle) for turns in (1, 2) for wave in (np.sin, np.cos)]
        groups = [part.stop - part.start for part in values.box[:-1]]
        found = np.stack(waves, axis=1).astype(values.precision).reshape(len(rows), 4, *[1] * len(groups), -1)
        return np.broadcast_to(found, (len(rows), 4, *groups, found.shape[-1]))

    def __repr__(self) -> str:
        return f"TimeOfDay({self.day!r})"


class Direction(Operator):
    """The sines, then the cosines, of some components that are angles in degrees, given by position."""

    kind = "direction"

    def __init__(self, components: Sequence[int]) -> None:
        self.angles = [
            number(at, "A direction's position", whole=True, least=0) for at in np.ravel(components).tolist()
        ]

    def arguments(self) -> dict[str, Any]:
        return {"components": self.angles}

    @property
    def shaped_like(self) -> str:
        return self.kind

    def components(self, geometry: Geometry) -> dict[str, int]:
        return {"direction": 2 * len(self.angles)}

    def check(self, geometry: Geometry) -> None:
        if not self.angles or max(self.angles) >= geometry.width(self.inner):
            raise InputError(f"{self!r} must name some of the {geometry.width(self.inner)} components, counted from 0.")

    def evaluate(self, values: Values, rows: Rows) -> Array:
        angles = np.radians(values(self.inner, rows)[:, self.angles].real.astype(float))
        return np.concatenate([np.sin(angles), np.cos(angles)], axis=1).astype(values.precision)
