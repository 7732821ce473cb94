"""Nets against brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskinterp as di
from daskinterp.nets import selecting
from tests.made_up import Watched, labelled, pair, scrambled


def walk(seed, signals=11):
    rng = np.random.default_rng(seed)
    return labelled(rng.normal(size=(signals, 2, 15)).cumsum(axis=0), rng.exponential(size=signals).cumsum(), "sensor")


def distances(y, space):
    if space == "alpha":
        return (y.alpha.values[:, None] - y.alpha.values) ** 2
    return np.nanmean(abs(y.values[:, None] - y.values) ** 2, axis=-1).sum(axis=-1)


def radius(y, nodes, space):
    return distances(y, space)[np.isin(y.alpha, nodes)].min(axis=0).max()


def best(y, size, space, among):
    return min(radius(y, subset, space) for subset in itertools.combinations(among, size))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("space", ["alpha", "signal"])
@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("enumerated", [False, True])
def test_epsilon_is_true_and_near_the_best(seed, space, restricted, enumerated, monkeypatch):
    monkeypatch.setattr(selecting, "_FEW_SIGNALS", 40 * enumerated)
    rng, y, size = np.random.default_rng(seed), walk(seed), 1 + seed % 4
    among = np.sort(rng.choice(y.alpha, 6, replace=False)) if restricted else y.alpha.values
    net = di.select_net(scrambled(rng, y), y.sel(alpha=among) if restricted else None, size=size, space=space)
    assert len(net.nodes) == size
    assert set(net.nodes) <= set(among)
    assert net.epsilon == pytest.approx(radius(y, net.nodes, space), rel=1e-12)
    factor = 1 if enumerated or space == "alpha" else 3 if restricted else 2
    assert np.sqrt(net.epsilon) <= factor * np.sqrt(best(y, size, space, among)) * (1 + 1e-9)


@pytest.mark.parametrize("space", ["alpha", "signal", "lipschitz"])
@pytest.mark.parametrize("signals", [11, 60])
def test_by_epsilon(space, signals):
    y = walk(0, signals)
    measured = "alpha" if space == "alpha" else "signal"
    for epsilon in (0, 3.0, 20.0):
        net = di.select_net(y, epsilon=epsilon, space=space)
        assert net.epsilon == pytest.approx(radius(y, net.nodes, measured))
        assert net.epsilon <= epsilon
        if signals == 11 and space != "lipschitz" and len(net.nodes) > 1:
            assert best(y, len(net.nodes) - 1, space, y.alpha.values) > epsilon


def test_the_lipschitz_constant_and_all_the_radii():
    y, x = walk(1), walk(2).assign_coords(alpha=walk(1).alpha)[:8]
    net = di.select_net(y, x, size=3, space="lipschitz")
    apart = ~np.eye(11, dtype=bool)
    assert net.lipschitz == pytest.approx((distances(y, "signal")[apart] / distances(y, "alpha")[apart]).max())
    assert net.epsilon_alpha == pytest.approx(radius(y, net.nodes, "alpha"))
    assert net.epsilon_y == pytest.approx(radius(y, net.nodes, "signal"))
    assert net.epsilon_x == pytest.approx(radius(x, net.nodes, "signal"))
    given = di.select_net(y, epsilon=8, space="lipschitz", lipschitz=2)
    assert given.nodes.tolist() == di.select_net(y, epsilon=4).nodes.tolist()
    assert given.epsilon_x is None


def test_where_to_measure_next():
    y = walk(0, 50).assign_coords(alpha=pd.date_range("2020-01-01", periods=50))
    net = di.select_net(y, size=1, existing=["2020-01-05", "2020-02-15"])
    assert len(net.nodes) == 3
    assert abs(net.added[0] - np.datetime64("2020-01-25")) <= np.timedelta64(7, "D")
    assert net.epsilon == 10**2


def test_alphas_that_are_only_padding_are_not_chosen():
    y, x = pair(signals=30)
    assert (
        di.select_net(y, x.where(x.alpha.isin(x.alpha[[3, 4, 20]])), size=3).nodes.tolist()
        == x.alpha.values[[3, 4, 20]].tolist()
    )


def test_missing_values_and_empty_signals():
    y = walk(3, 50)
    y[::3, 0, :4] = np.nan
    y[24:26] = np.nan
    net = di.select_net(y, size=4, space="signal")
    assert not set(net.nodes) & set(y.alpha.values[24:26])
    assert net.epsilon == pytest.approx(radius(y.drop_isel(alpha=[24, 25]), net.nodes, "signal"))


def test_signal_space_takes_one_pass_for_each_node():
    watched = Watched(walk(0, 200), (10, -1, -1))
    di.select_net(watched.array, size=4, space="signal")
    assert len(watched.reads) == 4 * 20


@pytest.mark.parametrize("space", ["alpha", "signal", "lipschitz"])
def test_on_a_grid(space):
    y = walk(0, 48)
    grid = xr.DataArray(
        y.values.reshape(8, 6, 2, 15),
        {"a": np.arange(8), "b": np.arange(6) * 1.5},
        ("a", "b", "sensor", "sample"),
    )
    net = di.select_net(grid, alpha=["a", "b"], size=4, space=space)
    points = list(itertools.product(grid.a.values, grid.b.values))
    rows = [points.index(node) for node in net.nodes]
    assert net.epsilon_y == pytest.approx(distances(y, "signal")[rows].min(axis=0).max())
    assert net.epsilon_alpha == pytest.approx(
        ((np.array(points)[rows, None] - points) ** 2).sum(axis=-1).min(axis=0).max()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either size= or epsilon="),
        ({"size": 2, "epsilon": 1}, "not both"),
        ({"size": 0}, "1 or more"),
        ({"size": 12}, "Only 11"),
        ({"epsilon": -1}, "0 or more"),
        ({"size": 1, "space": "signals"}, "Did you mean 'signal'"),
        ({"size": 1, "lipschitz": 2}, "space='lipschitz'"),
        ({"epsilon": 0.01, "among": walk(0).alpha[:2]}, "reach no epsilon below"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(di.InputError, match=message):
        di.select_net(walk(0), **options)


@pytest.mark.parametrize("thin", ["y", "x"])
def test_a_signal_that_is_mostly_missing_is_a_node_only_if_it_must_be(thin):
    arrays = dict(zip("yx", (array.assign_coords(alpha=np.arange(9)) for array in pair()), strict=True))
    assert 4 in di.select_net(**arrays, size=3).nodes
    arrays[thin][4, 0, 3:] = np.nan
    assert 4 not in di.select_net(**arrays, size=3).nodes
    assert 4 in di.select_net(**arrays, size=9).nodes


def test_the_radius_in_alpha_is_given_for_any_net():
    y = walk(0)
    net = di.select_net(y, size=3, space="signal")
    assert net.epsilon_alpha == pytest.approx(distances(y, "alpha")[np.isin(y.alpha, net.nodes)].min(axis=0).max())
