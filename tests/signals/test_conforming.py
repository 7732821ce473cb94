"""References on a grid or a calendar that is written otherwise than y's, and those that really differ."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import daskinterp as di
from daskinterp import plot
from daskinterp.errors import caught_warnings
from daskinterp.signals.near_labels import label_positions
from tests.projects import Project

pytestmark = pytest.mark.filterwarnings("error::daskinterp.DaskinterpWarning")
NAMES = {"alpha": "time", "samples": ["lat", "lon"]}
FILTER = {"method": "local", "bandwidth": 1, "ridge": 0.01, "terms": [di.Shift(), di.Shift(lon=1)]}


def grid(freq="MS", periods=12):
    rng = np.random.default_rng(0)
    coords = {
        "time": pd.date_range("2020-01-01", periods=periods, freq=freq),
        "lat": ("lat", 40 + np.arange(7) / 3, {"units": "degrees_north"}),
        "lon": ("lon", 0.1 + 30.0 * np.arange(12), {"units": "degrees_east"}),
    }
    x = xr.DataArray(280 + 5 * rng.normal(size=(periods, 7, 12)), coords, list(coords), attrs={"units": "K"})
    return x.copy(data=0.8 * x.values + 50 + rng.normal(size=x.shape)), x


def fitted(y, x, **options):
    return di.fit(y, x, **NAMES, **FILTER | options)


def relabelled(array, **changes):
    return array.assign_coords(
        {dim: (dim, change(array[dim].values), array[dim].attrs) for dim, change in changes.items()}
    )


def western(array):
    return relabelled(array, lon=lambda lon: (lon + 180) % 360 - 180).sortby("lon")


REWRITTEN = {
    "single": lambda one: relabelled(one, lat=np.float32, lon=np.float32),
    "single, as double": lambda one: relabelled(one, lat=lambda lat: lat.astype("f4").astype(float)),
    "four decimals": lambda one: relabelled(one, lat=lambda lat: lat.round(4)),
    "1e-13": lambda one: relabelled(one, lat=lambda lat: lat + 1e-13, lon=lambda lon: lon - 1e-13),
    "from -180": western,
    "long names": lambda one: one.rename(lat="latitude", lon="longitude", time="valid_time"),
    "all at once": lambda one: western(relabelled(one, lat=np.float32))[:, ::-1].rename(lon="longitude"),
}


@pytest.mark.parametrize("rewrite", REWRITTEN.values(), ids=REWRITTEN)
def test_one_grid_written_two_ways(rewrite, tmp_path):
    y, x = grid()
    model = fitted(y, x[::4])
    expected = model.apply(y).compute()
    xr.testing.assert_allclose(fitted(y, rewrite(x[::4])).apply(y), expected)
    assert di.evaluate(expected, rewrite(x), **NAMES).score == pytest.approx(di.evaluate(expected, x, **NAMES).score)
    model.save(tmp_path / "model")
    found = di.load(tmp_path / "model").apply(rewrite(y))
    xr.testing.assert_allclose(found.reset_coords(drop=True), rewrite(expected).reset_coords(drop=True))


def test_groups_and_a_store_go_by_the_names_and_labels_that_y_came_with(tmp_path):
    y, x = grid()
    y = y + np.arange(12)
    model, other = (
        di.fit(y, x[::2], alpha="time", samples=[], groups=["lat", "lon"], method="pooled"),
        REWRITTEN["all at once"],
    )
    model.write(other(y), tmp_path / "out", chunks={"longitude": 6})
    found = xr.open_zarr(tmp_path / "out").estimate
    assert found.variable.chunksizes["longitude"] == (6, 6)
    np.testing.assert_allclose(found, other(model.apply(y)))


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda one: relabelled(one, lat=lambda lat: lat + 0.02),
        lambda one: relabelled(one, lon=lambda lon: lon + 15),
        lambda one: one[:, ::2],
        lambda one: one[..., 2::6],
        lambda one: relabelled(one, lat=lambda lat: 40 + 1.5 * (lat - 40)),
        lambda one: relabelled(one, lat=lambda lat: lat + 20),
    ],
)
def test_grids_that_differ_are_refused(rewrite):
    y, x = grid()
    with pytest.raises(di.InputError, match=r"Regrid.*interp_like"):
        fitted(y, rewrite(x))


def test_names_are_not_matched_against_their_attributes():
    y, x = grid()
    x = x.rename(lat="latitude")
    for attrs in ({}, {"standard_name": "grid_latitude", "units": "degrees"}):
        with pytest.raises(di.InputError, match="no sample dimension 'lat'"):
            fitted(y, x.assign_coords(latitude=("latitude", x.latitude.values, attrs)))


@settings(max_examples=300)
@given(st.integers(0, 9999), st.floats(-6, 4), st.floats(0.011, 0.5), st.booleans(), st.booleans())
def test_labels_that_really_differ_are_never_matched(seed, power, share, even, wraps):
    rng = np.random.default_rng(seed)
    gaps = 10**power * (np.ones(20) if even else rng.uniform(1, 3, 20))
    gaps = gaps * min(1, 300 / gaps.sum()) if wraps else gaps
    labels = rng.uniform(-50, 0) * gaps[0] + np.cumsum(gaps)
    moved, order = rng.random(20) < 0.5, rng.permutation(20)
    room = np.minimum(gaps, np.roll(gaps, -1))
    others = np.where(
        moved, labels + rng.choice([-1, 1]) * share * (room if share > 0.1 else gaps.max()), labels + 1e-9 * room
    )
    found = label_positions(pd.Index(labels), pd.Index(others[order]), wraps)
    assert (found[moved] == -1).all() and (order[found[~moved]] == np.flatnonzero(~moved)).all()


@pytest.mark.parametrize(
    "one, other", [([1000.0, 9000.0], [1001.0, 9001.0]), ([400.5, 700.5], [401.5, 701.5]), ([0.5], [0.501])]
)
def test_sparse_labels_are_not_taken_for_rounded_ones(one, other):
    assert (label_positions(pd.Index(one), pd.Index(other)) == -1).all()


@pytest.mark.parametrize("form", ["memory", "dask", "file"])
def test_a_reference_for_part_of_the_grid_and_past_the_end(form, tmp_path):
    y, x = grid()
    part = western(x)[::3, 1:5, 3:9]
    if form == "file":
        part.to_netcdf(tmp_path / "x.nc")
    part = {
        "memory": lambda: part,
        "dask": lambda: part.chunk(lon=2),
        "file": lambda: xr.open_dataarray(tmp_path / "x.nc"),
    }[form]()
    with pytest.warns(di.DaskinterpWarning) as caught:
        model = fitted(y[:8], part, method="pooled", terms=None, bandwidth=None, ridge=None)
    assert "4 of 7 along 'lat', 6 of 12 along 'lon'" in str(caught[0].message) and "2020-10-01" in str(
        caught[1].message
    )
    shared = {"time": [0, 3, 6], "lat": slice(1, 5), "lon": [9, 10, 11, 0, 1, 2]}
    line = np.polyfit(y[shared].values.ravel(), x[shared].values.ravel(), 1)
    np.testing.assert_allclose(model.apply(y), np.polyval(line, y.values))


def test_a_partial_reference_is_not_carried_to_where_it_never_was():
    rng = np.random.default_rng(0)
    x = xr.DataArray(np.tile(3 * rng.normal(size=400), (9, 1)), {"alpha": range(9), "sample": range(400)})
    y = x + rng.normal(size=x.shape)
    with caught_warnings():
        estimate = di.fit(y, x[::2, :200], effort="fast").apply(y)
    assert ((estimate - x)[:, 200:] ** 2).mean() < 2 * estimate.expected_error**2 < 1


def monthly(array, day, calendar="standard"):
    dates = xr.date_range("2020-01-01", periods=len(array), freq="MS", calendar=calendar)
    return array.assign_coords(time=[date.replace(day=min(day, date.daysinmonth)) for date in dates])


@pytest.mark.parametrize(
    "ours, theirs",
    [((1,), (16,)), ((15,), (1,)), ((31,), (15,)), ((1,), (16, "360_day")), ((16, "noleap"), (1,))],
)
def test_monthly_means_are_matched_by_month(ours, theirs):
    y, x = grid()
    y, other = monthly(y, *ours), monthly(x, *theirs)
    expected = fitted(y, monthly(x, *ours)[1::4])
    for nodes in (other.time[1::4], y.time[1::4]):
        with pytest.warns(di.DaskinterpWarning, match="matched by month"):
            model = fitted(y, other, nodes=nodes)
        xr.testing.assert_allclose(model.apply(y), expected.apply(y))
    with pytest.warns(di.DaskinterpWarning, match="matched by month"):
        errors = di.evaluate(model.apply(y), other, nodes=model.nodes, **NAMES)
    assert errors.is_node.sum() == 3 and errors.score < 0.1
    assert plot.signals(y, model.apply(y), other, **NAMES).axes


def test_dates_that_could_be_paired_in_two_ways_are_refused():
    y, x = grid()
    at_their_end = y.assign_coords(time=y.indexes["time"].shift(1, "MS"))
    daily, other = grid("D", 70)
    days = xr.date_range("2020", periods=70, calendar="360_day")
    for pair in [(y, monthly(x, 31)[::3]), (at_their_end, monthly(x, 15)), (daily, other.assign_coords(time=days))]:
        with pytest.raises(di.InputError, match=r"no signal at these alphas|Convert one"), caught_warnings():
            fitted(*pair)


def test_days_are_matched_across_noleap_and_the_standard_calendar():
    y, x = grid("D", 70)
    nodes, noleap = ["2020-01-05", "2020-03-01"], y.convert_calendar("noleap")
    expected = fitted(y, x, nodes=nodes)
    with pytest.warns(di.DaskinterpWarning, match="by date"):
        xr.testing.assert_allclose(fitted(y, x.convert_calendar("noleap"), nodes=nodes).apply(y), expected.apply(y))
    with pytest.warns(di.DaskinterpWarning) as caught:
        model = fitted(noleap, x, nodes=nodes)
    assert "Left out: 2020-02-29" in str(caught[1].message)
    with pytest.warns(di.DaskinterpWarning, match="matched by date"):
        np.testing.assert_allclose(model.apply(y).sel(time=nodes), expected.apply(y).sel(time=nodes))


@pytest.mark.lengthy
def test_a_pipeline_takes_all_this_from_files_and_reports_it(tmp_path):
    y, x = grid()
    other = western(monthly(x, 16, "noleap"))[:, 1:].rename(lat="latitude", time="t")
    project = Project.of(tmp_path, y[:10], x, reference="x.nc", net={"size": 3}, filter={"method": "pooled"}, **NAMES)
    other.to_netcdf(tmp_path / "x.nc")
    with pytest.warns(di.DaskinterpWarning):
        result = di.run(project.file)
    assert (
        len(result["warnings"]) == 3 and result["metrics"]["held_out_signals"] == 7 and result["metrics"]["score"] < 0.1
    )
    page = (project.out / "report.html").read_text()
    assert "matched by month" in page and "no plot" not in page and project.estimate().shape == y[:10].shape
