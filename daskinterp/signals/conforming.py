"""A reference in the names and labels of the signals that it belongs to. No value is read."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskinterp.arrays import Array, Rows
from daskinterp.errors import InputError, listing, warn
from daskinterp.signals.labels import kind_of
from daskinterp.signals.lazy_arrays import padded
from daskinterp.signals.near_labels import are_longitudes, as_lines, date_keys, label_positions, meaning, period_keys
from daskinterp.signals.places import check_places
from daskinterp.signals.signal_set import SignalSet
from daskinterp.signals.time_bounds import Period, check_rates, with_periods
from daskinterp.signals.units import SAME, UNITS, conversion

#: What to do about grids that really differ.
REGRID = "Regrid one to the other first: with interp_like for points, or coarsen or xESMF for the means of cells."


def conformed(given: Any, role: str, to: SignalSet) -> SignalSet:
    """With the names and the samples of `to`, and its labels for the alphas."""
    signals = SignalSet.wrap(named_like(with_periods(given), to), role, to.alpha, to.sample_dims or None, to.group_dims)
    return on_alphas(on_samples(signals, to), to)


def named_like(given: Any, like: SignalSet) -> Any:
    given = given.rename(found) if (found := other_names(given, meanings_of(like))) else given
    check_names(given, like.sample_dims, like.role)
    return given


def check_names(given: Any, dims: Sequence[str], owner: str) -> None:
    """Refuse `lat` beside `latitude`, where no attributes vouch for them, with what would."""
    own = getattr(given, "dims", ())
    for dim in (dim for dim in dims if dim not in own and meaning(None, dim)):
        for other in (other for other in own if meaning(None, other) == meaning(None, dim)):
            raise InputError(
                f"The reference has no sample dimension {dim!r}, as {owner} has. If its {other!r} is the same, rename "
                "it, or give both coordinates CF's units: degrees_north or degrees_east."
            )


def meanings_of(signals: SignalSet) -> dict[str, str | None]:
    return {name: meaning(signals.array.coords.variables.get(name)) for name in (*signals.alpha, *signals.sample_dims)}


def other_names(given: Any, meanings: Mapping[str, str | None]) -> dict[Hashable, str]:
    """For each absent name, the one dimension that CF's attributes give the same meaning, as {theirs: ours}."""
    if not isinstance(given, xr.DataArray | xr.Dataset):
        return {}
    found: dict[Hashable, str] = {}
    for name, meant in meanings.items():
        if meant and name not in given.dims and name not in given.coords:
            alike = [
                dim for dim in given.dims if dim not in meanings and meaning(given.coords.variables.get(dim)) == meant
            ]
            found |= {alike[0]: name} if len(alike) == 1 else {}
    return found


def on_samples(signals: SignalSet, to: SignalSet) -> SignalSet:
    """With the samples of `to`, in its order, and NaN where it has none of them."""
    signals = _by_sample_labels(signals, to)
    check_places(signals, to)
    return signals


def _by_sample_labels(signals: SignalSet, to: SignalSet) -> SignalSet:
    array, positions = signals.array, {}
    for dim in to.sample_dims:
        wanted, present = to.array.indexes.get(dim), array.indexes.get(dim)
        if wanted is not None and present is not None and wanted.is_unique and present.is_unique:
            scaled = _in_units_of(present, signals, to, dim)
            if not (wanted.equals(present) and wanted.equals(scaled)):
                wraps = are_longitudes(array[dim], to.array[dim])
                positions[dim] = label_positions(wanted, scaled, wraps)
                _check_one_grid(wanted, scaled, positions[dim], wraps, signals.role, to.role)
    if not positions:
        return signals
    partial = {dim: at for dim, at in positions.items() if (at < 0).any()}
    array = array.isel(
        {
            dim: at
            for dim, at in positions.items()
            if dim not in partial and not np.array_equal(at, range(array.sizes[dim]))
        }
    )
    if partial:
        covered = (f"{(at >= 0).sum()} of {len(at)} along {dim!r}" for dim, at in partial.items())
        warn(
            f"{signals.role} covers only part of the samples of {to.role}: {listing(covered)}. The overlap is used, "
            "and the error outside it cannot be measured."
        )
        others, values = array.coords.to_dataset().drop_dims(list(partial)).coords, padded(array.variable, partial)
        array = xr.DataArray(values, name=array.name).assign_coords(others)
        array.encoding = values.encoding
    names = [name for dim in positions for name in to.array.xindexes.get_all_coords(dim)]
    labels = to.array.coords.to_dataset().drop_vars([name for name in to.array.coords if name not in names])
    return replace(
        signals, array=array.drop_vars(names, errors="ignore").assign_coords(labels.coords), is_padded=bool(partial)
    )


def on_alphas(signals: SignalSet, to: SignalSet, quiet: bool = False) -> SignalSet:
    """With the labels of `to`, and without what lies beyond its record. The caller must refuse any other stray.

    With `quiet`, it is no news that the record is longer.
    """
    if not all(name in one.array.coords for one in (signals, to) for name in to.alpha):
        return signals
    if zone_conflict(signals, to):
        return signals  # they may be hours apart, which the caller refuses
    for name, own, record in zip(to.alpha, signals.coordinates, to.coordinates, strict=True):
        if not (quiet or to.scattered):
            check_rates(own, Period.of(signals.array[name]), record, signals.role, to.role)
    array, kept = signals.array, {dim: np.ones(size, bool) for dim, size in signals.sizes(signals.alpha_dims).items()}
    found = {name: _along(signals, to, axis) for axis, name in enumerate(to.alpha)}
    for name, (_, beyond) in found.items():
        kept[str(array[name].dims[0])] &= ~beyond
    if not all(one.any() for one in kept.values()):
        # All are strays, for the caller to name.
        kept = {dim: np.ones_like(one) for dim, one in kept.items()}
        found = {name: (_converted(signals, to, name), beyond) for name, (_, beyond) in found.items()}
    for name, (labels, _) in found.items():
        if labels is not None:
            array = array.assign_coords({name: (array[name].dims, labels, to.array[name].attrs)})
    rows = np.arange(len(signals)).reshape(list(map(len, kept.values())))[np.ix_(*kept.values())].ravel()
    if len(rows) < len(signals):
        others = signals.texts(signals.labels(np.delete(np.arange(len(signals)), rows)))
        if not quiet:
            warn(
                f"{signals.role} has {len(others)} signal(s) outside the record of {to.role}, so only the "
                f"overlap is used. Left out: {listing(others, 4)}."
            )
        array = array.isel({dim: np.flatnonzero(one) for dim, one in kept.items() if not one.all()})
    return signals if array is signals.array else replace(signals, array=array, origin=(signals, rows))


def zone_conflict(one: SignalSet, other: SignalSet) -> str | None:
    """What to say if only one of them has a time zone, other than UTC."""
    for zoned, plain in ((one, other), (other, one)):
        for name, zone in zoned.zones.items():
            if name not in plain.zones and zone != "UTC":
                return (
                    f"{name!r} is in the time zone {zone} in {zoned.role}, and has none in {plain.role}. "
                    "Give both a zone, with tz_localize."
                )
    return None


def _along(signals: SignalSet, to: SignalSet, axis: int) -> tuple[Array | None, Array]:
    """For one coordinate of alpha: its new labels, if any change; and which of them lie beyond those of `to`."""
    name, own, known = to.alpha[axis], signals.coordinates[axis], pd.Index(to.coordinates[axis]).unique()
    given, at = _in_units_of(pd.Index(own), signals, to, name), np.full(len(own), -1)
    beyond, alike = np.zeros(len(own), bool), kind_of(own) == kind_of(to.coordinates[axis])
    is_plain = not (signals.zones or to.zones or name in _levels(signals))
    if alike:
        at = label_positions(given.unique(), known)[given.unique().get_indexer(given)]
        beyond = (at < 0) & ((given < known.min()) | (given > known.max()))
    keys = None
    if is_plain and not to.scattered:
        keys = period_keys(given, known, [Period.of(one.array[name]) for one in (signals, to)])
        keys = keys or (date_keys(given, known) if (at < 0).any() else None)
    if keys:
        asked, present, how, unmatchable = keys
        by_key = present.get_indexer(asked)
        outside = (asked < present.min()) | (asked > present.max()) | (unmatchable & (not alike))
        if by_key.max() >= 0 and (by_key != at).any() and (alike or ((by_key >= 0) | outside).all()):
            warn(f"The dates of {signals.role} differ from those of {to.role}, and are matched {how}.")
            at, beyond = by_key, outside & (by_key < 0)
    if not is_plain or at.max() < 0:
        return _converted(signals, to, name), beyond
    labels = known.to_numpy()[at]
    if alike and (strays := (at < 0) & ~beyond).any():
        labels = np.where(strays, given.to_numpy(), labels)
    return None if alike and np.array_equal(labels[~beyond], own[~beyond]) else labels, beyond


def _converted(signals: SignalSet, to: SignalSet, name: str) -> Array | None:
    """Labels in the units of `to`, if those differ. Left in their own, they could match others by chance."""
    own = pd.Index(signals.coordinates[to.alpha.index(name)])
    given = _in_units_of(own, signals, to, name)
    return None if given is own else given.to_numpy()


def _levels(signals: SignalSet) -> list[Hashable]:
    return [name for index in signals.array.indexes.values() if index.nlevels > 1 for name in index.names]


def _check_one_grid(wanted: pd.Index, present: pd.Index, at: Rows, wraps: bool, role: str, owner: str) -> None:
    """Labels may be absent from a grid that covers another region, but not from one that is shifted or coarser."""
    if (at >= 0).all():
        return
    is_other, lines = bool((at < 0).all()), as_lines(wanted, present)
    if lines and not is_other:
        asked, known = lines
        order = np.argsort(asked)
        # Whole numbers that are unevenly spaced name things, such as stations.
        is_grid = wanted.dtype.kind not in "iu" or len({*np.diff(asked[order])}) == 1
        unused = np.delete(known, at[at >= 0])
        unused = (unused - asked.min()) % 360 + asked.min() if wraps else unused
        strides = np.diff(np.flatnonzero(at[order] >= 0))
        is_across_seam = wraps and strides.tolist() == [len(asked) - 1]
        is_coarser = len(strides) > 0 and np.median(strides) == strides.min() > 1 and not is_across_seam
        between = (unused > asked.min()) & (unused < asked.max()) & ~_in_a_hole(unused, asked[order])
        is_other = is_grid and bool(is_coarser or between.any())
    if is_other:
        raise InputError(
            f"{role} lacks these labels of {wanted.name!r}, which {owner} has: {listing(wanted[at < 0])}. "
            f"Its own are {listing(present[:9], 4)}. {REGRID if lines else 'Give both the same coordinate.'}"
        )


def _in_a_hole(labels: Array, grid: Array) -> Array:
    """A region that crosses the seam of its longitudes leaves a hole in them."""
    gaps = np.diff(grid)
    return np.append(gaps > 4 * np.median(gaps), False)[np.searchsorted(grid, labels) - 1]


def _in_units_of(labels: pd.Index, signals: SignalSet, to: SignalSet, name: str) -> pd.Index:
    if labels.dtype.kind not in "iuf":
        return labels
    given, wanted = (str(one.array[name].attrs.get(UNITS, "")) for one in (signals, to))
    factors = conversion(given, wanted, f"{name!r} of {signals.role}", f"that of {to.role}")
    return labels if factors == SAME else labels * factors[0] + factors[1]
