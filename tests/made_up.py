"""Small seeded signal sets, in random layouts."""

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage
from scipy.signal import lfilter


def draw(rng, *shape, dtype=float):
    values = rng.normal(size=shape)
    return values + 1j * rng.normal(size=shape) if np.dtype(dtype).kind == "c" else values


def related(rng, signals=9, n=3, m=2, samples=40, dtype=float):
    """y, an x that depends on it, and uneven ascending alphas."""
    y = draw(rng, signals, n, samples, dtype=dtype) + draw(rng, n, 1, dtype=dtype)
    x = draw(rng, m, n, dtype=dtype) @ y + 0.3 * draw(rng, signals, m, samples, dtype=dtype) + 2
    return y, x, np.cumsum(rng.uniform(0.5, 2, signals))


def labelled(values, alphas, component):
    coords = {"alpha": alphas, component: np.arange(values.shape[1]), "sample": np.arange(values.shape[2])}
    return xr.DataArray(values, coords, ("alpha", component, "sample"))


def pair(seed=0, **sizes):
    """Labelled y, and x at every alpha."""
    y, x, alphas = related(np.random.default_rng(seed), **sizes)
    return labelled(y, alphas, "sensor"), labelled(x, alphas, "source")


def random_chunks(rng, size, most=3):
    cuts = np.unique([0, size, *rng.integers(0, size, rng.integers(most))])
    return tuple(np.diff(cuts).tolist())


def scrambled(rng, array, shuffle=("alpha",)):
    """The same labelled data with its dimensions and alphas in a random order, in random chunks."""
    array = array.isel({dim: rng.permutation(array.sizes[dim]) for dim in shuffle})
    array = array.transpose(*rng.permutation(array.dims).tolist())
    return array.chunk({dim: random_chunks(rng, size) for dim, size in array.sizes.items()})


def plain(estimate, component="source"):
    return estimate.sortby("alpha").transpose("alpha", component, "sample").values


class Watched:
    """An array that records which blocks are read."""

    def __init__(self, array, chunks):
        self.reads = []
        blocks = da.from_array(array.values, chunks=chunks, name=False)
        data = blocks.map_blocks(self._record, meta=blocks._meta, name=f"watched-{id(self)}")
        self.array = array.copy(data=data)

    def _record(self, block, block_id=None):
        self.reads.append(block_id)
        return block

    def __dask_tokenize__(self):
        return id(self)

    @property
    def signals_read(self):
        return sorted({index[0] for index in self.reads})


def station(seed=0, days=60, drift=0.0, curve=0.0, dated=False):
    """Hourly y of two gas sensors and a thermometer, and x of one gas, in windows of a day."""
    rng, hours = np.random.default_rng(seed), np.arange(24 * days)

    def wandering(memory):
        return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=len(hours)))

    gas = 20 * np.exp(0.4 * wandering(0.95) + 0.2 * np.sin(2 * np.pi * hours / 24))
    warmth = 15 + 4 * np.sin(2 * np.pi * hours / 24 - 2) + 3 * wandering(0.98)
    seen = gas * (1 - drift * hours / len(hours)) * (1 + curve * np.tanh((warmth - 15) / 3))
    sensors = [
        seen + 0.3 * warmth + 2 * rng.normal(size=len(hours)),
        3 * seen + 6 * rng.normal(size=len(hours)),
        warmth,
    ]
    coords = {"alpha": np.arange(days), "sample": np.arange(24)}
    if dated:
        coords = {
            "alpha": pd.date_range("2025-03-01", periods=days),
            "sample": pd.timedelta_range(0, periods=24, freq="h"),
        }

    def windows(columns, dim, names):
        values = np.reshape(columns, (-1, days, 24)).swapaxes(0, 1)
        return xr.DataArray(values, coords | {dim: names}, ("alpha", dim, "sample"))

    return windows(sensors, "sensor", ["a", "b", "warmth"]), windows(
        gas + rng.normal(size=len(hours)), "source", ["gas"]
    )


def clip(frames=16, shape=(48, 64), speed=(1.3, -2.0), noise=0.5, channels=(), seed=0):
    """y and x of a texture that glides, as (alpha, row, column), after any other dimensions in `channels`."""
    rng, sizes = np.random.default_rng(seed), dict(channels)
    scene = ndimage.gaussian_filter(rng.normal(size=(*sizes.values(), *shape)), 1.5, mode="wrap", axes=(-2, -1))
    spectrum = np.fft.fft2(scene / scene.std())
    moved = [
        ndimage.fourier_shift(spectrum, [0] * len(sizes) + [frame * by for by in speed]) for frame in range(frames)
    ]
    dims = ("alpha", *sizes, "row", "column")
    x = xr.DataArray(np.fft.ifft2(moved).real.astype(np.float32), dims=dims)
    x = x.assign_coords({dim: np.arange(size) for dim, size in x.sizes.items()})
    return x + noise * rng.standard_normal(x.shape, dtype=np.float32), x


def fleet(devices=5, days=12, seed=0, drift=0.0, hours=24):
    """y of (alpha, device, sensor, sample), each device with its own gain, offset and drift; and x at every day."""
    rng = np.random.default_rng(seed)
    gas, warmth = 20 + 8 * rng.normal(size=(2, days, devices, hours))
    gain, offset, cross, rate = rng.normal([1, 0, 0.3, 0], [0.25, 5, 0.1, drift], (devices, 4)).T[..., None]
    seen = gas * gain + offset + cross * warmth + rate * np.arange(days)[:, None, None] + rng.normal(size=gas.shape)
    coords = {"alpha": np.arange(days), "device": [f"unit {number}" for number in range(devices)]}
    y = xr.DataArray(np.stack([seen, warmth], axis=2), coords, ("alpha", "device", "sensor", "sample"))
    return y.assign_coords(sensor=["pm", "warmth"]), xr.DataArray(gas, coords, ("alpha", "device", "sample"))


def cells(shape=(12, 16), signals=30, seed=0):
    """y and x of a grid, as (alpha, lat, lon), in which each cell has its own gain and offset."""
    rng = np.random.default_rng(seed)
    coords = {"alpha": np.arange(signals), "lat": np.linspace(-5, 5, shape[0]), "lon": np.arange(shape[1]) * 2.5}
    x = xr.DataArray(280 + 3 * rng.normal(size=(signals, *shape)), coords, tuple(coords))
    return (x - 280) * rng.normal(1, 0.2, shape) + 280 + rng.normal(0, 2, shape) + 0.1 * rng.normal(size=x.shape), x
