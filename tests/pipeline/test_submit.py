import json
import os
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from daskinterp.cli.submit import submit as submit_command
from daskinterp.errors import InputError
from daskinterp.pipeline.batch_job import batch_script, submit
from daskinterp.pipeline.config import load_pipeline
from tests.services.processes import wait_for
from tests.services.slurm import slurm_cluster

AWKWARD = 'it\'s 100%j "$HOME" #1'
SUBMIT = """
import sys, typer
from daskinterp.cli.submit import submit
sys.executable = sys.argv.pop(1)
typer.run(submit)
"""


def program(path, body):
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return path


def pipeline_in(folder, cluster="{}"):
    folder.mkdir(exist_ok=True)
    (folder / "night.yaml").write_text(f"observed: y\nreference: x\noutput: out\ncluster: {cluster}")
    return load_pipeline(folder / "night.yaml")


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """The only folder on PATH, so that no real queue is reached."""
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    return tmp_path / "bin"


@pytest.mark.parametrize(
    ("system", "directive", "lines"),
    [
        (
            "slurm",
            "--qos=low",
            ["--partition=q", "--time=26:00:00", "--cpus-per-task=6", "--mem=5120M", "--requeue"],
        ),
        ("pbs", "-p 1", ["-q q", "-l walltime=26:00:00", "-l select=1:ncpus=6:mem=5120mb", "-r y"]),
    ],
)
def test_the_job_is_sized_for_its_cluster(tmp_path, system, directive, lines):
    pipeline = pipeline_in(tmp_path, "{workers: 2, threads: 3, memory: 2GiB}")
    script = batch_script(pipeline, system=system, queue="q", walltime="1-02:00:00", directives=[directive])
    assert {*lines, directive} <= {line.partition(" ")[2] for line in script.splitlines()}


def test_a_queue_cluster_gives_the_system_and_account(tmp_path):
    assert "#PBS -A 007\n" in batch_script(pipeline_in(tmp_path, "{kind: pbs, memory: 1G, account: 007}"))


@pytest.mark.parametrize(
    "option",
    [{"queue": "a\nb"}, {"name": "a b"}, {"directives": ["-a\necho"]}, {"cores": 0}, {"system": "lsf"}],
)
def test_bad_options_are_refused(tmp_path, option):
    with pytest.raises(InputError, match=next(iter(option))):
        batch_script(pipeline_in(tmp_path), **option)


def test_a_path_with_a_newline_is_refused(tmp_path):
    with pytest.raises(InputError, match="plainer path"):
        batch_script(pipeline_in(tmp_path / "a\nb"))


def test_a_pbs_script_keeps_text_as_text(tmp_path, commands, monkeypatch):
    program(commands / "qsub", 'PBS_JOBID=12.server /bin/sh "$1"; echo 12.server')
    monkeypatch.setattr(sys, "executable", str(program(commands / "my python", 'printf "%s\\n" "$@"')))
    pipeline = pipeline_in(tmp_path / AWKWARD)
    job = submit(pipeline)
    assert job.job_id == "12.server"
    assert job.log.read_text().splitlines() == ["-m", "daskinterp", "run", str(pipeline.file)]


def test_only_an_unedited_script_is_replaced(tmp_path, commands):
    program(commands / "sbatch", "echo Welcome; echo '41;cluster'")
    pipeline = pipeline_in(tmp_path)
    submit(pipeline)
    job = submit(pipeline, queue="long")
    assert job.job_id == "41"
    for text in (job.script.read_text().replace("long", "short"), "my own script"):
        job.script.write_text(text)
        with pytest.raises(InputError, match="edited"):
            submit(pipeline)
        assert job.script.read_text() == text


def test_an_absent_or_refusing_queue_is_explained(tmp_path, commands):
    with pytest.raises(InputError, match="sbatch is not on PATH"):
        submit(pipeline_in(tmp_path))
    program(commands / "sbatch", "echo invalid partition >&2; exit 1")
    with pytest.raises(InputError, match="invalid partition"):
        submit(pipeline_in(tmp_path))


def test_a_dry_run_writes_nothing(tmp_path, commands):
    app = typer.Typer()
    app.command()(submit_command)
    pipeline = pipeline_in(tmp_path)
    result = CliRunner().invoke(app, [str(pipeline.file), "--dry-run", "--directive=--qos=low"])
    assert result.stdout == batch_script(pipeline, directives=["--qos=low"])
    assert os.listdir(tmp_path) == ["night.yaml"]


@pytest.mark.slow
def test_slurm_runs_the_script_and_requeues_it(tmp_path):
    python = program(tmp_path / "python", 'echo "$@"; [ -n "$SLURM_RESTART_COUNT" ] || exec sleep 100')
    pipeline = pipeline_in(tmp_path / AWKWARD)
    with slurm_cluster() as slurm:
        options = ["--json", "--queue=main", "--cores=2", "--memory=1GiB", "--walltime=0:05:00"]
        reply = slurm.run(sys.executable, "-c", SUBMIT, python, pipeline.file, *options, stdin=subprocess.DEVNULL)
        assert reply.returncode == 0, reply.stderr
        job = json.loads(reply.stdout)
        log = pipeline.file.with_name(f"night-{job['job_id']}.log")
        assert job["log"] == str(log)
        wait_for(lambda: log.exists() and log.read_text(), "the job to start")
        slurm.run("scontrol", "requeue", job["job_id"], check=True)
        wait_for(lambda: slurm.jobs("PENDING"), "the requeue")
        slurm.run("scontrol", "update", f"JobId={job['job_id']}", "StartTime=now", check=True)
        assert slurm.wait(job["job_id"], 60) == "COMPLETED"
    assert log.read_text().count(f"-m daskinterp run {pipeline.file}\n") == 2
