"""Counts, means and covariances of stacked columns: per block, merged, and pooled."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from daskinterp.arrays import Array

#: The rows and columns of a covariance that are computed together.
Tile: TypeAlias = tuple[slice, slice]
WHOLE: Tile = (slice(None), slice(None))

_STRIP = 256


@dataclass(frozen=True)
class Moments:
    """The moments of W columns. Every field has the same leading axes, one entry a signal."""

    count: Array  # usable samples
    weight: Array  # their summed weight, which is the count unless samples are weighted
    mean: Array  # (..., W)
    covariance: Array  # (..., W, W), centred and divided by the weight
    seen: Array  # (..., W), whether the column had any value at all

    def __len__(self) -> int:
        return len(self.count)

    def __getitem__(self, signals: Any) -> "Moments":
        return type(self)(*(field[signals] for field in vars(self).values()))

    def columns(self, index: Array) -> "Moments":
        """The moments of some of the columns."""
        if np.array_equal(index, np.arange(self.mean.shape[-1])):
            return self
        covariance = self.covariance[..., index[:, None], index]
        return replace(self, mean=self.mean[..., index], covariance=covariance, seen=self.seen[..., index])

    def second(self, center: bool) -> Array:
        """The paper's E: the covariance, or with `center=False` the moments about zero."""
        return self.covariance if center else self.covariance + outer(self.mean, self.mean)

    def block(self, rows: Array, columns: Array, center: bool) -> Array:
        """A copy of some of `second`."""
        block = self.covariance.take(rows, axis=0).take(columns, axis=1)
        return block if center else block + outer(self.mean[rows], self.mean[columns])

    @property
    def variance(self) -> Array:
        return np.diagonal(self.covariance, axis1=-2, axis2=-1).real


class Marginals(Moments):
    """Moments whose covariances are elsewhere: `covariance` holds only their diagonal."""

    def columns(self, index: Array) -> Moments:
        return replace(
            self, mean=self.mean[..., index], covariance=self.covariance[..., index], seen=self.seen[..., index]
        )

    @property
    def variance(self) -> Array:
        return self.covariance


def adjoint(matrices: Array) -> Array:
    transposed = np.swapaxes(matrices, -1, -2)
    return transposed.conj() if np.iscomplexobj(matrices) else transposed


def outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :].conj()


def block_moments(stack: Array, weights: Array | None = None, tile: Tile = WHOLE) -> Moments:
    """The moments of a double-precision (signal, column, sample) block, which is overwritten.

    A column with no value in the block is marked unseen, and does not disqualify any sample:
    whether it is missing throughout is only known once the blocks are merged.
    """
    signals, _, size = stack.shape
    with np.errstate(invalid="ignore", over="ignore"):
        total = stack.sum(axis=-1)
    if weights is None and np.isfinite(total).all() and size:
        count = weight = np.full(signals, float(size))
        seen = np.ones(total.shape, dtype=bool)
        mean = total / size
        stack -= mean[..., None]
    else:
        finite = np.isfinite(stack)
        seen = np.asarray(finite.any(axis=-1))
        usable = (finite | ~seen[..., None]).all(axis=1) & seen.any(axis=1, keepdims=True)
        sample_weights = usable * (1.0 if weights is None else weights)
        count, weight = usable.sum(axis=-1).astype(float), sample_weights.sum(axis=-1)
        stack[~finite] = 0
        mean = (stack * sample_weights[:, None]).sum(axis=-1) / _nonzero(weight)[:, None]
        stack -= mean[..., None]
        stack *= np.sqrt(sample_weights)[:, None]
    # NumPy sees a matrix times its own transpose, and calls SYRK.
    covariance = stack[:, tile[0]] @ adjoint(stack[:, tile[1]])
    covariance /= _nonzero(weight)[:, None, None]
    return Moments(count, weight, mean, covariance, seen)


def merge(first: Moments, second: Moments, tile: Tile = WHOLE) -> Moments:
    """The moments of two blocks of samples together (Chan, Golub and LeVeque's update)."""
    seen = first.seen | second.seen
    # Where one block has a column that the other lacks, each sample of the other has a gap.
    keep_first, keep_second = ((part.seen == seen).all(axis=-1) for part in (first, second))
    weight = first.weight * keep_first + second.weight * keep_second
    share = second.weight * keep_second / _nonzero(weight)
    step = second.mean - first.mean
    mean = np.where((share == 1)[..., None], second.mean, first.mean + share[..., None] * step)
    covariance = outer(step[..., tile[0]] * (share * (1 - share))[..., None], step[..., tile[1]])
    # In strips, so that a wide covariance needs no temporary of its own size.
    for start in range(0, covariance.shape[-2], _STRIP):
        strip = np.s_[..., start : start + _STRIP, :]
        covariance[strip] += first.covariance[strip] * (1 - share)[..., None, None]
        covariance[strip] += second.covariance[strip] * share[..., None, None]
    return Moments(first.count * keep_first + second.count * keep_second, weight, mean, covariance, seen)


def concatenate(parts: Sequence[Moments]) -> Moments:
    """Join moments along their first axis."""
    if len(parts) == 1:
        return parts[0]
    return Moments(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def join_tiles(parts: Sequence[Moments], tiles: Sequence[Tile]) -> Moments:
    """Whole moments from the tiles on and below the diagonal of the covariance."""
    if len(parts) == 1:
        return parts[0]
    mean = parts[0].mean
    covariance = np.empty((*mean.shape, mean.shape[-1]), dtype=mean.dtype)
    for part, (rows, columns) in zip(parts, tiles, strict=True):
        covariance[..., columns, rows] = adjoint(part.covariance)
        covariance[..., rows, columns] = part.covariance
    return replace(parts[0], covariance=covariance)


def pool(moments: Moments, kernel: Array) -> Moments:
    """The moments of all the signals' samples together, each signal's weighted by `kernel`."""
    weights = kernel * moments.weight
    used = np.flatnonzero(weights)
    if len(used) == 1:
        return moments[used[0]]
    span = slice(used[0], used[-1] + 1)
    shares = weights[span] / weights.sum()
    anchor = moments.mean[used[0]]
    mean = anchor + shares @ (moments.mean[span] - anchor)
    spread = (moments.mean[span] - mean) * np.sqrt(shares)[:, None]
    covariance = np.tensordot(shares, moments.covariance[span], axes=1)
    covariance += (abs(spread) ** 2).sum(axis=0) if isinstance(moments, Marginals) else spread.T @ spread.conj()
    return type(moments)(kernel @ moments.count, weights.sum(), mean, covariance, moments.seen[used[0]])


def squared_error(weights: Array, intercept: Array, moments: Moments) -> Array:
    """Per output, the mean of |x - weights v - intercept|^2, from the moments of [v, x]."""
    width, covariance = weights.shape[-1], moments.covariance
    residual = weights @ covariance[..., :width, :width] - 2 * covariance[..., width:, :width]
    spread = moments.variance[..., width:] + (residual * weights.conj()).sum(axis=-1).real
    bias = moments.mean[..., width:] - (weights @ moments.mean[..., :width, None])[..., 0] - intercept
    return np.maximum(spread, 0) + abs(bias) ** 2


def _nonzero(weight: Array) -> Array:
    return np.where(weight > 0, weight, 1.0)
