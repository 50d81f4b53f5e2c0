"""The default fill, from end to end, on fields that are hard in different ways."""

import re

import dense
import jax
import numpy as np
import pytest
import xarray as xr
from marks import slow
from scenes import GAPS, IMAGE, TRUTH, quick_fill, smooth_field

import golfjax
from golfjax._core import cosines
from golfjax._core.loadings import wave_loadings
from golfjax._core.points import as_points
from golfjax._estimator.design import _components
from golfjax._filling.options import Options
from golfjax._filling.plan.arrange import arrange
from golfjax._filling.validation.hiding import clouds
from golfjax._filling.validation.interpolation import interpolations
from golfjax._filling.validation.scores import score_fill


def smooth(rng):
    y, x = np.mgrid[:60, :80] / 12
    field = (
        np.sin(x + 0.5 * y) * np.cos(y)
        + 0.3 * np.sin(1.7 * x - y)
        + 1e-3 * rng.normal(size=x.shape)
    )
    return xr.DataArray(field, dims=("y", "x")), clouds(x.shape, 0.3, rng)


def daily_cycle(rng):
    hour, y, x = np.mgrid[:120, :10, :12]
    weather = rng.normal(size=hour.shape).cumsum(0).cumsum(1).cumsum(2) / 80
    field = (
        (5 + 0.3 * x) * np.sin(2 * np.pi * hour / 24 + 0.1 * y)
        + weather
        + 0.2 * rng.normal(size=x.shape)
    )
    gaps = np.repeat(clouds((15, 10, 12), 0.3, rng, stack=True), 8, 0)
    return xr.DataArray(field, dims=("time", "y", "x")), gaps


def white_noise(rng):
    return xr.DataArray(rng.normal(size=(60, 80)), dims=("y", "x")), clouds((60, 80), 0.3, rng)


def tiny(rng):
    return TRUTH, GAPS


def stations(rng):
    places = rng.uniform(0, 5, (30, 2))
    across = dense.kernel_matrix(golfjax.Matern32(2.0), places, places)
    along = dense.kernel_matrix(golfjax.Matern12(3.0), np.arange(60.0), np.arange(60.0))
    field = np.linalg.cholesky(across) @ rng.normal(size=(30, 60)) @ np.linalg.cholesky(along).T
    coords = {"lat": ("station", places[:, 0]), "lon": ("station", places[:, 1])}
    gaps = rng.uniform(size=field.shape) < 0.2
    gaps[3], gaps[:, 20] = True, True
    return xr.DataArray(
        field + 0.1 * rng.normal(size=field.shape), coords, ("station", "time")
    ), gaps


def series(rng):
    times = np.cumsum(rng.uniform(0.3, 1.7, 600))
    field = np.sin(times / 9) + np.sin(times / 3.7) + 0.1 * rng.normal(size=600)
    return xr.DataArray(field, {"time": times}), clouds((600,), 0.15, rng) | (
        rng.uniform(size=600) < 0.2
    )


@pytest.mark.parametrize("make", [tiny, *slow(smooth, daily_cycle, white_noise, stations, series)])
def test_it_converges_with_sound_intervals_and_beats_interpolation(make):
    truth, gaps = make(np.random.default_rng(0))
    data = truth.where(~gaps).rename("v")
    result = golfjax.fill(data)
    scores = score_fill(result, "v", truth.where(gaps).values)
    scene = arrange(data)
    linear = min(
        np.sqrt(np.mean((scene.restore(f) - truth.values)[gaps] ** 2))
        for f in interpolations(scene).values()
    )
    print(scores, linear)
    assert result.golfjax_converged == 1
    assert scores["rmse"] <= linear
    assert scores["coverage"] >= 0.88
    # A calibrated normal interval is 3.9 errors long.
    assert scores["interval_length"] < 8 * scores["rmse"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"method": "map"}, {"method": "mcmc", "chains": 2, "draws": 200}], ids=str
)
def test_the_papers_model_through_fill(options):
    result = quick_fill(
        IMAGE, model="independent", kernel="matern32", rank=0.5, trend="constant", **options
    )
    assert np.sqrt(np.mean((result.sst - TRUTH).values[GAPS] ** 2)) < 0.3 * TRUTH.std()


@pytest.mark.slow
def test_on_small_data_the_default_has_the_intervals_of_a_long_chain():
    found, long = golfjax.fill(IMAGE), golfjax.fill(IMAGE, method="mcmc", draws=3000, seed=1)
    sd = long.sst_sd.values[GAPS]
    assert "Method: auto" in found.golfjax_summary and "a chain over" in found.golfjax_summary
    assert np.abs((found.sst - long.sst).values[GAPS] / sd).max() < 0.2
    assert np.sqrt(np.mean(np.log(found.sst_sd.values[GAPS] / sd) ** 2)) < 0.1


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "auto"),
        ({"draws": 9}, "auto"),
        ({"warmup": 9}, "mcmc"),
        ({"chains": 2}, "mcmc"),
        ({"model": "separable"}, "mcmc"),
    ],
    ids=str,
)
def test_options_of_a_full_chain_choose_one(options, method):
    assert Options(**options).resolved_method == method


@pytest.mark.slow
def test_the_default_takes_few_solves_and_agrees_with_the_full_chain():
    rng = np.random.default_rng(0)
    truth, gaps = (
        smooth_field((90, 110), rng) + 0.2 * rng.normal(size=(90, 110)),
        clouds((90, 110), 0.3, rng),
    )
    data = xr.DataArray(np.where(gaps, np.nan, truth), dims=("y", "x"), name="v")
    found, chain = golfjax.fill(data, draws=12, ensemble=3), golfjax.fill(data, method="mcmc")
    assert "a spread from 12 draws" in found.golfjax_summary and found.golfjax_converged == 1
    assert int(re.search(r"(\d+) solves", found.golfjax_summary)[1]) < 45
    sd = chain.v_sd.values[gaps]
    assert np.sqrt(np.mean(((found.v - chain.v).values[gaps] / sd) ** 2)) < 0.15
    assert np.sqrt(np.mean(np.log(found.v_sd.values[gaps] / sd) ** 2)) < 0.12


@pytest.mark.slow
def test_a_covariate_explains_what_no_neighbour_can():
    height = TRUTH.copy(data=np.random.default_rng(5).normal(size=TRUTH.shape))
    result = quick_fill(
        xr.Dataset({"sst": IMAGE + 4 * height, "height": height}), covariate="height"
    )
    assert np.sqrt(np.mean((result.sst - TRUTH - 4 * height).values[GAPS] ** 2)) < 0.3


@pytest.mark.slow
def test_scales_find_the_rough_sites_and_days():
    rng = np.random.default_rng(0)
    scale = np.exp(np.linspace(-0.7, 0.7, 16)) * np.where(np.arange(80) % 2, 2, 1)[:, None, None]
    field = scale * rng.normal(size=(80, 14, 16))
    gaps = rng.uniform(size=field.shape) < 0.3
    result = quick_fill(
        xr.DataArray(np.where(gaps, np.nan, field), dims=("time", "y", "x")), draws=200
    )
    ratio = np.log(result.data_sd.values[gaps] / np.broadcast_to(scale, field.shape)[gaps])
    assert np.sqrt(np.mean(ratio**2)) < 0.15  # one scale for all would give 0.55


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("size", [7, 8])
def test_waves_diagonalise_the_laplacian(size, periodic):
    steps = np.diff(np.eye(size), axis=0, append=np.eye(size)[:periodic])
    waves, squared = wave_loadings(as_points(np.arange(size)), periodic=periodic)
    np.testing.assert_allclose(waves * squared @ waves.T, steps.T @ steps, atol=1e-12)
    np.testing.assert_allclose(waves.T @ waves, np.eye(size), atol=1e-12)


@pytest.mark.parametrize(
    ("sites", "options", "ffts"),
    [
        ([np.arange(7), np.arange(6)], {}, 2),
        ([np.arange(7), np.arange(6)], {"rank": (3, 5)}, 2),
        ([np.arange(7), np.arange(6)], {"periodic": [1]}, 1),
        ([np.arange(7) ** 2, np.arange(6)], {}, 1),
    ],
    ids=["full rank", "low rank", "periodic", "irregular"],
)
def test_cosine_axes_go_by_the_fft_with_the_same_answers(sites, options, ffts, monkeypatch):
    monkeypatch.setattr(cosines, "is_faster", lambda sites, rank: True)
    rng = np.random.default_rng(0)
    loadings = golfjax.models.pooled(np.arange(4), sites, **options)._loadings
    matrix = np.kron(*map(np.asarray, loadings.matrices))
    field, factors = rng.normal(size=(4, 7, 6)), rng.normal(size=(4, *loadings.ranks))
    projected, expanded = field.reshape(4, -1) @ matrix, factors.reshape(4, -1) @ matrix.T
    np.testing.assert_allclose(loadings.project(field).reshape(4, -1), projected, atol=1e-12)
    np.testing.assert_allclose(loadings.expand(factors).reshape(4, -1), expanded, atol=1e-12)
    assert str(jax.make_jaxpr(loadings.project)(field)).count("fft_type") == ffts


@pytest.mark.slow
def test_a_long_cosine_axis_matches_dense():
    rng, inputs = np.random.default_rng(0), np.arange(3.0)
    y = rng.normal(size=(3, 513))
    model = golfjax.models.pooled(inputs, [np.arange(y.shape[1])])
    process = model.process(model.initial_values(y) | {"log_noise_variance": -2.0})
    parts = process._unbatched()[0]
    matrix = dense.covariance(parts.loadings.matrices, parts.kernel, inputs, parts.noise_variance)
    value, gradient = jax.jit(jax.value_and_grad(process.log_prob))(y)
    np.testing.assert_allclose(value, dense.log_density(y, matrix), rtol=1e-10)
    np.testing.assert_allclose(gradient.ravel(), -np.linalg.solve(matrix, y.ravel()), atol=1e-9)

    seen = rng.uniform(size=y.shape) < 0.7
    weights = np.linalg.solve(matrix[np.ix_(seen.ravel(), seen.ravel())], y[seen])
    mean = process.condition(np.where(seen, y, np.nan)).mean()
    np.testing.assert_allclose(mean.ravel(), matrix[:, seen.ravel()] @ weights, atol=1e-5)


def test_irregular_waves_measure_squared_slopes():
    points, values = np.array([0, 1, 2, 5, 6.0]), np.random.default_rng(0).normal(size=5)
    waves, squared = wave_loadings(as_points(points))
    assert (values @ waves) ** 2 @ squared == pytest.approx(
        np.sum((np.diff(values) / np.diff(points)) ** 2)
    )


def test_only_large_images_get_a_third_component():
    def components(*shape):
        scene = arrange(xr.DataArray(np.random.default_rng(0).normal(size=shape)))
        return _components(scene, None, [])

    assert components(100, 120) == ["matern12", "matern32", "matern32"]
    assert components(99, 500) == ["matern12", "matern32"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("names", "variable", "score", "limit"),
    [
        (["heaton", "heaton_flipped"], "temperature", "rmse", 1.53),
        (["heaton_simulated"], "temperature", "rmse", 0.84),
        (["noaa"], "anomaly", "rmse", 0.29),
        (["alboran"], "SST", "rmse", 0.22),
        (["petersburg"], "lst", "mae", 0.4),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_real_data(names, variable, score, limit, real_data):
    found = []
    for name in names:
        if not (real_data / f"{name}.nc").exists():
            pytest.skip(f"GOLFJAX_DATA has no {name}.nc")
        data, truth = (xr.load_dataset(real_data / f"{name}{end}.nc") for end in ("", "_truth"))
        result = golfjax.fill(data, var=variable, mask=data.get("mask"))
        found.append(score_fill(result, variable, truth[variable].values))
    assert np.mean([scores[score] for scores in found]) <= limit
    assert all(0.92 <= scores["coverage"] <= 0.975 for scores in found)
