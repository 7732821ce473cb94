"""Element-by-element powers and products."""

import functools
import operator
from typing import Any

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError
from daskinterp.terms.base import Geometry, Operator, Term, Values, number, standardized


class Power(Operator):
    """y to a whole power, element by element.

    With `standardize=True` each component is first centred and scaled, by figures that the fit
    records, so that the power of data far from zero keeps its precision. It is also limited to
    four spreads, so that the power of an outlier stays tame.
    """

    kind = "power"

    def __init__(self, exponent: int, *, standardize: bool = False) -> None:
        self.exponent: int = number(exponent, "A power's exponent", whole=True, least=1)
        self.standardize = bool(standardize)

    def arguments(self) -> dict[str, Any]:
        return {"exponent": self.exponent} | ({"standardize": True} if self.standardize else {})

    @property
    def is_identity(self) -> bool:
        return self.exponent == 1 and not self.standardize

    def check(self, geometry: Geometry) -> None:
        if self.standardize and self.shaped_like not in ("x", "y"):
            raise InputError(f"{self!r} can standardize only what has the components of y or x.")

    def evaluate(self, values: Values, rows: Rows) -> Array:
        base = standardized(values, self.inner, rows) if self.standardize else values(self.inner, rows)
        # Repeated products: NumPy's general power is many times slower.
        return functools.reduce(operator.mul, [base] * self.exponent)


class Product(Term):
    """The element-by-element product of terms that have the same components."""

    def __init__(self, *factors: Term) -> None:
        if not factors or not all(isinstance(factor, Term) for factor in factors):
            raise InputError(f"Product takes one or more terms, and was given {factors!r}.")
        self.factors = factors

    @property
    def children(self) -> tuple[Term, ...]:
        return self.factors

    def spec(self) -> dict[str, Any]:
        return {"product": [factor.spec() for factor in self.factors]}

    def check(self, geometry: Geometry) -> None:
        if len({geometry.width(factor) for factor in self.factors}) > 1:
            raise InputError(f"The factors of {self!r} have different numbers of components.")

    def evaluate(self, values: Values, rows: Rows) -> Array:
        return functools.reduce(operator.mul, (values(factor, rows) for factor in self.factors))

    def _key(self) -> str:
        keys = sorted(factor.key for factor in self.factors)
        if len(set(keys)) == 1:
            return Power(len(keys)).of(self.factors[0]).key
        return f"product({', '.join(keys)})"

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.factors))})"
