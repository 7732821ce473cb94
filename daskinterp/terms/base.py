"""What every term is, and what it may know of the data."""

from __future__ import annotations

import copy
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from daskinterp.algebra.blending import Nodes
from daskinterp.algebra.learning.forests import Forests
from daskinterp.algebra.learning.repair import Repair
from daskinterp.algebra.pictures.class_filters import ClassFilters
from daskinterp.algebra.pictures.optics import Optics
from daskinterp.arrays import Array, Box, Rows
from daskinterp.errors import InputError, suggestion
from daskinterp.terms.alpha_grid import AlphaGrid

_MOST_SPREADS = 4


@dataclass(frozen=True)
class Traits:
    """What a look at the nodes showed of the record, for choosing terms."""

    ordered: tuple[str, ...] = ()  # the sample dimensions along which neighbours are alike
    spacing: float | None = None  # if each signal's samples run on into the next signal, how far off that is in alpha
    day: float | None = None  # the length of a day on the samples' clock
    directions: tuple[int, ...] = ()  # the components of y that are angles in degrees
    often_missing: tuple[int, ...] = ()  # the components of y that validation meets the absence of
    lively: tuple[int, ...] = ()  # the components of a series that seldom repeat a value, and so can be seen to stick
    is_complex: bool = False
    is_picture: bool = False  # y is a degraded copy of x, whose last two sample dimensions are rows and columns


class Clock(NamedTuple):
    """The labels of a group's one sample dimension, as numbers. Dates and durations are in days."""

    values: Array
    dated: bool
    from_alpha: bool  # they count from the signal's alpha, and are not dates themselves


@dataclass(frozen=True)
class Geometry:
    """The layout of the data that terms are evaluated on. It holds no signal's values."""

    alpha: AlphaGrid
    samples: Mapping[str, int]
    components: Mapping[str, Mapping[str, int]]  # for each input: "y", "x", and the user's own
    positions: Mapping[str, Rows] = field(default_factory=dict)  # for inputs whose rows are not y's
    nodes: Nodes | None = None
    node_rows: Rows | None = None  # set while fitting, when a node must not see its own reference
    causal: bool = False
    covered: bool = True  # whether x spans all the samples, as it must to be carried to them
    clock: Clock | None = None
    traits: Traits = Traits()
    groups: tuple[str, ...] = ()  # the first sample dimensions, along which each label has a filter of its own

    @property
    def own_samples(self) -> dict[str, int]:
        """The samples of one group."""
        return {dim: size for dim, size in self.samples.items() if dim not in self.groups}

    @property
    def group_shape(self) -> tuple[int, ...]:
        return tuple(self.samples[dim] for dim in self.groups)

    @property
    def section_axis(self) -> int:
        """The sample dimension along which a signal is cut into sections: a group's longest, if it has any."""
        first = len(self.groups) * (math.prod(self.own_samples.values()) > 1)
        return first + int(np.argmax(list(self.samples.values())[first:]))

    def halo(self, term: Term) -> tuple[int, ...]:
        """How far a term reaches along each sample dimension."""
        if (key := (type(term), term.key)) not in self._halos:
            self._halos[key] = tuple(term.reach(self, dim) for dim in self.samples)
        return self._halos[key]

    @cached_property
    def _halos(self) -> dict[tuple[type, str], tuple[int, ...]]:
        return {}

    def width(self, term: Term) -> int:
        return math.prod(term.components(self).values())


class Typical(NamedTuple):
    """A rough centre and spread of each component, fixed at the fit."""

    centre: Array
    spread: Array


@dataclass(frozen=True, eq=False)
class Learned:
    """What a fit learned from a sample of the nodes' values, before it took their moments."""

    repairs: Mapping[str, Repair] = field(default_factory=dict)  # by the name of the input, "y" or "x"
    forests: Mapping[str, Forests] = field(default_factory=dict)  # by the key of the learner
    optics: Optics | None = None
    class_filters: Mapping[str, ClassFilters] = field(default_factory=dict)  # by the key of the term
    # While fitting, by the key of a term that estimates x: which of its versions never saw each node.
    parts: Mapping[str, Array] = field(default_factory=dict)

    def repair_of(self, name: str) -> Repair | None:
        return self.repairs.get(name.removeprefix("carried "))


class Values(Protocol):
    """Evaluates terms on one box of samples. Arrays are (signal, component, *samples)."""

    geometry: Geometry
    typical: Mapping[str, Typical]
    learned: Learned
    box: Box
    precision: np.dtype  # the least in which terms are computed
    complete: bool  # no value in sight is missing

    def __call__(self, term: Term, rows: Rows) -> Array: ...

    def read(self, name: str, rows: Rows) -> Array: ...


class Remembering:
    """The part of `Values` that evaluates each term once."""

    @cached_property
    def _known(self) -> dict[tuple[str, bytes], Array]:
        return {}

    def __call__(self: Any, term: Term, rows: Rows) -> Array:
        key = term.key, rows.tobytes()
        if key not in self._known:
            self._known[key] = term.evaluate(self, rows)
        return self._known[key]


class Term(ABC):
    """One operator Q of the filter. Terms are immutable, and equal when they compute the same."""

    #: Whether its components are an estimate of x's, which the fit learned from the references.
    estimates_x = False
    #: The single-precision values that computing it holds for each sample and channel, beside its result.
    scratch = 0

    @abstractmethod
    def spec(self) -> dict[str, Any]:
        """The term as plain data, as pipeline files and model stores write it."""

    @abstractmethod
    def evaluate(self, values: Values, rows: Rows) -> Array:
        """The term at some signals. A box's border counts as the edge of the record."""

    @property
    def children(self) -> tuple[Term, ...]:
        return ()

    def requests(self, geometry: Geometry, rows: Rows) -> list[tuple[Term, Rows]]:
        """What `evaluate` may ask for: the halo in alpha."""
        return [(child, rows) for child in self.children]

    def reach(self, geometry: Geometry, dim: str) -> int:
        """How far the term looks along a sample dimension: the halo in samples."""
        return max((child.reach(geometry, dim) for child in self.children), default=0)

    def copy_of(self, geometry: Geometry, rows: Rows) -> tuple[str, Rows] | None:
        """The input and the stored rows that the term copies when nothing is missing; None if it computes."""
        return None

    @property
    def follows_y(self) -> bool:
        """Whether adding a constant to a component of y adds it to that component of the term."""
        return False

    def check(self, geometry: Geometry) -> None:  # noqa: B027
        """Raise InputError if the term makes no sense for this layout."""

    @property
    def shaped_like(self) -> str:
        """The input whose components the term has."""
        return self.children[0].shaped_like

    def components(self, geometry: Geometry) -> Mapping[str, int]:
        return self.children[0].components(geometry)

    def walk(self) -> Iterator[Term]:
        yield self
        for child in self.children:
            yield from child.walk()

    @cached_property
    def most_scratch(self) -> int:
        return max(part.scratch for part in self.walk())

    @cached_property
    def key(self) -> str:
        """The same text for all the ways of writing one operator."""
        return self._key()

    def _key(self) -> str:
        return json.dumps(self.spec(), sort_keys=True)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


class Input(Term):
    """One of the arrays that terms are made from, as it is."""

    def __init__(self, name: str, shaped_like: str | None = None) -> None:
        self.name, self._shaped_like = name, shaped_like or name

    def spec(self) -> dict[str, Any]:
        return {"input": self.name}

    def evaluate(self, values: Values, rows: Rows) -> Array:
        return values.read(self.name, self.stored_rows(values.geometry, rows))

    def copy_of(self, geometry: Geometry, rows: Rows) -> tuple[str, Rows]:
        return self.name, self.stored_rows(geometry, rows)

    @property
    def follows_y(self) -> bool:
        return self.name == "y"

    def stored_rows(self, geometry: Geometry, rows: Rows) -> Rows:
        return geometry.positions[self.name][rows] if self.name in geometry.positions else rows

    @property
    def shaped_like(self) -> str:
        return self._shaped_like

    def components(self, geometry: Geometry) -> Mapping[str, int]:
        return geometry.components[self._shaped_like]

    def __repr__(self) -> str:
        return self.name


OBSERVED, REFERENCE = Input("y"), Input("x")


class Operator(Term):
    """A term that acts on y, or through `of` on another term."""

    kind: str
    inner: Term = OBSERVED

    @abstractmethod
    def arguments(self) -> Any:
        """The operator's own settings, as plain data."""

    @property
    def is_identity(self) -> bool:
        return False

    def of(self, inner: Term) -> Self:
        """This operator applied to `inner` in place of y."""
        if not isinstance(inner, Term):
            raise InputError(f"{self!r}.of() takes a term, such as Shift(time=1), and was given {inner!r}.")
        if isinstance(self.inner, Operator):
            inner = self.inner.of(inner)
        elif self.inner != OBSERVED:
            raise InputError(f"{self!r} does not act on y, so it cannot be applied to {inner!r}.")
        composed = copy.copy(self)
        for derived in ("key", "most_scratch"):
            vars(composed).pop(derived, None)
        composed.inner = inner
        return composed

    @property
    def children(self) -> tuple[Term, ...]:
        return (self.inner,)

    def spec(self) -> dict[str, Any]:
        return {self.kind: self.arguments()} | ({} if self.inner == OBSERVED else {"of": self.inner.spec()})

    def _key(self) -> str:
        own = self.arguments()
        if isinstance(own, dict):
            own = {name: value for name, value in own.items() if value}
        return self.inner.key if self.is_identity else f"{self.kind}{json.dumps(own, sort_keys=True)}{self.inner.key}"

    def __repr__(self) -> str:
        own = self.arguments()
        text = ", ".join(f"{name}={value!r}" for name, value in own.items())
        return f"{type(self).__name__}({text})" + ("" if self.inner == OBSERVED else f".of({self.inner!r})")


class AlongDimensions(Operator):
    """An operator whose settings are one number for each dimension that it acts along."""

    amounts: dict[str, Any]

    def arguments(self) -> dict[str, Any]:
        return dict(self.amounts)

    @property
    def is_identity(self) -> bool:
        return not any(self.amounts.values())

    @property
    def follows_y(self) -> bool:
        return self.inner.follows_y


def rows_read(terms: Sequence[Term], geometry: Geometry, rows: Rows) -> Iterator[tuple[str, Rows]]:
    """The stored rows of each input that some terms may ask for, once for each way of asking."""
    waiting, seen = [(term, rows) for term in reversed(terms)], {}
    while waiting:
        term, at = waiting.pop()
        if (asked := (id(term), at.tobytes())) not in seen:
            seen[asked] = term  # held, so that no other term gets its id
            if isinstance(term, Input):
                yield term.name, term.stored_rows(geometry, at)
            waiting += reversed(term.requests(geometry, at))


def check_dimensions(term: Term, named: Mapping[str, object], allowed: list[str]) -> None:
    for dim in named:
        if dim not in allowed:
            raise InputError(f"{term!r} cannot act along {dim!r}. {suggestion(dim, allowed)}")


def stand_in(values: Values, neighbour: Array, term: Term, rows: Rows) -> Array:
    """A neighbour's values, with the signal's own wherever they are missing."""
    return neighbour if values.complete else np.where(np.isnan(neighbour), values(term, rows), neighbour)


def standardized(values: Values, term: Term, rows: Rows) -> Array:
    """A term less its typical centre, over its typical spread, and limited in size.

    What is built on it then levels off beyond the range that the nodes saw, rather than running away.
    """
    block = values(term, rows)
    centre, spread = (per_component(part, block) for part in values.typical[term.shaped_like])
    if np.iscomplexobj(centre):
        block = block.astype(np.result_type(block, np.complex64), copy=False)
    z = (block - centre.astype(block.dtype)) * (1 / spread).astype(block.real.dtype)
    if np.iscomplexobj(z):
        return z * (_MOST_SPREADS / np.maximum(abs(z), _MOST_SPREADS))
    return np.clip(z, -_MOST_SPREADS, _MOST_SPREADS, out=z)


def per_component(vector: Array, like: Array) -> Array:
    """A vector over components, shaped to broadcast against a block."""
    return vector.reshape(-1, *[1] * (like.ndim - 2))


def number(value: Any, what: str, *, whole: bool = False, least: float = -math.inf) -> Any:
    """A term's setting as a plain finite number."""
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool | np.timedelta64)
    if not real or not math.isfinite(value) or value < least or (whole and value != int(value)):
        wanted = ("a whole number" if whole else "a number") + (f" of {least} or more" if least > -math.inf else "")
        raise InputError(f"{what} must be {wanted}, and is {value!r}.")
    return int(value) if whole else float(value)
