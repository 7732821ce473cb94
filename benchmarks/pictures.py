"""Moving pictures beside BM4D and OpenCV: error, events, intervals and speed.

Name some groups to run only those: `python -m benchmarks.pictures clips still`. BM4D needs `pip install bm4d`.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator

import cv2
import dask
import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import daskinterp as di
from benchmarks import datasets
from benchmarks.released import released_default
from benchmarks.stores import scratch
from benchmarks.targets import target

NAMES = {"alpha": "frame", "samples": ["row", "column"]}
NODES, NOISE, GREY_A_PHOTON = datasets.VIDEO_NODES, 25, 10
GIVEN, SCORED = slice(34, 66), [frame for frame in range(40, 60) if frame not in NODES]


def noisy(x: xr.DataArray, sigma: float) -> xr.DataArray:
    return x + sigma * np.random.default_rng(0).standard_normal(x.shape, dtype=np.float32)


def default(y: xr.DataArray, x: xr.DataArray, nodes: list[int] = NODES) -> xr.Dataset:
    return di.fit(y, x[nodes], **NAMES).interval(y, 0.9).compute()


def interval_row(case: str, band: xr.Dataset, x: xr.DataArray) -> dict[str, str]:
    inside = ((band.lower <= x) & (x <= band.upper)).drop_isel(frame=NODES).mean()
    return target(f"{case}: share inside the 90% interval", float(inside), 0.85, 0.95)


def bm4d(frames: np.ndarray, sigma: float) -> np.ndarray:
    import bm4d

    return np.moveaxis(bm4d.bm4d(np.moveaxis(frames, 0, -1), sigma), -1, 0)


def bm4d_of_counts(counts: np.ndarray) -> np.ndarray:
    """Through Anscombe's transform, and back by Makitalo and Foi's approximation of the exact unbiased inverse."""
    d = np.maximum(bm4d(2 * np.sqrt(counts + 3 / 8), 1.0), 2 * np.sqrt(3 / 8))
    return d**2 / 4 + np.sqrt(1.5) / 4 / d - 11 / 8 / d**2 + 5 / 8 * np.sqrt(1.5) / d**3 - 1 / 8


def bm4d_rows() -> Iterator[dict[str, str]]:
    carphone, bunny = datasets.video("carphone")[1], datasets.video("bunny")[1]
    counts = bunny.copy(data=np.random.default_rng(0).poisson(bunny.values / GREY_A_PHOTON).astype(np.float32))
    cases = {
        "gauss": (noisy(carphone, NOISE), carphone, lambda frames: bm4d(frames, NOISE)),
        "counts": (counts, bunny, lambda frames: GREY_A_PHOTON * bm4d_of_counts(frames)),
    }
    for case, (y, x, peer) in cases.items():
        band, theirs = default(y, x), x[GIVEN].copy(data=peer(y.values[GIVEN]))
        own, other = (float(((one - x).sel(frame=SCORED) ** 2).mean()) for one in (band.estimate, theirs))
        print(f"{case}, frames 40 to 59 less the node: daskinterp {own:.4g}, BM4D {other:.4g}")
        yield target(f"{case}: squared error over BM4D's", own / other, most=0.85)
        yield interval_row(case, band, x)


def clip_rows() -> Iterator[dict[str, str]]:
    for case, most in (("bunny", 60), ("carphone", 75), ("codec", 122)):
        y, x = datasets.video(case)
        band, fast = default(y, x), di.fit(y, x[NODES], effort="fast", **NAMES).apply(y)
        own, *others = (float(((one - x).drop_isel(frame=NODES) ** 2).mean()) for one in (band.estimate, fast, y))
        print("{}: effort='fast' {:.4g}, y itself {:.4g}".format(case, *others))
        yield target(f"{case}: squared error", own, most=most)
        yield interval_row(case, band, x)


def still_rows() -> Iterator[dict[str, str]]:
    clean = datasets.video("carphone")[1][:60]
    clean = clean.copy(data=np.broadcast_to(clean.values[0], clean.shape))
    flash, spot = (
        (clean.row - row) ** 2 + (clean.column - column) ** 2 <= 16 for row, column in ((40, 40), (100, 130))
    )
    x = (
        clean
        + 80 * (flash & clean.frame.isin([30, 31]))
        + 80 * (spot & clean.frame.isin([*range(20, 25), *range(37, 42)]))
    )
    x = x.astype(np.float32)
    added = (default(noisy(x, 20), x, [5, 22, 39, 56]).estimate - clean) / 80
    yield target("still scene: share of the flash kept", float(added[30:32].where(flash).mean()), least=0.8)
    yield target("still scene: share of the absent spot shown", float(added[28:34].where(spot).mean()), most=0.1)


def ocean_rows() -> Iterator[dict[str, str]]:
    (y, x), names = datasets.ocean(), {"alpha": "time", "samples": ["latitude", "longitude"]}
    nodes = np.arange(4, len(x), 11)
    own, first = di.fit(y, x[nodes], **names).apply(y).values, released_default(y, x[nodes], **names).estimate
    own, first = (float(((one - x).drop_isel(time=nodes) ** 2).mean()) for one in (own, first))
    yield target("ocean: squared error, beside the first release's", own, most=first)


def processor_seconds(action: Callable[[], object]) -> float:
    started = time.process_time()
    action()
    return time.process_time() - started


def speed_rows() -> Iterator[dict[str, str]]:
    """Medians of three rounds, on one thread. BM4D is timed on a corner of 16 frames, once."""
    cv2.setNumThreads(1)
    for name in ("bikes.mp4", "bigbuckbunny.mp4"):
        x = datasets.clip(name)[:40]
        y, size = noisy(x, NOISE), "{2} x {1}".format(*x.shape)
        model, frames = di.fit(y, x[[4, 20, 36]], **NAMES), list(y.values.clip(0, 255).round().astype(np.uint8))
        with dask.config.set(scheduler="sync"), threadpool_limits(1):
            work = {
                "daskinterp": (lambda y=y, model=model: model.apply(y).values, y.size),
                "OpenCV": (
                    lambda frames=frames: cv2.fastNlMeansDenoisingMulti(frames, 20, 5, None, 22, 7, 11),
                    y[0].size,
                ),
            }
            rates = pd.DataFrame(
                [{who: count / processor_seconds(one) for who, (one, count) in work.items()} for _ in range(3)]
            ).median()
            corner = y.values[:16, :64, :96]
            rates["BM4D"] = corner.size / processor_seconds(lambda corner=corner: bm4d(corner, NOISE))
        print(f"{size}, million pixels a second:", (rates / 1e6).round(4).to_dict())
        yield target(f"{size}: times as fast as OpenCV", rates["daskinterp"] / rates["OpenCV"], least=2)
        yield target(f"{size}: times as fast as BM4D", rates["daskinterp"] / rates["BM4D"], least=100)


def fast_rows() -> Iterator[dict[str, str]]:
    """From zarr to zarr in processor time, on two threads. Medians of three rounds."""
    x = datasets.clip("bigbuckbunny.mp4")
    y = noisy(x, NOISE)
    with scratch(4 * y.nbytes) as folder:
        y.chunk(frame=1).to_dataset(name="y").to_zarr(folder / "y.zarr", consolidated=False)
        stored = xr.open_zarr(folder / "y.zarr", consolidated=False).y
        model = di.fit(stored, x[NODES], effort="fast", **NAMES)
        work = {"copy": lambda: stored, "fast": lambda: model.apply(stored)}

        def write(make: Callable[[], xr.DataArray]) -> float:
            return processor_seconds(lambda: make().to_zarr(folder / "out.zarr", mode="w", consolidated=False))

        seconds = pd.DataFrame([{name: write(make) for name, make in work.items()} for _ in range(3)]).median()
    print("1280 x 720, processor seconds:", seconds.round(2).to_dict())
    yield target("effort='fast' over a copy, 1280 x 720", seconds["fast"] / seconds["copy"], most=4)


GROUPS = {
    "bm4d": bm4d_rows,
    "clips": clip_rows,
    "still": still_rows,
    "ocean": ocean_rows,
    "speed": speed_rows,
    "fast": fast_rows,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", di.DaskinterpWarning)
    print(pd.DataFrame([row for name in sys.argv[1:] or GROUPS for row in GROUPS[name]()]).to_string(index=False))
