"""Sensors beside a reference: spread and deployed nodes, intervals, faults and cost. `accuracy` prints these."""

import time
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import gmean, norm
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression

import daskinterp as di
from benchmarks import datasets
from benchmarks.released import released_default
from benchmarks.targets import target

LEVEL, WEEK, DAY = 0.9, 168, 24
NAMES = {"alpha": "time", "samples": ["hour"]}
SETS = {"air": datasets.air_quality, "london": datasets.london, "wind": datasets.wind}
# The set, the hours in a signal, and the nodes as slices.
SPREAD = {
    "air, every 4th week": ("air", WEEK, np.s_[2::4,]),
    "london, every 7th day": ("london", DAY, np.s_[3::7,]),
    "wind, every 4th week": ("wind", WEEK, np.s_[2::4,]),
}
DEPLOYED = {
    "air, first 2 weeks": ("air", WEEK, np.s_[:2,]),
    "air, first 6 weeks": ("air", WEEK, np.s_[:6,]),
    "air, first 14 days": ("air", DAY, np.s_[:14,]),
    "air, first and last 2 weeks": ("air", WEEK, np.s_[:2, -2:]),
    "london, first 14 days": ("london", DAY, np.s_[:14,]),
    "london, first and last 7 days": ("london", DAY, np.s_[:7, -7:]),
    "wind, first 8 weeks": ("wind", WEEK, np.s_[:8,]),
    "wind, first 26 weeks": ("wind", WEEK, np.s_[:26,]),
}


def layout(name: str, hours: int, parts: tuple[slice, ...]) -> tuple[xr.DataArray, xr.DataArray, np.ndarray]:
    """y, x and the nodes. Alpha counts the signals, so the fit is told nothing of dates."""
    y, x = (array.assign_coords(time=np.arange(len(array))) for array in SETS[name](hours))
    return y, x, np.concatenate([np.arange(len(y))[part] for part in parts])


def scored(y: xr.DataArray, x: xr.DataArray, nodes: np.ndarray) -> np.ndarray:
    """x, but missing at the nodes and wherever a peer has no estimate."""
    return x.where(~x.time.isin(nodes) & y.notnull().all("sensor")).values


def score(estimate: np.ndarray, truth: np.ndarray, x: xr.DataArray) -> float:
    assert not np.isnan(estimate[~np.isnan(truth)]).any()
    return float(np.mean(np.nanmean((estimate - truth) ** 2, axis=(0, 1)) / np.nanvar(x, axis=(0, 1))))


def interval_figures(lower: np.ndarray, upper: np.ndarray, truth: np.ndarray, x: xr.DataArray) -> tuple[float, float]:
    """The share inside, and Winkler's score over the spread of x, each averaged over the components."""
    outside = np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)
    inside = (outside == 0).sum(axis=(0, 1)) / np.isfinite(outside).sum(axis=(0, 1))
    winkler = np.nanmean(upper - lower + 2 / (1 - LEVEL) * outside, axis=(0, 1)) / np.nanstd(x, axis=(0, 1))
    return float(inside.mean()), float(winkler.mean())


def fitted_peers(y: xr.DataArray, x: xr.DataArray, nodes: np.ndarray) -> dict[str, Callable[[], np.ndarray]]:
    """For each peer, a function that predicts everywhere. Each has one model for each component."""
    alpha = np.repeat(np.arange(len(y)), y.sizes["hour"])
    sensors, targets = (array.values.reshape(len(alpha), -1) for array in (y, x))
    known = np.isfinite(sensors).all(axis=1) & np.isin(alpha, nodes)

    def fitted(make: Callable[[], LinearRegression], features: np.ndarray) -> Callable[[], np.ndarray]:
        models = [make().fit(features[at], one[at]) for one in targets.T for at in [known & np.isfinite(one)]]
        return lambda: np.column_stack([model.predict(np.nan_to_num(features)) for model in models]).reshape(x.shape)

    return {
        "linear": fitted(LinearRegression, sensors),
        "extra trees": fitted(
            lambda: ExtraTreesRegressor(100, min_samples_leaf=2, random_state=0), np.column_stack([sensors, alpha])
        ),
    }


def measure(y: xr.DataArray, x: xr.DataArray, nodes: np.ndarray) -> dict[str, float]:
    truth, model = scored(y, x, nodes), di.fit(y, x[nodes], **NAMES)
    band, first = model.interval(y, LEVEL).compute(), released_default(y, x[nodes], **NAMES)
    peers = {name: score(predict(), truth, x) for name, predict in fitted_peers(y, x, nodes).items()}
    own, half = score(band.estimate.values, truth, x), norm.ppf((1 + LEVEL) / 2) * first.expected_error
    inside, winkler = interval_figures(band.lower.values, band.upper.values, truth, x)
    return {
        "daskinterp": own,
        **peers,
        "first release": score(first.estimate, truth, x),
        "over peer": own / min(peers.values()),
        "inside": inside,
        "Winkler ratio": winkler / interval_figures(first.estimate - half, first.estimate + half, truth, x)[1],
        "stated / real": np.sqrt(np.mean(model.expected_error.values**2 / np.nanvar(x, axis=(0, 1))) / own),
        "untested": float(band.untested.mean()),
    }


def layout_rows() -> Iterator[dict[str, str]]:
    table = pd.DataFrame({name: measure(*layout(*one)) for name, one in (SPREAD | DEPLOYED).items()}).T
    print(table.round(3).to_string(), end="\n\n")
    spread, deployed = table.loc[list(SPREAD)], table.loc[list(DEPLOYED)]
    yield target("deployed, over the better peer: geometric mean", gmean(deployed["over peer"]), most=0.9)
    yield target("deployed, over the better peer: worst", deployed["over peer"].max(), most=1.2)
    yield target("spread, over the better peer: worst", spread["over peer"].max(), most=0.92)
    yield target("spread, air", spread["daskinterp"].iloc[0], most=0.115)
    for name, inside in spread["inside"].items():
        yield target(f"90% interval, share inside: {name}", inside, 0.85, 0.95)
    yield target("90% interval, share inside: mean of deployed", deployed["inside"].mean(), 0.8, 0.96)
    yield target("deployed, Winkler score over the first release's", gmean(deployed["Winkler ratio"]), most=0.8)


def wild_rows() -> Iterator[dict[str, str]]:
    y, x = datasets.ocean()
    nodes = np.arange(4, len(x), 11)

    def error(y: xr.DataArray, known: xr.DataArray) -> float:
        model = di.fit(y, known[nodes], alpha="time", samples=["latitude", "longitude"])
        return float(((model.apply(y) - x) ** 2).drop_isel(time=nodes).mean())

    def spoiled(array: xr.DataArray, month: int) -> xr.DataArray:
        assert np.isfinite(array[month, 9, 220])
        array = array.copy()
        array[month, 9, 220] = 9999
        return array

    clean = error(y, x)
    cases = {"y at a node": (spoiled(y, 15), x), "y off a node": (spoiled(y, 20), x), "x": (y, spoiled(x, 15))}
    for name, arrays in cases.items():
        yield target(f"ocean, 9999 in {name}, over clean", error(*arrays) / clean, most=1.2)


def dead_sensor_rows() -> Iterator[dict[str, str]]:
    """Each sensor in turn, on the hours from its death."""
    y, x, nodes = layout(*SPREAD["air, every 4th week"])
    truth, ratios = np.where((y.time.values >= 31)[:, None, None], scored(y, x, nodes), np.nan), {}
    for sensor in y.sensor.values.tolist():
        dying, without = y.where((y.time < 31) | (y.sensor != sensor)), y.drop_sel(sensor=sensor)
        own, other = (di.fit(one, x[nodes], **NAMES).apply(one).values for one in (dying, without))
        assert (np.isnan(own).any(axis=2) == dying.isnull().all("sensor")).all()
        ratios[sensor] = score(own, truth, x) / score(other, truth, x)
    print(
        "One sensor dead from week 31, over a fit that never had it:", pd.Series(ratios).round(3).to_dict(), end="\n\n"
    )
    yield target("air, one sensor dead: worst of 8, over never had", max(ratios.values()), most=1.15)


def corn_rows() -> Iterator[dict[str, str]]:
    for instrument in (2, 3):
        y, x, test_y, test_x = datasets.corn(instrument)
        offset = float(((test_y + (x - y).mean("sample") - test_x) ** 2).mean())
        yield target(
            f"corn, instrument {instrument}: squared error",
            float(((di.fit(y, x).apply(test_y) - test_x) ** 2).mean()),
            most=offset * (1 + 1e-9),
        )


def cost_rows() -> Iterator[dict[str, str]]:
    """Medians of three rounds, after one that loads the libraries."""
    y, x, nodes = layout(*SPREAD["air, every 4th week"])
    model, trees = di.fit(y, x[nodes], **NAMES), fitted_peers(y, x, nodes)["extra trees"]
    work = {"fit": lambda: di.fit(y, x[nodes], **NAMES), "apply": lambda: model.apply(y).values, "trees": trees}

    def seconds(action: Callable[[], object]) -> float:
        started = time.perf_counter()
        action()
        return time.perf_counter() - started

    rounds = [
        {name: seconds(one) for name, one in work.items()}
        | {"first fit": released_default(y, x[nodes], **NAMES).fit_seconds}
        for _ in range(3)
    ]
    median = pd.DataFrame(rounds).median()
    print("Seconds on air:", median.round(3).to_dict(), end="\n\n")
    yield target("air, time to fit over the first release's", median["fit"] / median["first fit"], most=3)
    yield target("air, time to apply over extra trees' prediction", median["apply"] / median["trees"], most=1)
