import base64
import hashlib
import io
import json
import re

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import daskinterp as di
from daskinterp.report import tables
from daskinterp.report.excerpts import Comparison
from daskinterp.report.wipes import wipe_of
from tests.report.browser import new_tab
from tests.report.test_report import MARKUP, Page, run

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
ROWS, COLUMNS = 16, 20


def decoded(text):
    return np.array(Image.open(io.BytesIO(base64.b64decode(text.rpartition(",")[2]))).convert("RGB"))


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    """Three frames, of which the middle one is held out. Alpha's name has markup in it."""
    folder, rng, alpha = tmp_path_factory.mktemp("clip"), np.random.default_rng(0), '"><i>t'
    x = xr.DataArray(rng.integers(40, 200, (3, ROWS, COLUMNS), np.uint8), {alpha: range(3)}, (alpha, "row", "column"))
    y = x + rng.normal(0, 30, x.shape)
    page = run(folder, y, x.assign_attrs(units=MARKUP), alpha=alpha, samples=["row", "column"], net={"nodes": [0, 2]})
    return folder / "out", page, y, x


def test_the_figures_are_those_of_the_held_out_frame(clip):
    output, page, y, x = clip
    found = json.loads((output / "metrics.json").read_text())["pictures"]
    assert (found["data_range"], found["data_range_from"], found["dims"]) == (255, "type", ["row", "column"])
    estimate = xr.open_zarr(output / "estimate.zarr").estimate
    for name, figures, frames in (("daskinterp", found, estimate), ("y itself", found["baselines"]["y itself"], y)):
        pair = x[1].values.astype(float), frames[1].values.astype(float)
        psnr = peak_signal_noise_ratio(*pair, data_range=255)
        ssim = structural_similarity(*pair, data_range=255, gaussian_weights=True, use_sample_covariance=False)
        assert (figures["held_out_psnr"], figures["held_out_ssim"]) == pytest.approx((psnr, ssim))
        assert f"{name} {psnr:.2f} {ssim:.3f}" in page.text
    assert "a data range of 255" in page.text


def test_a_perfect_match_has_an_infinite_psnr(clip):
    metrics = json.loads((clip[0] / "metrics.json").read_text())
    metrics["held_out_mse"], metrics["pictures"]["held_out_psnr"] = 0.0, None
    assert tables.similarities(metrics).rows[0][1] == "∞"


def test_the_policy_allows_the_one_script_and_names_stay_text(clip):
    output, page, *_ = clip
    source = (output / "report.html").read_text(encoding="utf-8")
    (script,) = re.findall("<script>(.*?)</script>", source, re.S)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    assert re.findall('script-src ([^;"]*)', source) == [f"'sha256-{digest}'"]
    assert '"><i>t' not in source and '"><i>t 1' in page.text
    assert all(link.startswith("data:image/png;base64,") for link in page.links)


def test_metrics_without_the_figures_still_make_a_page(clip):
    file, report = clip[0] / "metrics.json", clip[0] / "report.html"
    kept = {one: one.read_bytes() for one in (file, report)}
    try:
        file.write_text(json.dumps({key: one for key, one in json.loads(kept[file]).items() if key != "pictures"}))
        report.unlink()
        (file.parent / ".daskinterp/seals.json").unlink()  # as an earlier release left it
        di.run(clip[0].parent / "trial.yaml")
        text = Page(report.read_text(encoding="utf-8")).text
    finally:
        for one, content in kept.items():
            one.write_bytes(content)
    assert "PSNR" not in text and "observed | estimate" in text


@pytest.mark.parametrize("extra", [{}, {"channel": 3}, {"depth": 30}], ids=["grey", "colour", "volume"])
def test_a_layer_has_a_pixel_for_each_value_on_a_shared_scale(extra):
    sizes = {"alpha": 1, "row": ROWS, "column": COLUMNS, **extra}
    x = xr.DataArray(np.random.default_rng(0).integers(0, 2, tuple(sizes.values())).astype(float), dims=tuple(sizes))
    x[0, 2, 3] = np.nan
    samples = [dim for dim in sizes if dim not in ("alpha", "channel")]
    wipe = wipe_of(Comparison(1 - x, 0.25 + x / 2, x, "alpha", samples).excerpt(0))
    plane = np.atleast_3d(x[0].isel(depth=14, missing_dims="ignore").values)
    for name, levels in {"observed": 1 - plane, "estimate": 0.25 + plane / 2, "reference": plane}.items():
        expected = np.where(np.isnan(levels), (0xE9, 0xE2, 0xD4), 255 * levels)
        np.testing.assert_allclose(decoded(wipe.layers[name]), expected, atol=1.5)


@pytest.fixture
def tab(tmp_path):
    with new_tab(tmp_path) as opened:
        yield opened


def stage(tab):
    tab.value("document.querySelector('.stage').scrollIntoView({block: 'center'})")
    return tab.value("document.querySelector('.stage').getBoundingClientRect().toJSON()")


def on_screen(tab):
    """For each column of the picture, the initial of the layer whose very pixels the screen shows."""
    box, screen = stage(tab), decoded(tab.send("Page.captureScreenshot")["data"])
    # Away from the centre of each pixel, where smoothing would show, and below the labels.
    rows = (box["top"] + (np.arange(4, ROWS) + 0.3) * box["height"] / ROWS).astype(int)
    columns = (box["left"] + (np.arange(COLUMNS) + 0.3) * box["width"] / COLUMNS).astype(int)
    found = np.full(COLUMNS, "?")
    for name in ("observed", "estimate", "reference"):
        layer = decoded(tab.value(f"document.querySelector('.{name} img').src"))
        found[(screen[np.ix_(rows, columns)] == layer[4:]).all(axis=(0, 2))] = name[0]
    return "".join(found)


@pytest.mark.slow
def test_the_keyboard_and_the_mouse_move_the_slider(clip, tab):
    tab.open(clip[0] / "report.html", 1000)
    assert on_screen(tab) == 10 * "o" + 10 * "e"
    tab.value("document.querySelector('.wipe :checked').focus()")
    for keys, expected in [
        (["ArrowRight"], 10 * "e" + 10 * "r"),
        (["ArrowRight"], 10 * "o" + 10 * "r"),
        (["Tab", "End"], 20 * "o"),
        (["Home", *5 * ["ArrowRight"]], "o" + 19 * "r"),
    ]:
        for key in keys:
            tab.press(key)
        assert on_screen(tab) == expected
    box = stage(tab)
    for kind, share in (("mousePressed", 0.2), ("mouseMoved", 0.75)):
        at = {"x": box["left"] + share * box["width"], "y": box["top"] + 50}
        tab.send("Input.dispatchMouseEvent", type=kind, button="left", buttons=1, **at)
    assert on_screen(tab) == 15 * "o" + 5 * "r"


@pytest.mark.slow
def test_a_finger_moves_it_on_a_phone(clip, tab):
    tab.send("Emulation.setTouchEmulationEnabled", enabled=True)
    tab.open(clip[0] / "report.html", 360)
    assert tab.value("document.documentElement.scrollWidth") == 360
    box = stage(tab)
    for kind, share in (("touchStart", 0.8), ("touchMove", 0.5), ("touchMove", 0.25)):
        at = {"x": box["left"] + share * box["width"], "y": box["top"] + 50}
        tab.send("Input.dispatchTouchEvent", type=kind, touchPoints=[at])
    tab.send("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])
    assert on_screen(tab) == 5 * "o" + 15 * "e"


@pytest.mark.slow
def test_without_scripts_the_pair_can_still_be_chosen(clip, tab):
    tab.open(clip[0] / "report.html", 1000, scripts=False)
    assert tab.value("document.querySelector('[type=range]').offsetHeight") == 0
    tab.value("document.querySelector('.wipe :checked').focus()")
    tab.press("ArrowRight")
    assert on_screen(tab) == 10 * "e" + 10 * "r"
