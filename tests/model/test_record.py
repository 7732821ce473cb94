"""Alphas keep their zone and type, and a y that lies otherwise than at the fit is noticed."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskinterp as di
from daskinterp.report.error_curves import ErrorCurves
from tests.made_up import pair

pytestmark = pytest.mark.filterwarnings("error::daskinterp.DaskinterpWarning")
SHIFTS = [di.Shift(alpha=steps) for steps in (0, -1, 1)]


def dated(alphas):
    return [array.assign_coords(alpha=alphas) for array in pair(signals=len(alphas))]


def reloaded(model, folder):
    model.save(folder / "model")
    return di.load(folder / "model")


@pytest.mark.parametrize(
    ("part", "message"),
    [(5, "3 signals along.*y has 1"), (slice(4, 6), "y has 2"), (slice(None, None, 3), "3 times as far")],
)
def test_a_record_that_lacks_the_neighbours_gets_a_warning(tmp_path, part, message):
    y, x = dated(np.arange(20))
    model = reloaded(di.fit(y, x[2::5], method="pooled", terms=SHIFTS), tmp_path)
    with pytest.warns(di.DaskinterpWarning, match=message):
        model.apply(y[part])
    xr.testing.assert_allclose(model.apply(y[10:])[1:], model.apply(y)[11:])
    assert di.fit(y, x[2::5], method="pooled").apply(y[part]).notnull().all()


def test_an_uneven_record_is_like_itself():
    y, x = dated(np.concatenate([np.arange(6), 10 * np.arange(1, 20)]))
    assert di.fit(y, x[[1, 3, 4]], method="pooled", terms=SHIFTS).apply(y).shape == x.shape


def test_a_part_of_an_unlabelled_record_gets_a_warning(tmp_path):
    y, x = (array.drop_vars("alpha") for array in pair())
    model = reloaded(di.fit(y, x, method="wiener", nodes=[1, 4, 7]), tmp_path)
    assert model.apply(y).shape == x.shape
    with pytest.warns(di.DaskinterpWarning, match="4 signals are taken to lie at 0, 1, 2"):
        model.apply(y[5:])


@pytest.mark.parametrize("zone", ["Europe/Rome", "UTC", "-05:00", "dateutil/Asia/Tokyo"])
def test_nodes_keep_their_time_zone(tmp_path, zone):
    y, truth = dated(pd.date_range("2024-03-27", periods=9, tz=zone))
    net = di.select_net(y, size=3)
    model = reloaded(di.fit(y, truth.sel(alpha=net.nodes), method="pooled"), tmp_path)
    xr.testing.assert_identical(truth.sel(alpha=model.nodes).drop_vars("alpha"), truth[1::3].drop_vars("alpha"))
    for nodes in (model.nodes, truth.alpha[1::3]):
        assert np.flatnonzero(di.evaluate(model.apply(y), truth, nodes=nodes).is_node).tolist() == [1, 4, 7]


def test_a_time_with_no_zone_is_in_that_of_the_data():
    y, x = dated(pd.date_range("2024-03-27", periods=9, tz="Europe/Rome"))
    model = di.fit(y, x, method="pooled", nodes=["2024-03-28", "2024-04-02T22:00Z"])
    assert list(model.nodes) == list(y.indexes["alpha"][[1, 7]])
    assert "2024-04-03 00:00:00+02:00" in repr(model)
    with pytest.raises(di.InputError, match="Europe/Rome in y, and has none in x"):
        di.fit(y, x.assign_coords(alpha=x.indexes["alpha"].tz_localize(None)))


@pytest.mark.parametrize(
    "alphas",
    [
        np.arange("1200", "1209", dtype="M8[Y]").astype("M8[s]"),
        np.datetime64("2024-01-01", "ns") + np.arange(9),
        *(xr.date_range("2000", periods=9, calendar=name, use_cftime=True) for name in ("standard", "360_day")),
        pd.to_timedelta(np.arange(9), "h"),
    ],
)
def test_a_saved_model_keeps_the_type_of_its_dates(tmp_path, alphas):
    y, x = dated(alphas)
    model = di.fit(y, x[1::3], method="wiener")
    loaded = reloaded(model, tmp_path)
    assert loaded.nodes.dtype == model.nodes.dtype
    xr.testing.assert_identical(loaded.apply(y), model.apply(y))


def test_some_of_the_scattered_signals_get_a_warning():
    places = dict(zip(("lon", "lat"), np.random.default_rng(0).random((2, 60)), strict=True))
    y, x = (part.assign_coords({name: ("alpha", at) for name, at in places.items()}) for part in pair(signals=60))
    model = di.fit(y, x[::12], alpha=list(places), method="pooled", terms=[di.Shift(), di.Offset(lon=0.2)])
    assert model.apply(y).shape == x.shape
    for part, message in (([5], "y has 1"), ([5, 6], "times as far")):
        with pytest.warns(di.DaskinterpWarning, match=message):
            model.apply(y[part])


def test_nanoseconds_may_span_centuries(tmp_path):
    alphas = pd.date_range("1700", periods=9, freq="60YS")
    (y, x), (coarse_y, coarse_x) = dated(alphas.as_unit("ns")), dated(alphas.as_unit("s"))
    estimate = reloaded(di.fit(y, x[1::3], method="wiener"), tmp_path).apply(y)
    np.testing.assert_allclose(estimate, di.fit(coarse_y, coarse_x[1::3], method="wiener").apply(coarse_y))


def test_errors_are_drawn_in_local_time():
    y, x = dated(pd.date_range("2024-03-27 16:00", periods=9, freq="h", tz="Europe/Rome"))
    curves = ErrorCurves.of(di.evaluate(di.fit(y, x[::3], method="pooled").apply(y), x))
    assert curves.alphas[0][0] == np.datetime64("2024-03-27T16:00")
