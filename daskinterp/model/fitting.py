"""`fit`: one pass over the nodes for their moments, then small dense algebra."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from daskinterp.algebra.blending import Nodes
from daskinterp.algebra.space import Space
from daskinterp.arrays import Array, Rows
from daskinterp.engine.application import Application
from daskinterp.engine.filtering import Filter
from daskinterp.engine.inputs import Inputs
from daskinterp.engine.memory import Cost, Workers, active_workers
from daskinterp.engine.moments import MomentsPass
from daskinterp.errors import InputError, listing, warn
from daskinterp.model.assembly import assemble_model
from daskinterp.model.binding import bind, float_type, with_reference, with_source, with_user_terms
from daskinterp.model.model import Model
from daskinterp.model.options import Options
from daskinterp.model.survey import Survey
from daskinterp.signals.alignment import Axes, match_alphas, match_samples
from daskinterp.signals.signal_set import Names, SignalSet
from daskinterp.terms.base import OBSERVED, REFERENCE, Term
from daskinterp.terms.candidates import candidate_families, own_signal
from daskinterp.terms.carried import Carried
from daskinterp.terms.shifts import Shift
from daskinterp.terms.specs import check_terms, terms_of_kind, use_typical_values

MOST_COLUMNS = 32_768
_MOST_AUTOMATIC_COLUMNS = 512
_ALL_AUTOMATIC_MOMENTS = 2**30
_SECTIONS = 4
_PAPER_TERMS = 3


def fit(
    y: xr.DataArray,
    x: xr.DataArray,
    *,
    alpha: Names = "alpha",
    samples: Names = "sample",
    method: str = "auto",
    terms: Sequence[Term] | None = None,
    nodes: Any = None,
    center: bool = True,
    causal: bool = False,
    bandwidth: float | None = None,
    ridge: float | None = None,
    forgetting: float | None = None,
    inputs: Mapping[str, xr.DataArray] | None = None,
    free_transforms: Mapping[int, Any] | None = None,
    free_gains: Mapping[tuple[int, int], Any] | None = None,
) -> Model:
    """Fit one filter that estimates x from y at every alpha. It reads only the nodes and their halo.

    Parameters
    ----------
    y, x
        The observed signals, and the references at some of their alphas, matched by label.
    alpha, samples
        The names of those dimensions; all others are components. Several coordinates along one
        dimension are a scattered alpha.
    method
        "auto" chooses the solver, terms and penalties by held-out error. "local" and
        "interpolation" (the paper's filter) are the solvers. "pooled", "wiener" (one filter for each
        node) and "rls" are baselines.
    terms
        The operators Q. "auto" picks among them, and always keeps the first.
    nodes
        The alphas whose references are used. By default, every alpha of x.
    center
        Whether means are removed. False takes the data as they are, as the paper's example does.
    causal
        Use no y and no reference from a later alpha. Before the first node, the estimate is NaN.
    bandwidth, ridge
        Of the local solver, in node spacings and in unit variances. Each is searched if not given.
        For "rls", `ridge` is the inverse of the starting covariance.
    forgetting
        The forgetting factor of "rls"; by default 1.
    inputs
        The arrays of `Precomputed` terms, by name.
    free_transforms, free_gains
        The paper's free matrices, as {j: A_j} and {(j, l): M_jl}, counted from 0.
    """
    options = Options(method, terms, center, causal, bandwidth, ridge, forgetting, free_transforms, free_gains)
    observed, reference = (SignalSet.wrap(*given, alpha, samples) for given in ((y, "y"), (x, "x")))
    return Fit.at_nodes(observed, reference, nodes, options, active_workers(), inputs).run()


@dataclass(frozen=True, eq=False)
class Fit:
    """A fit that is checked and laid out, and has read no signal yet."""

    y: SignalSet
    x: SignalSet
    reference_rows: Rows  # the row of y for each signal of x
    paired_rows: Rows  # the nodes, as rows of y, in the order in which the paper's terms pair with them
    options: Options
    workers: Workers
    arrays: Mapping[str, xr.DataArray] | None = None
    dropped: tuple[str, ...] = ()

    @classmethod
    def at_nodes(
        cls,
        y: SignalSet,
        x: SignalSet,
        nodes: Any,
        options: Options,
        workers: Workers,
        arrays: Mapping[str, xr.DataArray] | None = None,
    ) -> "Fit":
        x = match_samples(x, y)
        reference_rows = match_alphas(x, y)
        if options.causal and len(y.alpha) > 1:
            raise InputError(f"causal=True needs an alpha of one dimension, and this one has {listing(y.alpha)}.")
        if nodes is None:
            return cls(y, x, reference_rows, y.ascending(reference_rows), options, workers, arrays)
        labels = x.parse(getattr(nodes, "nodes", nodes))
        rows = reference_rows[x.rows_of(labels, "nodes=")]
        if len(np.unique(rows)) < len(rows):
            raise InputError(f"nodes= names an alpha twice: {listing(x.texts(labels))}. Name each once.")
        return cls(y, x, reference_rows, rows, options, workers, arrays)

    def run(self) -> Model:
        self.cost().check(self.workers)
        moments, typical = self._pass.compute([OBSERVED, REFERENCE] if use_typical_values(self.terms) else [])
        survey = Survey(moments, self._pass.sections, self._pass.terms, self.inputs.frame)
        if survey.usable.all():
            return assemble_model(self, survey, typical)
        lost = self.y.texts(self.y.labels(self.rows[~survey.usable]))
        cause = self._absent_components(survey)
        if not survey.usable.any():
            raise InputError(
                f"No node ({listing(lost)}) has a usable sample: each sample has a missing value in y or in x."
                + (cause or " Drop the components that are mostly missing, or choose other nodes.")
            )
        warn(f"Dropped {len(lost)} node(s) at which every sample has a missing value: {listing(lost)}.{cause}")
        rest = self._without(self.rows[~survey.usable], lost)
        # The other nodes' moments stand, unless they drew on the lost ones or are now laid out otherwise.
        if terms_of_kind(self.terms, Carried) or rest.terms != self.terms or rest._pass.sections != survey.sections:
            return rest.run()
        return assemble_model(rest, survey.of_usable_nodes(), typical)

    def cost(self) -> Cost:
        return self._pass.cost("fit")

    def widest_application(self) -> Application:
        """What applying the model would take if it kept every term and component. It has no weights."""
        frame, per_signal = self.inputs.frame, self.options.method == "interpolation"
        dtype = float_type(*(source.variable.dtype for source in self.inputs.sources.values()))
        *kept, observed, outputs = (np.ones(frame.width(term), bool) for term in (*self.terms, OBSERVED, REFERENCE))
        width, intercepts = sum(map(len, kept)), np.zeros((len(self.rows), len(outputs)))
        blank = Filter(tuple(self.terms), tuple(kept), observed, outputs, np.zeros(width), intercepts, True, per_signal)
        shape = (1 if per_signal else len(self.rows), len(outputs), width)
        weights = xr.Variable(("filter", "output", "column"), np.broadcast_to(np.zeros((), self.inputs.double), shape))
        inputs = replace(self.inputs, frame=replace(frame, node_rows=None))
        return Application(inputs, blank, weights, frame.components["x"], tuple(map(str, self.x.array.dims)), dtype)

    @cached_property
    def rows(self) -> Rows:
        """The nodes, in ascending alpha."""
        return self.y.ascending(self.paired_rows)

    @cached_property
    def terms(self) -> list[Term]:
        return [term for family in self._families for term in family]

    @cached_property
    def space(self) -> Space:
        options, frame = self.options, self.inputs.frame
        families = [tuple(map(self.terms.index, family)) for family in self._families]
        if options.method != "auto":
            fixed = {"pooled": (math.inf, 0.0), "wiener": (0.0, 0.0), "rls": (0.0, 0.0)}
            return Space(families, *fixed.get(options.method, (options.bandwidth, options.ridge)))
        # Terms with other components than y's, or a penalty that was asked for, are for the local solver.
        shifts = [Shift(**{frame.alpha.names[0]: steps}) for steps in range(_PAPER_TERMS)]
        offered = [term for term in options.terms or shifts if term in self.terms][:_PAPER_TERMS]
        local_only = options.causal or options.bandwidth is not None or options.ridge is not None
        paper_terms = () if local_only else tuple(map(self.terms.index, offered))
        carrying = tuple(number for number, term in enumerate(self.terms) if number and terms_of_kind([term], Carried))
        return Space(families, options.bandwidth, options.ridge, True, paper_terms, carrying)

    @cached_property
    def inputs(self) -> Inputs:
        return self._bound[0]

    @property
    def user_components(self) -> dict[str, Axes]:
        return self._bound[1]

    @cached_property
    def _bound(self) -> tuple[Inputs, dict[str, Axes]]:
        inputs = with_reference(bind(self.y, self.y.labels(self.rows)), self.x, self.reference_rows)
        for signal, rows in (("y", self.rows), ("x", inputs.frame.positions["x"][self.rows])):
            inputs = with_source(inputs, Carried(signal).at_nodes.name, inputs.sources[signal], rows)
        inputs, components = with_user_terms(inputs, self.y, self.options.terms or (), self.arrays)
        nodes = Nodes(inputs.frame.alpha.points(self.rows), self.options.causal)
        frame = replace(inputs.frame, nodes=nodes, node_rows=self.rows, causal=self.options.causal)
        return replace(inputs, frame=frame, precision=np.dtype(float)), components

    @cached_property
    def _families(self) -> list[list[Term]]:
        options, frame = self.options, self.inputs.frame
        if options.terms is not None:
            terms = list(options.terms)
        elif options.method == "auto":
            return list(candidate_families(frame, self._automatic_columns).values())
        elif options.method == "interpolation":
            terms = [Shift(**{frame.alpha.names[0]: steps}) for steps in range(len(self.rows))]
        else:
            terms = [own_signal(frame)]
        check_terms(terms, frame)
        if options.method == "interpolation" and len(terms) != len(self.rows):
            raise InputError(
                f"The paper's filter pairs each term with one node, and there are {len(terms)} terms and "
                f"{len(self.rows)} nodes. Pass nodes=select_net(y, x, size={len(terms)}).nodes, or use method='local'."
            )
        return [[term] for term in terms] if options.method == "auto" else [terms]

    @property
    def _automatic_columns(self) -> int:
        """What the samples can determine, the workers can hold, and this process can keep for all nodes."""
        frame = self.inputs.frame
        entry_bytes = self.inputs.double.itemsize * self._sections
        # Nodes that come later must not change what a causal fit does before them.
        nodes = 8 if self.options.causal else len(self.rows)
        held = min(self.workers.task_limit // 16, _ALL_AUTOMATIC_MOMENTS // nodes)
        room = math.isqrt(held // entry_bytes) - frame.width(REFERENCE)
        return min(_MOST_AUTOMATIC_COLUMNS, room, nodes * math.prod(frame.samples.values()) // 4)

    @property
    def _sections(self) -> int:
        few = len(self.rows) < 3 or self.options.causal
        return min(_SECTIONS, max(self.inputs.frame.samples.values())) if few else 1

    @cached_property
    def _pass(self) -> MomentsPass:
        # y itself shows which components are missing, and is the baseline to beat.
        stacked = [*self.terms, *([] if OBSERVED in self.terms else [OBSERVED]), REFERENCE]
        if (width := sum(map(self.inputs.frame.width, stacked))) > MOST_COLUMNS:
            raise InputError(
                f"The terms and x stack to {width} columns, and the limit is {MOST_COLUMNS}. Name more "
                f"dimensions as samples (the components are now {listing(self.y.component_dims)}), or use fewer terms."
            )
        forgetting = self.options.forgetting or 1.0
        return MomentsPass(self.inputs, stacked, self.rows, self.workers, self._sections, forgetting)

    def _absent_components(self, survey: Survey) -> str:
        """Advice, if nodes were lost for want of only some components."""
        advice = ""
        for signals, term, remedy in ((self.y, OBSERVED, "leave them out"), (self.x, REFERENCE, "fit them apart")):
            if len(absent := survey.absent_at_lost_nodes(term)):
                names = Axes.of(signals.array, signals.component_dims).names(absent)
                advice += f" These components of {term!r} have no value at some: {listing(names)}; {remedy}."
        return advice

    def _without(self, lost: Array, names: list[str]) -> "Fit":
        keep, options = ~np.isin(self.paired_rows, lost), self.options
        if options.method == "interpolation" and options.terms is not None:
            if options.free_transforms or options.free_gains:
                raise InputError(
                    "The free matrices are numbered by term, and a term lost its node. Choose other nodes."
                )
            options = replace(options, terms=[term for term, kept in zip(options.terms, keep, strict=True) if kept])
        return replace(self, paired_rows=self.paired_rows[keep], options=options, dropped=(*self.dropped, *names))
