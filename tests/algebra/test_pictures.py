"""The compiled work on planes, against plain NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from daskinterp.algebra.pictures import blurring, class_filters, classifying, merging, vectors

seeds = st.integers(0, 2**16)


def texture(rng, shape, sigma=2.0):
    plane = ndimage.gaussian_filter(rng.normal(size=shape), sigma, mode="wrap")
    return (plane / plane.std()).astype(np.float32)


@given(seeds, st.sampled_from([0.0, 0.6, 1.3, 4.0]), st.booleans())
def test_a_blur_is_gaussian_and_skips_gaps(seed, sigma, gaps):
    rng = np.random.default_rng(seed)
    plane = rng.normal(size=rng.integers(1, 40, 2)).astype(np.float32)
    seen = rng.random(plane.shape) >= 0.2 * gaps
    total, weight = (
        ndimage.gaussian_filter(part * 1.0, sigma, mode="nearest", truncate=3) for part in (plane * seen, seen)
    )
    expected = total / np.maximum(weight, 1e-12)
    np.testing.assert_allclose(blurring.blur(np.where(seen, plane, np.nan), sigma), expected, atol=1e-5)


@given(seeds, st.integers(-30, 30), st.integers(-30, 30))
def test_adding_a_shifted_plane_repeats_its_edge(seed, down, across):
    rng = np.random.default_rng(seed)
    plane, total = (rng.normal(size=rng.integers(1, 20, 2)).astype(np.float32) for _ in range(2))
    at = np.ix_(
        *(
            (np.arange(size) + by).clip(0, limit - 1)
            for size, by, limit in zip(total.shape, (down, across), plane.shape, strict=True)
        )
    )
    expected = total + 2 * plane[at]
    blurring.add_scaled(plane, np.float32(2), total, down, across)
    np.testing.assert_allclose(total, expected, atol=1e-6)


@given(seeds)
def test_warping_is_cubic_interpolation(seed):
    def keys(distance):
        d = abs(distance)
        return np.where(d < 1, 1.5 * d**3 - 2.5 * d**2 + 1, np.where(d < 2, -0.5 * d**3 + 2.5 * d**2 - 4 * d + 2, 0))

    rng, margin = np.random.default_rng(seed), vectors.MARGIN
    padded, moved = texture(rng, (16 + 2 * margin, 32 + 2 * margin)), np.empty((16, 32), np.float32)
    motion = rng.uniform(-28.5, 28.5, (2, 4, 2)).astype(np.float32)
    merging.warp(padded, motion, moved)
    for row, column in rng.integers(0, (16, 32), (20, 2)):
        down, across = motion[row // 8, column // 8] + [row + margin, column + margin]
        expected = keys(np.arange(len(padded)) - down) @ padded @ keys(np.arange(padded.shape[1]) - across)
        assert moved[row, column] == pytest.approx(expected, abs=1e-4)


@given(seeds, st.floats(-20, 20), st.floats(-20, 20))
def test_a_known_motion_is_found(seed, down, across):
    plane = texture(np.random.default_rng(seed), (64 + 2 * vectors.MARGIN,) * 2, 3.0)
    moved = ndimage.shift(plane, (down, across), mode="grid-wrap")
    own, other = (vectors.Guide.of(one, -8, 200, np.arange(-1600, 1600, dtype=np.int16)) for one in (plane, moved))
    errors = abs(own.motion_to(other, 6, vectors.Tolls(60, 200, 150, 500)) - [down, across]).max(axis=-1)
    assert np.median(errors) < 0.25
    assert np.mean(errors < 1) > 0.9


@given(seeds)
def test_each_pixel_gets_the_filter_of_its_class(seed):
    rng = np.random.default_rng(seed)
    followed, aligned = (rng.normal(size=(planes, 2, 9, 21)).astype(np.float32) for planes in (5, 5))
    padded, planes = classifying.feature_planes(followed, aligned, 1)
    features = classifying.features_at(padded, planes, *np.indices((9, 21)).reshape(2, -1))
    np.testing.assert_array_equal(features[:, 12], followed[0, 1].ravel())
    classes = classifying.Measures.of(followed[0, 0], followed, aligned).classes(np.array([1e-3, 3e-3, 1e-2, 0, 0]))
    weights = rng.normal(size=(class_filters.CLASSES, features.shape[1])).astype(np.float32)
    found = np.empty((9, 21), np.float32)
    classifying.filter_by_class(padded, planes, classes, weights, found)
    assert len(np.unique(classes)) > 8
    np.testing.assert_allclose(found.ravel(), (features * weights[classes.ravel()]).sum(axis=1), atol=1e-4)


@pytest.mark.parametrize("apart", [0.0, 1.0])
def test_classes_get_filters_of_their_own_only_where_held_out_error_says_so(apart):
    rng = np.random.default_rng(0)
    features = np.concatenate([rng.normal(size=(4, 1, 6, 2000, 3)), np.ones((4, 1, 6, 2000, 1))], axis=-1)
    truth = 1 + apart * rng.normal(size=(6, 4))
    columns = np.concatenate([features, features @ truth[..., None] + rng.normal(size=(4, 1, 6, 2000, 1))], axis=-1)
    sums = columns.swapaxes(-1, -2) @ columns
    prior = class_filters.choose_prior(sums)
    assert (prior >= 10_000) == (apart == 0)
    np.testing.assert_allclose(class_filters.solve_classes(sums.sum(axis=0), prior)[0], truth, atol=0.15)
