"""From a logger's files and a station's export to a calibrated table."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from typer.testing import CliRunner

import daskinterp as di
from daskinterp.cli import app, init
from daskinterp.readers.tables import summed_table
from daskinterp.scores.agreement import agreement
from tests.made_up import cells, clip
from tests.projects import SETTINGS, Project

TIMES = pd.date_range("2026-05-04 05:00", "2026-05-14 20:59", freq="10min", tz="UTC", name="when")
QUICK = {"filter": {"method": "pooled"}, "cluster": SETTINGS["cluster"]}


def air(seed=0):
    rng = np.random.default_rng(seed)
    hourly = pd.Series(20 + 6 * rng.normal(size=len(TIMES) // 6), TIMES[::6].tz_convert("UTC"))
    return hourly, hourly.reindex(TIMES).ffill() + rng.normal(size=len(TIMES))


def site(folder, units=("",), **settings):
    """Daily logs in UTC at 10 minutes, beside a station's hourly export in local time, with no zone."""
    hourly, fast = air()
    for number, unit in enumerate(units):
        (folder / "logs" / unit).mkdir(parents=True)
        log = pd.DataFrame({"pm": (2 + number) * fast + 3, "rh": 50 + np.sin(np.arange(len(fast)))}).round(3)
        for day, rows in log.groupby(log.index.date):
            rows.to_csv(folder / "logs" / unit / f"{day}.csv")
    local = hourly.tz_convert("America/Denver").tz_localize(None)
    pd.concat([local.shift(-30, "D")[:5], local]).rename("PM2.5 (ug/m3)").round(3).to_csv(folder / "station.csv")
    keys = {
        "observed": {"path": "logs", "time": "when", "columns": ["pm", "rh"]}
        | ({"device": "(folder)"} if units[0] else {}),
        "reference": {
            "path": "station.csv",
            "time": "when",
            "columns": {"pm25": "PM2.5 (ug/m3)"},
            "zone": "America/Denver",
        },
        "export": "csv",
        "output": "out",
    }
    (folder / "night.yaml").write_text(yaml.safe_dump(keys | QUICK))
    return Project(folder).set(**settings)


def amend(project, role, **keys):
    own = yaml.safe_load(project.file.read_text())[role] | keys
    return project.set(**{role: {key: value for key, value in own.items() if value is not None}})


def stored(project):
    return xr.load_dataset(project.out / ".daskinterp/ingested-tables.zarr", engine="zarr")


def test_two_rates_and_two_zones_become_one_calibrated_table(tmp_path):
    project = site(tmp_path, interval=0.9)
    assert project.states()["ingest"] == "missing"
    assert "application" in CliRunner().invoke(app, ["plan", str(project.file)]).stdout and not project.out.exists()
    assert not di.run(project.file)["warnings"]
    table, hourly = pd.read_csv(project.out / "estimate.csv", index_col="time", parse_dates=True), air()[0]
    assert list(table) == ["pm25", "pm25_lower", "pm25_upper", "untested"] and table.index.equals(hourly.index)
    assert (table.pm25 - hourly).std() < 0.5 and (table.pm25 == table.pm25.round(5)).all()
    figures = project.metrics()["table"]
    (target,) = figures["targets"]
    assert (figures["source"], target["sensor"], target["units"]) == ("validation", "pm", "ug/m3")
    assert target["before"]["slope"] == pytest.approx(2, abs=0.02) and target["after"]["count"] == len(hourly)
    assert (table.pm25 - hourly).std(ddof=0) < target["after"]["rmse"] < 0.5
    assert all(target["epa"]["after"]["meets"].values()) and not target["epa"]["before"]["meets"]["slope"]
    page = (project.out / "report.html").read_text()
    assert (
        page.index("The whole record") < page.index("EPA target") < page.index("Mean squared error")
        and "no plot" not in page
    )
    assert project.status()["complete"] and not project.run("report")


def test_the_figures_are_those_of_a_line_through_the_points():
    x, y = np.array([1.0, 2, 4, 7, np.nan]), np.array([2.0, 2, 5, 9, 1])
    found = agreement(x, y)
    expected = [*np.polyfit(x[:4], y[:4], 1), np.corrcoef(x[:4], y[:4])[0, 1] ** 2, 1, 1.5**0.5]
    np.testing.assert_allclose([found[key] for key in ("slope", "intercept", "r2", "bias", "rmse")], expected)


def test_one_side_without_a_zone_stops_and_a_wrong_one_is_pointed_out(tmp_path):
    project = amend(site(tmp_path), "reference", zone=None)
    with pytest.raises(di.InputError, match=r"station.csv have none.*`zone`"):
        project.run("select")
    with pytest.warns(di.DaskinterpWarning, match=r"moved 6h later.*`shift: 6h`"):
        amend(project, "reference", zone="UTC").run("select")
    assert not di.run(amend(project, "reference", shift="6h").file, until="select")["warnings"]


def test_the_reference_outside_its_periods_is_never_used(tmp_path):
    project = amend(site(tmp_path), "reference", periods=[["2026-05-05", "2026-05-08"]])
    project.run("evaluate")
    x, before = stored(project).x.dropna("time", how="all"), project.estimate()
    assert int(x.count()) == project.metrics()["table"]["targets"][0]["after"]["count"] == 96
    assert np.nanmin((x.time + x.step).where(x.notnull()).values) == np.datetime64("2026-05-05T06")
    station = pd.read_csv(tmp_path / "station.csv", index_col=0)
    station.loc["2026-05-09":] *= 5
    station.to_csv(tmp_path / "station.csv")
    project.run()
    np.testing.assert_array_equal(project.estimate(), before)


@pytest.mark.slow
def test_a_fleet_gets_a_filter_each_one_table_and_one_report(tmp_path):
    periods = {"a": [["2026-05-04", "2026-05-08"]], "b": [["2026-05-09", "2026-05-13"]]}
    project = amend(site(tmp_path, units=("a", "b", "c"), interval=0.9), "reference", periods=periods)
    with pytest.warns(di.DaskinterpWarning, match="none for c"):
        project.run("report")
    table = pd.read_csv(project.out / "estimate.csv", parse_dates=["time"])
    assert list(table)[:3] == ["time", "device", "pm25"] and table.time.is_monotonic_increasing
    errors = table.pivot(index="time", columns="device", values="pm25").sub(air()[0], axis=0).abs().mean()
    assert errors.a < 0.5 and errors.b < 0.5 and table[table.device == "c"].untested.all()
    assert project.metrics()["table"]["targets"][0]["after"]["rmse"] < 0.6
    assert "no plot" not in (project.out / "report.html").read_text()


@pytest.mark.lengthy
def test_only_changed_files_are_read_again(tmp_path, monkeypatch):
    project, read, cells_of = site(tmp_path / "site", step="1h"), [], summed_table.cells_of
    monkeypatch.setattr("daskinterp.readers.tables.habits._ENOUGH_ROWS", 100)
    last = project.folder / "logs/2026-05-14.csv"
    whole = last.read_text()
    last.write_text("".join(whole.splitlines(keepends=True)[:20]))
    project.run()
    monkeypatch.setattr(summed_table, "cells_of", lambda files, form: read.extend(files) or cells_of(files, form))
    last.write_text(whole)
    (project.folder / "logs/2026-05-15.csv").write_text(whole.replace("05-14", "05-15"))
    (project.folder / "logs/2026-05-09.csv").unlink()
    moved = Project(shutil.move(project.folder, tmp_path / "moved"))
    moved.run()
    assert [file.name for file in read] == ["2026-05-14.csv", "2026-05-15.csv"]
    xr.testing.assert_allclose(moved.estimate(), moved.undisturbed())


def test_a_saved_model_gets_the_steps_that_it_was_fitted_on(tmp_path):
    project = site(tmp_path)
    project.run()
    expected = pd.read_csv(project.out / "estimate.csv")
    project.set(reference=None, filter=None, model="out/model.zarr", output="next").run()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "next/estimate.csv"), expected)


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"observed": "logs/a.csv"}, "observed: a table needs `time` and `columns`"),
        ({"reference": "x.zarr"}, "both be tables"),
        ({"observed": [{"path": "logs", "time": "when", "columns": "pm"}] * 2}, "two tables have a column 'pm'"),
        ({"observed": [{"path": "logs", "time": "when", "colums": "pm"}]}, r"observed\[0\]: unknown key 'colums'"),
        ({"observed": {"path": "logs", "time": "when", "columns": "pn"}}, "no column 'pn'"),
        ({"step": "7h", "window": "day"}, "Change `window` or `step`"),
    ],
)
def test_faults_in_the_keys_are_named(tmp_path, settings, message):
    with pytest.raises(di.InputError, match=message):
        site(tmp_path, **settings).run()


def drafted(folder, *paths):
    result = CliRunner().invoke(
        app, ["init", *(str(folder / path) for path in paths), "--to", str(folder / "p.yaml"), "--json"]
    )
    assert result.exit_code == 0, result.output
    return yaml.safe_load((folder / "p.yaml").read_text()), json.loads(result.stdout)["unfilled"]


def test_init_marks_what_it_cannot_tell_and_run_names_it(tmp_path):
    site(tmp_path, units=("a", "b"))
    keys, unfilled = drafted(tmp_path, "logs", "station.csv")
    assert keys["observed"] == {"path": "logs", "time": "when", "columns": ["pm", "rh"], "device": "(folder)"}
    assert unfilled == ["reference.zone"] and keys["filter"] == {"bounds": [0, None]}
    with pytest.raises(di.InputError, match=r"FILL_IN for reference.zone"):
        di.run(tmp_path / "p.yaml")
    assert "exists" in CliRunner().invoke(app, ["init", "logs", "station.csv", "--to", str(tmp_path / "p.yaml")]).output


def test_init_asks_on_a_terminal_and_joins_a_file_for_each_quantity(tmp_path, monkeypatch):
    hourly, fast = air()
    for name, unit, series in (
        ("sensor-pm2_5", "µg/m³", fast),
        ("sensor-rh: #1", "%", 50 - fast),
        ("ref-pm2_5", "µg/m³", hourly.tz_localize(None)),
    ):
        series.rename(unit).to_csv(tmp_path / f"{name}.csv")
    monkeypatch.setattr(init, "_ask", lambda question: "UTC" if "zone" in question else None)
    keys, unfilled = drafted(tmp_path, "sensor-*.csv", "ref-pm2_5.csv")
    assert [table["columns"] for table in keys["observed"]] == [{"pm2_5": "µg/m³"}, {"rh: #1": "%"}] and not unfilled
    (tmp_path / "p.yaml").write_text(yaml.safe_dump(keys | QUICK))
    assert di.run(tmp_path / "p.yaml", until="evaluate")["metrics"]["table"]["targets"][0]["after"]["r2"] > 0.99


def test_init_for_pictures_and_for_grids(tmp_path):
    y, x = clip(frames=6, shape=(16, 16))
    np.save(tmp_path / "y.npy", y.values)
    np.save(tmp_path / "x.npy", x.values[:2].astype("u2"))
    keys, unfilled = drafted(tmp_path, "y.npy", "x.npy")
    assert unfilled == ["reference.at"] and keys["estimate"] == {"dtype": "uint16"}
    (tmp_path / "p.yaml").unlink()
    y, x = (one.rename(alpha="time") for one in cells())
    y, x = (one.assign_coords(lat=np.arange(y.lat.size) / 2) for one in (y, x))
    y.to_dataset(name="sst").to_netcdf(tmp_path / "y.nc")
    x[::5, :3].to_dataset(name="sst").to_netcdf(tmp_path / "x.nc")
    keys, unfilled = drafted(tmp_path, "y.nc", "x.nc")
    assert (keys["alpha"], keys["samples"], unfilled) == ("time", ["lat", "lon"], [])
    (tmp_path / "p.yaml").write_text(yaml.safe_dump(keys | QUICK))
    assert "export netcdf" in di.run(tmp_path / "p.yaml", until="apply")["ran"]
    assert xr.load_dataset(tmp_path / keys["output"] / "estimate.nc").estimate.shape == y.shape


def test_init_takes_dates_that_lie_beside_a_counter(tmp_path):
    y, x = (
        one.drop_vars("alpha").assign_coords(date=("alpha", pd.date_range("2020", periods=len(one)))) for one in cells()
    )
    for name, one in (("y", y), ("x", x[::5])):
        one.rename(alpha="counter").to_dataset(name="sst").to_netcdf(tmp_path / f"{name}.nc")
    keys, unfilled = drafted(tmp_path, "y.nc", "x.nc")
    assert (keys["alpha"], keys["samples"], unfilled) == ("date", ["lat", "lon"], [])
