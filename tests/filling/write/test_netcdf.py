import json
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from scenes import IMAGE, QUICK, QUICK_FLAGS, TRUTH, command, fill_file

import golfjax


def through_fill(data, tmp_path, *flags, **options):
    data.to_netcdf(tmp_path / "in.nc", **options)
    output = fill_file(tmp_path / "in.nc", tmp_path / "out.nc", *flags)
    return xr.load_dataset(output, decode_cf=False)


@pytest.mark.parametrize(
    "attrs",
    [
        {"units": "months since 1960-01-01", "calendar": "360_day"},
        {"units": "months since 1960-01-01"},
        {"units": "common_years since 0001-1-1 0:0:0", "calendar": "noleap"},
        {"units": "hours since 1900-01-01 00:00:0.0", "_FillValue": np.float32(-1)},
        {"units": "day as %Y%m%d.%f"},
    ],
    ids=lambda attrs: attrs["units"],
)
def test_time_is_written_as_it_came(attrs, tmp_path):
    values = np.arange(15, dtype="f4") + 1_010_101 * ("%" in attrs["units"])
    data = TRUTH.rename(lon="time").assign_coords(time=("time", values, attrs))
    encoding = {} if "_FillValue" in attrs else {"time": {"_FillValue": None}}
    time = through_fill(data, tmp_path, encoding=encoding).time
    assert time.dtype == values.dtype
    xr.testing.assert_identical(time, data.time)


def test_packed_and_unsigned_coordinates_keep_their_values(tmp_path):
    lon = "lon", np.arange(120, 135, dtype="u1").view("i1"), {"_Unsigned": "true"}
    lat = "lat", np.arange(12, dtype="i2"), {"scale_factor": 0.25, "add_offset": 40.0}
    result = xr.decode_cf(through_fill(TRUTH.assign_coords(lon=lon, lat=lat), tmp_path))
    np.testing.assert_array_equal(result.lon, np.arange(120, 135))
    np.testing.assert_array_equal(result.lat, 40 + np.arange(12) / 4)


@pytest.mark.parametrize(
    ("name", "legal"),
    [
        ("% cover", "percent_cover"),
        ("mm/day", "mm_per_day"),
        ("(a)", "a"),
        ("air temp", "air temp"),
    ],
)
def test_names_are_made_legal(name, legal, tmp_path):
    (tmp_path / "in.csv").write_text(f"day,{name}\n1,2.5\n2,3.5\n")
    result = xr.load_dataset(fill_file(tmp_path / "in.csv", tmp_path / "out.nc"))
    assert result[legal].attrs.get("long_name", legal) == name
    linked = result[legal].attrs.get("ancillary_variables", "").split()
    assert linked == (
        [] if " " in legal else [legal + end for end in ("_sd", "_lower", "_upper", "_filled")]
    )


def test_attributes_that_netcdf_cannot_hold_become_text(tmp_path):
    nested = {"a": {"b": [1, 2]}, "table": [[1, 2], [3, 4]], "ragged": [[1], []], "mixed": [1, "a"]}
    odd = {"none": None, "flag": True, "a/b": 1, "NAME": "x"}
    TRUTH.assign_attrs(nested | odd).to_dataset().to_zarr(tmp_path / "in.zarr", consolidated=False)
    attrs = xr.load_dataset(fill_file(tmp_path / "in.zarr", tmp_path / "out.nc")).sst.attrs
    assert {key: json.loads(attrs[key]) for key in nested} == nested
    assert (attrs["flag"], attrs["a_per_b"]) == ("True", 1)


def test_no_attribute_names_an_absent_variable(tmp_path):
    data = TRUTH.assign_attrs(
        ancillary_variables="gone", cell_measures="area: area", grid_mapping="lost"
    )
    data = data.assign_coords(lat=data.lat.assign_attrs(bounds="absent")).to_dataset()
    result = through_fill(data.assign(area=data.lat * 2), tmp_path)
    assert result.sst.ancillary_variables == "sst_sd sst_lower sst_upper sst_filled"
    assert "area" in result
    assert "grid_mapping" not in result.sst.attrs
    assert "bounds" not in result.lat.attrs


def test_a_failure_comes_before_the_fit_and_does_not_blame_the_disk(tmp_path, capsys, monkeypatch):
    def refuse(*_, **__):
        raise RuntimeError("NetCDF: Invalid argument")

    IMAGE.to_netcdf(tmp_path / "in.nc")
    monkeypatch.delattr("golfjax._filling.stages.fill_scene")
    monkeypatch.setattr(xr.Dataset, "to_netcdf", refuse)
    assert command("fill", tmp_path / "in.nc", "-o", tmp_path / "out.nc", *QUICK_FLAGS) == 1
    message = capsys.readouterr().err
    assert "Invalid argument" in message
    assert "on the disk" not in message


def test_the_output_passes_the_cf_checker_if_the_input_does(tmp_path):
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    def passes(name):
        report = str(tmp_path / "report.txt")
        passed, _ = ComplianceChecker.run_checker(
            str(tmp_path / name), ["cf:1.8"], 0, "strict", output_filename=report
        )
        print((tmp_path / "report.txt").read_text())
        return passed

    data = (
        IMAGE.expand_dims(time=[0.5])
        .assign_attrs(standard_name="sea_surface_temperature")
        .to_dataset()
    )
    data.attrs = {"Conventions": "CF-1.8", "title": "A test", "history": "Made up"}
    data.time.attrs = {"units": "days since 2000-01-01", "standard_name": "time", "bounds": "span"}
    data.lat.attrs = {"units": "degrees_north", "standard_name": "latitude"}
    data.lon.attrs = {"units": "degrees_east", "standard_name": "longitude"}
    data["span"] = ("time", "side"), [[0.0, 1.0]]
    encoding = {name: {"_FillValue": None} for name in ("time", "lat", "lon", "span")}
    through_fill(data, tmp_path, "--ensemble", 2, encoding=encoding)
    CheckSuite.load_all_available_checkers()
    assert passes("in.nc")
    assert passes("out.nc")


def test_fills_on_several_threads_take_turns_with_the_library(tmp_path, monkeypatch):
    IMAGE.to_netcdf(source := tmp_path / "in.nc")
    inside, together = [], []

    def watched(function):
        def call(*arguments, **options):
            inside.append(1)
            time.sleep(0.02)
            together.append(len(inside))
            try:
                return function(*arguments, **options)
            finally:
                inside.pop()

        return call

    def fill(number):
        golfjax.fill(source, output=tmp_path / f"{number}.nc", **QUICK)

    monkeypatch.setattr(xr.Dataset, "to_netcdf", watched(xr.Dataset.to_netcdf))
    monkeypatch.setattr(xr, "open_groups", watched(xr.open_groups))
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(fill, range(3)))
    assert len(together) >= 6 and max(together) == 1
