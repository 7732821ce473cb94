"""Wild values taken out, and missing sensors filled in from the others."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from daskinterp.arrays import Array

#: A value is wild if it lies this many times further out than both its usual reach and all that could vouch for it.
WILD = 4.0
# Where nothing could vouch for a real peak, only the absurd is taken out.
_WILD_WITHOUT_WITNESS = 25.0
# What loggers write for a missing value. A sensor that saturates repeats itself too, but not these or so far out.
_MARKERS, _ABSURD = (999, 9999, 99999, 999999, -99, -999, -9999, -99999, -200, -32768), 200.0
_FEWEST_VALUES, _FEWEST_DEPARTURES = 20, 10
_MOST_FILLED_COMPONENTS = 1024
_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Repair:
    """How one input is mended. Arrays of signals are (signal, component, *samples)."""

    centre: Array  # NaN for a component of which nothing is known, and which is left alone
    reach: Array  # how far from the centre the values at the nodes go; infinite where none can be called wild
    limit: Array  # in reaches
    halo: tuple[int, ...]  # 1 for each sample dimension along which neighbours vouch for each other
    # With these, gaps are filled. They are of the known components, and the precision is at unit variance.
    mean: Array | None = None
    spread: Array | None = None
    precision: Array | None = None
    # (2, component): the range at the nodes of those that hardly ever moved there, and so are held within it.
    held: Array | None = None
    # Where each cell stands alone: the components for which nothing could tell a storm from a fault.
    lone: Array | None = None

    @property
    def known(self) -> Array:
        return ~np.isnan(self.centre)

    def mend(self, values: Array) -> Array:
        """`values` itself if it needs nothing, and otherwise a copy in floating point."""
        mended, step = values, max(1, _VALUES_AT_ONCE // values[0].size)
        for start in range(0, len(values), step):
            part = values[start : start + step]
            wild, gaps = self._faults(part)
            if len(wild[0]) or len(gaps[0]):
                mended = values.astype(np.result_type(values, np.float32)) if mended is values else mended
                self._mend(mended[start : start + step], wild)
        return self._hold(mended)

    def _hold(self, values: Array) -> Array:
        if self.held is None:
            return values
        low, high = self.held.reshape(2, -1, *[1] * (values.ndim - 2))
        beyond = ((values < low) | (values > high)) & np.isfinite(values)
        return (
            np.where(beyond, values.clip(low, high), values).astype(np.result_type(values, np.float32))
            if beyond.any()
            else values
        )

    def fill_variance(self, missing: Array, gains: Array) -> Array:
        """What filling adds to the variance of `gains @ y`, as (sample, output). `missing` is (sample, component)."""
        added = np.zeros((len(missing), len(gains)))
        if self.precision is not None and self.spread is not None:
            scaled = gains[:, self.known] * self.spread
            for samples, absent, block in _by_count(missing[:, self.known], self.precision):
                along = scaled.T[absent]
                added[samples] = (along * np.linalg.solve(block, along)).sum(axis=1)
        elif self.spread is not None:
            added = missing[:, self.known] @ (gains[:, self.known] * self.spread).T ** 2
        return added

    def _faults(self, values: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The wild values, and the samples that can be filled. The common case costs a minimum and a maximum."""
        axes, none = (0, *range(2, values.ndim)), (np.zeros(0, np.intp),) * values.ndim
        low, high = values.min(axes), values.max(axes)
        gaps = none
        if not (np.isfinite(low) & np.isfinite(high)).all():
            low, high = np.fmin.reduce(values, axes), np.fmax.reduce(values, axes)
            if self.precision is not None:
                finite = np.isfinite(values[:, self.known])
                gaps = np.nonzero(finite.any(axis=1) & ~finite.all(axis=1))
        fence = self.limit * self.reach
        if not (np.maximum(high - self.centre, self.centre - low) > fence).any():
            return none, gaps
        along = (slice(None), *[None] * (values.ndim - 2))
        outside = (values > (self.centre + fence)[along]) | (values < (self.centre - fence)[along])
        suspects, step = np.nonzero(outside & np.isfinite(values)), max(1, _VALUES_AT_ONCE // values.shape[1])
        batches = (tuple(at[start : start + step] for at in suspects) for start in range(0, len(suspects[0]), step))
        alone = np.concatenate([np.zeros(0, bool), *(self._stand_alone(values, batch) for batch in batches)])
        return tuple(at[alone] for at in suspects), gaps

    def _stand_alone(self, values: Array, at: tuple[Array, ...]) -> Array:
        """Whether no other component, and no neighbour, goes nearly as far out."""
        own, component = values[at], at[1]
        across = np.moveaxis(values, 1, -1)[at[0], *at[2:]]
        beside = _neighbours(values, at, self.halo)
        centre, reach = self.centre[component], self.reach[component]
        out = abs(own - centre) / reach
        could_be_a_peak = ~(np.isin(own, _MARKERS) | (own < centre) | (out > _ABSURD))
        # A picture can have a flat, bright area of any value.
        repeats_count = (sum(self.halo) > 1) | could_be_a_peak
        others = np.arange(values.shape[1]) != component[:, None]
        support = np.maximum(
            _furthest(across, self.centre, self.reach, others & ((across != own[:, None]) | repeats_count[:, None])),
            _furthest(beside, centre[:, None], reach[:, None], (beside != own[:, None]) | repeats_count[:, None]),
        )
        spared = could_be_a_peak & (self.lone is not None and self.lone[component])
        return (out > WILD * support) & ~spared

    def _mend(self, values: Array, wild: tuple[Array, ...]) -> None:
        values[wild] = np.nan
        if self.mean is None:
            return
        if self.precision is not None:
            self._fill(np.moveaxis(values, 1, -1))
        if self.lone is not None:
            return  # the median of all the cells would pass for a reading of this one
        # What no other component could fill. The neighbours may be wild too, so the halo would not cover them.
        left = tuple(at[np.isnan(values[wild])] for at in wild)
        values[left] = self.centre[left[1]]

    def _fill(self, samples: Array) -> None:
        """The mean of the missing components given the others, were all jointly normal."""
        assert self.precision is not None
        known = np.flatnonzero(self.known)
        finite = np.isfinite(samples[..., known])
        at = np.nonzero(finite.any(axis=-1) & ~finite.all(axis=-1))
        whole, missing = samples[at], ~finite[at]
        z = np.where(missing, 0, (whole[:, known] - self.mean) / self.spread)
        pull = z @ self.precision
        for some, absent, block in _by_count(missing, self.precision):
            z[some[:, None], absent] = -np.linalg.solve(block, pull[some[:, None], absent, None])[..., 0]
        whole[:, known] = np.where(missing, self.mean + z * self.spread, whole[:, known])
        samples[at] = whole


def usual_range(values: Array) -> tuple[Array, Array]:
    """The centre and the reach of each component of (component, sample), which wild values do not move."""
    centre, reach = np.full(len(values), np.nan), np.full(len(values), np.inf)
    for number, row in enumerate(values):
        row = row[np.isfinite(row)]
        row = unmarked if len(unmarked := row[~np.isin(row, _MARKERS)]) else row
        if len(row):
            centre[number] = np.median(row)
        if len(row) >= _FEWEST_VALUES:
            out = np.sort(abs(row - centre[number]))
            tail = int(0.75 * len(out))
            # Even an unknown marker that fills a fifth of the record lies beyond a leap that real values do not make.
            leaps = np.flatnonzero(out[tail + 1 :] > WILD * out[tail:-1])
            usual = out[: tail + 1 + leaps[0]] if len(leaps) else out
            reach[number] = usual[int(0.995 * (len(usual) - 1))] or np.inf
    return centre, reach


def vouched_reach(values: Array, others: Array) -> tuple[Array, Array]:
    """As `usual_range`, widened to the peaks that `others`, another input at the same samples, show too."""
    centre, reach = usual_range(values)
    other_centre, other_reach = usual_range(others)
    support = _furthest(others.T, other_centre, other_reach, True)
    out = np.nan_to_num(abs(values - centre[:, None]))
    echoed = np.array([np.isin(row, others[:, support > 1]) for row in values])
    real = (out / reach[:, None] <= WILD * support) & ~echoed
    return centre, np.maximum(reach, (out * real).max(axis=1) / 2)


def learn_repair(
    values: Array, others: Array, halo: tuple[int, ...], ordered: bool, fills: bool, cells: bool = False
) -> Repair:
    """From a sample, as (component, sample).

    `ordered` says that neighbouring samples are alike, and `cells` that each is a group with no neighbour to ask.
    """
    centre, reach = vouched_reach(values, others)
    known = ~np.isnan(centre)
    tame = np.where(abs(values - centre[:, None]) <= WILD * reach[:, None], values, np.nan)[known]
    mean = np.nanmean(tame, axis=1)
    spread = np.where((spread := np.nanstd(tame, axis=1)) > 1e-14 * abs(mean), spread, 1.0)
    witnessed, precision = np.full(len(values), ordered), None
    if 1 < len(tame) <= _MOST_FILLED_COMPONENTS:
        correlation = _correlation((tame - mean[:, None]) / spread[:, None])
        witnessed[known] |= (abs(correlation - np.diag(np.diag(correlation))) > 0.5).any(axis=1)
        precision = _precision(correlation, tame.shape[1]) if fills else None
    limit = np.where(witnessed, WILD, _WILD_WITHOUT_WITNESS)
    repair = Repair(centre, reach, limit, halo, lone=~witnessed if cells else None)
    return replace(repair, mean=mean, spread=spread, precision=precision) if fills else repair


def with_idle_held(repair: Repair, values: Array) -> Repair:
    """No weight can be learned for a rain gauge that tipped once, so it must not be let loose in a storm."""
    departures = (abs(values - repair.centre[:, None]) > 0).sum(axis=1)
    idle = (departures > 0) & (departures < min(_FEWEST_DEPARTURES, values.shape[1] / _FEWEST_VALUES))
    ends = np.array([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
    return (
        replace(repair, held=np.where(idle, ends, [[-np.inf], [np.inf]])) if idle.any() and not idle.all() else repair
    )


def _correlation(z: Array) -> Array:
    """From the whole samples if there are enough, and otherwise pair by pair."""
    whole = ~np.isnan(z).any(axis=0)
    z = z[:, whole] if whole.sum() >= max(10 * len(z), 0.2 * z.shape[1]) else z
    seen, z = (~np.isnan(z)).astype(float), np.nan_to_num(z)
    return z @ z.T / np.maximum(seen @ seen.T, 1)


def _precision(correlation: Array, samples: int) -> Array:
    values, vectors = np.linalg.eigh(correlation)
    # Pairs can contradict each other, and few samples understate the small eigenvalues.
    floor = max(1e-3, -2 * values.min(), 0.3 * min(1, len(values) / samples))
    return vectors / (np.maximum(values, 0) + floor) @ vectors.T


def _by_count(missing: Array, precision: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Batches of samples that lack equally many components: their numbers, those components, and their precision."""
    counts = missing.sum(axis=1)
    for count in np.unique(counts[counts > 0]).tolist():
        alike, step = np.flatnonzero(counts == count), max(1, _VALUES_AT_ONCE // count**2)
        for start in range(0, len(alike), step):
            samples = alike[start : start + step]
            absent = np.nonzero(missing[samples])[1].reshape(-1, count)
            yield samples, absent, precision[absent[:, :, None], absent[:, None, :]]


def _neighbours(values: Array, at: tuple[Array, ...], halo: tuple[int, ...]) -> Array:
    """(value, neighbour), with NaN beyond the edge."""
    found = [np.full(len(at[0]), np.nan)]
    for axis in (np.flatnonzero(halo) + 2).tolist():
        for moved in (at[axis] - 1, at[axis] + 1):
            inside = moved.clip(0, values.shape[axis] - 1)
            found.append(np.where(moved == inside, values[*at[:axis], inside, *at[axis + 1 :]], np.nan))
    return np.column_stack(found)


def _furthest(values: Array, centre: Array, reach: Array, counts: Array | bool) -> Array:
    """Along the last axis, in reaches."""
    with np.errstate(invalid="ignore"):
        out = abs(values - centre) / reach
    return np.where(np.isfinite(out) & counts, out, 0).max(axis=-1)
