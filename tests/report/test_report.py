import json
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

import daskinterp as di
from daskinterp import plot
from daskinterp.report import crops, tables
from tests.made_up import pair
from tests.report.browser import chromium

MARKUP = r"<script>document.title='ran'</script>$\x{$"
pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self._texts = [], [], []
        self.feed(source)
        self.text = " ".join(" ".join(self._texts).split())

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "srcset", "href")]

    def handle_data(self, data):
        self._texts.append(data)


def run(folder, y, x, **settings):
    y.to_dataset(name=y.name or "y").to_zarr(folder / "y.zarr", zarr_format=2)
    x.to_dataset(name=x.name or "x").to_zarr(folder / "x.zarr", zarr_format=2)
    pipeline = {
        "observed": "y.zarr",
        "reference": "x.zarr",
        "filter": {"method": "local", "terms": [{"shift": {}}], "bandwidth": 1, "ridge": 0},
        "cluster": {"kind": "threads"},
        "output": "out",
    }
    (folder / "trial.yaml").write_text(yaml.safe_dump(pipeline | settings))
    di.run(folder / "trial.yaml")
    return Page((folder / "out/report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def sensors(tmp_path_factory):
    """A run with hostile names, one bad signal, a dead sensor, and a node with no reference."""
    folder = tmp_path_factory.mktemp("sensors")
    y, x = (array.assign_coords(alpha=pd.date_range("2024-03-01", periods=9)) for array in pair())
    y, x = y.assign_coords(sensor=["a", "b", "<i>dead</i>"]), x.assign_coords(source=[MARKUP, "温度"])
    y[:, 2], x[8], x[0, :, :5] = np.nan, np.nan, np.nan
    x[5] += 10
    with pytest.warns(di.DaskinterpWarning):
        page = run(folder, y.rename("<script>"), x.assign_attrs(units="<b>"), net={"every": 4})
    return folder / "out", page


def test_the_page_is_one_offline_file(sensors):
    output, page = sensors
    assert page.tags.count("img") == 3
    assert all(link.startswith("data:image/png;base64,") for link in page.links)
    assert not {"script", "link", "iframe", "object"} & set(page.tags)
    assert "url(" not in page.text and "PSNR" not in page.text
    assert (output / "report.html").stat().st_size < 2 * 2**20


def test_names_stay_text(sensors):
    _, page = sensors
    for text in ("Observed <script>", MARKUP, "<i>dead</i>", "(<b>)²", "温度"):
        assert text in page.text


def test_the_three_kinds_of_error_are_told_apart(sensors):
    output, page = sensors
    metrics = json.loads((output / "metrics.json").read_text())
    for label, key in {
        "Held out": "held_out_mse",
        "Expected": "expected_mse",
        "At the nodes": "node_mse",
    }.items():
        assert f"{label} {tables.number(metrics[key])} " in page.text
    assert "Measured on 6 signals" in page.text
    assert f"pooled Wiener {tables.number(metrics['baselines']['pooled Wiener']['score'])}" in page.text


def test_the_median_and_the_worst_held_out_signal_are_shown(sensors):
    _, page = sensors
    assert "held out The median error." in page.text
    assert "alpha 2024-03-06 held out The largest error." in page.text


def test_choices_omissions_warnings_and_timings_are_listed(sensors):
    _, page = sensors
    chosen, rest = page.text.split("What was chosen")[1].split("Left out as missing")
    assert "method local" in chosen
    assert "samples at the nodes 5 of 80 (6.25%) nodes 2024-03-09 components of y <i>dead</i>" in rest
    assert all(f" {stage} " in rest.split("Timings")[1] for stage in ("fit", "apply", "evaluate"))
    assert "Warning." in page.text


def test_the_errors_of_a_run_are_plotted_from_its_path(sensors):
    labels = [line.get_label() for line in plot.errors(sensors[0] / "errors.zarr").axes[0].lines]
    assert labels == [
        "daskinterp, held out",
        "daskinterp, at the nodes",
        "pooled Wiener, held out",
        "expected",
    ]


@pytest.mark.slow
def test_one_node_and_no_other_reference(tmp_path):
    x = xr.DataArray(np.random.default_rng(0).normal(size=(3, 20, 24)), dims=("alpha", "row", "column"))
    x = x.assign_coords(alpha=xr.date_range("2000-02-29", periods=3, calendar="360_day", use_cftime=True))
    x[:, :5, :5] = np.nan
    page = run(tmp_path, 2 * x + 1, x[:1], samples=["row", "column"])
    assert "Not measured: no reference exists beyond the nodes" in page.text
    assert "no reference observed | estimate observed estimate alpha 2000-02-29 node, seen by the fit" in page.text
    assert "PSNR and SSIM Not measured: no reference is held out" in page.text
    pictures = json.loads((tmp_path / "out/metrics.json").read_text())["pictures"]
    assert pictures["held_out_psnr"] is pictures["held_out_ssim"] is None
    assert page.tags.count("img") == 3 + 2 + 3  # the plots, and each slider's layers


@pytest.mark.slow
def test_a_grid_of_alphas_with_many_complex_components(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(4, 2, 60, 3, 5)) + 1j * rng.normal(size=(4, 2, 60, 3, 5))
    x = xr.DataArray(values, {"p": [1.5, 0.5], "q": [0, 1, 2]}, ("a", "p", "sample", "q", "b"))
    nodes = [[p, q] for p in (0.5, 1.5) for q in (0, 2)]
    y = x + 0.1 * rng.normal(size=x.shape)
    page = run(tmp_path, y, x.transpose(), alpha=["p", "q"], net={"nodes": nodes})
    assert "3 of 20 components; magnitudes of complex values" in page.text
    assert "The 12 of 20 with the largest error" in page.text
    assert page.tags.count("img") == 3


def test_a_plot_that_cannot_be_made_does_not_fail_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(crops, "LARGEST_CHUNK_BYTES", 1)
    with pytest.warns(di.DaskinterpWarning, match="no plot of the signals"):
        page = run(tmp_path, *pair(), net={"every": 4})
    assert "too large to decode" in page.text
    assert page.tags.count("img") == 1


@pytest.mark.slow
def test_chromium_shows_a_variable_named_script_as_text(sensors, tmp_path):
    command = [*chromium(tmp_path), "--dump-dom", (sensors[0] / "report.html").as_uri()]
    loaded = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    page = Page(loaded.stdout)
    assert page.text.startswith("trial · daskinterp")
    assert "Observed <script>" in page.text
    assert "script" not in page.tags
    assert page.tags.count("img") == 3
    assert "Content Security Policy" not in loaded.stderr
