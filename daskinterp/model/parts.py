"""What a model consists of, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.algebra.uncertainty import Uncertainty
from daskinterp.arrays import Array
from daskinterp.engine.application.factors import Factors
from daskinterp.engine.application.filter import Filter
from daskinterp.model.record import Record
from daskinterp.signals.alignment import Axes
from daskinterp.signals.datasets import Variables
from daskinterp.signals.labels import in_zones
from daskinterp.terms.base import Learned, Typical

CARRIED_NODE, CARRIED_COMPONENT = "carried_node", "carried_component"
TERM_SEPARATOR = "; "
CANDIDATE_COLUMNS = ["solver", "terms", "bandwidth", "ridge", "shrinkage", "score", "share"]


@dataclass(frozen=True)
class Missing:
    """What a fit left out because it was missing, and what it mended at the nodes."""

    samples: int  # of the nodes that were kept
    out_of: int
    nodes: list[str]
    observed_components: list[str]
    reference_components: list[str]
    filled: int = 0  # samples in which a missing component of y was filled in from the others
    wild_observed: int = 0  # values
    wild_reference: int = 0


@dataclass(frozen=True)
class Layout:
    """The names and labels that a model was fitted on."""

    alpha: tuple[str, ...]
    samples: tuple[str, ...]
    components: Mapping[str, Axes]  # of "y", of "x", and of the user's own terms
    sample_axes: Axes | None  # only if the place of a sample matters to the terms
    attrs: Mapping[str, str]  # of the estimate
    dtype: np.dtype
    record: Record
    groups: Axes | None = None  # their dimensions are the first of `samples`
    units: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # of the same arrays: `dims` and `values`
    coordinates: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # the `meaning` and `units` of each
    variables: Variables | None = None  # of x, if it was a Dataset

    @property
    def group_dims(self) -> tuple[str, ...]:
        return tuple(self.groups.sizes) if self.groups else ()


@dataclass(frozen=True, eq=False)
class Parts:
    method: str
    layout: Layout
    filter: Filter
    weights: xr.Variable
    nodes: list[Array]  # ascending; one column for each coordinate of alpha
    term_nodes: list[int]  # for the paper's filter, the node of each term
    causal: bool
    typical: Mapping[str, Typical]
    learned: Learned
    carried: Mapping[str, xr.Variable]
    expected_error: Array
    fallback_error: Array | None  # the same for the fallback alone, if there is one
    uncertainty: Uncertainty
    candidates: pd.DataFrame
    missing: Missing
    table: xr.Variable | None = None  # of the groups' filters
    factors: Factors | None = None  # with them, the weights are the core that lies between
    validation: Array | None = None  # (node, component of x, *samples): held-out estimates, for a table's report

    @property
    def zoned_nodes(self) -> list[Any]:
        return in_zones(self.nodes, self.layout.alpha, self.layout.record.zones)
