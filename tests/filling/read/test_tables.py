import csv

import numpy as np
import pytest
import xarray as xr

from golfjax._filling.options import Options
from golfjax._filling.read.files import open_file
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
    dataset = open_file(tmp_path / "a.csv", Options(**options))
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
        for na in ("NA", "n/a", "#N/A", "NaN", "null", "-")
    },
    "day first": dates("13/01/2024", "01/02/2024"),
    "month first": dates("1/13/2024", "2/1/2024"),
    "dotted": dates("13.01.2024", "01.02.2024"),
    "month names": dates("13 Jan 2024", "01-Feb-2024"),
    "compact": dates("20240113", "20240201"),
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
        (LONG.replace("temp", "temp °C").encode("cp1252"), "--encoding", {"encoding": "cp1252"}),
        (",1,2\n5,1.25,0\n6,0,0\n", "--layout", {"layout": "labelled"}),
        ("1.25,2,\n3,,\n", "--layout matrix", {"layout": "matrix"}),
        ("1.25,2\n,\n3,4\n", "--layout matrix", {"layout": "matrix"}),
        ("time,a,b\n1,1.25,2\n2,3,\n", "--layout labelled", {"layout": "labelled"}),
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
        ("#DIV/0!,5,2,7\n1,2,3,4\n", "coordinates or data"),
        (LONG[:-12], "Line 5 .* truncated"),
        (LONG + "2024-02-01,11.5,7\n", "Line 6 has duplicate coordinates"),
        (LONG + "Total,,1198.5\n", "Line 6"),
        (LONG.replace("-3.5", "<0.1"), "Line 4 holds '<0.1'"),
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


def test_scattered_points_that_imply_a_huge_grid_are_refused(tmp_path):
    rows = [",".join(map(str, row)) for row in np.random.default_rng(0).uniform(size=(3000, 4))]
    with pytest.raises(MemoryError, match=r"3,000 x 3,000 x 3,000 cells.*station column"):
        read(tmp_path, "\n".join(["x,y,z,value", *rows]))


def test_written_text_stays_text_and_reads_back(tmp_path):
    names = ["+1", "-x", "007", "=1+1", "@sum"]
    array = xr.DataArray(
        -np.arange(10.0).reshape(5, 2) / 3, {"station": names, "day": [1, 2]}, name="=v"
    )
    write_csv(array.to_dataset(), "=v", tmp_path / "out.csv")
    header, *rows = csv.reader((tmp_path / "out.csv").read_text().splitlines())
    assert header[-1] == "'=v"
    assert {row[0] for row in rows} == {f"'{name}" for name in names}
    xr.testing.assert_identical(open_file(tmp_path / "out.csv")["=v"], array)
