import json
import os
import re
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, suppress
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import daskinterp as di
from daskinterp.cli import app
from daskinterp.pipeline.stages.sequence import Stages
from daskinterp.storage.locations import Location
from daskinterp.storage.lock import output_lock
from tests.made_up import pair
from tests.projects import FILTER, SETTINGS, Project, stamps


def call(*arguments, code=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def as_json(*arguments):
    return json.loads(call(*arguments, "--json").stdout)


def refusal(*arguments, code=2):
    result = call(*arguments, code=code)
    assert "error: " in result.stderr and "Traceback" not in result.stderr
    return result.stderr


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return Project.of(tmp_path_factory.mktemp("inputs"))


@pytest.fixture
def project(inputs, tmp_path):
    return inputs.copy(tmp_path)


@pytest.mark.lengthy
def test_each_command_runs_its_own_stage_and_says_so(project):
    assert "incomplete, not running" in call("status", project.file).stdout
    assert not project.out.exists()
    for stage in ("select", "fit", "apply", "evaluate", "report"):
        first = call(stage, project.file, "--json")
        assert list(json.loads(first.stdout)["ran"]) == [stage]
        assert re.search(rf"^\d{{4}}-\S+ \S+ {stage}: done in", first.stderr, re.MULTILINE)
        assert "\x1b" not in first.stderr
        again = call(stage, project.file)
        assert again.stdout.startswith("3 nodes") and f"{stage}: up to date" in again.stderr
    assert as_json("run", project.file)["metrics"] == project.metrics()
    assert f"{project.metrics()['score']:.4g}" in call("run", project.file).stdout
    assert as_json("status", project.file)["complete"] is True
    assert "<html" in (project.out / "report.html").read_text()


def test_submit_hands_on_the_permission_to_import(project):
    assert "--allow-import" not in call("submit", project.file, "--dry-run").stdout
    script = as_json("submit", project.file, "--dry-run", "--allow-import")["text"]
    assert f"run {project.file} --allow-import\n" in script


@pytest.mark.parametrize("reference", ["absent", "blank"])
def test_select_says_where_to_measure_first(tmp_path, reference):
    y, x = (array.assign_coords(alpha=np.arange(9)) for array in pair())
    blank = (x * np.nan).assign_coords(has_reference=("alpha", [False] * 9))
    project = Project.of(tmp_path, y, blank if reference == "blank" else None)
    assert as_json("select", project.file, "--next", 3)["suggested"]["next"] == ["1", "4", "7"]
    assert "0 of 9 signals have a reference.\nMeasure next at: 4" in call("select", project.file).stdout
    assert not project.out.exists()


@pytest.mark.parametrize("space", ["alpha", "signal"])
def test_select_adds_to_references_that_are_still_too_few_for_the_net(tmp_path, space):
    y, x = (array.assign_coords(alpha=np.arange(9)) for array in pair())
    project = Project.of(tmp_path, y, x[1:2])
    suggested = as_json("select", project.file, "--next", 2, "--space", space)["suggested"]
    assert (suggested["references"], len({*suggested["next"]} - {"1"})) == (1, 2)


def test_plan_reads_no_signal_and_writes_nothing(project, monkeypatch):
    read, read_bytes = [], Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.append(str(path).split(".zarr/")[-1]) or read_bytes(path))
    plan = as_json("plan", project.set(net={"size": 3, "space": "signal"}, filter=None).file)
    assert (plan["signals"], plan["nodes"], plan["stages"][1]["written"]) == (12, 3, 12 * 2 * 40 * 8)
    assert "12 signals, 3 nodes" in call("plan", project.file).stdout
    assert "alpha/c/0" in read and not [key for key in read if key.startswith(("x/c", "y/c"))]
    assert not project.out.exists()


@pytest.mark.parametrize("command", ["plan", "run"])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cluster": SETTINGS["cluster"] | {"memory": "300MiB"}}, "Give each worker"),
        ({"observed": "absent.zarr"}, "absent.zarr"),
        ({"alpha": "time"}, "time"),
        ({"filtre": {}}, "Did you mean"),
        ({"filter": {"terms": [{"shfit": {"alpha": 1}}]}}, "Did you mean 'shift'"),
        ({"filter": {"terms": [{"precomputed": "absent"}]}}, "absent"),
        ({"filter": {"terms": [{"function": "numpy:abs"}]}}, "--allow-import"),
        ({"net": {"nodes": [-5]}}, "-5"),
        ({"estimate": {"chunks": {"source": 1}}}, "estimate.chunks"),
        ({"output": "y.zarr/out"}, "overlaps"),
    ],
)
def test_bad_input_exits_2_before_anything_is_written(project, command, settings, message):
    before = sorted(project.folder.rglob("*"))
    assert message in refusal(command, project.set(**settings).file)
    assert sorted(project.folder.rglob("*")) == before


def test_an_absent_pipeline_file_is_named(tmp_path):
    assert "absent.yaml" in refusal("status", tmp_path / "absent.yaml")


def test_a_corrupt_chunk_exits_1(project):
    for chunk in project.folder.glob("y.zarr/y/c/*/0/0"):
        chunk.write_bytes(b"rot")
    assert str(project.folder / "y.zarr") in refusal("run", project.file, code=1)


def test_a_busy_output_exits_3_and_status_names_its_holder(project):
    with output_lock(Location(project.out)):
        assert "in use" in refusal("run", project.file, code=3)
        assert f"running as process {os.getpid()}" in call("status", project.file).stdout


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_has_its_exit_code_and_frees_the_output(project, monkeypatch, number, code):
    monkeypatch.setattr(Stages, "fit", lambda _: signal.raise_signal(number))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    try:
        assert "Run again to resume" in refusal("run", project.file, code=code)
    finally:
        signal.signal(signal.SIGINT, before)
    assert project.status()["running"] is None


def test_an_unforeseen_error_keeps_its_traceback_but_no_password(project, monkeypatch):
    def fail(_):
        raise EOFError("ftp://me:" + "hunter2@example.invalid/y")

    monkeypatch.setattr(Stages, "select", fail)
    errors = call("run", project.file, code=1).stderr
    assert "Traceback" in errors and "EOFError: ftp://example.invalid/y" in errors


def test_a_warning_is_one_plain_line(tmp_path):
    y, x = pair()
    x[0] = np.nan
    project = Project.of(tmp_path, y, x[::4], net=None, filter=FILTER)
    assert "\nwarning: Dropped 1 node" in call("fit", project.file).stderr


def test_help_imports_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "daskinterp", "--help"]
    reply = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = set(re.findall(r"\| +(\w+)", reply.stderr))
    assert "typer" in imported and not imported & {"dask", "distributed", "xarray", "numpy", "zarr"}
    assert call("--version").stdout == f"daskinterp {di.__version__}\n"


@pytest.mark.skipif(os.name == "nt", reason="needs a pseudo-terminal")
def test_a_terminal_gets_bars(project, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    screen, terminal = os.openpty()

    def watch():
        shown = b""
        with suppress(OSError), open(screen, "rb", buffering=0) as file:  # Linux ends it with an error
            while part := file.read(4096):
                shown += part
        return shown.decode()

    with ThreadPoolExecutor() as pool:
        watching = pool.submit(watch)
        with open(terminal, "w", encoding="utf-8") as stream, redirect_stderr(stream):
            app(["apply", str(project.file)], standalone_mode=False)
    shown = watching.result()
    assert "━" in shown and "100%" in shown and "started" not in shown


@pytest.mark.parametrize("name", [".", "night.yaml", "y.zarr"])
def test_the_demo_refuses_a_place_that_is_not_its_own(project, name):
    before = stamps(project.folder, "*")
    assert "not an earlier demo's folder" in refusal("demo", project.folder / name)
    assert stamps(project.folder, "*") == before


@pytest.mark.slow
def test_the_demo_beats_its_baseline_and_resumes(tmp_path):
    assert "pooled Wiener" in call("demo", tmp_path).stdout
    again = as_json("demo", tmp_path)
    assert again["ran"] == {}
    assert again["metrics"]["score"] < again["metrics"]["baselines"]["pooled Wiener"]["score"]
