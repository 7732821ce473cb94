"""Moving pictures: along motion, across cuts, and with nothing invented or erased."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import daskinterp as di
from daskinterp.engine.application import blocking, filtering
from daskinterp.fitting.matching import match
from daskinterp.fitting.plan import make_plan
from daskinterp.methods.auto import Auto
from daskinterp.methods.options import Options
from daskinterp.signals.signal_set import SignalSet
from daskinterp.terms.specs import terms_of_kind
from daskinterp.workers import Workers
from tests.made_up import clip, pair

PLANE, NODES = ["row", "column"], [2, 8, 14]


def error(estimate, x):
    return float(((estimate - x) ** 2).drop_sel(alpha=NODES, errors="ignore").mean())


@pytest.fixture(scope="module")
def gliding():
    y, x = clip()
    return y, x, di.fit(y, x[NODES], samples=PLANE)


def test_the_default_follows_motion_and_its_interval_holds(gliding, tmp_path):
    y, x, model = gliding
    model.save(tmp_path / "model")
    band = di.load(tmp_path / "model").interval(y).compute()
    xr.testing.assert_allclose(band.estimate, model.apply(y))
    assert terms_of_kind(model.terms, di.Follow)
    assert error(band.estimate, x) < 0.6 * error(di.fit(y, x[NODES], samples=PLANE, effort="fast").apply(y), x)
    assert 0.85 < ((band.lower <= x) & (x <= band.upper)).drop_sel(alpha=NODES).mean() < 0.97


def test_it_serves_part_of_its_frame_and_other_scenes(gliding):
    y, x, model = gliding
    assert error(model.apply(y[:, 5:30, 7:]), x) < 2 * error(model.apply(y), x)
    other_y, other_x = clip(shape=(50, 70), seed=1)
    with pytest.warns(di.DaskinterpWarning, match="does without them"):
        estimate = model.apply(other_y)
    assert error(estimate, other_x) == pytest.approx(float(estimate.expected_error) ** 2, rel=0.4)


def test_nothing_leaks_across_a_cut(gliding):
    y, x, model = gliding
    other_y, other_x = clip(seed=1)
    y, x = (xr.concat([one[:11], other[11:]], "alpha") for one, other in ((y, other_y), (x, other_x)))
    assert ((model.apply(y) - x)[10:12] ** 2).mean(PLANE).max() < 0.06


def test_a_brief_flash_is_kept_and_a_spot_that_only_the_references_hold_is_not_painted_in():
    y, x = clip(frames=24, speed=(0, 0))
    flash, spot = ((x.row - 24) ** 2 + (x.column - at) ** 2 <= 16 for at in (16, 48))
    events = 2 * (flash & x.alpha.isin([11, 12])) + 2 * (spot & x.alpha.isin([4, 5, 6, 17, 18, 19]))
    shown = di.fit(y + events, (x + events)[[0, 5, 18, 23]], samples=PLANE).apply(y + events) - x
    assert shown[11:13].where(flash).mean() > 0.8 * 2
    assert abs(shown[9:15].where(spot).mean()) < 0.1 * 2


def test_the_result_does_not_depend_on_the_tiles(monkeypatch):
    y, x = clip(frames=6, shape=(40, 620), speed=(2.5, -9.0))
    y = y.where((y.column - 300) ** 2 + (y.row - 20) ** 2 > 30)
    options = {"samples": PLANE, "method": "pooled", "terms": [di.ByClass(2, carried=True)]}
    expected = di.fit(y, x[::2], **options).apply(y).compute()
    monkeypatch.setattr(blocking, "_HALOS_ACROSS", 0)
    tiled = y.chunk(alpha=2, column=101)
    found = di.fit(tiled, x[::2].chunk(column=77), **options).apply(tiled)
    assert len(found.chunksizes["column"]) > 5
    np.testing.assert_allclose(found, expected, atol=2e-6)
    assert (expected.isnull() == y.isnull()).all()


@pytest.mark.parametrize(("dim", "samples"), [("channel", PLANE), ("depth", ["depth", *PLANE])])
def test_colour_and_volumes(dim, samples):
    y, x = clip(channels={dim: 2}, shape=(32, 48))
    y = y * xr.DataArray([1, 300 if dim == "channel" else 1], dims=dim) + 7
    model = di.fit(y, x[NODES], samples=samples, method="pooled", terms=[di.ByClass(3)])
    assert error(model.apply(y.chunk({dim: 1})), x) < 0.03


def test_the_terms_can_be_named_and_each_helps(gliding):
    y, x, _ = gliding
    followed, aligned = {"follow": {"frames": 3}}, di.Aligned(3)
    errors = [
        error(di.fit(y, x[NODES], samples=PLANE, method="pooled", terms=terms).apply(y), x)
        for terms in ([di.Shift()], [followed], [followed, aligned])
    ]
    assert errors[2] < 0.9 * errors[1] < 0.3 * errors[0]


def test_causal_pictures_use_nothing_later():
    y, x = clip(frames=12, shape=(32, 32))
    one, other = (
        di.fit(y, x[1::3], samples=PLANE, causal=True, method="local", terms=[di.ByClass(3, carried=True)])
        .apply(y)
        .values
        for y, x in ((y, x), (y.where(y.alpha < 8, -y), x.where(x.alpha < 8, 2 * x)))
    )
    np.testing.assert_allclose(one[:8], other[:8], atol=1e-6)
    assert np.mean((one[5:] - x.values[5:]) ** 2) < 0.06


@pytest.mark.parametrize("channels", [{}, {"channel": 2}])
def test_a_folded_bank_gives_what_the_stacked_one_does(monkeypatch, channels):
    y, x = clip(frames=8, shape=(70, 90), channels=channels)
    smooth = di.Smooth(row=1, column=2)
    terms = [
        di.Shift(),
        di.Shift(row=2, column=-1),
        smooth,
        smooth.of(di.Shift(alpha=1)),
        smooth.of(di.Carried()),
        di.Median(row=1),
    ]
    monkeypatch.setattr("daskinterp.engine.application.filter._SMALLEST_FOLDED", 10**9)
    model = di.fit(y, x[1::3], samples=PLANE, method="local", terms=terms)
    stacked = model.apply(y).values
    monkeypatch.setattr("daskinterp.engine.application.filter._SMALLEST_FOLDED", 1)
    monkeypatch.setattr(filtering, "_stack", None)
    np.testing.assert_allclose(model.apply(y.chunk(alpha=3, row=33, column=50)), stacked, atol=1e-5)


@pytest.mark.parametrize("dtype", ["uint8", "float32", "float64"])
def test_a_lone_term_on_pictures_gives_the_least_squares_line(monkeypatch, dtype):
    rng = np.random.default_rng(0)
    y = xr.DataArray(rng.integers(0, 200, (4, 70, 90)).astype(dtype), {"alpha": range(4)}, ("alpha", *PLANE))
    x = 0.5 * y.astype(float) + 30 + rng.normal(size=y.shape)
    model = di.fit(y, x[::2], samples=PLANE, method="pooled", terms=[di.Shift()])
    line = np.polyfit(y[::2].values.ravel().astype(float), x[::2].values.ravel(), 1)
    for slower in ("_stack", "folded"):
        monkeypatch.setattr(filtering, slower, None)
    np.testing.assert_allclose(model.apply(y), np.polyval(line, y.values), atol=0.01)


@pytest.mark.parametrize("level", [None, 0.9])
def test_frames_larger_than_a_worker_are_planned_in_tiles(level):
    coords = {"alpha": np.arange(64)}
    y = xr.DataArray(da.zeros((64, 8192, 8192), chunks=(1, 512, 512), dtype="float32"), coords, ("alpha", *PLANE))
    signals = [SignalSet.wrap(array, "data", "alpha", PLANE) for array in (y, y[::20])]
    plan = make_plan(match(*signals, None, Auto(Options())), Workers(2, 1, 2**30), None, {}, level)
    plan.check()
    assert all(256 <= stage.block["row"] <= 2048 for stage in plan.stages)


def test_a_tile_of_a_large_stored_frame_slides_along_alpha(tmp_path):
    """Otherwise each tile would decode all its neighbours in time again."""
    stored = xr.DataArray(
        da.zeros((512, 2048, 2048), chunks=(1, -1, -1), dtype="float32"),
        {"alpha": np.arange(512)},
        ("alpha", *PLANE),
        name="y",
    )
    stored.to_zarr(tmp_path / "y", compute=False, consolidated=False)
    y = xr.open_zarr(tmp_path / "y", chunks=None, consolidated=False).y
    signals = [SignalSet.wrap(array, "data", "alpha", PLANE) for array in (y, y[::128])]
    plan = make_plan(match(*signals, None, Auto(Options())), Workers(2, 1, 2**30), None, {}, None)
    plan.check()
    assert plan.stages[1].block["alpha"] >= 16


def test_what_is_no_picture_is_refused():
    with pytest.raises(di.InputError, match="rows and columns"):
        di.fit(*pair(), terms=[di.Follow()])
    y, x = clip(frames=4)
    with pytest.raises(di.InputError, match="degraded copy"):
        di.fit(y * 0, x, samples=PLANE, terms=[di.Follow()])
