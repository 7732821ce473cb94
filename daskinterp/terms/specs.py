"""Terms from their written form, and the checks on a list of terms."""

import inspect
import pkgutil
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from daskinterp.errors import InputError, suggestion
from daskinterp.terms.base import OBSERVED, AlongDimensions, Geometry, Operator, Term
from daskinterp.terms.carried import Carried
from daskinterp.terms.context import Direction, RunOn, TimeOfDay
from daskinterp.terms.external import Function, Precomputed
from daskinterp.terms.hinges import Hinges
from daskinterp.terms.integrals import Integral, Volterra
from daskinterp.terms.learner import Learner
from daskinterp.terms.median import Median
from daskinterp.terms.motion import Aligned, ByClass, Follow
from daskinterp.terms.products import Power, Product
from daskinterp.terms.shifts import Offset, Shift
from daskinterp.terms.smoothing import Smooth

Functions = Mapping[str, Callable[[Any], Any]]
Kind = TypeVar("Kind", bound=Term)

_BUILDERS: dict[str, Callable[..., Term]] = {
    "shift": Shift,
    "offset": Offset,
    "smooth": Smooth,
    "median": Median,
    "power": Power,
    "hinges": Hinges,
    "integral": Integral,
    "volterra": Volterra,
    "carried": Carried,
    "precomputed": Precomputed,
    "run_on": RunOn,
    "time_of_day": TimeOfDay,
    "direction": Direction,
    "follow": Follow,
    "aligned": Aligned,
    "by_class": ByClass,
}
#: These are written as a list of other terms.
_OF_TERMS: dict[str, Callable[..., Term]] = {"product": Product, "learner": Learner}


def term_from_spec(spec: Any, functions: Functions | None = None, allow_import: bool = False) -> Term:
    """The inverse of `Term.spec`. It imports nothing unless `allow_import` is set."""
    if isinstance(spec, Term):
        return spec
    kinds = [key for key in spec if key != "of"] if isinstance(spec, Mapping) else []
    if len(kinds) != 1:
        raise InputError(f"{spec!r} is not a term. Write one as Shift(time=1), or as {{shift: {{time: 1}}}}.")
    kind, arguments = kinds[0], spec[kinds[0]]
    term: Term
    if kind in _OF_TERMS and isinstance(arguments, list):
        term = _OF_TERMS[kind](*(term_from_spec(factor, functions, allow_import) for factor in arguments))
    elif kind == "function":
        term = Function(_find_function(str(arguments), functions or {}, allow_import), str(arguments))
    else:
        term = _build(kind, arguments)
    if "of" not in spec:
        return term
    if not isinstance(term, Operator):
        raise InputError(f"A {kind} term takes no 'of'.")
    return term.of(term_from_spec(spec["of"], functions, allow_import))


def terms_of_kind(terms: Iterable[Term], kind: type[Kind]) -> list[Kind]:
    """The distinct terms of one kind, at any depth."""
    return list(dict.fromkeys(part for term in terms for part in term.walk() if isinstance(part, kind)))


def use_typical_values(terms: Sequence[Term]) -> bool:
    standardized = any(power.standardize for power in terms_of_kind(terms, Power))
    return standardized or bool(terms_of_kind(terms, Carried) or terms_of_kind(terms, Hinges))


def check_terms(terms: Sequence[Term], geometry: Geometry) -> None:
    for position, term in enumerate(terms):
        if term in terms[:position]:
            raise InputError(
                f"The terms {terms[terms.index(term)]!r} and {term!r} are not distinct. Remove one of them"
                + (", or give each a name." if terms_of_kind([term], Precomputed) else ".")
            )
        for part in term.walk():
            part.check(geometry)
            if part is not term and part.estimates_x:
                raise InputError(f"{term!r} acts on {part!r}, whose values are held out only at the nodes themselves.")
            if isinstance(part, RunOn) and not _runs_on(part.inner, geometry):
                raise InputError(f"{part!r} can act only on shifts, smoothings and medians along the samples.")
            if _moves_in_alpha(part, geometry) and terms_of_kind([part], Carried):
                raise InputError(
                    f"{part!r} moves a carried reference in alpha, so the fit would see its own answer. "
                    "Shift or smooth it along sample dimensions only."
                )


def _moves_in_alpha(term: Term, geometry: Geometry) -> bool:
    if isinstance(term, AlongDimensions):
        return any(term.amounts.get(name) for name in geometry.alpha.names)
    return isinstance(term, Integral)


def _runs_on(term: Term, geometry: Geometry) -> bool:
    allowed = (isinstance(part, AlongDimensions | Direction) or part is OBSERVED for part in term.walk())
    return all(allowed) and not any(_moves_in_alpha(part, geometry) for part in term.walk())


def _build(kind: Any, arguments: Any) -> Term:
    if kind not in _BUILDERS:
        raise InputError(f"{kind!r} is not a kind of term. {suggestion(kind, [*_BUILDERS, *_OF_TERMS, 'function'])}")
    builder = _BUILDERS[kind]
    try:
        return builder(**arguments) if isinstance(arguments, Mapping) else builder(arguments)
    except TypeError:
        names = inspect.signature(builder).parameters
        by_dimension = builder in (Shift, Offset, Smooth, Median)
        wanted = "a number for each dimension, as in {time: 1}" if by_dimension else f"the keys {', '.join(names)}"
        raise InputError(f"A {kind} term takes {wanted}, and was given {arguments!r}.") from None


def _find_function(name: str, functions: Functions, allow_import: bool) -> Callable[[Any], Any]:
    if name in functions:
        return functions[name]
    if not allow_import:
        raise InputError(
            f"A term calls the function {name!r}, and daskinterp runs no code unasked. Pass it in as "
            f"functions={{{name!r}: ...}}, or allow its import (allow_import=True, or --allow-import)."
        )
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"The function {name!r} cannot be imported as 'module:function': {error}") from error
