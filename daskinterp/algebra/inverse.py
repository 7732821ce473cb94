"""Pseudo-inverses whose rank decisions do not depend on units."""

import numpy as np
from scipy.linalg import eigh, get_lapack_funcs

from daskinterp.algebra.moments import Moments
from daskinterp.arrays import Array

#: Eigenvalues below this share of the scale count as zero. Forming a covariance, and eliminating
#: earlier terms from it, leaves noise some orders of magnitude above double precision.
RANK_TOLERANCE = 1e-11

# LAPACK only estimates the least eigenvalue.
_CLEAR_OF_THE_CUT = 100 * RANK_TOLERANCE
# A constant column's computed spread is a few roundings of its mean.
_CONSTANT = 64 * np.finfo(float).eps
# The quicker eigensolver needs two more matrices.
_WIDEST_FOR_WORKSPACE = 2048
# On systems this small, LAPACK spends its time on being called.
_WIDEST_SOLVED_TOGETHER = 4


def unit_scale(moments: Moments, center: bool) -> Array:
    """The factors that give each column unit variance, and zero for a column that has none."""
    size = abs(moments.mean)
    spread = np.sqrt(moments.variance if center else moments.variance + size**2)
    return np.divide(1, spread, out=np.zeros_like(spread), where=spread > _CONSTANT * size)


def rescale(covariance: Array, scale: Array) -> Array:
    scaled = covariance * scale[..., :, None]
    scaled *= scale[..., None, :]
    return scaled


def whitener(covariance: Array, size: Array) -> Array:
    """F such that F F^H is the pseudo-inverse, with eigenvalues cut relative to `size`."""
    values, vectors = np.linalg.eigh(covariance)
    kept = values > RANK_TOLERANCE * size[..., None]
    vectors *= (kept / np.sqrt(np.where(kept, values, 1)))[..., None, :]
    return vectors


def triangular_factors(covariance: Array, size: float) -> tuple[Array, Array] | None:
    """A `whitener` F, and covariance F, by Cholesky's method. None if an eigenvalue may be near the cut."""
    potrf, pocon, trtri = get_lapack_funcs(("potrf", "pocon", "trtri"), (covariance,))
    # The transpose is in LAPACK's order already, and its upper factor is the transpose of the lower one.
    upper, failed = potrf(covariance.T)
    if failed or pocon(upper, size)[0] <= _CLEAR_OF_THE_CUT:
        return None
    return trtri(upper)[0].conj(), upper.T


def solve_each(matrices: Array, vectors: Array) -> Array:
    """Solve a stack of positive definite systems, (..., n, n) and (..., n). Those need no pivoting."""
    size = vectors.shape[-1]
    if size > _WIDEST_SOLVED_TOGETHER:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    upper, found = np.moveaxis(matrices, (-2, -1), (0, 1)).copy(), np.moveaxis(vectors, -1, 0).copy()
    for row in range(size - 1):
        factors = upper[row + 1 :, row] / upper[row, row]
        upper[row + 1 :, row + 1 :] -= factors[:, None] * upper[row, row + 1 :]
        found[row + 1 :] -= factors * found[row]
    for row in reversed(range(size)):
        found[row] /= upper[row, row]
        found[:row] -= upper[:row, row] * found[row]
    return np.moveaxis(found, 0, -1)


def solve_ridge(covariance: Array, cross: Array, ridge: Array | float, overwrite: bool = False) -> Array:
    """cross pinv(covariance + diag(ridge)), for a covariance of columns of about unit variance.

    It works in one copy of the covariance; with `overwrite`, in the covariance itself.
    """
    matrix = np.array(covariance, np.result_type(covariance, cross), order="C", copy=None if overwrite else True)
    matrix.flat[:: len(matrix) + 1] += ridge
    potrf, potrs, pocon = get_lapack_funcs(("potrf", "potrs", "pocon"), (matrix, cross))
    size, diagonal = np.sqrt(np.vdot(matrix, matrix).real), matrix.diagonal().copy()
    # The transpose is in LAPACK's order already, and solving with it gives the transposed answer.
    factor, failed = potrf(matrix.T, clean=False, overwrite_a=True)
    if not failed and (np.min(ridge) > _CLEAR_OF_THE_CUT * size or pocon(factor, size)[0] > _CLEAR_OF_THE_CUT):
        return potrs(factor, cross.T)[0].T
    # The factor took the diagonal and one triangle, and left the other.
    np.fill_diagonal(matrix, diagonal)
    driver = "evd" if len(matrix) <= _WIDEST_FOR_WORKSPACE else "evr"
    values, vectors = eigh(matrix.T, lower=True, overwrite_a=True, check_finite=False, driver=driver)
    cut = np.searchsorted(values, RANK_TOLERANCE * size, "right")
    return (cross @ vectors[:, cut:].conj() / values[cut:]) @ vectors[:, cut:].T
