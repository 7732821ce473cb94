import math
import subprocess
import sys
import time
import traceback

import pytest

from daskinterp.cluster.kinds import LocalConfig, Resources, load_cluster
from daskinterp.errors import InputError
from daskinterp.pipeline.config import load_pipeline
from tests.places import ROOT

BASE = "observed: y.zarr\nreference: x.zarr\noutput: out\n"
FULL = """\
# Température
observed: {path: data/y.zarr, variable: [NO, température]}
reference:
  path: data/x.zarr
  variable: x
alpha: time
samples: [row, column]
net: {every: 4, start: 2}
filter: {ridge: 1e-3, bandwidth: inf, center: no, terms: [{shift: {time: -1}}]}
estimate: {dtype: float32, chunks: {time: 8}}
export: csv
cluster: {workers: 2, threads: 1, memory: 1GiB}
output: s3://bucket/out
"""
EXAMPLES = ROOT / "cluster_configs"


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "p.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_pipeline(tmp_path / "p.yaml")

    return load


def test_defaults(load, tmp_path):
    pipeline = load(BASE + "net:\n")
    assert (pipeline.alpha, pipeline.samples, pipeline.net, pipeline.export) == (
        ("alpha",),
        ("sample",),
        None,
        (),
    )
    assert (pipeline.filter.method, pipeline.cluster) == ("auto", LocalConfig())
    assert (pipeline.file, pipeline.output.location.path) == (tmp_path / "p.yaml", str(tmp_path / "out"))
    with pytest.raises(ValueError, match="frozen"):
        pipeline.alpha = ("time",)


def test_every_section(load):
    pipeline = load(FULL)
    assert (pipeline.observed.variable, pipeline.reference.variable) == (("NO", "température"), "x")
    assert (pipeline.filter.ridge, pipeline.filter.bandwidth, pipeline.filter.center) == (
        0.001,
        math.inf,
        False,
    )
    assert pipeline.filter.terms == ({"shift": {"time": -1}},)
    assert (pipeline.net.every, pipeline.estimate.chunks, pipeline.export) == (4, {"time": 8}, ("csv",))
    assert pipeline.cluster.resources() == Resources(2, 1, 2**30)
    assert pipeline.output.location.url == "s3://bucket/out"


def test_labels_are_kept_as_written(load):
    nodes = load(BASE + "net: {nodes: [3, 1e-3, 2020-02-30, 12:30, on, [1, 2]]}").net.nodes
    assert nodes == (3, 0.001, "2020-02-30", "12:30", "on", (1, 2))


@pytest.mark.parametrize(
    "content",
    [
        *(FULL.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
        *(FULL.replace("\n", ending) for ending in ["\r\n", "\r", " \t\n", "\n\t\n"]),
        FULL.replace("data/", "data\\"),
        FULL.replace(" ", "\xa0"),
        "# Müller\n".encode("cp1252") + FULL.encode(),
        f"---\n{FULL}...\n\x1a",
        FULL.replace("  variable: x", "  <<: {variable: x}"),
    ],
    ids=range(14),
)
def test_files_as_people_save_them(load, content):
    assert load(content) == load(FULL)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("- a", "does not hold keys"),
        ("observed: y\noutput: out", "reference: this key is required"),
        (b"\x89PNG\r\n\x1a\n\0", "not text"),
        (FULL.encode("cp1252"), "line 2: .*code page.*UTF-8"),
        (FULL.replace("  ", "\t"), "line 4: .*tab"),
        (f"```yaml\n{BASE}```", "line 1: .*Markdown"),
        (BASE.replace("out\n", "\u201cout\u201d"), "line 3: .*typographic"),
        (BASE.replace("y.zarr", r'"C:\data\y.zarr"'), "line 1: .*single quotes"),
        (BASE.replace("y.zarr", r'"data\new.zarr"'), "observed.path: .*single quotes"),
        (BASE.replace("y.zarr", r"C:\data\y.zarr"), "Windows drive"),
        (BASE.replace("y.zarr", "*.nc"), "line 1: .*in quotes"),
        (BASE.replace("y.zarr", "${HOME}/y.zarr"), "storage_options only"),
        (BASE.replace("y.zarr", "{path: y, storage_options: {key: ${KEY}}}"), "VARIABLE. in quotes"),
        (BASE.replace("y.zarr", "{path: y, storage_options: {key: '${UNSET_KEY}'}}"), "UNSET_KEY is not set"),
        (BASE.replace("y.zarr", "{path: y, variable: []}"), "a name or a list"),
        (BASE.replace("out\n", "2024.10"), "output.path: .*quotes"),
        (BASE + "output: other", "line 4: the key 'output' is already on line 3"),
        (BASE + "---\nalpha: a", "second document"),
        (BASE + "alpha: [a\nsamples: b", "line 5: .*starts on line 4"),
        (BASE + "alpha: !!python/name:os.system", "tags are not read"),
        (BASE + "Sample: a", "Did you mean 'samples'"),
        (BASE + "filter: {methd: local}", "filter: unknown key 'methd'. Did you mean 'method'"),
        (BASE + "filter: {method: lokal}", "filter.method: .*'local'"),
        (BASE + "filter: {ridge: 0,5}", "decimal point"),
        (BASE + "filter: {bandwidth: nan}", "filter.bandwidth"),
        (BASE + "net: {size:5}", "space after the colon"),
        (BASE + "net: {size: true}", "not true or false"),
        (BASE + "net: {size: 5, every: 2}", "exactly one"),
        (BASE + "net: {size: 5, start: 2}", "start has no meaning with size"),
        (BASE + "net: {nodes: [1, 1]}", "1 is given twice"),
        (BASE + "alpha: a\nsamples: [a]", "both alpha and samples"),
        (BASE + "version: 2\nnew_key: 1", "version 2.*Upgrade"),
        (BASE + "cluster: slurm", "write {kind: slurm}"),
        (BASE + "cluster: absent.yaml", "Cannot read .*absent.yaml"),
        (BASE + "cluster: {kind: slrum}", "Did you mean 'slurm'"),
        (BASE + "cluster: {memory: 4}", "cluster.memory: .*unit"),
        (BASE + "cluster: {kind: scheduler}", "exactly one of address"),
        (BASE + "cluster: {kind: pbs, memory: 1G, walltime: 30}", "HH:MM:SS"),
        (BASE + 'cluster: {kind: slurm, memory: 1G, directives: ["a\\nb"]}', "one line"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_faults_name_their_cause(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


ALIASES = "a0: &a0 [x]\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("#" * 300_000, "256 KiB"),
        ("a: " + "[" * 100_000, "nested more than 32"),
        ("- " * 10_000, "nested more than 32"),
        (ALIASES + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(40)), "nested more than 32"),
        (ALIASES + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)), "50,000 values"),
        ("a: &a [*a]", "no finished &anchor"),
    ],
    ids=["size", "brackets", "dashes", "alias depth", "alias width", "cycle"],
)
def test_limits_refuse_quickly(load, content, message):
    start = time.process_time()
    with pytest.raises(InputError, match=message):
        load(content)
    assert time.process_time() - start < 1


def test_secrets_are_expanded_and_never_shown(load, monkeypatch):
    monkeypatch.setenv("TOKEN", "hunter2")
    source = "{path: 'https://me:hunter2@host/y', storage_options: {anon: no, deep: {secret: '${TOKEN}'}}}"
    pipeline = load(BASE.replace("y.zarr", source))
    assert pipeline.observed.location.storage_options == {"anon": False, "deep": {"secret": "hunter2"}}
    assert "hunter2" not in f"{pipeline} {pipeline!r} {pipeline.model_dump()}"


@pytest.mark.parametrize(
    "source",
    [
        "{path: y, storage_options: hunter2}",
        "{path: y, storage_options: {secret:hunter2}}",
        "{path: y, secret:hunter2}",
        "{storage_options: {secret: hunter2}}",
        "{path: y, storage_options: {secret: *hunter2}}",
        "{path: y, storage_options: {secret: !hunter2 }}",
        "{path: y, storage_options: {secret: !hunter2!a }}",
        "{path: y, storage_options: {secret: 'hunter2}}",
        "['https://me:hunter2@host/y']",
    ],
)
def test_faults_do_not_echo_secrets(load, source):
    with pytest.raises(InputError) as caught:
        load(BASE.replace("y.zarr", source))
    assert "hunter2" not in "".join(traceback.format_exception(caught.value))


def test_a_cluster_file_has_paths_of_its_own(load, tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site/c.yaml").write_text("{kind: slurm, memory: 2G, walltime: 1-12:00:00, log_directory: logs}")
    cluster = load(BASE + "cluster: site/c.yaml").cluster
    assert (cluster.log_directory, cluster.walltime) == (str(tmp_path / "site/logs"), "36:00:00")
    assert cluster.memory == 2 * 2**30


@pytest.mark.parametrize("kind", ["local", "threads", "scheduler", "slurm", "pbs", "kubernetes"])
def test_example_clusters(kind):
    cluster = load_cluster(EXAMPLES / f"{kind}.yaml")
    assert cluster.kind == kind
    assert min(cluster.resources()) >= 1


def test_a_local_cluster_fits_its_batch_job(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "1")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "500")
    assert LocalConfig().resources() == Resources(1, 1, 500 * 2**20)


def test_reading_a_pipeline_imports_no_dask(load):
    code = "import sys; from daskinterp.pipeline.config import load_pipeline; load_pipeline(sys.argv[1]);"
    code += "print({'dask', 'xarray', 'zarr'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code, load(FULL).file], text=True) == "set()\n"
