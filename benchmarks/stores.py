"""Scratch zarr stores of random signals, and pipeline files for them."""

import math
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import yaml

GIB = 2**30
THREE_SHIFTS = [{"shift": {"alpha": steps}} for steps in range(3)]

warnings.filterwarnings("ignore", "Consolidated metadata")


@contextmanager
def scratch(needed: float) -> Iterator[Path]:
    """A folder in TMPDIR, deleted afterwards, once it is known that the disk has room."""
    if (free := shutil.disk_usage(tempfile.gettempdir()).free) < 1.2 * needed:
        raise SystemExit(f"This needs {1.2 * needed / GIB:.0f} GiB free in TMPDIR, which has {free / GIB:.0f}.")
    with tempfile.TemporaryDirectory(prefix="daskinterp-benchmark-") as folder:
        yield Path(folder)


def spread(signals: int, nodes: int) -> list[int]:
    return [int((node + 0.5) * signals / nodes) for node in range(nodes)]


def make_stores(
    folder: Path,
    shape: tuple[int, int, int],
    outputs: int,
    nodes: list[int],
    chunks: tuple[int, ...],
    **encoding: Any,
) -> None:
    """y.zarr of float32 noise, as (alpha, sensor, sample), and x.zarr, a noisy mixture of it at the nodes."""
    folder.mkdir(exist_ok=True)
    rng, written = da.random.default_rng(0), list(encoding.get("shards", chunks))
    # Small chunks are written several to a task.
    written[0] *= max(1, 2**21 // math.prod(written))
    values = rng.standard_normal(shape, chunks=tuple(written), dtype=np.float32)
    y = xr.DataArray(values, {"alpha": np.arange(shape[0])}, ("alpha", "sensor", "sample"), name="y")
    y.to_zarr(folder / "y.zarr", encoding={"y": {"chunks": chunks, **encoding}})
    length = min(shape[2], 2**21 // shape[1])
    stored = xr.open_zarr(folder / "y.zarr", chunks=None).y[nodes].chunk(alpha=1, sensor=-1, sample=length)
    mixing = np.random.default_rng(0).standard_normal((outputs, shape[1]), dtype=np.float32) / math.sqrt(shape[1])
    mixed = stored.data.map_blocks(mixing.__matmul__, chunks=(1, outputs, stored.chunks[2]), dtype=np.float32)
    mixed = mixed + 0.1 * rng.standard_normal(mixed.shape, chunks=mixed.chunks, dtype=np.float32)
    xr.DataArray(mixed, {"alpha": nodes}, ("alpha", "source", "sample"), name="x").to_zarr(folder / "x.zarr")


def write_pipeline(folder: Path, name: str, **keys: Any) -> Path:
    file = folder / f"{name}.yaml"
    file.write_text(yaml.safe_dump({"observed": "y.zarr", "reference": "x.zarr", "output": f"out-{name}", **keys}))
    return file
