"""A long run of large frames through `daskinterp run`, with default settings, on two workers of 1 GiB.

Give a number of frames to run fewer than the 512 that make 8 GiB.
"""

import json
import subprocess
import sys

import dask.array as da
import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from benchmarks.memory import MIB, watch_run
from benchmarks.stores import scratch, spread, write_pipeline

SIDE, NOISE = 2048, 0.5


def gliding(frames: np.ndarray) -> xr.DataArray:
    """A texture that moves two pixels a frame."""
    scene = gaussian_filter(np.random.default_rng(0).standard_normal((SIDE, SIDE), np.float32), 2, mode="wrap")
    scene /= scene.std()
    values = da.from_array(frames, chunks=1).map_blocks(
        lambda at: np.roll(scene, 2 * at[0], axis=1)[None], chunks=(1, SIDE, SIDE), new_axis=(1, 2), dtype=np.float32
    )
    return xr.DataArray(values, {"alpha": frames}, ("alpha", "row", "column"))


def measure(frames: int) -> dict[str, float]:
    nodes = spread(frames, 4)
    with scratch(2.2 * 4 * frames * SIDE**2) as folder:
        clean = gliding(np.arange(frames))
        noise = da.random.default_rng(0).standard_normal(clean.shape, chunks=clean.chunks, dtype=np.float32)
        (clean + NOISE * noise).rename("y").to_zarr(folder / "y.zarr")
        gliding(np.union1d(nodes, [frames // 2])).rename("x").to_zarr(folder / "x.zarr")
        cluster = {"kind": "local", "workers": 2, "threads": 1, "memory": "1GiB"}
        file = write_pipeline(folder, "frames", samples=["row", "column"], net={"nodes": nodes}, cluster=cluster)
        plan = json.loads(subprocess.check_output([sys.executable, "-m", "daskinterp", "plan", "--json", file]))
        found = watch_run(file, folder / "out-frames")
        error = json.loads((folder / "out-frames" / "metrics.json").read_text())["held_out_mse"]
    return found | {"projected MiB": plan["worker_memory"] // MIB, "held-out error over y's": error / NOISE**2}


if __name__ == "__main__":
    for name, figure in measure(int(sys.argv[1]) if sys.argv[1:] else 512).items():
        print(f"{name:24}{figure:.4g}")
