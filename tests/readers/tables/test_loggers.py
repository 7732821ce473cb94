"""Tables in the forms that loggers and stations write, each with its right reading."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from daskinterp.errors import DaskinterpWarning, InputError, caught_warnings
from daskinterp.readers.tables import delimited
from daskinterp.readers.tables.table import ingest_table
from daskinterp.readers.tables.table_options import TableOptions

pytestmark = pytest.mark.filterwarnings("error")
HOURS = pd.date_range("2026-05-04", periods=12, freq="h")


def text(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def read(folder, files, variable="y", **options):
    """The steps that have a value, by their times. `files` is one text, or several by their names."""
    for name, content in ({"log.csv": files} if isinstance(files, str) else files).items():
        (folder / "in" / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / "in" / name).write_text(content)
    ingest_table(
        folder / "in", folder / "out.zarr", TableOptions(**{"time": ["t"], "observed": ["v"]} | options), overwrite=True
    )
    array = xr.load_dataset(folder / "out.zarr", engine="zarr")[variable].transpose("time", "step", ...)
    table = pd.DataFrame(
        array.values.reshape(array.time.size * array.step.size, -1), (array.time + array.step).values.ravel()
    )
    return table.dropna(how="all")


def assert_reads(found, times, *columns):
    np.testing.assert_array_equal(found.index, times)
    np.testing.assert_allclose(found.values.T, columns)


def test_daily_files_with_no_last_newline_an_empty_one_and_notes(tmp_path):
    times = pd.date_range("2026-05-04", periods=72, freq="h")
    files = {
        f"2026/{day}.csv": text(
            "t,v", [(f"{times[at]:%Y/%m/%dT%H:%M:%S}z", at) for at in range(24 * day, 24 * day + 24)]
        )
        for day in range(3)
    }
    files |= {"2026/3.csv": "", "2026/4.csv": "t,v\n", "README.txt": "By the shed", "._0.csv": "junk"}
    assert_reads(read(tmp_path, files), times, range(72))


def test_files_that_overlap_count_each_reading_once(tmp_path):
    rows = [(time, at**2) for at, time in enumerate(pd.date_range("2026-05-04", periods=12, freq="15min"))]
    found = read(tmp_path, {"a.csv": text("t,v", rows[:7]), "b.csv": text("t,v", rows[5:])}, step="1h")
    assert_reads(found, HOURS[:3], (np.arange(12) ** 2).reshape(3, 4).mean(axis=1))


def test_a_late_file_settles_the_order_of_day_and_month(tmp_path):
    files = {
        f"{day:02}.csv": text("t,v", [(f"{day:02}/05/2026 {hour}:00", day) for hour in (0, 12)])
        for day in range(11, 14)
    }
    assert_reads(read(tmp_path, files), pd.date_range("2026-05-11", periods=6, freq="12h"), [11, 11, 12, 12, 13, 13])


LONG = text(
    "t,site,parameter,value,unit",
    [
        (time, site, name, at + base, unit)
        for at, time in enumerate(HOURS)
        for site in "AB"
        for name, base, unit in (("o3", 30, "ppb"), ("temp", 15, "C"))
    ],
)


def test_a_long_table_is_never_averaged_across_its_quantities(tmp_path):
    with pytest.raises(InputError, match="--names 'parameter' and --values 'value'") as refusal:
        read(tmp_path, LONG, observed=["value"])
    assert "mean" not in str(refusal.value)
    long = {"names": "parameter", "values": "value", "observed": ["temp", "O3"]}
    with pytest.raises(InputError, match=r"--device 'site'.*--where site=A"):
        read(tmp_path, LONG, **long)
    assert_reads(read(tmp_path, LONG, where={"site": ["B"]}, **long), HOURS, 15 + np.arange(12), 30 + np.arange(12))
    with pytest.raises(InputError, match=r"has 'C' for 'site'. It has: A, B"):
        read(tmp_path, LONG, where={"site": ["C"]}, **long)
    with pytest.raises(InputError, match=r"no 'parameter' of no2. Its others are: temp"):
        read(tmp_path, LONG, where={"site": ["A"]}, **long | {"observed": ["o3", "no2"]})


@pytest.mark.parametrize("layout", ["in turn", "one after another", "a folder each"])
def test_devices_are_never_averaged_together(tmp_path, layout):
    times = pd.date_range("2026-05-04", periods=48, freq="15min")
    rows = {
        unit: [(time + pd.Timedelta(seconds=late), unit, late) for time in times]
        for unit, late in (("n9", 0), ("n10", 11))
    }
    files = text("t,unit,v", sorted(rows["n9"] + rows["n10"]) if layout == "in turn" else rows["n9"] + rows["n10"])
    if layout == "a folder each":
        files = {f"{unit}/day.csv": text("t,unit,v", own) for unit, own in rows.items()}
    with pytest.raises(InputError, match="--device"):
        read(tmp_path, files, step="1h")
    device = "(folder)" if layout == "a folder each" else "unit"
    assert_reads(read(tmp_path, files, step="1h", device=device), HOURS, [0] * 12, [11] * 12)


def test_a_zone_in_the_header(tmp_path):
    rows = [(at, f"{time:%m/%d/%y %I:%M:%S %p}", at) for at, time in enumerate(HOURS + pd.Timedelta(days=10))]
    found = read(tmp_path, text('"Plot: barn"\n"#","Date Time, GMT+05:30","v"', rows), time=["Date Time"])
    assert_reads(found, HOURS + pd.Timedelta(days=10, hours=-5.5), range(12))


@pytest.mark.parametrize("start", ["2026-03-28 22:00", "2026-10-24 22:00"])
@pytest.mark.parametrize("step", ["20min", "1h"])
@pytest.mark.parametrize("form", ["key", "key, newest first", "column", "values", "offsets"])
def test_both_changes_of_the_clocks(tmp_path, monkeypatch, start, step, form):
    monkeypatch.setattr(delimited, "CELLS_PER_BATCH", 5)
    utc = pd.date_range(start, periods=16, freq=step)
    pattern = {"column": "%F %R,%Z", "values": "%F %R %Z,", "offsets": "%F %R%z,"}.get(form, "%F %R,")
    rows = list(zip(utc.tz_localize("UTC").tz_convert("Europe/Berlin").strftime(pattern), range(16), strict=True))
    options = {"zone": "Europe/Berlin"} if "key" in form else {}
    assert_reads(read(tmp_path, text("t,tz,v", rows[::-1] if "newest" in form else rows), **options), utc, range(16))


def test_local_times_that_cannot_be_are_refused_with_their_cause(tmp_path):
    autumn = pd.date_range("2026-11-01 03:00", periods=12, freq="30min", tz="UTC").tz_convert("America/Chicago")
    with pytest.raises(InputError, match=r"clocks go back. Give --zone"):
        read(tmp_path, text("t,v", zip(autumn.strftime("%F %R"), range(12), strict=True)))
    named = text("t,v", zip(autumn.strftime("%F %R %Z"), range(12), strict=True))
    with pytest.raises(InputError, match="CST can be read two ways"):
        read(tmp_path, named)
    assert_reads(read(tmp_path, named, zone="America/Chicago"), autumn.tz_convert(None), range(12))
    with pytest.raises(InputError, match=r"never was in America/Chicago.*its offset"):
        read(tmp_path, text("t,v", [(f"2026-03-08 0{hour}:00", 1) for hour in range(5)]), zone="America/Chicago")
    with pytest.raises(InputError, match="Did you mean 'America/Chicago'"):
        read(tmp_path, named, zone="Chicago")


@pytest.mark.parametrize("title", ["", "All data GMT hour ending\n"])
def test_hours_that_end_at_24(tmp_path, title):
    rows = [(f"2026-05-0{4 + at // 24}", f"{at % 24 + 1:02}:00", "No data" if at == 3 else at) for at in range(48)]
    with pytest.warns(DaskinterpWarning, match="mark the end"):
        found = read(tmp_path, title + text("d,t,v", rows) + "\n\nEnd\n", time=["d", "t"])
    assert_reads(found, pd.date_range("2026-05-04", periods=48, freq="h").delete(3), np.delete(np.arange(48), 3))


def test_a_reference_stamped_at_its_end_beside_faster_rows(tmp_path):
    values = np.random.default_rng(0).uniform(5, 40, 12).round(1)
    rows = [
        (hour + pd.Timedelta(minutes=late), *(("", value) if late == 60 else (value, "")))
        for hour, value in zip(HOURS, values, strict=True)
        for late in (7, 27, 47, 60)
    ]
    with pytest.warns(DaskinterpWarning, match=r"moved 1h earlier.*--stamps end"):
        read(tmp_path, text("t,v,r", rows), reference=["r"])
    for variable in "yx":
        assert_reads(read(tmp_path, text("t,v,r", rows), variable, reference=["r"], stamps="end"), HOURS, values)


@settings(max_examples=12)
@given(st.integers(0, 999), st.sampled_from([45, 119.3, 148]), st.sampled_from(["start", "end"]))
def test_faster_rows_are_averaged_as_pandas_does_whatever_their_jitter(tmp_path_factory, seed, period, stamps):
    rng = np.random.default_rng(seed)
    times = HOURS[0] + pd.to_timedelta((period * np.arange(1, 400) + rng.uniform(-2, 2, 399)).round(), "s")
    series = pd.Series(rng.normal(size=399).round(3), times).drop(times[130 : 130 + rng.integers(40)])
    hourly = series.resample("h", closed="right" if stamps == "end" else "left")
    with caught_warnings():
        found = read(tmp_path_factory.mktemp("jitter"), text("t,v", series.items()), step="1h", stamps=stamps)[0]
    np.testing.assert_allclose(found, hourly.mean()[found.index])
    share = hourly.count() * period / 3600
    assert set(share.index[share > 0.8]) <= set(found.index) <= set(share.index[share > 0.68])


@pytest.mark.parametrize("coverage, kept", [(None, [0, 1, 3]), (0.5, [0, 1, 2, 3]), (1, [0, 3])])
def test_a_step_with_too_few_readings_is_missing(tmp_path, coverage, kept):
    times = pd.date_range("2026-05-04", periods=16, freq="15min").delete([5, 9, 10])
    assert_reads(
        read(tmp_path, text("t,v", [(time, 1) for time in times]), step="1h", coverage=coverage),
        HOURS[kept],
        [1] * len(kept),
    )


@pytest.mark.parametrize("kind", ["slower from the third day", "bursts"])
def test_loggers_that_change_their_rate_or_wake_in_bursts_lose_no_step(tmp_path, kind):
    times = pd.date_range("2026-05-04", periods=2 * 720, freq="2min").append(
        pd.date_range("2026-05-06", periods=144, freq="10min")
    )
    if kind == "bursts":
        times = pd.DatetimeIndex(
            [
                time + pd.Timedelta(seconds=late)
                for time in pd.date_range("2026-05-04", periods=432, freq="10min")
                for late in range(5)
            ]
        )
    assert len(read(tmp_path, text("t,v", [(time, 1) for time in times]), step="1h")) == 72


def test_rows_of_events_cost_no_reading(tmp_path):
    rows = [(time, at, "") for at, time in enumerate(HOURS)] + [
        (HOURS[2] + pd.Timedelta(seconds=77), "", "door"),
        (HOURS[5], "", "host"),
    ]
    assert_reads(read(tmp_path, text("t,v,event", sorted(rows, key=lambda row: row[0]))), HOURS, range(12))


@pytest.mark.parametrize("marker", [-999, -9999.0, -200, 9999])
def test_a_marker_that_is_not_named_is_missing_with_a_warning(tmp_path, marker):
    rows = list(zip(pd.date_range("2026-05-04", periods=8, freq="15min"), [1, 2, marker, 3, 4, 4, 4, 4], strict=True))
    with pytest.warns(DaskinterpWarning, match=f"is {marker:g} in 1 row.*taken as missing"):
        assert_reads(read(tmp_path, text("t,v", rows), step="1h"), HOURS[:2], [2, 4])
    assert_reads(read(tmp_path, text("t,v", rows), step="1h", missing=[str(marker)]), HOURS[:2], [2, 4])


def test_a_value_that_only_looks_like_a_marker_is_kept(tmp_path):
    assert_reads(
        read(tmp_path, text("t,v", zip(HOURS[:3], [998, 999, 1001], strict=True))), HOURS[:3], [998, 999, 1001]
    )
    with pytest.warns(DaskinterpWarning, match=r"-200.*are kept"):
        assert_reads(
            read(tmp_path, text("t,v", zip(HOURS[:3], [-190, -200, -210], strict=True))), HOURS[:3], [-190, -200, -210]
        )


def test_a_year_of_two_digits_at_the_front(tmp_path):
    one_day = text("t,v", [(f"{time:%y/%m/%d %R}", 1) for time in HOURS + pd.Timedelta(days=13)])
    with pytest.raises(InputError, match="--day-first or --year-first"):
        read(tmp_path, one_day)
    assert read(tmp_path, one_day, year_first=True).index[0] == pd.Timestamp("2026-05-17")
    times = pd.date_range("2026-05-17", periods=6, freq="12h")
    for pattern in ("%y/%m/%d %R", "%d/%m/%y %R"):
        assert_reads(read(tmp_path, text("t,v", [(time, 1) for time in times.strftime(pattern)])), times, [1] * 6)


def test_two_columns_of_one_name(tmp_path):
    content = text("t,t,v,v", [(at, time, at, 2 * at) for at, time in enumerate(HOURS)])
    with pytest.raises(InputError, match=r"Call the second 'v.1'"):
        read(tmp_path, content)
    assert_reads(read(tmp_path, content, observed=["v.1"]), HOURS, range(0, 24, 2))


def test_infinity_from_a_campbell_logger_is_missing(tmp_path):
    rows = [(f'"{time}"', at, {3: '"INF"', 4: '"-INF"', 5: '"NAN"'}.get(at, at)) for at, time in enumerate(HOURS)]
    found = read(tmp_path, {"a.dat": text('"TOA5","mast"\n"t","RECORD","v"\n"TS","RN","V"\n"","","Smp"', rows)})
    assert_reads(found, HOURS.delete([3, 4, 5]), np.delete(np.arange(12), [3, 4, 5]))


@pytest.mark.parametrize("padding", ["", "\0" * 40])
def test_a_line_that_a_loss_of_power_cut_is_left_out(tmp_path, padding):
    rows = [(time, f"2{padding}") if at == 4 else (time, 20 + at, 50) for at, time in enumerate(HOURS)]
    with pytest.warns(DaskinterpWarning, match="line 6: the row ends early"):
        assert_reads(read(tmp_path, text("t,v,w", rows)), HOURS.delete(4), np.delete(np.arange(20, 32), 4))


def test_rows_that_habitually_end_early_are_kept(tmp_path):
    assert_reads(read(tmp_path, text("t,v,event", [(time, 1) for time in HOURS])), HOURS, [1] * 12)


def test_a_workbook_with_a_title_dates_and_hours(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Data")
    for row in (
        ["Station 7"],
        [],
        ["d", "t", "v"],
        *([time.date(), time.time(), at + 0.5] for at, time in enumerate(HOURS)),
    ):
        sheet.append(row)
    sheet.append([HOURS[0].date(), datetime.timedelta(hours=12), "n/a"])
    (tmp_path / "in").mkdir()
    book.save(tmp_path / "in/station.xlsx")
    assert_reads(read(tmp_path, {}, time=["d", "t"]), HOURS, np.arange(12) + 0.5)
    with pytest.raises(InputError, match=r"no sheet 'Dta'. Did you mean 'Data'"):
        read(tmp_path, {}, time=["d", "t"], sheet="Dta")
