"""The default filter beside what people use today, on the same nodes. No fit sees x anywhere else.

Name some groups to run only those: `python -m benchmarks.accuracy layouts corn`.
"""

import itertools
import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import daskinterp as di
from benchmarks import datasets, sensors
from benchmarks.targets import target
from daskinterp.synthetic import drifting_mixture


def away_from(nodes: list[int], estimate: np.ndarray, x: xr.DataArray) -> float:
    return float(np.delete((estimate - x.values) ** 2, nodes, axis=0).mean())


def best_blur(y: np.ndarray, x: xr.DataArray) -> float:
    sigmas = itertools.product([0, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 6], [0, 0.5, 0.75, 1, 1.25, 1.5, 2, 3])
    return min(away_from(datasets.VIDEO_NODES, gaussian_filter(y, (t, s, s), mode="nearest"), x) for t, s in sigmas)


def video_rows() -> Iterator[dict[str, str]]:
    for case in ("bunny", "carphone", "codec"):
        y, x = datasets.video(case)
        model = di.fit(y, x[datasets.VIDEO_NODES], alpha="frame", samples=["row", "column"])
        error, blur = (
            away_from(datasets.VIDEO_NODES, model.apply(y).values, x),
            best_blur(y.values * (1 if case == "codec" else 2), x),
        )
        yield target(f"{case}: squared error, beside the best blur's", error, most=blur)


def mixture_rows() -> Iterator[dict[str, str]]:
    y, x = drifting_mixture()
    nodes = [10, 30, 50, 70, 90]
    own = away_from(nodes, di.fit(y, x[nodes], alpha="time").apply(y).values, x)
    each = away_from(nodes, di.fit(y, x, alpha="time", method="wiener").apply(y).values, x)
    yield target("drifting mixture: squared error, beside a Wiener filter given every x", own, most=each)


GROUPS = {
    "layouts": sensors.layout_rows,
    "wild": sensors.wild_rows,
    "dead": sensors.dead_sensor_rows,
    "corn": sensors.corn_rows,
    "cost": sensors.cost_rows,
    "video": video_rows,
    "mixture": mixture_rows,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", di.DaskinterpWarning)
    rows = [row for name in sys.argv[1:] or GROUPS for row in GROUPS[name]()]
    print(pd.DataFrame(rows).to_string(index=False))
