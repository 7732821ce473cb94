"""A pipeline names pictures, ingests them when it must, and pairs their frames only as it is told."""

import json
import logging
import pickle
from fractions import Fraction

import numpy as np
import pytest
import tifffile
from PIL import Image
from typer.testing import CliRunner

import daskinterp as di
from daskinterp.cli import app
from daskinterp.pipeline.config import load_pipeline
from daskinterp.pipeline.data import Data
from daskinterp.pipeline.progress import Progress
from daskinterp.pipeline.resume.output import Output
from daskinterp.pipeline.running import select_and_suggest
from daskinterp.pipeline.stages.ingesting import ingest
from tests.picture_projects import AT, array_project, film, project_of, write_ome_zarr, write_video
from tests.projects import stamps

PLANE = ("frame", "row", "column")


def ingested(project):
    """The inputs after the ingest alone, which must have the layout that their headers promised."""
    before = Data(load_pipeline(project.file))
    promised = [(one.array.sizes, one.array.dtype, one.array.encoding) for one in (before.y, before.x)]
    ingest(before, Output(before.given.output.location), Progress(), lambda: None)
    data = before.reopened()
    assert [(one.array.sizes, one.array.dtype, one.array.encoding) for one in (data.y, data.x)] == promised
    assert (len(data.signatures["y"]), len(data.signatures["x"])) == (len(data.y), len(data.x))
    return data


@pytest.mark.parametrize(
    ("inner", "axes", "options", "dims"),
    [
        ((), None, {"byteorder": ">", "bigtiff": True, "photometric": "minisblack"}, PLANE),
        ((), "ZYX", {"imagej": True}, PLANE),
        ((2,), "TZYX", {"imagej": True, "truncate": True}, ("frame", "depth", "row", "column")),
        ((5, 2), "TZCYX", {"imagej": True}, ("frame", "depth", "channel", "row", "column")),
        ((2,), "CTYX", {"ome": True, "compression": "zlib"}, ("frame", "channel", "row", "column")),
    ],
)
@pytest.mark.parametrize("at", [AT, [7]])
def test_a_tiff_gives_its_axes_their_roles(tmp_path, inner, axes, options, dims, at):
    y, x = film(*inner)
    for name, values in (("noisy", y), ("clean", x[at])):
        values = values.swapaxes(0, 1) if axes == "CTYX" else values
        tifffile.imwrite(tmp_path / f"{name}.tif", values, metadata=axes and {"axes": axes}, **options)
    data = ingested(project_of(tmp_path, reference={"path": "clean.tif", "at": at}))
    assert data.y.array.dims == data.x.array.dims == dims
    assert data.names == {"alpha": ("frame",), "samples": tuple(dim for dim in dims[1:] if dim != "channel")}
    assert data.x.array.frame.values.tolist() == at
    np.testing.assert_array_equal(data.y.array, y)
    np.testing.assert_array_equal(data.x.array, x[at])


def test_three_frames_saved_as_the_colours_of_one_page_are_three_frames(tmp_path):
    y, x = film()
    tifffile.imwrite(tmp_path / "noisy.tif", y)
    tifffile.imwrite(tmp_path / "clean.tif", x[AT], photometric="rgb", planarconfig="separate")
    sent_to_a_worker = pickle.loads(pickle.dumps(ingested(project_of(tmp_path)).x.array))
    np.testing.assert_array_equal(sent_to_a_worker, x[AT])


def test_each_file_of_a_pattern_of_volumes_is_one_frame(tmp_path):
    y, x = film(5)
    for number, volume in enumerate(y):
        tifffile.imwrite(tmp_path / f"t{number + 5}.tif", volume, imagej=True, metadata={"axes": "ZYX"})
    tifffile.imwrite(tmp_path / "clean.tif", x[3])
    data = ingested(project_of(tmp_path, observed="t*", reference={"path": "clean.tif", "at": 3}))
    assert data.names["samples"] == ("depth", "row", "column")
    np.testing.assert_array_equal(data.y.array, y)
    np.testing.assert_array_equal(data.x.array, x[[3]])


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_is_read_where_it_lies(tmp_path, version):
    y, x = film()
    write_ome_zarr(tmp_path / "y.ome.zarr", y[:, None, None], "tczyx", version)
    write_ome_zarr(tmp_path / "x.ome.zarr", x[4], "yx", version)
    data = ingested(project_of(tmp_path, observed="y.ome.zarr", reference={"path": "x.ome.zarr", "at": [4]}))
    assert data.y.array.dims == PLANE and not (tmp_path / "out").exists()
    np.testing.assert_array_equal(data.y.array[[2, 5], 3], y[[2, 5], 3])
    np.testing.assert_array_equal(data.x.array, x[[4]])


def test_ome_zarr_under_its_own_names_is_still_plain_zarr(tmp_path):
    write_ome_zarr(tmp_path / "y.ome.zarr", film()[0], "tyx", "0.5")
    level = {"path": "y.ome.zarr", "variable": "s1"}
    data = ingested(project_of(tmp_path, observed=level, reference=level, alpha="t", samples=["y", "x"]))
    assert data.y.array.sizes == {"t": 10, "y": 8, "x": 12}


def test_a_colour_video_can_be_grey_and_cut_short(tmp_path):
    y = np.moveaxis(film(3, dtype="uint8")[1], 1, -1)
    write_video(tmp_path / "y.mkv", y, Fraction(30))
    grey = {"path": "y.mkv", "grey": True, "frames": 6}
    data = ingested(project_of(tmp_path, observed=grey, reference=grey))
    np.testing.assert_allclose(data.y.array, y[:6] @ [0.299, 0.587, 0.114], atol=5)
    assert ingested(project_of(tmp_path, observed="y.mkv", reference="y.mkv")).y.array.shape == y.shape


@pytest.mark.lengthy
def test_a_folder_is_ingested_again_only_when_it_changes(tmp_path, caplog):
    y, x = film(dtype="uint8", frames=11)
    (tmp_path / "shots").mkdir()
    for number in range(10):
        Image.fromarray(y[number]).save(tmp_path / f"shots/{number}.png")
    Image.fromarray(x[4]).save(tmp_path / "clean.tif")
    project = project_of(tmp_path, observed="shots", reference={"path": "clean.tif", "at": [4]})
    plan = json.loads(CliRunner().invoke(app, ["plan", str(project.file), "--json"]).stdout)
    assert (plan["signals"], plan["nodes"], plan["ingest"][0]["bytes"]) == (10, 1, y[:10].nbytes)
    assert set(project.states().values()) == {"missing"} and not project.out.exists()

    with caplog.at_level(logging.INFO, "daskinterp"):
        assert project.run()["ingest"]["frames"] == 11
    assert "ingest: 1 of 11 frames" in caplog.text
    assert project.estimate().dtype == "float32"
    assert np.mean((project.estimate().values - x[:10]) ** 2) < 20
    assert project.run() == {}

    Image.fromarray(y[10]).save(tmp_path / "shots/10.png")
    before = stamps(project.out, "*")
    assert project.states()["ingest"] == project.states()["apply"] == "stale"
    assert stamps(project.out, "*") == before
    assert project.run()["ingest"]["frames"] == len(project.estimate()) == 11
    assert list(project.set(reference={"path": "clean.tif", "at": [5]}).run()) == ["fit", "apply"]


def test_select_suggests_frames_before_any_reference_exists(tmp_path):
    tifffile.imwrite(tmp_path / "noisy.tif", film()[0])
    data = Data(load_pipeline(project_of(tmp_path, reference="clean.tif").file))
    assert len(select_and_suggest(data, 2, "signal", Progress())["suggested"]["next"]) == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"reference": "x.npy"}, r"has 3 frame\(s\), .* has 10\. Say which .* at: \["),
        ({"reference": {"path": "x.npy", "at": [1, 2]}}, "one for each"),
        ({"reference": {"path": "x.npy", "at": [1, 2, 10]}}, "frames 0 to 9"),
        ({"reference": {"path": "x.npy", "at": [1, 2, 2]}}, "given twice"),
        ({"reference": {"path": "large.npy", "at": AT}}, "one size"),
        ({"reference": "absent.tif"}, "does not exist"),
        ({"observed": {"path": "y.npy", "variable": "y"}}, "Remove `variable`"),
        ({"observed": {"path": "y.npy", "dims": ["a", "b"]}}, "Give 3"),
        ({"observed": "broken.tif"}, r"Cannot read .*broken\.tif"),
    ],
)
def test_bad_pictures_are_refused_before_anything_is_written(tmp_path, settings, message):
    y, x = film()
    np.save(tmp_path / "large.npy", film(size=(20, 30))[1][AT])
    (tmp_path / "broken.tif").write_text("not a picture")
    project = array_project(tmp_path, y, x[AT], **settings)
    with pytest.raises(di.InputError, match=message):
        project.run()
    assert not project.out.exists()
