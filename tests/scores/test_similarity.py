import numpy as np
import pytest
import xarray as xr
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from daskinterp.engine.reading import block
from daskinterp.scores.planes import plane_of
from daskinterp.scores.similarity import data_range, similarity
from daskinterp.signals.signal_set import SignalSet
from daskinterp.workers import Workers

PLANE = ("row", "column")
WANG = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}


def pictures(**sizes):
    rng, sizes = np.random.default_rng(0), {"alpha": 3, **sizes}
    x = xr.DataArray(rng.normal(size=tuple(sizes.values())), dims=tuple(sizes)).cumsum("row") + 4
    return 0.8 * x + rng.normal(size=x.shape), x


def measure(estimate, x, samples=PLANE, rows=(0, 2)):
    x = SignalSet.wrap(x, "x", "alpha", samples)
    return similarity(estimate, x, np.array(rows, dtype=int), PLANE, data_range(x))


def by_scikit_image(estimate, x, span):
    a, b = (one[[0, 2]].transpose(..., *PLANE).values.astype(float) for one in (x, estimate))
    a, b = (one.reshape(-1, *one.shape[-2:]) for one in (a, b))
    ssim = structural_similarity(a, b, data_range=span, channel_axis=0, **WANG)
    return pytest.approx((peak_signal_noise_ratio(a, b, data_range=span), ssim), rel=1e-9)


@pytest.mark.parametrize(
    ("sizes", "samples"),
    [
        ({"row": 23, "column": 31}, PLANE),
        ({"row": 23, "column": 31, "channel": 3}, PLANE),
        ({"row": 23, "depth": 4, "column": 31}, ("column", "depth", "row")),
        ({"row": 23, "column": 31}, "column"),
    ],
    ids=["grey", "colour", "volume", "rows as components"],
)
def test_both_agree_with_scikit_image(sizes, samples):
    estimate, x = pictures(**sizes)
    assert measure(estimate, x, samples) == by_scikit_image(estimate, x, np.ptp(x.values))


@pytest.mark.parametrize(("dtype", "span"), [("uint8", 255), ("uint16", 100)])
def test_only_eight_bits_take_their_range_from_the_type(dtype, span):
    estimate, x = ((20 * one).clip(10, 110).astype(dtype) for one in pictures(row=20, column=20))
    assert measure(estimate, x) == by_scikit_image(estimate, x, span)


def test_complex_pictures_are_compared_as_magnitudes():
    estimate, x = map(abs, pictures(row=20, column=20))
    assert measure(estimate * 1j, -x + 0j) == by_scikit_image(estimate, x, np.ptp(x.values))


@pytest.mark.parametrize("chunks", [None, {"alpha": 1, "row": 4, "column": 25}])
def test_missing_pixels_have_no_weight_however_the_frames_are_cut(chunks, monkeypatch):
    estimate, x = pictures(row=44, column=50)
    x[:, 10:25, 20:35], x[1], estimate[0, ::3, ::4] = np.nan, np.nan, np.nan
    span, bell = float(x.max() - x.min()), np.exp(-(np.arange(-5, 6) ** 2) / 4.5)
    present, local = (x + estimate).notnull().values, []
    for frame, row, column in np.argwhere(present[:, 5:-5, 5:-5]):
        window = frame, slice(row, row + 11), slice(column, column + 11)
        pair, weights = [one.values[window][present[window]] for one in (x, estimate)], np.outer(bell, bell)
        a, b = np.average(pair, axis=1, weights=weights[present[window]])
        spread = np.cov(pair, aweights=weights[present[window]], bias=True)
        c1, c2 = (0.01 * span) ** 2, (0.03 * span) ** 2
        local.append((2 * a * b + c1) * (2 * spread[0, 1] + c2) / (a * a + b * b + c1) / (np.trace(spread) + c2))
    expected = 10 * np.log10(span**2 / float(((x - estimate) ** 2).mean())), np.mean(local)
    if chunks:
        monkeypatch.setattr(block, "_PIECE", 1)
        estimate, x = estimate.chunk(column=7), x.chunk(chunks)
    assert measure(estimate, x) == pytest.approx(expected, rel=1e-9)


def test_a_frame_shared_among_tasks_scores_as_a_whole_one(monkeypatch):
    estimate, x = pictures(row=70, column=90)
    monkeypatch.setattr(Workers, "block_target", 1)
    assert measure(estimate.chunk(row=33), x.chunk(column=41)) == by_scikit_image(estimate, x, np.ptp(x.values))


def test_a_large_offset_costs_no_digits():
    estimate, x = pictures(row=20, column=20)
    assert measure(estimate + 1e9, x + 1e9) == pytest.approx(measure(estimate + 1e4, x + 1e4), rel=1e-6)


def test_what_cannot_be_measured_is_nan():
    estimate, x = pictures(row=10, column=20)
    assert np.isnan(measure(estimate, x)).tolist() == [False, True]  # no window fits
    for found in (measure(estimate, x, rows=()), measure(estimate, 0 * x), measure(np.nan * x, x)):
        assert np.isnan(found).all()
    assert measure(x, x).psnr == np.inf


@pytest.mark.parametrize(
    ("sizes", "plane"),
    [({"z": 30, "row": 20, "column": 20}, PLANE), ({"a": 9, "b": 20, "c": 30}, ("b", "c")), ({"a": 99, "b": 3}, ())],
)
def test_which_dimensions_make_the_picture(sizes, plane):
    array = xr.DataArray(np.zeros((2, *sizes.values())), dims=("alpha", *sizes))
    signals = SignalSet.wrap(array, "y", "alpha", list(sizes))
    assert plane_of(signals, signals) == plane
