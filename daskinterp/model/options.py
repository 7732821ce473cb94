"""The settings of a fit, checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from daskinterp.errors import InputError, suggestion
from daskinterp.terms.base import Term, number
from daskinterp.terms.specs import term_from_spec

METHODS = ("auto", "local", "interpolation", "pooled", "wiener", "rls")

_ONLY_FOR = {
    "bandwidth": ("auto", "local"),
    "ridge": ("auto", "local", "rls"),
    "forgetting": ("rls",),
    "free_transforms": ("interpolation",),
    "free_gains": ("interpolation",),
}


@dataclass(frozen=True)
class Options:
    """See `fit` for their meaning."""

    method: str = "auto"
    terms: Sequence[Term] | None = None
    center: bool = True
    causal: bool = False
    bandwidth: float | None = None
    ridge: float | None = None
    forgetting: float | None = None
    free_transforms: Mapping[int, Any] | None = field(default=None, repr=False)
    free_gains: Mapping[tuple[int, int], Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"{self.method!r} is not a method. {suggestion(self.method, METHODS)}")
        for name in ("center", "causal"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name}= takes True or False, and was given {getattr(self, name)!r}.")
        for name, methods in _ONLY_FOR.items():
            if getattr(self, name) is not None and self.method not in methods:
                raise InputError(f"{name}= has no meaning for method={self.method!r}. Use method={methods[-1]!r}.")
        for name, what in (("bandwidth", "bandwidth, in node spacings,"), ("ridge", "ridge")):
            if getattr(self, name) not in (None, math.inf) or (self.method == "rls" and self.ridge == math.inf):
                object.__setattr__(self, name, getattr(self, name) and number(getattr(self, name), what, least=0))
        if self.forgetting is not None and not 0 < number(self.forgetting, "forgetting") <= 1:
            raise InputError(f"forgetting must be above 0 and at most 1, and is {self.forgetting!r}.")
        if self.causal and self.method == "interpolation":
            raise InputError("The paper's filter uses every node at every alpha, so it cannot be causal. Use 'local'.")
        if self.terms is not None:
            given = self.terms if isinstance(self.terms, list | tuple) else [self.terms]
            if not given:
                raise InputError("terms= is empty. Give at least one term, or leave it out.")
            object.__setattr__(self, "terms", tuple(map(term_from_spec, given)))
