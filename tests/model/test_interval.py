"""Intervals, the marks of what is untested, and bounds."""

import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback
from scipy.stats import norm

import daskinterp as di
from daskinterp.algebra import uncertainty
from daskinterp.methods.registry import METHODS
from tests.made_up import pair, station

pytestmark = pytest.mark.filterwarnings("ignore:The filter does no better")


@pytest.fixture(scope="module")
def deployed():
    y, x = station(days=80, drift=0.6)
    return y, x, di.fit(y, x[:12], effort="fast")


def inside(band, x):
    return float(((band.lower <= x) & (x <= band.upper)).mean())


@pytest.mark.parametrize("method", METHODS)
def test_every_method_has_a_lazy_interval_that_holds_about_what_it_says(method):
    y, x = pair(signals=20, samples=400)
    model, started = di.fit(y, x[[3, 9, 16]], method=method), []
    with Callback(start=started.append):
        band = model.interval(y.chunk(alpha=3), level=0.8)
    assert not started
    assert (list(band), band.untested.dims, band.untested.dtype) == (
        ["estimate", "lower", "upper", "untested"],
        ("alpha", "sample"),
        bool,
    )
    xr.testing.assert_allclose(band.estimate, model.apply(y))
    assert inside(band, x) == pytest.approx(0.8, abs=0.07)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.98])
def test_it_follows_errors_that_have_heavy_tails_and_grow_with_the_level(level):
    rng = np.random.default_rng(0)
    y, _ = pair(signals=20, n=1, samples=1000)
    y = np.exp(0.5 * y)
    x = (y * (1 + 0.1 * rng.standard_t(4, y.shape))).rename(sensor="source")
    band = di.fit(y, x[1::3], effort="fast").interval(y, level)
    high = y.rename(sensor="source") > y.median()
    for half in (high, ~high):
        assert inside(band, x.where(half)) * 2 == pytest.approx(level, abs=0.04)


def test_it_agrees_with_its_literal_version(deployed):
    y, _, model = deployed
    band, known = model.interval(y, 0.9), model._parts.uncertainty
    estimate, gap = band.estimate.values[:, 0], np.maximum(np.arange(80) - 11, 0)
    tested = known.near + np.clip(gap - 1, 0, 1) * (known.far - known.near)
    drift = 0.5 * known.offset * np.log2(np.maximum(gap / 11 / known.usual_gap, 1))
    unusual = np.mean((known.whitener @ (y.values - known.centre[:, None])) ** 2, axis=1)
    (levels,), (spreads,), (tails,), z = known.levels, known.spreads, known.tails, norm.ppf(0.95)
    rise = max(spreads[-1] - spreads[0], 0) / (levels[-1] - levels[0]) * np.maximum(estimate - levels[-1], 0)
    spread = np.interp(estimate, levels, spreads) + rise
    usual = tested * np.interp(z, uncertainty.TAIL_POINTS, tails) ** 2 + drift
    excess = np.maximum(unusual - 1, 0)
    variance, strange = (
        spread**2 * usual[:, None],
        0.15 * (excess - excess[:12].sum() / (12 * 24 + 1)) * tested[:, None],
    )
    variance += np.maximum(strange, -0.1 * variance)
    np.testing.assert_allclose(band.upper[:, 0], estimate + z * np.sqrt(variance))


def test_it_widens_with_the_distance_and_marks_what_validation_never_tried(deployed):
    y, x, model = deployed
    same_day = y.copy(data=np.broadcast_to(y[5], y.shape))
    band = model.interval(same_day)
    width = (band.upper - band.lower).mean(["source", "sample"]).values
    assert width[5] < width[30] < width[79]
    assert not band.untested[:12].any()
    assert band.untested[20:].all()
    assert model.expected_error > 1.02 * di.fit(y[:15], x[:12], effort="fast").expected_error


def test_an_unusual_sample_gets_a_wider_interval_and_a_mark(deployed):
    y, _, model = deployed
    odd = y.copy()
    odd[5, 2, 10:14] += [20, 21, 22, 23]
    usual, strange = (model.interval(one)[{"alpha": 5, "sample": 12}] for one in (y, odd))
    assert (strange.upper - strange.lower) > 1.3 * (usual.upper - usual.lower)
    assert (bool(usual.untested), bool(strange.untested)) == (False, True)


@pytest.mark.parametrize("method", ["auto", "interpolation"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.lengthy
def test_the_estimate_and_its_interval_keep_within_the_bounds(method, dtype, tmp_path):
    y, x = (array.astype(dtype) for array in pair(samples=100))
    x = (x - x.mean(["alpha", "sample"])).assign_coords(source=["co", "o3"])
    free = di.fit(y, x[::3], method=method).interval(y)
    di.fit(y, x[::3], method=method, bounds={"o3": (-0.1, 0.3)}).save(tmp_path / "model")
    model = di.load(tmp_path / "model")
    band = model.interval(y)
    xr.testing.assert_allclose(band.estimate, model.apply(y))
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(band[name][:, 0], free[name][:, 0])
        np.testing.assert_allclose(band[name][:, 1], free[name][:, 1].clip(-0.1, 0.3), atol=1e-6)
        assert -0.1 <= float(band[name][:, 1].min()) <= float(band[name][:, 1].max()) <= 0.3


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        (0, "a lowest and a highest"),
        ((1, 0), "lower value first"),
        (("0", None), "a number"),
        ({"no": (0, 1)}, "no component of x"),
        ((0, np.nan), "a number"),
    ],
)
def test_bounds_that_make_no_sense_are_refused(bounds, message):
    with pytest.raises(di.InputError, match=message):
        di.fit(*pair(), bounds=bounds)


def test_bounds_that_the_references_break_are_warned_of():
    with pytest.warns(di.DaskinterpWarning, match="outside bounds="):
        di.fit(*pair(), method="pooled", bounds=(100, None))


@pytest.mark.parametrize("level", [90, 0, 1, None, "0.9"])
def test_a_level_is_a_chance(deployed, level):
    with pytest.raises(di.InputError, match="level of an interval"):
        deployed[2].interval(deployed[0], level)


def test_complex_values_have_no_interval():
    y, x = pair(dtype=complex)
    with pytest.raises(di.InputError, match="complex"):
        di.fit(y, x, method="pooled").interval(y)
