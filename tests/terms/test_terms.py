"""Each term against its literal version, under random chunkings."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import daskinterp as di
from daskinterp.engine.reading import block, scan
from daskinterp.terms.specs import term_from_spec
from tests import literal
from tests.made_up import labelled, pair, plain, related, scrambled

pytestmark = pytest.mark.filterwarnings("ignore:The filter does no better")
NODES = [2, 5, 9]


def or_own(neighbour, own):
    return np.where(np.isnan(neighbour), own, neighbour)


def along_samples(y, steps):
    return or_own(literal.shift(y.T, steps).T, y)


def whole(y, alphas):
    paths = [or_own(y, signal) for signal in y]
    return np.array([np.trapezoid(path, alphas, axis=0) for path in paths])


def standardized(y):
    z = (y - np.nanmean(y[NODES], axis=(0, 2))[:, None]) / np.nanstd(y[NODES], axis=(0, 2))[:, None]
    return np.clip(z, -4, 4)


def median(y):
    return np.median([along_samples(y, steps) for steps in range(-2, 3)], axis=0)


def hinges(y):
    draws = np.random.RandomState(0).standard_normal((5, 4))
    return abs(draws[:, 1:] / np.sqrt(3) @ np.nan_to_num(standardized(y)) + 0.7 * draws[:, :1])


CASES = {
    di.Shift(alpha=2): lambda y, a: or_own(literal.shift(y, 2), y),
    di.Shift(sample=-3): lambda y, a: along_samples(y, -3),
    di.Shift(alpha=-1, sample=1): lambda y, a: or_own(literal.shift(literal.shift(y, -1).T, 1).T, y),
    di.Offset(alpha=2.2): lambda y, a: or_own(y[abs(a[:, None] - 2.2 - a).argmin(axis=1)], y),
    di.Power(3): lambda y, a: y**3,
    di.Power(2, standardize=True): lambda y, a: standardized(y) ** 2,
    di.Median(sample=2): lambda y, a: median(y),
    di.Hinges(5): lambda y, a: hinges(y),
    di.Smooth(sample=1.5): lambda y, a: literal.smooth(y, {2: 1.5}),
    di.Smooth(alpha=0.8, sample=1): lambda y, a: literal.smooth(y, {0: 0.8, 2: 1}),
    di.Smooth(sensor=0.5, sample=1): lambda y, a: literal.smooth(y, {1: 0.5, 2: 1}),
    di.Smooth(sample=1).of(di.Power(2)).of(di.Shift(sample=4)): lambda y, a: literal.smooth(
        along_samples(y, 4) ** 2, {2: 1}
    ),
    di.Product(di.Shift(), di.Shift(sample=1)): lambda y, a: y * along_samples(y, 1),
    di.Integral("alpha"): literal.integral,
    di.Integral("alpha", weight=[1, -0.2], rate=0.1): lambda y, a: literal.integral(
        y, a, lambda t: (1 - 0.2 * t) * np.exp(0.1 * t)
    ),
    di.Integral("alpha", whole=True): whole,
    di.Integral("alpha").of(di.Shift(sample=2)): lambda y, a: literal.integral(along_samples(y, 2), a),
    di.Shift(alpha=1).of(di.Integral("alpha")): lambda y, a: or_own(
        literal.shift(literal.integral(y, a), 1), literal.integral(y, a)
    ),
    di.Volterra("alpha", 2, weights=[1, [0, 1]]): lambda y, a: (
        literal.integral(y, a) * literal.integral(y, a, lambda t: t)
    ),
    di.Volterra("alpha", 3, whole=True): lambda y, a: whole(y, a) ** 3,
}


@pytest.fixture
def small_pieces(monkeypatch):
    """Cut even these tiny data into several pieces and segments."""
    monkeypatch.setattr(block, "_PIECE", 32)
    monkeypatch.setattr(block, "_FEWEST_SAMPLES", 12)
    monkeypatch.setattr(scan, "_SEGMENT_VALUES", 1)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("term", CASES, ids=repr)
def test_agrees_with_its_literal_version(term, gaps, small_pieces):
    rng = np.random.default_rng([list(CASES).index(term), gaps])
    y, x, alphas = related(rng, signals=12)
    y[0, 0, 0] = 30
    y[rng.random(y.shape) < 0.04 * gaps] = np.nan
    observed, reference = labelled(y, alphas, "sensor"), labelled(x, alphas, "source")[NODES]
    model = di.fit(scrambled(rng, observed), reference, method="pooled", terms=[di.Shift(), term])
    expected = literal.local([y, CASES[term](y, alphas)], x, alphas, NODES, np.inf, 0)
    np.testing.assert_allclose(plain(model.apply(scrambled(rng, observed))), expected, atol=1e-8)


def test_the_volterra_term_is_the_double_integral():
    y, _, alphas = related(np.random.default_rng(0), signals=6)
    products = alphas[None, :, None, None] * y[:, None] * y[None, :]
    double = np.trapezoid(np.trapezoid(products, alphas, axis=0), alphas, axis=0)
    x = labelled(np.broadcast_to(double, y.shape), alphas, "source")
    term = di.Volterra("alpha", 2, weights=[1, [0, 1]], whole=True)
    observed = labelled(y, alphas, "sensor")
    np.testing.assert_allclose(di.fit(observed, x[:3], method="pooled", terms=[term]).apply(observed), x, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_the_carried_reference_comes_from_the_other_nodes_while_fitting(seed, small_pieces):
    rng = np.random.default_rng(seed)
    y, x, alphas = related(rng, signals=12)

    def carried(values):
        applied = literal.between_nodes(alphas, NODES, values[NODES])
        fitted = applied.copy()
        for node in NODES:
            others = [other for other in NODES if other != node]
            fitted[node] = literal.between_nodes(alphas, others, values[others])[node]
        return fitted, applied

    at_fit, at_application = (
        np.concatenate([y, literal.smooth(of_x, {2: 1}), of_y, np.ones_like(y[:, :1])], axis=1)
        for of_x, of_y in zip(carried(x), carried(y), strict=True)
    )
    weights = np.linalg.lstsq(np.hstack(at_fit[NODES]).T, np.hstack(x[NODES]).T)[0].T
    observed, reference = labelled(y, alphas, "sensor"), labelled(x, alphas, "source")[NODES]
    terms = [di.Shift(), di.Smooth(sample=1).of(di.Carried("x")), di.Carried("y")]
    model = di.fit(scrambled(rng, observed), scrambled(rng, reference), method="pooled", terms=terms)
    found = model.apply(scrambled(rng, observed, shuffle=("alpha", "sample"))).sortby("sample")
    np.testing.assert_allclose(plain(found), weights @ at_application, atol=1e-8)
    part = model.apply(observed[..., 19:4:-1]).sortby("sample")
    np.testing.assert_allclose(plain(part)[..., 3:-3], (weights @ at_application)[..., 8:17], atol=1e-8)
    with pytest.raises(di.InputError, match="carries references"):
        model.apply(observed.assign_coords(sample=observed.sample + 1))


def test_own_functions_and_precomputed_estimates():
    rng = np.random.default_rng(0)
    y, x = pair(signals=12)
    rough = (x + rng.normal(size=x.shape)).rename(source="guess")
    terms = [di.Function(np.tanh), di.Precomputed("rough")]
    inputs = {"rough": scrambled(rng, rough, shuffle=("alpha", "sample", "guess"))}
    model = di.fit(scrambled(rng, y), x[NODES], method="pooled", terms=terms, inputs=inputs)
    expected = literal.local([np.tanh(y.values), rough.values], x.values, y.alpha.values, NODES, np.inf, 0)
    np.testing.assert_allclose(plain(model.apply(y, inputs={"rough": rough})), expected, atol=1e-8)
    rough[3, 0, 0] = np.nan
    assert model.apply(y, inputs={"rough": rough}).notnull().all()
    with pytest.raises(di.InputError, match="inputs="):
        model.apply(y)


def test_an_offset_in_dates_takes_a_duration():
    y, x = (array.assign_coords(alpha=pd.date_range("2020", periods=9, freq="6h")) for array in pair())
    by_steps, by_duration = (
        di.fit(y, x[[2, 5]], method="pooled", terms=[di.Shift(), term]).apply(y)
        for term in (di.Shift(alpha=2), di.Offset(alpha="12h"))
    )
    xr.testing.assert_identical(by_steps, by_duration)


def test_the_graph_of_a_running_integral_is_linear_in_the_signals(small_pieces):
    def tasks(signals):
        y, x = pair(signals=signals)
        model = di.fit(y, x[NODES], method="pooled", terms=[di.Shift(), di.Integral("alpha")])
        graph = dict(model.apply(y.chunk(alpha=1)).data.dask)
        return sum(1 + len(getattr(task, "dependencies", ())) for task in graph.values())

    assert tasks(200) < 10.5 * tasks(20)


@pytest.mark.parametrize("term", [*CASES, di.Carried("y"), di.Precomputed("a b"), di.Offset(t="36h")], ids=repr)
def test_round_trips(term):
    assert term_from_spec(yaml.safe_load(yaml.safe_dump(term.spec()))).spec() == term.spec()
    assert pickle.loads(pickle.dumps(term)) == term
    assert eval(repr(term), {name: getattr(di, name) for name in di.__all__}) == term


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (
            [di.Shift(alpha=1), di.Shift(alpha=1, sample=0)],
            r"Shift\(alpha=1\) and Shift\(alpha=1, sample=0\) are not distinct",
        ),
        ([di.Shift(alpha=0), di.Power(1)], "not distinct"),
        ([di.Power(2), di.Product(di.Shift(), di.Shift())], "not distinct"),
        ([di.Function(lambda y: y), di.Function(lambda y: y**2)], "give each a name"),
        ([di.Shift(alpa=1)], "Did you mean 'alpha'"),
        ([di.Offset(alpha="1D")], "holds numbers"),
        ([di.Shift(alpha=1).of(di.Carried())], "own answer"),
        ([di.Product(di.Shift(), di.Carried("x"))], "different numbers of components"),
        ([di.Integral("alpha", rate=500)], "overflows"),
        ([{"shfit": {"alpha": 1}}], "Did you mean 'shift'"),
        ([{"shift": 1}], "a number for each dimension"),
        ([{"shift": {"alpha": 0.5}}], "whole number"),
        ([{"integral": {"along": "alpha", "wieght": 2}}], "the keys along, weight"),
        ([{"function": "os:getcwd"}], "runs no code unasked"),
        (["shift"], "is not a term"),
        ([], "is empty"),
    ],
)
def test_refusals(terms, message):
    y, x = pair()
    with pytest.raises(di.InputError, match=message):
        di.fit(y, x, method="local", terms=terms)
