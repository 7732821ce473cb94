"""Damage to what a run stored, and inputs that only look like those of the last run."""

import errno
import json
import os
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from typer.testing import CliRunner

import daskinterp as di
from daskinterp.cli import app
from daskinterp.readers.arrays.opening import open_signals
from tests.made_up import clip, pair
from tests.pipeline.test_tables import site, stored
from tests.places import FIXTURES
from tests.projects import Project, assert_same, chunk_stamps, rewritten, stamps


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    project = Project.of(tmp_path_factory.mktemp("finished"), export="csv")
    project.run("report")
    return project


def flip(file, at=None, quietly=True):
    """One bit. `quietly` keeps the file's time, as a failing disk does."""
    status, content = file.stat(), bytearray(file.read_bytes())
    content[len(content) // 2 if at is None else at // 8] ^= 1 << (at or 0) % 8
    file.write_bytes(content)
    if quietly:
        os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))


HARMS = {"flipped": flip, "deleted": os.unlink, "cut": lambda file: file.write_bytes(file.read_bytes()[:-9])}


def verify(project):
    result = CliRunner().invoke(app, ["verify", str(project.file), "--json"])
    found = json.loads(result.stdout)["results"]
    return result.exit_code, [name for name in found if found[name]["state"] != "whole"]


def test_no_flipped_bit_of_an_ingested_store_reads_as_a_value(tmp_path):
    np.save(tmp_path / "y.npy", np.random.default_rng(0).normal(size=(4, 8, 8)))
    assert CliRunner().invoke(app, ["ingest", str(tmp_path / "y.npy"), str(tmp_path / "y.zarr")]).exit_code == 0
    chunk, ours, plain = (
        tmp_path / "y.zarr/y/c/0/0/0",
        open_signals(tmp_path / "y.zarr"),
        zarr.open(tmp_path / "y.zarr/y"),
    )
    for bit in np.random.default_rng(0).integers(8 * chunk.stat().st_size, size=100).tolist():
        flip(chunk, bit)
        with pytest.raises(di.StorageError, match="c/0/0/0"):
            ours.variable.compute()
        with pytest.raises(ValueError, match="checksum"):
            plain[:]
        flip(chunk, bit)


@pytest.mark.parametrize("harm", HARMS)
def test_verify_finds_a_damaged_chunk_and_the_next_run_redoes_it_alone(finished, tmp_path, harm):
    project = finished.copy(tmp_path)
    assert verify(project) == (0, [])
    before, export = chunk_stamps(project.out / "estimate.zarr"), stamps(project.out, "*.csv")
    HARMS[harm](project.out / "estimate.zarr/estimate/c/3/0/0")
    assert verify(project) == (1, ["estimate.zarr"]) and not project.status()["complete"]
    with pytest.warns(di.DaskinterpWarning, match="estimate.zarr is damaged"):
        assert list(project.run("report")) == ["apply"]
    assert (
        rewritten(before, chunk_stamps(project.out / "estimate.zarr")) == [3] and stamps(project.out, "*.csv") == export
    )
    assert_same(project.estimate(), finished.estimate())
    assert verify(project) == (0, []) and project.status()["complete"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is damaged")
@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("then", ["export", "append"])
def test_damage_reaches_no_export_and_no_later_estimate(finished, tmp_path, harm, then):
    project = finished.copy(tmp_path / "copy")
    HARMS[harm](project.out / "estimate.zarr/estimate/c/1/0/0")
    if then == "append":
        project.append("y", pair(signals=14)[0][12:])
    project.set(export="netcdf").run()
    expected = project.undisturbed()
    assert_same(project.estimate(), expected)
    np.testing.assert_allclose(xr.load_dataset(project.out / "estimate.nc").estimate, expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*is damaged")
@pytest.mark.parametrize(
    "file, redone",
    [
        ("model.zarr/weights/c/0/0/0", ["fit"]),
        ("estimate.zarr/alpha/c/0", ["apply"]),
        ("estimate.zarr/estimate/zarr.json", ["apply"]),
        ("errors.zarr/squared_error/c/0/0/0", ["evaluate", "report"]),
        ("estimate.csv", ["export csv"]),
        ("metrics.json", ["evaluate", "report"]),
        ("report.html", ["report"]),
    ],
)
def test_every_result_is_verified_and_made_again(finished, tmp_path, file, redone):
    project = finished.copy(tmp_path)
    flip(project.out / file)
    assert verify(project) == (1, [file.partition("/")[0]])
    assert list(project.run("report"))[: len(redone)] == redone and verify(project) == (0, [])
    assert_same(project.estimate(), finished.estimate())


def test_an_export_that_someone_edited_is_left_alone(finished, tmp_path):
    project = finished.copy(tmp_path)
    (project.out / "estimate.csv").write_text("mine")
    assert not project.run("report") and (project.out / "estimate.csv").read_text() == "mine"
    (project.out / "estimate.csv").write_text("")
    with pytest.warns(di.DaskinterpWarning, match="estimate.csv is damaged"):
        assert list(project.run("report")) == ["export csv"]


@pytest.mark.slow
def test_a_lost_state_and_damaged_sums_are_mended_in_one_run(tmp_path):
    project = site(tmp_path)
    project.run()
    before, work = (project.out / "estimate.csv").read_text(), project.out / ".daskinterp"
    for file in (work / "state.json", work / "ingested-tables.zarr/y/c/0/0/0", *work.glob("ingested-sums/*/*.sums")):
        file.write_bytes(b"") if file.suffix == ".sums" else file.unlink()
    with pytest.warns(di.DaskinterpWarning, match="is damaged"):
        project.run()
    assert (project.out / "estimate.csv").read_text() == before


def test_what_a_run_ingested_is_mended_from_its_files(tmp_path):
    y, x = clip(frames=6, shape=(16, 16))
    project = Project.of(tmp_path, observed="y.npy", reference="x.npy", filter={"method": "pooled"})
    np.save(tmp_path / "y.npy", y.values)
    np.save(tmp_path / "x.npy", x.values)
    project.run()
    expected = project.estimate()
    flip(project.out / ".daskinterp/ingested-observed.zarr/frames/c/0/0/0")
    with pytest.warns(di.DaskinterpWarning, match="ingested-observed.zarr is damaged"):
        project.set(estimate={"chunks": {"frame": 2}}).run()
    assert_same(project.estimate(), expected)


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="it needs the names of open files")
def test_chunks_are_on_the_disk_before_the_ledger_lists_them(tmp_path, monkeypatch):
    synced, fsync, listed = set(), os.fsync, []

    def noting(descriptor):
        fsync(descriptor)
        synced.add(os.fstat(descriptor).st_ino)
        if "ledger" in (path := os.readlink(f"/proc/self/fd/{descriptor}")):
            for at, _ in np.argwhere(np.load(path)["written"]):
                listed.append((project.unfinished() / f"estimate/c/{at}/0/0").stat().st_ino in synced)

    project = Project.of(tmp_path, export="csv")
    monkeypatch.setattr(os, "fsync", noting)
    project.run()
    assert len(listed) >= 6 and all(listed) and {inode for inode, _ in stamps(project.out).values()} <= synced


def test_a_chunk_that_the_disk_refuses_late_stops_the_run(tmp_path, monkeypatch):
    def full(path):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    project = Project.of(tmp_path)
    monkeypatch.setattr("daskinterp.storage.estimate_store.sync", full)
    with pytest.raises(di.StorageError, match="No space left"):
        project.run()
    assert not (project.out / "estimate.zarr").exists()


@pytest.mark.slow
@pytest.mark.parametrize("way", ["group", "file", "store", "in place", "link"])
def test_another_input_of_the_same_size_and_time_is_told_apart(tmp_path, way):
    y, _ = pair(signals=12)
    sites = {"a": y.to_dataset(name="y"), "b": (y + (y.alpha == y.alpha.max())).to_dataset(name="y")}
    project = Project.of(tmp_path / "project")
    xr.DataTree.from_dict(sites).to_netcdf(project.folder / "both.nc")
    for name, own in sites.items():
        (project.folder / name).mkdir()
        own.to_netcdf(project.folder / name / "y.nc")
        own.to_zarr(project.folder / name / "y.zarr", encoding={"y": {"compressors": None}}, consolidated=False)
        for file in (project.folder / name).rglob("*"):
            os.utime(file, (1e9, 1e9))
    (project.folder / "latest").symlink_to("a")
    first, second = {
        "group": [{"path": "both.nc", "variable": f"{name}/y"} for name in sites],
        "file": ["a/y.nc", "b/y.nc"],
        "store": ["a/y.zarr", "b/y.zarr"],
        "in place": ["a/y.nc"] * 2,
        "link": ["latest/y.nc"] * 2,
    }[way]
    project.set(observed=first).run()
    if way == "in place":
        shutil.copy2(project.folder / "b/y.nc", project.folder / "a/y.nc")
    (project.folder / "latest").unlink()
    (project.folder / "latest").symlink_to("b")
    assert project.set(observed=second).states()["apply"] == "stale"
    project.run()
    assert_same(project.estimate(), di.load(project.out / "model.zarr").apply(sites["b"].y))
    assert not Project(shutil.move(project.folder, tmp_path / "moved")).run()


def test_inputs_that_have_moved_resume(finished, tmp_path):
    project = finished.copy(tmp_path / "project")
    shutil.move(project.folder / "y.zarr", tmp_path / "archive.zarr")
    assert not project.set(observed=str(tmp_path / "archive.zarr")).run("report")


def test_another_table_of_the_same_size_and_time_is_told_apart(tmp_path):
    project = site(tmp_path)
    project.run("select")
    station = tmp_path / "station.csv"
    before, status = stored(project).x, station.stat()
    station.write_text(station.read_text().replace(",2", ",3"))
    os.utime(station, ns=(status.st_atime_ns, status.st_mtime_ns))
    project.run("select")
    assert (stored(project).x - before).max() == pytest.approx(10)


@pytest.mark.parametrize("fixture, unchecked", [("output-v1", ["metrics.json"]), ("checksums-v1", [])])
def test_what_a_release_stored_verifies_until_it_is_damaged(tmp_path, fixture, unchecked):
    project = Project(shutil.copytree(FIXTURES / fixture, tmp_path / "project"))
    assert verify(project) == (0, unchecked)
    HARMS["cut"](next(file for file in (project.out / "estimate.zarr/estimate/c").rglob("*") if file.is_file()))
    assert verify(project) == (1, ["estimate.zarr", *unchecked])
