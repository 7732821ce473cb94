"""`model:` applies a saved model to a new record."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import daskinterp as di
from daskinterp.cli import app
from tests.made_up import fleet, pair
from tests.projects import FILTER, Project, assert_same


def applying(folder, model, y, /, **settings):
    model.save(folder / "model.zarr")
    return Project.of(
        folder / "job", y, None, **{"model": "../model.zarr", "reference": None, "net": None, "filter": None} | settings
    )


@pytest.mark.lengthy
def test_it_applies_exports_and_resumes_with_no_reference(tmp_path):
    y, x = fleet(days=16)
    model = di.fit(y[:8], x[:8:2], groups="device", method="local")
    project = applying(tmp_path, model, y[8:14], export="csv", interval=0.9)
    assert list(project.run("report")) == ["apply", "export csv", "evaluate"]
    assert_same(project.estimate(), model.apply(y[8:14]).compute())
    assert len(pd.read_csv(project.out / "estimate.csv")) == x[8:14].size
    assert project.metrics()["estimate"]["untested"] > 0 and project.status()["complete"]
    assert not project.run("report") and not (project.out / "model.zarr").exists()
    project.append("y", y[14:])
    assert project.run()["apply"]["computed"] == 1
    for command, said in (("plan", "application"), ("run", "untested"), ("status", "complete")):
        assert said in CliRunner().invoke(app, [command, str(project.file)]).stdout


def test_a_replaced_model_is_applied_anew(tmp_path):
    y, x = pair(signals=12)
    project = applying(tmp_path, di.fit(y, x[::3], **FILTER), y)
    project.run()
    (other := di.fit(y, x[1::3], **FILTER)).save(tmp_path / "model.zarr", overwrite=True)
    assert project.states()["apply"] == "stale" and "apply" in project.run()
    xr.testing.assert_allclose(project.estimate(), other.apply(y))


@pytest.mark.parametrize(
    "settings, until, message",
    [
        ({"reference": "y.zarr"}, "apply", "no fit. Remove reference"),
        ({"model": None}, "apply", "reference: this key is required"),
        ({"model": "y.zarr"}, "apply", "not a daskinterp model"),
        ({"output": ".."}, "apply", "overlaps"),
        ({}, "fit", "no net and no fit"),
    ],
)
def test_what_makes_no_sense_with_it_is_named(tmp_path, settings, until, message):
    y, x = pair()
    with pytest.raises(di.InputError, match=message):
        applying(tmp_path, di.fit(y, x[::3], **FILTER), y, **settings).run(until)


@pytest.mark.lengthy
def test_references_are_carried_only_to_the_record_that_they_came_from(tmp_path):
    def still(seed):
        rng = np.random.default_rng(seed)
        x = xr.DataArray(np.tile(3 * rng.normal(size=400), (9, 1)), {"alpha": range(9), "sample": range(400)})
        return x + rng.normal(size=x.shape), x

    (y, x), (other, truth) = still(0), still(1)
    model = di.fit(y, x[::2], effort="fast")
    project = applying(tmp_path, model, y)
    project.run()
    assert_same(project.estimate(), model.apply(y).compute())
    shutil.rmtree(project.folder / "y.zarr")
    project.store("y", other)
    with pytest.warns(di.DaskinterpWarning, match="differs from that at a node"):
        project.run("report")
    error = float(((project.estimate() - truth) ** 2).mean())
    assert error < 1 and error == pytest.approx(project.metrics()["expected_mse"], rel=0.3)
