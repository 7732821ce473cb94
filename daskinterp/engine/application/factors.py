"""The thin factors of a filter that was solved in sample space."""

from dataclasses import dataclass

import xarray as xr

from daskinterp.arrays import Array

FACTOR, SAMPLE, MIXED = "factor", "node_sample", "mixed_sample"


@dataclass(frozen=True, eq=False)
class Factors:
    """estimate = centre + through (y - centre) + (left - centre)' (weights k + intercepts), for each sample.

    k stacks, for each term, its products with the nodes' samples: conj(right - mean) precision (v - mean).
    The factors are the nodes' own values, so they are exact in the data's precision.
    """

    right: xr.Variable  # (term, sample, *components of y)
    left: xr.Variable  # (1, mixed sample, *components of x): the samples of x, and then any of y
    mean: Array  # (term, *components of y)
    precision: Array  # zero for a component that is missing or constant
    centre: Array  # (*components of x)
    through: Array  # for each filter
