"""A run that fails or is refused loses nothing, and leaves nothing that looks finished."""

import errno
import os
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr

import daskinterp as di
from daskinterp.engine.application.blocking import Blocking
from daskinterp.pipeline.resume.ledger import Ledger
from daskinterp.readers.arrays.opening import open_signals
from daskinterp.storage.estimate_store import ChunkWriter
from daskinterp.storage.locations import Location
from daskinterp.storage.lock import OutputBusy, output_lock
from daskinterp.storage.whole_chunks import WholeChunks
from tests.made_up import pair
from tests.projects import FILTER, SETTINGS, Project, assert_same, chunk_stamps, rewritten, stamps
from tests.services.processes import wait_for


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    project = Project.of(tmp_path_factory.mktemp("finished"))
    project.run("evaluate")
    return project


@pytest.fixture(autouse=True)
def _a_task_for_each_chunk(monkeypatch):
    monkeypatch.setattr(Blocking, "block", lambda self, chunk: chunk)


def fail_at_the_fourth_chunk(project):
    """Run one task at a time, on a disk that takes three chunks."""
    room, store = iter(range(3)), WholeChunks.write

    def write(chunks, place, values):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return store(chunks, place, values)

    project.set(cluster=SETTINGS["cluster"] | {"threads": 1})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(WholeChunks, "write", write)
        with pytest.raises(di.StorageError, match=f"Cannot write {project.out}.*No space left"):
            project.run()


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.lengthy
def test_an_unfinished_estimate_is_hidden_marked_and_nan(tmp_path, dtype):
    project = Project.of(tmp_path, *pair(signals=12, dtype=dtype))
    fail_at_the_fourth_chunk(project)
    assert not (project.out / "estimate.zarr").exists()
    assert project.status()["stages"]["apply"] == {"state": "partial", "written": 3, "chunks": 6}
    values = zarr.open_array(project.unfinished() / "estimate")[:].view(float)
    assert np.isnan(values).mean() == 0.5 and values.all()
    assert xr.open_zarr(project.unfinished(), consolidated=False).complete is False
    with pytest.raises(di.InputError, match="unfinished"):
        open_signals(project.unfinished(), "estimate")
    before = chunk_stamps(project.unfinished())
    assert project.run()["apply"]["computed"] == 3
    assert before.items() <= chunk_stamps(project.out / "estimate.zarr").items()
    assert xr.open_zarr(project.out / "estimate.zarr").complete is True
    assert_same(project.estimate(), di.load(project.out / "model.zarr").apply(project.input("y")))


def test_finished_results_outlast_a_failed_replacement(finished, tmp_path):
    project = finished.copy(tmp_path).set(filter=FILTER | {"ridge": 1})
    before = stamps(project.out)
    fail_at_the_fourth_chunk(project)
    assert stamps(project.out) == before
    assert project.set(filter=FILTER).run("evaluate") == {}
    assert stamps(project.out) == before
    assert sum(name.startswith(("ledger", "partial", "next")) for name in os.listdir(project.out / ".daskinterp")) == 1


def test_an_unfinished_estimate_never_replaces_its_finished_twin(finished, tmp_path):
    project = finished.copy(tmp_path)
    shutil.rmtree(project.out / "estimate.zarr")
    fail_at_the_fourth_chunk(project)
    shutil.copytree(finished.out / "estimate.zarr", project.out / "estimate.zarr")
    assert project.run() == {}
    assert_same(project.estimate(), finished.estimate())


def test_chunks_that_the_ledger_lists_but_the_disk_lost_are_redone(finished, tmp_path):
    project = finished.copy(tmp_path, output=False)
    fail_at_the_fourth_chunk(project)
    emptied, removed, _ = project.unfinished().glob("estimate/c/*/0/0")
    emptied.write_bytes(b"")
    removed.unlink()
    before = chunk_stamps(project.unfinished())
    assert project.run()["apply"]["computed"] == 5
    assert len(rewritten(before, chunk_stamps(project.out / "estimate.zarr"))) == 5
    assert_same(project.estimate(), finished.estimate())


def test_writes_that_never_arrive_are_not_published(finished, tmp_path, monkeypatch):
    project = finished.copy(tmp_path, output=False)
    monkeypatch.setattr(ChunkWriter, "__call__", lambda *_: None)
    with pytest.raises(di.StorageError, match="lacks 6 chunk"):
        project.run()
    assert not (project.out / "estimate.zarr").exists()


def test_the_last_mark_of_a_burst_reaches_the_disk_unprompted(tmp_path):
    ledger = Ledger(Location(tmp_path / "ledger.npz"), np.zeros(50, np.uint64), np.zeros(50, bool))
    ledger.save()
    with ledger.marking() as mark:
        for chunk in range(49):
            mark((slice(chunk, chunk + 1),))
        wait_for(lambda: Ledger.read(ledger.file).written.sum() == 49, "the ledger")
    assert not Ledger.read(ledger.file).written[-1]
    ledger.file.write_bytes(ledger.file.read_bytes()[:-40])
    assert Ledger.read(ledger.file) is None


def test_a_second_run_on_one_output_is_refused(finished, tmp_path):
    project = finished.copy(tmp_path).set(filter=FILTER | {"ridge": 1})
    before = stamps(project.out)
    with output_lock(Location(project.out)), pytest.raises(OutputBusy, match=f"process {os.getpid()}"):
        project.run()
    assert stamps(project.out) == before


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (".", "overlaps the input"),
        ("y.zarr", "overlaps the input"),
        ("x.zarr/results", "overlaps the input"),
        ("link-to-y/results", "overlaps the input"),
        ("night.yaml", "is a file"),
        ("night.yaml/results", "night.yaml is a file"),
        ("link-to-nothing", "broken link"),
        ("papers", "holds thesis.tex"),
        ("link-to-papers", "holds thesis.tex"),
    ],
)
def test_an_output_that_is_not_ours_is_refused_untouched(finished, tmp_path, output, message):
    project = finished.copy(tmp_path, output=False).set(output=output)
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers/thesis.tex").write_text("years of work")
    for name, target in {"y": "y.zarr", "nothing": "absent", "papers": "papers"}.items():
        (tmp_path / f"link-to-{name}").symlink_to(target)
    before = stamps(tmp_path, "*"), sorted(tmp_path.rglob("*"))
    for action in (project.run, project.status):
        with pytest.raises(di.InputError, match=message):
            action()
    assert (stamps(tmp_path, "*"), sorted(tmp_path.rglob("*"))) == before


@pytest.mark.parametrize("name", ["estimate.zarr", "model.zarr", "errors.zarr", "estimate.csv"])
def test_a_foreign_file_with_the_name_of_a_result_is_refused(finished, tmp_path, name):
    project = finished.copy(tmp_path).set(export="csv", filter=FILTER | {"ridge": 1})
    Location(project.out / name).remove()
    shutil.copytree(tmp_path / "y.zarr", project.out / name)
    before = stamps(project.out, "*")
    with pytest.raises(di.InputError, match=f"holds {name}"):
        project.run()
    assert stamps(project.out, "*") == before


def test_a_linked_folder_that_looks_empty_will_do(finished, tmp_path):
    project = finished.copy(tmp_path, output=False)
    (tmp_path / "disk/lost+found").mkdir(parents=True)
    project.out.symlink_to("disk")
    project.run("select")
    assert project.out.is_symlink() and (tmp_path / "disk/.daskinterp/state.json").exists()
