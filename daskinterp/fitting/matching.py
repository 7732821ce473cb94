"""The first step of a fit: y, x and the nodes, matched by label. No signal is read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.algebra.blending import Nodes
from daskinterp.arrays import Rows
from daskinterp.engine.reading.inputs import Inputs
from daskinterp.engine.reading.sources import Source
from daskinterp.errors import InputError, listing
from daskinterp.methods.method import Method
from daskinterp.model.binding import bind, with_reference, with_source, with_user_terms
from daskinterp.signals.alignment import Axes, match_alphas, match_samples
from daskinterp.signals.signal_set import SignalSet
from daskinterp.terms.base import Learned, Traits
from daskinterp.terms.carried import Carried


@dataclass(frozen=True, eq=False)
class Matched:
    y: SignalSet
    x: SignalSet
    reference_rows: Rows  # the row of y for each signal of x
    given_rows: Rows  # the nodes, as rows of y, in the order in which the user named them
    method: Method
    arrays: Mapping[str, xr.DataArray] | None = None
    dropped: tuple[str, ...] = ()  # nodes that proved unusable
    # What a look at the nodes has shown so far.
    traits: Traits = field(default_factory=Traits)
    learned: Learned = field(default_factory=Learned)
    output_groups: tuple[list[int], ...] = ()  # outputs that are fitted apart, because they have other gaps
    picks: Mapping[str, Rows] = field(default_factory=dict)  # of many groups, those that the shared filter is fitted on
    picked: Mapping[str, Source] = field(default_factory=dict)  # inputs at the picks, if they have been read

    @cached_property
    def rows(self) -> Rows:
        """The nodes, in ascending alpha."""
        return self.y.ascending(self.given_rows)

    @cached_property
    def inputs(self) -> Inputs:
        inputs = self._bound[0].at_samples(self.picks)
        inputs = replace(inputs, sources={**inputs.sources, **self.picked}) if self.picks else inputs
        return replace(inputs, geometry=replace(inputs.geometry, traits=self.traits), learned=self.learned)

    @property
    def rows_to_look_at(self) -> Rows:
        """A causal fit learns from a sample of its first node alone."""
        return self.rows[:1] if self.method.options.causal else self.rows

    @property
    def same_components(self) -> bool:
        y, x = (Axes.of(one.array, one.component_dims, indexes_only=True) for one in (self.y, self.x))
        return y.same_labels(x)

    @property
    def user_components(self) -> dict[str, Axes]:
        return self._bound[1]

    @cached_property
    def _bound(self) -> tuple[Inputs, dict[str, Axes]]:
        options = self.method.options
        inputs = with_reference(bind(self.y, self.y.labels(self.rows)), self.x, self.reference_rows)
        for signal, rows in (("y", self.rows), ("x", inputs.geometry.positions["x"][self.rows])):
            inputs = with_source(inputs, Carried(signal).at_nodes.name, inputs.sources[signal], rows)
        inputs, components = with_user_terms(inputs, self.y, options.terms or (), self.arrays)
        nodes = Nodes(inputs.geometry.alpha.points(self.rows), options.causal)
        geometry = replace(
            inputs.geometry, nodes=nodes, node_rows=self.rows, causal=options.causal, covered=not self.x.is_padded
        )
        return replace(inputs, geometry=geometry, precision=np.dtype(float)), components


def match(
    y: SignalSet, x: SignalSet, nodes: Any, method: Method, arrays: Mapping[str, xr.DataArray] | None = None
) -> Matched:
    x = match_samples(x, y)
    reference_rows = match_alphas(x, y)
    if method.options.causal and len(y.alpha) > 1:
        raise InputError(f"causal=True needs an alpha of one dimension, and this one has {listing(y.alpha)}.")
    if y.group_dims:
        method.check_groups(any(one.dtype.kind == "c" for one in (y.array, x.array, *(arrays or {}).values())))
    if nodes is None:
        return Matched(y, x, reference_rows, y.ascending(reference_rows), method, arrays)
    labels = x.parse(getattr(nodes, "nodes", nodes))
    rows = reference_rows[x.rows_of(labels, "nodes=")]
    if len(np.unique(rows)) < len(rows):
        raise InputError(f"nodes= names an alpha twice: {listing(x.texts(labels))}. Name each once.")
    return Matched(y, x, reference_rows, rows, method, arrays)
