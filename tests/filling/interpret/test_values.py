import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from scenes import GAPS, IMAGE, TRUTH, observed, write_raw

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


def random_encoding(rng):
    """Stored values and attributes on which the NetCDF guide leaves no doubt."""
    kind = np.dtype(rng.choice(["i1", "u1", "i2", "u2", "i4", "f4", "f8"]))
    unsigned = kind.kind == "i" and rng.uniform() < 0.4
    meant = np.dtype(f"u{kind.itemsize}") if unsigned else kind
    top = 5000 if kind.kind == "f" else min(np.iinfo(meant).max, 4 * 10**9)
    low, high = int(0.3 * top), int(0.7 * top)
    stored, attrs, fill = rng.uniform(low, high, 200).astype(meant), {}, None

    def plant(value):
        stored[rng.integers(200, size=9)] = value
        return np.array(value, meant).view(kind)

    if rng.uniform() < 0.5:
        fill = plant(top)
    elif kind.itemsize > 1 and not unsigned:
        plant(netCDF4.default_fillvals[kind.str[1:]])
    if rng.uniform() < 0.5:
        attrs["missing_value"] = np.array([plant(low + 5), plant(1)])
    if rng.uniform() < 0.6:
        plant(3), plant(top - 3)
        limits = np.array([low, high], meant).view(kind)
        attrs |= rng.choice(
            [{"valid_range": limits}, {"valid_min": limits[0], "valid_max": limits[1]}]
        )
    if rng.uniform() < 0.6:
        precision = rng.choice([np.float32, np.float64])
        attrs["scale_factor"] = precision(rng.choice([0.01, -0.5, 2.75e-5, 3]))
        attrs |= (
            {"add_offset": precision(rng.choice([-0.2, 273.15]))} if rng.uniform() < 0.7 else {}
        )
    return stored.view(kind), fill, attrs | ({"_Unsigned": "true"} if unsigned else {})


@pytest.mark.parametrize("seed", range(150))
def test_gaps_and_values_agree_with_netcdf4(seed, tmp_path):
    stored, fill, attrs = random_encoding(np.random.default_rng(seed))
    path = write_raw(tmp_path / "a.nc", stored, fill, **attrs)
    with netCDF4.Dataset(path) as file:
        file["v"].set_auto_mask(False)
        values = file["v"][:].astype(float)
        file["v"].set_auto_mask(True)
        try:
            expected = np.where(np.ma.getmaskarray(file["v"][:]), np.nan, values)
        except TypeError:
            pytest.skip("netCDF4 cannot make a masked array of this combination")
    with warnings.catch_warnings(action="ignore"):
        decoded = xr.load_dataset(path)
    for data in (path, decoded):
        found = observed(data)
        np.testing.assert_allclose(found.array, expected, rtol=1e-6, atol=1e-6)
        assert not found.notes.warnings


SHORTS = np.int16((TRUTH.values - 280) * 64)
SCALING = {"scale_factor": 1 / 64, "add_offset": 280.0}
BYTES = np.uint8(np.where(GAPS, 255, SHORTS // 2 + 128)).view("i1")


@pytest.mark.parametrize(
    ("stored", "attrs"),
    [
        (np.where(GAPS, 9000, SHORTS), SCALING | {"valid_range": "-3000, 3000"}),
        (np.where(GAPS, 9000, SHORTS), SCALING | {"valid_range": np.float32([270, 320])}),
        (np.where(GAPS, 9000, SHORTS), SCALING | {"valid_range": np.int32([270, 320])}),
        (np.where(GAPS, 9000, SHORTS), SCALING | {"valid_range": np.float32([-250, 250])}),
        (np.where(GAPS, -999, SHORTS), SCALING | {"missing_value": np.float32(-999)}),
        (np.where(GAPS, -32767, SHORTS), {key: str(value) for key, value in SCALING.items()}),
        (np.float32(TRUTH.where(~GAPS, 281.3)), {"missing_value": 281.3}),
        (np.float64(TRUTH.where(~GAPS, 281.3)), {"missing_value": np.float32(281.3)}),
        (np.float32(TRUTH.where(~GAPS, 281.3)), {"missing_value": "281.3f"}),
    ],
)
def test_attributes_of_another_type_than_the_data(stored, attrs, tmp_path):
    found = observed(write_raw(tmp_path / "a.nc", stored, **attrs))
    np.testing.assert_array_equal(found.array, IMAGE)
    assert not found.notes.warnings


@pytest.mark.parametrize("word", ["true", "True", "TRUE"])
@pytest.mark.parametrize("opener", [str, xr.load_dataset])
def test_unsigned_in_any_case(word, opener, tmp_path):
    path = write_raw(tmp_path / "a.nc", BYTES, -1, _Unsigned=word, scale_factor=0.5)
    expected = np.where(GAPS, np.nan, (SHORTS // 2 + 128) / 2)
    np.testing.assert_array_equal(observed(opener(path)).array, expected)


@pytest.mark.parametrize("limits", [[0.0, 400.0], [200.0, 400.0], [-1.0, 1.0]])
def test_a_stale_range_loses_no_observation(limits):
    found = observed((IMAGE - 280).assign_attrs(valid_range=limits))
    np.testing.assert_array_equal(found.array, IMAGE - 280)
    assert "do not look like markers" in found.notes.warnings[0]


def test_a_marker_is_found_beyond_a_stale_range():
    found = observed((IMAGE - 280).fillna(-50).assign_attrs(valid_min=0.0))
    np.testing.assert_array_equal(found.array, IMAGE - 280)


def test_flag_codes_are_never_data(tmp_path):
    ice = np.uint8([[0, 100, 250, 251], [251, 254, 30, 255]])
    flags = {"flag_values": np.uint8([251, 254]), "flag_meanings": "pole_hole land"}
    path = write_raw(tmp_path / "a.nc", ice, 255, scale_factor=0.004, **flags)
    found = observed(path)
    np.testing.assert_array_equal(found.array, np.where(ice > 250, np.nan, ice * 0.004))
    np.testing.assert_array_equal(found.quantities[0].keep, ~np.isin(ice, [251, 254]))
    assert "2 cells of pole_hole (251) stay missing; 1 cells of land" in found.notes.lines[0]
    np.testing.assert_array_equal(observed(path, nodata=251).quantities[0].keep, ice != 254)


@pytest.mark.parametrize(
    "attrs",
    [
        {"flag_values": np.int8([10, 20, 30]), "flag_meanings": "forest crops town"},
        {"flag_values": "10, 20"},
        {"flag_masks": np.int8([2, 4, 8, 16])},
        {"standard_name": "land_cover_lccs"},
    ],
)
def test_classes_are_refused(attrs, tmp_path):
    with pytest.raises(ValueError, match="classes cannot be averaged"):
        observed(write_raw(tmp_path / "a.nc", np.int8([10, 20, -1, 30]), -1, **attrs))


@pytest.mark.parametrize("form", [2, 3])
@pytest.mark.parametrize(
    ("fill", "values", "gaps"), [(-7, [1, -7, 3], 1), (0, [900, 0, 901, 950], 1), (0, range(9), 0)]
)
def test_the_fill_value_of_zarr_marks_gaps_unless_it_is_a_likely_zero(
    form, fill, values, gaps, tmp_path
):
    group = zarr.open_group(tmp_path / "a.zarr", zarr_format=form)
    named = (
        {"dimension_names": ["x"]} if form == 3 else {"attributes": {"_ARRAY_DIMENSIONS": ["x"]}}
    )
    group.create_array("v", shape=(len(values),), dtype="i2", fill_value=fill, **named)[:] = values
    assert observed(tmp_path / "a.zarr").array.isnull().sum() == gaps
