"""Moments merge exactly, however the samples are cut."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import daskinterp as di
from daskinterp.algebra.moments import block_moments, merge, pool, squared_error
from daskinterp.engine.passes import covariances as engine_moments
from tests import literal
from tests.made_up import draw, pair


@given(
    seed=st.integers(0, 1000),
    cuts=st.lists(st.integers(0, 30), max_size=6),
    gaps=st.sampled_from([0, 0.05, 0.3]),
    dtype=st.sampled_from([float, complex]),
)
def test_merged_blocks_equal_the_whole(seed, cuts, gaps, dtype):
    rng = np.random.default_rng(seed)
    values = draw(rng, 4, 30, dtype=dtype) + 1e6
    values[rng.random(values.shape) < gaps] = np.nan
    values[3] = np.nan
    blocks = [block_moments(block[None].copy()) for block in np.split(values, sorted(cuts), axis=1)]
    merged = functools.reduce(merge, [blocks[number] for number in rng.permutation(len(blocks))])[0]
    usable = values[:3, np.isfinite(values[:3]).all(axis=0)]
    assert merged.count == usable.shape[1]
    assert merged.seen.tolist() == [True, True, True, False]
    np.testing.assert_allclose(merged.mean[:3], usable.mean(axis=1), rtol=1e-14)
    np.testing.assert_allclose(merged.covariance[:3, :3], np.cov(usable, bias=True), atol=1e-8)


@given(seed=st.integers(0, 1000))
def test_pooling_equals_weighted_samples(seed):
    rng = np.random.default_rng(seed)
    values, kernel = draw(rng, 3, 4, 10, dtype=complex) + draw(rng, 3, 4, 1), rng.random(3)
    pooled = pool(block_moments(values.copy()), kernel)
    expected = np.cov(np.hstack(values), aweights=np.repeat(kernel, 10), bias=True)
    np.testing.assert_allclose(pooled.covariance, expected, atol=1e-12)


@given(seed=st.integers(0, 1000))
def test_error_from_moments_equals_error_from_samples(seed):
    rng = np.random.default_rng(seed)
    v, x, weights, intercept = (draw(rng, *shape, dtype=complex) for shape in [(3, 20), (2, 20), (2, 3), (2,)])
    found = squared_error(weights, intercept, block_moments(np.vstack([v, x])[None])[0])
    np.testing.assert_allclose(found, (abs(x - weights @ v - intercept[:, None]) ** 2).mean(axis=1))


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_covariance_in_tiles_fetched_in_parts_gives_the_same_filter(monkeypatch, dtype):
    monkeypatch.setattr(engine_moments, "WIDEST_TILE", 3)
    monkeypatch.setattr(engine_moments, "_FETCHED_AT_ONCE", 1)
    y, x = pair(dtype=dtype)
    y[4, 0, :5] = np.nan
    terms, nodes = [di.Shift(alpha=0), di.Shift(alpha=-1)], [1, 4, 7]
    model = di.fit(y.chunk(sample=7), x[nodes], method="local", terms=terms, bandwidth=1, ridge=0.1)
    neighbour = np.where(np.isnan(literal.shift(y.values, -1)), y, literal.shift(y.values, -1))
    expected = literal.local([y.values, neighbour], x.values, y.alpha.values, nodes, 1, 0.1)
    np.testing.assert_allclose(model.apply(y), expected, atol=1e-9)
