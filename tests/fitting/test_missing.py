"""Missing values are left out, counted, and never spread."""

import numpy as np
import pytest
import xarray as xr

import daskinterp as di
from tests import literal
from tests.made_up import pair, plain, scrambled

pytestmark = pytest.mark.filterwarnings("ignore:The filter does no better")
METHODS = ["auto", "local", "interpolation"]
NODES = [2, 5, 7]


def options(method):
    return {"method": method, "terms": None if method == "auto" else [di.Shift(alpha=k) for k in (1, 0, -1)]}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gap", [np.nan, np.inf])
def test_the_estimate_is_missing_exactly_where_y_is(method, gap):
    rng = np.random.default_rng(0)
    y, x = (array.where(rng.random(array.shape) > 0.05, gap) for array in pair(samples=100))
    y[3] = y[6, :, :50] = gap
    model = di.fit(scrambled(rng, y), x[NODES], **options(method))
    # The default does without a component; the other methods need them all.
    enough = np.any if method == "auto" else np.all
    found, absent = plain(model.apply(scrambled(rng, y))), ~enough(np.isfinite(y.values), axis=1)
    np.testing.assert_array_equal(np.isnan(found), np.broadcast_to(absent[:, None], found.shape))
    assert not np.isinf(found).any()
    lost = (absent[:, None] | ~np.isfinite(x.values))[NODES]
    expected = lost.sum(axis=(0, 2)).min() if method == "auto" else lost.any(axis=1).sum()
    assert (model.missing.samples, model.missing.out_of) == (expected, 300)


def test_the_papers_filter_takes_each_signals_moments_from_its_usable_samples():
    y, x = pair()
    y[:, 0, :6] = np.nan
    y[4] = np.nan
    found = di.fit(y, x[NODES], **options("interpolation")).apply(y.chunk(sample=4)).values
    own = y.values[..., 6:].copy()
    terms = [np.nan_to_num(np.where(np.isnan(literal.shift(own, k)), own, literal.shift(own, k))) for k in (1, 0, -1)]
    expected = literal.interpolation(terms, x.values[..., 6:], y.alpha.values, NODES, True)
    np.testing.assert_allclose(np.delete(found[..., 6:], 4, 0), np.delete(expected, 4, 0), atol=1e-8)


@pytest.mark.parametrize("method", ["local", "interpolation"])
def test_a_component_missing_throughout_is_dropped_and_reported(method):
    y, x = pair(n=4, m=3)
    expected = di.fit(y[:, 1:], x[NODES, :2], **options(method)).apply(y[:, 1:])
    y[NODES, 0] = x[:, 2] = np.nan
    with pytest.warns(di.DaskinterpWarning, match="Dropped 1 component"):
        model = di.fit(y.chunk(sample=9), x[NODES], **options(method))
    assert (model.missing.observed_components, model.missing.reference_components) == (["0"], ["2"])
    for observed in (y, y[:, 1:]):
        found = model.apply(observed)
        np.testing.assert_allclose(found[:, :2], expected, atol=1e-9)
        assert found[:, 2].isnull().all()


@pytest.mark.parametrize(
    ("method", "lost"),
    [(method, lost) for method in METHODS for lost in ("x", "y")]
    + [(method, "one component of x") for method in METHODS[1:]],
)
def test_a_node_with_nothing_usable_is_dropped_with_a_warning(method, lost):
    y, x = pair()
    {"x": x[5], "one component of x": x[5, 0], "y": y[5]}[lost][...] = np.nan
    with pytest.warns(di.DaskinterpWarning, match=r"Dropped 1 node"):
        model = di.fit(y, x[NODES], **options(method))
    assert model.missing.nodes == [str(y.alpha.values[5])]
    rest = options(method) | ({"terms": [di.Shift(alpha=1), di.Shift(alpha=-1)]} if method == "interpolation" else {})
    xr.testing.assert_allclose(model.apply(y), di.fit(y, x[[2, 7]], **rest).apply(y))


def test_constant_data_give_the_constant():
    y, x = pair()
    with pytest.warns(di.DaskinterpWarning, match="references of 0, 1 hold one value throughout"):
        np.testing.assert_allclose(di.fit(y * 0 + 0.1, x[NODES] * 0 + 3).apply(y), 3)


def test_a_lost_node_names_the_components_that_it_lacks():
    y, x = pair()
    x = x.assign_coords(source=["co", "no2"])[NODES]
    x[0, 1] = np.nan
    with pytest.warns(di.DaskinterpWarning, match="components of x have no value at some: no2; fit them apart"):
        di.fit(y, x, method="pooled")
    x[1:, 0] = np.nan
    with pytest.raises(di.InputError, match="co, no2; fit them apart"):
        di.fit(y, x, method="pooled")
