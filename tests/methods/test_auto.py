"""The default: what it chooses, what it says of itself, and what it never looks at."""

import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import daskinterp as di
from daskinterp.fitting.matching import match
from daskinterp.fitting.stacking import choose_terms
from daskinterp.methods.auto import Auto
from daskinterp.methods.options import Options
from daskinterp.signals.signal_set import SignalSet
from daskinterp.synthetic import drifting_mixture
from daskinterp.terms.specs import terms_of_kind
from daskinterp.workers import Workers
from tests.made_up import labelled, pair, plain, scrambled


@pytest.fixture(scope="module")
def drifting():
    return drifting_mixture(signals=40, sources=3, sensors=6, samples=600, seed=1)


def held_out(model, y, x):
    return di.evaluate(model.apply(y), x, alpha=model._parts.layout.alpha, nodes=model.nodes).held_out_error


def test_it_follows_drift_and_states_its_error(drifting):
    y, x = drifting
    with warnings.catch_warnings(action="error"):
        model = di.fit(y, x[3::7], alpha="time")
    error = held_out(model, y, x)
    assert error.mean() < 0.6 * held_out(di.fit(y, x[3::7], alpha="time", method="pooled"), y, x).mean()
    assert abs(np.log(model.expected_error / np.sqrt(error))).max() < np.log(1.5)
    xr.testing.assert_equal(model.apply(y).expected_error.drop_vars("expected_error"), model.expected_error)
    assert model.candidates.share.sum() == pytest.approx(1)
    assert set(model.candidates.solver) == {"local", "interpolation"}
    assert "candidate" in repr(model)


@pytest.mark.lengthy
def test_references_away_from_the_nodes_change_nothing(drifting):
    y, x = drifting
    nodes = x.time[3::7]
    changed = x.where(x.time.isin(nodes), np.random.default_rng(0).normal(size=x.shape).astype("float32") * 100)
    xr.testing.assert_identical(*(di.fit(y, known, alpha="time", nodes=nodes).apply(y) for known in (x, changed)))


def test_chunking_and_order_change_nothing():
    rng = np.random.default_rng(0)
    y, x = pair(signals=14, samples=150)
    x = x + abs(y[:, 0].drop_vars("sensor"))
    found = di.fit(scrambled(rng, y), scrambled(rng, x[1::3])).apply(scrambled(rng, y))
    np.testing.assert_allclose(plain(found), di.fit(y, x[1::3]).apply(y), atol=1e-7)


@pytest.mark.parametrize("nodes", [[4], [2, 6]])
def test_one_or_two_nodes(nodes):
    y, x = pair(samples=400)
    model = di.fit(y, x[nodes])
    np.testing.assert_allclose(np.sqrt(held_out(model, y, x)), 0.3, rtol=0.1)
    np.testing.assert_allclose(model.expected_error, 0.3, rtol=0.15)


@pytest.mark.filterwarnings("ignore:The filter does no better")
@pytest.mark.parametrize(("signals", "samples", "nodes"), [(1, 1, 1), (1, 30, 1), (5, 2, 2), (60, 1, 30)])
def test_the_smallest_data(signals, samples, nodes):
    y, x = pair(signals=signals, samples=samples)
    model = di.fit(y, x[:nodes])
    assert np.isfinite(model.apply(y)).all()
    assert signals < 60 or held_out(model, y, x).max() < 0.2


def test_samples_whose_order_means_nothing_need_no_neighbours():
    y, x = pair(signals=20, samples=2000)
    model = di.fit(y, x[2::4])
    assert model.terms == (di.Shift(),)
    np.testing.assert_allclose(model.apply(y[..., ::-3]), model.apply(y)[..., ::-3])


def test_it_finds_a_curved_response():
    y, x = pair(signals=20, samples=500)
    x = x + np.tanh(2 * (y[:, 0] - y[:, 1] - y[:, 0].mean() + y[:, 1].mean())) * 2
    assert held_out(di.fit(y, x[2::4]), y, x).mean() < 0.75 * held_out(di.fit(y, x[2::4], method="pooled"), y, x).mean()


def test_it_takes_the_papers_filter_where_each_signal_has_its_own_offset():
    y, x = pair(signals=20, samples=60)
    y = y + 5 * np.random.default_rng(0).normal(size=(20, 3, 1))
    model = di.fit(y, x[2::4], terms=[di.Shift(), di.Shift(alpha=1)])
    assert model.solver == "interpolation"
    assert held_out(model, y, x).max() < 0.3


def test_it_picks_among_given_terms():
    y, x = pair(signals=20, samples=500)
    x = x + y[:, 0].drop_vars("sensor").shift(alpha=2, fill_value=0)
    assert di.fit(y, x[3::4], terms=[di.Shift(alpha=k) for k in range(4)]).terms == (
        di.Shift(),
        di.Shift(alpha=2),
    )


def test_the_stacked_width_is_what_the_workers_can_hold():
    y, x = (SignalSet.wrap(array, "data", "alpha", "sample") for array in pair(n=60, m=400, samples=1000))

    def width(memory):
        workers = Workers(1, 1, memory * 2**20)
        stack = choose_terms(match(y, x, None, Auto(Options())), workers)
        stack.moments_pass().cost("fit").check(workers)
        return sum(map(stack.matched.inputs.geometry.width, stack.terms))

    assert width(400) < width(4000) <= 512


@pytest.mark.parametrize("method", [pytest.param("auto", marks=pytest.mark.slow), "local", "pooled"])
@pytest.mark.parametrize("now", [1, 9, 10, 26])
def test_causal_uses_nothing_later(drifting, method, now):
    y, x = (array[..., :150] for array in drifting)
    terms = [di.Shift(), di.Smooth(time=1), di.Carried(), di.Integral("time")] if method == "local" else None

    def estimate(y, x):
        return di.fit(y, x[3::7], alpha="time", causal=True, method=method, terms=terms).apply(y).values

    with warnings.catch_warnings(action="ignore"):
        before, after = (
            estimate(y, x),
            estimate(*(array.where(array.time <= now, 5 - 3 * array) for array in (y, x))),
        )
    np.testing.assert_allclose(after[: now + 1], before[: now + 1], atol=1e-5)
    assert abs(after[now + 1 :] - before[now + 1 :])[3:].max() > 0.1
    assert np.isnan(before[:3]).all()
    assert np.isfinite(before[3:]).all()


def test_warns_when_no_better_than_the_mean():
    y, x = pair(samples=300)
    with pytest.warns(di.DaskinterpWarning, match="no better than the mean"):
        di.fit(y, x.copy(data=np.random.default_rng(1).normal(size=x.shape))[::2])


def test_warns_when_no_better_than_y():
    y, _ = pair(samples=300)
    with pytest.warns(di.DaskinterpWarning, match="no better than y itself"):
        di.fit(y, (y + 0.01 * np.random.default_rng(1).normal(size=y.shape))[::2])


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [[0, 1, 2, 3, 4], [0, 1, 14, 15, 28, 29]])
def test_a_carried_reference_is_not_trusted_further_than_it_was_tested(nodes, tmp_path):
    rng = np.random.default_rng(0)
    values = gaussian_filter(rng.normal(size=(30, 30, 30)), (3, 0.5, 0.5))
    x = xr.DataArray(values / values.std(), {"alpha": np.arange(30)}, ("alpha", "row", "column"))
    y = x + 0.5 * rng.normal(size=x.shape)
    di.fit(y, x[nodes], samples=["row", "column"]).save(tmp_path / "model")
    model = di.load(tmp_path / "model")
    error = float(np.sqrt(((model.apply(y) - x).drop_sel(alpha=nodes) ** 2).mean()))
    assert di.Carried("x") in terms_of_kind(model.terms, di.Carried)
    assert error < 0.3
    assert model.expected_error == pytest.approx(error, rel=0.4)


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.lengthy
def test_a_model_that_carries_references_serves_part_of_its_samples_and_others(causal, tmp_path):
    rng = np.random.default_rng(0)

    def record(size):
        values = gaussian_filter(rng.normal(size=(20, size, size)), (4, 0.3, 0.3), mode="wrap")
        labels = {"alpha": np.arange(20), "row": np.arange(size), "column": np.arange(size)}
        x = xr.DataArray(values / values.std(), labels)
        return x + rng.normal(size=x.shape), x

    y, x = record(40)
    di.fit(y, x[::3], samples=["row", "column"], causal=causal, effort="fast").save(tmp_path / "model")
    model = di.load(tmp_path / "model")
    assert di.Carried("x") in model.terms
    part = model.apply(y[:, :30])
    xr.testing.assert_allclose(part[:, :15], model.apply(y)[:, :15])

    other_y, other_x = record(50)
    with pytest.warns(di.DaskinterpWarning, match="does without them"):
        estimate = model.apply(other_y)
    assert estimate.expected_error > 1.05 * model.expected_error
    np.testing.assert_allclose(np.sqrt(((estimate - other_x) ** 2).mean()), estimate.expected_error, rtol=0.2)


def test_under_smooth_drift_the_outer_nodes_do_not_set_the_stated_error():
    rng, alphas = np.random.default_rng(0), np.arange(25)
    x = 5 + rng.normal(size=(25, 2, 400))
    y = (1 + alphas / 50)[:, None, None] * (rng.normal(size=(4, 2)) @ x) + 0.05 * rng.normal(size=(25, 4, 400))
    y, x = labelled(y, alphas, "sensor"), labelled(x, alphas, "source")
    model = di.fit(y, x[2::5], method="wiener")
    real = ((model.apply(y) - x) ** 2).drop_sel(alpha=model.nodes).mean(["alpha", "sample"]) ** 0.5
    assert ((real < model.expected_error) & (model.expected_error < 2 * real)).all()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.lengthy
def test_a_channel_that_is_quiet_at_most_nodes_does_no_harm_where_it_is_loud(seed):
    rng, alphas = np.random.default_rng(seed), np.arange(40)
    x = 8 * rng.normal(size=(40, 1, 96))
    wet = np.isin(alphas, [0, 7, 12, 16, 24, 32, 33])[:, None, None]
    rain = wet * rng.exponential(5, x.shape) + 0.01 * rng.normal(size=x.shape)
    y = labelled(np.hstack([x + rng.normal(size=(40, 2, 96)), rain]), alphas, "sensor")
    x = labelled(x, alphas, "source")
    model = di.fit(y, x[4::8])
    best = 0.5**0.5  # of the mean of the two sensors
    for error in (((model.apply(y) - x) ** 2).mean() ** 0.5, model.expected_error):
        assert float(error.squeeze()) == pytest.approx(best, rel=0.15)
