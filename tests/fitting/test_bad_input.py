"""What the user can mend raises InputError, with the cause."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskinterp as di
from tests.made_up import pair

Y, X = pair()
DATES = pd.date_range("2020", periods=9)


@pytest.mark.parametrize(
    ("y", "x", "options", "message"),
    [
        (Y.values, X, {}, "must be an xarray.DataArray"),
        (Y.astype(str).to_dataset(name="y"), X, {}, "variables that hold numbers"),
        (Y.astype(str), X, {}, "must hold numbers"),
        (Y[:, :, :0], X, {}, "y is empty.*sample"),
        (Y, X[:0], {}, "x is empty"),
        (Y, X, {"alpha": "alhpa"}, "Did you mean 'alpha'"),
        (Y, X, {"samples": "samples"}, "Did you mean 'sample'"),
        (Y, X, {"samples": "alpha"}, "no sample dimension"),
        (Y, X, {"samples": []}, "takes a name"),
        (Y[[0, 1, 1]], X[:1], {}, "y has duplicate alphas"),
        (Y, X[[2, 2]], {}, "x has duplicate alphas"),
        (Y[[0, 2, 8]], X, {}, "y has no signal at these alphas of x"),
        (Y.assign_coords(alpha=list("abcdefghi")), X, {}, "numbers or dates"),
        (Y.assign_coords(alpha=[*range(8), np.nan]), X, {}, "missing or infinite"),
        (Y.assign_coords(alpha=DATES), X, {}, "dates in y and numbers in x"),
        (Y.drop_vars("alpha"), X[:3].drop_vars("alpha"), {}, "has no coordinate"),
        (Y, X.assign_coords(sample=X.sample + 0.5), {}, "x lacks these labels of 'sample'"),
        (Y, X[..., 1:].drop_vars("sample"), {}, "39 entries in x and 40 in y"),
        (Y, X * np.nan, {}, "x has no value at any node"),
        (Y.where(Y.sample < 20), X.where(X.sample >= 20), {}, "No node .* has a usable sample"),
        (Y, X, {"nodes": [-5.0]}, "x has no signal at these alphas of nodes="),
        (Y, X, {"nodes": ["noon"]}, "which are numbers"),
        (Y, X, {"nodes": []}, "is empty"),
        (Y, X, {"nodes": X.alpha[[1, 1]]}, "twice"),
        (Y, X, {"method": "locl"}, "Did you mean 'local'"),
        (Y, X, {"method": "interpolation", "terms": [di.Shift()]}, "1 terms and 9 nodes"),
        (Y, X, {"method": "interpolation", "causal": True}, "cannot be causal"),
        (
            Y,
            X,
            {"method": "interpolation", "free_transforms": {0: np.eye(5)}},
            r"A_0 must be a finite \(2, 3\)",
        ),
        (Y, X, {"method": "interpolation", "free_gains": {(0, 1): np.eye(3)}}, "needs l < j"),
        (Y, X, {"method": "pooled", "bandwidth": 1}, "no meaning"),
        (Y, X, {"causal": "no"}, "True or False"),
        (Y, X, {"bandwidth": -1}, "0 or more"),
        (Y, X, {"ridge": np.nan}, "must be a number"),
        (Y, X, {"method": "rls", "forgetting": 2}, "at most 1"),
        (Y, X, {"causal": True, "terms": [di.Shift(alpha=-1)]}, "later alpha"),
        (Y, X[:1], {"terms": [di.Carried()]}, "two nodes"),
        (
            *(one.chunk().isel(sample=[0] * 20_000).expand_dims(pixel=20_000) for one in (Y, X)),
            {},
            "limit is 32768.*long too",
        ),
    ],
)
def test_fit(y, x, options, message):
    with pytest.raises(di.InputError, match=message):
        di.fit(y, x, **options)


@pytest.fixture(scope="module")
def model():
    return di.fit(Y, X, method="pooled")


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (Y[:, :2], "lacks these labels of 'sensor'.*2"),
        (Y[:, :2].drop_vars("sensor"), "2 entries in y and 3 in the model"),
        (Y.rename(sensor="band"), "fitted on sensor"),
        (Y.assign_coords(alpha=DATES), "dates in y and numbers in the nodes"),
    ],
)
def test_apply(model, y, message):
    with pytest.raises(di.InputError, match=message):
        model.apply(y)


def test_reordered_and_surplus_labels_are_matched(model):
    surplus = xr.concat([Y, Y[:, :1].assign_coords(sensor=[9]) * 7], "sensor")[:, [3, 2, 0, 1]]
    xr.testing.assert_allclose(model.apply(surplus), model.apply(Y))
    xr.testing.assert_allclose(di.fit(Y, X[::-1, :, ::-1], method="pooled").apply(Y), model.apply(Y))


def test_other_calls(model):
    with pytest.raises(di.InputError, match="float32 or float64"):
        model.apply(Y, dtype="int16")
    with pytest.raises(di.InputError, match="None of nodes="):
        di.evaluate(model.apply(Y), X, nodes=[77])
    with pytest.raises(di.InputError, match="a model first"):
        di.analyse(Y, model, X)
