"""Every output is read back with rasterio. With no gaps, nothing needs fitting."""

import numpy as np
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from rasterio.control import GroundControlPoint
from scenes import QUICK_FLAGS, TRUTH, command, fill_file, write_tiff

UTM = pyproj.CRS(32632)


@pytest.fixture
def raster(tmp_path):
    write_tiff(tmp_path / "a.tif", TRUTH.values[None]).close()
    return rioxarray.open_rasterio(tmp_path / "a.tif").squeeze(drop=True).rename("v").load()


def assert_in_place(data, expected, tmp_path, crs=UTM):
    data.to_netcdf(tmp_path / "in.nc")
    with rasterio.open(fill_file(tmp_path / "in.nc", tmp_path / "out.tif")) as file:
        assert pyproj.CRS(file.crs).equals(crs, ignore_axis_order=True)
        rows, columns = np.indices(file.shape).reshape(2, -1)
        x, y = (xr.DataArray(np.round(v, 6), dims="pixel") for v in file.xy(rows, columns))
        np.testing.assert_array_equal(file.read(1).ravel(), expected.sel(x=x, y=y))


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a.sortby("y"),
        lambda a: a[2:9:2, ::-3].T,
        lambda a: a.coarsen(x=3, y=2).mean(),
        lambda a: a[np.random.default_rng(0).permutation(12)],
        lambda a: a[[4]],
        lambda a: a.drop_attrs(deep=False).drop_encoding(),
    ],
    ids=["sorted", "sliced", "coarsened", "shuffled", "one row", "no attribute"],
)
def test_pixels_are_where_their_coordinates_say(change, raster, tmp_path):
    assert_in_place(change(raster), change(raster), tmp_path)


@pytest.mark.parametrize(
    ("units", "metres"), [("km", 1000), ("100 km", 1e5), ("US_survey_foot", 1200 / 3937)]
)
def test_coordinates_are_converted_to_the_units_of_the_projection(units, metres, raster, tmp_path):
    scaled = {dim: (dim, raster[dim].values / metres, {"units": units}) for dim in "xy"}
    assert_in_place(raster.assign_coords(scaled), raster, tmp_path)


@pytest.mark.parametrize("form", ["extended", "one-dimensional", "epsg"])
def test_any_form_of_grid_mapping(form, raster, tmp_path):
    data = raster.drop_vars("spatial_ref").drop_encoding().to_dataset()
    data.v.attrs = {"grid_mapping": "crs"}
    if form == "extended":
        data["crs"], data["globe"] = ((), 0, UTM.to_cf()), ((), 0, pyproj.CRS(4326).to_cf())
        data.coords["lat"], data.coords["lon"] = (
            (("y", "x"), TRUTH.values / 9),
            (("y", "x"), TRUTH.values),
        )
        data.v.attrs["grid_mapping"] = "globe: lat lon crs: x y"
    elif form == "epsg":
        data["crs"] = (), 0, {"epsg_code": "EPSG:32632"}
    else:
        data.coords["crs"] = "crs", [3], UTM.to_cf()
    assert_in_place(data, raster, tmp_path)
    copy = xr.load_dataset(fill_file(tmp_path / "in.nc", tmp_path / "out.nc"))
    assert copy.v_sd.grid_mapping == data.v.grid_mapping
    assert copy.crs.attrs.keys() == data.crs.attrs.keys()


def test_a_region_across_the_date_line(tmp_path):
    data = TRUTH.assign_coords(lat=np.arange(12), lon=(np.arange(173, 188) + 180) % 360 - 180)
    expected = data.rename(lat="y", lon="x").assign_coords(x=np.arange(173, 188))
    assert_in_place(data.sortby("lon"), expected, tmp_path, pyproj.CRS(4326))


def test_ground_control_points_survive(tmp_path):
    points = [
        GroundControlPoint(r, c, 10 + c / 9, 50 - r / 7) for r, c in [(0, 0), (0, 15), (12, 4)]
    ]
    write_tiff(
        tmp_path / "a.tif", TRUTH.values[None], crs="EPSG:4326", gcps=points, transform=None
    ).close()
    with rasterio.open(fill_file(tmp_path / "a.tif", tmp_path / "out.tif")) as file:
        assert file.gcps[1] == "EPSG:4326"
        found = [(p.row, p.col, p.x, p.y) for p in file.gcps[0]]
    np.testing.assert_allclose(found, [(p.row, p.col, p.x, p.y) for p in points])


def test_what_cannot_be_placed_is_refused_before_the_fit(raster, tmp_path, capsys, monkeypatch):
    monkeypatch.delattr("golfjax._filling.stages.fill_scene")
    unknown = raster.assign_coords(spatial_ref=((), 0, {"grid_mapping_name": "homemade"}))
    for data, message in [(raster[[0, 1, 5]], "evenly spaced"), (unknown, "cannot be understood")]:
        data.to_netcdf(tmp_path / "in.nc")
        assert command("fill", tmp_path / "in.nc", "-o", tmp_path / "out.tif", *QUICK_FLAGS) == 1
        assert message in capsys.readouterr().err
