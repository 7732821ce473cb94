"""Wild values, dead sensors, and references with gaps of their own."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import daskinterp as di
from daskinterp.algebra.learning.repair import learn_repair
from tests.made_up import pair, plain, scrambled, station

NODES = slice(1, None, 4)


def fit(y, x):
    return di.fit(y, x[NODES], effort="fast")


def error(model, y, x):
    return ((model.apply(y) - x) ** 2).mean(["alpha", "sample"], skipna=False).values


@pytest.fixture(scope="module")
def clean():
    y, x = station(days=40)
    return y, x, fit(y, x)


@pytest.mark.slow
@pytest.mark.parametrize("value", [9999, -999, 1e30])
@pytest.mark.parametrize(
    ("role", "place", "counts"),
    [
        ("y", np.s_[5, 0, 7], (1, 0)),
        ("y", np.s_[6, 2, 0], (0, 0)),
        ("y", np.s_[5, 0, 3:15], (12, 0)),
        ("x", np.s_[9, 0, 23], (0, 1)),
    ],
)
def test_a_wild_value_does_little_harm_and_is_counted(clean, value, role, place, counts):
    y, x, model = clean
    spoiled = {"y": y.copy(), "x": x.copy()}
    spoiled[role][place] = value
    found = fit(**spoiled)
    assert (found.missing.wild_observed, found.missing.wild_reference) == counts
    assert ("wild value" in repr(found)) == any(counts)
    assert error(found, spoiled["y"], x) < 1.1 * error(model, y, x)


def test_mending_does_not_depend_on_the_chunks(clean):
    y, _, model = clean
    rng = np.random.default_rng(0)
    y = y.where(rng.random(y.shape) > 0.1).where(rng.random(y.shape) > 0.03, 9999 * rng.random(y.shape))
    found, expected = model.interval(scrambled(rng, y).chunk(sample=5)), model.interval(y)
    np.testing.assert_allclose(plain(found.upper), expected.upper, atol=1e-8)


def test_a_picture_keeps_a_bright_patch_and_loses_a_hot_pixel():
    rng = np.random.default_rng(0)
    x = xr.DataArray(np.sin(np.arange(30) / 4)[:, None] + np.zeros((8, 30, 30)), dims=("alpha", "row", "column"))
    y = (x + 0.1 * rng.normal(size=x.shape)).assign_coords(alpha=np.arange(8))
    model = di.fit(y, x.assign_coords(y.coords)[::3], samples=["row", "column"], terms=[di.Shift()])
    y[4, 10:14, 10:14] = y[4, 15, 25] = 50
    for chunks in (-1, 5):
        estimate = model.apply(y.chunk(row=chunks, column=chunks))[4]
        assert estimate[10:14, 10:14].min() > 45
        assert abs(estimate[15, 25]) < 1


def test_a_dead_sensor_is_done_without_under_a_wider_interval(clean):
    y, x, model = clean
    dying = y.where((y.alpha < 20) | (y.sensor != "b"))
    dying[30, :, 5] = np.nan
    band, whole = model.interval(dying), model.interval(y)
    assert (band.estimate.isnull() == dying.isnull().all("sensor")).all()
    assert (band.upper - band.lower)[20:].mean() > 1.1 * (whole.upper - whole.lower)[20:].mean()
    assert band.untested[20:30].all()
    late = ((fit(dying, x).apply(dying) - x)[20:] ** 2).mean()
    assert late < 1.15 * ((fit(y[:, ::2], x).apply(y[:, ::2]) - x)[20:] ** 2).mean()


def test_a_gap_in_one_output_costs_the_others_nothing():
    y, x = pair(signals=24, samples=60)
    gappy = x.where((x.source == 0) | ((x.alpha > x.alpha[8]) & (x.sample < 20)))
    model, alone = fit(y, gappy), fit(y, x[:, :1])
    np.testing.assert_allclose(model.apply(y)[:, :1], alone.apply(y), atol=0.03)
    assert (model.missing.samples, model.missing.nodes) == (0, [])
    assert error(model, y, x)[1] < 0.12


@given(st.integers(0, 2**16), st.integers(2, 6))
def test_filling_is_the_conditional_mean_and_adds_the_conditional_variance(seed, width):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(width, width)) @ rng.normal(size=(width, 300)) + 10 * rng.normal(size=(width, 1))
    repair = learn_repair(values, values[:1], (0,), ordered=False, fills=True)
    covariance = np.linalg.inv(repair.precision) * np.outer(repair.spread, repair.spread)
    np.testing.assert_allclose(covariance, np.cov(values, bias=True), atol=0.01 * np.var(values, axis=1).max())
    missing, gains = rng.random((width, 20)) < 0.4, rng.normal(size=(2, width))
    missing[rng.integers(width, size=20), np.arange(20)] = False
    filled, added = (
        repair.mend(np.where(missing, np.nan, values[:, :20])[None])[0],
        repair.fill_variance(missing.T, gains),
    )
    for sample, absent in enumerate(missing.T):
        slope = covariance[np.ix_(absent, ~absent)] @ np.linalg.inv(covariance[np.ix_(~absent, ~absent)])
        np.testing.assert_allclose(
            filled[absent, sample], repair.mean[absent] + slope @ (values[:, sample] - repair.mean)[~absent]
        )
        left = covariance[np.ix_(absent, absent)] - slope @ covariance[np.ix_(~absent, absent)]
        np.testing.assert_allclose(added[sample], np.diag(gains[:, absent] @ left @ gains[:, absent].T), atol=1e-9)


def test_smoke_that_saturates_the_sensors_is_no_wild_value(clean):
    y, _, model = clean
    smoky = y.copy()
    smoky[6, :2, 4:18] = np.minimum(np.outer([1, 3], 700 * np.hanning(14) + 30), 500)
    assert model.apply(smoky)[6, 0, 8:14].min() > 150


def test_a_marker_that_fills_much_of_the_reference_is_left_out(clean):
    y, x, model = clean
    found = fit(y, x.where(x.alpha > 12, -999))
    assert error(found, y, x) < 1.3 * error(model, y, x)


def test_a_lone_sensors_marker_gets_an_interval_as_wide_as_the_gas_varies():
    y, x = station(days=40)
    band = fit(y[:, 1:2], x).interval(y[:, 1:2].where(y.alpha < 30, -999))[{"alpha": slice(30, None)}]
    assert ((band.lower <= x) & (x <= band.upper)).mean() > 0.75


def test_a_stuck_sensor_is_marked_and_not_believed(clean):
    y, x, model = clean
    stuck = y.where((y.alpha != 14) | (y.sensor != "b") | (y.sample < 6), 60)
    for chunks in (24, 5):
        band = model.interval(stuck.chunk(sample=chunks))[{"alpha": 14}]
        assert (band.untested == (y.sample >= 6)).all()
    assert ((band.lower <= x[14]) & (x[14] <= band.upper))[0, 6:].mean() > 0.6


def test_a_rain_gauge_that_tipped_once_does_no_harm_in_a_storm():
    y, x = station(days=40)
    y[:, 2] = 0
    y[3, 2, 7], y[25, 2] = 0.2, np.linspace(4, 8, 24)
    assert abs(di.fit(y, x[:10]).apply(y) - x)[25].max() < 8


def test_a_cell_keeps_its_storm_and_gets_no_value_for_a_marker(tmp_path):
    rng = np.random.default_rng(0)
    x = xr.DataArray(rng.gamma(1, 1, (16, 8, 12)), {"alpha": range(16)}, ("alpha", "lat", "lon"))
    x[14, 4:7, 4:7] = 300
    y = x * rng.uniform(0.7, 1.3, (8, 12)) + 0.01 * rng.normal(size=x.shape)
    y[15, 0, :3] = [9999, -999, 1e20]
    di.fit(y, x[:12], samples=[], groups=["lat", "lon"], effort="fast").save(tmp_path / "model")
    estimate = di.load(tmp_path / "model").apply(y).values
    np.testing.assert_allclose(estimate[14, 4:7, 4:7], 300, rtol=0.05)
    assert np.isnan(estimate[15, 0, :3]).all() and np.isnan(estimate).sum() == 3
