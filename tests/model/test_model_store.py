"""Saving and loading."""

import json
import shutil
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskinterp as di
from daskinterp.model import model_store
from tests.made_up import pair
from tests.places import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore:The filter does no better")
EVERY_TERM = [
    di.Shift(alpha=0),
    di.Smooth(sample=1).of(di.Carried("x")),
    di.Carried("y"),
    di.Offset(alpha=2.0),
    di.Power(2, standardize=True),
    di.Hinges(3),
    di.Volterra("alpha", 2),
]


@pytest.fixture
def saved(tmp_path):
    y, x = pair()
    di.fit(y, x[[1, 4, 7]], method="local", terms=EVERY_TERM).save(tmp_path / "model.zarr")
    return tmp_path / "model.zarr"


def edit_attributes(path, **attrs):
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"] |= attrs
    (path / "zarr.json").write_text(json.dumps(root))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"causal": True},
        {"method": "local", "terms": EVERY_TERM},
        {"method": "interpolation", "free_gains": {(1, 0): np.ones((3, 3))}},
    ],
)
@pytest.mark.lengthy
def test_a_loaded_model_is_the_same(options, dtype, tmp_path):
    y, x = pair(dtype=dtype)
    x = x.assign_coords(source=["<b>CO", "NO₂"]).assign_attrs(units="µg/m³")
    model = di.fit(y.chunk(alpha=2), x[[1, 4, 7]], **options)
    with warnings.catch_warnings(action="error"):
        model.save(tmp_path / "first")
        di.load(tmp_path / "first").save(tmp_path / "second")
        loaded = di.load(tmp_path / "second")
        tree = xr.open_datatree(tmp_path / "second", engine="zarr")
    xr.testing.assert_identical(loaded.apply(y), model.apply(y))
    pd.testing.assert_frame_equal(loaded.candidates, model.candidates)
    assert (repr(loaded), loaded.terms, loaded.missing) == (repr(model), model.terms, model.missing)
    assert tree.attrs["daskinterp_format_version"] == 2
    assert tree["candidates/score"].size == len(model.candidates)
    assert "<b>" not in loaded._repr_html_()
    assert not any("pickle" in file.read_text() for file in tmp_path.rglob("zarr.json"))


@pytest.mark.parametrize("solver", ["local", "interpolation"])
def test_format_1_still_gives_its_estimate(solver):
    expected = xr.open_zarr(FIXTURES / "model-v1" / "expected.zarr")
    model = di.load(FIXTURES / "model-v1" / f"{solver}.zarr")
    np.testing.assert_allclose(model.apply(expected.y), expected[solver], atol=1e-9)
    assert model.solver == solver


def test_format_1_gives_a_normal_interval_of_its_stated_error():
    y, model = xr.open_zarr(FIXTURES / "model-v1" / "expected.zarr").y, di.load(FIXTURES / "model-v1" / "local.zarr")
    band = model.interval(y.sel(alpha=slice(model.nodes[0], model.nodes[-1])), 0.95)
    np.testing.assert_allclose((band.upper - band.lower) / model.expected_error, 2 * 1.959964, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "kept", "term"), [("auto", "expected", "Learner"), ("pictures", "pictures-expected", "ByClass")]
)
def test_format_2_still_gives_its_estimate_and_interval(name, kept, term):
    expected, model = (
        xr.open_zarr(FIXTURES / "model-v2" / f"{kept}.zarr"),
        di.load(FIXTURES / "model-v2" / f"{name}.zarr"),
    )
    band = model.interval(expected.y)
    assert term in repr(model.terms)
    for variable in ("estimate", "lower", "upper", "untested"):
        np.testing.assert_allclose(band[variable], expected[variable], atol=1e-5)


def test_carried_references_and_large_weights_are_read_only_when_used(saved, monkeypatch):
    y, _ = pair()
    expected = di.load(saved).apply(y).values
    monkeypatch.setattr(model_store, "SMALL", 0)
    shutil.rmtree(saved / "carried_x" / "signals" / "c" / "2")
    estimate = di.load(saved).apply(y.chunk(alpha=1))
    np.testing.assert_allclose(estimate[:4], expected[:4])
    with pytest.raises(di.StorageError, match="carried_x"):
        estimate[7].compute()


def test_a_function_is_imported_only_on_request(tmp_path, monkeypatch):
    (tmp_path / "my_terms.py").write_text("def soft(y):\n    return y / (1 + abs(y))\n")
    monkeypatch.syspath_prepend(tmp_path)
    y, x = pair()
    model = di.fit(y, x, method="pooled", terms=[di.Function(lambda y: y / (1 + abs(y)), "my_terms:soft")])
    model.save(tmp_path / "m")
    with pytest.raises(di.InputError, match="my_terms:soft"):
        di.load(tmp_path / "m")
    passed = di.load(tmp_path / "m", functions={"my_terms:soft": model.terms[0].function})
    assert "my_terms" not in sys.modules
    for loaded in (passed, di.load(tmp_path / "m", allow_import=True)):
        xr.testing.assert_allclose(loaded.apply(y), model.apply(y))


def test_nothing_is_overwritten_unasked(saved, tmp_path):
    y, _ = pair()
    model = di.load(saved)
    expected = model.apply(y).compute()
    with pytest.raises(di.InputError, match="overwrite=True"):
        model.save(saved)
    model.save(saved, overwrite=True)
    xr.testing.assert_identical(di.load(saved).apply(y), expected)
    (tmp_path / "notes").write_text("mine")
    for path in (tmp_path, tmp_path / "notes"):
        with pytest.raises(di.InputError, match="not a daskinterp model"):
            model.save(path, overwrite=True)
        with pytest.raises(di.InputError, match="not a daskinterp model"):
            di.load(path)
    assert (tmp_path / "notes").read_text() == "mine"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "no model at"),
        (lambda path: edit_attributes(path, daskinterp_format_version=4), "version 4.*Upgrade"),
        (lambda path: edit_attributes(path, term_widths=[1]), "damaged"),
        (lambda path: shutil.rmtree(path / "intercepts" / "c"), "damaged"),
        (lambda path: shutil.rmtree(path / "weights" / "c"), "damaged"),
        (lambda path: shutil.rmtree(path / "candidates"), "damaged"),
        (lambda path: shutil.rmtree(path / "uncertainty" / "near" / "c"), "damaged"),
        (lambda path: (path / "intercepts" / "c" / "0" / "0").write_bytes(b"junk"), "damaged"),
    ],
)
def test_a_store_that_cannot_be_used_says_why(saved, damage, message):
    damage(saved)
    with pytest.raises(di.InputError, match=message):
        di.load(saved)


def test_labels_survive_a_slash_in_their_name(tmp_path):
    y, x = pair()
    y, x = y.rename(sensor="V/V"), x.rename(source="ug/m3")
    model = di.fit(y, x, method="pooled")
    model.save(tmp_path / "model")
    xr.testing.assert_allclose(di.load(tmp_path / "model").apply(y[:, ::-1]), model.apply(y))


def test_labels_that_zarr_cannot_hold_are_refused(tmp_path):
    y, x = pair()
    with pytest.raises(di.InputError, match="astype"):
        di.fit(y, x.assign_coords(source=pd.interval_range(0, 2)), method="pooled").save(tmp_path / "model")
    assert not list(tmp_path.iterdir())
