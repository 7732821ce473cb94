"""Whole runs on Slurm, on a scheduler with TLS, and on S3."""

import json
import os
import signal

import pytest
import xarray as xr

import daskinterp as di
from daskinterp.storage import replacing
from tests.projects import FILTER, LATE_CHUNK, LOCAL, Project, assert_same, several_tasks
from tests.services.processes import wait_for
from tests.services.runs import PATIENCE, Runs
from tests.services.s3 import KEY, SECRET, s3_server
from tests.services.scheduler import tls_scheduler
from tests.services.slurm import slurm_cluster

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return several_tasks(tmp_path_factory.mktemp("inputs") / "project")


@pytest.fixture(scope="module")
def expected(inputs):
    return inputs.undisturbed()


@pytest.fixture
def runs(inputs, tmp_path):
    return Runs(inputs.copy(tmp_path / "project"), tmp_path / "control")


@pytest.fixture(scope="module")
def slurm():
    with slurm_cluster() as slurm:
        yield slurm


def submit(runs, slurm):
    reply = slurm.run(*runs.command("submit", "--json"), env=os.environ | runs.environment, check=True)
    return json.loads(reply.stdout)["job_id"]


def test_a_submitted_run_resumes_after_its_job_is_cancelled(runs, slurm, expected):
    runs.hold(LATE_CHUNK)
    job = submit(runs, slurm)
    assert runs.held().environ()["SLURM_JOB_ID"] == job == runs.project.status()["running"]["job"]
    slurm.run("scancel", job, check=True)
    assert slurm.wait(job) == "CANCELLED"
    assert runs.project.states()["apply"] == "partial"
    runs.release()
    assert slurm.wait(submit(runs, slurm)) == "COMPLETED"
    assert runs.project.status()["complete"]
    assert_same(runs.project.estimate(), expected)


def test_a_run_on_slurm_jobs_survives_one_being_cancelled(runs, slurm, expected):
    runs.project.set(cluster=LOCAL | {"kind": "slurm", "host": "127.0.0.1", "log_directory": "logs"})
    runs.hold(LATE_CHUNK)
    job = submit(runs, slurm)
    worker_job = runs.held().environ()["SLURM_JOB_ID"]
    assert worker_job != job and runs.project.states()["apply"] == "partial"
    slurm.run("scancel", worker_job, check=True)
    assert slurm.wait(worker_job) == "CANCELLED"
    runs.release()
    assert slurm.wait(job) == "COMPLETED"
    wait_for(lambda: not slurm.jobs(), "an empty queue")
    assert_same(runs.project.estimate(), expected)


def test_a_run_on_a_scheduler_with_tls(runs, expected, tmp_path):
    with tls_scheduler(tmp_path / "dask", worker_env=runs.environment) as scheduler:
        runs.project.set(cluster=scheduler.config)
        runs.hold(LATE_CHUNK)
        with runs.started("run") as run:
            assert runs.held().ppid() in [worker.pid for worker in scheduler.workers]
            runs.release()
            assert run.wait(PATIENCE) == 0, runs.log
        assert [worker.poll() for worker in scheduler.workers] == [None, None]
    assert_same(runs.project.estimate(), expected)


def test_the_loss_of_the_scheduler_is_a_plain_error(runs, tmp_path):
    with tls_scheduler(tmp_path / "dask", workers=1, worker_env=runs.environment) as scheduler:
        runs.project.set(cluster=scheduler.config | {"timeout": 10})
        runs.hold(LATE_CHUNK)
        with runs.started() as run:
            runs.held()
            scheduler.process.send_signal(signal.SIGKILL)
            assert run.wait(PATIENCE) == 1
        runs.release()
    assert "error: The scheduler is gone" in runs.log, runs.log


def test_a_run_that_reads_and_writes_s3(tmp_path, monkeypatch):
    project = Project.of(tmp_path / "project")
    expected, replacement = project.undisturbed(), project.set(filter=FILTER | {"ridge": 1}).undisturbed()
    with s3_server() as s3:
        out, runs = s3.location("out"), Runs(project, tmp_path / "control")
        for name in ("y.zarr", "x.zarr"):
            out.fs.put(str(project.folder / name), s3.location(name).path, recursive=True)
        paths = {"observed": "y.zarr", "reference": "x.zarr", "output": "out"}
        stores = {
            role: {"path": s3.location(path).url, "storage_options": s3.storage_options} for role, path in paths.items()
        }
        project.set(filter=FILTER, export="csv", **stores)
        threads = project.copy(tmp_path / "threads")

        def stored():
            return xr.load_dataset((out / "estimate.zarr").store(read_only=True), engine="zarr").estimate

        project.set(cluster=LOCAL)
        runs.finish("run")
        assert_same(stored(), expected)
        assert_same(di.load(f"{out}/model.zarr").apply(project.input("y")), expected)
        texts = [runs.log.encode(), json.dumps(project.status()).encode()]
        texts += [out.fs.cat_file(path) for path in out.fs.find(out.path)]
        assert not [text for text in texts if KEY.encode() in text or SECRET.encode() in text]
        assert threads.run("report") == {}

        # An object store has no rename: cut the copy short, before the new estimate has its root.
        def cut_short(source, target, keys, copy=replacing.reuse_files):
            if target.name == "estimate.zarr" and "zarr.json" in keys:
                raise KeyboardInterrupt
            copy(source, target, keys)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(replacing, "reuse_files", cut_short)
            threads.set(filter=FILTER | {"ridge": 1}).run()
        assert not (out / "estimate.zarr/zarr.json").exists()
        assert threads.run()["apply"]["computed"] == 0
        assert_same(stored(), replacement)
