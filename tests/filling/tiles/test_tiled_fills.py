"""Whole fills in tiles. Most share one image, and so their compiled programs."""

import functools
import re
import subprocess
import sys

import numpy as np
import pytest
import rasterio
import xarray as xr
from marks import slow
from scenes import (
    IMAGE,
    TERRAIN,
    VOIDS,
    clean_result,
    command,
    fill_file,
    quick_fill,
    rmse,
    smooth_field,
)

import golfjax
from golfjax._filling.tiles import dimensions, stages
from golfjax._filling.validation.scores import score_fill

GAPPY = TERRAIN.where(~VOIDS)


@functools.cache
def tiled():
    return quick_fill(GAPPY, tile=16, ensemble=2)


def test_tiles_fill_as_one_piece_does_and_say_so():
    result, whole = tiled(), quick_fill(GAPPY, ensemble=2)
    assert rmse(result.z, TERRAIN, VOIDS) < 1.15 * rmse(whole.z, TERRAIN, VOIDS)
    np.testing.assert_array_equal(result.z_filled, VOIDS)
    np.testing.assert_array_equal(result.z_ensemble[1].values[~VOIDS], TERRAIN.values[~VOIDS])
    assert "Filled in tiles" in result.golfjax_summary
    assert "Filled in one piece" in clean_result().golfjax_summary
    assert not result.chunks
    for name, expected in whole.variables.items():
        found = result[name]
        assert (found.dims, found.dtype, found.attrs.keys()) == (
            expected.dims,
            expected.dtype,
            expected.attrs.keys(),
        )


@pytest.mark.parametrize(
    ("given", "made"), [("nc", "zarr"), *slow(("zarr", "tif"), ("tif", "nc"), ("nc", "csv"))]
)
def test_any_format_is_read_and_written_block_by_block(given, made, tmp_path, monkeypatch):
    expected = tiled()
    monkeypatch.setattr(dimensions, "_BLOCK_CELLS", 600)
    source, data = tmp_path / f"in.{given}", GAPPY.to_dataset()
    if given == "tif":
        import rioxarray  # noqa: F401

        GAPPY.rio.to_raster(source)
    else:
        (data.to_netcdf if given == "nc" else data.to_zarr)(source)
    output = fill_file(source, tmp_path / f"out.{made}", "--tile", 16, "--ensemble", 2)
    if made == "tif":
        with rasterio.open(output) as file:
            found = file.read(1)
            assert file.xy(0, 0) == (GAPPY.x[0], GAPPY.y[0])
    elif made == "csv":
        found = np.genfromtxt(output, delimiter=",", names=True)["z"].reshape(GAPPY.shape)
    else:
        found = next(iter(xr.load_dataset(output)[[{"tif": "data"}.get(given, "z")]].values()))
    np.testing.assert_allclose(found, expected.z, atol=0.02)
    assert sorted(tmp_path.iterdir()) == [source, output]


def test_python_writes_a_lazy_array_and_returns_the_file(tmp_path):
    result = quick_fill(GAPPY.chunk(20), tile=16, ensemble=2, output=tmp_path / "out.zarr")
    assert not result.z.variable._in_memory
    xr.testing.assert_allclose(result, tiled())


@pytest.mark.slow
def test_an_interrupted_fill_resumes_unless_its_input_changed(tmp_path, monkeypatch, capsys):
    source, output, fill_tile = tmp_path / "in.nc", tmp_path / "out.zarr", stages.fill_tile
    flags = (
        "fill",
        source,
        "-o",
        output,
        "--tile",
        16,
        "--method",
        "map",
        "--draws",
        8,
        "--ensemble",
        2,
    )

    def interrupt():
        calls = iter(range(3))

        def a_few(*arguments):
            if next(calls, None) is None:
                raise KeyboardInterrupt
            return fill_tile(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(stages, "fill_tile", a_few)
            assert command(*flags, "--overwrite") == 130

    GAPPY.to_netcdf(source)
    interrupt()
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["in.nc"]
    assert command(*flags) == 0
    assert "Resumed: " in capsys.readouterr().out
    xr.testing.assert_allclose(xr.load_dataset(output), tiled())
    interrupt()
    assert command(*flags, "--overwrite", "--seed", 1) == 0
    interrupt()
    (GAPPY + 1).to_netcdf(tmp_path / "new.nc")
    assert command("fill", tmp_path / "new.nc", *flags[2:], "--overwrite") == 0
    assert "Resumed" not in capsys.readouterr().out
    assert not list(tmp_path.glob(".*"))


def test_a_tile_that_has_not_converged_is_named(monkeypatch):
    assert tiled().golfjax_converged == 1
    monkeypatch.setattr("golfjax._filling.assemble.summary.ENOUGH_DRAWS", np.inf)
    result = quick_fill(GAPPY, tile=16)
    assert result.golfjax_converged == 0
    assert re.search(r"Tile \[y \d+ to \d+, x \d+ to \d+\]: The draws", result.golfjax_summary)


def test_a_saved_fit_repeats_the_fill_and_knows_its_grid(tmp_path):
    path = tmp_path / "fit.nc"
    quick_fill(GAPPY, tile=16, save_fit=path)
    again = quick_fill(GAPPY, fit=path, ensemble=2)
    xr.testing.assert_allclose(again, tiled(), atol=1e-6)  # tiles are kept in float32
    assert "0 were fitted" in again.golfjax_summary
    for data, options in [(GAPPY[1:], {}), (GAPPY, {"tile": 0}), (GAPPY, {"tile": 20})]:
        with pytest.raises(ValueError, match=r"another grid|Drop"):
            quick_fill(data, fit=path, **options)


@pytest.mark.slow
def test_slices_and_masks_keep_their_meaning():
    stack = xr.concat([GAPPY, GAPPY * np.nan, GAPPY * 0 + 5], "level")
    with pytest.warns(UserWarning, match="level=[12]"):
        result = quick_fill(stack, each="level", mask=GAPPY.x > GAPPY.x[2], tile=16)
    assert result.z[..., :3].isnull().all()
    assert rmse(result.z[0, :, 3:], TERRAIN[:, 3:], VOIDS[:, 3:]) < 0.3 * TERRAIN.std()
    assert result.z[1].isnull().all()
    assert (result.z[2, :, 3:] == 5).all()
    assert f"Filled {int(result.z_filled.sum())} of" in result.golfjax_summary


@pytest.mark.slow
def test_validate_scores_the_tiles():
    scores = golfjax.validate(GAPPY, tile=16, method="map", draws=64, quiet=True)
    assert scores.rmse.sel(predictor="golfjax") < scores.rmse.sel(predictor="linear")
    assert scores.coverage.sel(predictor="golfjax") > 0.85


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "independent"}, "Tiles cannot be combined with --model independent"),
        ({"trend": "linear"}, "--trend linear"),
        ({"rank": 0.5}, "--rank"),
        ({"tile": 4}, "16 or more"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "Drop --workers or --scheduler"),
    ],
)
def test_what_tiles_cannot_do_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        quick_fill(IMAGE, **{"tile": 16} | options)


def test_importing_golfjax_leaves_dask_alone():
    check = "import golfjax, sys; sys.exit(bool({'dask.array', 'distributed'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


@pytest.mark.slow
def test_a_hole_wider_than_a_tile_is_filled_from_afar_with_no_seams():
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:150, :150]
    field = 3 * smooth_field((150, 150), rng, 25) + 0.3 * smooth_field((150, 150), rng, 1)
    gaps = np.maximum(np.abs(y - 75), np.abs(x - 75)) < 45
    data = xr.DataArray(np.where(gaps, np.nan, field), dims=("y", "x"), name="v")
    result, whole = (quick_fill(data, tile=tile, draws=64, ensemble=16) for tile in (32, 0))
    assert rmse(result.v, field, gaps) < 1.5 * rmse(whole.v, field, gaps)
    assert 0.6 < result.v_sd[75, 75] / whole.v_sd[75, 75] < 1.7
    assert score_fill(result, "v", np.where(gaps, field, np.nan))["coverage"] > 0.85
    steps = np.sqrt((result.v_ensemble[:, 50:100, 50:100].diff("x") ** 2).mean(["member", "y"]))
    assert steps.max() < 1.5 * steps.median()


@pytest.mark.slow
def test_a_globe_has_no_seam_and_its_repeated_meridian_is_one():
    lat, lon = np.arange(-30, 30, 2.0), np.arange(0, 361, 4.0)
    noise = 0.02 * np.random.default_rng(0).normal(size=(30, 90))
    field = np.sin(np.radians(5 * lon + 3 * lat[:, None])) + noise[:, np.arange(91) % 90]
    truth = xr.DataArray(field, {"lat": lat, "lon": lon}, name="v")
    gaps = ((np.abs(truth.lat) < 9) & (np.abs(truth.lon - 180) > 165)).values
    result = quick_fill(truth.where(~gaps), tile=16, ensemble=1)
    assert rmse(result.v, truth, gaps) < 0.15
    np.testing.assert_allclose(result.v_ensemble[..., 0], result.v_ensemble[..., -1], atol=1e-12)


@pytest.mark.slow
def test_variables_bounds_errors_and_covariates_go_together_in_a_tiled_stack():
    rng, dims = np.random.default_rng(0), ("time", "y", "x")
    height, weather = rng.normal(size=(8, 44)), smooth_field((50, 8, 44), rng)
    truth = {"a": np.maximum(weather + height + 1, 0), "b": 10 * weather}
    gaps = rng.uniform(size=weather.shape) < 0.2
    data = xr.Dataset({name: (dims, np.where(gaps, np.nan, v)) for name, v in truth.items()})
    options = {"bounds": "a=0,", "error": "b=0.1", "covariate": height, "transform": "none"}
    result = quick_fill(data, var=["a", "b"], tile=24, smooth=True, **options)
    assert result.a_lower.min() == 0
    assert rmse(result.a, truth["a"], gaps) < 0.2
    assert rmse(result.b, truth["b"], gaps) < 2
    assert rmse(result.b_smooth, truth["b"], ~gaps) < 1


@pytest.mark.slow
def test_a_long_outage_at_a_station_keeps_its_level():
    rng = np.random.default_rng(0)
    truth = smooth_field((400, 1), rng) + 0.1 * rng.normal(size=(400, 6)) + 3 * rng.normal(size=6)
    gaps = (np.abs(np.arange(400) - 200) < 90)[:, None] & (np.arange(6) == 2)
    data = xr.DataArray(
        np.where(gaps, np.nan, truth), {"station": list("abcdef")}, ("time", "station")
    )
    assert rmse(quick_fill(data, tile=64).data, truth, gaps) < 0.4
