import json
import os
import subprocess
import sys

import numpy as np
import pytest
import typer
import xarray as xr
from typer.testing import CliRunner

from daskinterp.cli.ingest import ingest
from daskinterp.errors import InputError, StorageError
from daskinterp.readers import signal_store
from daskinterp.readers.arrays.opening import open_signals
from daskinterp.readers.frames.recording import ingest_frames

pytestmark = pytest.mark.filterwarnings("error")
STACK = np.random.default_rng(0).integers(0, 256, (11, 16, 32), dtype="uint8")


def ingested(source, **options):
    ingest_frames(source, source.parent / "out.zarr", **options)
    return open_signals(source.parent / "out.zarr")


@pytest.fixture
def npy(tmp_path):
    np.save(tmp_path / "stack.npy", STACK)
    return tmp_path / "stack.npy"


@pytest.mark.parametrize(("chunk_bytes", "chunks"), [(2**21, [11, 16, 32]), (2048, [2, 16, 32]), (512, [1, 8, 32])])
def test_an_array_in_any_byte_and_axis_order_is_chunked_by_size(tmp_path, monkeypatch, chunk_bytes, chunks):
    monkeypatch.setattr(signal_store, "CHUNK_BYTES", chunk_bytes)
    np.save(tmp_path / "stack.npy", np.asfortranarray(STACK.astype(">u2")))
    array = ingested(tmp_path / "stack.npy")
    assert array.encoding["preferred_chunks"] == dict(zip(["frame", "row", "column"], chunks, strict=True))
    np.testing.assert_array_equal(array, STACK)
    attrs = xr.open_zarr(tmp_path / "out.zarr", consolidated=True).attrs
    assert (attrs["daskinterp_format"], attrs["daskinterp_format_version"], attrs["complete"]) == (
        "signals",
        1,
        True,
    )


def test_kept_frames_keep_their_numbers(npy):
    array = ingested(npy, name="x", dims=["time", "v", "u"], frames=9, keep="0,2::3")
    assert array.name == "x" and array.time.values.tolist() == [0, 2, 5, 8]
    np.testing.assert_array_equal(array, STACK[[0, 2, 5, 8]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "3,40"}, "none at 40"),
        ({"keep": "-1"}, "--keep cannot"),
        ({"dims": ["a", "b"]}, "needs 3 names"),
        ({"name": "row"}, "cannot be a name"),
        ({"name": "../y"}, "cannot be a name"),
    ],
)
def test_bad_options_leave_nothing(npy, options, message):
    with pytest.raises(InputError, match=message):
        ingested(npy, **options)
    assert os.listdir(npy.parent) == [npy.name]


def test_a_pickled_array_is_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}]]), allow_pickle=True)
    with pytest.raises(InputError, match="Python objects"):
        ingested(tmp_path / "a.npy")


def test_only_our_own_store_is_replaced_and_only_by_a_whole_one(npy):
    ingested(npy)
    with pytest.raises(InputError, match="--overwrite"):
        ingested(npy)
    with pytest.raises(InputError, match="none at 40"):
        ingested(npy, keep="1,40", overwrite=True)
    np.testing.assert_array_equal(open_signals(npy.parent / "out.zarr"), STACK)
    assert len(ingested(npy, frames=2, overwrite=True)) == 2
    (npy.parent / "notes.txt").write_text("mine")
    for target in (npy, npy.parent, npy.parent / "notes.txt"):
        with pytest.raises(InputError, match="Choose another path"):
            ingest_frames(npy, target, overwrite=True)
    assert sorted(os.listdir(npy.parent)) == ["notes.txt", "out.zarr", "stack.npy"]


def test_a_lost_chunk_is_not_a_black_frame(npy):
    array = ingested(npy)
    (npy.parent / "out.zarr/y/c/0/0/0").unlink()
    with pytest.raises(StorageError, match="c/0/0/0 is gone"):
        array.load()


def test_black_frames_appended_by_xarray_are_not_lost_chunks(npy):
    black = (ingested(npy) * 0).assign_coords(frame=range(11, 22))
    black.to_zarr(npy.parent / "out.zarr", append_dim="frame", consolidated=False)
    np.testing.assert_array_equal(open_signals(npy.parent / "out.zarr"), [*STACK, *black.values])


def test_an_image_folder_is_read_in_natural_order(tmp_path):
    images = pytest.importorskip("PIL.Image")
    (folder := tmp_path / "shots").mkdir()
    (folder / "._shot1.png").write_text("left by a Mac")
    for number, frame in enumerate(STACK):
        images.fromarray(frame).convert("RGB").save(folder / f"{'Shot' if number % 2 else 'shot'}{number}.png")
    np.testing.assert_array_equal(ingested(folder).isel(channel=1), STACK)
    np.testing.assert_allclose(ingested(folder, grey=True, overwrite=True), STACK, atol=1e-3)
    images.fromarray(STACK[0, :4]).save(folder / "shot11.png")
    with pytest.raises(InputError, match=r"shot11\.png has a frame of"):
        ingested(folder, overwrite=True)


@pytest.mark.parametrize(
    ("values", "options", "dims"),
    [
        (STACK, {"compression": "zlib"}, ()),
        (STACK, {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}}, ()),
        (STACK[:10].reshape(5, 2, 16, 32), {"imagej": True, "metadata": {"axes": "TZYX"}}, ("depth",)),
    ],
)
def test_tiff_stacks(tmp_path, values, options, dims):
    pytest.importorskip("tifffile").imwrite(tmp_path / "a.tif", values, **options)
    array = ingested(tmp_path / "a.tif")
    assert array.dims == ("frame", *dims, "row", "column")
    np.testing.assert_array_equal(array, values)


def test_a_tiff_written_page_by_page_is_one_stack_unless_cut_short(tmp_path):
    with pytest.importorskip("tifffile").TiffWriter(tmp_path / "a.tif") as writer:
        for frame in STACK:
            writer.write(frame)
    np.testing.assert_array_equal(ingested(tmp_path / "a.tif"), STACK)
    os.truncate(tmp_path / "a.tif", (tmp_path / "a.tif").stat().st_size // 2)
    with pytest.raises(InputError, match="Cannot read"):
        ingested(tmp_path / "a.tif", overwrite=True)


@pytest.mark.parametrize(("grey", "layout"), [(True, "gray"), (False, "rgb24")])
def test_video_equals_pyavs_frames(tmp_path, grey, layout):
    av = pytest.importorskip("av")
    with av.open(tmp_path / "a.mp4", "w") as container:
        stream = container.add_stream("mpeg4", rate=10, width=32, height=16)
        for frame in STACK:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "gray")))
        container.mux(stream.encode())
    with av.open(tmp_path / "a.mp4") as container:
        expected = [frame.to_ndarray(format=layout) for frame in container.decode(video=0)]
    np.testing.assert_array_equal(ingested(tmp_path / "a.mp4", grey=grey, frames=7), expected[:7])


def test_a_missing_extra_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    (tmp_path / "a.mp4").touch()
    with pytest.raises(InputError, match=r"pip install .*\[video\]"):
        ingested(tmp_path / "a.mp4")


def command(*arguments):
    app = typer.Typer()
    app.command()(ingest)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def test_the_command_tells_frames_from_tables(npy, tmp_path):
    assert "x (frame: 2, row: 16, column: 32)" in command(npy, tmp_path / "a", "--name", "x", "--keep", "1,4")
    printed = json.loads(command(npy, tmp_path / "json", "--frames", "3", "--json"))
    assert printed == {"store": str(tmp_path / "json"), "variables": {"y": {"frame": 3, "row": 16, "column": 32}}}
    (table := tmp_path / "log.csv").write_text('t,"a, left",b\n01/02/2024,1,-9\n01/03/2024,2,3\n')
    options = [
        "--time",
        "t",
        "--observed",
        '"a, left",b',
        "--window",
        "2D",
        "--missing",
        "-9",
        "--month-first",
    ]
    assert "y (time: 1, sensor: 2, step: 2)" in command(table, tmp_path / "b", *options)
    np.testing.assert_array_equal(open_signals(tmp_path / "b"), [[[1, 2], [np.nan, 3]]])
    with pytest.raises(InputError, match="--grey is for arrays"):
        command(table, tmp_path / "c", *options, "--grey")
    with pytest.raises(InputError, match="needs --time"):
        command(table, tmp_path / "c")


def test_the_command_imports_nothing_heavy_until_it_runs():
    code = "import sys, daskinterp.cli.ingest; print({'numpy', 'pandas', 'xarray', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.parametrize(("at", "expected"), [("2,9,16", [2, 9, 16]), ("10::20", [10, 30, 50])])
def test_at_numbers_a_stack_of_only_the_clean_frames(tmp_path, at, expected):
    np.save(tmp_path / "clean.npy", np.arange(12).reshape(3, 2, 2))
    ingest_frames(tmp_path / "clean.npy", tmp_path / "x.zarr", at=at)
    stored = xr.open_zarr(tmp_path / "x.zarr").y
    assert stored[stored.dims[0]].values.tolist() == expected
    assert stored.values.ravel().tolist() == list(range(12))


@pytest.mark.parametrize("at", ["2,9", "2,9,9", "1,2,3,4"])
def test_at_needs_one_number_for_each_frame(tmp_path, at):
    np.save(tmp_path / "clean.npy", np.zeros((3, 2, 2)))
    with pytest.raises(InputError, match="one for each"):
        ingest_frames(tmp_path / "clean.npy", tmp_path / "x.zarr", at=at)
    assert not (tmp_path / "x.zarr").exists()
