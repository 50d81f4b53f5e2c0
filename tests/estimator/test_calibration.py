"""The spread of a fill: pooled from few draws, and calibrated by cross-validation."""

import dense
import numpy as np
import pytest
import xarray as xr
from scenes import iterative_imputer, predict
from scipy.ndimage import gaussian_filter

import golfjax
from golfjax._estimator.estimate import estimate_best
from golfjax._estimator.fitting.chain import State
from golfjax._estimator.geometry import Geometry
from golfjax._estimator.holdout import hold_out
from golfjax._estimator.moments import Draws
from golfjax._estimator.problem import HeldOut, Problem, Sampling
from golfjax._estimator.spread.calibration import calibrate, ratio_beyond_bounds, roughness
from golfjax._filling.plan.arrange import arrange
from golfjax._solvers.iterative.gaps import gap_depth

IMAGE, NETWORK = Geometry(False, {0: False, 1: False}), Geometry(True, {})


def dense_prior(model, values, steps):
    parts = model.process(values)._unbatched()[0]
    inputs = np.arange(float(steps))
    return dense.covariance(parts.loadings.matrices, parts.kernel, inputs, parts.noise_variance)


def clouds(rng, shape, width, share=0.3):
    field = gaussian_filter(rng.normal(size=shape), width)
    return field > np.quantile(field, 1 - share)


def test_leave_one_out_errors_match_dense():
    rng = np.random.default_rng(0)
    y = np.where(rng.uniform(size=(5, 4)) < 0.3, np.nan, rng.normal(size=(5, 4)))
    model, seen = golfjax.models.pooled(np.arange(5.0), [np.arange(4.0)]), ~np.isnan(y)
    state = State(*model.start(y))
    matrix = dense_prior(model, state.parameters, 5)
    precision = np.linalg.inv(matrix[np.ix_(seen.ravel(), seen.ravel())])

    imputer = iterative_imputer(model, y)
    draws = Draws(state, imputer, rng)
    forces = np.array([draw.info.score for draw in draws.extend(1500)])
    actual, expected, *_ = draws.leave_one_out()
    np.testing.assert_allclose(actual[seen] ** 0.5, np.abs(precision @ y[seen]), atol=0.05)
    np.testing.assert_allclose(expected[seen], np.diag(precision), rtol=5 * np.sqrt(2 / 1500))
    dense.assert_gaussian(
        (forces - draws.state.info.score)[:, seen], np.zeros(seen.sum()), precision
    )


@pytest.mark.parametrize("draws", [None, 8], ids=["default", "eight draws"])
def test_the_mean_and_the_pooled_spread_match_the_dense_conditional_law(draws):
    rng, axis = np.random.default_rng(0), np.arange(48.0)
    model = golfjax.models.pooled(axis, [axis])
    values = {k: np.asarray(v) for k, v in model.start(np.zeros((48, 48)))[0].items()}
    matrix, gaps = dense_prior(model, values, 48), clouds(rng, (48, 48), 1.5, 0.4)
    y = np.where(
        gaps, np.nan, (np.linalg.cholesky(matrix) @ rng.normal(size=48**2)).reshape(48, 48)
    )
    mean, spread = dense.condition_gaps(matrix, y)
    given, sd = {name: value[None] for name, value in values.items()}, np.diag(spread) ** 0.5
    found = predict(Problem(model, y, gaps, IMAGE, Sampling(draws=draws), parameters=given))
    assert np.abs((found.marginals.mean - mean) / sd).max() <= found.diagnostics.tally.error <= 0.1
    # Eight draws alone would err by 0.25.
    error = np.sqrt(np.mean(np.log(found.marginals.sd / sd) ** 2))
    assert error < (0.13 if draws else 0.07)


def test_nothing_is_drawn_if_no_cell_is_wanted():
    rng, axis = np.random.default_rng(0), np.arange(48.0)
    model = golfjax.models.pooled(axis, [axis])
    y = np.where(clouds(rng, (48, 48), 1.5), np.nan, rng.normal(size=(48, 48)))
    given = {name: np.asarray(value)[None] for name, value in model.start(y)[0].items()}
    problem = Problem(model, y, np.zeros(y.shape, bool), IMAGE, Sampling(draws=8), parameters=given)
    assert predict(problem).diagnostics.tally.solves == 1


def factors(true_sd, dims, seed=0):
    rng = np.random.default_rng(seed)
    errors = true_sd * rng.normal(size=true_sd.shape)
    scene = arrange(xr.DataArray(errors, dims=dims), along=dims[0])
    simulated = rng.normal(size=(7, *errors.shape)) ** 2
    squares = np.nan_to_num(errors) ** 2, simulated[1:].mean(0), simulated[0]
    return np.sqrt(roughness(scene.geometry, scene.observed, squares, False))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("dims", [("y", "x"), ("time", "y", "x")], ids=len)
def test_data_that_obey_the_model_keep_its_spread(dims, seed):
    shape = (100, 100) if len(dims) == 2 else (12, 30, 30)
    assert np.sqrt(np.mean(np.log(factors(np.ones(shape), dims, seed)) ** 2)) < 0.04


def test_a_rough_patch_widens_its_own_gaps_but_not_a_deep_hole():
    true_sd = np.ones((120, 200))
    true_sd[20:50, 20:50], true_sd[34:37, 34:37], true_sd[:, 120:] = 3, np.nan, np.nan
    found = factors(true_sd, ("y", "x"))
    assert found[35, 35] == pytest.approx(3, rel=0.25)
    assert found[80:, :100].mean() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(found[:, 170:], 1)


def test_a_calm_patch_narrows_its_own_gaps():
    true_sd = np.ones((120, 200))
    true_sd[20:60, 20:60], true_sd[39:42, 39:42] = 0.3, np.nan
    assert factors(true_sd, ("y", "x"))[40, 40] == pytest.approx(0.35, abs=0.15)


def test_rough_steps_and_sites_are_told_apart():
    true_sd = np.ones((60, 12, 14))
    true_sd[7] *= 2
    true_sd[:, ::3, ::4] *= 3
    found = factors(true_sd, ("time", "y", "x"))
    assert np.median(found[7]) == pytest.approx(2, rel=0.2)
    assert np.median(found[:, 3, 4]) == pytest.approx(3, rel=0.25)
    assert np.median(found) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("width", [0, 3])
def test_held_out_cells_lie_about_as_deep_as_the_real_gaps(width):
    gaps = clouds(np.random.default_rng(0), (200, 200), width)
    hidden = hold_out(~gaps, gaps, IMAGE, 0) > 0
    real, made = gap_depth(np, gaps, (0, 1))[gaps], gap_depth(np, gaps | hidden, (0, 1))[hidden]
    assert not (hidden & gaps).any()
    assert hidden.sum() == pytest.approx(0.15 * np.sum(~gaps), rel=0.1)
    assert np.log(made).mean() == pytest.approx(np.log(real).mean(), abs=0.25)


def calibrated(true_variance, seed):
    """Of a network, whose errors run together within each hole."""
    rng, shape = np.random.default_rng(seed), true_variance.shape
    holes = np.repeat(1 + rng.permutation(200 * 4).reshape(200, 4), 10, 0)
    errors = 0.6 * rng.normal(size=801)[holes] + 0.8 * rng.normal(size=shape)
    return calibrate(NETWORK, holes, true_variance * errors**2, np.ones(shape)).ratios


def test_calibration_leaves_a_right_spread_alone_and_mends_a_wrong_one():
    ones = np.ones((2000, 4))
    changes = [np.sqrt(np.mean(np.log(calibrated(ones, seed)) ** 2)) / 2 for seed in range(10)]
    assert np.mean(changes) < 0.02
    np.testing.assert_allclose(calibrated(ones * [1, 1, 4, 9], 0).mean(0), [1, 1, 4, 9], rtol=0.25)


def test_one_jump_does_not_widen_every_interval():
    variance = np.ones((2000, 4))
    variance[500:510, 1] = 1e6
    assert calibrated(variance, 0).max() < 1.2


def test_a_few_calm_holes_do_not_narrow_the_intervals_but_many_do():
    def ratio(count):
        holes = np.repeat(1 + np.arange(count), 1200 // count)[:, None]
        squares = 0.5 * np.random.default_rng(0).normal(size=holes.shape) ** 2
        return calibrate(NETWORK, holes, squares, np.ones(holes.shape)).ratios.mean()

    assert ratio(6) == pytest.approx(1, abs=0.05)
    assert ratio(600) == pytest.approx(0.5, rel=0.1)


def test_a_rough_region_of_an_image_gets_wider_intervals_than_a_calm_one():
    def ratios(variance):
        rng = np.random.default_rng(0)
        holes = np.kron(1 + rng.permutation(1600).reshape(40, 40), np.ones((4, 4), int))
        squares = variance * rng.normal(size=holes.shape) ** 2
        return calibrate(IMAGE, holes * (holes <= 400), squares, np.ones(holes.shape)).ratios

    np.testing.assert_allclose(ratios(1), 1, atol=0.1)
    found = ratios(np.repeat([1, 4], 80))
    # Both are shrunk a little towards their mean of 2.5.
    assert 0.9 < found[:, :55].mean() < 1.5
    assert 3.3 < found[:, -55:].mean() < 4.4


@pytest.mark.parametrize("widening", [0.5, 1.0, 2.0])
def test_cells_beyond_a_bound_are_calibrated_by_how_often_they_cross_it(widening):
    rng = np.random.default_rng(0)
    depths = rng.uniform(0, 2, 20_000)
    are_on_bound = widening * rng.normal(size=len(depths)) < depths
    found = ratio_beyond_bounds(depths, are_on_bound)
    np.testing.assert_allclose(found, widening**2, rtol=0.12)
    assert ratio_beyond_bounds(depths[:0], are_on_bound[:0]) == pytest.approx(1)


@pytest.mark.parametrize("power", [1.0, 1.7])
def test_the_power_of_the_roughness_is_learned_and_is_one_by_default(power):
    rng = np.random.default_rng(0)
    holes = 1 + np.arange(4000).reshape(1000, 4)
    rough = np.exp(0.6 * rng.normal(size=holes.shape))
    found = calibrate(NETWORK, holes, rough**power * rng.normal(size=holes.shape) ** 2, rough)
    assert found.power == pytest.approx(power, abs=0.15 * (power != 1))
    assert np.mean(found.with_roughness(rough) / rough**power) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("is_real", [False, True])
def test_a_proposed_mean_is_fitted_only_if_it_helps_under_the_rivals_covariance(is_real):
    rng = np.random.default_rng(0)
    proposal = rng.normal(size=(1500, 1))
    gaps = (np.arange(1500) % 50 < 4)[:, None]
    y = np.where(gaps, np.nan, rng.normal(size=gaps.shape) + is_real * proposal)
    series = Geometry(False, {0: False})
    holes = hold_out(~gaps, gaps, series, 0)
    model = golfjax.models.pooled(np.arange(1500), [np.zeros(1)], components=["matern12"])

    def problem(values, model, proposal=None):
        held_out = HeldOut(holes, values, 1.0, proposal)
        return Problem(model, values, gaps, series, Sampling(), held_out=held_out)

    # A favourite with no model would fail if it were fitted.
    favourite = problem(y - proposal, model if is_real else None)
    best, _ = estimate_best([favourite, problem(y, model, proposal)], lambda *_: lambda: None)
    assert best == (0 if is_real else 1)
