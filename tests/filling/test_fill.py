import json

import dask.array
import jax
import numpy as np
import pytest
import xarray as xr
from scenes import GAPS, IMAGE, TRUTH, clean_result, quick_fill
from scipy.stats import norm

import golfjax
from golfjax._inference import imputer


def test_result_holds_the_documented_variables():
    result = clean_result()
    assert list(result) == ["sst", "sst_sd", "sst_lower", "sst_upper", "sst_filled"]
    xr.testing.assert_equal(result.sst.where(~GAPS), IMAGE)
    assert result.sst.units == result.sst_sd.units == "K"
    np.testing.assert_array_equal(result.sst_filled, GAPS)
    np.testing.assert_array_equal(result.sst_sd > 0, GAPS)
    # With so many observations, Student's t is nearly normal.
    np.testing.assert_allclose(
        result.sst_upper - result.sst, norm.ppf(0.975) * result.sst_sd, rtol=0.005, atol=1e-9
    )
    assert np.sqrt(np.mean((result.sst - TRUTH).values[GAPS] ** 2)) < 0.2 * TRUTH.std()
    assert result.golfjax_version == golfjax.__version__
    assert (
        json.loads(result.golfjax_options).items()
        >= {"seed": 0, "method": "map", "var": "sst"}.items()
    )


def test_the_seed_fixes_the_result_whatever_the_precision_setting():
    with jax.enable_x64(False):
        xr.testing.assert_identical(quick_fill(IMAGE), clean_result())
    assert (quick_fill(IMAGE, seed=1).sst_sd != clean_result().sst_sd).any()


def test_a_change_of_units_changes_nothing_else():
    other = (IMAGE * 1000 + 1e5).assign_coords(lat=IMAGE.lat * 111e3, lon=IMAGE.lon * 85e3)
    result = quick_fill(other)
    np.testing.assert_allclose((result.sst - 1e5) / 1000, clean_result().sst, rtol=1e-12)
    np.testing.assert_allclose(result.sst_sd / 1000, clean_result().sst_sd, rtol=1e-9)


def test_any_order_of_dimensions_and_coordinates_gives_the_same_values():
    order = np.random.default_rng(0).permutation(15)
    messy = IMAGE.isel(lat=slice(None, None, -1), lon=order).T.expand_dims(depth=[5.0], axis=1)
    result = quick_fill(messy)
    assert result.sst.dims == messy.dims
    xr.testing.assert_equal(result.lon, messy.lon)
    xr.testing.assert_equal(
        result.squeeze(drop=True).sortby(["lat", "lon"]).transpose("lat", "lon"), clean_result()
    )


@pytest.mark.parametrize(
    "data",
    [
        IMAGE.values,
        np.ma.masked_array(TRUTH.values, GAPS),
        dask.array.from_array(IMAGE.values, 5),
        IMAGE.chunk(lat=5).rename("data"),
    ],
    ids=["numpy", "masked", "dask", "chunked"],
)
def test_plain_arrays(data):
    np.testing.assert_array_equal(quick_fill(data)["data"], clean_result().sst)


def test_curvilinear_grids_are_filled_by_index_and_say_so():
    lon, lat = np.meshgrid(IMAGE.lon, IMAGE.lat)
    curved = xr.DataArray(
        IMAGE.values, {"lat": (("j", "i"), lat + lon**2), "lon": (("j", "i"), lon)}, ("j", "i")
    )
    result = quick_fill(curved)
    np.testing.assert_array_equal(result["data"], clean_result().sst)
    assert "filled by index" in result.golfjax_summary


def test_each_slice_is_filled_on_its_own():
    levels = xr.concat([IMAGE, 2 * IMAGE, np.nan * IMAGE], xr.Variable("level", [1, 2, 3]))
    with pytest.warns(UserWarning, match="level=3: There are no observations"):
        result = quick_fill(levels.transpose("lat", "level", "lon"), each="level").sst
    np.testing.assert_allclose(
        result.sel(level=[1, 2]), np.stack([clean_result().sst * k for k in (1, 2)], 1)
    )
    assert result.sel(level=3).isnull().all()


def test_masked_cells_stay_missing_in_every_variable():
    mask = xr.ones_like(TRUTH, int)
    mask[5:7, 3:7] = 0
    result = quick_fill(
        xr.Dataset({"sst": IMAGE, "sea": mask}), mask="sea", transform="log", ensemble=2
    )
    for name in ("sst", "sst_sd", "sst_lower", "sst_upper", "sst_ensemble"):
        assert (result[name].isnull() == (mask == 0)).all()
    np.testing.assert_array_equal(result.sst_filled, GAPS & (mask == 1))


def test_log_transform_gives_the_lognormal_mean_and_interval():
    result, logs = quick_fill(np.exp(IMAGE - 280), transform="log"), clean_result()
    # The tails add to the fourth moment, and the term in sd² is a thousand times this tolerance.
    np.testing.assert_allclose(result.sst, np.exp(logs.sst - 280 + logs.sst_sd**2 / 2), rtol=2e-6)
    np.testing.assert_allclose(result.sst_lower, np.exp(logs.sst_lower - 280), rtol=1e-9)


def test_ensemble_members_are_joint_draws():
    result = quick_fill(IMAGE, ensemble=200, level=0.5)
    members = result.sst_ensemble
    assert members.dims == ("member", "lat", "lon")
    assert (members.values[:, ~GAPS] == IMAGE.values[~GAPS]).all()
    np.testing.assert_allclose(
        members.std("member", ddof=1), result.sst_sd, rtol=4 / np.sqrt(400), atol=1e-9
    )
    inside = (result.sst_lower < members) & (members < result.sst_upper)
    assert inside.transpose(*members.dims).values[:, GAPS].mean() == pytest.approx(0.5, abs=0.04)
    assert np.corrcoef(members[:, 5, 6], members[:, 6, 6])[0, 1] > 0.15


def test_the_mean_has_no_monte_carlo_error_at_fixed_parameters(tmp_path):
    quick_fill(IMAGE, save_fit=tmp_path / "fit.nc")
    first, second = (quick_fill(IMAGE, fit=tmp_path / "fit.nc", seed=seed) for seed in (1, 2))
    assert (np.abs(first.sst - second.sst) <= 0.03 * first.sst_sd).all()


def test_a_saved_fit_serves_another_scene_without_refitting(tmp_path, monkeypatch):
    quick_fill(IMAGE, save_fit=tmp_path / "fit.nc")
    monkeypatch.delattr("golfjax._estimator.estimate.Fitting")
    other = (TRUTH + 5).where(~GAPS[::-1, ::-1])
    assert np.abs(quick_fill(other, fit=tmp_path / "fit.nc").sst - TRUTH - 5).max() < 0.5
    with pytest.raises(ValueError, match="another grid"):
        quick_fill(other.assign_coords(lat=other.lat + 1), fit=tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="already fixes --model"):
        quick_fill(other, fit=tmp_path / "fit.nc", model="separable")
    xr.load_dataset(tmp_path / "fit.nc").assign_attrs(golfjax_fit_format=99).to_netcdf(
        tmp_path / "new.nc"
    )
    with pytest.raises(ValueError, match="Upgrade golfjax"):
        quick_fill(other, fit=tmp_path / "new.nc")


def test_no_gaps():
    result = quick_fill(TRUTH)
    xr.testing.assert_equal(result.sst, TRUTH)
    assert "no gaps" in result.golfjax_summary


def test_a_constant_field_returns_its_constant():
    with pytest.warns(UserWarning, match="Every observation is 7"):
        result = quick_fill(IMAGE * 0 + 7)
    assert (result.sst == 7).all()
    assert (result.sst_sd == 0).all()


def test_a_wholly_missing_row_is_named_and_less_certain():
    data = IMAGE.where(IMAGE.lat != IMAGE.lat[0])
    result = quick_fill(data, draws=100)
    assert "Wholly missing, so less certain: lat 40.0" in result.golfjax_summary
    assert result.sst_sd[0].mean() > result.sst_sd[9:].where(result.sst_filled).mean()


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"method": "map"}, r"Raise --draws\."),
        ({"method": "mcmc", "warmup": 4}, r"Raise --draws and --warmup\."),
    ],
)
def test_a_short_run_warns(options, remedy, iteratively):
    with pytest.warns(golfjax.ConvergenceWarning, match=remedy):
        assert golfjax.fill(IMAGE, draws=4, quiet=True, **options).golfjax_converged == 0


def test_an_unconverged_solve_warns(monkeypatch):
    solve = imputer.solve_batch

    def failing(*arguments):
        return [(values, info._replace(converged=False)) for values, info in solve(*arguments)]

    monkeypatch.setattr(imputer, "solve_batch", failing)
    with pytest.warns(golfjax.ConvergenceWarning, match="solves did not converge"):
        golfjax.fill(IMAGE, method="map", draws=100, quiet=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "best"}, "Choose from pooled"),
        ({"along": "time"}, "not an ordered dimension"),
        ({"each": "time"}, "not a dimension"),
        ({"rank": 13}, "count from 1 to 12"),
        ({"rank": (2, 2)}, "2 values"),
        ({"draws": 0}, "whole number"),
        ({"level": 95}, "probability"),
        ({"loading_kernel": "matern12"}, "fixed loadings"),
        ({"mask": np.full((12, 15), 2)}, "must be 1"),
        ({"mask": xr.ones_like(TRUTH).assign_coords(lat=TRUTH.lat + 1)}, "cover all of 'lat'"),
        ({"max_memory": "lots"}, "such as 8GB"),
    ],
)
def test_bad_options_name_their_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        quick_fill(IMAGE, **options)


def test_coordinates_alone_are_refused():
    with pytest.raises(ValueError, match="no numeric variable"):
        quick_fill(xr.Dataset(coords=IMAGE.coords))


def test_log_transform_refuses_values_that_are_not_positive():
    with pytest.raises(ValueError, match="needs positive data"):
        quick_fill(IMAGE - 280, transform="log")


def test_a_huge_job_is_refused_before_it_is_loaded():
    def explode(block):
        raise AssertionError("the data were loaded")

    lazy = dask.array.zeros((5000, 20_000, 20_000), chunks=5000).map_blocks(
        explode, meta=np.zeros((0, 0, 0))
    )
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*piece by piece"):
        golfjax.fill(lazy)


def test_validate_scores_against_interpolation(tmp_path, capsys):
    scores = golfjax.validate(IMAGE, method="map", draws=100, plot=tmp_path / "calibration.png")
    assert 0.15 <= scores.hidden_cells / (~GAPS).sum() <= 0.25
    assert scores.rmse.sel(predictor="golfjax") < scores.rmse.sel(predictor="linear")
    assert scores.coverage.sel(predictor="golfjax") == scores.calibration.sel(nominal=0.95) > 0.8
    assert "interval_score" in capsys.readouterr().out
    assert (tmp_path / "calibration.png").read_bytes().startswith(b"\x89PNG")
