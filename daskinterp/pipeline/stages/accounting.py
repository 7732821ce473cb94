"""How much of the estimate is missing, mended or untested, and why. Each signal of y is counted once."""

import math
from typing import Any

import dask.array as da
import numpy as np

from daskinterp.arrays import Array
from daskinterp.fingerprints import combine
from daskinterp.model.estimate import Estimate
from daskinterp.pipeline.stages.applying import Applying
from daskinterp.readers.arrays.opening import open_signals
from daskinterp.storage.estimate_store import VARIABLE
from daskinterp.storage.locations import Location
from daskinterp.storage.npz import read_arrays, save_arrays
from daskinterp.storage.rounding import FLAG, MISSING, MISSING_VALUE, TOO_HIGH, TOO_LOW
from daskinterp.workers import Workers

TALLIES_VERSION = 1
_FLAGS_A_TASK = 2**24


def account(applying: Applying, workers: Workers) -> dict[str, Any]:
    """The `estimate` section of metrics.json. Shares are of all the estimate's values."""
    estimate = applying.estimate
    counts = _tallies(applying, workers)
    samples = math.prod(estimate.y.sizes(estimate.y.sample_dims).values())
    early = estimate.is_too_early()
    totals = dict(zip(estimate.TALLIES, counts[~early].sum(axis=0).tolist(), strict=True))
    share = {key: total / (samples * len(counts)) for key, total in totals.items()}
    why = {
        "no_observation": share["empty"],
        "missing_component": share["incomplete"],
        "before_first_node": float(early.mean()),
    }
    estimated = max(1 - sum(why.values()), 0)
    why["no_reference"] = estimated * float(np.mean(~estimate.parts.filter.kept_outputs))
    return {
        "missing": sum(why.values()),
        "missing_because": why,
        "filled": share["filled"],
        "untested": min(share["untested"] / estimated, 1) if estimated else None,
        "wild_values": totals["wild"],
    } | ({"stored": _rounding(applying)} if FLAG in applying.template else {})


def _rounding(applying: Applying) -> dict[str, Any]:
    """From the stored flags, so it does not matter which run wrote which chunk."""
    flags, dtype = open_signals(applying.output.estimate, FLAG), applying.template[VARIABLE].dtype
    # Chunks are joined, since each is little work and the graph should stay small.
    chunks = da.core.normalize_chunks(
        "auto", flags.shape, _FLAGS_A_TASK, flags.dtype, tuple(flags.encoding["preferred_chunks"].values())
    )
    blocks = flags.variable.chunk(dict(zip(flags.dims, chunks, strict=True))).data
    low, high, missing = map(int, da.compute(*((blocks == flag).sum() for flag in (TOO_LOW, TOO_HIGH, MISSING))))
    return {
        "dtype": dtype.name,
        "range": [np.iinfo(dtype).min, np.iinfo(dtype).max],
        "clipped": (low + high) / flags.size,
        "clipped_low": low,
        "clipped_high": high,
        "missing_values": missing,
        "missing_became": MISSING_VALUE,
    }


def _tallies(applying: Applying, workers: Workers) -> Array:
    """(signal, TALLIES). What an earlier run counted of the same signal, under the same model, is kept."""
    file, size = applying.output.work / "tallies.npz", len(applying.signal_digests)
    keys = combine([applying.signal_digests, np.full(size, int(applying.model_digest[:16], 16), np.uint64)])
    known_keys, known = _read(file)
    _, now, then = np.intersect1d(keys, known_keys, return_indices=True)
    counts, new = np.zeros((size, len(Estimate.TALLIES)), np.int64), np.setdiff1d(np.arange(size), now)
    counts[now] = known[then]
    if len(new):
        counts[new] = applying.estimate.tally(new, workers)
        save_arrays(file, TALLIES_VERSION, keys=keys, counts=counts)
    return counts


def _read(file: Location) -> tuple[Array, Array]:
    """Nothing, if it is absent, damaged or of another version: it only saves work."""
    version, arrays = read_arrays(file, "keys", "counts") or (None, [])
    if version == TALLIES_VERSION:
        return arrays[0], arrays[1]
    return np.zeros(0, np.uint64), np.zeros((0, len(Estimate.TALLIES)), np.int64)
