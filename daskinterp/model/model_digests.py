"""Hashes of a model, which tell whether an estimate that it gave still stands."""

from dataclasses import replace

import numpy as np

from daskinterp.arrays import Array
from daskinterp.engine.reading.digests import term_digests
from daskinterp.fingerprints import combine, fingerprint
from daskinterp.model.estimate import Estimate
from daskinterp.model.holding import SMALL
from daskinterp.model.model_store import to_groups
from daskinterp.model.parts import Parts


def content_digest(parts: Parts, source: str) -> str:
    """The same for a refit that ends in the same model. `source` stands for the arrays that are too large to read."""
    large = parts.weights.nbytes > SMALL or bool(parts.weights.chunks)
    groups = to_groups(replace(parts, validation=None))
    groups[""] = groups[""].drop_vars(["weights"] * large)
    chunked = [name for name, group in groups.items() if any(one.chunks for one in group.variables.values())]
    content = [group for name, group in groups.items() if name not in chunked]
    return fingerprint(content, source if large or chunked or parts.carried else None)


def causal_digests(estimate: Estimate, signatures: dict[str, Array], nodes: Array) -> Array:
    """For each signal, a number that later nodes leave alone. `nodes` has one for what each node's filter came from."""
    parts, app = estimate.parts, estimate.application
    fitted, geometry, rows = app.filter, app.inputs.geometry, np.arange(len(estimate.y))
    assert geometry.nodes is not None
    latest = geometry.nodes.blend(geometry.alpha.points(rows)).nodes[:, 0]
    # A later node may bring in terms, which have no weight before it.
    weighs = np.add.reduceat((parts.weights.values != 0).any(axis=1), np.cumsum([0, *fitted.widths[:-1]]), axis=1)
    patterns, pattern_of = np.unique(
        weighs.reshape(-1, len(nodes), len(fitted.terms)).any(axis=0), axis=0, return_inverse=True
    )
    found = np.zeros(len(rows), np.uint64)
    for number, used in enumerate(patterns):
        if len(at := rows[pattern_of.ravel()[latest] == number]):
            terms = tuple(term for term, weighed in zip(fitted.terms, used, strict=True) if weighed)
            found[at] = term_digests(replace(fitted, terms=terms).terms_read, geometry, at, signatures)
    return combine([found, np.cumsum(nodes)[latest]])
