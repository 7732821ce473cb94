"""A real Slurm of one node, in a network namespace of its own that has only loopback."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.services.processes import background, wait_for

PATH = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
PROGRAMS = ["slurmctld", "slurmd", "sbatch", "munged", "ip", "unshare", "nsenter"]
# Slurm cannot bind unless some address other than 127.0.0.1 is configured.
NETWORK = "ip link set lo up && ip address add 127.0.0.2/8 dev lo"

CONFIG = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=10
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=32000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


@dataclass
class Slurm:
    """Its node claims 8 cores, whatever the machine has. Clusters on it need `host: 127.0.0.1`."""

    folder: Path
    namespace_pid: int

    def command(self, *arguments):
        """The command line that runs these arguments where Slurm is, as the same process."""
        inside = ["nsenter", f"--net=/proc/{self.namespace_pid}/ns/net"]
        return [*inside, "env", f"SLURM_CONF={self.folder}/slurm.conf", f"PATH={PATH}", *map(str, arguments)]

    def run(self, *arguments, timeout=300, **options):
        """A CompletedProcess, with its output as text."""
        return subprocess.run(self.command(*arguments), capture_output=True, text=True, timeout=timeout, **options)

    def jobs(self, state=None, name=None):
        """The ids of the jobs in the queue."""
        filters = [f"--{key}={value}" for key, value in {"states": state, "name": name}.items() if value]
        return self.run("squeue", "--noheader", "--format=%i", *filters, check=True).stdout.split()

    def wait(self, job_id, timeout=300):
        """The job's last state, such as COMPLETED."""
        wait_for(lambda: job_id not in self.jobs(), f"job {job_id}", timeout)
        return self.run("squeue", "--noheader", "--states=all", "--format=%T", f"--jobs={job_id}").stdout.strip()

    def cancel_all(self):
        if jobs := self.jobs():
            self.run("scancel", *jobs)
            wait_for(lambda: not self.jobs(), "the jobs to end")


@contextmanager
def slurm_cluster():
    """Skips the test where Slurm cannot run, or fails it if CI=true."""
    if reason := _obstacle():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    with ExitStack() as stack:
        # Not pytest's folder: the path of a socket must be short.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-", ignore_cleanup_errors=True)))
        folder.chmod(0o755)
        _configure(folder)
        log = folder / "daemons.log"
        munged = ["munged", "-F", "-f", f"--key-file={folder}/munge.key"]
        munged += [
            f"--socket={folder}/munge.socket",
            f"--pid-file={folder}/munge.pid",
            f"--seed-file={folder}/seed",
        ]
        first = ["unshare", "--net", "sh", "-c", f'{NETWORK} && exec "$@"', "sh", *munged]
        slurm = Slurm(folder, stack.enter_context(background(first, log, env=os.environ | {"PATH": PATH})).pid)
        try:
            wait_for((folder / "munge.socket").exists, "munged")
            for daemon in ("slurmctld", "slurmd"):
                stack.enter_context(background(slurm.command(daemon, "-D"), log, cwd=folder))
            wait_for(lambda: slurm.run("sinfo", "--noheader", "--format=%t").stdout.strip() == "idle", "the node")
        except TimeoutError as error:
            pytest.fail(f"{error}:\n{log.read_text()}")
        stack.callback(slurm.cancel_all)
        yield slurm


def _obstacle():
    if missing := [program for program in PROGRAMS if not shutil.which(program, path=PATH)]:
        return f"Slurm tests need {', '.join(missing)}"
    if os.geteuid() != 0:
        return "Slurm tests need root"
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        return "Slurm tests need the right to make a network namespace"
    return None


def _configure(folder):
    (folder / "munge.key").write_bytes(os.urandom(128))
    (folder / "munge.key").chmod(0o600)
    (folder / "state").mkdir()
    (folder / "spool").mkdir()
    (folder / "slurm.conf").write_text(CONFIG.format(host=socket.gethostname().partition(".")[0], folder=folder))
