"""A run stores and exports its interval, and says what is missing, wild and untested."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import daskinterp as di
from daskinterp.model.estimate import Estimate
from tests.made_up import pair, station
from tests.projects import Project, assert_same

FILTER = {"effort": "fast", "bounds": [15, None]}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    y, x = station(days=40, dated=True)
    y[20, :, :12], y[21, 1], y[22, 0, 4], x[3, 0, 4] = np.nan, np.nan, 9999, -999
    net = {"nodes": [str(day)[:10] for day in y.alpha.values[:10]]}
    settings = {"net": net, "filter": FILTER, "interval": 0.8, "export": ["csv", "netcdf"]}
    project = Project.of(tmp_path_factory.mktemp("caveats"), y[:36], x[:30], **settings)
    project.run("report")
    return project, y, x


def stored(project):
    return xr.load_dataset(project.out / "estimate.zarr", engine="zarr")


def test_the_store_and_the_exports_hold_what_the_model_gives(finished):
    project, y, _ = finished
    expected = di.load(project.out / "model.zarr").interval(y[:36], 0.8).compute()
    table = pd.read_csv(project.out / "estimate.csv")
    assert list(table) == ["alpha", "gas", "gas_lower", "gas_upper", "untested"]
    assert float(expected.lower.min()) == 15
    for name, column in zip(expected, list(table)[1:], strict=True):
        for found in (stored(project), xr.load_dataset(project.out / "estimate.nc")):
            assert found[name].dtype == expected[name].dtype
            np.testing.assert_allclose(found[name], expected[name], atol=1e-9)
        np.testing.assert_allclose(table[column], expected[name].values.ravel(), rtol=5e-5)


def test_the_metrics_and_the_top_of_the_report_say_how_far_to_trust_it(finished):
    project, _, x = finished
    metrics, band, samples = project.metrics(), stored(project), 36 * 24
    counted = metrics["estimate"]
    assert counted["missing"] == counted["missing_because"]["no_observation"] == pytest.approx(12 / samples)
    assert (counted["filled"], counted["wild_values"], metrics["missing"]["wild_reference"]) == (24 / samples, 1, 1)
    assert counted["untested"] == pytest.approx(int(band.untested.sum()) / (samples - 12))
    inside = ((band.lower <= x) & (x <= band.upper))[10:30]
    assert metrics["interval"] == {"level": 0.8, "held_out_coverage": pytest.approx(int(inside.sum()) / (20 * 24 - 12))}
    top = (project.out / "report.html").read_text(encoding="utf-8").split("<main>")[1].split("<h2>")[0]
    for text in (
        f"{counted['untested']:.0%} of the estimate is untested",
        "1.4% where y has no value",
        "2 wild values",
    ):
        assert text in top


@pytest.mark.lengthy
def test_appending_computes_and_counts_only_what_is_new(finished, tmp_path, monkeypatch):
    project, y, _ = finished
    project, counted, tally = project.copy(tmp_path / "project"), [], Estimate.tally
    monkeypatch.setattr(
        Estimate, "tally", lambda self, rows, workers: counted.extend(rows) or tally(self, rows, workers)
    )
    project.append("y", y[36:])
    assert project.run("evaluate")["apply"]["computed"] <= 4
    assert {36, 39} <= set(counted) <= set(range(32, 40))
    expected = di.load(project.out / "model.zarr").interval(y, 0.8).compute()
    assert_same(stored(project).upper, expected.upper)
    assert (stored(project).untested == expected.untested).all()
    assert list(project.set(interval=None, export=None).run()) == ["apply"]
    assert list(stored(project)) == ["estimate"]


def test_each_reason_for_a_missing_estimate_is_counted(tmp_path):
    y, x = pair(signals=10)
    y[5, 0], y[6], x[:, 1] = np.nan, np.nan, np.nan
    project = Project.of(tmp_path, y, x[2:5], net=None, filter={"method": "pooled", "causal": True})
    with pytest.warns(di.DaskinterpWarning, match="Dropped 1 component"):
        project.run("evaluate")
    counted = project.metrics()["estimate"]
    why = {"no_observation": 0.1, "missing_component": 0.1, "before_first_node": 0.2, "no_reference": 0.3}
    assert counted["missing_because"] == pytest.approx(why)
    assert counted["missing"] == pytest.approx(float(project.estimate().isnull().mean()))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"interval": 90}, "between 0 and 1"),
        ({"filter": {"bounds": 0}}, r"\[0, null\]"),
        ({"filter": {"bounds": {"no": [0, 1]}}}, "no component of x"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, settings, message):
    project = Project.of(tmp_path, **settings)
    with pytest.raises(di.InputError, match=message):
        project.run()
    assert not project.out.exists()
