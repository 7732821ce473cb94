"""A bank of shifts and smoothings is linear, so it folds: mix the pictures first, then smooth once for each sigma."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from daskinterp.arrays import Array, Box, Rows
from daskinterp.engine import boxes
from daskinterp.engine.reading.block import Block
from daskinterp.terms.base import Geometry, Term
from daskinterp.terms.shifts import Shift
from daskinterp.terms.smoothing import Smooth


class _Unwrapped(NamedTuple):
    """A term as another one, smoothed or shifted along a picture's rows and columns."""

    inner: Term
    sigmas: tuple[float, ...] = (0.0, 0.0)
    steps: tuple[int, ...] = (0, 0)
    reach: tuple[int, ...] = (0, 0)

    @classmethod
    def of(cls, term: Term, geometry: Geometry) -> "_Unwrapped":
        plane = list(geometry.samples)[-2:]
        if not isinstance(term, Smooth | Shift) or any(
            amount for dim, amount in term.amounts.items() if dim not in plane
        ):
            return cls(term)
        amounts = tuple(term.amounts.get(dim, 0) for dim in plane)
        reach = tuple(term.reach(geometry, dim) - term.inner.reach(geometry, dim) for dim in plane)
        return (
            cls(term.inner, sigmas=amounts, reach=reach)
            if isinstance(term, Smooth)
            else cls(term.inner, steps=amounts, reach=reach)
        )


def folded(block: Block, terms: Sequence[Term], weights: Sequence[Array], rows: Rows, box: Box, target: Array) -> None:
    """Add each term, times its (signal, output, component) weights, to `target`. No value may be missing."""
    from daskinterp.algebra.pictures.blurring import add_blurred, add_scaled, gaussian_half

    parts, dtype = [_Unwrapped.of(term, block.geometry) for term in terms], target.dtype
    halo = [0] * (len(box) - 2) + np.max([part.reach for part in parts], axis=0).tolist()
    grown = boxes.grow(box, halo, block.geometry.samples.values())
    inside = boxes.within(box, grown)[-2:]
    # What is neither smoothed nor shifted is wanted on the box alone.
    wide = list(dict.fromkeys(part.inner for part in parts if any(part.reach)))
    narrow = list(dict.fromkeys(part.inner for part in parts if part.inner not in wide))
    found = block.values(wide, rows, grown) + block.values(narrow, rows, box)
    corners = [(0, 0)] * len(wide) + [(inside[0].start, inside[1].start)] * len(narrow)
    values = {
        inner: (np.ascontiguousarray(one, dtype), *corner)
        for inner, one, corner in zip(wide + narrow, found, corners, strict=True)
    }
    groups: dict[tuple[float, ...], list[tuple[Array, Array, int, int]]] = {}
    for part, weight in zip(parts, weights, strict=True):
        planes, top, left = values[part.inner]
        groups.setdefault(part.sigmas, []).append((planes, weight, -top - part.steps[0], -left - part.steps[1]))
    mixed, total = np.empty((2, *boxes.shape_of(grown)[-2:]), dtype)
    for signal, output, *place in np.ndindex(target.shape[:-2]):
        total.fill(0)
        for sigmas, group in groups.items():
            if any(sigmas):
                mixed.fill(0)
            for planes, weight, down, across in group:
                for plane, factor in zip(planes[signal], weight[signal, output], strict=True):
                    add_scaled(plane[*place], factor, mixed if any(sigmas) else total, down, across)
            if any(sigmas):
                add_blurred(mixed, *(gaussian_half(sigma, dtype) for sigma in sigmas), total, False)
        target[signal, output, *place] += total[inside]
