"""Made-up signals with their truth: the demos' data."""

import numpy as np
import xarray as xr
from scipy import ndimage

from daskinterp.arrays import Array


def drifting_mixture(
    signals: int = 100, sources: int = 16, sensors: int = 32, samples: int = 4000, seed: int = 0
) -> tuple[xr.DataArray, xr.DataArray]:
    """Observed y = A(time) x + noise, and the true x at every time.

    The sources have unit variance and a correlation of 0.95 from one time to the next. The mixing
    turns through a right angle over the record, and the noise has a standard deviation of 0.5.
    """
    rng, memory = np.random.default_rng(seed), 0.95
    x = rng.standard_normal((signals, sources, samples), dtype=np.float32)
    for time in range(1, signals):
        x[time] = memory * x[time - 1] + (1 - memory**2) ** 0.5 * x[time]
    first, last = rng.standard_normal((2, sensors, sources)) / np.sqrt(sources)
    angle = np.linspace(0, np.pi / 2, signals)[:, None, None]
    mixing = (np.cos(angle) * first + np.sin(angle) * last).astype(np.float32)
    y = mixing @ x + 0.5 * rng.standard_normal((signals, sensors, samples), dtype=np.float32)
    shared = {"time": np.arange(signals), "sample": np.arange(samples)}
    return (
        xr.DataArray(y, shared | {"sensor": np.arange(sensors)}, ("time", "sensor", "sample"), name="y"),
        xr.DataArray(x, shared | {"source": np.arange(sources)}, ("time", "source", "sample"), name="x"),
    )


def moving_objects(
    frames: int = 40, rows: int = 96, columns: int = 128, photons: float = 60.0, seed: int = 0
) -> tuple[xr.DataArray, xr.DataArray]:
    """A clip of photon counts y, and their true mean x, as (frame, row, column).

    Three textured discs move over a background that drifts. A small spot flashes in frame
    `2 * frames // 5` and the next, a quarter of the way down and three quarters across. The flash adds
    `photons` at its centre, and the rest of the scene is dimmer than that.
    """
    rng, side = np.random.default_rng(seed), min(rows, columns)
    size, grid = np.array([rows, columns]), np.indices((rows, columns), dtype=float)

    def texture(grain: float) -> Array:
        smooth = ndimage.gaussian_filter(rng.standard_normal((rows, columns)), grain, mode="wrap")
        return np.tanh(smooth / smooth.std())

    def moved(picture: Array, by: Array) -> Array:
        return ndimage.shift(picture, by, mode="grid-wrap")

    def distance(centre: Array) -> Array:
        return np.hypot(*(grid - centre[:, None, None]))

    background = 0.3 + 0.12 * texture(6) + 0.06 * texture(1.5)
    # Where each starts and ends, as shares of the frame; then its radius, and its surface.
    discs = [
        ((0.25, 0.15), (0.4, 0.55), 0.15, 0.7 + 0.25 * texture(1.5)),
        ((0.75, 0.85), (0.7, 0.4), 0.18, 0.6 + 0.3 * texture(2.5)),
        ((0.85, 0.12), (0.5, 0.2), 0.1, 0.8 + 0.15 * texture(1)),
    ]
    x = np.empty((frames, rows, columns), np.float32)
    for frame, progress in enumerate(np.linspace(0, 1, frames)):
        scene = moved(background, progress * size * (0.05, -0.1))
        for start, end, radius, surface in discs:
            travelled = progress * size * np.subtract(end, start)
            cover = np.clip(radius * side + 0.5 - distance(size * start + travelled), 0, 1)
            scene += cover * (moved(surface, travelled) - scene)
        x[frame] = photons * scene.clip(0, 1)
    flash = 2 * frames // 5
    x[flash : flash + 2] += photons * np.exp(-0.5 * (distance(size * (0.25, 0.75)) / (0.03 * side)) ** 2)
    y = rng.poisson(x)
    coords = {"frame": np.arange(frames), "row": np.arange(rows), "column": np.arange(columns)}
    counts = y.astype(np.promote_types(np.uint16, np.min_scalar_type(y.max())))
    return xr.DataArray(counts, coords, tuple(coords), name="y"), xr.DataArray(x, coords, tuple(coords), name="x")
