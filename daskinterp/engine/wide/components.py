"""Cutting wide signals along their components, which every other task reads whole."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from daskinterp.arrays import Box
from daskinterp.engine import boxes
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.engine.reading.sources import Source
from daskinterp.terms.base import OBSERVED, AlongDimensions, Geometry, Term
from daskinterp.terms.integrals import Integral
from daskinterp.terms.products import Power

_FEWEST_VALUES = 2**20


def keeps_components_apart(term: Term, geometry: Geometry) -> bool:
    """Whether each of its components comes from that of y alone, and from nothing that a look at them all gave."""
    if isinstance(term, AlongDimensions):
        apart = not set(term.amounts) & set(geometry.components["y"])
    else:
        apart = term == OBSERVED or (isinstance(term, Power) and not term.standardize)
    return (apart and all(keeps_components_apart(one, geometry) for one in term.children)) or (
        isinstance(term, Integral) and keeps_components_apart(term.inner, geometry)
    )


def at_components(inputs: Inputs, names: Sequence[str], box: Box) -> Inputs:
    """With only a box of the components of these inputs."""
    sources = {
        name: replace(source, variable=source.variable.isel(dict(zip(source.component_dims, box, strict=True))))
        for name, source in inputs.sources.items()
        if name in names
    }
    components = {**inputs.geometry.components, **{name: source.components for name, source in sources.items()}}
    return replace(
        inputs, sources={**inputs.sources, **sources}, geometry=replace(inputs.geometry, components=components)
    )


def component_shape(
    sizes: Mapping[str, int], stored: Source | None, values_each: int, most_values: int
) -> tuple[int, ...]:
    """Whole stored chunks if they fit, and several if they are small. Each component has `values_each` values."""
    most = max(1, most_values // values_each)
    shape = [min(stored.chunk.get(dim, size) if stored else size, size) for dim, size in sizes.items()]
    for axis, size in reversed(list(enumerate(sizes.values()))):
        while shape[axis] < size and 2 * math.prod(shape) <= min(most, _FEWEST_VALUES * 4 // values_each):
            shape[axis] = min(2 * shape[axis], size)
    return boxes.at_most(shape, most, [0] * len(shape))
