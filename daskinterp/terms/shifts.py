"""The paper's choice (i): the signal at another alpha, or at another sample."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError
from daskinterp.terms.base import AlongDimensions, Geometry, Operator, Term, Values, check_dimensions, number, stand_in


class Shift(AlongDimensions):
    """y some steps back: `Shift(time=k)` at index i is y at index i - k, clamped at both ends.

    Steps count in ascending alpha, and in stored order along a sample dimension. Where the
    neighbour is missing, the signal's own value stands in.
    """

    kind = "shift"

    def __init__(self, /, **steps: int) -> None:
        self.amounts = {dim: number(k, f"The shift along {dim!r}", whole=True) for dim, k in steps.items()}

    def check(self, geometry: Geometry) -> None:
        check_dimensions(self, self.amounts, [*geometry.alpha.names, *geometry.samples])
        along_alpha = [self.amounts.get(name, 0) for name in geometry.alpha.names]
        if geometry.alpha.scattered and any(along_alpha):
            raise InputError(f"{self!r} counts steps, and scattered alphas have no order. Use Offset.")
        if geometry.causal and min(along_alpha) < 0:
            raise InputError(f"{self!r} reads a later alpha, which causal=True forbids.")

    def copy_of(self, geometry: Geometry, rows: Rows) -> tuple[str, Rows] | None:
        moves_samples = any(map(self.amounts.get, geometry.samples))
        return None if moves_samples else self.inner.copy_of(geometry, self._neighbours(geometry, rows))

    def reach(self, geometry: Geometry, dim: str) -> int:
        return abs(self.amounts.get(dim, 0)) + self.inner.reach(geometry, dim)

    def requests(self, geometry: Geometry, rows: Rows) -> list[tuple[Term, Rows]]:
        return [(self.inner, self._neighbours(geometry, rows)), (self.inner, rows)]

    def evaluate(self, values: Values, rows: Rows) -> Array:
        shifted = values(self.inner, self._neighbours(values.geometry, rows))
        for axis, dim in enumerate(values.geometry.samples, start=2):
            if self.amounts.get(dim):
                shifted = shifted.take(np.arange(shifted.shape[axis]) - self.amounts[dim], axis, mode="clip")
        return stand_in(values, shifted, self.inner, rows)

    def _neighbours(self, geometry: Geometry, rows: Rows) -> Rows:
        for name in geometry.alpha.names:
            if self.amounts.get(name):
                rows = geometry.alpha.step(rows, name, -self.amounts[name])
        return rows


class Offset(AlongDimensions):
    """y at the recorded alpha nearest to alpha - offset: `Offset(depth=2.5)`, `Offset(time="6h")`.

    For dates, a plain number counts days.
    """

    kind = "offset"

    def __init__(self, /, **offsets: float | str | datetime.timedelta | np.timedelta64) -> None:
        self._durations = {
            name for name, by in offsets.items() if isinstance(by, str | datetime.timedelta | np.timedelta64)
        }
        self.amounts = {
            name: _days(by, name) if name in self._durations else number(by, f"The offset along {name!r}")
            for name, by in offsets.items()
        }

    def check(self, geometry: Geometry) -> None:
        check_dimensions(self, self.amounts, list(geometry.alpha.names))
        for name, dated in zip(geometry.alpha.names, geometry.alpha.dated, strict=True):
            if name in self._durations and not dated:
                raise InputError(f"{name!r} holds numbers, so its offset must be a number, not a duration.")
        if geometry.causal and min(self.amounts.values(), default=0) < 0:
            raise InputError(f"{self!r} reads a later alpha, which causal=True forbids.")

    def requests(self, geometry: Geometry, rows: Rows) -> list[tuple[Term, Rows]]:
        return [(self.inner, self._neighbours(geometry, rows)), (self.inner, rows)]

    def evaluate(self, values: Values, rows: Rows) -> Array:
        return stand_in(values, values(self.inner, self._neighbours(values.geometry, rows)), self.inner, rows)

    def _neighbours(self, geometry: Geometry, rows: Rows) -> Rows:
        offset = np.array([self.amounts.get(name, 0.0) for name in geometry.alpha.names])
        return geometry.alpha.nearest(geometry.alpha.points(rows) - offset)


class AtRow(Operator):
    """A term at one fixed signal, whichever signal is asked for: for comparisons with a node."""

    kind = "at"

    def __init__(self, row: int) -> None:
        self.row = int(row)

    def arguments(self) -> dict[str, int]:
        return {"row": self.row}

    def requests(self, geometry: Geometry, rows: Rows) -> list[tuple[Term, Rows]]:
        return [(self.inner, np.array([self.row]))]

    def evaluate(self, values: Values, rows: Rows) -> Array:
        fixed = values(self.inner, np.array([self.row]))
        return np.broadcast_to(fixed, (len(rows), *fixed.shape[1:]))


class Widened(Operator):
    """A term that is wanted some pixels beyond the box: for planning what to read."""

    kind = "widened"

    def __init__(self, pixels: int) -> None:
        self.pixels = pixels

    def arguments(self) -> dict[str, int]:
        return {"pixels": self.pixels}

    def reach(self, geometry: Geometry, dim: str) -> int:
        return self.inner.reach(geometry, dim) + self.pixels * (dim in list(geometry.samples)[-2:])

    def evaluate(self, values: Values, rows: Rows) -> Array:
        return values(self.inner, rows)


class Some(Operator):
    """Some of a term's components, by position: for fitting a few outputs apart."""

    kind = "some"

    def __init__(self, components: list[int]) -> None:
        self.chosen = components

    def arguments(self) -> dict[str, list[int]]:
        return {"components": self.chosen}

    def components(self, geometry: Geometry) -> dict[str, int]:
        return {"chosen": len(self.chosen)}

    def evaluate(self, values: Values, rows: Rows) -> Array:
        return values(self.inner, rows)[:, self.chosen]


def _days(duration: Any, name: str) -> float:
    try:
        if isinstance(duration, str) and not any(map(str.isalpha, duration)) and ":" not in duration:
            raise ValueError("it has no unit")
        return number(pd.Timedelta(duration) / pd.Timedelta(days=1), "it")
    except ValueError as error:
        raise InputError(
            f"The offset {duration!r} along {name!r} is not a duration such as '6h' or '2D': {error}"
        ) from None
