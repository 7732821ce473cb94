"""Runs in real processes that are killed or starved, and end as an undisturbed run does."""

import os
import random
import shutil
import signal
import subprocess
import threading
from pathlib import Path

import psutil
import pytest

import daskinterp as di
from benchmarks.soak import STAGES, soak
from tests.projects import (
    FILTER,
    LATE_CHUNK,
    LOCAL,
    Project,
    assert_consistent,
    assert_same,
    chunk_stamps,
    rewritten,
    several_tasks,
)
from tests.services.processes import background, wait_for
from tests.services.runs import PATIENCE, Runs, survivors

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    runs = Runs(several_tasks(folder / "project"), folder / "control")
    runs.finish("run")
    return runs


@pytest.fixture
def runs(undisturbed, tmp_path):
    return Runs(undisturbed.project.copy(tmp_path / "project", output=False), tmp_path / "control")


def assert_resumes(runs, undisturbed):
    recorded = runs.recorded()
    assert recorded and not (runs.project.out / "estimate.zarr").exists()
    runs.finish()
    assert "fit: up to date" in runs.log
    assert recorded.items() <= chunk_stamps(runs.project.out / "estimate.zarr").items()
    assert_same(runs.project.estimate(), undisturbed.project.estimate())


@pytest.mark.parametrize("stage", ["fit", "apply"])
def test_a_killed_worker_is_replaced(runs, undisturbed, stage):
    y, node = runs.project.input("y"), di.load(undisturbed.project.out / "model.zarr").nodes[0]
    runs.finish("select")  # which reads the nodes too
    runs.hold(y.indexes["alpha"].get_loc(node) // 2 if stage == "fit" else LATE_CHUNK)
    with runs.started() as run:
        worker = runs.held()
        assert runs.stage == stage and worker.pid != run.pid
        worker.kill()
        runs.release()
        assert run.wait(PATIENCE) == 0, runs.log
    assert_same(runs.project.estimate(), undisturbed.project.estimate())


def test_twenty_kills_at_random_moments(runs, undisturbed):
    """Ten in a row on the way to a first result, and ten on the way to its replacement."""
    rng, project, landed = random.Random(6), runs.project, []
    # A moment is a share of the stage's file operations. The application resumes, so its shares add up.
    moments = [("select", 0, 1), ("fit", 0, 0.5), ("fit", 0.5, 1), ("apply", 0, 0.3)]
    moments += [("apply", 0.3, 0.6)] * 3 + [("evaluate", 0, 0.5), ("evaluate", 0.5, 1), ("report", 0, 0.8)]
    whole = []
    for size in (3, 2):
        project.set(net={"size": size}, cluster=LOCAL | {"workers": 1, "threads": 2, "memory": "2GiB"})
        whole.append(undisturbed.project.estimate() if size == 3 else project.undisturbed())
        recorded = {}
        for stage, least, most in moments:
            operation = int(rng.uniform(least, most) * undisturbed.operations(stage))
            with runs.killing(stage, operation, rng.choice(["all", "driver"])):
                runs.finish("run", code=-signal.SIGKILL)
            landed.append(runs.stage)
            recorded = runs.recorded() | recorded
            assert_consistent(project)
            if size == 2 or (project.out / "estimate.zarr").exists():
                found = project.estimate()
                assert any(abs(found - one).max(skipna=False) < 1e-4 for one in whole)
        runs.finish("run")
        assert recorded and recorded.items() <= chunk_stamps(project.out / "estimate.zarr").items()
        assert_same(project.estimate(), whole[-1])
        assert project.status()["complete"] and not list(project.out.rglob("*partial*"))
    assert set(landed) == {"select", "fit", "apply", "evaluate", "report"}
    assert landed.count("apply") >= 5


def test_a_short_soak(tmp_path):
    counts = soak(tmp_path, kills=12, seed=1)
    assert counts["chunks damaged"] and {name.split()[-1] for name in counts if "killed" in name} == set(STAGES)
    assert any(name.startswith("worker") for name in counts)


def test_every_step_of_a_replacement_can_be_the_last(tmp_path, monkeypatch):
    """A copy taken before each rename or removal is what a kill at that moment would leave."""
    project = Project.of(tmp_path / "project", export="csv")
    project.run("evaluate")
    old, copies = project.estimate(), []
    project.set(filter=FILTER | {"ridge": 1})

    def copying_first(change):
        def call(path, *arguments, **options):
            in_order = threading.current_thread() is threading.main_thread()
            if in_order and str(path).startswith(str(project.out)) and Path(path).exists():
                copies.append(project.copy(tmp_path / f"copy-{len(copies)}"))
            return change(path, *arguments, **options)

        return call

    with monkeypatch.context() as patch:
        for module, name in [(os, "rename"), (os, "replace"), (os, "unlink"), (shutil, "rmtree")]:
            patch.setattr(module, name, copying_first(getattr(module, name)))
        project.run("evaluate")
    assert len(copies) > 20
    for copy in copies:
        assert_consistent(copy)
        assert copy.estimate().equals(old) or copy.estimate().equals(project.estimate())
        copy.run("evaluate")
        assert_same(copy.estimate(), project.estimate())
        assert copy.metrics()["score"] == pytest.approx(project.metrics()["score"])
        assert sorted(os.listdir(copy.out)) == sorted(os.listdir(project.out))


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_leaves_no_process_and_a_rival_is_refused(runs, undisturbed, number, code):
    runs.hold(LATE_CHUNK)
    with runs.started() as run:
        runs.held()
        wait_for(runs.recorded, "a finished chunk", PATIENCE)
        rival = subprocess.run(runs.command("run"), capture_output=True, text=True, timeout=PATIENCE)
        assert rival.returncode == 3 and f"process {run.pid}" in rival.stderr
        (os.killpg if number == signal.SIGINT else os.kill)(run.pid, number)  # a terminal signals the group
        assert run.wait(PATIENCE) == code
        wait_for(lambda: not survivors(run), "the workers to end")
    assert runs.stage == "apply" and "Traceback" not in runs.log
    runs.release()
    assert_resumes(runs, undisturbed)


def test_a_failing_write(runs, undisturbed):
    runs.hold(LATE_CHUNK)
    with runs.started() as run:
        wait_for(runs.recorded, "a finished chunk", PATIENCE)
        runs.held().rlimit(psutil.RLIMIT_FSIZE, (2**16, 2**16))
        runs.release()
        assert run.wait(PATIENCE) == 1
    assert f"error: Cannot write {runs.project.unfinished()}/estimate: File too large" in runs.log
    assert "Traceback" not in runs.log
    assert_resumes(runs, undisturbed)


def test_a_full_disk(runs, undisturbed):
    if subprocess.run(["sh", "-c", "unshare --mount true"], capture_output=True).returncode:
        pytest.skip("needs the right to make a mount namespace")
    out = runs.project.out
    out.mkdir()
    mount = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        'mount -t tmpfs -o size=10m disk "$0" && echo && exec cat',
        out,
    ]
    with background(mount, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline()

        def inside(command):
            return ["nsenter", f"--mount=/proc/{holder.pid}/ns/mnt", *command]

        runs.finish(code=1, through=inside)
        assert runs.stage == "apply" and f"error: Cannot write {out}/" in runs.log and "No space" in runs.log
        subprocess.run(inside(["mount", "-o", "remount,size=64m", out]), check=True)
        runs.finish(through=inside)
        assert "fit: up to date" in runs.log
        copy = Project(runs.control)
        subprocess.run(inside(["cp", "-r", out, copy.out]), check=True)
    assert_same(copy.estimate(), undisturbed.project.estimate())


def test_a_corrupt_input_chunk(runs, undisturbed):
    chunk = runs.project.folder / f"y.zarr/y/c/{LATE_CHUNK}/0/0"
    content = chunk.read_bytes()
    chunk.write_bytes(content[:1000])
    runs.hold(LATE_CHUNK)
    with runs.started() as run:
        wait_for(runs.recorded, "a finished chunk", PATIENCE)
        runs.release()
        assert run.wait(PATIENCE) == 1
    assert f"error: Cannot read chunk c/{LATE_CHUNK}/0/0 of {runs.project.folder}/y.zarr/y" in runs.log
    assert "Traceback" not in runs.log
    chunk.write_bytes(content)
    assert_resumes(runs, undisturbed)


def test_signals_appended_between_two_runs(runs, undisturbed):
    project, y = runs.project, runs.project.input("y")
    shutil.rmtree(project.folder / "y.zarr")
    project.store("y", y[:49].drop_encoding())  # the last chunk is half full
    runs.finish()
    before = chunk_stamps(project.out / "estimate.zarr")
    project.append("y", y[49:])
    runs.finish()
    assert "fit: up to date" in runs.log
    redone = rewritten(before, chunk_stamps(project.out / "estimate.zarr"))
    assert redone in (list(range(23, 32)), list(range(24, 32)))
    assert_same(project.estimate(), undisturbed.project.estimate())
