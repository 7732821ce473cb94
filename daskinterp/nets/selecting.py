"""Epsilon-nets: the few alphas at which to take a reference."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from daskinterp.algebra.cover import Goal, best_on_line, best_subset, farthest_first
from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError, listing, suggestion
from daskinterp.nets.distances import SignalDistances
from daskinterp.signals.alignment import match_alphas
from daskinterp.signals.conforming import named_like, on_alphas
from daskinterp.signals.labels import find_labels
from daskinterp.signals.signal_set import Names, SignalSet
from daskinterp.terms.base import number

SPACES = ("alpha", "signal", "lipschitz")
# Up to these sizes all distances are cheap, and the best net is found by trying all subsets.
_FEW_SIGNALS, _FEW_VALUES = 40, 2**24


@dataclass(frozen=True, eq=False, repr=False)
class Net:
    """Chosen alphas, and the squared radius that they reach in the space they were chosen in."""

    space: str
    epsilon: float
    lipschitz: float | None
    _y: SignalSet
    _x: SignalSet | None
    _rows: Rows
    _added: Rows

    @property
    def nodes(self) -> Any:
        """All the nodes, ascending; tuples if alpha has several coordinates."""
        return self._y.public(self._rows)

    @property
    def added(self) -> Any:
        """The nodes that are not among the `existing` ones: where to measure next."""
        return self._y.public(self._added)

    @cached_property
    def epsilon_alpha(self) -> float:
        """The squared radius in alpha, in its own units, or in days for dates."""
        return float(_AlphaDistances(self._y).nearest(self._rows).max())

    @cached_property
    def epsilon_y(self) -> float:
        """The squared radius really reached for y. For a net in alpha, this reads y."""
        return float(SignalDistances(self._y).nearest(self._rows).max()) if self.space == "alpha" else self.epsilon

    @cached_property
    def epsilon_x(self) -> float | None:
        """The same for x, over the alphas at which it is known; None if it is known at no node. This reads x."""
        if self._x is None:
            return None
        rows = find_labels(self._y.labels(self._rows), self._x.labels(), self._x.alpha)
        return float(SignalDistances(self._x).nearest(rows[rows >= 0]).max()) if (rows >= 0).any() else None

    def __repr__(self) -> str:
        nodes = listing(self._y.texts(self._y.labels(self._rows)))
        return f"<daskinterp.Net of {len(self._rows)} in {self.space} space, epsilon {self.epsilon:.6g}: {nodes}>"


def select_net(
    y: xr.DataArray | xr.Dataset,
    x: xr.DataArray | xr.Dataset | None = None,
    *,
    alpha: Names = "alpha",
    samples: Names = "sample",
    size: int | None = None,
    epsilon: float | None = None,
    space: str = "alpha",
    among: Any = None,
    existing: Any = None,
    lipschitz: float | None = None,
) -> Net:
    """Choose nodes so that every signal of y is near one.

    Parameters
    ----------
    y, x
        The observed signals and, if any, the references. With x, nodes are chosen among the alphas
        that have a reference, unless `among` or `existing` is given, and those at which y or x is
        mostly missing are passed over.
    size, epsilon
        Give one: how many nodes to choose, or the squared radius to reach.
    space
        "alpha" uses the labels alone. "signal" uses the distance between signals, with one pass over y
        for each node. "lipschitz" turns a radius for the signals into one for alpha.
    among
        The alphas that may be chosen.
    existing
        Alphas that are nodes already. `size` then counts the ones to add.
    lipschitz
        The constant in |y(a) - y(b)|^2 <= constant |a - b|^2. By default it is estimated from y.
    """
    goal = _goal(size, epsilon)
    if space not in SPACES:
        raise InputError(f"{space!r} is not a space. {suggestion(space, SPACES)}")
    if lipschitz is not None and (space != "lipschitz" or number(lipschitz, "lipschitz", least=0) == 0):
        raise InputError("lipschitz= takes a constant above 0, and goes with space='lipschitz'.")
    # Choosing in alpha needs no samples, so their default name need not exist.
    sampled = None if space == "alpha" and samples == "sample" and samples not in getattr(y, "dims", ()) else samples
    observed = SignalSet.wrap(y, "y", alpha, sampled)
    reference = None if x is None else on_alphas(SignalSet.wrap(named_like(x, observed), "x", alpha, sampled), observed)
    present = _rows(observed, existing, "existing=") if existing is not None and np.size(existing) else np.zeros(0, int)

    def choose(candidates: Rows) -> Net:
        return _choose(observed, reference, np.setdiff1d(candidates, present), present, goal, space, lipschitz)

    if among is not None:
        return choose(_rows(observed, among, "among="))
    if reference is None or existing is not None:
        return choose(np.arange(len(observed)))
    return _among_references(observed, reference, choose)


def usable_samples(signals: SignalSet, rows: Rows) -> Array:
    """For each of these signals, the fewest values that it has of a component that any of them has."""
    others = tuple(str(dim) for dim in signals.array.dims if dim not in signals.alpha_dims)
    counts = SignalDistances(signals if signals.sample_dims else replace(signals, sample_dims=others)).counts_at(rows)
    return counts[:, counts.any(axis=0)].min(axis=1) if counts.any() else np.zeros(len(rows))


def _among_references(y: SignalSet, x: SignalSet, choose: Callable[[Rows], Net]) -> Net:
    """x may be padded with NaN, and y may have gaps. Only if the first choice meets one are all the references read."""
    rows = match_alphas(x, y)
    net = choose(rows)
    chosen = np.flatnonzero(np.isin(rows, net._rows))
    if min(_filled_share(x, chosen).min(), _filled_share(y, rows[chosen]).min()) >= 0.5:
        return net
    of_x = _filled_share(x, np.arange(len(x)))
    referenced = np.flatnonzero(of_x)
    if len(referenced) and (shares := np.minimum(of_x[referenced], _filled_share(y, rows[referenced]))).any():
        # Where the fuller signals cannot meet the goal, thinner ones will do.
        for least in shares.max() * np.array([1 / 2, 1 / 8, 0]):
            with suppress(InputError):
                return choose(rows[referenced[shares > least]])
    return choose(rows[referenced])


def _filled_share(signals: SignalSet, rows: Rows) -> Array:
    samples = math.prod(signals.sizes(signals.sample_dims or signals.component_dims).values())
    return usable_samples(signals, rows) / samples


class _AlphaDistances:
    def __init__(self, y: SignalSet) -> None:
        self.points = y.grid().points(np.arange(len(y)))

    def to(self, nodes: Rows) -> Array:
        return ((self.points - self.points[nodes][:, None]) ** 2).sum(axis=-1)

    def nearest(self, nodes: Rows) -> Array:
        if not len(nodes):
            return np.full(len(self.points), np.inf)
        closest = KDTree(self.points[nodes]).query(self.points)[1]
        return ((self.points - self.points[nodes[closest]]) ** 2).sum(axis=-1)


def _choose(
    y: SignalSet,
    x: SignalSet | None,
    candidates: Rows,
    existing: Rows,
    goal: Goal,
    space: str,
    lipschitz: float | None,
) -> Net:
    if len(candidates) < (goal.size or 0) or not len(candidates) + len(existing):
        raise InputError(f"Only {len(candidates)} alpha(s) can be chosen as nodes. Lower size=, or add references.")
    in_alpha = _AlphaDistances(y)
    if space == "lipschitz":
        lipschitz = lipschitz or SignalDistances(y).lipschitz()
        if goal.epsilon is not None:
            goal = Goal(None, goal.epsilon / lipschitz if lipschitz else np.finfo(float).max / 2)
    distances = SignalDistances(y) if space == "signal" else in_alpha
    nearest, chosen = distances.nearest(existing), []
    if space != "signal" and len(y.alpha) == 1 and len(candidates):
        chosen = best_on_line(in_alpha.points[:, 0], candidates, nearest, goal)
    elif len(candidates) > 0 and len(y) <= _FEW_SIGNALS and (space != "signal" or y.array.size <= _FEW_VALUES):
        chosen = best_subset(distances.to(candidates), candidates, nearest, goal)
    nearest = np.minimum(nearest, distances.nearest(np.array(chosen, dtype=int)))
    # Starting from the middle keeps the first node off the ends, which would cover only one side.
    start = int(((in_alpha.points - in_alpha.points.mean(axis=0)) ** 2).sum(axis=1).argmin())
    allowed = np.isin(np.arange(len(y)), candidates)
    chosen, nearest = farthest_first(
        lambda row: distances.to(np.array([row]))[0], allowed, nearest, goal, start, chosen
    )
    if isinstance(distances, SignalDistances) and np.isin(chosen, distances.empty).any():
        return _choose(y, x, np.setdiff1d(candidates, distances.empty), existing, goal, space, lipschitz)
    if not goal.met(len(chosen), nearest):
        scale = lipschitz or 1.0
        raise InputError(
            f"The alphas that can be chosen reach no epsilon below {nearest.max() * scale:.6g}. "
            "Raise epsilon=, or add references."
        )
    added = np.array(chosen, dtype=int)
    rows = y.ascending(np.concatenate([existing, added]))
    reached = SignalDistances(y).nearest(rows) if space == "lipschitz" else nearest
    return Net(space, float(reached.max()), lipschitz, y, x, rows, y.ascending(added))


def _goal(size: int | None, epsilon: float | None) -> Goal:
    if (size is None) == (epsilon is None):
        raise InputError("Give either size= or epsilon=, and not both.")
    if size is not None:
        return Goal(number(size, "size", whole=True, least=1), None)
    return Goal(None, number(epsilon, "epsilon", least=0))


def _rows(y: SignalSet, labels: Any, name: str) -> Rows:
    return np.unique(y.rows_of(y.parse(labels), name))
