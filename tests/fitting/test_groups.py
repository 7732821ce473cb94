import warnings

import numpy as np
import pytest
import xarray as xr

import daskinterp as di
from daskinterp.engine.groups import by_group
from daskinterp.fitting import grouping, thinning
from daskinterp.model import holding, model_store
from tests import literal
from tests.made_up import cells, fleet, pair, scrambled
from tests.places import FIXTURES

GRID = {"samples": [], "groups": ["lat", "lon"]}
QUICK = {"groups": "device", "method": "local"}


def error(model, y, x, by=()):
    squares = (model.apply(y) - x).drop_sel(alpha=model.nodes) ** 2
    return squares.mean([dim for dim in squares.dims if dim not in by]).values


def coverage(model, y, x):
    band = model.interval(y).drop_sel(alpha=model.nodes)
    return ((band.lower <= x) & (x <= band.upper)).mean(["alpha", *set(x.dims) & {"sample"}])


@pytest.fixture
def as_if_millions(monkeypatch):
    monkeypatch.setattr(thinning, "_MOST_GROUPS", 60)
    monkeypatch.setattr(grouping, "_SMALL_TABLE", 0)
    monkeypatch.setattr(by_group, "_PIECE", 2**10)
    for module in (holding, model_store):
        monkeypatch.setattr(module, "SMALL", 1000)


@pytest.mark.parametrize("settings", [{}, {"effort": "fast"}, {"method": "local"}, {"method": "pooled"}])
@pytest.mark.lengthy
def test_each_device_does_as_well_as_when_fitted_alone(settings):
    y, x = fleet()
    model = di.fit(y, x[::3], groups="device", **settings)
    alone = [di.fit(y[:, at], x[::3, at], method="pooled") for at in range(5)]
    expected = np.array([error(one, y[:, at], x[:, at]) for at, one in enumerate(alone)])
    assert (error(model, y, x, ["device"]) / expected).mean() < 1.1
    np.testing.assert_allclose(model.expected_error**2, expected, rtol=0.45)
    assert 0.85 < coverage(model, y, x).mean() < 0.95


@pytest.mark.parametrize("many", [False, True])
@pytest.mark.parametrize("nodes", [slice(2, None, 7), slice(12)])
@pytest.mark.lengthy
def test_cells_do_no_worse_than_a_line_each(nodes, many, request):
    if many:
        request.getfixturevalue("as_if_millions")
    y, x = cells()
    model = di.fit(y, x[nodes], effort="fast", **GRID)
    lines = np.delete(literal.line_for_each_cell(y.values, x.values, nodes) - x.values, nodes, axis=0)
    assert error(model, y, x) < 1.02 * (lines**2).mean()
    assert model.expected_error.dims == ("lat", "lon")
    assert 0.6 < (model.expected_error**2).mean() / error(model, y, x) < 2
    assert 0.85 < coverage(model, y, x).mean() < 0.98


def test_groups_that_do_not_differ_lose_nothing():
    y, x = (one.rename(sample="cell") for one in pair(signals=20, samples=300))
    shared = di.fit(y, x[::5], samples="cell", method="pooled")
    assert error(di.fit(y, x[::5], samples=[], groups="cell", method="pooled"), y, x) < 1.02 * error(shared, y, x)


def test_each_device_follows_its_own_drift():
    y, x = fleet(days=25, drift=0.5)
    assert error(di.fit(y, x[::3], **QUICK), y, x) < 0.3 * error(di.fit(y, x[::3], bandwidth=np.inf, **QUICK), y, x)


def test_drifting_devices_give_the_same_in_many_pieces(monkeypatch):
    y, x = fleet(days=10, drift=0.5)
    model = di.fit(y, x[::3], **QUICK)
    expected = model.apply(y).values
    monkeypatch.setattr("daskinterp.engine.application.filter.piece_shape", lambda shape, *_: (2, 2, *shape[1:]))
    np.testing.assert_allclose(model.apply(y), expected)


def test_a_device_without_a_reference_gets_the_shared_filter_and_a_wider_interval():
    y, x = fleet(devices=12)
    model = di.fit(y, x[::3].where(x.device != "unit 0"), groups="device", method="pooled")
    shared = di.fit(y[:, 1:], x[::3, 1:], samples=["device", "sample"], method="pooled").apply(y)
    np.testing.assert_allclose(model.apply(y)[:, 0], shared[:, 0])
    band = model.interval(y)
    width = (band.upper - band.lower).mean(["alpha", "sample"])
    assert width[0] > 3 * width[1:].max() and band.untested[:, 0].all() and band.untested[:, 1:].mean() < 0.05
    assert model.expected_error[0] > 3 * model.expected_error[1:].max()


def test_devices_are_matched_by_label_and_a_new_one_is_named():
    y, x = fleet()
    model, others = di.fit(y[:, :4], x[::3, :4], **QUICK), y[:, [4, 2, 0]]
    with pytest.warns(di.DaskinterpWarning, match="never saw these labels of 'device': unit 4"):
        band = model.interval(others)
    np.testing.assert_allclose(band.estimate[:, 1:], model.apply(y[:, :4])[:, [2, 0]])
    assert band.untested[:, 0].all() and band.expected_error[0] > 2 * band.expected_error[1]
    np.testing.assert_allclose(model.apply(y.sel(device="unit 2")).squeeze(), band.estimate[:, 1])


@pytest.mark.parametrize("days_each", [1, 3])
@pytest.mark.parametrize("method", ["auto", "local"])
@pytest.mark.lengthy
def test_devices_may_take_turns_beside_the_reference(days_each, method):
    y, x = fleet(days=20)
    turns = x.where(x.alpha // days_each == xr.DataArray(np.arange(5), dims="device"))[: 5 * days_each]
    model = di.fit(y, turns, groups="device", method=method, effort="fast")
    assert ((model.apply(y) - x) ** 2).mean(["alpha", "sample"]).max() < 3.5
    assert model.interval(y).untested[4 * days_each, 0].all()


def test_outputs_keep_their_own_gaps():
    y, x = fleet()
    x = xr.concat([x, 2 * y.sel(sensor="warmth", drop=True) + 1, x * np.nan], "source")
    x[0, :, 0] = np.nan
    with pytest.warns(di.DaskinterpWarning, match="missing at every node"):
        model = di.fit(y, x[:, ::3], groups="device", effort="fast")
    errors = model.expected_error.transpose("source", "device").values
    assert errors[0, 0] > 2 * errors[0, 1:].max() and (errors[1] < 0.1).all() and np.isnan(errors[2]).all()


@pytest.mark.slow
@pytest.mark.parametrize("terms", [None, [di.Shift(), di.Smooth(lat=1), di.Shift(alpha=1)]])
def test_many_groups_do_not_depend_on_the_chunks_or_on_being_saved(as_if_millions, terms, tmp_path):
    y, x = cells()
    x[:, :2] = y[:, 0] = np.nan
    expected = di.fit(y, x[::4], method="local", terms=terms, **GRID).interval(y).compute()
    rng = np.random.default_rng(0)
    model = di.fit(scrambled(rng, y), scrambled(rng, x[::4], ("alpha", "lon")), method="local", terms=terms, **GRID)
    assert model._parts.table.chunks
    model.save(tmp_path / "model.zarr")
    loaded = di.load(tmp_path / "model.zarr")
    loaded.write(y, tmp_path / "estimate.zarr", level=0.9, chunks={"lat": 5})
    for found in (model.interval(y), loaded.interval(y.chunk(lon=7)), xr.open_zarr(tmp_path / "estimate.zarr")):
        xr.testing.assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("terms", [None, [di.Shift(), di.Shift(alpha=1)]])
@pytest.mark.lengthy
def test_picked_cells_that_are_read_once_give_what_memory_gives(as_if_millions, terms, tmp_path):
    y, x = cells()
    y.rename("y").chunk(alpha=5, lat=4).to_zarr(tmp_path / "y.zarr")
    expected, *others = (
        di.fit(one, x[::4].chunk(lon=3) if one.chunks else x[::4], terms=terms, effort="fast", **GRID).apply(y)
        for one in (y, xr.open_zarr(tmp_path / "y.zarr").y, y.chunk(alpha=2).transpose())
    )
    for found in others:
        xr.testing.assert_allclose(found, expected)


def test_a_group_too_large_for_a_task_is_summed_in_parts(as_if_millions, monkeypatch):
    y, x = fleet(devices=70, hours=10)
    expected = di.fit(y, x[::3], **QUICK).apply(y)
    monkeypatch.setattr(by_group.GroupReduction, "_shape", {by_group._SIGNALS: 3, "device": 40, "sample": 6})
    xr.testing.assert_allclose(di.fit(y, x[::3], **QUICK).apply(y), expected)


def test_a_causal_group_is_unmoved_by_later_references():
    y, x = fleet(days=20, drift=0.2)
    early, late = (di.fit(y, x[1:end:2], causal=True, **QUICK).apply(y) for end in (12, 20))
    xr.testing.assert_allclose(early[:13].variable, late[:13].variable)
    assert early[0].isnull().all() and ((late - x)[6:] ** 2).mean() < 3


def test_one_reference_for_each_cell_gives_an_offset_and_says_that_its_error_is_a_guess():
    y, x = cells()
    y = x + (y - x)[0].drop_vars("alpha")
    with pytest.warns(di.DaskinterpWarning, match="is a guess"):
        model = di.fit(y, x[:1], method="pooled", **GRID)
    assert error(model, y, x) < 0.8 * error(di.fit(y, x[:1], method="pooled", samples=["lat", "lon"]), y, x)


@pytest.mark.parametrize(
    "data, samples, advice",
    [(fleet, ["device", "sample"], "groups='device'"), (cells, ["lat", "lon"], r"groups=\['lat', 'lon'\]")],
)
@pytest.mark.lengthy
def test_a_fit_without_groups_says_that_they_would_help(data, samples, advice):
    y, x = data()
    with pytest.warns(di.DaskinterpWarning, match=advice):
        di.fit(y, x[::3], samples=samples, effort="fast")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        di.fit(x + np.random.default_rng(0).normal(size=x.shape), x[::3], samples=samples, effort="fast")


def test_evaluate_gives_each_groups_error():
    y, x = fleet()
    model = di.fit(y, x[::3], **QUICK)
    found = di.evaluate(model.apply(y), x.chunk(device=2), nodes=model.nodes, groups="device")
    np.testing.assert_allclose(found.group_error, error(model, y, x, ["device"]))


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"groups": "devise"}, "no group dimension 'devise'.*'device'"),
        ({"groups": "alpha"}, "no group dimension 'alpha'"),
        ({"groups": "device", "samples": "hour"}, r"give samples=\[\]"),
        ({"samples": []}, "samples= takes a name"),
        ({"groups": "device", "method": "interpolation"}, "takes no groups"),
        ({"groups": "device", "center": False}, "center=True"),
    ],
)
def test_bad_groups_are_named(settings, message):
    with pytest.raises(di.InputError, match=message):
        di.fit(*fleet(), **settings)


def test_the_stored_model_with_groups_gives_what_it_gave():
    stored = xr.load_dataset(FIXTURES / "model-v3/groups.nc")
    found = di.load(FIXTURES / "model-v3/groups.zarr").interval(stored.y)
    for name in ("estimate", "upper"):
        np.testing.assert_allclose(found[name], stored[name], rtol=1e-9)


def test_a_device_with_no_reference_is_named():
    y, x = fleet()
    lacking = x.device.values[2]
    with pytest.warns(di.DaskinterpWarning, match=f"'device' have no reference: {lacking}\\."):
        di.fit(y, x[::3].where(x.device != lacking), groups="device", method="pooled")
