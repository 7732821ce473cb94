"""Millions of groups, very wide signals, and a fit that grows, each in a fresh process with its own workers.

Name the cases to run, or none for all. The largest needs 20 GiB of disk.
"""

import json
import logging
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

import daskinterp as di
from benchmarks.by_hand import line_for_each_cell
from benchmarks.memory import MIB, peak_memory, watch_run
from benchmarks.stores import GIB, THREE_SHIFTS, make_stores, scratch, spread, write_pipeline
from benchmarks.targets import target
from daskinterp.engine.reading.sources import Source
from daskinterp.engine.wide.tiles import HeldTiles

Rows = Iterator[dict[str, str]]
CELLS = {"samples": [], "groups": ["lat", "lon"], "effort": "fast"}
METHODS = {"local": {"method": "local"}, "auto": {}, "paper": {"method": "interpolation"}}


def in_fresh_process(
    folder: Path, workers: int, memory: str, settings: dict[str, Any] | None, write: bool = True
) -> Any:
    """Fit with these settings, or with None by hand, and write the estimate."""
    job = json.dumps([str(folder), workers, memory, settings, write])
    return json.loads(subprocess.check_output([sys.executable, "-m", "benchmarks.scale", "--job", job]))


def job(folder: str, workers: int, memory: str, settings: dict[str, Any] | None, write: bool) -> dict[str, float]:
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    y, x = (xr.open_zarr(f"{folder}/{name}.zarr")[name] for name in "yx")
    marks, take_tiles = {}, HeldTiles.of

    def timed_tiles(*args: Any) -> HeldTiles:
        held, marks["moments"] = take_tiles(*args), time.perf_counter()
        return held

    HeldTiles.of = timed_tiles
    with Client(n_workers=workers, threads_per_worker=1, memory_limit=memory, **local) as client:
        before, started = client.run(os.getpid), time.perf_counter()
        if settings is None:
            estimate, fitted = line_for_each_cell(y, x, "alpha"), time.perf_counter()
            estimate.rename("estimate").to_zarr(f"{folder}/by-hand.zarr", mode="w")
        else:
            model, fitted = di.fit(y, x, **settings), time.perf_counter()
            if write:
                model.write(y, f"{folder}/estimate.zarr", overwrite=True)
        seconds, after = time.perf_counter() - started, client.run(os.getpid)
        return {
            "seconds": seconds,
            "fit": fitted - started,
            "solves": fitted - marks.get("moments", fitted),
            "caller": peak_memory(os.getpid()) / MIB,
            "worker": max(map(peak_memory, after.values())) / MIB,
            "restarts": len(set(after.values()) - set(before.values())),
        }


def make_cells(folder: Path, shape: tuple[int, int, int], nodes: int, chunks: tuple[int, int, int]) -> None:
    rng, dims, coords = da.random.default_rng(0), ("alpha", "lat", "lon"), {"alpha": np.arange(shape[0])}
    x, noise = (rng.standard_normal(shape, chunks=chunks, dtype=np.float32) for _ in range(2))
    gain, offset = (rng.standard_normal(shape[1:], chunks=chunks[1:], dtype=np.float32) for _ in range(2))
    xr.DataArray(x * (1 + 0.2 * gain) + 2 * offset + 0.1 * noise, coords, dims, name="y").to_zarr(folder / "y.zarr")
    xr.DataArray(x, coords, dims, name="x")[spread(shape[0], nodes)].chunk(alpha=chunks[0]).to_zarr(folder / "x.zarr")


def cell_rows() -> Rows:
    for chunks in ((1, 2000, 2000), (12, 500, 500)):
        with scratch(13 * GIB) as folder:
            make_cells(folder, (240, 2000, 2000), 24, chunks)
            # In 1 GiB, the workers that fit by hand die.
            own, by_hand = in_fresh_process(folder, 2, "1GiB", CELLS), in_fresh_process(folder, 2, "8GiB", None)
            ours, theirs = (xr.open_zarr(folder / f"{name}.zarr").estimate[7, :99] for name in ("estimate", "by-hand"))
            apart = float(abs(ours - theirs).mean())
        case = f"4 million cells in chunks of {chunks}"
        yield target(f"{case}: calling process, MiB", own["caller"], most=600)
        yield target(
            f"{case}: seconds ({own['fit']:.0f} to fit), beside xarray's", own["seconds"], most=by_hand["seconds"]
        )
        yield target(f"{case}: restarts", own["restarts"], most=0)
        yield target(f"{case}: mean difference from xarray's estimate, under noise of 0.1", apart, most=0.02)
        print(case, own, by_hand, file=sys.stderr)


def scaling_rows(case: str, small: dict[str, float], large: dict[str, float]) -> Rows:
    print(case, small, large, file=sys.stderr)
    yield target(f"{case}: time, over {small['run s']:.0f} s", large["run s"] / small["run s"], most=12)
    yield target(
        f"{case}: worker's peak, over {small['worker MiB']} MiB", large["worker MiB"] / small["worker MiB"], most=1.25
    )
    yield target(f"{case}: restarts", large["restarts"], most=0)


def pipeline(folder: Path, memory: str, **keys: Any) -> dict[str, float]:
    file = write_pipeline(
        folder, "run", cluster={"kind": "local", "workers": 2, "threads": 1, "memory": memory}, **keys
    )
    return watch_run(file, folder / "out-run", "apply")


def more_cell_rows() -> Rows:
    found = []
    for rows in (2000, 20_000):
        with scratch(rows * 2000 * 4 * 70) as folder:
            make_cells(folder, (24, rows, 2000), 6, (1, 1000, 1000))
            found.append(pipeline(folder, "1GiB", samples=[], filter={"groups": CELLS["groups"], "effort": "fast"}))
    yield from scaling_rows("40 million cells against 4, at 24 alphas", *found)


def tile_rows() -> Rows:
    with scratch(3 * GIB) as folder:
        make_stores(folder, (12, 2048, 8192), 2048, spread(12, 3), (1, 2048, 1024))
        for name, settings in {"local": {"method": "local"}, "paper": {"method": "interpolation"}}.items():
            rounds = [
                [in_fresh_process(folder, count, "2GiB", settings, count == 2 and not number) for count in (1, 2)]
                for number in range(3)
            ]
            one, two = (pd.DataFrame(runs) for runs in zip(*rounds, strict=True))
            print(name, one, two, sep="\n", file=sys.stderr)
            case = f"n = m = 2,048, {name}"
            yield target(f"{case}: calling process, MiB", two.caller.max(), most=800)
            yield target(
                f"{case}: solves on one worker, over {two.solves.median():.0f} s on two; median of 3",
                (one.solves / two.solves).median(),
                1.6,
            )
            yield target(f"{case}: restarts", two.restarts.sum(), most=0)


def thin_rows() -> Rows:
    found = []
    for width in (50_000, 500_000):
        with scratch(width * 100 * 4 * 40) as folder:
            rng, dims = da.random.default_rng(0), ("alpha", "component", "sample")
            patterns = rng.standard_normal((width, 10), chunks=(10_000, 10), dtype=np.float32)
            x = da.stack(
                [patterns @ np.random.default_rng(at).standard_normal((10, 100), np.float32) for at in range(12)]
            )
            y = 0.8 * x + rng.standard_normal(x.shape, chunks=x.chunks, dtype=np.float32)
            xr.DataArray(y, {"alpha": np.arange(12)}, dims, name="y").to_zarr(folder / "y.zarr")
            xr.DataArray(x, {"alpha": np.arange(12)}, dims, name="x")[spread(12, 3)].to_zarr(folder / "x.zarr")
            for name, settings in METHODS.items() if width == 50_000 else ():
                own = in_fresh_process(folder, 2, "2GiB", settings)
                yield target(
                    f"n = m = 50,000, {name}, {own['seconds']:.0f} s: calling process, MiB", own["caller"], most=800
                )
            found.append(pipeline(folder, "2GiB"))
    yield from scaling_rows("n = m = 500,000 against 50,000", *found)


def growth_rows() -> Rows:
    nodes, read, read_run = spread(210, 21), [], Source._read_run

    def noted(source: Source, rows: np.ndarray, box: Any) -> Any:
        read.extend(rows)
        return read_run(source, rows, box)

    with scratch(GIB) as folder:
        make_stores(folder, (210, 16, 8192), 4, nodes, (1, 16, 8192))
        keys = {"filter": {"method": "local", "terms": THREE_SHIFTS}, "cluster": {"kind": "threads"}}
        x = xr.load_dataset(folder / "x.zarr", engine="zarr")
        x.isel(alpha=slice(20)).to_zarr(folder / "x.zarr", mode="w")
        di.run(file := write_pipeline(folder, "grown", **keys), until="fit")
        x.isel(alpha=[20]).to_zarr(folder / "x.zarr", append_dim="alpha")
        Source._read_run = noted
        di.run(file, until="fit")
        Source._read_run = read_run
        di.run(write_pipeline(folder, "fresh", **keys), until="fit")
        grown, fresh = (xr.open_zarr(folder / f"out-{name}/model.zarr").weights.values for name in ("grown", "fresh"))
    yield target("a 21st reference: signals read, of x and of y with its halo", len(read), most=4)
    yield target(
        "a 21st reference: largest difference from a fresh fit's weights", abs(grown - fresh).max(), most=1e-12
    )


CASES = {"cells": cell_rows, "more-cells": more_cell_rows, "tiles": tile_rows, "thin": thin_rows, "growth": growth_rows}

if __name__ == "__main__":
    warnings.simplefilter("ignore", di.DaskinterpWarning)
    if sys.argv[1:2] == ["--job"]:
        print(json.dumps(job(*json.loads(sys.argv[2]))))
    else:
        print(pd.DataFrame([row for name in sys.argv[1:] or CASES for row in CASES[name]()]).to_string(index=False))
