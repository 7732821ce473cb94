"""Starts or joins the cluster that a config describes, and leaves things as it found them."""

import logging
import os
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import dask
from distributed import Client, LocalCluster, Nanny, Security, default_client
from threadpoolctl import threadpool_limits

from daskinterp.cluster.interrupts import (
    Terminated,
    children_ignore_ctrl_c,
    uninterrupted,
)
from daskinterp.cluster.kinds import (
    ClusterConfig,
    JobQueueConfig,
    KubernetesConfig,
    LocalConfig,
    Resources,
    SchedulerConfig,
    ThreadsConfig,
    TlsConfig,
)
from daskinterp.cluster.worker_checks import check_package, check_stores
from daskinterp.cluster.worker_jobs import WorkerJobs
from daskinterp.errors import InputError, import_extra
from daskinterp.storage.locations import Location

ACTIVE_CLIENT_TIMEOUT = 60.0
PREEMPTIONS_PER_TASK = 10
ONE_BLAS_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")


@contextmanager
def connect(config: ClusterConfig | None, *, stores: Sequence[Location] = ()) -> Iterator[Resources]:
    """Make a cluster dask's default scheduler for the block, once it has a worker that can see `stores`.

    With no config, the active client is used, or else a local cluster starts. Only what it starts is stopped.
    """
    stack = ExitStack()
    try:
        if isinstance(config, ThreadsConfig):
            resources = config.resources()
            stack.enter_context(dask.config.set(scheduler="threads", num_workers=resources.threads, pool=None))
            stack.enter_context(threadpool_limits(1, user_api="blas"))
        else:
            stack.enter_context(dask.config.set(scheduler="dask.distributed"))
            client, on_the_way = _open(config, stack)
            check_package(client)
            check_stores(client, stores)
            resources = _measure(client, on_the_way)
        yield resources
    except (KeyboardInterrupt, Terminated):
        logging.getLogger("asyncio").addFilter(_is_not_abandoned_compute)
        raise
    finally:
        with uninterrupted():
            stack.close()


class _PromptNanny(Nanny):
    """Gives its worker one second to close, not five: a task still running by then is not wanted."""

    async def close(self, timeout: float = 1, reason: str = "nanny-close") -> Any:  # type: ignore[override]
        return await super().close(timeout, reason)


class _TidyClient(Client):
    """Closes itself if it cannot connect. Left to the garbage collector, that can deadlock a later client."""

    def start(self, **options: Any) -> None:
        try:
            super().start(**options)
        except BaseException:
            self.close()
            raise


def _is_not_abandoned_compute(record: logging.LogRecord) -> bool:
    """An interrupted compute leaves an AllExit unread in dask, which asyncio logs when it is collected."""
    return not (record.exc_info and type(record.exc_info[1]).__name__ == "AllExit")


def _open(config: ClusterConfig | None, stack: ExitStack) -> tuple[Client, int]:
    """A client with a worker, and the number of workers that were asked for."""
    match config:
        case LocalConfig():
            return _start_local(config, stack), 1
        case SchedulerConfig():
            return _attach(config, stack), 1
        case JobQueueConfig():
            return _start_jobs(config, stack), config.workers
        case KubernetesConfig():
            return _start_pods(config, stack), config.workers
    try:
        client = default_client()
    except ValueError:
        return _start_local(LocalConfig(), stack), 1
    _wait_for_workers(client, ACTIVE_CLIENT_TIMEOUT, "Give the active dask client a worker, or close it.")
    return client, 1


def _start_local(config: LocalConfig, stack: ExitStack) -> Client:
    workers, threads, memory = config.resources()
    # Workers inherit this process's environment, which their nannies change too.
    set_by_dask = ["PYTHONHASHSEED", "__DASK_PARENT_PID"]
    for name in [*dask.config.get("distributed.nanny.pre-spawn-environ"), *set_by_dask, *ONE_BLAS_THREAD]:
        stack.callback(_restore_variable, name, os.environ.get(name))
    os.environ.update(ONE_BLAS_THREAD)
    stack.enter_context(dask.config.set(_fail_without_workers(config.timeout)))
    # It starts empty, and so at once: the slow part then happens where it can be interrupted and undone.
    with uninterrupted(), children_ignore_ctrl_c():
        cluster = LocalCluster(
            n_workers=0,
            threads_per_worker=threads,
            memory_limit=memory,
            worker_class=_PromptNanny,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # dask serves HTTP even with no dashboard
            silence_logs=logging.CRITICAL,
        )
        stack.callback(cluster.close)
        client = _client(stack, cluster)
    cluster.scale(workers)

    def failure() -> str | None:
        failed = any(nanny.status.name in ("failed", "closed") for nanny in list(cluster.workers.values()))
        return f"A worker process could not start. {advice}" if failed else None

    advice = "Give it more memory; in a script, put the call under `if __name__ == '__main__':`."
    _wait_for_workers(client, config.timeout, advice, count=workers, failure=failure)
    return client


def _attach(config: SchedulerConfig, stack: ExitStack) -> Client:
    file = config.scheduler_file
    if file and not _wait_until(lambda: os.path.exists(file), config.timeout):  # dask would wait for ever
        raise InputError(f"The scheduler file {file} did not appear in {config.timeout:g} s. Start the scheduler.")
    security = _security(config.tls)
    try:
        client = _client(stack, config.address, scheduler_file=file, security=security, timeout=config.timeout)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot connect to the scheduler at {config.address or file}: {error}. "
            "Check that it runs, and the address and tls settings."
        ) from None
    _wait_for_workers(client, config.timeout, "Start one with `dask worker`, or raise the cluster's timeout.")
    return client


def _start_jobs(config: JobQueueConfig, stack: ExitStack) -> Client:
    retries = {"distributed.scheduler.allowed-failures": PREEMPTIONS_PER_TASK}
    stack.enter_context(dask.config.set(retries | _fail_without_workers(config.timeout)))
    with uninterrupted(), children_ignore_ctrl_c():
        jobs = WorkerJobs(config, _security(config.tls))
        stack.callback(jobs.close)
        client = _client(stack, jobs.cluster)
        jobs.start()
    advice = "If the queue is busy, raise the cluster's timeout; if the jobs ran, check its interface."
    _wait_for_workers(client, config.timeout, advice, failure=lambda: jobs.failure)
    return client


def _start_pods(config: KubernetesConfig, stack: ExitStack) -> Client:
    operator = import_extra("dask_kubernetes.operator", "kubernetes")
    limits = {"cpu": str(config.threads), "memory": str(config.memory)}
    try:
        cluster = operator.KubeCluster(
            name=f"daskinterp-{secrets.token_hex(4)}",
            namespace=config.namespace,
            image=config.image,
            n_workers=config.workers,
            resources={"requests": limits, "limits": limits},
            env={"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": str(PREEMPTIONS_PER_TASK)} | config.env,
            worker_command=[
                "dask",
                "worker",
                f"--nthreads={config.threads}",
                f"--memory-limit={config.memory}",
            ],
            resource_timeout=int(config.timeout),
            idle_timeout=3600,  # the operator removes a cluster whose run was killed
            shutdown_on_close=True,  # also at exit, should start-up be interrupted
            quiet=True,
        )
    except Exception as error:
        raise InputError(
            f"Cannot start a Kubernetes cluster: {error}. Check the kubectl context and the dask operator."
        ) from error
    stack.callback(cluster.close)
    client = _client(stack, cluster)
    _wait_for_workers(client, config.timeout, "Check the worker pods' events with kubectl.")
    return client


def _client(stack: ExitStack, address: Any, **options: Any) -> Client:
    client = _TidyClient(address, **options)
    stack.callback(client.close)
    stack.enter_context(client.as_current())  # a caller's `with Client()` would otherwise get the work
    return client


def _security(tls: TlsConfig | None) -> Security | None:
    if tls is None:
        return None
    files = {"cert": tls.cert, "key": tls.key}
    roles = {f"tls_{role}_{part}": files[part] for role in ("client", "scheduler", "worker") for part in files}
    security = Security(require_encryption=True, tls_ca_file=tls.ca_file, **roles)
    try:
        security.get_connection_args("client")
    except OSError as error:
        paths = ", ".join(filter(None, [tls.ca_file, tls.cert, tls.key]))
        raise InputError(f"Cannot load the TLS files {paths}: {error}. Give readable PEM files.") from None
    return security


def _fail_without_workers(timeout: float) -> dict[str, Any]:
    """Dask settings under which a run that has lost every worker fails, and does not hang."""
    return {"distributed.scheduler.no-workers-timeout": f"{timeout}s"}


def _wait_for_workers(
    client: Client,
    timeout: float,
    advice: str,
    count: int = 1,
    failure: Callable[[], str | None] = lambda: None,
) -> None:
    _wait_until(lambda: len(client.nthreads()) >= count or failure() is not None, timeout)
    if not client.nthreads():
        raise InputError(failure() or f"No worker connected in {timeout:g} s. {advice}")


def _wait_until(condition: Callable[[], bool], timeout: float) -> bool:
    start = time.monotonic()
    while not condition():
        if (waited := time.monotonic() - start) > timeout:
            return False
        time.sleep(min(0.02 + waited / 50, 1))
    return True


def _measure(client: Client, on_the_way: int) -> Resources:
    """The plan must fit the smallest worker."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    limits = [worker["memory_limit"] for worker in workers if worker["memory_limit"]]
    threads = min((worker["nthreads"] for worker in workers), default=1)
    return Resources(max(len(workers), on_the_way), threads, min(limits, default=None))


def _restore_variable(name: str, value: str | None) -> None:
    if value is None:
        os.environ.pop(name, None)
    else:
        os.environ[name] = value
