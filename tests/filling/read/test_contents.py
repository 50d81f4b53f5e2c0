"""What a column is, is told by what it holds. Its name only breaks a tie."""

import gzip
import tracemalloc

import numpy as np
import openpyxl
import pandas as pd
import polars
import pytest
import xarray as xr
from scenes import observed

from golfjax._filling.read.tables import files

DAYS = pd.date_range("2023-03-01", periods=40, name="date")
VALUES = np.random.default_rng(0).uniform(5, 25, (40, 2)).round(2)
GAPS = np.isin(np.arange(40), [7, 8, 30])
GAPPY = np.where(GAPS, np.nan, VALUES[:, 0])
MISLEADING = ["T", "t", "LEVEL", "Depth to water", "y", "x", "z", "HR", "band", "lat", "Second"]


@pytest.fixture
def read(tmp_path):
    def arrays(table, name="a.csv", **options):
        path = tmp_path / name
        path.write_text(table if isinstance(table, str) else table.to_csv())
        return {own.name: own.array for own in observed(path, **options).quantities}

    return arrays


@pytest.mark.parametrize("seed", range(30))
def test_misleading_names_change_nothing(seed, read):
    rng = np.random.default_rng(seed)
    names = [str(rng.choice(MISLEADING)), "flow"][:: rng.choice([-1, 1])]
    hours = pd.date_range("2023-03-01", periods=40, freq="h", name=str(rng.choice(["time", "ds"])))
    table = pd.DataFrame(VALUES * 4, hours, names).mask(GAPS[:, None] & (rng.random(2) < 0.7))
    found = read(table.sample(frac=1, random_state=seed) if seed % 2 else table)
    assert list(found) == names
    np.testing.assert_array_equal(np.transpose(list(found.values())), table)


def test_with_no_time_the_rows_keep_their_order(read):
    table = pd.DataFrame({"voltage": VALUES[:, 1] + np.arange(40) / 1e4, "current": GAPPY})
    np.testing.assert_array_equal(read(table.to_csv(index=False))["current"], GAPPY)


def test_weekdays_flags_and_repeated_remarks_are_not_filled(read):
    flags = np.where(GAPS, np.nan, np.arange(40) % 2)
    table = pd.DataFrame(
        {"Day": DAYS.day_name(), "v": GAPPY, "qc_flag": flags, "a": "V", "b": "V"}, DAYS
    )
    found = read(table.rename(columns={"a": "status", "b": "status"}))
    assert list(found) == ["v"] and found["v"].squeeze().shape == (40,)


def test_counts_beside_dates_are_no_hours(read):
    table = pd.DataFrame({"count": np.arange(80) * 7 % 23 + 1, "site": np.repeat(["a", "b"], 40)})
    found = read(table.set_index(DAYS.append(DAYS)).assign(effort=VALUES.ravel()))
    np.testing.assert_array_equal(found["count"].T.values.ravel(), table["count"])


@pytest.mark.parametrize(
    ("name", "values", "marker", "is_gap"),
    [
        ("discharge", VALUES[:, 0] * 3000, -999, True),
        ("relative_humidity", VALUES[:, 0] + 30, 99, False),
        ("SpO2", np.arange(40) % 4 + 95, 99, False),
        ("air", VALUES[:, 0], 99, True),
    ],
)
def test_a_marker_is_what_the_column_could_not_hold(name, values, marker, is_gap, read):
    found = read(pd.Series(np.where(GAPS, marker, values), DAYS, name=name))[name]
    np.testing.assert_allclose(found, np.where(GAPS, np.nan if is_gap else marker, values))


def test_brackets_limits_and_a_loggers_words(read, tmp_path):
    cells = pd.Series(VALUES[:, 0].astype(str), DAYS, name="v")
    assert read(cells.mask(GAPS, "(1.5)"))["v"][7] == -1.5
    cells.iloc[[1, 2, 3]] = "<0.5", ">30", "Low"
    cells.to_csv(tmp_path / "b.csv")
    [found] = observed(tmp_path / "b.csv").quantities
    np.testing.assert_array_equal(found.limits[:, 1:4], [[np.nan, 30, np.nan], [0.5, np.nan, 0.5]])
    assert found.array[1:4].isnull().all()
    cells.iloc[[1, 2, 3]] = "7999", "-7999", "INF"
    assert read('"TOA5","Mast"\n' + cells.to_csv())["v"].isnull().sum() == 3


def test_a_label_may_start_with_a_hash_but_a_known_one_is_put_aside(read):
    rows = [
        f"{name},{day.date()},{v}"
        for name in ("North", "#3 well")
        for day, v in zip(DAYS, GAPPY, strict=True)
    ]
    found = read("\n".join(["station,date,v", "#North,2023-02-28,1", *rows]))["v"]
    assert found.shape == (2, 40) and "#3 well" in found.station


def test_three_rows_of_headers_and_a_polars_frame(read):
    columns = pd.MultiIndex.from_product([["net"], ["ear"], ["x", "y"]], names=["a", "b", "c"])
    assert list(read(pd.DataFrame(VALUES, columns=columns))) == ["net_ear_x", "net_ear_y"]
    frame = polars.from_pandas(pd.DataFrame({"date": DAYS, "v": GAPPY}))
    np.testing.assert_array_equal(observed(frame).array, GAPPY)


@pytest.mark.parametrize("delimiter", [",", ";"])
def test_a_long_body_gives_the_same_cells_by_pandas_as_row_by_row(delimiter, read, monkeypatch):
    rng = np.random.default_rng(0)
    times = pd.date_range("2023", periods=1500, freq="h", name="time")
    table = pd.DataFrame({"station": np.repeat(["007", "b"], 1500)}, times.append(times))
    table = table.assign(
        a=rng.normal(size=3000).round(3), b=rng.normal(size=3000), n=rng.poisson(50, 3000)
    )
    table.loc[times[9], "a"] = np.nan
    text = "A title\n" + table.to_csv(sep=delimiter, decimal=".,"[delimiter == ";"], na_rep="NA")
    with monkeypatch.context() as patch:
        patch.setattr(files, "_of_rows", None)
        quick = read(text)
    with pytest.raises(ValueError, match=r"Line 3002 .* fields"):
        read(text.rpartition(delimiter)[0])
    monkeypatch.setattr(files, "whole_columns", lambda *_: None)
    xr.testing.assert_equal(xr.Dataset(quick), xr.Dataset(read(text)))


@pytest.mark.parametrize("late", ["2023-06-01 00:00:00", "2023-06-01 02:00:00+02:00"])
def test_gappy_readings_and_a_late_zone_are_the_same_by_either_parser(late, read, monkeypatch):
    times = pd.date_range("2023", periods=2500, freq="h", name="time")
    values = np.random.default_rng(0).normal(size=2500).round(3)
    text = pd.Series(values, times, name="v").mask(values > 1).to_csv() + f"{late},0.5\n"
    quick = xr.Dataset(read(text))
    assert quick.time[-1] == np.datetime64("2023-06-01") and quick.v[-1] == 0.5
    monkeypatch.setattr(files, "whole_columns", lambda *_: None)
    xr.testing.assert_equal(quick, xr.Dataset(read(text)))


def test_formats_far_down_a_sheet_and_short_rows_take_no_memory(tmp_path):
    book = openpyxl.Workbook()
    for row in [("date", "v"), *zip(DAYS.to_pydatetime(), VALUES[:, 0], strict=True)]:
        book.active.append(row)
    book.active["Z100000"].font = openpyxl.styles.Font(bold=True)
    book.save(tmp_path / "a.xlsx")
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"a,b\n" + b"1,2\n" * 4_000_000, 1))
    tracemalloc.start()
    np.testing.assert_array_equal(observed(tmp_path / "a.xlsx").array, VALUES[:, 0])
    with pytest.raises(MemoryError, match="--max-memory"):
        observed(tmp_path / "a.csv.gz", max_memory="1GB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8


def test_days_are_local_ones(read):
    hours = pd.date_range("2022-09-05", periods=240, freq="h", name="time")
    series = pd.Series(hours.day + 0.5, hours, name="v")
    found = read(series, timezone="America/Santiago", step="1d")["v"]
    np.testing.assert_array_equal(found, found.time.dt.day + 0.5)


def test_stamps_keep_a_stated_offset(read):
    table = pd.DataFrame(VALUES, DAYS.tz_localize("UTC").tz_convert("Europe/Paris"), [1, 2])
    np.testing.assert_array_equal(read(table, timezone="Europe/Paris")["data"].date, DAYS)
    time = "time", np.arange(40), {"units": "days since 2023-03-01 01:00:00 +01:00"}
    found = observed(xr.Dataset({"v": ("time", GAPPY)}, {"time": time}), timezone="Europe/Paris")
    np.testing.assert_array_equal(found.array.time, DAYS)


def test_the_usgs_changes_zone_and_repeats_its_header(read):
    times = pd.date_range("2023-11-04 20:00", periods=40, freq="h", tz="UTC")
    lines = []
    for site in (1, 2):
        lines += ["#", f"site_no\tdatetime\ttz_cd\t{site}_00060", "15s\t20d\t6s\t14n"]
        local = zip(times.tz_convert("America/New_York"), VALUES[:, site - 1], strict=True)
        lines += [f"0{site}\t{time:%Y-%m-%d %H:%M}\t{time:%Z}\t{value}" for time, value in local]
    [found] = read("\n".join(lines), "a.rdb").values()
    np.testing.assert_array_equal(found.datetime, times.tz_localize(None))
    np.testing.assert_array_equal(found.T, VALUES)


@pytest.mark.parametrize("step", [None, "auto"])
def test_dekads_keep_their_days(step, read):
    days = pd.date_range("2021", "2022-02-05", name="date")
    series = pd.Series(VALUES[:, 0], days[days.day.isin([1, 11, 21])], name="v")
    np.testing.assert_array_equal(
        read(series.drop(series.index[[5, 9]]), step=step)["v"].date, series.index
    )


def test_a_sparse_record_keeps_its_step(read):
    times = pd.date_range("2023", periods=118, freq="6min", name="time")
    kept = np.cumsum([0, *[1, 3, 5] * 13])
    np.testing.assert_array_equal(
        read(pd.Series(VALUES[:, 0], times[kept], name="v"), step="auto")["v"].time, times
    )


def test_sums_add_up_and_a_vast_axis_is_refused():
    hours = pd.date_range("2023-01-01", periods=59 * 4, freq="6h")
    rain = xr.DataArray(np.ones(len(hours)), {"time": hours}, attrs={"cell_methods": "time: sum"})
    rain[5] = np.nan
    assert (observed(rain, step="1d").array == 4).all()
    assert observed(rain, step="1month").array.values.tolist() == [124, 112]
    with pytest.raises(MemoryError, match="--step"):
        observed(rain, step="100ms", max_memory="2GB")


def test_a_point_with_no_position_does_not_turn_positions_into_measurements(read):
    lon, lat, rain = np.random.default_rng(0).uniform(0, 9, (3, 30))
    lon[4] = np.nan
    with pytest.raises(ValueError, match="Line 6 has no 'lon'"):
        read(pd.DataFrame({"lon": lon, "lat": lat, "rain": rain}).to_csv(index=False))
