"""Application beside a plain copy, and fitting beside dask's own algebra, as medians of ratios.

256 signals of 64 x 32,768 float32 (2 GiB), one to a chunk, with zarr's default codec. Each round runs
every contender once, on the same workers.
"""

import argparse
import logging
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client
from threadpoolctl import threadpool_limits

import daskinterp as di
from benchmarks.stores import GIB, THREE_SHIFTS, make_stores, scratch, spread, write_pipeline
from daskinterp.fitting.matching import match
from daskinterp.fitting.stacking import choose_terms
from daskinterp.methods.auto import Auto
from daskinterp.methods.options import Options
from daskinterp.signals.signal_set import SignalSet
from daskinterp.storage.checksums import COMPRESSORS
from daskinterp.workers import active_client, active_workers

SHAPE, NODES = (256, 64, 32_768), spread(256, 16)
FILTERS = {
    "local": {"method": "local", "terms": THREE_SHIFTS, "bandwidth": 1, "ridge": 0.01},
    "interpolation": {"method": "interpolation", "terms": THREE_SHIFTS},
}
# (numerator, denominator, least, most)
RATIOS = [
    ("local, pipeline", "copy", None, 1.15),
    ("local, pipeline", "local, unguarded", None, 1.1),
    ("xr.dot by hand", "local, pipeline", 1.8, None),
    ("interpolation, pipeline", "copy", None, 1.7),
    ("local, write", "copy", None, 1.1),
    ("local, to_zarr", "copy", None, None),
    ("fit", "reading the nodes", None, None),
    ("fit", "A.T @ A", None, 1),
    ("fit, 100 times the other signals", "fit", None, 1.15),
    ("auto", "fit of auto's widest", None, 3),
]
Contender = Callable[[], float | None]


@contextmanager
def engine(name: str) -> Iterator[dict[str, object]]:
    """Makes the engine active, and yields the pipeline keys that use it."""
    if name == "threads":
        with dask.config.set(scheduler="threads", num_workers=2), threadpool_limits(1):
            yield {"cluster": {"kind": "threads", "threads": 2}}
        return
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with Client(n_workers=1 if name == "one worker" else 2, threads_per_worker=1, memory_limit="8GiB", **local):
        yield {}


def set_syncing(on: bool) -> None:
    import posix

    os.fsync = posix.fsync if on else lambda _: None


def unguarded(contender: Contender) -> float | None:
    """Without checksums, and without waiting for the disk."""

    def everywhere(on: bool) -> None:
        set_syncing(on)
        if client := active_client():
            client.run(set_syncing, on)

    everywhere(False)
    with mock.patch("daskinterp.storage.groups.COMPRESSORS", COMPRESSORS[:1]):
        seconds = contender()
    everywhere(True)
    return seconds


def applications(folder: Path, keys: dict[str, object]) -> dict[str, Contender]:
    y, target = xr.open_zarr(folder / "y.zarr").y, folder / "written.zarr"
    weights = xr.DataArray(np.random.default_rng(0).random((3, 64, 64), np.float32), dims=("term", "source", "sensor"))

    def write(array: xr.DataArray) -> None:
        array.rename("estimate").to_zarr(target)

    def by_hand() -> None:
        shifted = (y.shift(alpha=steps, fill_value=0).chunk(alpha=1) for steps in range(3))
        total = sum(
            xr.dot(part, term, dim="sensor", optimize=True) for part, term in zip(weights, shifted, strict=True)
        )
        write(total.transpose("alpha", "source", "sample"))

    contenders: dict[str, Contender] = {"copy": lambda: write(y), "xr.dot by hand": by_hand}
    for name, settings in FILTERS.items():
        net = {"net": {"nodes": NODES[2::5]}} if name == "interpolation" else {}
        file = write_pipeline(folder, name, filter=settings, **net, **keys)
        di.run(file, until="fit")
        contenders[f"{name}, pipeline"] = lambda file=file: di.run(file, until="apply")["ran"]["apply"]["seconds"]
    model = di.load(folder / "out-local" / "model.zarr")
    return contenders | {
        "local, unguarded": lambda: unguarded(contenders["local, pipeline"]),
        "local, write": lambda: model.write(y, target),
        "local, to_zarr": lambda: write(model.apply(y)),
    }


def fits(folder: Path) -> dict[str, Contender]:
    y, x = xr.open_zarr(folder / "y.zarr").y, xr.open_zarr(folder / "x.zarr").x
    longer = xr.open_zarr(folder / "longer.zarr").y
    signals = [SignalSet.wrap(array, "data", "alpha", "sample") for array in (y, x)]
    widest = choose_terms(match(*signals, None, Auto(Options())), active_workers()).terms

    def stacked(*arrays: list[da.Array]) -> da.Array:
        return da.concatenate([da.concatenate(parts).T for parts in zip(*arrays, strict=True)]).rechunk({1: -1})

    terms, references = [[y.data[node - steps] for node in NODES] for steps in range(3)], list(x.data)

    def gram() -> None:
        both = stacked(*terms, references)
        (both.T @ both).compute()

    def fit(y: xr.DataArray, **settings: object) -> None:
        di.fit(y, x, **settings)

    return {
        "fit": lambda: fit(y, **FILTERS["local"]),
        "A.T @ A": gram,
        "reading the nodes": lambda: dask.compute(
            *(one[0, 0] for part in (*terms, references) for one in part), optimize_graph=False
        ),
        "fit, 100 times the other signals": lambda: fit(longer, **FILTERS["local"]),
        "auto": lambda: fit(y),
        "fit of auto's widest": lambda: fit(y, **FILTERS["local"] | {"terms": widest}),
    }


def make_longer(folder: Path) -> None:
    """The same store, declared 100 times as long: a fit that reads only its nodes cannot tell."""
    y = xr.open_zarr(folder / "y.zarr").y
    empty = da.empty((100 * SHAPE[0], *SHAPE[1:]), chunks=y.data.chunksize, dtype=y.dtype)
    xr.DataArray(empty, {"alpha": np.arange(len(empty))}, y.dims, name="y").to_zarr(
        folder / "longer.zarr", compute=False
    )
    shutil.copytree(folder / "y.zarr/y/c", folder / "longer.zarr/y/c", copy_function=os.link)


def race(contenders: dict[str, Contender], folder: Path, rounds: int) -> pd.DataFrame:
    def seconds(contender: Contender) -> float:
        # Or a contender that syncs would wait for what the one before it wrote and deleted.
        os.sync()
        started = time.perf_counter()
        stated = contender()
        elapsed = stated if isinstance(stated, float) else time.perf_counter() - started
        for written in [*folder.glob("written.zarr"), *folder.glob("out-*/estimate.zarr")]:
            shutil.rmtree(written)
        return elapsed

    return pd.DataFrame([{name: seconds(one) for name, one in contenders.items()} for _ in range(rounds)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", nargs="*", help="names of contenders")
    parser.add_argument("--engines", nargs="*", default=["threads", "two workers", "one worker"])
    arguments, times = parser.parse_args(), {}
    with scratch(5 * GIB) as folder:
        make_stores(folder, SHAPE, 64, NODES, (1, *SHAPE[1:]))
        make_longer(folder)
        for name in arguments.engines:
            wanted = ["copy", "local, pipeline"] if name == "one worker" else arguments.only
            with engine(name) as keys:
                contenders = applications(folder, keys) | fits(folder)
                times[name] = race({key: contenders[key] for key in wanted or contenders}, folder, arguments.rounds)
    print(
        "Median seconds",
        pd.DataFrame({name: table.median() for name, table in times.items()}).round(2),
        sep="\n",
    )
    rows = {
        f"{top} / {bottom}": {
            "target": f">= {least}" if least else f"<= {most}" if most else "",
            **{
                name: (table[top] / table[bottom]).median()
                for name, table in times.items()
                if {top, bottom} <= set(table)
            },
        }
        for top, bottom, least, most in RATIOS
    }
    print("\nMedian ratios", pd.DataFrame.from_dict(rows, orient="index").round(2).to_string(), sep="\n")
    if {"one worker", "two workers"} <= set(times):
        print(
            "\nGain from a second worker",
            (times["one worker"] / times["two workers"]).median().dropna().round(2),
            sep="\n",
        )


if __name__ == "__main__":
    main()
