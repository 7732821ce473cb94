"""The default filter beside what people use today, on the same nodes. No fit sees x anywhere else.

Name some groups to run only those: `python -m benchmarks.accuracy layouts corn`.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

import daskinterp as di
from benchmarks import datasets, sensors
from benchmarks.by_hand import line_for_each_cell
from benchmarks.targets import target
from daskinterp.synthetic import drifting_mixture


def away_from(nodes: list[int], estimate: np.ndarray, x: xr.DataArray) -> float:
    return float(np.delete((estimate - x.values) ** 2, nodes, axis=0).mean())


def mixture_rows() -> Iterator[dict[str, str]]:
    y, x = drifting_mixture()
    nodes = [10, 30, 50, 70, 90]
    own = away_from(nodes, di.fit(y, x[nodes], alpha="time").apply(y).values, x)
    each = away_from(nodes, di.fit(y, x, alpha="time", method="wiener").apply(y).values, x)
    yield target("drifting mixture: squared error, beside a Wiener filter given every x", own, most=each)


def cell_rows() -> Iterator[dict[str, str]]:
    y, x = datasets.cells()
    for layout, nodes in {"every 11th month": np.arange(4, len(x), 11), "the first 30 months": np.arange(30)}.items():
        line = float(((line_for_each_cell(y, x[nodes], "time") - x).drop_isel(time=nodes) ** 2).mean())
        for effort in ("best", "fast"):
            model = di.fit(y, x[nodes], alpha="time", samples=[], groups=["latitude", "longitude"], effort=effort)
            band = model.interval(y).drop_isel(time=nodes).compute()
            inside = ((band.lower <= x) & (x <= band.upper)).sum() / band.estimate.count()
            own = float(((band.estimate - x) ** 2).mean())
            yield target(f"cells, {layout}, {effort}: squared error, beside a line for each cell", own, most=line)
            yield target(f"cells, {layout}, {effort}: inside the 90% interval", float(inside), 0.85, 0.95)


GROUPS = {
    "cells": cell_rows,
    "layouts": sensors.layout_rows,
    "wild": sensors.wild_rows,
    "dead": sensors.dead_sensor_rows,
    "corn": sensors.corn_rows,
    "cost": sensors.cost_rows,
    "mixture": mixture_rows,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", di.DaskinterpWarning)
    rows = [row for name in sys.argv[1:] or GROUPS for row in GROUPS[name]()]
    print(pd.DataFrame(rows).to_string(index=False))
