"""One number for each signal, which changes whenever anything that its terms read does."""

from collections.abc import Mapping, Sequence

import numpy as np

from daskinterp.arrays import Array, Rows
from daskinterp.fingerprints import combine
from daskinterp.terms.base import Geometry, Input, Term
from daskinterp.terms.integrals import Integral


def term_digests(terms: Sequence[Term], geometry: Geometry, rows: Rows, signatures: Mapping[str, Array]) -> Array:
    """`signatures` holds a number for each stored signal of an input. Inputs that it lacks never change."""

    def digest(term: Term, rows: Rows) -> Array:
        if isinstance(term, Input):
            known = signatures.get(term.name)
            return np.zeros(len(rows), np.uint64) if known is None else known[term.stored_rows(geometry, rows)]
        # A term that reads nothing, as the time of day, has no requests.
        return combine(
            [np.zeros(len(rows), np.uint64)] * (not term.children)
            + [
                running(term)[at] if isinstance(term, Integral) and child == term.scan else digest(child, at)
                for child, at in term.requests(geometry, rows)
            ]
        )

    def running(term: Integral) -> Array:
        alpha = geometry.alpha
        axis, order = alpha.names.index(term.along), alpha.order(term.along)
        each = digest(term.inner, np.arange(np.prod(alpha.shape))).reshape(alpha.shape)
        return each.take(order, axis).cumsum(axis).take(np.argsort(order), axis).ravel()

    return combine([digest(term, rows) for term in terms])
