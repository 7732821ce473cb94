"""The error analysis and the evaluation, against literal versions."""

import numpy as np
import pytest

import daskinterp as di
from tests import literal
from tests.made_up import draw, labelled, pair, plain, related, scrambled

pytestmark = pytest.mark.filterwarnings("ignore:The filter does no better")


@pytest.mark.parametrize("seed", range(6))
def test_each_part_agrees_with_the_paper(seed):
    rng = np.random.default_rng(seed)
    center, nodes = seed % 2 == 0, [5, 2, 7]
    y, x, alphas = related(rng, dtype=complex if seed % 3 == 0 else float)
    free = {}
    if not center:
        y[5, 1], free = 2 * y[5, 0], {0: draw(rng, 2, 3)}
    observed, reference = labelled(y, alphas, "sensor"), labelled(x, alphas, "source")
    terms = [di.Shift(alpha=0), di.Shift(alpha=1), di.Power(2)]
    model = di.fit(
        observed,
        reference,
        method="interpolation",
        terms=terms,
        nodes=alphas[nodes],
        center=center,
        free_transforms=free,
    )
    found = di.analyse(model, scrambled(rng, observed), scrambled(rng, reference)).sortby("alpha")
    by_hand = [y, literal.shift(y, 1), y**2]
    expected = literal.analysis(by_hand, y, x, nodes, center, free)
    expected["error"] = [
        literal.norm(gap) for gap in x - literal.interpolation(by_hand, x, alphas, nodes, center, free)
    ]
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8, atol=1e-8, err_msg=name)
    np.testing.assert_allclose(found.error, found.J0 + found.J1, rtol=0, atol=1e-8)
    assert found.is_node.values.nonzero()[0].tolist() == sorted(nodes)
    assert center or found.C.max() > 0.1


@pytest.mark.parametrize("method", ["auto", "local", "interpolation"])
def test_the_identity_holds_for_any_solver_with_gaps_and_single_precision(method):
    rng = np.random.default_rng(0)
    y, x = (array.where(rng.random(array.shape) > 0.02).astype("float32") for array in pair(samples=120))
    x[1] = np.nan
    model = di.fit(y, x[[2, 5, 7]], method=method)
    found = di.analyse(model, y.chunk(sample=50), x)
    np.testing.assert_allclose(found.error, found.J0 + found.J1, rtol=0, atol=1e-8)
    gaps = ((x.values - plain(model.apply(y))) ** 2).sum(axis=1)
    np.testing.assert_allclose(found.error.drop_isel(alpha=1), np.nanmean(np.delete(gaps, 1, 0), axis=1), rtol=1e-5)
    assert found.error[1].isnull()
    assert ("theorem3" in found) == (model.solver == "interpolation")


def test_corollary_1_is_exact_when_the_nodes_share_their_w():
    y, x = pair(signals=3)
    y[:] = y[0]
    terms = [di.Power(k) for k in (1, 2, 3)]
    found = di.analyse(di.fit(y, x, method="interpolation", terms=terms, center=False), y, x)
    np.testing.assert_allclose(found.corollary1, found.error, atol=1e-8)
    assert found.J1.min() > 0.1


def test_theorem_2_the_price_of_sharing_falls_to_the_sampling_floor():
    """A compact family, Lipschitz in alpha, of zero mean and full rank, whose radius shrinks."""
    samples, alphas = 4000, np.linspace(-1, 1, 9)

    def price(radius, shared_samples):
        rng = np.random.default_rng(0)
        mixing, turn = np.eye(3) + 0.2 * draw(rng, 3, 3), 0.4 * draw(rng, 3, 3)
        sources, noise = np.broadcast_to(draw(rng, 2, 1 if shared_samples else 9, 3, samples), (2, 9, 3, samples))
        y = labelled((mixing + radius * alphas[:, None, None] * turn) @ sources + 0.3 * noise, alphas, "sensor")
        x = labelled(sources, alphas, "source")
        model = di.fit(y, x[[2, 6]], method="interpolation", terms=[di.Shift(), di.Power(2)])
        found = di.analyse(model, y, x)
        return float(found.J1.mean()), float(found.epsilon_y)

    radii = [1, 0.3, 0.1, 0.01]
    prices, epsilons = np.transpose([price(radius, shared_samples=True) for radius in radii])
    assert (np.diff(prices) < 0).all()
    assert (prices < 10 * epsilons).all()
    assert prices[-1] < 1e-3 * prices[0]
    floor = price(0, shared_samples=False)[0]
    prices = np.array([price(radius, shared_samples=False)[0] for radius in radii])
    assert (np.diff(prices[:-1]) < 0).all()
    assert prices[0] > 20 * floor
    assert prices[-1] == pytest.approx(floor, rel=0.1)


def test_evaluate():
    rng = np.random.default_rng(0)
    _, x = pair()
    estimate = (x + rng.normal(size=x.shape)).where(rng.random(x.shape) > 0.1)
    x = (x + 1e6).where(rng.random(x.shape) > 0.1)[1:]
    found = di.evaluate(scrambled(rng, estimate + 1e6, x.dims), x.chunk(sample=7), nodes=x.alpha[[0, 3]])
    squares = (estimate.values[1:] + 1e6 - x.values) ** 2
    held_out, variance = (
        np.nanmean(np.delete(squares, [0, 3], 0), axis=(0, 2)),
        np.nanvar(x.values, axis=(0, 2)),
    )
    np.testing.assert_allclose(found.squared_error, np.nanmean(squares, axis=2))
    np.testing.assert_allclose(found.held_out_error, held_out)
    np.testing.assert_allclose(found.node_error, np.nanmean(squares[[0, 3]], axis=(0, 2)))
    np.testing.assert_allclose(found.score, np.mean(held_out / variance))
