"""The package as a whole: its manual and its installation."""

import inspect
import os
import re
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import daskinterp as di
from daskinterp import plot, synthetic
from daskinterp.pipeline.config import load_pipeline
from tests.made_up import pair
from tests.places import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_every_public_name_exists():
    assert [getattr(di, name).__name__ for name in di.__all__] == di.__all__


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.filterwarnings("ignore::daskinterp.DaskinterpWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")], ids=lambda page: page.name)
@pytest.mark.lengthy
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(examples(page, "python")), names)
    assert any(isinstance(value, xr.DataArray | dict) for name, value in names.items() if name != "__builtins__")


@pytest.mark.parametrize(
    "text", [text for page in PAGES for text in examples(page, "yaml")], ids=lambda text: text[:20]
)
def test_the_pipeline_examples_are_valid(text, tmp_path, monkeypatch):
    for name in re.findall(r"\$\{(\w+)\}", text):
        monkeypatch.setenv(name, "dummy")
    keys = {"observed": "y.zarr", "output": "out"} | yaml.safe_load(text)
    keys = keys if "model" in keys else {"reference": "x.zarr"} | keys
    (tmp_path / "example.yaml").write_text(yaml.safe_dump(keys))
    assert load_pipeline(tmp_path / "example.yaml").model_fields_set == set(keys)


@pytest.mark.slow
def test_the_readmes_way_from_logs_to_a_report(tmp_path):
    rng, times = np.random.default_rng(0), pd.date_range("2024-01-01", periods=24 * 30, freq="h", name="timestamp")
    no2, temperature = rng.normal(20, 3, size=(2, len(times)))
    log = pd.DataFrame({"s1": no2 + temperature, "temperature": temperature}, times)
    (tmp_path / "logs").mkdir()
    for day, rows in log.groupby(times.date):
        rows.to_csv(tmp_path / f"logs/{day}.csv")
    pd.Series(no2, times, name="no2")[:400].to_csv(tmp_path / "station.csv")
    for line in examples(PAGES[0], "sh")[-1].splitlines():
        subprocess.run([sys.executable, "-m", *shlex.split(line)], cwd=tmp_path, check=True)
    assert (tmp_path / "out/report.html").exists()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/estimate.csv").no2, no2, atol=1e-3)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_source_files_named_exist(page):
    named = re.findall(r"`(\w+/[\w/]+\.py)`", page.read_text(encoding="utf-8"))
    assert not [path for path in named if not (ROOT / path).exists() and not (ROOT / "daskinterp" / path).exists()]


def test_the_api_page_lists_every_public_name_with_its_file():
    listed = dict(re.findall(r"^\| \[`([\w.]+)`\]\(\.\./(.*?)\)", (ROOT / "docs/api.md").read_text("utf-8"), re.M))
    public = {name: getattr(di, name) for name in di.__all__}
    for module in (plot, synthetic):
        own = (value for value in vars(module).values() if inspect.getmodule(value) is module and callable(value))
        public |= {f"{module.__name__.split('.')[1]}.{one.__name__}": one for one in own if one.__name__[0] != "_"}
    files = {name: value.__module__.replace(".", "/") + ".py" for name, value in public.items()}
    assert {name: listed.get(name) for name in public} == files


@pytest.mark.slow
def test_the_site_holds_the_readme_and_docstrings_and_fetches_nothing(tmp_path):
    pytest.importorskip("mkdocs")
    subprocess.run([sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, check=True)
    texts = {file: file.read_text("utf-8") for kind in ("html", "css") for file in tmp_path.rglob(f"*.{kind}")}
    assert PAGES[0].read_text("utf-8").splitlines()[2][:40] in texts[tmp_path / "index.html"]
    assert di.fit.__doc__[:40] in texts[tmp_path / "api.html"]
    assert "<li><code>alpha</code>, <code>samples</code>: " in texts[tmp_path / "api.html"]
    remote = r"""(\bsrc=|<link[^>]*href=|url\(|@import )["']?(https?:)?//"""
    assert not [file.name for file, text in texts.items() if re.search(remote, text)]


def test_the_map_from_the_paper_names_real_functions_and_tests():
    rows = re.findall(
        r"\| `(\w+/\w+\.py)`: (.*?) \| `(test_\w+)` \|", (ROOT / "docs/method.md").read_text(encoding="utf-8")
    )
    tests = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "tests").rglob("test_*.py"))
    assert len(rows) >= 16
    for file, functions, test in rows:
        assert f"def {test}(" in tests
        for name in re.findall(r"`(\w+)`", functions):
            assert re.search(rf"(def|class) {name}\b", (ROOT / "daskinterp" / file).read_text())


def test_a_model_crosses_between_versions_of_python_and_zarr(tmp_path):
    other = os.environ.get("DASKINTERP_OTHER_PYTHON") or pytest.skip("DASKINTERP_OTHER_PYTHON is not set")
    y, x = (array.assign_coords(alpha=xr.date_range("2020", periods=9)) for array in pair())
    model = di.fit(
        y, x[::3].assign_coords(source=["a", "b"]), method="local", terms=[di.Hinges(4), di.Shift(), di.Carried()]
    )
    model.save(tmp_path / "mine")
    y.to_netcdf(tmp_path / "y.nc")
    script = (
        "import daskinterp as di, numpy, xarray; model = di.load('mine'); model.save('theirs');"
        "numpy.save('estimate', model.apply(xarray.open_dataarray('y.nc')))"
    )
    subprocess.run([other, "-c", script], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "estimate.npy"), model.apply(y))
    xr.testing.assert_identical(di.load(tmp_path / "theirs").apply(y), model.apply(y))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_when_installed_outside_the_checkout(source, tmp_path):
    """In a new environment, which has only what the package asks for."""
    wheels = os.environ.get("DASKINTERP_WHEELS") or pytest.skip("DASKINTERP_WHEELS is not set; see .ci/run")
    offline = ["--no-index", "--find-links", wheels, "--cache-dir", tmp_path / "cache"]
    uv, python = [sys.executable, "-m", "uv", "-q"], tmp_path / "venv/bin/python"
    options = {
        "cwd": tmp_path,
        "env": {key: text for key, text in os.environ.items() if key != "PYTHONPATH"},
        "text": True,
    }
    subprocess.run([*uv, "venv", "--python", sys.executable, "venv"], check=True, **options)
    if source == "wheel":
        subprocess.run([*uv, "build", *offline, "--wheel", "-o", tmp_path, ROOT], check=True, **options)
    package = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    subprocess.run([*uv, "pip", "install", *offline, "--python", python, package], check=True, **options)
    script = "import daskinterp, importlib.util as u; print(daskinterp.__file__, u.find_spec('pytest'))"
    where, extra = subprocess.check_output([python, "-c", script], **options).split()
    assert where.startswith(str(tmp_path / "venv")) and extra == "None"
    printed = subprocess.check_output([python.with_name("daskinterp"), "demo"], **options)
    own, pooled = (float(re.search(rf"^{name} +(\S+)", printed, re.M)[1]) for name in ("daskinterp", "pooled Wiener"))
    assert own < pooled / 2
    assert (tmp_path / "daskinterp-demo/out/report.html").exists()
