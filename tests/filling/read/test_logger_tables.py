"""Tables as loggers, agencies and pandas write them."""

import bz2
import functools
import gzip
import http.server
import lzma
import threading
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import IMAGE, observed

from golfjax._estimator.scales import Transform, choose_scale
from golfjax._filling.options import Options
from golfjax._filling.read import formats

TIMES = pd.date_range("2022-05-01", periods=48, freq="h")
_RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(_RNG.normal(10, 2, (48, 2)).round(2), TIMES.rename("time"), ["air", "wind"])
FRAME.iloc[10:13, 0] = np.nan


def filled(data, **options):
    """What would be filled, and all that is said of it."""
    found = observed(data, **options)
    dataset = xr.Dataset({quantity.name: quantity.array for quantity in found.quantities})
    return dataset, " ".join(found.notes.lines + found.notes.warnings)


@pytest.fixture
def saved(tmp_path):
    def save(content, name="a.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def lines(header, row):
    body = [row(i, time, air, wind) for i, (time, air, wind) in enumerate(FRAME.itertuples())]
    return "\n".join([header, *body]) + "\n"


def assert_is_the_frame(dataset, names=("air", "wind")):
    assert list(dataset) == list(names)
    [time] = (dim for dim, size in dataset.sizes.items() if size > 1)
    np.testing.assert_array_equal(dataset[time], TIMES)
    np.testing.assert_array_equal(
        dataset.to_array().squeeze().T, FRAME.iloc[:, : len(names)].squeeze()
    )


def test_campbells_table_has_units_and_a_counter(saved):
    header = '"TOA5","Mast","CR1000"\n"TIMESTAMP","RECORD","air","wind"\n"TS","RN","Deg C","m/s"\n"","","Avg","Avg"'  # noqa: E501
    text = lines(header, lambda i, t, a, w: f'"{t}",{i + 700},{a},{w}'.replace("nan", '"NAN"'))
    dataset, said = filled(saved(text, "mast.dat"))
    assert_is_the_frame(dataset)
    assert dataset.air.units == "Deg C"
    assert "not filled: RECORD" in said


def test_a_buoy_has_its_header_in_comments_and_a_marker_for_each_column(saved):
    header = "#YY  MM DD hh mm  air  wind  VIS\n#yr  mo dy hr mn degC   m/s  nmi"
    text = lines(header, lambda i, t, a, w: f"{t:%Y %m %d %H %M} {a} {w} 99.0")
    dataset, said = filled(saved(text.replace("nan", "999.0"), "buoy.txt"))
    assert dataset.VIS.count() == 0
    assert_is_the_frame(dataset.drop_vars("VIS"))
    assert (dataset.air.units, dataset.wind.units) == ("degC", "m/s")
    assert "air holds the marker 999 in 3 cells" in said


def test_a_marker_of_one_column_is_a_reading_in_another(saved):
    frame = FRAME.fillna(99).assign(bearing=np.arange(48) * 3.0, load=np.linspace(60, 90, 48))
    assert filled(frame)[0].bearing[33] == 99
    frame.iloc[:2, -1] = 99
    with pytest.raises(ValueError, match="--nodata=load=99; if it is real, pass --nodata=load=nan"):
        filled(frame)
    for marker, count in (("load=99", 46), ("load=nan", 48)):
        dataset = filled(frame, nodata=marker)[0]
        assert (dataset["load"].count(), dataset.bearing.count(), dataset.air.count()) == (
            count,
            48,
            45,
        )


def test_words_among_numbers_are_counted_gaps(saved):
    header = '# A "gauge\n#\nagency_cd\tsite_no\tdatetime\tair\tair_cd\n5s\t15s\t20d\t14n\t10s'
    text = lines(header, lambda i, t, a, w: f"USGS\t0123\t{t}\t{a}\t{'AP'[i % 2]}")
    dataset, said = filled(saved(text.replace("nan", "Ice", 2).replace("nan", "Eqp"), "gauge.txt"))
    assert_is_the_frame(dataset, ["air"])
    assert "'Ice' in 2 cells, 'Eqp' in 1 cells" in said


@pytest.mark.parametrize(
    ("header", "layout"),
    [
        ("Jahr,Monat,Tag,Stunde,air,wind", "%Y,%m,%d,%H"),
        ("día,mes,año,hora,air,wind", "%d,%m,%Y,%H"),
        ("Datum,Uur,air,wind", "%Y-%m-%d,%H"),
        ("日付,時刻,air,wind", "%Y/%m/%d,%H:%M"),
        ("# columns: time, air, wind", "%Y-%m-%dT%H:%M"),
        ("time,air,wind\n# UTC,K,m/s", "%Y-%m-%dT%H:%M"),
        (",air,wind", "%Y-%m-%d %H:%M"),
        ("Unnamed: 0,air,wind", "%Y-%m-%d %H:%M"),
    ],
)
def test_columns_are_known_by_their_contents(header, layout, saved):
    assert_is_the_frame(filled(saved(lines(header, lambda i, t, a, w: f"{t:{layout}},{a},{w}")))[0])


@pytest.mark.parametrize("layout", ["%Y-%m-%d %H:%M", "%Y,%m,%d,%H"])
def test_a_table_with_no_header_loses_no_row(layout, saved):
    text = lines("", lambda i, t, a, w: f"{t:{layout}},{a}")
    assert_is_the_frame(filled(saved(text))[0], ["data"])


def test_row_numbers_with_a_point_and_a_spreadsheets_days_are_no_measurements(saved):
    text = lines("n,time,air,wind", lambda i, t, a, w: f"{i}.0,{t},{a},{w}")
    assert_is_the_frame(filled(saved(text))[0])
    for header in (",air,wind", "Datum,air,wind"):
        dataset, said = filled(saved(lines(header, lambda i, t, a, w: f"{44682 + i / 24},{a},{w}")))
        assert list(dataset) == ["air", "wind"]
        assert "If they count a spreadsheet's days" in said


def test_blank_lines_around_one_separator_are_an_empty_table(saved):
    with pytest.raises(ValueError, match="is empty"):
        filled(saved("\n" * 9 + ";" + "\n" * 9))


def test_a_column_of_codes_is_left_out_and_a_grid_of_them_is_refused():
    dataset, said = filled(FRAME.assign(weather_code=np.arange(48) % 5 * 10))
    assert_is_the_frame(dataset)
    assert "categorical, and not filled: weather_code" in said
    codes = (IMAGE // 2).rename("b").assign_attrs(long_name="basin code", units="ids")
    with pytest.raises(ValueError, match="categorical"):
        observed(codes)
    assert observed(codes, nodata=np.nan).array.count() == IMAGE.count()


@pytest.mark.parametrize(
    ("angles", "lowest"),
    [([-1, -1, -1, 10, 90, 170], 0), ([-1, -2, 200, 250, 300], 0), ([-170, -20, 30, 180], -180)],
)
def test_most_readings_decide_an_angles_convention(angles, lowest):
    quantity = observed(np.array([*angles, np.nan]), circular=360).quantities[0]
    assert (
        choose_scale(quantity.array.values, Transform(), quantity.bounds, quantity.period).lower
        == lowest
    )


FORMS = {
    "plain": FRAME,
    "unnamed index": FRAME.rename_axis(None),
    "nullable": FRAME.convert_dtypes(),
    "arrow": FRAME.reset_index().convert_dtypes(dtype_backend="pyarrow"),
    "objects": FRAME.astype(object),
    "periods": FRAME.to_period("h"),
    "zone": FRAME.tz_localize("UTC").tz_convert("Asia/Kolkata"),
    "time column": FRAME.reset_index(),
    "filtered rows": FRAME.reset_index().set_axis(np.arange(48) ** 2),
    "newest first": FRAME[::-1],
    "two levels": FRAME.assign(place=pd.Categorical(["a"] * 48)).set_index("place", append=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_frame_reads_as_its_files_do(form, tmp_path):
    FORMS[form].to_csv(tmp_path / "a.csv")
    FORMS[form].to_parquet(tmp_path / "a.parquet")
    dataset = filled(FORMS[form])[0]
    assert_is_the_frame(dataset)
    for name in ("a.csv", "a.parquet"):
        xr.testing.assert_equal(filled(tmp_path / name)[0], dataset)


@pytest.mark.parametrize(
    "index",
    [
        TIMES,
        pd.period_range("2001", periods=48, freq="Q"),
        pd.period_range("2001", periods=48, freq="W"),
        pd.period_range("2001", periods=48, freq="M"),
        pd.to_timedelta(np.arange(48), "D"),
        pd.RangeIndex(48),
    ],
)
def test_an_unnamed_series_keeps_every_value(index, tmp_path):
    series = pd.Series(FRAME.air.values, index)
    series.to_csv(tmp_path / "a.csv")
    for data in (series, series.astype("Float64"), tmp_path / "a.csv"):
        np.testing.assert_array_equal(filled(data)[0]["data"], series)
    series.rename("air").to_csv(tmp_path / "a.csv")
    np.testing.assert_array_equal(filled(tmp_path / "a.csv")[0].air, series)


def test_levels_of_columns_are_joined_and_a_frame_of_positions_is_a_matrix(tmp_path):
    frame = pd.concat({"t": FRAME}, axis=1)
    frame.to_csv(tmp_path / "a.csv")
    for data in (frame, tmp_path / "a.csv"):
        assert_is_the_frame(filled(data)[0], ["t_air", "t_wind"])
    (matrix := pd.DataFrame(IMAGE.values)).to_csv(tmp_path / "a.csv")
    for data in (matrix, tmp_path / "a.csv"):
        np.testing.assert_array_equal(filled(data)[0]["data"], IMAGE)
    assert filled(FRAME, layout="labelled")[0]["data"].shape == (48, 2)
    assert filled(FRAME.astype("float32"))[0].air.dtype == np.float32


@pytest.mark.parametrize("seed", range(60))
def test_one_table_written_in_many_ways_is_one_dataset(seed, saved):
    rng = np.random.default_rng(seed)
    times = pd.date_range("2021-03-13", periods=40, freq=rng.choice(["10min", "h", "D"]))
    values = rng.normal(15, 3, (40, 3)).round(2)
    values[1:-1][rng.random((38, 3)) < 0.1] = np.nan
    values[rng.integers(5, 30) + np.arange(3)] = np.nan
    wide = pd.DataFrame(values, times, ["a", "b", "c"])
    is_wide = rng.random() < 0.4
    table = wide.copy() if is_wide else wide.melt(var_name="Meetpunt", ignore_index=False)
    if rng.random() < 0.5:
        table = table.dropna(how="all", subset=list(wide) if is_wide else "value")
    spellings = [
        ["%Y-%m-%dT%H:%M"],
        ["%d.%m.%Y %H:%M"],
        ["%m/%d/%Y", "%H:%M:%S"],
        ["%d %b %Y", "%H:%M"],
    ]
    for i, layout in enumerate(spellings[rng.integers(4)]):
        table.insert(i, f"w{i}", table.index.strftime(layout))
    table = [table, table[::-1], table.sample(frac=1, random_state=seed)][rng.integers(3)]
    table = table.reset_index(drop=True)[list(rng.permutation(list(table)))]
    separator, decimal = [",.", ";,", "\t.", "|,"][rng.integers(4)]
    gap, has_index = rng.choice(["", "NA", "Ice", "-9999"]), rng.random() < 0.5
    text = table.to_csv(sep=separator, decimal=decimal, na_rep=gap, index=has_index)
    dataset = filled(saved(text))[0]
    array = dataset[list(wide)].to_array() if is_wide else dataset["value"]
    np.testing.assert_array_equal(array.w0, times)
    np.testing.assert_array_equal(array.transpose("w0", ...), values)


def zipped(content, path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("README.txt", "Notes")
        archive.writestr("../data/a.csv", content)
    return path


def test_compressed_files_are_read_up_to_a_limit(saved, tmp_path, monkeypatch):
    text = FRAME.to_csv().encode()
    modules = {"gz": gzip, "bz2": bz2, "xz": lzma}
    paths = [saved(module.compress(text), f"a.csv.{end}") for end, module in modules.items()]
    for path in [*paths, zipped(text, tmp_path / "a.zip")]:
        assert_is_the_frame(filled(path)[0])
        with monkeypatch.context() as patch, pytest.raises(MemoryError, match="unpack it yourself"):
            patch.setattr(formats, "MOST_UNPACKED_BYTES", 100)
            filled(path)
    IMAGE.to_netcdf(tmp_path / "a.nc")
    packed = gzip.compress((tmp_path / "a.nc").read_bytes())
    xr.testing.assert_equal(filled(saved(packed, "a.nc.gz"))[0].sst, IMAGE)
    with pytest.raises(ValueError, match="cannot be unpacked"):
        filled(saved(packed[:-20], "a.nc.gz"))


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (b"\x0e\x03\x13\x01" + bytes(99), "a.hdf", "is HDF4, which golfjax does not read"),
        (b"MATLAB 5.0 MAT-file" + bytes(99), "a.mat", "is MATLAB, which"),
        (b"<!DOCTYPE html><p>Log in</p>", "a.nc", "is HTML or XML, which"),
        (b'{"a": [1, 2]}', "a.json", "is JSON, which"),
        (bytes(range(200)), "a.bin", "is in an unknown format, which"),
        (b"PAR1" + bytes(99), "a.parquet", "truncated or damaged"),
    ],
)
def test_a_format_that_is_not_read_is_named(content, name, message, saved):
    with pytest.raises(ValueError, match=message):
        filled(saved(content, name))


def test_plain_hdf5_is_dated_by_its_own_dataset(tmp_path):
    days = pd.date_range("2020-01-05", periods=6, freq="12D")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["moved"] = _RNG.normal(size=(6, 4, 6))
        file["date"] = np.array(days.strftime("%Y%m%d"), "S8")
    array = filled(tmp_path / "a.h5")[0].moved
    assert array.dims[0] == "date"
    np.testing.assert_array_equal(array.date, days)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",".join(["1"] * 100_001), "100,001 columns"),
        ("time,a,b,c,v\n" + "".join(f"{i},{i},{i},{i},1\n" for i in range(200)), "1,000,000,000"),
    ],
    ids=["columns", "cells"],
)
def test_tables_have_limits(text, message, saved):
    with pytest.raises(MemoryError, match=message):
        filled(saved(text), dims=["time", "a", "b", "c"], max_memory="1000TB")


class _Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


def test_a_url_is_read_as_its_file_is(tmp_path):
    FRAME.to_csv(tmp_path / "a.csv.gz")
    IMAGE.to_netcdf(tmp_path / "a.nc")
    IMAGE.to_dataset().to_zarr(tmp_path / "a.zarr", zarr_format=2)
    handler = functools.partial(_Quiet, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        root = f"http://127.0.0.1:{server.server_port}"
        try:
            assert_is_the_frame(filled(f"{root}/a.csv.gz?version=2")[0])
            for name in ("a.nc", "a.zarr"):
                xr.testing.assert_equal(filled(f"{root}/{name}")[0].sst, IMAGE)
            with pytest.raises(OSError, match=r"cannot be fetched \(HTTP Error 404"):
                filled(f"{root}/b.csv")
        finally:
            server.shutdown()


def test_a_table_of_sites_is_checked(saved):
    text = "name,lat,lon,height,slope,soil\nair,50,8,100,1,clay\nwind,51,9,,2,sand\n"
    said = filled(FRAME, sites=saved(text))[1]
    assert (
        "'height' of the --sites table is no covariate, because it has no number for wind" in said
    )
    assert "'soil' of the --sites table is no covariate" in said
    assert "Their covariates are slope" in said
    with pytest.raises(ValueError, match="gives wind the lat 115"):
        filled(FRAME, sites=saved(text.replace("51", "115")))


def test_bad_values_of_the_options_are_refused():
    for option, value in (
        ("step", "often"),
        ("step", "-1h"),
        ("timezone", "Mars"),
        ("nodata", "a=b"),
    ):
        with pytest.raises(ValueError, match=f"--{option} is"):
            Options(**{option: value})
