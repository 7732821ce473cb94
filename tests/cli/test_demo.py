import json

import numpy as np
import pytest
import tifffile

from daskinterp.cli import demo
from daskinterp.synthetic import moving_objects
from tests.cli.test_cli import as_json, call, refusal


def test_the_clip_has_photon_noise_and_a_flash_of_two_frames():
    y, x = moving_objects(frames=20, rows=48, columns=64)
    assert y.dtype == np.uint16 and y.dims == x.dims == ("frame", "row", "column")
    assert float(((y - x) ** 2 / x).mean()) == pytest.approx(1, abs=0.03)
    assert np.flatnonzero(x[:, 12, 48] > 60).tolist() == [8, 9]
    assert y.identical(moving_objects(20, 48, 64)[0]) and not y.equals(moving_objects(20, 48, 64, seed=1)[0])


def test_the_background_drifts_and_a_disc_moves_another_way():
    first, last = moving_objects(frames=6, rows=100, columns=100)[1].values[[0, -1]]
    np.testing.assert_allclose(last[5:10, 40:80], first[:5, 50:90], atol=1e-3)
    np.testing.assert_allclose(last[35:45, 50:60], first[20:30, 10:20], atol=1e-3)
    assert first[20:30, 10:20].std() > 3


def test_both_demos_share_a_folder_and_keep_edits(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "run_until", lambda *_, **__: None)
    call("demo", tmp_path, "--kind", "frames")
    edited = (tmp_path / "frames.yaml").read_text().replace("0.9", "0.8")
    (tmp_path / "frames.yaml").write_text(edited)
    call("demo", tmp_path)
    call("demo", tmp_path, "--kind", "frames")
    assert (tmp_path / "demo.yaml").exists() and (tmp_path / "frames.yaml").read_text() == edited


def test_a_pipeline_of_the_same_name_is_left_alone(tmp_path):
    (tmp_path / "demo.yaml").write_text(demo._SENSORS)
    (tmp_path / "frames.yaml").write_text("mine")
    assert "not an earlier demo's folder" in refusal("demo", tmp_path, "--kind", "frames")
    assert (tmp_path / "frames.yaml").read_text() == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("has_tifffile", [True, False])
def test_the_frames_demo_cleans_the_clip_names_its_report_and_resumes(tmp_path, monkeypatch, has_tifffile):
    monkeypatch.setattr(demo, "find_spec", lambda _: has_tifffile)
    output = tmp_path / "frames-out"
    assert f"Open {output / 'report.html'} " in call("demo", tmp_path, "--kind", "frames").stdout
    assert (output / "report.html").read_text(encoding="utf-8").count('class="wipe"') == 2
    metrics = json.loads((output / "metrics.json").read_text())
    own, observed = metrics["pictures"], metrics["pictures"]["baselines"]["y itself"]
    assert metrics["held_out_signals"] == 5 and not {"16", "17"} & set(metrics["nodes"])
    assert own["held_out_psnr"] > observed["held_out_psnr"] + 5 and own["held_out_ssim"] > observed["held_out_ssim"]
    assert metrics["interval"] == {"level": 0.9, "held_out_coverage": pytest.approx(0.9, abs=0.06)}
    assert (tmp_path / "noisy.zarr").exists() != has_tifffile
    if has_tifffile:
        exported = tifffile.imread(output / "estimate.tif")
        assert exported.dtype == np.uint16 and np.mean((exported - moving_objects()[1].values) ** 2) < 6
    monkeypatch.setattr(demo, "find_spec", lambda _: not has_tifffile)
    assert as_json("demo", tmp_path, "--kind", "frames")["ran"] == {}
