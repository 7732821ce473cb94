"""TIFF, OME-Zarr and mp4, each read back by a library that did not write it."""

from fractions import Fraction
from xml.etree import ElementTree

import cv2
import ngff_zarr
import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image, ImageSequence

import daskinterp as di
from daskinterp.exports import picture_axes, tiff_stack
from daskinterp.readers.calibration import Calibration
from daskinterp.signals.lazy_arrays import combined, lazy_variable
from tests.picture_projects import AT, array_project, film, project_of, write_ome_zarr, write_video


def pages(path):
    with Image.open(path) as image:
        tags = dict(image.tag_v2)
        return np.array([np.array(page) for page in ImageSequence.Iterator(image)]), tags


def ome_pixels(tags):
    return ElementTree.fromstring(tags[270].encode("latin-1")).find(".//{*}Pixels").attrib


def ome_image(path):
    return ngff_zarr.from_ngff_zarr(str(path), validate=True).images[0]


def video(path):
    capture, frames = cv2.VideoCapture(str(path)), []
    while (read := capture.read())[0]:
        frames.append(read[1][..., ::-1])
    return np.array(frames, float), capture.get(cv2.CAP_PROP_FPS)


def test_a_hyperstack_keeps_its_axes_and_sizes_and_gets_its_interval(tmp_path, monkeypatch):
    monkeypatch.setattr(picture_axes, "BLOCK_BYTES", 3000)
    y, x = film(5, 2)
    metadata = {"axes": "TZCYX", "unit": "micron", "spacing": 1.5, "finterval": 0.25}

    def save(size):
        tifffile.imwrite(tmp_path / "noisy.tif", y, imagej=True, resolution=(1 / size, 2), metadata=metadata)

    save(0.2)
    tifffile.imwrite(tmp_path / "clean.tif", x[AT], imagej=True, metadata={"axes": "TZCYX"})
    project = project_of(tmp_path, export=["tiff", "ome-zarr"], estimate={"dtype": "uint16"}, interval=0.9)
    project.run()
    stored = xr.load_dataset(project.out / "estimate.zarr", engine="zarr")
    for name, stem in (("estimate", "estimate"), ("lower", "estimate_lower"), ("upper", "estimate_upper")):
        values, tags = pages(project.out / f"{stem}.tif")
        assert values.dtype == "uint16"
        np.testing.assert_array_equal(values.reshape(y.shape), stored[name])
        assert (tags[282], tags[283]) == (5, 2)
        assert {"frames=10", "slices=5", "channels=2", "unit=um", "spacing=1.5", "finterval=0.25"} <= {
            *tags[270].split()
        }
        image = ome_image(project.out / f"{stem}.ome.zarr")
        np.testing.assert_array_equal(image.data, stored[name].values.swapaxes(1, 2))
        assert list(image.dims) == list("tczyx")
        assert [image.scale[axis] for axis in "tzyx"] == [0.25, 1.5, 0.5, 0.2]
        assert [image.axes_units[axis] for axis in "tx"] == ["second", "micrometer"]

    save(0.1)
    assert {stage.split()[0] for stage in project.run()} == {"ingest", "export"}
    assert pages(project.out / "estimate.tif")[1][282] == 10
    project.set(interval=None).run()
    assert not list(project.out.glob("estimate_*"))


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_comes_back_as_it_came(tmp_path, version):
    y, x = film()
    scale, units = {"t": 40.0, "y": 110.0, "x": 120.0}, {"t": "millisecond", "y": "nanometer", "x": "nanometer"}
    write_ome_zarr(tmp_path / "y.ome.zarr", y[:, None, None], "tczyx", version, scale, units)
    metadata = {"axes": "TYX"}
    tifffile.imwrite(tmp_path / "clean.tif", x[AT], ome=True, metadata=metadata)
    project = project_of(tmp_path, observed="y.ome.zarr", export=["ome-zarr", "tiff", "mp4"])
    with pytest.warns(di.DaskinterpWarning, match="as black"):
        project.run()
    estimate, image = project.estimate().values, ome_image(project.out / "estimate.ome.zarr")
    assert (project.out / "estimate.ome.zarr/.zattrs").exists() == (version == "0.4")
    np.testing.assert_array_equal(image.data, estimate[:, None, None])
    assert scale.items() <= image.scale.items() and units.items() <= image.axes_units.items()
    values, tags = pages(project.out / "estimate.tif")
    np.testing.assert_array_equal(values, estimate)
    expected = {"SizeT": "10", "PhysicalSizeX": "120.0", "PhysicalSizeYUnit": "nm", "TimeIncrementUnit": "ms"}
    assert expected.items() <= ome_pixels(tags).items()
    frames, rate = video(project.out / "estimate.mp4")
    assert rate == 25
    assert np.abs(frames[..., 0] - 255 * (estimate - estimate.min()) / np.ptp(estimate)).mean() < 4


def test_an_ome_tiff_keeps_its_sizes(tmp_path):
    y, x = film()
    metadata = {"axes": "TYX", "PhysicalSizeX": 0.3, "PhysicalSizeY": 0.4, "TimeIncrement": 2.0}
    tifffile.imwrite(tmp_path / "noisy.tif", y, ome=True, metadata=metadata)
    tifffile.imwrite(tmp_path / "clean.tif", x[1])
    project_of(tmp_path, export="tiff", reference={"path": "clean.tif", "at": 1}).run()
    expected = {"PhysicalSizeX": "0.3", "PhysicalSizeY": "0.4", "PhysicalSizeXUnit": "µm", "TimeIncrement": "2.0"}
    assert expected.items() <= ome_pixels(pages(tmp_path / "out/estimate.tif")[1]).items()


def test_a_colour_video_keeps_its_rate_and_colours(tmp_path):
    y, x = (np.moveaxis(one, 1, -1) for one in film(3, dtype="uint8"))
    write_video(tmp_path / "y.mp4", y, Fraction(30000, 1001))
    project = array_project(tmp_path, y, x[AT], observed="y.mp4", export=["mp4", "tiff"], estimate={"dtype": "uint8"})
    project.run()
    frames, rate = video(project.out / "estimate.mp4")
    assert rate == pytest.approx(30000 / 1001)
    assert np.abs(frames - project.estimate().values).mean() < 5
    np.testing.assert_array_equal(pages(project.out / "estimate.tif")[0], project.estimate())


def test_an_odd_size_is_kept_and_a_foreign_file_is_left(tmp_path):
    y, x = film(dtype="uint8", size=(15, 23))
    project = array_project(tmp_path, y, x[AT], export="mp4", interval=0.9)
    project.run()
    assert np.abs(video(project.out / "estimate.mp4")[0][..., 1] - project.estimate().values).mean() < 3
    (project.out / "estimate_upper.tif").write_text("mine")
    with pytest.raises(di.InputError, match=r"estimate_upper\.tif, which no daskinterp run wrote"):
        project.set(export="tiff").run()
    assert (project.out / "estimate_upper.tif").read_text() == "mine"


def test_planes_are_read_a_block_at_a_time(monkeypatch):
    values, sizes = xr.Variable(("t", "z", "y", "x"), film(5)[0]), []
    monkeypatch.setattr(picture_axes, "BLOCK_BYTES", values[0, :2].nbytes)
    reader = combined(lambda part: sizes.append(part.nbytes) or part, [values], values.dtype)
    planes = picture_axes.planes(lazy_variable(values.dims, reader, {}, values.shape), "tz", "yx")
    np.testing.assert_array_equal(np.reshape(list(planes), values.shape), values)
    assert max(sizes) == picture_axes.BLOCK_BYTES


def test_a_large_stack_becomes_bigtiff(tmp_path, monkeypatch):
    values = film()[0]
    monkeypatch.setattr(tiff_stack, "CLASSIC_BYTES", values.nbytes)
    axes = {"T": "a", "Y": "b", "X": "c"}
    tiff_stack.write_tiff(xr.Variable(("a", "b", "c"), values), axes, Calibration(), tmp_path / "big.tif")
    assert (tmp_path / "big.tif").read_bytes()[:4] == b"II+\0"
    np.testing.assert_array_equal(pages(tmp_path / "big.tif")[0], values)


@pytest.mark.parametrize(
    ("shape", "dtype", "settings", "message"),
    [
        ((2, 4, 4), "f4", {"export": "mp4", "dims": ["frame", "depth", "row", "column"]}, "volumes"),
        ((4, 4, 2), "f4", {"export": "mp4"}, "2 channels"),
        ((50,), "f4", {"export": "tiff"}, "two or three sample dimensions"),
        ((4, 4), "c8", {"export": "ome-zarr"}, "complex"),
        ((4, 4), "c8", {"estimate": {"dtype": "uint8"}}, "complex"),
    ],
)
def test_what_cannot_suit_the_data_is_refused_before_the_fit(tmp_path, shape, dtype, settings, message):
    y, settings = np.ones((10, *shape), dtype), dict(settings)
    project = array_project(
        tmp_path, y, y[AT], observed={"path": "y.npy", "dims": settings.pop("dims", None)}, **settings
    )
    with pytest.raises(di.InputError, match=message):
        project.run()
    assert not project.out.exists()
