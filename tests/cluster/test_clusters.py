import copy
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager
from types import SimpleNamespace

import dask
import dask.array as da
import psutil
import pytest
from distributed import Client, LocalCluster, default_client
from distributed.scheduler import NoWorkerError
from threadpoolctl import threadpool_info

from daskinterp.cluster.connecting import connect
from daskinterp.cluster.interrupts import Terminated, terminate_cleanly, uninterrupted
from daskinterp.cluster.job_ids import job_ids
from daskinterp.cluster.kinds import (
    JobQueueConfig,
    LocalConfig,
    Resources,
    SchedulerConfig,
    ThreadsConfig,
    load_cluster,
)
from daskinterp.cluster.worker_jobs import cluster_options
from daskinterp.errors import InputError
from daskinterp.storage.locations import Location
from tests.places import ROOT
from tests.services.processes import background, descendants, free_port, is_running, wait_for
from tests.services.s3 import s3_server
from tests.services.scheduler import tls_files, tls_scheduler
from tests.services.slurm import PATH, slurm_cluster

LOCAL = {"workers": 2, "threads": 1, "memory": "1GiB"}
slow = pytest.mark.slow


def in_process_cluster():
    quiet = {"dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        n_workers=1,
        threads_per_worker=3,
        memory_limit="1GiB",
        processes=False,
        host="127.0.0.1",
        protocol="tcp",
        dashboard_address=None,
        scheduler_kwargs=quiet,
    )


@pytest.fixture
def active_client():
    with in_process_cluster() as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(scope="module")
def slurm():
    with slurm_cluster() as slurm:
        yield slurm


@contextmanager
def driver(folder, cluster, slurm=None):
    if slurm:
        cluster = {"kind": "slurm", "host": "127.0.0.1", "log_directory": "logs"} | LOCAL | cluster
    (folder / "cluster.yaml").write_text(json.dumps(cluster))
    command = [sys.executable, "-m", "tests.services.driver", folder / "cluster.yaml", folder]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with background(slurm.command(*command) if slurm else command, cwd=ROOT, **pipes) as process:
        yield process


def busy_workers(folder, count):
    wait_for(lambda: len(list(folder.glob("started-*"))) >= count, f"{count} busy workers")
    return [int(path.name.removeprefix("started-")) for path in folder.glob("started-*")]


def test_threads_run_here_and_restore_the_config():
    before = copy.deepcopy(dask.config.config)
    with connect(ThreadsConfig(threads=2, memory="1GiB")) as resources:
        assert resources == Resources(1, 2, 2**30)
        assert dask.delayed(os.getpid)().compute() == os.getpid()
    assert dask.config.config == before


def test_the_active_client_is_used_and_left_running(active_client, tmp_path):
    before = copy.deepcopy(dask.config.config)
    with connect(None, stores=[Location(tmp_path / "not yet"), Location(tmp_path / "*.nc")]) as resources:
        assert resources == Resources(1, 3, 2**30)
        assert default_client() is active_client
    assert dask.config.config == before
    assert active_client.submit(abs, -1).result() == 1


def test_sigterm_raises_once_and_waits_for_a_guarded_block():
    before, steps = signal.getsignal(signal.SIGTERM), []
    with terminate_cleanly():
        with pytest.raises(Terminated), uninterrupted():
            signal.raise_signal(signal.SIGTERM)
            steps.append("guarded")
        signal.raise_signal(signal.SIGTERM)
    assert steps == ["guarded"]
    assert signal.getsignal(signal.SIGTERM) == before


def test_signal_guards_work_off_the_main_thread():
    steps = []

    def guarded():
        with terminate_cleanly(), uninterrupted():
            steps.append("ran")

    thread = threading.Thread(target=guarded)
    thread.start()
    thread.join()
    assert steps == ["ran"]


def test_an_absent_scheduler_is_explained(tmp_path):
    address, absent = f"127.0.0.1:{free_port()}", str(tmp_path / "absent")
    for settings, message in [
        ({"scheduler_file": absent}, "did not appear"),
        ({"address": address}, f"Cannot connect to the scheduler at {address}"),
        ({"address": f"tls://{address}", "tls": {"ca_file": absent, "cert": absent}}, "TLS files"),
    ]:
        with pytest.raises(InputError, match=message), connect(SchedulerConfig(timeout=0.1, **settings)):
            pass


def test_absent_tools_are_explained(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setitem(sys.modules, "dask_kubernetes.operator", None)
    for kind, message in [("pbs", "needs qsub"), ("kubernetes", r"\[kubernetes\]")]:
        with (
            pytest.raises(InputError, match=message),
            connect(load_cluster(ROOT / f"cluster_configs/{kind}.yaml")),
        ):
            pass


def test_dask_jobqueue_accepts_the_pbs_settings():
    from dask_jobqueue.pbs import PBSJob

    options = cluster_options(JobQueueConfig(kind="pbs", threads=4, memory="2GiB", queue="q", python="/my python"))
    del options["scheduler_options"], options["silence_logs"]
    script = PBSJob("tcp://127.0.0.1:1", name="w", **options).job_script()
    for text in ("#PBS -q q", "ncpus=4", "'/my python' -m", "--nthreads 4 --memory-limit 2.00GiB"):
        assert text in script


def test_kubernetes_pods_get_the_sizes_and_are_removed(monkeypatch):
    made = []

    def kube_cluster(**options):
        made.append((options, in_process_cluster()))
        return made[0][1]

    monkeypatch.setitem(sys.modules, "dask_kubernetes.operator", SimpleNamespace(KubeCluster=kube_cluster))
    with connect(load_cluster(ROOT / "cluster_configs/kubernetes.yaml")) as resources:
        assert resources.workers == 8
    options, cluster = made[0]
    assert options["resources"]["limits"] == {"cpu": "4", "memory": str(16 * 2**30)}
    assert cluster.status.name == "closed"


@slow
def test_a_local_cluster_is_private_and_leaves_no_trace(active_client, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    before = copy.deepcopy(dask.config.config), dict(os.environ)
    with connect(LocalConfig(**LOCAL)) as resources:
        assert resources == Resources(2, 1, 2**30)
        workers = [psutil.Process(pid) for pid in default_client().run(os.getpid).values()]
        assert len(workers) == 2
        assert dask.delayed(os.getpid)().compute() in [worker.pid for worker in workers]
        assert da.ones(4).sum().compute() == 4
        assert {pool["num_threads"] for pool in dask.delayed(threadpool_info)().compute()} == {1}
        sockets = [socket for process in [psutil.Process(), *workers] for socket in process.net_connections()]
        assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}
    assert not any(map(is_running, workers))
    assert default_client() is active_client
    assert (dask.config.config, dict(os.environ)) == before


@slow
def test_with_no_client_a_local_cluster_starts():
    with connect(None) as resources:
        assert resources == LocalConfig().resources()
    with pytest.raises(ValueError, match="No clients"):
        default_client()


@slow
def test_a_killed_worker_is_survived_quietly(tmp_path):
    with driver(tmp_path, LOCAL) as run:
        os.kill(busy_workers(tmp_path, 2)[0], signal.SIGKILL)
        (tmp_path / "go").touch()
        assert run.communicate(timeout=60) == ("45\n", "")


@slow
@pytest.mark.parametrize("moment", ["start-up", "work"])
@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_signals_leave_no_process(tmp_path, moment, number, code):
    with driver(tmp_path, LOCAL) as run:
        if moment == "work":
            busy_workers(tmp_path, 2)
        wait_for(lambda: len(descendants(run.pid)) >= 3, "the worker processes")
        family = descendants(run.pid)
        (os.killpg if number == signal.SIGINT else os.kill)(run.pid, number)  # a terminal signals the group
        _, errors = run.communicate(timeout=30)
        assert run.returncode == code
        assert errors == "" or number == signal.SIGKILL
        wait_for(lambda: not any(map(is_running, family)), "the workers to exit", 10)


@slow
def test_a_run_that_loses_every_worker_fails():
    with connect(LocalConfig(workers=1, timeout=10)):
        default_client().cluster.scale(0)
        wait_for(lambda: not default_client().nthreads(), "the worker to go")
        with pytest.raises(NoWorkerError):
            default_client().submit(abs, -1).result(timeout=30)


@slow
def test_a_tls_scheduler_is_joined_and_left_running(tmp_path):
    with s3_server() as s3, tls_scheduler(tmp_path) as scheduler:
        s3.location("in/a").write_bytes(b"")
        by_file = {"scheduler_file": str(scheduler.scheduler_file), "tls": scheduler.tls}
        for settings in (scheduler.config, by_file):
            with connect(SchedulerConfig(**settings), stores=[Location(tmp_path), s3.location("in")]) as resources:
                assert resources == Resources(2, 1, 2**30)
                assert dask.delayed(os.getpid)().compute() != os.getpid()
        for tls in (None, tls_files(tmp_path / "stranger")):
            config = SchedulerConfig(address=scheduler.address, tls=tls, timeout=2)
            with pytest.raises(InputError, match="tls settings"), connect(config):
                pass
            with pytest.raises(ValueError, match="No clients"):
                default_client()
        only_here = Location(f"memory://{tmp_path.name}/y.zarr")
        only_here.write_bytes(b"")
        with (
            pytest.raises(InputError, match=f"cannot see {only_here}"),
            connect(SchedulerConfig(**by_file), stores=[only_here]),
        ):
            pass


@slow
@pytest.mark.parametrize(
    ("source", "message"),
    [("raise ImportError", "cannot import daskinterp"), ("__version__ = '0.0.1'", "has daskinterp 0.0.1")],
)
def test_workers_without_this_package_are_refused(tmp_path, source, message):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/daskinterp.py").write_text(source)
    with (
        tls_scheduler(tmp_path, workers=1, worker_env={"PYTHONPATH": str(tmp_path / "site")}) as scheduler,
        pytest.raises(InputError, match=message),
        connect(SchedulerConfig(**scheduler.config)),
    ):
        pass


@slow
def test_a_scheduler_without_workers_times_out(tmp_path):
    with (
        tls_scheduler(tmp_path, workers=0) as scheduler,
        pytest.raises(InputError, match="No worker connected in 2 s"),
        connect(SchedulerConfig(timeout=2, **scheduler.config)),
    ):
        pass


@slow
def test_a_cancelled_slurm_job_is_replaced(tmp_path, slurm):
    with driver(tmp_path, {"tls": tls_files(tmp_path)}, slurm) as run:
        busy_workers(tmp_path, 2)
        slurm.run("scancel", slurm.jobs()[0], check=True)
        busy_workers(tmp_path, 3)
        (tmp_path / "go").touch()
        output, errors = run.communicate(timeout=60)
        assert (output, run.returncode) == ("45\n", 0), errors
        assert "Traceback" not in errors
    wait_for(lambda: not slurm.jobs(), "an empty queue", 20)


@pytest.mark.parametrize(
    "system, printed, ids",
    [
        ("slurm", "quota: 85 percent used\n85\nSubmitted batch job 7 on cluster a\n2026-01-02\n", ["7"]),
        ("slurm", "85.5\n7;a\n12\n", ["7"]),
        ("slurm", "85 percent used", []),
        ("pbs", "85\n7.pbs01.example\n", ["7.pbs01.example"]),
        ("pbs", "85\n7\n", ["85", "7"]),
    ],
)
def test_a_jobs_id_is_told_from_notices(system, printed, ids):
    assert job_ids(system, printed) == ids


def with_sbatch(folder, slurm, script):
    """That cluster, with a site's own wrapper in place of sbatch."""
    wrapper = folder / "sbatch"
    wrapper.write_text(f"#!/bin/sh\nreal={shutil.which('sbatch')}\n{script}\n")
    wrapper.chmod(0o755)
    return SimpleNamespace(command=lambda *words: slurm.command("env", f"PATH={folder}:{PATH}", *words))


@slow
def test_a_number_in_a_notice_of_sbatch_cancels_no_other_job(tmp_path, slurm):
    other = slurm.run("sbatch", "--parsable", "--hold", "--wrap", "true", check=True).stdout.strip()
    wrapped = with_sbatch(tmp_path, slurm, f'echo "quota: {other} percent used"; exec $real "$@"')
    try:
        with driver(tmp_path, {"directives": ["--hold"]}, wrapped) as run:
            wait_for(lambda: len(slurm.jobs()) == 3, "the workers' jobs")
            os.killpg(run.pid, signal.SIGINT)
            run.communicate(timeout=30)
        assert slurm.jobs() == [other]
    finally:
        slurm.cancel_all()


@slow
@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_signals_cancel_waiting_slurm_jobs(tmp_path, slurm, number, code):
    # The signal comes when a job is in the queue, and sbatch has not yet said its id.
    tardy = with_sbatch(tmp_path, slurm, 'said=$($real "$@"); sleep 2; echo "$said"')
    try:
        with driver(tmp_path, {"directives": ["--hold"], "workers": 6}, tardy) as run:
            wait_for(slurm.jobs, "a first job")
            os.killpg(run.pid, number)
            assert (run.communicate(timeout=30), run.returncode) == (("", ""), code)
        assert slurm.jobs() == []
    finally:
        slurm.cancel_all()


@slow
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"queue": "absent"}, "sbatch refused a worker job"),
        ({"python": "/bin/false"}, "ended before it connected"),
    ],
)
def test_slurm_jobs_that_cannot_run_fail_at_once(tmp_path, slurm, settings, message):
    with driver(tmp_path, settings, slurm) as run:
        last_error = run.communicate(timeout=40)[1].rpartition("\ndaskinterp.errors.InputError: ")[2]
        assert message in last_error.splitlines()[0]
