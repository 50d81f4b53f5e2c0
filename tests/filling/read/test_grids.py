import eccodes
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp
from scenes import GAPS, IMAGE, TRUTH, fill_file, observed, write_raw, write_tiff

PIXELS = np.uint8((TRUTH.values - 270) * 10)


def test_a_variable_in_a_group_has_the_coordinates_of_the_root(tmp_path):
    path, bare = tmp_path / "a.nc", IMAGE.drop_vars(["lat", "lon"])
    IMAGE.coords.to_dataset().to_netcdf(path)
    bare.to_netcdf(path, "a", group="data/day")
    xr.testing.assert_equal(observed(path).array, IMAGE)
    (bare + 1).to_netcdf(path, "a", group="data/night")
    (bare > 280).astype("i1").rename("warm").to_netcdf(path, "a", group="flags")
    with pytest.raises(ValueError, match=r"--var .*data/day/sst, data/night/sst"):
        observed(path, var="sst")
    found = observed(path, var="data/night/sst", mask="flags/warm")
    xr.testing.assert_equal(found.array, (IMAGE + 1).where(IMAGE > 280))


@pytest.mark.parametrize("name", ["dimensions", "variables", "mode", "fp"])
def test_a_classic_file_may_have_any_attribute(name, tmp_path):
    path = write_raw(tmp_path / "a.nc", IMAGE.values, form="NETCDF3_CLASSIC", **{name: "text"})
    with netCDF4.Dataset(path, "a") as file:
        file.setncattr(name, "text")
    np.testing.assert_array_equal(observed(path).array, IMAGE)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize("growing", [[], ["lat"]])
def test_a_classic_file_that_lacks_one_byte_is_refused(form, growing, tmp_path):
    path = tmp_path / "a.nc"
    IMAGE.to_netcdf(path, engine="netcdf4", format=form, unlimited_dims=growing)
    np.testing.assert_array_equal(observed(path).array, IMAGE)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(ValueError, match="truncated"):
        observed(path)


def grib(sample="regular_ll_sfc_grib2", offset=0, **keys):
    message = eccodes.codes_grib_new_from_samples(sample)
    for key, value in (keys | {"bitsPerValue": 16}).items():
        eccodes.codes_set(message, key, value)
    eccodes.codes_set_values(
        message, offset + np.arange(float(eccodes.codes_get_size(message, "values")))
    )
    return eccodes.codes_get_message(message)


def test_grib_with_a_bulletin_header_and_variables_on_different_levels(tmp_path):
    header = b"****0000012345****\r\r\nHTXA50 KWBC 011200\r\r\n"
    (tmp_path / "a").write_bytes(
        header + grib(shortName="2t") + header + grib(offset=7, shortName="10u")
    )
    with pytest.raises(ValueError, match=r"--var .*(u10.*t2m|t2m.*u10)"):
        observed(tmp_path / "a")
    assert [observed(tmp_path / "a", var=name).array[0, 1] for name in ("t2m", "u10")] == [1, 8]


@pytest.mark.parametrize("sample", ["polar_stereographic_sfc_grib2", "rotated_ll_sfc_grib2"])
def test_the_projection_of_grib_survives(sample, tmp_path):
    pole = {"latitudeOfSouthernPoleInDegrees": -40, "longitudeOfSouthernPoleInDegrees": 10}
    flat = {"DxInMetres": 5e4, "DyInMetres": 5e4, "LaDInDegrees": 60, "jScansPositively": 1}
    (tmp_path / "a.grib").write_bytes(grib(sample, **pole if "rotated" in sample else flat))
    array = observed(tmp_path / "a.grib").array
    with rasterio.open(fill_file(tmp_path / "a.grib", tmp_path / "out.tif")) as file:
        crs = pyproj.CRS(file.crs)
        back = pyproj.Transformer.from_crs(crs, crs.source_crs or crs.geodetic_crs, always_xy=True)
        [[row, column]] = np.argwhere(file.read(1) == array[5, 9].item())
        lon, lat = back.transform(*file.xy(row, column))
        assert file.transform.e < 0
    np.testing.assert_allclose(
        [lon % 360, lat], [array.longitude[5, 9] % 360, array.latitude[5, 9]], atol=1e-4
    )


def test_an_alpha_band_marks_gaps(tmp_path):
    with write_tiff(
        tmp_path / "a.tif", np.uint8([PIXELS, PIXELS + 1, PIXELS + 2, 255 * ~GAPS])
    ) as file:
        file.colorinterp = [ColorInterp.red, ColorInterp.green, ColorInterp.blue, ColorInterp.alpha]
    expected = np.where(GAPS, np.nan, [PIXELS + i for i in range(3)])
    np.testing.assert_array_equal(observed(tmp_path / "a.tif").array, expected)


def test_an_internal_mask_and_nodata_both_mark_gaps(tmp_path):
    with write_tiff(tmp_path / "a.tif", PIXELS[None], nodata=PIXELS[0, 0]) as file:
        file.write_mask(~GAPS)
    found = observed(tmp_path / "a.tif").array
    np.testing.assert_array_equal(found.isnull(), GAPS | (PIXELS[0, 0] == PIXELS))


def test_each_band_keeps_its_scale_description_and_date(tmp_path):
    with write_tiff(tmp_path / "a.tif", np.uint8([PIXELS] * 3)) as file:
        file.scales, file.offsets = (0.5, 2, 1), (0, -3, 0)
        file.descriptions = "red", "near infrared", "blue"
        for band, day in enumerate((1, 2, 5), 1):
            file.update_tags(band, ACQUISITION_DATE=f"2021-06-0{day}")
    array = observed(tmp_path / "a.tif").array
    np.testing.assert_array_equal(array, [PIXELS / 2, 2.0 * PIXELS - 3, PIXELS])
    assert array.time.dt.day.values.tolist() == [1, 2, 5]
    with rasterio.open(fill_file(tmp_path / "a.tif", tmp_path / "out.tif")) as file:
        assert file.descriptions[1] == "data band=2 time=2021-06-02T00:00:00 near infrared"
        np.testing.assert_array_equal(file.read([1, 2, 3]), array)


def test_a_colour_table_of_a_few_classes_is_refused(tmp_path):
    with write_tiff(tmp_path / "a.tif", PIXELS[None] % 3) as file:
        file.write_colormap(1, {0: (0, 0, 0), 1: (255, 0, 0), 2: (0, 255, 0)})
    with pytest.raises(ValueError, match="categorical"):
        observed(tmp_path / "a.tif")
