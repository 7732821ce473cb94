import csv
import os

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from daskinterp.errors import InputError, StorageError
from daskinterp.exports import csv_table, netcdf
from daskinterp.exports.csv_table import export_csv
from daskinterp.exports.netcdf import export_netcdf

both_exports = pytest.mark.parametrize("write", [export_csv, export_netcdf])


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(netcdf, "VALUES_PER_BLOCK", 4)
    monkeypatch.setattr(csv_table, "VALUES_PER_BLOCK", 8)


def estimate(dtype="float32", **coords):
    values = np.arange(12, dtype=dtype).reshape(2, 2, 3) / 10
    values[1, 0, 2] = np.nan
    usual = {
        "time": pd.date_range("2024-03-12", periods=2),
        "target": np.array(["CO", "NO2"], object),
        "step": pd.to_timedelta([0, 8, 16], "h"),
        "expected_error": ("target", [0.5, 0.25]),
        "extrapolated": ("time", [False, True]),
    }
    attrs = {"alpha": ["time"], "samples": ["step"], "complete": True, "provenance": '{"method": "local"}'}
    return xr.Dataset({"estimate": (("time", "target", "step"), values, {"units": "ppm"})}, usual | coords, attrs)


def stored(dataset, folder):
    chunks = {"estimate": {"chunks": (1,) * (dataset.estimate.ndim - 1) + (2,)}}
    dataset.to_zarr(folder / "estimate.zarr", consolidated=False, encoding=chunks)
    return folder / "estimate.zarr"


def rows(dataset, folder):
    export_csv(stored(dataset, folder), folder / "out.csv")
    with open(folder / "out.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


DAYS_360 = xr.date_range("2000-02-29", periods=2, calendar="360_day", use_cftime=True)


@pytest.mark.parametrize(
    "dataset",
    [estimate(), estimate("complex128", time=DAYS_360), estimate().drop_vars(["step", "target"])],
    ids=["table", "complex and cftime", "unlabelled"],
)
def test_netcdf_holds_the_estimate_and_its_provenance(tmp_path, dataset):
    export_netcdf(stored(dataset, tmp_path), tmp_path / "out.nc")
    copy = xr.load_dataset(tmp_path / "out.nc", auto_complex=True)
    xr.testing.assert_identical(copy.estimate, dataset.estimate)
    assert copy.attrs["provenance"] == dataset.attrs["provenance"]


def test_a_table_gets_its_timestamps_back(tmp_path):
    assert rows(estimate(), tmp_path) == [
        ["time", "CO", "NO2"],
        ["2024-03-12 00:00:00", "0.0", "0.3"],
        ["2024-03-12 08:00:00", "0.1", "0.4"],
        ["2024-03-12 16:00:00", "0.2", "0.5"],
        ["2024-03-13 00:00:00", "0.6", "0.9"],
        ["2024-03-13 08:00:00", "0.7", "1.0"],
        ["2024-03-13 16:00:00", "", "1.1"],
    ]


def test_text_cannot_become_a_formula_and_numbers_stay_numbers(tmp_path):
    texts = {"target": np.array(["=1+1", "é"], object), "step": np.array(["@a", " -b", "c,d"], object)}
    table = rows(estimate(time=[-1, 2], **texts), tmp_path)
    assert table[0] == ["time", "step", "'=1+1", "é"]
    assert [row[:2] for row in table[1:4]] == [["-1", "'@a"], ["-1", "' -b"], ["-1", "c,d"]]
    assert (tmp_path / "out.csv").read_bytes().startswith(b"\xef\xbb\xbf")


def test_complex_values_and_other_calendars_in_csv(tmp_path):
    dataset = estimate("complex128", time=DAYS_360, step=[0, 1, 2])
    dataset.estimate.values += 2j
    table = rows(dataset, tmp_path)
    assert table[0] == ["time", "step", "CO real", "CO imag", "NO2 real", "NO2 imag"]
    assert table[4][:2] == ["2000-02-30 00:00:00", "0"]
    assert list(map(float, table[4][2:])) == pytest.approx([0.6, 2, 0.9, 2])


def test_scattered_alphas_and_no_components(tmp_path):
    dataset = estimate(depth=("time", [5, 6]), salt=("time", [1.5, 2.5])).drop_vars("step")
    table = rows(dataset.assign_attrs(alpha=["depth", "salt"], samples=["step", "target"]), tmp_path)
    assert table[0] == ["depth", "salt", "step", "target", "estimate"]
    assert table[1:3] == [["5", "1.5", "0", "CO", "0.0"], ["5", "1.5", "0", "NO2", "0.3"]] and len(table) == 13


@both_exports
def test_a_failed_export_keeps_the_old_file(tmp_path, write):
    path = stored(estimate(), tmp_path)
    (tmp_path / "out").write_text("old")
    (path / "estimate/c/1/1/1").write_bytes(b"rubbish")
    with pytest.raises(StorageError, match="c/1/1/1"):
        write(path, tmp_path / "out")
    assert (tmp_path / "out").read_text() == "old" and sorted(os.listdir(tmp_path)) == [
        "estimate.zarr",
        "out",
    ]


@both_exports
def test_an_export_to_a_url_replaces_the_file(tmp_path, write):
    path, url = stored(estimate(), tmp_path), f"memory://{tmp_path.name}/out"
    fsspec.filesystem("memory").pipe(url, b"old")
    write(path, url)
    write(path, tmp_path / "out")
    assert fsspec.filesystem("memory").size(url) == (tmp_path / "out").stat().st_size


@both_exports
def test_unfinished_estimates_and_unsafe_targets_are_refused(tmp_path, write):
    with pytest.raises(InputError, match="unfinished"):
        write(stored(estimate().assign_attrs(complete=False), tmp_path / "a"), tmp_path / "out")
    path = stored(estimate(), tmp_path)
    for target in (tmp_path / "a", path / "zarr.json"):
        with pytest.raises(InputError, match="a file elsewhere"):
            write(path, target)


def test_times_that_are_known_to_be_utc_say_so(tmp_path):
    dataset = estimate()
    dataset.time.attrs["time_zone"] = "UTC"
    assert rows(dataset, tmp_path)[2][0] == "2024-03-12 08:00:00Z"
