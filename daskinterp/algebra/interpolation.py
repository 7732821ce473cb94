"""The paper's filter: Lemma 1 (R), Theorem 1 (T), and their product."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

from daskinterp.algebra.inverse import rescale, triangular_factors, unit_scale, whitener
from daskinterp.algebra.moments import Moments, adjoint, outer
from daskinterp.arrays import Array

# Below this width, the eigenvectors of many signals at once cost less than a call to LAPACK for each.
_NARROWEST_FOR_CHOLESKY = 256


def term_slices(widths: Sequence[int]) -> list[slice]:
    """Where each term lies among the stacked columns."""
    return [slice(*edges) for edges in pairwise(accumulate(widths, initial=0))]


@dataclass(frozen=True)
class Orthogonal:
    """The orthogonal signals w_j of Lemma 1, known only through their moments.

    F_j F_j^H inverts E_{w_j w_j}, so u_j = F_j^H w_j is white. Working with u keeps the
    factorisation as stable as Cholesky's.
    """

    whiteners: list[Array]  # F_j
    loadings: list[list[Array]]  # [j][l] is E_{v_j u_l}, for l <= j
    center: bool

    def gain(self, term: int, earlier: int) -> Array:
        """K_jl = E_{v_j w_l} pinv(E_{w_l w_l})."""
        gain = self.loadings[term][earlier] @ adjoint(self.whiteners[earlier])
        return gain if self.center or self.is_regular(earlier) else gain @ self.projector(earlier)

    def is_regular(self, term: int) -> bool:
        return bool((self.rank(term) == self.whiteners[term].shape[-1]).all())

    def covariance(self, term: int) -> Array:
        """E_{w_j w_j}."""
        return self.loadings[term][term] @ adjoint(self.loadings[term][term])

    def rank(self, term: int) -> Array:
        return self.whiteners[term].any(axis=-2).sum(axis=-1)

    def projector(self, term: int) -> Array:
        """E pinv(E) for E_{w_j w_j}: orthogonal at unit variance if centred, else in the data's units."""
        if self.center:
            return self.gain(term, term)
        # Eigenvalues ascend, so reversing puts the columns that span the range first.
        basis = np.linalg.qr(self.loadings[term][term][..., ::-1]).Q
        basis = basis * (np.arange(basis.shape[-1]) < self.rank(term)[..., None])[..., None, :]
        return basis @ adjoint(basis)

    def whitened_cross(self, cross: Array) -> list[Array]:
        """E_{x u_j} for each term, from E_{x v}."""
        found: list[Array] = []
        slices = term_slices([white.shape[-1] for white in self.whiteners])
        for columns, loadings, white in zip(slices, self.loadings, self.whiteners, strict=True):
            found.append(_eliminate(cross[..., columns], found, loadings) @ white)
        return found


def second_moments(moments: Moments, rows: slice, columns: slice, center: bool) -> Array:
    """One block of the paper's E, without a copy of the whole."""
    block = moments.covariance[..., rows, columns]
    return block if center else block + outer(moments.mean[..., rows], moments.mean[..., columns])


def orthogonalise(moments: Moments, widths: Sequence[int], center: bool) -> Orthogonal:
    """Lemma 1, as a block LDL^H factorisation. The terms are the first columns of `moments`."""
    slices = term_slices(widths)
    result = Orthogonal([], [], center)
    for rows in slices:
        loadings = next_loadings(moments, rows, center, [], slices, result.loadings, result.whiteners)
        white, own = whiten(moments, rows, center, loadings)
        result.whiteners.append(white)
        result.loadings.append([*loadings, own])
    return result


def next_loadings(
    moments: Moments,
    rows: slice,
    center: bool,
    known: Sequence[Array],
    slices: Sequence[slice],
    loadings: Sequence[Sequence[Array]],
    whiteners: Sequence[Array],
) -> list[Array]:
    """The rows' loadings on the terms that follow those `known`, from those terms' own loadings and whiteners."""
    found = list(known)
    for columns, earlier, white in zip(slices, loadings, whiteners, strict=False):
        found.append(_eliminate(second_moments(moments, rows, columns, center), found, earlier) @ white)
    return found[len(known) :]


def whiten(moments: Moments, rows: slice, center: bool, loadings: Sequence[Array]) -> tuple[Array, Array]:
    """F_j and E_{v_j u_j} of the term in these rows, from its loadings on all the earlier ones."""
    own, scale = second_moments(moments, rows, rows, center), unit_scale(moments, center)[..., rows]
    remainder = _eliminate(own, loadings, loadings)
    # The cut is relative to v_j: where w_j is only rounding noise, all of it must go.
    size, scaled = np.linalg.norm(rescale(own, scale), axis=(-2, -1)), rescale(remainder, scale)
    if size.size == 1 and scale.size >= _NARROWEST_FOR_CHOLESKY:
        factors = triangular_factors(scaled.reshape(scale.size, -1), size.item())
        if factors is not None:
            return scale[..., None] * factors[0], factors[1] / scale[..., None]
    white = scale[..., None] * whitener(scaled, size)
    return white, remainder @ white


def term_transform(
    moments: Moments, widths: Sequence[int], term: int, center: bool, free: Array | None = None
) -> Array:
    """Theorem 1: T_j = E_{x w_j} pinv(E_{w_j w_j}) + A_j (I - E pinv(E)), from the moments of [v, x]."""
    orthogonal = orthogonalise(moments, widths[: term + 1], center)
    cross = second_moments(moments, slice(sum(widths), None), slice(sum(widths)), center)
    return transform_from(orthogonal.whitened_cross(cross)[term], orthogonal, term, free)


def transform_from(cross: Array, orthogonal: Orthogonal, term: int, free: Array | None = None) -> Array:
    """T_j, from E_{x u_j}."""
    transform = cross @ adjoint(orthogonal.whiteners[term])
    if orthogonal.is_regular(term):
        return transform
    projector = orthogonal.projector(term)
    return transform @ projector if free is None else free + (transform - free) @ projector


def fold_transforms(
    transforms: Array, orthogonal: Orthogonal, free: Mapping[tuple[int, int], Array] | None = None
) -> Array:
    """B such that B v = sum_j T_j w_j, by back-substitution in v = (I + K) w."""
    slices = term_slices([white.shape[-1] for white in orthogonal.whiteners])
    signals = orthogonal.whiteners[0].shape[:-2]
    dtype = np.result_type(transforms, orthogonal.whiteners[0])
    weights = np.broadcast_to(transforms, signals + transforms.shape).astype(dtype)
    for term in reversed(range(len(slices))):
        for earlier in range(term):
            gain = orthogonal.gain(term, earlier)
            if free and (term, earlier) in free:
                gain = gain + free[term, earlier] - free[term, earlier] @ orthogonal.projector(earlier)
            weights[..., slices[earlier]] -= weights[..., slices[term]] @ gain
    return weights


def signal_filter(
    transforms: Array,
    reference_mean: Array,
    moments: Moments,
    widths: Sequence[int],
    center: bool,
    free: Mapping[tuple[int, int], Array] | None = None,
) -> tuple[Array, Array]:
    """B(alpha) and b(alpha) for the signals whose terms have these moments."""
    weights = fold_transforms(transforms, orthogonalise(moments, widths, center), free)
    if not center:
        return weights, np.zeros(weights.shape[:-1], dtype=weights.dtype)
    return weights, reference_mean - (weights @ moments.mean[..., : sum(widths), None])[..., 0]


def _eliminate(block: Array, left: Sequence[Array], right: Sequence[Array]) -> Array:
    for one, other in zip(left, right, strict=False):
        block = block - one @ adjoint(other)
    return block
