"""Wide fits, at sizes that the dense solvers can check. The limits that send a fit elsewhere are lowered."""

from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr

import daskinterp as di
from daskinterp.algebra import interpolation
from daskinterp.algebra.selection.evidence import Mixture
from daskinterp.algebra.selection.space import SearchSpace
from daskinterp.algebra.wiener import Setting
from daskinterp.engine.passes import covariances
from daskinterp.engine.wide import components, grams, paper_tasks, thin_application
from daskinterp.fitting import stacking
from daskinterp.methods import auto, local, method
from tests import literal
from tests.made_up import pair, plain, scrambled
from tests.places import FIXTURES

SHIFTS = [di.Shift(alpha=0), di.Shift(alpha=1), di.Shift(alpha=2)]
NODES = [2, 4, 7]
SIZES = {"samples": {"n": 40, "m": 30, "samples": 8}, "tiles": {"n": 7, "m": 9, "samples": 60}}


@contextmanager
def wide():
    with pytest.MonkeyPatch.context() as patch:
        for module in (stacking, covariances):
            patch.setattr(module, "WIDEST_TILE", 12)
        for module in (grams, thin_application):
            patch.setattr(module, "_MOST_VALUES", 1000)
        patch.setattr(interpolation, "_NARROWEST_FOR_CHOLESKY", 4)
        patch.setattr(components, "_FEWEST_VALUES", 100)
        yield


def both(y, x, where, **settings):
    """The dense model, and the wide one."""
    dense = di.fit(y, x, **settings)
    with wide():
        model = di.fit(y, x, **settings)
    assert (model._parts.factors is not None) == (where == "samples")
    return dense, model


def low_rank(y, rank=10):
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(y.shape[1], rank))).Q
    return y.copy(data=basis @ basis.T @ y.values)


@pytest.mark.parametrize("where", SIZES)
@pytest.mark.parametrize("center, dtype", [(True, float), (False, float), (True, complex)])
@pytest.mark.parametrize("rank", [None, 3])
def test_the_papers_filter_equals_the_literal_one(where, center, dtype, rank, monkeypatch):
    monkeypatch.setattr(paper_tasks, "_RUN_WIDTH", 12)
    y, x = pair(dtype=dtype, **SIZES[where])
    y = low_rank(y, rank) if rank else y
    dense, model = both(y, x[NODES], where, method="interpolation", center=center)
    terms = [literal.shift(y.values, steps) for steps in range(3)]
    expected = literal.interpolation(terms, x.values, y.alpha.values, NODES, center)
    with wide():
        np.testing.assert_allclose(plain(model.apply(y)), expected, atol=1e-6)
    np.testing.assert_allclose(model.expected_error, dense.expected_error, rtol=0.03 if where == "samples" else 1e-6)


@pytest.mark.parametrize("where", SIZES)
@pytest.mark.parametrize("center, dtype", [(True, float), (False, float), (True, complex)])
@pytest.mark.parametrize("bandwidth, ridge", [(0, 0), (1, 0.1)])
def test_the_local_solver_equals_the_literal_one(where, center, dtype, bandwidth, ridge):
    y, x = pair(dtype=dtype, **SIZES[where])
    y, settings = low_rank(y, 3), {"bandwidth": bandwidth, "ridge": ridge, "center": center}
    dense, model = both(y, x[NODES], where, method="local", terms=SHIFTS[:2], **settings)
    expected = literal.local(
        [literal.shift(y.values, steps) for steps in range(2)], x.values, y.alpha.values, NODES, **settings
    )
    with wide():
        np.testing.assert_allclose(plain(model.apply(y)), expected, atol=1e-6)
    np.testing.assert_allclose(model.expected_error, dense.expected_error, rtol=0.15 if where == "samples" else 1e-6)


@pytest.mark.parametrize("where", SIZES)
@pytest.mark.parametrize(
    "settings",
    [
        [Setting((0, 1), 1.0, 0.3, 0.3)],
        [Setting((0,), np.inf, np.inf, 0.5, None, 0.1, 0.25)],
        [Setting((0, 1), np.inf, np.inf, 3.0, 0), Setting((0,), np.inf, np.inf, np.inf, 0), Setting((0,), 0.5, 0.03)],
    ],
)
def test_each_kind_of_filter_that_auto_mixes_equals_the_dense_one(where, settings, monkeypatch):
    def fixed(evidence, space):
        found = method.search(evidence, SearchSpace(space.families))
        shares = np.full((len(settings), len(found._trials.per_variance)), 1 / len(settings))
        found.best = lambda: local.Choice.of(found._trials, Mixture(settings, shares), closely=True)
        return found

    monkeypatch.setattr(local, "search", fixed)
    monkeypatch.setattr(auto.Auto, "guarded", False)
    y, x = pair(**SIZES[where] | {"m": SIZES[where]["n"]})
    dense, model = both(y, x[NODES], where, terms=SHIFTS[:2])
    xr.testing.assert_allclose(model.apply(y).variable, dense.apply(y).variable, atol=1e-7)


@pytest.mark.parametrize("where", SIZES)
@pytest.mark.parametrize("nodes", [NODES, [3]])
@pytest.mark.lengthy
def test_auto_does_as_well_as_the_dense_search(where, nodes):
    _, x = pair(**SIZES[where])
    y = x + 0.5 * np.random.default_rng(0).normal(size=x.shape) + 1
    dense, model = both(y, x[nodes], where, terms=SHIFTS[:1])
    errors = [float(((one.apply(y) - x).drop_isel(alpha=nodes) ** 2).mean()) for one in (dense, model)]
    assert errors[1] == pytest.approx(errors[0], rel=0.05)
    band = model.interval(y).drop_isel(alpha=nodes)
    assert 0.8 < ((band.lower < x) & (x < band.upper)).mean() < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("where", SIZES)
@pytest.mark.parametrize("settings", [{"method": "local", "bandwidth": 1, "ridge": 0.1}, {"method": "interpolation"}])
def test_gaps_chunks_bounds_and_saving_leave_it_equal_to_the_dense_fit(where, settings, tmp_path):
    y, x = pair(**SIZES[where])
    y[:, 3] = x[:, 5] = y[2, 0, 1] = y[5, -1, 2] = x[4, -1, 3] = x[1] = np.nan
    nodes, rng = [1, *NODES], np.random.default_rng(0)
    with pytest.warns(di.DaskinterpWarning):
        dense = di.fit(y, x[nodes], bounds=(-5, 9), **settings)
        with wide():
            model = di.fit(
                scrambled(rng, y), scrambled(rng, x[nodes]), nodes=x.alpha[nodes], bounds=(-5, 9), **settings
            )
            model.save(tmp_path / "model.zarr")
            di.load(tmp_path / "model.zarr").write(y, tmp_path / "estimate.zarr", level=0.9)
    assert model.missing == dense.missing
    for estimate in (model.apply(scrambled(rng, y)), xr.open_zarr(tmp_path / "estimate.zarr").estimate):
        np.testing.assert_allclose(plain(estimate), plain(dense.apply(y)), atol=1e-6)


def test_components_may_span_dimensions():
    y, x = pair(**SIZES["samples"])
    expected = di.fit(y, x[NODES], method="pooled").apply(y)
    y, x = (
        xr.DataArray(one.values.reshape(9, 5, -1, 8), {"alpha": y.alpha}, ("alpha", "a", name, "sample"))
        for one, name in ((y, "b"), (x, "c"))
    )
    with wide():
        found = di.fit(y, x[NODES], method="pooled").apply(y.transpose())
    np.testing.assert_allclose(found.transpose(*x.dims).values.reshape(expected.shape), expected, atol=1e-7)


@pytest.mark.parametrize("where", SIZES)
def test_a_causal_fit_is_unmoved_by_later_nodes(where):
    y, x = pair(**SIZES[where])
    with wide():
        early, late = (di.fit(y, x[1:end:2], method="local", causal=True).apply(y) for end in (6, 9))
    xr.testing.assert_allclose(early[:7].variable, late[:7].variable)
    assert early[0].isnull().all() and early[1:].notnull().all()


@pytest.mark.parametrize(
    "samples, settings, message",
    [(5000, {}, "long too.*fewer nodes"), (10, {"terms": [di.Smooth(sensor=1)]}, "leave out Smooth")],
)
def test_what_cannot_be_solved_is_refused_before_any_value_is_read(samples, settings, message):
    y = xr.DataArray(np.broadcast_to(np.nan, (3, 40_000, samples)), dims=("alpha", "sensor", "sample"))
    with pytest.raises(di.InputError, match=message):
        di.fit(y, y, **settings)


def test_the_stored_thin_model_gives_what_it_gave():
    stored = xr.load_dataset(FIXTURES / "model-v3/thin.nc")
    np.testing.assert_allclose(di.load(FIXTURES / "model-v3/thin.zarr").apply(stored.y), stored.estimate, rtol=1e-8)
