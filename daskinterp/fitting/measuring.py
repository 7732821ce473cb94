"""The third step of a fit: one pass for the nodes' moments, and doing without nodes that prove unusable."""

from dataclasses import replace

import numpy as np

from daskinterp.errors import InputError, listing, warn
from daskinterp.fitting.matching import Matched
from daskinterp.fitting.node_moments import NodeMoments
from daskinterp.fitting.stacking import Stack, choose_terms
from daskinterp.signals.alignment import Axes
from daskinterp.terms.base import OBSERVED, REFERENCE
from daskinterp.terms.carried import Carried
from daskinterp.terms.specs import terms_of_kind, use_typical_values


def take_moments(stack: Stack) -> tuple[Stack, NodeMoments]:
    """The moments, and the stack that they are of: it may have fewer nodes than the one given."""
    one_pass = stack.moments_pass
    one_pass.cost("fit").check(stack.workers)
    moments, typical = one_pass.compute([OBSERVED, REFERENCE] if use_typical_values(stack.terms) else [])
    found = NodeMoments(moments, stack.sections, one_pass.terms, stack.matched.inputs.geometry, typical)
    if found.usable.all():
        return stack, found
    rest = choose_terms(_without_lost_nodes(stack.matched, found), stack.workers)
    # The other nodes' moments stand, unless they drew on the lost ones or are now laid out otherwise.
    if terms_of_kind(stack.terms, Carried) or (rest.terms, rest.sections) != (stack.terms, stack.sections):
        return take_moments(rest)
    return rest, found.of_usable_nodes()


def _without_lost_nodes(matched: Matched, found: NodeMoments) -> Matched:
    rows = matched.rows[~found.usable]
    lost, cause = matched.y.texts(matched.y.labels(rows)), _absent_components(matched, found)
    if not found.usable.any():
        raise InputError(
            f"No node ({listing(lost)}) has a usable sample: each sample has a missing value in y or in x."
            + (cause or " Drop the components that are mostly missing, or choose other nodes.")
        )
    warn(f"Dropped {len(lost)} node(s) at which every sample has a missing value: {listing(lost)}.{cause}")
    kept = ~np.isin(matched.given_rows, rows)
    method = matched.method.without_nodes(kept)
    return replace(matched, given_rows=matched.given_rows[kept], method=method, dropped=(*matched.dropped, *lost))


def _absent_components(matched: Matched, found: NodeMoments) -> str:
    """Advice, if nodes were lost for want of only some components."""
    advice = ""
    for signals, term, remedy in ((matched.y, OBSERVED, "leave them out"), (matched.x, REFERENCE, "fit them apart")):
        if len(absent := found.absent_at_lost_nodes(term)):
            names = Axes.of(signals.array, signals.component_dims).names(absent)
            advice += f" These components of {term!r} have no value at some: {listing(names)}; {remedy}."
    return advice
