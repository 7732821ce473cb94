"""The settings of a fit, checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from daskinterp.errors import InputError, suggestion
from daskinterp.terms.base import Term, number
from daskinterp.terms.specs import term_from_spec

EFFORTS = ("best", "fast")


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
    bounds: Any = None
    effort: str = "best"

    def __post_init__(self) -> None:
        for name in ("center", "causal"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name}= takes True or False, and was given {getattr(self, name)!r}.")
        if self.effort not in EFFORTS:
            raise InputError(f"{self.effort!r} is not an effort. {suggestion(self.effort, EFFORTS)}")
        for name, what in (("bandwidth", "bandwidth, in node spacings,"), ("ridge", "ridge")):
            if getattr(self, name) not in (None, math.inf):
                object.__setattr__(self, name, getattr(self, name) and number(getattr(self, name), what, least=0))
        if self.forgetting is not None and not 0 < number(self.forgetting, "forgetting") <= 1:
            raise InputError(f"forgetting must be above 0 and at most 1, and is {self.forgetting!r}.")
        if self.terms is not None:
            given = self.terms if isinstance(self.terms, list | tuple) else [self.terms]
            if not given:
                raise InputError("terms= is empty. Give at least one term, or leave it out.")
            object.__setattr__(self, "terms", tuple(map(term_from_spec, given)))
