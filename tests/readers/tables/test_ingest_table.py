import gzip
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from daskinterp.errors import DaskinterpWarning, InputError
from daskinterp.readers import signal_store
from daskinterp.readers.arrays.opening import open_signals
from daskinterp.readers.arrays.signatures import signal_signatures
from daskinterp.readers.tables import delimited, records
from daskinterp.readers.tables.table import ingest_table
from daskinterp.readers.tables.table_options import TableOptions
from tests.places import FIXTURES, ROOT

pytestmark = pytest.mark.filterwarnings("error")
DATA = Path(os.environ.get("DASKINTERP_DATA", ROOT.parent / "shared" / "data"))
TABLE = """\
Date,Time,Sensor A,Température,CO
2024-03-12,00:00,1200.5,-3.5,0.5
2024-03-12,12:00,1300,-200,0.75
2024-03-13,12:00,1400.25,2,
2024-03-14,00:00,1500,4,1.5
"""
HEADER, *ROWS = TABLE.splitlines(keepends=True)
OPTIONS = {
    "time": ["Date", "Time"],
    "observed": ["Sensor A", "Température"],
    "reference": ["CO"],
    "missing": ["-200"],
    "window": "day",
}
nan = np.nan
Y = [[[1200.5, 1300], [-3.5, nan]], [[nan, 1400.25], [nan, 2]], [[1500, nan], [4, nan]]]
X = [[[0.5, 0.75]], [[nan, nan]], [[1.5, nan]]]
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")


def ingested(folder, content, file="log.csv", **options):
    (folder / file).write_bytes(content.encode() if isinstance(content, str) else content)
    ingest_table(folder / file, folder / "out.zarr", TableOptions(**OPTIONS | options))
    return xr.load_dataset(folder / "out.zarr", engine="zarr")


def series(folder, rows, **options):
    text = "t,v\n" + "".join(f"{time},{value}\n" for time, value in rows)
    return ingested(folder, text, **{"time": ["t"], "observed": ["v"], "reference": []} | options).y[:, 0]


def dated(pattern):
    times = (pd.Timestamp(" ".join(row.split(",")[:2])) for row in ROWS)
    return HEADER + "".join(f"{time:{pattern}},{row.split(',', 2)[2]}" for time, row in zip(times, ROWS, strict=True))


def assert_is_the_sample(dataset):
    np.testing.assert_array_equal(dataset.y, Y)
    np.testing.assert_array_equal(dataset.x, X)
    np.testing.assert_array_equal(dataset.time, pd.date_range("2024-03-12", periods=3))
    np.testing.assert_array_equal(dataset.step, pd.to_timedelta([0, 12], "h"))
    assert dataset.has_reference.values.tolist() == [True, False, True]
    assert dataset.sensor.values.tolist() == ["Sensor A", "Température"]


SAME_TABLE = {
    "clean": TABLE,
    "byte-order mark": TABLE.encode("utf-8-sig"),
    "utf-16": TABLE.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": TABLE.encode("utf-16-be"),
    "code page": TABLE.encode("cp1252"),
    "decomposed accent": TABLE.replace("é", "e\u0301"),
    "old line ends": TABLE.replace("\n", "\r"),
    "decimal comma": EUROPEAN,
    "thousands": EUROPEAN.replace("1200,5", "1.200,5").replace("1300", "1.300").replace("1500", "1\xa0500"),
    "quoted thousands": TABLE.replace("1300", '"1,300"'),
    "marker with decimals": EUROPEAN.replace("-200", "-200,0"),
    "full-width digits": TABLE.replace("0.75", "\uff10\uff0e\uff17\uff15"),
    "other minus and blank": TABLE.replace("-3.5", "\u22123.5").replace(",2,", ",2,N/A"),
    "title, units and notes": f"sep=,\nSite 4\n\n{HEADER},,mV,°C,mg/m3\n{''.join(ROWS)}Logger 2\n",
    "empty rows, trailing separators": TABLE.replace("\n", ",,\n,,,,,,\n\n"),
    "case and spaces": TABLE.replace("Sensor A", " SENSOR_a ").replace(",", " , "),
    "unsorted, with a copy": HEADER + "".join(ROWS[::-1]) + HEADER + ROWS[1],
    "day first": dated("%d/%m/%Y,%H.%M.%S"),
    "month first": dated("%m/%d/%y,%I:%M %p"),
    "month names": dated("%d-%b-%Y,%H:%M"),
    "date with an idle midnight": dated("%Y-%m-%d 00:00:00,%H:%M"),
    "zones": TABLE.replace("00:00", "01:00+01:00").replace("12:00", "12:00Z"),
}


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
def test_a_table_as_people_save_it_gives_the_same_signals(tmp_path, content):
    assert_is_the_sample(ingested(tmp_path, content))


REFUSED = [
    (dated("%d/%m/%Y,%H:%M").replace("13/", "11/").replace("14/", "10/"), {}, "line 2.*--day-first or"),
    (dated("%d/%m/%Y,%H:%M").replace("14/03", "03/14"), {}, "line 5.*goes against line 4"),
    (dated("%d/%m/%Y,%H:%M"), {"day_first": False}, "line 4.*cannot have the month first"),
    (TABLE + "2024-03-12,12:00,1,2,3\n", {}, "line 6.*line 3.*--repeats"),
    (TABLE.replace("1300", "ERR"), {}, "line 3: 'ERR' in column 'Sensor A'"),
    (TABLE.replace("-3.5", "(3.5)"), {}, "line 2: .* in column 'Température' is not a finite"),
    (TABLE.replace("2024-03-12", "45363"), {}, "line 2.*--time-format.*'excel'"),
    (TABLE.replace("1300", "1e999"), {}, "line 3: '1e999'"),
    (TABLE.replace("1300", '"13,5"'), {}, "line 3.*--decimal"),
    (TABLE.replace("1300", "1300,5"), {}, "line 3: 6 fields"),
    (TABLE.replace("1300", '"1300'), {}, "line 3: a quote is never closed"),
    (HEADER.replace(",", ";") + "2024-03-12;00:00;1.234;2;3\n", {}, "line 2: in '1.234'.*--decimal"),
    (TABLE + "Total,,5,6,7\n", {}, "line 6: 'Total ' is not a date"),
    (TABLE.replace("14,00:00", "14,00:00Z"), {}, "line 5 has a time zone"),
    (TABLE.replace("2024-03-14", "9999-03-14"), {}, "stray date"),
    (TABLE + "x" * 2**21, {}, "line 6: over 1048576 characters"),
    (TABLE.replace("\n", ",CO\n", 1), {}, "could be column 5 .* or column 6"),
    (TABLE.encode("cp1252"), {"encoding": "utf-8"}, "Give --encoding"),
    (TABLE, {"observed": ["Sensor B"]}, "Did you mean 'Sensor A'"),
    (TABLE, {"window": "month"}, "fixed length"),
    (TABLE, {"window": "18h"}, "not a whole number of steps"),
    (TABLE, {"window": "week", "step": "1ms"}, "shorter --window"),
    (TABLE, {"window": "week", "whole_windows": True}, "no whole window"),
    (TABLE, {"start": "2025-01-01"}, "no rows from --start"),
    (TABLE, {"start": "01/02/2024"}, "--start cannot be"),
    (HEADER, {}, "no rows of data"),
    ("", {}, "is empty"),
    (b"PK\x03\x04", {}, "workbook"),
]


@pytest.mark.parametrize(("content", "options", "message"), REFUSED, ids=[case[2] for case in REFUSED])
def test_a_doubtful_table_is_refused_and_leaves_nothing(tmp_path, content, options, message):
    with pytest.raises(InputError, match=message):
        ingested(tmp_path, content, **options)
    assert os.listdir(tmp_path) == ["log.csv"]


def test_compressed_and_parquet_tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gz")
    assert_is_the_sample(ingested(folder, gzip.compress(TABLE.encode()), "log.csv.gz"))
    frame = pd.read_csv(folder / "log.csv.gz")
    frame.index = pd.DatetimeIndex(frame.Date + " " + frame.Time, tz="UTC", name="at").tz_convert("Asia/Tokyo")
    assert_is_the_sample(ingested(tmp_path_factory.mktemp("pq"), frame.to_parquet(), "a.parquet", time=["at"]))


@pytest.mark.parametrize(("repeats", "expected"), [("first", 1), ("last", 5), ("mean", 3)])
@pytest.mark.parametrize("cells", [2, 100])
def test_repeated_timestamps_follow_the_option(tmp_path, monkeypatch, repeats, expected, cells):
    monkeypatch.setattr(delimited, "CELLS_PER_BATCH", cells)
    rows = [("2024-03-12 00:00", 1), ("2024-03-12 12:00", 9), ("2024-03-12 00:00", 5)]
    assert series(tmp_path, rows, repeats=repeats).values.tolist() == [[expected, 9]]


def test_a_late_date_settles_the_order_of_shuffled_batches(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "CELLS_PER_BATCH", 20)
    monkeypatch.setattr(signal_store, "CHUNK_BYTES", 128)
    times = pd.date_range("2024-03-01 00:30", periods=52, freq="6h")
    order = [*np.random.default_rng(0).permutation(48), 48, 49, 50, 51]
    y = series(tmp_path, [(f"{times[i]:%d/%m/%Y %H:%M}", i) for i in order])
    np.testing.assert_array_equal(y, np.arange(52).reshape(13, 4))
    np.testing.assert_array_equal((y.time + y.step).values.ravel(), times)


def test_jitter_goes_to_the_nearest_step(tmp_path):
    rows = [("2024-03-11 23:59:58", 1), ("2024-03-12 01:00:03", 2), ("2024-03-12 01:59:59", 3)]
    assert series(tmp_path, rows, window="3h", step="1h").values.tolist() == [[1, 2, 3]]


def test_finer_rows_go_to_the_step_that_they_fall_in(tmp_path):
    rows = [(time, i) for i, time in enumerate(pd.date_range("2024-03-12", periods=8, freq="15min"))]
    assert series(tmp_path, rows, window="2h", step="1h", repeats="mean").values.tolist() == [[1.5, 5.5]]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [[nan, 0], [1, 2], [3, 4], [5, nan]]),
        ({"whole_windows": True}, [[1, 2], [3, 4]]),
        ({"start": "2024-03-12T12:00", "end": "2024-03-14"}, [[0, 1], [2, nan]]),
    ],
)
def test_the_span(tmp_path, options, expected):
    rows = [(time, i) for i, time in enumerate(pd.date_range("2024-03-12 12:00", periods=6, freq="12h"))]
    np.testing.assert_array_equal(series(tmp_path, rows, **options), expected)


@pytest.mark.parametrize(
    ("time_format", "times"),
    [
        ("unix", [1710201600, 1710244800]),
        ("excel", [45363, 45363.5]),
        ("excel", ["45363 00:00", "45363 12:00"]),
        ("%Y %j %H", ["2024 072 00", "2024 072 12"]),
    ],
)
def test_time_formats(tmp_path, time_format, times):
    y = series(tmp_path, zip(times, [1, 2], strict=True), time_format=time_format)
    assert y.values.tolist() == [[1, 2]] and y.time == np.datetime64("2024-03-12")


def test_a_store_of_format_version_1_still_opens():
    path = FIXTURES / "signal-store-v1"
    assert_is_the_sample(xr.Dataset({name: open_signals(path, name) for name in "yx"}))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "CELLS_PER_BATCH", 4000)
    monkeypatch.setattr(records, "ROWS_AT_ONCE", 4000)
    monkeypatch.setattr(signal_store, "CHUNK_BYTES", 2**16)
    monkeypatch.setattr("daskinterp.readers.tables.table._CHUNKS_AT_ONCE", 1)
    options = TableOptions(time=["t"], observed=["v"], window="day")

    def peak(rows):
        times = pd.date_range("2024-01-01", periods=rows, freq="min")
        pd.DataFrame({"t": times, "v": range(rows)}).to_csv(tmp_path / "log.csv")
        tracemalloc.start()
        ingest_table(tmp_path / "log.csv", tmp_path / "out.zarr", options, overwrite=True)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    small = peak(20_000)
    assert peak(200_000) < 1.3 * small


@pytest.mark.skipif(not (DATA / "air-quality.csv").exists(), reason="DASKINTERP_DATA has no air quality data")
def test_both_air_quality_files_give_the_same_weeks(tmp_path):
    sensors = ["PT08.S1(CO)", "PT08.S2(NMHC)", "PT08.S3(NOx)", "PT08.S4(NO2)", "PT08.S5(O3)", "T", "RH", "AH"]
    options = OPTIONS | {"observed": sensors, "reference": ["CO(GT)", "NOx(GT)", "NO2(GT)"], "window": "week"}
    table = pd.read_csv(DATA / "air-quality.csv", na_values=[-200])[6 : 6 + 55 * 168]
    for file in ("air-quality.csv", "air-quality-day-first.csv"):
        ingest_table(DATA / file, tmp_path / file, TableOptions(**options, whole_windows=True))
        for variable, names in (("y", sensors), ("x", options["reference"])):
            array = open_signals(tmp_path / file, variable)
            assert array.time[0] == np.datetime64("2004-03-11")
            np.testing.assert_array_equal(array, table[names].to_numpy().reshape(55, 168, -1).swapaxes(1, 2))


def test_the_index_of_a_pandas_table_goes_by_the_name_that_pandas_gives_it(tmp_path):
    assert_is_the_sample(ingested(tmp_path, TABLE.removeprefix("Date"), time=["Unnamed: 0", "Time"]))


def test_a_column_cannot_be_its_own_reference(tmp_path):
    with pytest.raises(InputError, match="'CO' is in both"):
        ingested(tmp_path, TABLE, observed=["Sensor A", "CO"])


def test_a_stray_date_gets_a_warning(tmp_path):
    with pytest.warns(DaskinterpWarning, match="from 2014-03-12.*stray date"):
        ingested(tmp_path, TABLE + "2014-03-12,00:00,1,2,3\n")


@pytest.mark.parametrize(("zone", "attrs"), [("", {}), ("+01:00", {"time_zone": "UTC"})])
def test_times_are_marked_as_utc_only_if_the_table_had_zones(tmp_path, zone, attrs):
    assert series(tmp_path, [(f"2024-03-12 0{hour}:00{zone}", 1) for hour in (3, 4)]).time.attrs == attrs


def test_a_table_that_has_grown_leaves_the_old_signals_as_they_were(tmp_path, monkeypatch):
    monkeypatch.setattr(signal_store, "CHUNK_BYTES", 8 * 24 * 4)
    options, found = TableOptions(time=["t"], observed=["v"], window="day"), []
    for days in (9, 14):
        times = pd.date_range("2024", periods=24 * days, freq="h", name="t")
        pd.DataFrame({"v": np.arange(len(times))}, times).to_csv(tmp_path / "log.csv")
        ingest_table(tmp_path / "log.csv", tmp_path / "out.zarr", options, overwrite=True)
        found.append(signal_signatures(tmp_path / "out.zarr", "y", alpha=["time"])[:9])
    assert (found[0] == found[1]).tolist() == [True] * 8 + [False]


def test_a_sensor_that_dies_gets_a_warning(tmp_path):
    rows = "".join(f"2024-03-{day},{time},1,,\n" for day in range(15, 23) for time in ("00:00", "12:00"))
    with pytest.warns(DaskinterpWarning, match=r"others are not: Température \(85%\)\."):
        ingested(tmp_path, TABLE + rows)
