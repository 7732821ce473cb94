"""The third step of a fit: one pass for the nodes' moments, and doing without nodes that prove unusable."""

from dataclasses import replace

import numpy as np
from dask.task_spec import TaskRef

from daskinterp.engine.graph import Graph
from daskinterp.engine.passes.covariances import MomentsPass
from daskinterp.engine.passes.typical import add_typical
from daskinterp.engine.wide.from_samples import FromSamples
from daskinterp.engine.wide.from_tiles import FromTiles
from daskinterp.engine.wide.tiles import HeldTiles
from daskinterp.errors import InputError, listing, warn
from daskinterp.fitting.kept_moments import KeptMoments
from daskinterp.fitting.matching import Matched
from daskinterp.fitting.node_moments import NodeMoments
from daskinterp.fitting.stacking import Stack
from daskinterp.signals.alignment import Axes
from daskinterp.terms.base import OBSERVED, REFERENCE
from daskinterp.terms.carried import Carried
from daskinterp.terms.specs import terms_of_kind, use_typical_values


def take_moments(stack: Stack, kept: KeptMoments | None) -> list[NodeMoments]:
    """For each group of outputs."""
    matched = stack.matched
    if stack.where == "samples":
        return [_in_sample_space(stack)]
    groups = zip(stack.references, matched.output_groups or [None], strict=True)
    return [_of_outputs(stack, stack.moments_pass(reference), outputs, kept) for reference, outputs in groups]


def _of_outputs(
    stack: Stack, one_pass: MomentsPass, outputs: list[int] | None, kept: KeptMoments | None
) -> NodeMoments:
    geometry, typical = one_pass.inputs.geometry, one_pass.inputs.typical
    (stack.cost() if stack.where == "tiles" else one_pass.cost("fit")).check(stack.workers)
    probe = [OBSERVED, REFERENCE] if use_typical_values(stack.terms) else []
    if probe and (kept or stack.where == "tiles"):
        graph = Graph()
        (typical,), probe = graph.compute([add_typical(graph, one_pass.inputs, probe, one_pass.rows)]), []
        one_pass = replace(one_pass, inputs=replace(one_pass.inputs, typical=typical))
    assert not isinstance(typical, TaskRef)
    if kept:
        one_pass = replace(one_pass, places=kept.places(one_pass, stack.matched.picks))
    positions = np.arange(geometry.width(REFERENCE)) if outputs is None else np.array(outputs)
    if stack.where == "here":
        moments, found = one_pass.compute(probe)
        return NodeMoments(moments, stack.sections, one_pass.terms, geometry, found, positions)
    starts = dict(zip(one_pass.terms, np.cumsum([0, *map(geometry.width, one_pass.terms)]), strict=False))
    pairs = np.add.outer(
        [starts[REFERENCE], starts[OBSERVED]], positions[: len(positions) * stack.matched.same_components]
    )
    held = HeldTiles.of(one_pass, sum(map(geometry.width, stack.terms)), pairs)
    elsewhere = FromTiles(held, np.arange(len(held.held)), np.arange(one_pass.width))
    return NodeMoments(
        held.marginals, stack.sections, one_pass.terms, geometry, typical, positions, held.paired, elsewhere
    )


def _in_sample_space(stack: Stack) -> NodeMoments:
    geometry = stack.matched.inputs.geometry
    stack.cost().check(stack.workers)
    one_pass, marginals, paired, products, of_outputs = stack.gram_pass().compute()
    elsewhere = FromSamples(
        one_pass, marginals, products, of_outputs, np.arange(len(marginals)), np.arange(marginals.mean.shape[1])
    )
    outputs = np.arange(geometry.width(REFERENCE))
    return NodeMoments(marginals, stack.sections, stack.stacked(), geometry, {}, outputs, paired, elsewhere)


def without_lost_nodes(matched: Matched, found: list[NodeMoments]) -> Matched | None:
    """None if every node has a usable sample."""
    usable = np.any([one.usable for one in found], axis=0)
    if usable.all():
        return None
    rows = matched.rows[~usable]
    lost, cause = (
        matched.y.texts(matched.y.labels(rows)),
        "".join(_absent_components(matched, one) for one in found if len(found) == 1),
    )
    if not usable.any():
        raise InputError(
            f"No node ({listing(lost)}) has a usable sample: each sample has a missing value in y or in x."
            + (cause or " Drop the components that are mostly missing, or choose other nodes.")
        )
    warn(f"Dropped {len(lost)} node(s) at which every sample has a missing value: {listing(lost)}.{cause}")
    kept = ~np.isin(matched.given_rows, rows)
    method = matched.method.without_nodes(kept)
    return replace(matched, given_rows=matched.given_rows[kept], method=method, dropped=(*matched.dropped, *lost))


def moments_still_stand(before: Stack, after: Stack) -> bool:
    """Whether the other nodes' moments owe nothing to the lost ones, and are laid out as they were."""
    drew_on_them = (
        before.matched.method.guarded
        or (before.where, after.where) != ("here", "here")
        or terms_of_kind(before.terms, Carried)
        or before.matched.learned.parts
        or before.matched.learned.optics
    )
    return not drew_on_them and (after.terms, after.sections) == (before.terms, before.sections)


def _absent_components(matched: Matched, found: NodeMoments) -> str:
    """Advice, if nodes were lost for want of only some components."""
    advice = ""
    for signals, term, remedy in ((matched.y, OBSERVED, "leave them out"), (matched.x, REFERENCE, "fit them apart")):
        if len(absent := found.absent_at_lost_nodes(term)):
            names = Axes.of(signals.array, signals.component_dims).names(absent)
            advice += f" These components of {term!r} have no value at some: {listing(names)}; {remedy}."
    return advice
