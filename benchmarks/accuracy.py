"""The default filter beside what people use today, on the same nodes. No fit sees x anywhere else."""

import itertools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

import daskinterp as di
from benchmarks import datasets
from daskinterp.synthetic import drifting_mixture

# (hours in a signal, spacing of the nodes, first node)
OTHER_LAYOUTS = [
    (168, 3, 1),
    (168, 5, 0),
    (168, 6, 3),
    (168, 8, 4),
    (24, 5, 2),
    (24, 9, 4),
    (24, 13, 6),
    (24, 20, 10),
]


class Result(NamedTuple):
    score: float  # mean over components of squared error over variance
    squared_error: float
    stated: np.ndarray  # expected over real RMS error: of all components together, then of each


def default_filter(y: xr.DataArray, x: xr.DataArray, nodes: list[int], alpha: str, samples: list[str]) -> Result:
    """The one code path of every case."""
    model = di.fit(y, x.isel({alpha: nodes}), alpha=alpha, samples=samples)
    errors = di.evaluate(model.apply(y), x, alpha=alpha, samples=samples, nodes=x[alpha][nodes])
    together = np.sqrt((model.expected_error**2 / errors.variance).mean() / errors.score)
    stated = np.append(together, model.expected_error / np.sqrt(errors.held_out_error))[None]
    return Result(float(errors.score), float(errors.held_out_error.mean()), stated)


def regression_peers(y: xr.DataArray, x: xr.DataArray, nodes: list[int]) -> dict[str, float]:
    """One model for each gas, on every hour of the nodes that has the sensors and that gas."""
    alpha = np.repeat(np.arange(len(y)), y.sizes["hour"])
    sensors, gases = (array.values.reshape(len(alpha), -1) for array in (y, x))
    with_alpha = np.column_stack([sensors, alpha])
    peers = {
        "pooled linear": (LinearRegression(), sensors),
        "extra trees": (ExtraTreesRegressor(random_state=0), with_alpha),
        "gradient boosting": (HistGradientBoostingRegressor(random_state=0), with_alpha),
    }
    scores = dict.fromkeys(peers, 0.0)
    for (name, (regressor, features)), gas in itertools.product(peers.items(), gases.T):
        known = np.isfinite(sensors).all(axis=1) & np.isfinite(gas)
        train, test = known & np.isin(alpha, nodes), known & ~np.isin(alpha, nodes)
        predicted = regressor.fit(features[train], gas[train]).predict(features[test])
        scores[name] += np.mean((predicted - gas[test]) ** 2) / np.nanvar(gas) / gases.shape[1]
    return scores


def away_from(nodes: list[int], estimate: np.ndarray, x: xr.DataArray) -> float:
    return float(np.delete((estimate - x.values) ** 2, nodes, axis=0).mean())


def best_blur(y: np.ndarray, x: xr.DataArray) -> float:
    sigmas = itertools.product([0, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 6], [0, 0.5, 0.75, 1, 1.25, 1.5, 2, 3])
    return min(away_from(datasets.VIDEO_NODES, gaussian_filter(y, (t, s, s), mode="nearest"), x) for t, s in sigmas)


def spread(ratios: np.ndarray) -> str:
    within = abs(np.log(ratios)).max() <= np.log(1.5)
    return f"{ratios.min():.2f} to {ratios.max():.2f}" + ("" if within else " (NOT within 1.5)")


def row(case: str, own: float, peers: dict[str, float], bound: float, stated: np.ndarray) -> dict[str, str]:
    return {
        "case": case,
        "daskinterp": f"{own:.4g}",
        "must be below": f"{bound:.4g}",
        "met": "yes" if own <= bound else "NO",
        "expected / real RMS": spread(stated[:, 0]),
        "by component": spread(stated[:, 1:]),
        "peers": "; ".join(f"{name} {score:.4g}" for name, score in peers.items()),
    }


def air_quality_rows() -> Iterator[dict[str, str]]:
    def layout(hours: int, every: int, start: int) -> tuple[Result, dict[str, float]]:
        y, x = datasets.air_quality(hours)
        nodes = list(range(start, len(y), every))
        return default_filter(y, x, nodes, "time", ["hour"]), regression_peers(y, x, nodes)

    result, peers = layout(168, 4, 2)
    yield row("air quality, stated nodes", result.score, peers, 0.130, result.stated)
    results, all_peers = zip(*itertools.starmap(layout, OTHER_LAYOUTS), strict=True)
    each = pd.DataFrame(all_peers, index=pd.MultiIndex.from_tuples(OTHER_LAYOUTS, names=["hours", "every", "first"]))
    print(each.assign(daskinterp=[one.score for one in results]).round(3), end="\n\n")
    peers = each.mean().to_dict()
    bound = min(peers["extra trees"], peers["gradient boosting"], 0.8 * peers["pooled linear"])
    stated = np.concatenate([one.stated for one in results])
    yield row(
        f"air quality, mean of {len(results)} other layouts",
        np.mean([one.score for one in results]),
        peers,
        bound,
        stated,
    )


def video_rows() -> Iterator[dict[str, str]]:
    for case in ("bunny", "carphone", "codec"):
        y, x = datasets.video(case)
        result = default_filter(y, x, datasets.VIDEO_NODES, "frame", ["row", "column"])
        blur = best_blur(y.values * (1 if case == "codec" else 2), x)
        peers = {"best blur": blur} | (
            {"y itself": away_from(datasets.VIDEO_NODES, y.values, x)} if case == "codec" else {}
        )
        yield row(case, result.squared_error, peers, 160 if case == "codec" else blur, result.stated)


def synthetic_rows() -> Iterator[dict[str, str]]:
    y, x = drifting_mixture()
    nodes = [10, 30, 50, 70, 90]
    result = default_filter(y, x, nodes, "time", ["sample"])
    each = away_from(nodes, di.fit(y, x, alpha="time", method="wiener").apply(y).values, x)
    pooled = away_from(nodes, di.fit(y, x[nodes], alpha="time", method="pooled").apply(y).values, x)
    peers = {"Wiener per signal, given every x": each, "pooled Wiener": pooled}
    yield row("drifting mixture", result.squared_error, peers, each, result.stated)


if __name__ == "__main__":
    warnings.simplefilter("ignore", di.DaskinterpWarning)
    print(pd.DataFrame([*air_quality_rows(), *video_rows(), *synthetic_rows()]).to_string(index=False))
