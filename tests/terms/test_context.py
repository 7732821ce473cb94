"""The terms for a series of readings, and the learner's trees, against literal versions."""

import numpy as np
import pytest
from sklearn.tree import ExtraTreeRegressor

import daskinterp as di
from daskinterp.algebra.caution import drift_penalty
from daskinterp.algebra.learning import forests
from daskinterp.algebra.learning.walking import add_leaves
from daskinterp.terms.context import Direction, RunOn, TimeOfDay
from daskinterp.terms.specs import term_from_spec
from tests import literal
from tests.made_up import labelled, plain, related, scrambled

pytestmark = pytest.mark.filterwarnings("ignore:The filter does no better")
ALPHAS, NODES = np.array([0, 1, 2, 3, 4, 7, 8, 9.0]), [1, 4, 6]


def as_series(y, operation):
    """On each unbroken stretch of signals, joined end to end."""
    stretches = [np.hstack(list(part)) for part in (y[:5], y[5:])]
    return np.stack(np.split(np.hstack([operation(series) for series in stretches]), len(y), axis=1))


def smoothed(series):
    steps = np.arange(series.shape[1])
    apart = steps[:, None] - steps
    kernel = np.exp(-0.5 * (apart / 2) ** 2) * (abs(apart) <= 6)
    return series @ kernel / kernel.sum(axis=0)


def waves(y):
    angle = 2 * np.pi * np.arange(y.shape[2]) / 10
    return np.broadcast_to(
        [np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)], (len(y), 4, len(angle))
    )


CASES = {
    RunOn(1, 20).of(di.Shift(sample=2)): lambda y: as_series(y, lambda s: np.hstack([s[:, :2], s[:, :-2]])),
    RunOn(1, 20).of(di.Shift(sample=-1)): lambda y: as_series(y, lambda s: np.hstack([s[:, 1:], s[:, -1:]])),
    RunOn(1, 20).of(di.Smooth(sample=2)): lambda y: as_series(y, smoothed),
    TimeOfDay(10): waves,
    Direction([0, 2]): lambda y: np.hstack([wave(np.radians(y[:, [0, 2]])) for wave in (np.sin, np.cos)]),
}


@pytest.mark.parametrize("term", CASES, ids=repr)
def test_agrees_with_its_literal_version(term):
    rng = np.random.default_rng(0)
    y, x, _ = related(rng, signals=8, samples=20)
    observed, reference = labelled(100 * y, ALPHAS, "sensor"), labelled(x, ALPHAS, "source")[NODES]
    model = di.fit(
        scrambled(rng, observed), reference, method="pooled", terms=[di.Shift(), term_from_spec(term.spec())]
    )
    expected = literal.local([100 * y, CASES[term](100 * y)], x, ALPHAS, NODES, np.inf, 0)
    np.testing.assert_allclose(plain(model.apply(scrambled(rng, observed))), expected, atol=1e-8)


def test_stored_trees_predict_as_scikit_learn_does():
    rng = np.random.default_rng(0)
    table, asked = rng.normal(size=(2, 1500, 5)).astype(np.float32)
    target = np.sin(table[:, 0]) * table[:, 1].astype(float)
    feature, value, right = forests._tree(3, table, target)
    total = np.zeros(len(asked))
    add_leaves(
        asked, np.zeros(1, np.int32), feature.astype(np.int16), value.astype(np.float32), right.astype(np.int32), total
    )
    grown = ExtraTreeRegressor(min_samples_leaf=3, max_features=0.7, random_state=3).fit(table, target)
    np.testing.assert_allclose(total, grown.predict(asked), atol=1e-6)


def test_the_drift_penalty_is_the_error_that_each_sensors_offset_causes():
    spread, sensor_of = np.array([2.0, 5.0, 1.0, 4.0, 3.0]), np.array([0, 1, 0, 1, -1])
    scaled = np.random.default_rng(0).normal(size=5)
    weights = scaled / spread
    expected = (2 * (weights[0] + weights[2])) ** 2 + (5 * (weights[1] + weights[3])) ** 2
    assert scaled @ drift_penalty(sensor_of, 1 / spread) @ scaled == pytest.approx(expected)
