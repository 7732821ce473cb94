"""A made-up sensor array whose response drifts: the demo's data."""

import numpy as np
import xarray as xr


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
