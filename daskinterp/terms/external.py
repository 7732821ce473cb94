"""Terms that the user supplies: a function of y, or an array computed elsewhere."""

from collections.abc import Callable
from typing import Any

from daskinterp.errors import InputError
from daskinterp.terms.base import Input


class Precomputed(Input):
    """An array with y's alphas and samples, such as another method's estimate.

    Pass it to `fit` and to `apply` as `inputs={name: array}`.
    """

    def __init__(self, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"A term's name must be a text, and is {name!r}.")
        super().__init__(f"term {name}")
        self.label = name

    def spec(self) -> dict[str, Any]:
        return {"precomputed": self.label}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.label!r})"


class Function(Precomputed):
    """`function(y)`, where y is a dask-backed DataArray and the result has its alphas and samples.

    A saved model records only `name`, which by default is "module:function".
    """

    def __init__(self, function: Callable[[Any], Any], name: str | None = None) -> None:
        if not callable(function):
            raise InputError(f"Function takes something callable, and was given {function!r}.")
        module = getattr(function, "__module__", None) or type(function).__module__
        super().__init__(name or f"{module}:{getattr(function, '__name__', type(function).__name__)}")
        self.function = function

    def spec(self) -> dict[str, Any]:
        return {"function": self.label}
