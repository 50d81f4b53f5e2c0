import errno
import os
import subprocess
import sys

import eccodes
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from scenes import GAPS, IMAGE, QUICK_FLAGS, TRUTH, clean_result, command, fill_file, observed


@pytest.fixture
def source(tmp_path):
    IMAGE.to_netcdf(tmp_path / "in.nc")
    return tmp_path / "in.nc"


def error_line(capsys, *arguments):
    assert command(*arguments) != 0
    lines = [line for line in capsys.readouterr().err.splitlines() if "error" in line]
    assert len(lines) == 1
    return lines[0]


def test_the_same_seed_gives_the_same_file(source, tmp_path, capsys):
    first = fill_file(source, tmp_path / "a.nc", "--plot", tmp_path / "a.png")
    assert first.read_bytes() == fill_file(source, tmp_path / "b.nc").read_bytes()
    xr.testing.assert_equal(xr.load_dataset(first), clean_result())
    assert (tmp_path / "a.png").stat().st_size > 10_000
    printed = capsys.readouterr()
    assert all(part in printed.out for part in ("Model: pooled", "Method: ", "Solver: ", " s."))


def test_a_warning_is_one_line_of_the_command(source, tmp_path, capsys, iteratively):
    fill_file(source, tmp_path / "a.nc", "--draws", "4")
    assert "golfjax: warning: The draws have not converged" in capsys.readouterr().err


def test_packing_and_valid_range_are_not_inherited(tmp_path):
    packed = {"dtype": "int16", "scale_factor": 1 / 64, "add_offset": 280.0, "_FillValue": -1000}
    IMAGE.assign_attrs(valid_range=np.int16([-640, 640])).to_netcdf(
        tmp_path / "in.nc", encoding={"sst": packed}
    )
    raw = xr.load_dataset(fill_file(tmp_path / "in.nc", tmp_path / "out.nc"), decode_cf=False).sst
    np.testing.assert_array_equal(raw, clean_result().sst)
    assert raw.attrs.keys() == {"units", "_FillValue", "ancillary_variables"}


def test_calendars_bounds_and_projections_survive(tmp_path):
    times = xr.date_range("2000-02-20", periods=15, calendar="360_day", use_cftime=True)
    data = (
        TRUTH.rename(lon="time")
        .assign_coords(time=times)
        .assign_attrs(grid_mapping="crs")
        .to_dataset()
    )
    data["crs"] = (), 0, {"grid_mapping_name": "latitude_longitude"}
    data["lat_bounds"] = ("lat", "side"), data.lat.values[:, None] + [-0.05, 0.05]
    data.lat.attrs["bounds"] = "lat_bounds"
    data.to_netcdf(tmp_path / "in.nc")
    result = xr.load_dataset(fill_file(tmp_path / "in.nc", tmp_path / "out.nc"))
    assert result.sst.attrs.pop("ancillary_variables") == "sst_sd sst_lower sst_upper sst_filled"
    for name in ("time", "crs", "lat_bounds", "sst"):
        xr.testing.assert_identical(result[name], data[name])


def test_npy_zarr_and_csv(tmp_path):
    np.save(tmp_path / "in.npy", IMAGE.values)
    IMAGE.to_dataset().to_zarr(tmp_path / "in.zarr", consolidated=False)
    IMAGE.to_dataframe().to_csv(tmp_path / "in.csv")
    for kind, name in {"npy": "data", "zarr": "sst", "csv": "sst"}.items():
        output = fill_file(tmp_path / f"in.{kind}", tmp_path / f"{kind}.csv")
        table = pd.read_csv(output, float_precision="round_trip")
        np.testing.assert_array_equal(table[name], clean_result().sst.values.ravel())
        np.testing.assert_array_equal(table[f"{name}_filled"], GAPS.ravel())


def test_grib_is_read_without_leaving_an_index(tmp_path):
    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    values = np.arange(eccodes.codes_get_size(message, "values"), dtype=float)
    eccodes.codes_set(message, "bitmapPresent", 1)
    eccodes.codes_set(message, "bitsPerValue", 16)
    eccodes.codes_set_values(message, np.where(values % 7 == 3, 9999, values))
    (tmp_path / "in.grib").write_bytes(eccodes.codes_get_message(message))
    found = observed(tmp_path / "in.grib").array.values.ravel()
    np.testing.assert_array_equal(found, np.where(values % 7 == 3, np.nan, values))
    assert os.listdir(tmp_path) == ["in.grib"]


@pytest.mark.parametrize("shear", [0, 5])
def test_geotiff_keeps_its_crs_and_transform(shear, tmp_path):
    profile = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, shear, 5e5, shear, -30, 4e6)}
    with rasterio.open(
        tmp_path / "in.tif", "w", width=15, height=12, count=1, dtype="int16", nodata=-1, **profile
    ) as file:
        file.write((IMAGE * 64).fillna(-1).values[:: 1 if shear else -1].astype("int16"), 1)
    with rasterio.open(fill_file(tmp_path / "in.tif", tmp_path / "out.tif")) as file:
        assert (file.crs, file.transform) == (profile["crs"], profile["transform"])
        assert file.descriptions == ("data", "data_sd", "data_lower", "data_upper", "data_filled")
        np.testing.assert_allclose(
            file.read(1)[:: 1 if shear else -1] / 64, clean_result().sst, rtol=1e-6
        )


def test_netcdf_to_geotiff_puts_each_value_at_its_place(tmp_path):
    TRUTH.T.to_netcdf(tmp_path / "in.nc")
    with rasterio.open(fill_file(tmp_path / "in.nc", tmp_path / "out.tif")) as file:
        assert file.crs == "EPSG:4326"
        assert file.read(1)[file.index(10.7, 40.2)] == TRUTH[2, 7]


@pytest.mark.parametrize(
    ("data", "flags", "message"),
    [
        (IMAGE.assign_coords(lat=np.arange(12) // 2), [], "holds 0 more than once"),
        (IMAGE.fillna(np.inf), [], "infinite values"),
        (IMAGE * np.nan, [], "no observations"),
        (IMAGE.fillna(-9999), [], "--nodata=-9999"),
        (IMAGE, ["--var", "wind"], "no variable 'wind'.*sst"),
        (xr.Dataset({"a": IMAGE, "b": IMAGE}), [], r"--var \(a, b\)"),
        (xr.Dataset({"a": IMAGE, "m": ("other", [1, 1])}), ["--mask", "m"], "--mask has shape"),
        (IMAGE, ["--max-memory", "10MB"], "needs about"),
    ],
)
def test_bad_data_get_one_line_and_no_output(data, flags, message, tmp_path, capsys):
    data.to_netcdf(tmp_path / "in.nc")
    assert pd.Series(
        [error_line(capsys, "fill", tmp_path / "in.nc", "-o", tmp_path / "out.nc", *flags)]
    ).str.contains(message)[0]
    assert os.listdir(tmp_path) == ["in.nc"]


@pytest.mark.parametrize(
    "form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
@pytest.mark.parametrize("kept", [20, -16])
def test_a_truncated_file_is_refused(form, kept, tmp_path, capsys):
    IMAGE.to_netcdf(tmp_path / "whole.nc", engine="netcdf4", format=form)
    (tmp_path / "in.nc").write_bytes((tmp_path / "whole.nc").read_bytes()[:kept])
    assert "truncated" in error_line(capsys, "fill", tmp_path / "in.nc", "-o", tmp_path / "out.nc")


def test_outputs_are_checked_before_the_fit(source, tmp_path, capsys, monkeypatch):
    monkeypatch.delattr("golfjax._filling.stages.fill_scene")
    (tmp_path / "old.nc").write_text("precious")
    (tmp_path / "link.nc").hardlink_to(source)
    for flags, message in [
        (["-o", tmp_path / "old.nc"], "--overwrite"),
        (["-o", source, "--overwrite"], "inputs are never written"),
        (["-o", tmp_path / "link.nc", "--overwrite"], "inputs are never written"),
        (["-o", tmp_path / "nowhere" / "out.nc"], "Cannot write in"),
        (["-o", tmp_path / "out.xlsx"], "must end in"),
        (["-o", tmp_path / "out.nc", "--save-fit", tmp_path / "out.nc"], "same path"),
    ]:
        assert message in error_line(capsys, "fill", source, *flags)
    assert (tmp_path / "old.nc").read_text() == "precious"


@pytest.mark.parametrize("failure", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(
    failure, source, tmp_path, capsys, monkeypatch
):
    def write_half(self, path, **options):
        path.write_text("half")
        raise failure

    (tmp_path / "out.nc").write_text("precious")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", write_half)
    error_line(capsys, "fill", source, "-o", tmp_path / "out.nc", "--overwrite", *QUICK_FLAGS)
    assert sorted(os.listdir(tmp_path)) == ["in.nc", "out.nc"]
    assert (tmp_path / "out.nc").read_text() == "precious"


def test_overwrite_and_negative_nodata(tmp_path):
    IMAGE.fillna(-1e30).to_netcdf(tmp_path / "in.nc")
    (tmp_path / "out.nc").write_text("old")
    output = fill_file(tmp_path / "in.nc", tmp_path / "out.nc", "--nodata", "-1e30", "--overwrite")
    xr.testing.assert_equal(xr.load_dataset(output), clean_result())


def test_overwriting_keeps_the_mode_and_the_link(source, tmp_path):
    (tmp_path / "kept").write_text("old")
    (tmp_path / "kept").chmod(0o640)
    (tmp_path / "link.nc").symlink_to("kept")
    assert fill_file(source, tmp_path / "link.nc", "--overwrite").is_symlink()
    assert (tmp_path / "kept").stat().st_mode & 0o777 == 0o640
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "kept"), clean_result())


def test_the_process_exits_with_one_line(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "golfjax", "validate", tmp_path / "no.nc"],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
