"""The paper's choices (ii) and (iii): running weighted integrals, and Volterra products of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError
from daskinterp.terms.base import OBSERVED, Geometry, Input, Operator, Term, Values, check_dimensions, number
from daskinterp.terms.products import Product


class Integral(Operator):
    """The integral of r(t) y(t) along one coordinate of alpha, by trapezoids, from the record's start.

    r(t) = exp(rate t) (weight[0] + weight[1] t + ...). t is the coordinate itself, or for dates the
    days since the record's start. The integral ends at each alpha, or with `whole=True` at the
    record's end. Where a value on the way is missing, the signal's own stands in.
    """

    kind = "integral"

    def __init__(
        self, along: str, *, weight: float | Sequence[float] = 1.0, rate: float = 0.0, whole: bool = False
    ) -> None:
        self.along, self.whole = along, bool(whole)
        self.weight = [number(part, "An integral's weight") for part in np.ravel(weight).tolist()]
        self.rate = number(rate, "An integral's rate")

    def arguments(self) -> dict[str, Any]:
        given = {
            "weight": self.weight if self.weight != [1] else None,
            "rate": self.rate,
            "whole": self.whole,
        }
        return {"along": self.along} | {name: value for name, value in given.items() if value}

    def check(self, geometry: Geometry) -> None:
        check_dimensions(self, {self.along: None}, list(geometry.alpha.names))
        if geometry.alpha.scattered:
            raise InputError(f"{self!r} needs alphas on a line or a grid, and these are scattered.")
        if geometry.causal and self.whole:
            raise InputError(f"{self!r} reads later alphas, which causal=True forbids.")
        with np.errstate(over="ignore"):
            if not np.isfinite(self._weight_at(geometry, geometry.alpha.order(self.along))).all():
                raise InputError(f"The weight of {self!r} overflows on these alphas. Lower its rate.")

    @property
    def scan(self) -> Input:
        """The running sums, which the engine supplies: of the values, then of the weight of the gaps."""
        return Input(f"scan of {self.key}", self.shaped_like)

    def requests(self, geometry: Geometry, rows: Rows) -> list[tuple[Term, Rows]]:
        return [(self.scan, self._ends(geometry, rows)), (self.inner, rows)]

    def evaluate(self, values: Values, rows: Rows) -> Array:
        total, gaps = np.split(values(self.scan, self._ends(values.geometry, rows)), 2, axis=1)
        return total + np.where(gaps != 0, gaps * values(self.inner, rows), 0) if gaps.any() else total

    def trapezoids(self, geometry: Geometry, block: Array, ranks: Rows) -> Array:
        """The areas between consecutive signals of a (rank, line, component, *samples) block."""
        positions = geometry.alpha.order(self.along)[ranks]
        widths = np.diff(geometry.alpha.values[geometry.alpha.names.index(self.along)][positions])
        missing, spread = np.isnan(block), (slice(None), *[None] * (block.ndim - 1))
        heights = np.concatenate([np.where(missing, 0, block), missing], axis=2)
        heights = heights * self._weight_at(geometry, positions)[spread]
        return (heights[1:] + heights[:-1]) * (widths / 2)[spread]

    def _weight_at(self, geometry: Geometry, positions: Rows) -> Array:
        axis = geometry.alpha.names.index(self.along)
        coordinate = geometry.alpha.values[axis]
        start = coordinate[geometry.alpha.order(self.along)[0]] if geometry.alpha.dated[axis] else 0
        t = coordinate[positions] - start
        return np.polynomial.polynomial.polyval(t, self.weight) * np.exp(self.rate * t)

    def _ends(self, geometry: Geometry, rows: Rows) -> Rows:
        last = len(geometry.alpha.order(self.along)) - 1
        return geometry.alpha.at_rank(rows, self.along, last) if self.whole else rows


def Volterra(
    along: str | Sequence[str],
    order: int = 2,
    *,
    weights: Sequence[float | Sequence[float]] | None = None,
    whole: bool = False,
) -> Term:
    """The `order`-fold Volterra term: the element-by-element product of that many integrals.

    With several coordinates in `along`, each integral runs over the box that they span. `weights`
    holds one polynomial for each factor, in the first of the coordinates.
    """
    first, *others = [along] if isinstance(along, str) else along
    order = number(order, "A Volterra term's order", whole=True, least=1)
    if weights is not None and len(weights) != order:
        raise InputError(f"A Volterra term of order {order} takes {order} weights, not {len(weights)}.")
    inner: Term = OBSERVED
    for name in others:
        inner = Integral(name, whole=whole).of(inner)
    return Product(*(Integral(first, weight=weight, whole=whole).of(inner) for weight in weights or [1.0] * order))
