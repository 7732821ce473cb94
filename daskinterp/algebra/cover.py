"""Choosing a few points so that every point is near one. All distances are squared."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daskinterp.arrays import Array, Rows

_MOST_SUBSETS = 200_000
# Rounding must not put a point that lies exactly at the radius outside it.
_SLACK = 1 + 1e-12


@dataclass(frozen=True)
class Goal:
    """Add `size` nodes, or as few as reach `epsilon`."""

    size: int | None
    epsilon: float | None

    def met(self, added: int, nearest: Array) -> bool:
        return added >= self.size if self.size is not None else nearest.max() <= self.radius

    @property
    def radius(self) -> float:
        return (self.epsilon or 0.0) * _SLACK


def farthest_first(
    distances: Callable[[int], Array],
    allowed: Array,
    nearest: Array,
    goal: Goal,
    start: int,
    chosen: list[int],
) -> tuple[list[int], Array]:
    """Gonzalez's rule: serve the worst-served point next. Each step is one pass, linear in the points.

    The radius is within twice the best possible if every point is allowed, and else three times.
    `nearest` holds each point's distance to the nodes so far; it is returned with the nodes added.
    """
    chosen, free = list(chosen), allowed.copy()
    free[chosen] = False
    while free.any() and not goal.met(len(chosen), nearest):
        worst = start if np.isinf(nearest).all() else int(nearest.argmax())
        if not free[worst]:
            from_worst = np.where(free, distances(worst), np.inf)
            helps = from_worst.min() < nearest[worst]
            if not helps and goal.size is None:
                break
            worst = int(from_worst.argmin() if helps else np.where(free, nearest, -1).argmax())
        chosen.append(worst)
        free[worst] = False
        nearest = np.minimum(nearest, distances(worst))
    return chosen, nearest


def best_subset(matrix: Array, candidates: Rows, nearest: Array, goal: Goal) -> list[int]:
    """The best nodes, by trying all subsets; none if there are too many. `matrix` is (candidate, point)."""
    for size in [goal.size] if goal.size is not None else range(1, len(candidates) + 1):
        if goal.met(0, nearest) or math.comb(len(candidates), size) * size > _MOST_SUBSETS:
            break
        subsets = np.array(list(itertools.combinations(range(len(candidates)), size)))
        reached = np.minimum(matrix[subsets].min(axis=1), nearest)
        best = np.lexsort((reached.sum(axis=1), reached.max(axis=1)))[0]
        if goal.met(size, reached[best]):
            return candidates[subsets[best]].tolist()
    return []


def best_on_line(points: Array, candidates: Rows, nearest: Array, goal: Goal) -> list[int]:
    """The best nodes on a line, where a sweep from the left is optimal for a given radius."""
    order, candidates = np.argsort(points), candidates[np.argsort(points[candidates])]
    ascending, served, sites = points[order], nearest[order], points[candidates]

    def sweep(radius: float, most: float) -> list[int] | None:
        waiting, reach = ascending[served > radius], math.sqrt(radius)
        chosen: list[int] = []
        at = 0
        while at < len(waiting):
            site = int(np.searchsorted(sites, waiting[at] + reach, "right")) - 1
            after = int(np.searchsorted(waiting, sites[site] + reach, "right"))
            if site < 0 or after <= at or len(chosen) >= most:
                return None
            chosen.append(int(candidates[site]))
            at = after
        return chosen

    if goal.size is None:
        return sweep(goal.radius, math.inf) or []
    low, high = 0.0, 4 * float(np.ptp(points)) ** 2
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (middle, high) if sweep(middle, goal.size) is None else (low, middle)
    return sweep(high, goal.size) or []
