"""The kinds of cluster, as a pipeline or a file of cluster_configs/ describes them. Nothing starts here."""

import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ByteSize,
    Field,
    TypeAdapter,
    ValidationInfo,
    model_validator,
)

from daskinterp.errors import suggestion
from daskinterp.settings.schema import Count, Number, PathText, Section, Text, as_list, validated
from daskinterp.settings.yaml_file import printable_key, read_mapping

MIB = 2**20


class Resources(NamedTuple):
    """How many workers there are, and the threads and memory of each."""

    workers: int
    threads: int
    memory_bytes: int | None


def _bytes(value: Any) -> int:
    # Kubernetes writes 4Gi, and Slurm means the same by 4G.
    text = re.sub(r"(?i)(?<=[\d\s])([kmgt])i?$", r"\1iB", str(value).strip())
    if re.fullmatch(r"(?i)\d+(\.\d+)?\s*([kmgt]i?)?b?", text):
        size = int(TypeAdapter(ByteSize).validate_python(text))
        if size >= 64 * MIB:
            return size
    raise ValueError("give at least 64MiB, with its unit, as in 4GiB or 1.5GB")


def _one_line(text: str) -> str:
    if not text.isprintable():
        raise ValueError("this must be one line, with no control characters")
    return text


def _word(text: str) -> str:
    if not re.fullmatch(r"[\w@%+=:,./-]+", text):
        raise ValueError("use only letters, digits and _@%+=:,./- here")
    return text


def _walltime(value: Any) -> str:
    # A bare number is minutes to Slurm and seconds to PBS, so only one spelling is taken.
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):([0-5]\d:[0-5]\d)", str(value))
    if not match:
        raise ValueError("write it as HH:MM:SS or D-HH:MM:SS")
    return f"{int(match[1] or 0) * 24 + int(match[2]):02}:{match[3]}"


Memory = Annotated[int, BeforeValidator(_bytes)]
Seconds = Annotated[Number, Field(gt=0, allow_inf_nan=False)]
Word = Annotated[Text, AfterValidator(_word)]
Lines = Annotated[tuple[Annotated[Text, AfterValidator(_one_line)], ...], BeforeValidator(as_list)]
Walltime = Annotated[str, BeforeValidator(_walltime)]


class TlsConfig(Section):
    """Files in PEM format. The key may be in the certificate's file."""

    ca_file: PathText
    cert: PathText
    key: PathText | None = None


class LocalConfig(Section):
    """Worker processes on this machine. What is not given is shared out from its cores and memory."""

    kind: Literal["local"] = "local"
    workers: Count | None = None
    threads: Count | None = None
    memory: Memory | None = None
    timeout: Seconds = 120

    def resources(self) -> Resources:
        cores, memory = _machine()
        if self.workers:
            workers = self.workers
        else:
            # Beyond 8 processes, or under 1 GiB each, imports and transfers cost more than the GIL does.
            wanted = cores // (self.threads or -(-cores // 8))
            workers = max(1, min(wanted, memory // (self.memory or 1024 * MIB)))
        return Resources(workers, self.threads or max(1, cores // workers), self.memory or memory // workers)


class ThreadsConfig(Section):
    """Dask's threaded scheduler in this process. `memory` guides the plan; nothing enforces it."""

    kind: Literal["threads"] = "threads"
    threads: Count | None = None
    memory: Memory | None = None

    def resources(self) -> Resources:
        cores, memory = _machine()
        return Resources(1, self.threads or cores, self.memory or memory)


class SchedulerConfig(Section):
    """A scheduler that already runs. `workers`, `threads` and `memory` only inform the plan."""

    kind: Literal["scheduler"] = "scheduler"
    address: Text | None = None
    scheduler_file: PathText | None = None
    tls: TlsConfig | None = None
    workers: Count = 1
    threads: Count = 1
    memory: Memory | None = None
    timeout: Seconds = 60

    def resources(self) -> Resources:
        return Resources(self.workers, self.threads, self.memory)

    @model_validator(mode="after")
    def _one_way_in(self) -> Self:
        if (self.address is None) == (self.scheduler_file is None):
            raise ValueError("give exactly one of address and scheduler_file")
        if self.address and not re.fullmatch(r"(\w+://)?[^\s@/]+:\d+(/\S*)?", self.address):
            raise ValueError("write the address as tcp://HOST:PORT or tls://HOST:PORT")
        if self.tls and self.address and self.address.startswith("tcp://"):
            raise ValueError("with tls, the address starts with tls://")
        return self


class JobQueueConfig(Section):
    """One worker to a Slurm or PBS job, through dask-jobqueue."""

    kind: Literal["slurm", "pbs"]
    workers: Count = 1
    threads: Count = 1
    memory: Memory
    queue: Word | None = None
    account: Word | None = None
    walltime: Walltime = "01:00:00"
    directives: Lines = ()
    prologue: Lines = Field(default=(), repr=False, exclude=True)  # may export credentials
    python: Text | None = None
    interface: Word | None = None
    host: Word | None = None
    tls: TlsConfig | None = None
    log_directory: PathText | None = None
    local_directory: Text | None = None
    timeout: Seconds = 3600

    def resources(self) -> Resources:
        return Resources(self.workers, self.threads, self.memory)


class KubernetesConfig(Section):
    """Pods made by the dask operator, from an image that has daskinterp."""

    kind: Literal["kubernetes"] = "kubernetes"
    image: Word
    namespace: Word | None = None
    workers: Count = 1
    threads: Count = 1
    memory: Memory
    env: dict[Text, Text] = Field(default_factory=dict, repr=False, exclude=True)
    timeout: Seconds = 600

    def resources(self) -> Resources:
        return Resources(self.workers, self.threads, self.memory)


ClusterConfig = LocalConfig | ThreadsConfig | SchedulerConfig | JobQueueConfig | KubernetesConfig

_KINDS = {
    kind: config for config in get_args(ClusterConfig) for kind in get_args(config.model_fields["kind"].annotation)
}


def load_cluster(path: str | os.PathLike[str]) -> ClusterConfig:
    """Read a cluster file. Paths in it are relative to it."""
    file = Path(os.path.abspath(path))
    adapter: TypeAdapter[ClusterConfig] = TypeAdapter(Annotated[Any, BeforeValidator(parse_cluster)])
    return validated(adapter.validate_python, read_mapping(file), file)


def parse_cluster(data: Any, info: ValidationInfo) -> ClusterConfig:
    """The config of a mapping's `kind`, which is local by default. For use inside a pydantic validator."""
    kind = data.get("kind", "local") if isinstance(data, dict) else "local"
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f"unknown kind {printable_key(kind)!r}. {suggestion(kind, _KINDS)}")
    return _KINDS[kind].model_validate(data, context=info.context)


def _machine() -> tuple[int, int]:
    """The cores and memory that this process may use: its cgroup's, and inside a batch job, the job's."""
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    def granted(variable: str, unit: int, limit: int) -> int:
        value = os.environ.get(variable, "")
        return min(int(value) * unit, limit) if value.isdecimal() and int(value) else limit

    cores = granted("SLURM_CPUS_ON_NODE", 1, granted("NCPUS", 1, CPU_COUNT))
    memory = granted("SLURM_MEM_PER_NODE", MIB, granted("SLURM_MEM_PER_CPU", cores * MIB, MEMORY_LIMIT))
    return cores, memory
