"""The terms that `auto` considers, in families that are taken or left together."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from daskinterp.terms.base import OBSERVED, REFERENCE, AlongDimensions, Geometry, Term
from daskinterp.terms.carried import Carried
from daskinterp.terms.context import Direction, RunOn, TimeOfDay
from daskinterp.terms.hinges import Hinges
from daskinterp.terms.learner import Learner
from daskinterp.terms.median import Median
from daskinterp.terms.motion import MOST_CHANNELS, ByClass, PictureTerm
from daskinterp.terms.products import Power, Product
from daskinterp.terms.shifts import Offset, Shift
from daskinterp.terms.smoothing import Smooth

_MOST_TERMS = 80
_SHORTEST_SMOOTHED = 8
# A few dozen hinges cannot cover more directions than this.
_MOST_MIXED = 24
_SMALLEST_PICTURE = 16
_MOST_LEARNED_FROM, _MOST_LEARNED, _FEWEST_LESSONS = 32, 8, 96


def candidate_families(geometry: Geometry, most_columns: int, linear: bool) -> dict[str, list[Term]]:
    """y itself, then as many families as fit, those that help most often first. `linear` leaves out the curved."""
    families: dict[str, list[Term]] = {}
    taken: list[Term] = []
    for name, proposed in (_for_tables if geometry.traits.spacing else _proposals)(geometry):
        if not _suits_groups(proposed, geometry, linear):
            continue
        terms = [term for term in dict.fromkeys(proposed) if term not in taken and not (linear and is_curved(term))]
        fits = sum(map(geometry.width, taken + terms)) <= most_columns and len(taken + terms) <= _MOST_TERMS
        if terms and (fits or not taken):
            families[name] = terms
            taken += terms
    return families


def is_grid_of_groups(geometry: Geometry) -> bool:
    """Whether the groups are cells, whose neighbours may tell something of them."""
    return len(geometry.groups) > 1 and not geometry.own_samples


def could_be_pictures(geometry: Geometry) -> bool:
    """As far as the layout tells."""
    sizes = list(geometry.own_samples.values())
    same = geometry.width(OBSERVED) == geometry.width(REFERENCE) <= MOST_CHANNELS
    return same and len(geometry.alpha.names) == 1 and len(sizes) > 1 and min(sizes[-2:]) >= _SMALLEST_PICTURE


def candidate_learners(geometry: Geometry) -> list[Term]:
    """Terms that estimate x by themselves. None where they would cost too much, or could not be held out."""
    own, nodes = own_signal(geometry), len(geometry.nodes or ())
    if geometry.traits.is_picture:
        return [ByClass(carried=carried) for carried in (False, True)[: 1 + _carries(geometry)]]
    if (
        geometry.causal
        or len(geometry.own_samples) != 1
        or geometry.width(own) > _MOST_LEARNED_FROM
        or geometry.width(REFERENCE) > _MOST_LEARNED
        or nodes * math.prod(geometry.samples.values()) < _FEWEST_LESSONS
    ):
        return []
    return [Learner(own, *itertools.chain(*context(geometry).values()))]


def context(geometry: Geometry) -> dict[str, list[Term]]:
    """What surrounds a reading in a series, in families."""
    traits, families = geometry.traits, dict[str, list[Term]]()
    if len(geometry.own_samples) == 1 and traits.ordered:
        ((dim, size),) = geometry.own_samples.items()
        steps_a_day = size * (traits.day or 0) / (np.ptp(geometry.clock.values) or 1) if geometry.clock else 0
        families["sample neighbours"] = [Shift(**{dim: steps}) for steps in (1, -1, 2, -2)]
        families["smoothed"] = [Smooth(**{dim: sigma}) for sigma in ((2, 8, 32) if steps_a_day > 60 else (2, 8))]
        families["medians"] = [Median(**{dim: 1})]
        if traits.spacing:
            run_on = RunOn(traits.spacing, size)
            families = {name: list(map(run_on.of, terms)) for name, terms in families.items()}
    if traits.day:
        families["time of day"] = [TimeOfDay(traits.day)]
    if traits.directions:
        families["directions"] = [Direction(traits.directions)]
    return families


def is_curved(term: Term) -> bool:
    return any(isinstance(part, Power | Product | Hinges | Median | Learner | PictureTerm) for part in term.walk())


def own_signal(geometry: Geometry) -> Term:
    return Shift(**{geometry.alpha.names[0]: 0})


def _carries(geometry: Geometry) -> bool:
    return geometry.node_rows is not None and len(geometry.node_rows) > 1 and geometry.covered and not geometry.groups


def _suits_groups(terms: list[Term], geometry: Geometry, linear: bool) -> bool:
    """The quick filter of a group reads nothing but that group's own signal."""
    parts = (part for term in terms for part in term.walk() if isinstance(part, AlongDimensions))
    moves = any(part.amounts.get(dim) for part in parts for dim in (*geometry.groups, *geometry.alpha.names))
    return not (geometry.groups and linear and moves)


def _for_tables(geometry: Geometry) -> Iterator[tuple[str, list[Term]]]:
    """One series cut into windows: what lies a window away says little, and what lies a sample away says much."""
    general = dict(_proposals(geometry))
    yield "y", general["y"]
    yield from context(geometry).items()
    yield from ((name, general[name]) for name in ("squares", "hinges", "alpha neighbours", "carried"))


def _proposals(geometry: Geometry) -> Iterator[tuple[str, list[Term]]]:
    square, width = Power(2, standardize=True), geometry.width(own_signal(geometry))
    samples = geometry.samples if is_grid_of_groups(geometry) else geometry.own_samples
    long_dims = [dim for dim, size in samples.items() if size >= _SHORTEST_SMOOTHED]
    sigmas = (1, 2, 4) if len(long_dims) > 1 else (2, 8)
    bank = [Smooth(**dict.fromkeys(long_dims, sigma)) for sigma in sigmas] if long_dims else []
    medians: list[Median] = [Median(**dict.fromkeys(long_dims, 1))] if len(long_dims) in (1, 2) else []
    carried: list[Term] = [Carried("x"), Carried("y")] if _carries(geometry) else []

    def smoothed(terms: Sequence[Term]) -> list[Term]:
        return [smooth.of(term) for term in terms for smooth in bank]

    def along_samples(steps: int) -> list[Term]:
        dims = [dim for dim, size in samples.items() if size > 2 * steps]
        return [Shift(**{dim: way * steps}) for dim in dims for way in (1, -1)]

    yield "y", [own_signal(geometry)]
    yield "alpha neighbours", _along_alpha(geometry, 1)
    yield "sample neighbours", along_samples(1)
    yield from ((name, terms) for name, terms in context(geometry).items() if name in ("time of day", "directions"))
    yield "squares", [square]
    yield "hinges", [Hinges(min(8 * width, 64))] if width <= _MOST_MIXED else []
    yield "alpha neighbours at 2", _along_alpha(geometry, 2)
    yield "smoothed", list(bank)
    yield "carried", carried
    yield "alpha neighbours at 3", _along_alpha(geometry, 3)
    yield "smoothed alpha neighbours", smoothed(_along_alpha(geometry, 1))
    yield "smoothed carried", smoothed(carried)
    yield "medians", [*medians, *smoothed(medians)[:2]]
    yield "smoothed squares", smoothed([square])
    yield "smoothed alpha neighbours at 2", smoothed(_along_alpha(geometry, 2))
    yield "smoothed alpha neighbours at 3", smoothed(_along_alpha(geometry, 3))
    yield (
        "medians of alpha neighbours",
        [median.of(term) for median in medians for term in _along_alpha(geometry, 1)],
    )
    yield "sample neighbours at 2", along_samples(2)


def _along_alpha(geometry: Geometry, steps: int) -> list[Term]:
    alpha, ways = geometry.alpha, (1,) if geometry.causal else (1, -1)
    if not alpha.scattered:
        return [Shift(**{name: way * steps}) for name in alpha.names for way in ways]
    per_side = math.prod(alpha.shape) ** (1 / len(alpha.names))
    spacings = {
        name: (values.max() - values.min()) / per_side for name, values in zip(alpha.names, alpha.values, strict=True)
    }
    return [Offset(**{name: way * steps * spacing}) for name, spacing in spacings.items() if spacing for way in ways]
