import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from scenes import observed

from golfjax._filling.notes import Notes
from golfjax._filling.options import Options
from golfjax._filling.read.tables.files import read_table
from golfjax._filling.write.table import write_csv

LONG = """time,lat,temp
2024-01-13,10.5,1.25
2024-01-13,11.5,
2024-02-01,10.5,-3.5
2024-02-01,11.5,1200.75
"""
EXPECTED = xr.DataArray(
    [[1.25, np.nan], [-3.5, 1200.75]],
    {"time": np.array(["2024-01-13", "2024-02-01"], "M8[ns]"), "lat": [10.5, 11.5]},
)
EUROPEAN = LONG.replace(",", ";").replace(".", ",")


def dates(first, second):
    return LONG.replace("2024-01-13", first).replace("2024-02-01", second)


def read(tmp_path, content, **options):
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    dataset = read_table(tmp_path / "a.csv", Options(**options), Notes())
    return dataset[list(dataset)[-1]]


SPELLINGS = {
    "plain": LONG,
    **{
        name: LONG.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "windows": LONG.replace("\n", "\r\n"),
    "old mac": LONG.replace("\n", "\r"),
    "tabs": LONG.replace(",", "\t"),
    "spaces": LONG.replace(",", " , "),
    "european": EUROPEAN,
    "european thousands": EUROPEAN.replace("1200", "1.200"),
    "thousands": LONG.replace("1200.75", '"1,200.75"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Station report, 2024\n\n" + LONG,
    "padded title": "Report,,\nMade by,the office,\n,,\n" + LONG + ",,\n\n",
    "comment": "# a note, with, commas\n" + LONG,
    "trailing column": LONG.replace("\n", ",\n"),
    "index column": "".join(f"{i or ''},{line}\n" for i, line in enumerate(LONG.splitlines())),
    "minus sign": LONG.replace("-3.5", "\N{MINUS SIGN}3.5"),
    "absent row": LONG.replace("2024-01-13,11.5,\n", ""),
    **{
        f"gap {na}": LONG.replace(",\n", f",{na}\n")
        for na in (
            "NA",
            "n/a",
            "#N/A",
            "NaN",
            "null",
            "-",
            "#DIV/0!",
            "#VALUE!",
            "#¡REF!",
            "Err:502",
        )
    },
    "day first": dates("13/01/2024", "01/02/2024"),
    "month first": dates("1/13/2024", "2/1/2024"),
    "dotted": dates("13.01.2024", "01.02.2024"),
    "month names": dates("13 Jan 2024", "01-Feb-2024"),
    "compact": dates("20240113", "20240201"),
    "windows-1252": ("Température\n" + LONG).encode("cp1252"),
    "day of year": dates("2024013", "2024032"),
    "stamps": dates("202401130000", "202401312400"),
    "stamps as numbers": dates("20240113.0", "20240201.0"),
    "named zones": dates("2024-01-13 02:00 UTC+2", "2024-01-31 20:30 GMT-03:30"),
    "parts": dates("2024,1,13", "2024,2,1").replace("time", "Year,Month,Day"),
    "parts, named months": dates("13,Jan,2024", "1,February,2024").replace("time", "DD,mon,YYYY"),
    "parts, with hours": dates("2024,13,0", "2024,31,24").replace("time", "year,DoY,hour"),
    "units": LONG.replace("temp\n", "temp\nUTC,degrees_north,K\n"),
    "units, some blank": LONG.replace("temp\n", "temp\n,[deg],1\n"),
    "logger": "TOA5,Tower,CR1000,7\n" + LONG.replace("temp\n", "temp\nTS,deg,Deg C\n,Smp,Avg\n"),
    "time zones": dates("2024-01-13T01:00+01:00", "2024-02-01T00:00Z"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_of_one_table(name, tmp_path):
    xr.testing.assert_equal(read(tmp_path, SPELLINGS[name]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "flag", "option"),
    [
        (dates("01/01/2024", "01/02/2024"), "--date-format", {"date_format": "%d/%m/%Y"}),
        (dates("13/01/24", "01/02/24"), "--date-format", {"date_format": "%d/%m/%y"}),
        ("x;v\n1;1,250\n2;3,500\n", "--decimal", {"decimal": ","}),
        (LONG.replace("temp", "temp Ť").encode("cp1250"), "--encoding", {"encoding": "cp1250"}),
        ("date,v\n240113,1.25\n240201,2\n", "--date-format", {"date_format": "%y%m%d"}),
        (",1,2\n5,1.25,0\n6,0,0\n", "--layout", {"layout": "labelled"}),
        ("1.25,2,\n3,,\n", "--layout matrix", {"layout": "matrix"}),
        ("1.25,2\n,\n3,4\n", "--layout matrix", {"layout": "matrix"}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(content, flag, option, tmp_path):
    with pytest.raises(ValueError, match=flag):
        read(tmp_path, content)
    assert read(tmp_path, content, **option).values.flat[0] == 1.25


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("oops,5,2,7\n1,2,3,4\n", "coordinates or data"),
        (dates("2024-01-13 00:00 CET", "2024-02-01 00:00 CET"), "write any zone as in UTC"),
        ("year,month,day,v\n2023,2,28,1\n2023,2,30,2\n", "Line 3 has no such date"),
        ("TIMESTAMP,v\n2.02001E+11,1\n2.02002E+11,2\n", "all its digits"),
        (LONG[:-12], "Line 5 .* truncated"),
        (LONG + "2024-02-01,11.5,7\n", "Line 6 has duplicate coordinates"),
        (LONG + "Total,,1198.5\n", "Line 6"),
        (LONG.replace("-3.5", "~0.1"), "Line 4 holds '~0.1'"),
        (LONG.replace("-3.5", '"-3,5"'), "one decimal mark"),
        (dates("2024-13-01", "2024-02-01"), "not a full date"),
    ],
)
def test_a_damaged_file_is_refused(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("seed", range(40))
def test_random_matrices_read_back_exactly(seed, tmp_path):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=rng.integers(4, 9, 2)) * 10.0 ** rng.integers(-8, 9)
    values[rng.uniform(size=values.shape) < 0.2] = np.nan
    values[rng.integers(len(values))] = np.nan
    delimiter, mark = [",.", ";,", "\t.", "\t,", "|."][seed % 5]
    gap = str(rng.choice(["NaN", "NA", "#N/A"]))
    text = "\n".join(
        delimiter.join(gap if np.isnan(v) else repr(v).replace(".", mark) for v in row)
        for row in values.tolist()
    )
    np.testing.assert_array_equal(
        read(tmp_path, text.encode(str(rng.choice(["utf-8", "utf-16"])))), values
    )


def test_a_matrix_with_coordinates(tmp_path):
    xr.testing.assert_equal(
        read(tmp_path, "time\\lat,10.5,11.5\n2024-01-13,1.25,\n2024-02-01,-3.5,1200.75\n"), EXPECTED
    )


def test_a_blank_line_in_a_single_column_is_a_gap(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, "depth_m\n1.5\n\n2.5\n"), [1.5, np.nan, 2.5])


def test_a_station_table(tmp_path):
    rows = [
        f"{name},{lat},{lon},{day},{day + lat}"
        for name, lat, lon in [("007", 1, 5), ("b", 2, 4)]
        for day in (1, 2)
    ]
    array = read(tmp_path, "\n".join(["station,lat,lon,day,rain", *rows]))
    assert (array.dims, array.lon.dims) == (("station", "day"), ("station",))
    assert array.sel(station="007", day=2) == 3


def test_a_table_that_implies_a_huge_grid_is_refused(tmp_path):
    rows = [",".join(map(str, row)) for row in np.random.default_rng(0).uniform(size=(3000, 4))]
    with pytest.raises(MemoryError, match=r"3,000 x 3,000 x 3,000 cells.*station column"):
        read(tmp_path, "\n".join(["a,b,c,value", *rows]), dims=["a", "b", "c"])


TIMES = pd.date_range("2019-12-31 22:00", periods=6, freq="30min")


@pytest.mark.parametrize(
    ("header", "layout", "options"),
    [
        ("TIMESTAMP_START", "%Y%m%d%H%M", {}),
        ("obs", "%Y%m%d%H%M%S", {}),
        ("when", "%d%m%Y%H%M", {"date_format": "%d%m%Y%H%M"}),
        ("Date,Time", "%Y-%m-%d,%H:%M", {}),
        ("Date,Time", "%d/%m/%y,%H:%M", {"date_format": "%d/%m/%y %H:%M"}),
        ("date,hhmm", "%Y%m%d,%H%M", {}),
        ("YYYY,MM,DD,hh,mm", "%Y,%m,%d,%H,%M", {}),
        ("time,year,month", "%Y-%m-%dT%H:%M,%Y,%m", {}),
        ("time", "%d.%m.%y %H:%M UTC+0", {"date_format": "%d.%m.%y %H:%M UTC%z"}),
    ],
)
def test_ways_to_write_one_time_axis(header, layout, options, tmp_path):
    rows = [f"{time:{layout}},{i + 0.5}" for i, time in enumerate(TIMES)]
    array = read(tmp_path, "\n".join([f"{header},v", *rows]), **options)
    [dim] = array.dims
    np.testing.assert_array_equal(array[dim], TIMES)
    np.testing.assert_array_equal(array, np.arange(6) + 0.5)


def test_months_are_dates_and_counters_are_not(tmp_path):
    assert read(tmp_path, "time,v\n201912,1\n202001,2\n").time[1] == np.datetime64("2020-01-01")
    counted = "\n".join(f"{201901 + i},{i}" for i in range(40))
    assert read(tmp_path, "time,v\n" + counted).time.dtype.kind == "i"


def test_the_end_of_each_interval_is_no_second_axis(tmp_path):
    rows = "202001010000,202001010030,1.5\n202001010030,202001010100,2.5\n"
    array = read(tmp_path, "TIMESTAMP_START,TIMESTAMP_END,v\n" + rows)
    assert array.dims == ("TIMESTAMP_START",)


@pytest.mark.parametrize(
    ("row", "unit"), [("-,degC", "degC"), ("d,(m s-1)", "m s-1"), (",cumecs", "cumecs")]
)
def test_a_row_of_units_becomes_the_attribute(row, unit, tmp_path):
    array = read(tmp_path, f"A title\nday,flow\n{row}\n1,2.5\n2,3.5\n")
    assert (array.name, array.units, array.values.tolist()) == ("flow", unit, [2.5, 3.5])


def test_a_legacy_encoding_is_reported(tmp_path):
    (tmp_path / "a.csv").write_bytes(LONG.replace("temp", "°C").encode("cp1252"))
    found = observed(tmp_path / "a.csv")
    assert found.array.name == "°C"
    assert "Windows-1252" in found.notes.lines[0]


@pytest.mark.parametrize("extra", [{}, {"code": "number"}, {"station_id": "number"}], ids=str)
def test_stations_are_found_by_their_positions(extra, tmp_path):
    rng = np.random.default_rng(0)
    (x, y), values = rng.uniform(0, 1e5, (2, 9)).round(1), rng.normal(size=(9, 5))
    site, day = np.nonzero(values > -1)
    table = dict.fromkeys(extra, 100 + site) | {"x": x[site], "y": y[site], "time": day}
    pd.DataFrame(table | {"dust": values[site, day]}).to_csv(tmp_path / "a.csv")
    array = observed(tmp_path / "a.csv").array
    np.testing.assert_array_equal(array, np.where(values > -1, values, np.nan))
    np.testing.assert_array_equal([array.x, array.y], [x, y])


def test_a_grid_with_absent_rows_is_still_a_grid_and_a_track_is_a_series(tmp_path):
    disc = [f"{x},{y},{x * y}.5" for x in range(20) for y in range(20) if abs(x - y) < 3]
    assert read(tmp_path, "\n".join(["x,y,v", *disc])).shape == (20, 20)
    track = [f"2020-01-{i:02},{i * 1.1},{i * i},{i}.5" for i in range(1, 9)]
    assert read(tmp_path, "\n".join(["time,lat,lon,v", *track])).dims == ("time",)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.active.append(["These are notes, from 2024."])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_reads_as_its_csv_would(tmp_path):
    cells = EXPECTED.to_series().astype(object).fillna("#DIV/0!")
    rows = [["Report"], [], ["time", "lat", "temp"], *([*key, v] for key, v in cells.items())]
    path = workbook(tmp_path / "a.xlsx", data=rows)
    xr.testing.assert_equal(observed(path).array, EXPECTED)
    many = [["day", "v"], *([i, i / 2] for i in range(9))]
    workbook(path, north=many, south=many)
    with pytest.raises(ValueError, match=r"--sheet \(north, south\)"):
        observed(path)
    assert observed(path, sheet="south").array[3] == 1.5
    with pytest.raises(ValueError, match="never been calculated"):
        observed(workbook(path, data=[*many, [9, "=B2*2"]]))


def test_written_text_stays_text_and_reads_back(tmp_path):
    names = ["+1", "-x", "007", "=1+1", "@sum"]
    array = xr.DataArray(
        -np.arange(10.0).reshape(5, 2) / 3, {"station": names, "day": [1, 2]}, name="=v"
    )
    write_csv(array.to_dataset(), ["=v"], tmp_path / "out.csv")
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header[-1] == "'=v"
    assert {row[0] for row in rows} == {f"'{name}" for name in names}
    xr.testing.assert_identical(read_table(tmp_path / "out.csv", Options(), Notes())["=v"], array)
