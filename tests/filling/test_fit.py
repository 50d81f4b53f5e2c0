"""The fitted model as an object."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from marks import slow
from numpyro.handlers import seed, substitute, trace
from scenes import IMAGE, QUICK, TERRAIN, VOIDS, clean_result, smooth_field

import golfjax

pytestmark = pytest.mark.filterwarnings("ignore::golfjax.ConvergenceWarning")


@pytest.fixture(scope="module")
def fit():
    return golfjax.fit(IMAGE, **QUICK)


def tide(steps=600, seed=0):
    rng, hours = np.random.default_rng(seed), np.arange(steps)
    values = 5 + np.sin(2 * np.pi * hours / 24) + 0.3 * smooth_field((steps,), rng, 6)
    values[(hours % 97 < 9) & (hours > 9)] = np.nan
    return xr.DataArray(
        values, {"time": xr.date_range("2024", periods=steps, freq="h")}, name="level"
    )


def distance(values, filled, name):
    scores = (values - filled[name]) / filled[f"{name}_sd"]
    return float(np.abs(scores).where(filled[f"{name}_filled"] == 1).max())


def test_a_fit_and_its_fill_are_fill(fit):
    xr.testing.assert_identical(fit.fill(quiet=True), clean_result())
    xr.testing.assert_identical(fit.fill(quiet=True), clean_result())
    assert fit.fill(quiet=True, ensemble=3).sst_ensemble.shape == (3, *IMAGE.shape)


def test_the_object_and_its_file_fill_other_data_alike(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, other = golfjax.Fit.load(tmp_path / "fit.nc"), IMAGE[::-1].assign_coords(lat=IMAGE.lat)
    expected = golfjax.fill(other, fit=tmp_path / "fit.nc", **QUICK)
    for found in (
        fit.fill(other, quiet=True),
        loaded.fill(other, **QUICK),
        golfjax.fill(other, fit=fit, **QUICK),
    ):
        xr.testing.assert_equal(found, expected)
    assert repr(loaded) == repr(fit)
    complete = IMAGE.fillna(280).values.T
    assert loaded.process().log_prob(complete) == fit.process().log_prob(complete)
    with pytest.raises(FileExistsError):
        fit.save(tmp_path / "fit.nc")
    with pytest.raises(ValueError, match=r"fit\.fill\(data\)"):
        loaded.fill()


def linked_network():
    """Two variables at stations in no order, on a mask, with the dimensions in an odd order."""
    rng = np.random.default_rng(0)
    shared = smooth_field((240, 1, 3), rng, (2, 0, 0))
    values = shared * rng.normal(size=(5, 3)) + 0.1 * rng.normal(size=(240, 5, 3))
    values[rng.uniform(size=values.shape) < 0.2] = np.nan
    coords = {"time": np.arange(240), "y": np.arange(5.0)[::-1], "x": [1.0, 0, 2]}
    return xr.DataArray(100 + 7 * values, coords, name="v")


@pytest.mark.parametrize(
    ("data", "said"),
    [(tide(), "Season"), *slow((linked_network(), "links"))],
    ids=["season", "links"],
)
def test_the_process_is_in_the_data_s_units_and_order(data, said):
    fit = golfjax.fit(data, quiet=True, transform="none")
    assert said in repr(fit)
    values = data.values.reshape(fit.process().event_shape)
    mean = np.reshape(fit.process().condition(values).mean(), data.shape)
    assert distance(mean, fit.fill(quiet=True), data.name) < 0.15


def test_the_process_follows_axes_that_fall():
    falling = IMAGE[::-1, ::-1]
    fit = golfjax.fit(falling, **QUICK)
    mean = fit.process().condition(falling.values.T).mean().T
    assert distance(mean, fit.fill(quiet=True), "sst") < 0.15


def test_the_model_s_sites_are_the_parameters_and_the_process_has_their_gradient(fit):
    y, params = IMAGE.values.T, fit.params
    sites = trace(substitute(seed(fit.model, 0), params)).get_trace(y)
    assert {name for name, site in sites.items() if not site["is_observed"]} == set(params)
    density = jax.jit(jax.value_and_grad(lambda params: fit.process(params).log_prob(y)))
    value, slopes = density(params)
    assert sites["y"]["fn"].log_prob(y) == pytest.approx(float(value))
    moved = [
        params | {"log_noise_variance": params["log_noise_variance"] + h} for h in (1e-4, -1e-4)
    ]
    difference = (density(moved[0])[0] - density(moved[1])[0]) / 2e-4
    assert slopes["log_noise_variance"] == pytest.approx(float(difference), rel=1e-4)


def test_the_repr_gives_the_reach_and_the_sizes_in_the_data_s_units():
    """A Matérn 1/2 with a range of 10 hours falls to a half at 6.9."""
    process = golfjax.GOLF(
        np.eye(1), golfjax.Matern12(10.0, 9.0), np.arange(6000.0), noise_variance=1.0
    )
    values = np.where(np.arange(6000) % 50 > 0, process.sample(jax.random.key(0))[:, 0], np.nan)
    times = xr.date_range("2024", periods=6000, freq="h")
    text = repr(golfjax.fit(xr.DataArray(values, {"time": times}, name="v"), quiet=True))
    reach = float(re.search(r"([\d.]+) hours along time", text)[1])
    signal, noise = map(
        float, re.search(r"of v: signal ([\d.]+), noise ([\d.]+\d|\d)", text).groups()
    )
    assert (reach, signal, noise) == pytest.approx((6.9, 3, 1), rel=0.2)


def test_one_series_is_solved_directly_and_its_spread_is_exact():
    series = tide()
    fit = golfjax.fit(series, quiet=True, transform="none")
    filled = fit.fill(quiet=True)
    assert "Solver: direct" in filled.golfjax_summary
    xr.testing.assert_allclose(fit.fill(quiet=True, seed=5).level, filled.level, atol=1e-9)
    exact = fit.process().condition(series.values[:, None]).std(jax.random.key(0), draws=1)[:, 0]
    ratios = (filled.level_sd / exact)[series.isnull()]
    assert np.ptp(np.log(ratios.values)) < 0.3  # the calibration alone, which varies slowly


def test_slices_are_parts():
    both = xr.concat([IMAGE, 2 * IMAGE], "band")
    fit = golfjax.fit(both, each="band", **QUICK)
    for ask in (lambda: fit.params, fit.process, lambda: fit.model):
        with pytest.raises(ValueError, match="`parts`"):
            ask()
    first, second = fit.parts
    np.testing.assert_allclose(second.process().mean, 2 * first.process().mean)
    np.testing.assert_allclose(fit.fill(quiet=True).sst[0], clean_result().sst)
    assert "2 parts" in repr(fit)


@pytest.mark.slow
def test_tiles_are_parts():
    gappy = TERRAIN.where(~VOIDS)
    fit = golfjax.fit(gappy, tile=32, **QUICK)
    assert len(fit.parts) > 1
    assert fit.parts[0].process().event_shape < TERRAIN.T.shape
    assert distance(fit.fill(quiet=True).z, golfjax.fill(gappy, tile=32, **QUICK), "z") < 0.5


def test_an_old_fit_describes_itself_and_says_how_to_get_its_process():
    fixtures = Path(__file__).parents[1] / "released" / "fixtures"
    fit = golfjax.Fit.load(fixtures / "format1_image.nc")
    assert "falls to a half" in repr(fit)
    with pytest.raises(ValueError, match=r"golfjax\.fit\(data, fit="):
        fit.process()
    scene = xr.load_dataset(fixtures / "format1_image_scene.nc")
    again = golfjax.fit(scene, var="gappy", fit=fit, quiet=True)
    assert np.prod(again.process().event_shape) == scene.gappy.size
