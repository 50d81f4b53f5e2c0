import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import IMAGE, observed

DAYS = pd.date_range("2020-12-29", periods=6)
CUBE = IMAGE + xr.DataArray(np.arange(6.0), {"time": DAYS})
WITHOUT_DAY_2 = CUBE.where(CUBE.time != DAYS[2]).transpose("time", ...)


def save(folder, pieces, **options):
    for name, piece in pieces.items():
        piece.rename("sst").to_netcdf(folder / f"{name}.nc", **options)
    return sorted(folder.iterdir())


def test_a_folder_a_pattern_and_a_list_are_one_series_with_absent_steps_as_gaps(tmp_path):
    paths = save(
        tmp_path, {"z": WITHOUT_DAY_2[:2], "y": WITHOUT_DAY_2[[3]], "x": WITHOUT_DAY_2[4:]}
    )
    (tmp_path / "README.txt").write_text("Daily fields.")
    for data in (tmp_path, f"{tmp_path}/*.nc", paths):
        xr.testing.assert_equal(observed(data).array, WITHOUT_DAY_2)


@pytest.mark.parametrize(
    "name",
    [
        "sst_%Y%m%d",
        "v2_%Y-%m-%d",
        "MOD11.A%Y%j.h18v04.061.2021154083012",
        "LC08_190012_%Y%m%d_20220101",
        "S2_%Y%m%dT000000",
    ],
)
def test_files_are_dated_by_their_names(name, tmp_path):
    save(tmp_path, {f"{DAYS[i]:{name}}": CUBE.isel(time=i, drop=True) for i in (0, 1, 3, 4, 5)})
    xr.testing.assert_equal(observed(tmp_path).array, WITHOUT_DAY_2)


def test_each_file_has_its_own_packing_and_date_and_all_share_a_mask(tmp_path):
    for i in (0, 1, 3, 4, 5):
        file = CUBE.isel(time=i, drop=True).to_dataset(name="sst").assign(sea=IMAGE.lat > 40)
        file.attrs["time_coverage_start"] = f"{DAYS[i]:%Y%m%dT%H%M%SZ}"
        packing = {
            "dtype": "i2",
            "scale_factor": 1 / 64,
            "add_offset": 280.0 + i,
            "_FillValue": -999 - i,
        }
        file.to_netcdf(tmp_path / f"{5 - i}.nc", encoding={"sst": packing})
    found = observed(tmp_path, mask="sea")
    xr.testing.assert_equal(found.array, WITHOUT_DAY_2.where(IMAGE.lat > 40))
    assert found.quantities[0].keep[:, 1:].all()
    assert "time_coverage_start" not in found.dataset.attrs


@pytest.mark.parametrize(
    ("times", "absent"),
    [
        (pd.date_range("2020-01-01", periods=8, freq="MS"), [1, 2]),
        (pd.date_range("2020-01-31", periods=8, freq="ME"), [2]),
        (pd.date_range("2020-01-01", periods=5, freq="YS"), [1]),
        (xr.date_range("2020-02-28", periods=5, calendar="360_day", use_cftime=True), [2]),
        (pd.to_datetime([f"{year}-06-{day:02}" for year in (2019, 2020) for day in (1, 2, 3)]), []),
    ],
    ids=["months", "month ends", "years", "360 days", "seasons"],
)
def test_only_a_regular_series_has_absent_steps(times, absent, tmp_path):
    series = IMAGE.expand_dims(time=times)
    save(tmp_path, {i: series[[i]] for i in range(len(times)) if i not in absent})
    np.testing.assert_array_equal(observed(tmp_path).array.time, series.time)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (CUBE.isel(time=[1], lat=slice(5)), "a.nc and .*b.nc .* different shapes"),
        (CUBE.isel(time=[1]).assign_coords(lon=IMAGE.lon + 0.05), "different 'lon' coordinates"),
        (CUBE.isel(time=[1]).assign_attrs(units="degC"), "different units"),
        (CUBE.isel(time=[0]), "both hold the time 2020-12-29"),
        (CUBE.isel(time=1, drop=True), "Put one in each name"),
    ],
)
def test_files_that_make_no_series_are_refused(second, message, tmp_path):
    save(tmp_path, {"a": CUBE.isel(time=[0]), "b": second})
    with pytest.raises(ValueError, match=message):
        observed(tmp_path)
