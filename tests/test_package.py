"""The package as a whole: its layers, its manual, and its installation."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import daskinterp as di
from tests.signals import pair

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = ["algebra", "terms", "signals", "engine", "io", "model", "report", "pipeline", "cli"]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_only_up(layer):
    nodes = [
        node for file in (ROOT / "daskinterp" / layer).rglob("*.py") for node in ast.walk(ast.parse(file.read_text()))
    ]
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    own = {name.split(".")[1] for name in imported if name.startswith("daskinterp.")}
    assert not own & set(LAYERS[LAYERS.index(layer) + 1 :])
    assert layer not in LAYERS[:2] or not {name.split(".")[0] for name in imported} & {"dask", "xarray", "zarr"}


def test_every_public_name_exists():
    assert [getattr(di, name).__name__ for name in di.__all__] == di.__all__


def python_examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.filterwarnings("ignore::daskinterp.DaskinterpWarning")
@pytest.mark.parametrize("page", list(filter(python_examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(python_examples(page)), names)
    assert any(isinstance(value, xr.DataArray | dict) for name, value in names.items() if name != "__builtins__")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_map_from_the_paper_names_real_functions_and_tests():
    rows = re.findall(
        r"\| `(\w+/\w+\.py)`: (.*?) \| `(test_\w+)` \|", (ROOT / "docs/method.md").read_text(encoding="utf-8")
    )
    tests = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "tests").glob("test_*.py"))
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
    """The new environment borrows this one's dependencies, and nothing of the checkout."""
    pytest.importorskip("hatchling")
    pip = [sys.executable, "-m", "pip", "-q", "--disable-pip-version-check"]
    offline = ["--no-deps", "--no-index", "--no-build-isolation"]
    if source == "wheel":
        subprocess.run([*pip, "wheel", *offline, "-w", tmp_path, ROOT], check=True)
    package = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    site = tmp_path / "site"
    subprocess.run([*pip, "install", *offline, "--target", site, package], check=True)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    where = subprocess.check_output([sys.executable, "-c", "import daskinterp; print(daskinterp.__file__)"], **options)
    assert where.startswith(str(site))
    printed = subprocess.check_output([site / "bin" / "daskinterp", "demo"], **options)
    own, pooled = (float(re.search(rf"^{name} +(\S+)", printed, re.M)[1]) for name in ("daskinterp", "pooled Wiener"))
    assert own < pooled / 2
    assert (tmp_path / "daskinterp-demo/out/report.html").exists()
