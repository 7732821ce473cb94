import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from daskinterp.algebra.blending import Nodes
from daskinterp.algebra.groups.choosing import RuleSearch, near_folds
from daskinterp.algebra.groups.pulling import Pull, learn_pull
from daskinterp.algebra.groups.rules import Entries, Rule, held_out
from daskinterp.algebra.inverse import solve_each
from tests import literal

ENTRIES = Entries(Nodes(np.arange(5.0)[:, None]))


def problem(seed, groups=3, samples=6):
    """Values of (group, node, sample, column), the last column being x; their sums; and a pull."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(groups, 5, samples, 4))
    values[..., 0] = 1
    root = rng.normal(size=(3, 3))
    pull = Pull(rng.normal(size=(1, 3)), (root @ root.T + 0.1 * np.eye(3))[None])
    return values, np.einsum("gnsi,gnsj->gnij", values, values)[:, :, None], pull


@given(st.integers(0, 999), st.sampled_from([math.inf, 1.0]))
def test_a_groups_weights_are_a_regression_with_a_prior(seed, bandwidth):
    values, sums, pull = problem(seed)
    rule = Rule(np.arange(3), pull, np.ones(1, bool), bandwidth, 0.1)
    kernel = np.repeat(np.maximum(np.exp(-0.5 * ((np.arange(5) - 1) / bandwidth) ** 2), 0.1), 6)
    for own, weights in zip(values, rule.weights(sums, np.ones(5, bool), ENTRIES.distances(1)), strict=True):
        flat = own.reshape(-1, 4)
        expected = literal.pulled_regression(flat[:, :3], flat[:, 3], kernel, pull.centre[0], pull.penalty[0])
        np.testing.assert_allclose(weights[0], expected, atol=1e-9)


@given(st.integers(0, 999), st.integers(1, 6), st.sampled_from([0, 1e9]))
def test_systems_solved_together_are_solved_as_each_is_alone(seed, size, tied):
    rng = np.random.default_rng(seed)
    roots, vectors = rng.normal(size=(5, 2, size, size + 2)), rng.normal(size=(5, 2, size))
    matrices = roots @ roots.swapaxes(-1, -2) + np.diag(0.01 + tied * (np.arange(size) == 1))
    found = solve_each(matrices, vectors)
    for at in np.ndindex(5, 2):
        np.testing.assert_allclose(found[at], np.linalg.inv(matrices[at]) @ vectors[at], rtol=1e-8, atol=1e-10)


def test_a_search_takes_more_columns_when_they_matter():
    values, *_ = problem(0, groups=20)
    values[..., 3] = values[..., 1] + np.arange(20)[:, None, None] * values[..., 2] + 0.01 * values[..., 3]
    sums = np.einsum("gnsi,gnsj->gnij", values, values)[:, :, None]
    rule = RuleSearch(sums, ENTRIES, near_folds(ENTRIES)).best([np.arange(2), np.arange(3)], [math.inf])
    np.testing.assert_allclose(rule.weights_from(sums.sum(axis=1))[:, 0, 2], np.arange(20), atol=0.02)


def test_held_out_errors_are_those_of_fitting_without_each_node():
    values, sums, pull = problem(0)
    found = held_out(Rule(np.arange(3), pull, np.ones(1, bool)), sums, ENTRIES, near_folds(ENTRIES))
    for own, squares in zip(values, found.squares[:, 0], strict=True):
        expected = 0
        for node in range(5):
            rest = np.delete(own, node, axis=0).reshape(-1, 4)
            weights = literal.pulled_regression(rest[:, :3], rest[:, 3], np.ones(24), pull.centre[0], pull.penalty[0])
            expected += ((own[node, :, :3] @ weights - own[node, :, 3]) ** 2).sum()
        assert squares == pytest.approx(expected)


def test_the_pull_finds_how_groups_differ():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(3000, 8, 4))
    values[..., 0] = 1
    weights = rng.normal([0.5, 1, -1], [1, 0.1, 0.5], (3000, 3))
    values[..., 3] = np.einsum("gsi,gi->gs", values[..., :3], weights) + 0.3 * rng.normal(size=(3000, 8))
    pull = learn_pull(np.einsum("gsi,gsj->gij", values, values)[:, None])
    np.testing.assert_allclose(pull.centre[0], [0.5, 1, -1], atol=0.05)
    np.testing.assert_allclose(np.diag(pull.penalty[0]), 0.3**2 / np.array([1, 0.1, 0.5]) ** 2, rtol=0.2)


@pytest.mark.parametrize("spread", [0, 0.5])
def test_groups_weigh_the_shared_estimate_alike_unless_they_clearly_differ(spread):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(300, 5, 4, 4))
    values[..., 0] = 1
    weights = rng.normal([0.5, 0.7, -1], [1, spread, 0.5], (300, 3))
    values[..., 3] = np.einsum("gnsi,gi->gns", values[..., :3], weights) + 0.1 * rng.normal(size=(300, 5, 4))
    sums = np.einsum("gnsi,gnsj->gnij", values, values)[:, :, None]
    rule = RuleSearch(sums, ENTRIES, near_folds(ENTRIES), may_tie=True).best([np.arange(3)], [math.inf])
    found = rule.weights_from(sums.sum(axis=1))[:, 0]
    np.testing.assert_allclose(found, weights, atol=0.12)
    assert (found[:, 1].std() < 1e-4) == (spread == 0)
