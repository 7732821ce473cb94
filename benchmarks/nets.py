"""The time of a net in signal space, at 10,000 signals and at ten times as many."""

import statistics
import time
import tracemalloc

import xarray as xr

import daskinterp as di
from benchmarks.stores import GIB, make_stores, scratch

SIZES = (10_000, 100_000)


def seconds(y: xr.DataArray) -> float:
    started = time.perf_counter()
    di.select_net(y, size=10, space="signal")
    return time.perf_counter() - started


def peak_mib(y: xr.DataArray) -> float:
    tracemalloc.start()
    seconds(y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


if __name__ == "__main__":
    with scratch(GIB) as folder:
        for size in SIZES:
            make_stores(folder / str(size), (size, 8, 64), 1, [0], (1000, 8, 64))
        few, many = (xr.open_zarr(folder / str(size) / "y.zarr").y for size in SIZES)
        rounds = [(seconds(few), seconds(many)) for _ in range(5)]
        for size, y, times in zip(SIZES, (few, many), zip(*rounds, strict=True), strict=True):
            print(f"{size} signals: {statistics.median(times):.2f} s, {peak_mib(y):.0f} MiB allocated at the peak")
        print(f"Median ratio of times: {statistics.median(b / a for a, b in rounds):.1f} (target: at most 12)")
