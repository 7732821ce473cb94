"""An estimate stored as integers: what is rounded, clipped and missing, and that the run says so."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskinterp as di
from daskinterp.exports.ends import open_values
from daskinterp.report.caveats import caveats
from daskinterp.storage.estimate_store import IntegerWriter
from daskinterp.storage.locations import Location
from daskinterp.storage.rounding import to_integers
from tests.picture_projects import SETTINGS, film
from tests.places import ROOT
from tests.projects import Project


def signals(frames):
    """The reference runs from -70 to 330, and y has a hole in two frames that are no nodes."""
    coords = {"alpha": np.arange(frames)}
    y, x = (xr.DataArray(one[:frames], coords, ("alpha", "row", "column")) for one in film(dtype="float32", frames=14))
    y[3, :2], y[7, 0] = np.nan, np.nan
    return y, 2.5 * x - 170


def project_in(folder, **settings):
    y, x = signals(10)
    shared = {"filter": SETTINGS["filter"], "cluster": SETTINGS["cluster"], "net": {"nodes": [0, 5, 9]}}
    estimate = {"dtype": "uint8", "chunks": {"alpha": 2}}
    return Project.of(folder, y, x, samples=["row", "column"], estimate=estimate, **shared, **settings)


def assert_counted(project, exact):
    stored, rounded = project.metrics()["estimate"]["stored"], np.rint(exact.values)
    expected = (rounded < 0).sum(), (rounded > 255).sum(), np.isnan(rounded).sum()
    assert min(expected) > 0
    assert (stored["clipped_low"], stored["clipped_high"], stored["missing_values"]) == expected
    np.testing.assert_array_equal(project.estimate(), np.nan_to_num(rounded).clip(0, 255))


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "int16", "uint32", "int32"])
def test_each_type_is_used_to_its_ends(dtype):
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    values = np.array([low - 0.6, low - 0.4, 1.6, high + 0.4, high + 0.6, np.inf, np.nan])
    integers, flags = to_integers(values, np.dtype(dtype))
    assert (integers.dtype, integers.tolist()) == (dtype, [low, low, 2, high, high, high, 0])
    assert flags.tolist() == [1, 0, 0, 0, 2, 2, 3]


def test_the_run_says_what_was_lost_and_scores_only_what_is_there(tmp_path):
    project = project_in(tmp_path, interval=0.9, export=["csv", "netcdf"])
    project.run("report")
    y, x = signals(10)
    exact = di.load(project.out / "model.zarr").interval(y, 0.9).compute()
    stored = xr.load_dataset(project.out / "estimate.zarr", engine="zarr")
    assert stored.estimate.dtype == stored.lower.dtype == "uint8"
    assert_counted(project, exact.estimate)
    np.testing.assert_array_equal(stored.lower, np.floor(exact.lower).fillna(0).clip(0, 255))
    np.testing.assert_array_equal(stored.upper, np.ceil(exact.upper).fillna(0).clip(0, 255))
    errors = (stored.estimate.where(exact.estimate.notnull()) - x).drop_sel(alpha=[0, 5, 9]) ** 2
    assert project.metrics()["held_out_mse"] == pytest.approx(float(errors.mean()), rel=1e-5)
    for text in (str(caveats(project.metrics())), (project.out / "report.html").read_text(encoding="utf-8")):
        assert "Rounding to uint8 clipped" in text and "72 missing value(s) became 0" in text
    table = pd.read_csv(project.out / "estimate.csv")
    np.testing.assert_array_equal(table.estimate_upper, stored.upper.where(stored.flag != 3).values.ravel())
    exported = xr.load_dataset(project.out / "estimate.nc")
    np.testing.assert_array_equal([exported.estimate, exported.flag], [stored.estimate, stored.flag])


@pytest.mark.slow
def test_the_counts_survive_a_failed_run_and_an_append(tmp_path, monkeypatch):
    project, write = project_in(tmp_path), IntegerWriter.__call__

    def fail_between_values_and_flags(self, place, values):
        if place[0].stop > 6:
            self.inner(place, to_integers(values, self.dtype)[0])
            raise di.StorageError("The disk is full.")
        write(self, place, values)

    with monkeypatch.context() as patch, pytest.raises(di.StorageError):
        patch.setattr(IntegerWriter, "__call__", fail_between_values_and_flags)
        project.run()
    project.run("evaluate")
    model, y = di.load(project.out / "model.zarr"), signals(14)[0]
    assert_counted(project, model.apply(y[:10]))
    project.append("y", y[10:])
    assert project.run("evaluate")["apply"]["computed"] == 2
    assert_counted(project, model.apply(y))


def test_version_2_of_the_store_opens():
    values = open_values(Location(ROOT / "tests/fixtures/estimate-v2"), "estimate")
    np.testing.assert_array_equal(values, [[0, 0, 2], [255, np.nan, 7]])
