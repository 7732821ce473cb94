"""The third step of a fit: one pass for the nodes' moments, and doing without nodes that prove unusable."""

from dataclasses import replace

import numpy as np

from daskinterp.errors import InputError, listing, warn
from daskinterp.fitting.matching import Matched
from daskinterp.fitting.node_moments import NodeMoments
from daskinterp.fitting.stacking import Stack
from daskinterp.signals.alignment import Axes
from daskinterp.terms.base import OBSERVED, REFERENCE
from daskinterp.terms.carried import Carried
from daskinterp.terms.specs import terms_of_kind, use_typical_values


def take_moments(stack: Stack) -> list[NodeMoments]:
    """For each group of outputs."""
    matched, found = stack.matched, []
    for reference, outputs in zip(stack.references, matched.output_groups or [None], strict=True):
        one_pass = stack.moments_pass(reference)
        one_pass.cost("fit").check(stack.workers)
        moments, typical = one_pass.compute([OBSERVED, REFERENCE] if use_typical_values(stack.terms) else [])
        geometry = matched.inputs.geometry
        positions = np.arange(geometry.width(REFERENCE)) if outputs is None else np.array(outputs)
        found.append(NodeMoments(moments, stack.sections, one_pass.terms, geometry, typical, positions))
    return found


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
