"""The local solver and the baselines, against literal versions."""

import numpy as np
import padasip
import pytest
import xarray as xr

import daskinterp as di
from tests import literal
from tests.made_up import labelled, pair, plain, related, scrambled

pytestmark = pytest.mark.filterwarnings("ignore:The filter does no better")


@pytest.mark.parametrize("seed", range(16))
def test_agrees_over_random_shapes_chunkings_and_penalties(seed):
    rng = np.random.default_rng(seed)
    y, x, alphas = related(rng, 10, *rng.integers(1, 4, 2), dtype=complex if seed % 3 == 0 else float)
    nodes, steps = (
        np.sort(rng.permutation(np.arange(2, 9))[: rng.integers(1, 6)]),
        [1, 0, -1][: rng.integers(1, 4)],
    )
    settings = {
        "bandwidth": rng.choice([0, 0.7, 2, np.inf]),
        "ridge": rng.choice([0, 0.05, 2]),
        "center": seed % 4 > 0,
    }
    observed, reference = labelled(y, alphas, "sensor"), labelled(x, alphas, "source")[nodes]
    terms = [di.Shift(alpha=k) for k in steps]
    model = di.fit(scrambled(rng, observed), scrambled(rng, reference), method="local", terms=terms, **settings)
    expected = literal.local([literal.shift(y, k) for k in steps], x, alphas, nodes, **settings)
    np.testing.assert_allclose(plain(model.apply(scrambled(rng, observed))), expected, atol=1e-8)


def wiener(y, x):
    design = np.vstack([y, np.ones(y.shape[1])])
    return np.linalg.lstsq(design.T, x.T)[0].T


def test_pooled_is_one_least_squares_fit():
    y, x = pair()
    found = di.fit(y, x[[1, 5, 6]], method="pooled").apply(y)
    weights = wiener(np.hstack(y.values[[1, 5, 6]]), np.hstack(x.values[[1, 5, 6]]))
    np.testing.assert_allclose(found, weights[:, :-1] @ y.values + weights[:, -1:], atol=1e-10)


def test_wiener_is_one_fit_for_each_signal():
    y, x = pair()
    weights = np.array([wiener(*signals) for signals in zip(y.values, x.values, strict=True)])
    expected = weights[..., :-1] @ y.values + weights[..., -1:]
    np.testing.assert_allclose(di.fit(y, x, method="wiener").apply(y), expected, atol=1e-10)


@pytest.mark.parametrize(("forgetting", "start"), [(1.0, 0.001), (0.95, 0.5)])
def test_rls_ends_where_padasip_does(forgetting, start):
    y, x = pair(signals=3, samples=60)
    model = di.fit(y.chunk(sample=17), x, method="rls", forgetting=forgetting, ridge=start, center=False)
    found = model.apply(y).values
    for signal, output in np.ndindex(3, 2):
        recursion = padasip.filters.FilterRLS(3, mu=forgetting, eps=start, w="zeros")
        recursion.run(x.values[signal, output], y.values[signal].T)
        np.testing.assert_allclose(found[signal, output], recursion.w @ y.values[signal], atol=1e-8)


def test_the_expected_error_is_that_of_really_leaving_each_node_out():
    y, x = pair(signals=13)
    nodes, errors = [0, 4, 8, 12], []
    for node in nodes:
        others = [other for other in nodes if other != node]
        estimate = literal.local([y.values], x.values, y.alpha.values, others, 0, 0.1)
        errors.append(((estimate - x.values)[node] ** 2).mean(axis=1))
    model = di.fit(y, x[nodes], method="local", bandwidth=0, ridge=0)
    stiff = di.fit(y, x[nodes], method="local", bandwidth=0, ridge=0.1)
    np.testing.assert_allclose(stiff.expected_error**2, np.mean(errors, axis=0))
    assert not np.allclose(model.expected_error, stiff.expected_error)


@pytest.mark.parametrize("method", ["auto", "local", "interpolation"])
@pytest.mark.parametrize("change", ["offset", "scale y", "scale x"])
def test_offsets_and_units_change_only_rounding(method, change):
    y, x = pair(signals=12, samples=80)
    x = x + 0.3 * y[:, 0].drop_vars("sensor") ** 2
    offset = 1e8 if change == "offset" else 0
    y_unit = xr.DataArray([1, 1e-9 if change == "scale y" else 1, 1], dims="sensor")
    x_unit = xr.DataArray([1e-9 if change == "scale x" else 1, 1], dims="source")
    terms = None if method == "auto" else [di.Shift(alpha=k) for k in range(3)]
    before = di.fit(y, x[[3, 6, 9]], method=method, terms=terms).apply(y)
    moved = y * y_unit + offset
    after = di.fit(moved, (x * x_unit + offset)[[3, 6, 9]], method=method, terms=terms).apply(moved)
    np.testing.assert_allclose((after - offset) / x_unit, before, atol=2e-6 if offset else 1e-9)
