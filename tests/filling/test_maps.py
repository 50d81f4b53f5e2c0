"""Scattered readings, maps, several sources and regional means, from end to end."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from scenes import IMAGE, TRUTH, command, observed, quick_fill, rmse

import golfjax


def field(x, y):
    """With its grain along the diagonal."""
    return np.sin((x - y) / 150) + 0.2 * np.cos((x + y) / 500)


def gauges():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1000, (2, 150)).round(1)
    x[-1], y[-1] = x[0], y[0]
    truth = field(x, y) + 0.02 * rng.normal(size=150)
    return pd.DataFrame(
        {"x": x, "y": y, "v": np.where(np.arange(150) % 6 == 3, np.nan, truth)}
    ), truth


@pytest.mark.slow
def test_rows_come_back_in_order_and_a_saved_fit_gives_them_again(tmp_path):
    table, truth = gauges()
    with jax.enable_x64(False), warnings.catch_warnings(action="error", category=UserWarning):
        result = golfjax.fill(table, quiet=True, save_fit=tmp_path / "fit.nc")
    np.testing.assert_array_equal(result.x, table.x)
    assert rmse(result.v, truth, table.v.isna()) < 0.06
    angle = float(result.golfjax_summary.partition("as long at ")[2].partition("°")[0])
    assert angle == pytest.approx(45, abs=8)
    fit = golfjax.Fit.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(fit.fill(table, quiet=True), result)
    assert "scattered readings" in repr(fit) and "grain" in fit.params
    scores = golfjax.validate(table, quiet=True).rmse
    assert scores.sel(predictor="golfjax") < 0.5 * scores.sel(predictor="inverse distance")


def test_a_table_becomes_a_raster_and_a_figure(tmp_path):
    gauges()[0].to_csv(tmp_path / "in.csv", index=False)
    flags = ["--grid", 50, "--grid", "y=100", "--plot", tmp_path / "map.png"]
    assert command("fill", tmp_path / "in.csv", "-o", tmp_path / "map.tif", *flags) == 0
    with rasterio.open(tmp_path / "map.tif") as file:
        x, y = file.xy(*np.indices(file.shape).reshape(2, -1))
        assert file.res == (50, 100) and rmse(file.read(1).ravel(), field(x, y), ...) < 0.1
    assert (tmp_path / "map.png").stat().st_size > 10_000


@pytest.mark.slow
def test_the_globe_has_no_seam_and_each_pole_is_one_place():
    rng = np.random.default_rng(0)
    lat, lon = np.degrees(np.arcsin(rng.uniform(-1, 1, 600))), rng.uniform(-180, 180, 600)

    def truth(lat, lon):
        return np.cos(np.radians(lat)) * np.cos(np.radians(lon)) + np.sin(np.radians(2 * lat))

    table = pd.DataFrame({"lat": lat, "lon": lon, "v": truth(lat, lon)})
    result = golfjax.fill(table, grid=10, quiet=True)
    assert result.v.shape == (19, 36) and np.ptp(result.v[[0, -1]].values, axis=1).max() < 1e-3
    assert np.abs(result.v - truth(result.lat, result.lon)).max() < 0.1


@pytest.mark.slow
def test_a_coarse_source_is_a_mean_with_an_offset():
    x = xr.DataArray(np.arange(10.0, 1000, 20), dims="x")
    grid = xr.Dataset(coords={"y": x.values, "x": x.values})
    truth = field(grid.x, grid.y).transpose("y", "x")
    coarse = truth.coarsen(x=5, y=5).mean() + 2
    few = gauges()[0].dropna()[:15]
    alone, both = (golfjax.fill(few, grid=grid, combine=c, quiet=True) for c in (None, coarse))
    assert rmse(both.v, truth, ...) < min(0.05, 0.4 * rmse(alone.v, truth, ...))
    assert float(both.golfjax_summary.partition("offset ")[2].partition(",")[0]) == pytest.approx(
        2, abs=0.05
    )


def test_bad_maps_are_refused_before_any_fit():
    table = gauges()[0]
    other = xr.DataArray(np.eye(3), {"y": [1.0, 2, 3], "x": [5e3, 6e3, 7e3]})
    with pytest.raises(ValueError, match="no units of length"):
        golfjax.fill(table, grid="5km")
    with pytest.raises(MemoryError, match="longer step"):
        golfjax.fill(table, grid=0.001)
    with pytest.raises(ValueError, match="does not overlap"):
        golfjax.fill(table, combine=other)
    with pytest.raises(ValueError, match="is in degF"):
        golfjax.fill(IMAGE, combine=TRUTH.assign_attrs(units="degF"))
    with pytest.raises(ValueError, match="--regions"):
        golfjax.fill(IMAGE, regions=xr.ones_like(IMAGE), tile=16)


def test_regional_means_are_by_area_with_the_spread_of_the_members():
    labels = xr.DataArray(np.repeat([0, 4, 7], 5), {"lon": IMAGE.lon}) + 0 * IMAGE.lat.astype(int)
    result = quick_fill(IMAGE, regions=labels, ensemble=100)
    weights = (labels == 4) * np.cos(np.radians(IMAGE.lat))
    means = result.sst_ensemble.weighted(weights).mean(IMAGE.dims)
    found = result.sel(region=4)
    np.testing.assert_allclose(found.sst_region, result.sst.weighted(weights).mean())
    np.testing.assert_allclose(found.sst_region_sd, means.std(), rtol=0.03)
    assert result.region.values.tolist() == [4, 7]
    assert "sst_ensemble" not in quick_fill(IMAGE, regions=labels)


def test_a_covariate_is_regridded_smoothly_and_a_mask_by_its_nearest_cell():
    coarse = xr.Dataset(
        coords={"latitude": np.linspace(39.9, 41.2, 5), "lon": np.linspace(10, 11.5, 6)}
    )
    cubic = (coarse.latitude - 40) ** 3 + coarse.lon**2
    found = observed(
        IMAGE, covariate=cubic.rename("z"), mask=(coarse.lon < 10.7) + 0 * coarse.latitude
    )
    np.testing.assert_allclose(found.covariates["z"], (IMAGE.lat - 40) ** 3 + IMAGE.lon**2)
    np.testing.assert_array_equal(found.quantities[0].keep[0], IMAGE.lon < 10.75)
    assert "regridded" in " ".join(found.notes.lines)
    with pytest.raises(ValueError, match="does not cover"):
        observed(IMAGE, covariate=cubic[:, :3])


def test_the_row_at_a_pole_gets_one_value():
    polar = IMAGE.assign_coords(lat=np.linspace(79, 90, 12))
    result = quick_fill(polar.where(polar.lat < 90), ensemble=2)
    for name in ("sst", "sst_sd", "sst_ensemble"):
        assert np.ptp(result[name].sel(lat=90).values, axis=-1).max() < 1e-9
    assert np.ptp(result.sst[-2].values) > 1
