"""The paper's filter against its literal version."""

import dask
import numpy as np
import pytest
from dask.callbacks import Callback

import daskinterp as di
from daskinterp.algebra.interpolation import fold_transforms, orthogonalise, term_transform
from daskinterp.algebra.moments import block_moments
from daskinterp.engine.reading import block
from tests import literal
from tests.made_up import draw, labelled, pair, plain, related, scrambled

pytestmark = pytest.mark.filterwarnings("ignore:The filter does no better")


def check(rng, y, x, alphas, steps, nodes, center, **free):
    observed, reference = labelled(y, alphas, "sensor"), labelled(x, alphas, "source")
    model = di.fit(
        scrambled(rng, observed),
        scrambled(rng, reference),
        method="interpolation",
        terms=[di.Shift(alpha=k) for k in steps],
        nodes=alphas[nodes],
        center=center,
        **free,
    )
    terms = [literal.shift(y, k) for k in steps]
    expected = literal.interpolation(terms, x, alphas, nodes, center, *free.values())
    found = plain(model.apply(scrambled(rng, observed)))
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 * abs(expected).max())
    return found


@pytest.mark.parametrize("seed", range(24))
def test_agrees_over_random_shapes_and_chunkings(seed):
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(1, 5, 3)
    y, x, alphas = related(rng, rng.integers(5, 10), n, m, rng.integers(25, 60), complex if seed % 3 == 0 else float)
    steps, nodes = rng.permutation(np.arange(-2, 4))[:p], rng.permutation(len(y))[:p]
    check(rng, y, x, alphas, steps, nodes, center=seed % 2 == 0)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("nodes", [[0, 1, 8], [8, 0, 1], [1, 8, 0]])
def test_agrees_at_the_edges_where_shifts_coincide(center, nodes):
    rng = np.random.default_rng(1)
    check(rng, *related(rng), [2, 1, 0], nodes, center)


@pytest.mark.parametrize("center", [True, False])
def test_agrees_with_duplicated_and_constant_components(center):
    rng = np.random.default_rng(2)
    y, x, alphas = related(rng, n=6)
    y[:, 1], y[:, 2], y[:, 3] = 3 * y[:, 0], 0.1, 0
    check(rng, y, x, alphas, [0, 1, 2], [3, 5, 7], center)


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("samples", [3, 7, 10, 13])
def test_agrees_with_fewer_samples_than_columns(center, samples):
    rng = np.random.default_rng(samples)
    check(rng, *related(rng, n=5, samples=samples), [0, 1, 2], [3, 5, 7], center)


def test_an_uncentred_fit_uses_the_plain_moore_penrose_inverse():
    y, x = pair(n=6, samples=4)
    model = di.fit(y, x[[4]], method="interpolation", center=False)
    expected = x.values[4] @ np.linalg.pinv(y.values[4]) @ y.values
    np.testing.assert_allclose(plain(model.apply(y)), expected, atol=1e-8)


@pytest.mark.parametrize("center", [True, False])
def test_free_matrices(center):
    rng = np.random.default_rng(3)
    y, x, alphas = related(rng, n=4)
    y[3, 1] = 2 * y[3, 0]
    transforms, gains = (
        {0: draw(rng, 2, 4), 2: draw(rng, 2, 4)},
        {(1, 0): draw(rng, 4, 4), (2, 1): draw(rng, 4, 4)},
    )
    arguments = rng, y, x, alphas, [0, 1, 2], [3, 5, 1], center
    with_both = check(*arguments, free_transforms=transforms, free_gains=gains)
    assert abs(with_both - check(*arguments)).max() > 0.1
    # M acts only on what w_l lacks, so it changes K and never the estimate.
    np.testing.assert_allclose(with_both, check(*arguments, free_transforms=transforms), atol=1e-8)


def package_w(stack, widths, center):
    orthogonal = orthogonalise(block_moments(stack[None].copy())[0], widths, center)
    w = fold_transforms(np.eye(sum(widths)), orthogonal) @ literal.centred(stack[: sum(widths)], center)
    return np.split(w, np.cumsum(widths)[:-1])


@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("samples", [8, 50])
def test_w_are_orthogonal_and_the_interpolation_conditions_hold(center, samples):
    y, x, _ = related(np.random.default_rng(4), samples=samples, dtype=complex)
    stacks = [np.vstack([y[node], y[node - 1], y[node - 2] ** 2, x[node]]) for node in (2, 5, 8)]
    moments = block_moments(np.array(stacks))
    transforms = [term_transform(moments[j], [3, 3, 3], j, center) for j in range(3)]
    for k, stack in enumerate(stacks):
        w = package_w(stack, [3, 3, 3], center)
        for i, j in [(0, 1), (0, 2), (1, 2)]:
            np.testing.assert_allclose(literal.E(w[i], w[j]), 0, atol=1e-9)
        left = sum(transforms[j] @ literal.E(w[j], w[k]) for j in range(3))
        np.testing.assert_allclose(left, literal.E(literal.centred(stack[9:], center), w[k]), atol=1e-8)


def test_each_term_is_solved_in_a_task_that_waits_for_no_other():
    y, x = pair()
    waits = []

    def note(graph):
        waits.extend(task.dependencies for key, task in graph.items() if "term-solve" in key[0])

    with dask.config.set(scheduler="threads"), Callback(start=note):
        di.fit(y, x[[2, 4, 6]], method="interpolation")
    assert waits == [frozenset()] * 3


def test_terms_pair_with_ascending_alphas_unless_nodes_are_given():
    y, x = pair()
    by_default, ascending, descending = (
        di.fit(y, x[[6, 2, 4]], method="interpolation", nodes=nodes).apply(y)
        for nodes in (None, x.alpha[[2, 4, 6]], x.alpha[[6, 4, 2]])
    )
    np.testing.assert_array_equal(by_default, ascending)
    assert abs(ascending - descending).max() > 0.01


@pytest.mark.parametrize("samples_a_chunk", [40, 15])
@pytest.mark.parametrize("offset", [0, 1e4])
@pytest.mark.parametrize("dtype", [float, complex])
def test_agrees_where_neighbours_share_their_covariance_blocks(dtype, offset, samples_a_chunk, monkeypatch):
    monkeypatch.setattr(block, "_PIECE", 32)
    monkeypatch.setattr(block, "_FEWEST_SAMPLES", 12)
    y, x = pair(dtype=dtype)
    y, steps, nodes = y - y.mean(["alpha", "sample"]) + offset, [0, 2, -1], [3, 5, 7]
    model = di.fit(y, x[nodes], method="interpolation", terms=[di.Shift(alpha=k) for k in steps])
    terms = [literal.shift(y.values, k) for k in steps]
    expected = literal.interpolation(terms, x.values, y.alpha.values, nodes, True)
    np.testing.assert_allclose(model.apply(y.chunk(alpha=5, sample=samples_a_chunk)), expected, atol=1e-8)


@pytest.mark.parametrize("center, dtype", [(True, float), (False, complex)])
@pytest.mark.parametrize("novelty, rank", [(1, 260), (1e-8, 0)])
def test_wide_terms_are_orthogonalised_as_narrow_ones_are(center, dtype, novelty, rank):
    rng = np.random.default_rng(0)
    first, other = rng.normal(size=(2, 260, 900)) + (1j * rng.normal(size=(2, 260, 900)) if dtype is complex else 1)
    stack = np.vstack([first, first[::-1] + novelty * other])
    moments = block_moments(np.array([stack, stack]))
    # Only a lone signal is factorised by Cholesky's method.
    alone, together = (orthogonalise(some, [260, 260], center) for some in (moments[:1], moments))
    assert (alone.whiteners[0][0] == np.triu(alone.whiteners[0][0])).all()
    assert alone.rank(1).tolist() == [rank] == together.rank(1)[:1].tolist()
    np.testing.assert_allclose(alone.gain(1, 0)[0], together.gain(1, 0)[0], atol=1e-9)
    expected, _ = literal.orthogonalise(np.split(stack, 2), center)
    np.testing.assert_allclose(alone.covariance(1)[0], literal.E(expected[1], expected[1]), atol=1e-9)
