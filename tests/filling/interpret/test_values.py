import numpy as np
import pytest
import xarray as xr
from scenes import GAPS, IMAGE, TRUTH, observed

PACKED = {"dtype": "int16", "scale_factor": 1 / 64, "add_offset": 280.0}
STORED = {
    "fill value": (IMAGE, {"_FillValue": -9999.0}),
    "missing value": (
        TRUTH.where(~GAPS, -1).assign_attrs(missing_value=-1.0),
        {"_FillValue": None},
    ),
    "packed": (IMAGE, PACKED | {"_FillValue": -32768}),
    "valid range": (TRUTH.where(~GAPS, 1e4).assign_attrs(valid_range=[200.0, 400.0]), {}),
    "valid minimum": (TRUTH.where(~GAPS, 0).assign_attrs(valid_min=float(TRUTH.min())), {}),
    "packed valid range": (
        TRUTH.where(~GAPS, 380).assign_attrs(valid_range=np.int16([-640, 640])),
        PACKED | {"_FillValue": -32768},
    ),
    "unpacked valid range": (
        TRUTH.where(~GAPS, 380).assign_attrs(valid_range=[270.0, 290.0]),
        PACKED | {"_FillValue": -32768},
    ),
}


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("case", STORED)
def test_declared_gaps_and_packing(case, form, tmp_path):
    array, encoding = STORED[case]
    array.to_netcdf(tmp_path / "a.nc", engine="netcdf4", format=form, encoding={"sst": encoding})
    np.testing.assert_array_equal(observed(tmp_path / "a.nc").array, IMAGE)
    np.testing.assert_array_equal(
        observed(xr.load_dataset(tmp_path / "a.nc", decode_cf=False)).array, IMAGE
    )


def test_integers_with_nodata():
    counts = (TRUTH * 64).where(~GAPS, -9999).astype(np.int32)
    np.testing.assert_array_equal(observed(counts, nodata=-9999).array, IMAGE * 64)


@pytest.mark.parametrize("sentinel", [-9999, -999.9, 9.96921e36, -3.4028235e38, 32767, 0])
def test_an_undeclared_sentinel_is_reported_with_an_option_that_works(sentinel):
    data = TRUTH.where(~GAPS, sentinel).astype(np.float32)
    with pytest.raises(ValueError, match="--nodata=") as error:
        observed(data)
    advised = float(str(error.value).split("--nodata=")[1].split(";")[0])
    np.testing.assert_array_equal(observed(data, nodata=advised).array, IMAGE)
    assert observed(data, nodata=np.nan).array.notnull().all()


@pytest.mark.parametrize("seed", range(10))
def test_real_extremes_are_not_taken_for_sentinels(seed):
    rng = np.random.default_rng(seed)
    rain = rng.lognormal(0, 2, 500) * (rng.uniform(size=500) < 0.3)
    for values in (
        rain,
        np.clip(rng.normal(200, 40, 500).round(), 0, 255),
        rng.integers(0, 2, 500),
    ):
        np.testing.assert_array_equal(observed(values).array, values)
