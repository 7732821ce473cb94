"""The default on a series of readings: context, the learner, and alphas far from the nodes."""

import numpy as np
import pytest
import xarray as xr

import daskinterp as di
from daskinterp.terms.context import Direction, RunOn, TimeOfDay
from daskinterp.terms.learner import Learner
from daskinterp.terms.specs import terms_of_kind
from tests.made_up import labelled, pair, plain, scrambled, station

DAYS = 12


@pytest.fixture(scope="module")
def curved():
    y, x = station(curve=0.4)
    return y, x, di.fit(y, x[:DAYS])


def error(model, y, x):
    return float(((model.apply(y) - x)[DAYS:] ** 2).mean())


def test_the_learner_follows_what_a_line_cannot_and_fast_leaves_it_out(curved):
    y, x, model = curved
    fast = di.fit(y, x[:DAYS], effort="fast")
    assert terms_of_kind(model.terms, Learner)
    assert not terms_of_kind(fast.terms, Learner | di.Hinges | di.Power | di.Median)
    assert error(model, y, x) < 0.8 * error(fast, y, x)


@pytest.mark.lengthy
def test_it_repeats_exactly_under_any_chunking_and_after_saving(curved, tmp_path):
    y, x, model = curved
    rng, expected = np.random.default_rng(0), model.interval(y).compute()
    di.fit(scrambled(rng, y), scrambled(rng, x[:DAYS])).save(tmp_path / "model")
    found = di.load(tmp_path / "model").interval(scrambled(rng, y))
    for name in ("estimate", "lower", "upper"):
        np.testing.assert_allclose(plain(found[name]), expected[name], atol=1e-8)
    assert not any(b"sklearn" in file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())


def test_a_models_terms_can_be_given_to_another_fit(curved):
    y, x, model = curved
    again = di.fit(y, x[:DAYS], method="pooled", terms=[di.Shift(), *terms_of_kind(model.terms, Learner)])
    assert error(again, y, x) < 1.5 * error(model, y, x)


@pytest.mark.filterwarnings("ignore:The filter does no better")
def test_a_learners_values_at_a_node_come_from_trees_that_never_saw_it():
    y, x = station(days=20)
    noise = x.copy(data=np.random.default_rng(1).normal(size=x.shape))
    model = di.fit(y, noise, method="pooled", terms=[Learner(di.Shift(), di.Shift(sample=1))])
    assert model.expected_error > 0.98 * noise.std()


@pytest.mark.parametrize("dated", [False, True])
def test_a_lag_is_followed_across_midnight_and_the_time_of_day_is_used(dated):
    y, x = station(days=30, dated=dated)
    late = np.roll(y.sel(sensor="b").values.ravel(), -1).reshape(x.shape)
    x = x.copy(data=late + 5 * np.cos(2 * np.pi * np.arange(24) / 12) + np.random.default_rng(0).normal(size=x.shape))
    model = di.fit(y, x[1:-1:3], effort="fast")
    assert terms_of_kind(model.terms, RunOn)
    assert terms_of_kind(model.terms, TimeOfDay)
    assert ((model.apply(y) - x)[:-1] ** 2).mean("alpha").max() < 2.5


@pytest.mark.lengthy
def test_separate_trials_do_not_run_on():
    y, x = station(days=60)
    order = np.random.default_rng(0).permutation(60)
    y, x = (array[order].assign_coords(alpha=np.arange(60)) for array in (y, x))
    assert not terms_of_kind(di.fit(y, x[::3], effort="fast").terms, RunOn | TimeOfDay)


def test_a_direction_in_degrees_is_recognised():
    y, x = station(days=30)
    heading = np.cumsum(np.random.default_rng(0).normal(0, 25, 30 * 24)).reshape(30, 24) % 360
    y[:, 2], x = heading, x + 10 * np.sin(np.radians(heading))[:, None]
    model = di.fit(y, x[::2], effort="fast")
    assert terms_of_kind(model.terms, Direction) == [Direction([2])]
    assert error(model, y, x) < 5


@pytest.mark.slow
def test_far_from_the_nodes_a_chance_relation_is_let_go():
    """The reference has an offset of its own each day, which five days can mistake for the season's doing."""
    errors = []
    for seed in range(4):
        (y, x), rng = station(seed, days=90), np.random.default_rng(seed + 10)
        y[:, 2] = np.arange(90.0)[:, None] + rng.normal(size=(90, 24))
        x = x + 2 * rng.normal(size=(90, 1, 1))
        errors.append([error(di.fit(y, x[:5], **options), y, x) for options in ({}, {"method": "pooled"})])
    default, pooled = np.mean(errors, axis=0)
    assert default < 0.7 * pooled


def test_a_peak_beyond_all_that_the_nodes_saw_is_kept():
    y, x = station(days=40)
    model, peak = di.fit(y, x[:DAYS]), 400 * np.exp(-0.5 * ((np.arange(24) - 12) / 2) ** 2)
    y[30, :2] += np.outer([1, 3], peak)
    band = model.interval(y)[{"alpha": 30, "sample": 12}]
    assert float(band.estimate[0]) == pytest.approx(float(x[30, 0, 12]) + 400, rel=0.25)
    assert band.untested


def test_with_few_samples_of_many_components_it_stays_by_y():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2, 60, 16))
    y, x = (
        labelled(values, [0, 1], "band")
        for values in (x + rng.normal(size=(60, 1)) + 0.1 * rng.normal(size=x.shape), x)
    )
    offset = y[1] + (x - y)[0].mean("sample")
    assert ((di.fit(y, x[:1]).apply(y)[1] - x[1]) ** 2).mean() < 1.02 * ((offset - x[1]) ** 2).mean()


def test_causal_context_reads_nothing_later():
    y, x = station(days=24, dated=True)
    later = xr.DataArray(np.arange(24) > 13, dims="alpha")
    one, other = (
        di.fit(y, x[2::5], causal=True, effort="fast").apply(y).values
        for y, x in ((y, x), (y.where(~later, 2 * y), x.where(~later, -x)))
    )
    np.testing.assert_allclose(one[:14], other[:14], atol=1e-9)
    assert abs(one - other)[14:].min() > 0


@pytest.mark.parametrize("options", [{"effort": "quick"}, {"causal": True, "terms": [Learner(di.Shift())]}])
def test_what_makes_no_sense_is_refused(options):
    with pytest.raises(di.InputError, match=r"not an effort|causal=True forbids"):
        di.fit(*pair(), **options)
