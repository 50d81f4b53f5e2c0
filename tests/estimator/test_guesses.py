"""Each guess is made where it holds, and never on noise or on a random walk."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scenes import observed
from scipy import stats
from scipy.ndimage import gaussian_filter, shift
from scipy.optimize import minimize

from golfjax._estimator.choices import Choices
from golfjax._estimator.geometry import Geometry
from golfjax._estimator.judge import crps, is_clear_lead, price, winner
from golfjax._estimator.planning import make_plan
from golfjax._estimator.scales import Scale, Transform, choose_scale
from golfjax._estimator.spread.calibration import calibrate, for_few_observations
from golfjax._estimator.spread.tails import best_weight, normal_scores, stretched
from golfjax._estimator.structure.drift import drifted, find_drift
from golfjax._estimator.structure.growth import find_growth
from golfjax._estimator.structure.relations import Order, Relations, find_relations
from golfjax._estimator.structure.response import find_response
from golfjax._estimator.structure.stuck import stuck_run
from golfjax._estimator.structure.texture import choose_transform
from golfjax._filling.options import Options
from golfjax._filling.plan.arrange import arrange
from golfjax._filling.plan.jobs import plan as plan_jobs

SCORES = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)


def stack(values):
    times = pd.date_range("2024-01-01", periods=len(values), freq="h")
    return arrange(xr.DataArray(values, {"time": times}, ("time", "y", "x")[: values.ndim]))


def test_the_judges_formulas():
    assert price(3, 10) == pytest.approx(stats.chi2.isf(0.0005, 3) / 2)
    draws = 2 * SCORES[::100]
    by_draws = np.abs(draws - 1).mean() - np.abs(draws[:, None] - draws).mean() / 2
    assert crps(np.ones(1), np.full(1, 2.0))[0] == pytest.approx(by_draws, rel=1e-2)
    chances = np.random.default_rng(0).normal(size=(4000, 12))
    assert np.mean(list(map(is_clear_lead, chances))) < 0.01
    assert np.mean(list(map(is_clear_lead, chances + 2))) > 0.99


def test_one_hole_does_not_win_a_trial():
    usual = np.ones(10)
    assert winner([usual, usual - 0.1]) == 1
    assert winner([usual + 5 * np.eye(10)[0], usual + 0.1]) == 0


@pytest.mark.parametrize("weight", [0.0, 0.4, 1.2])
def test_heavy_tails_keep_the_variance_and_are_found_again(weight):
    errors = stretched(SCORES, weight)
    assert errors.std() == pytest.approx(1, abs=0.005)
    np.testing.assert_allclose(normal_scores(errors, weight), SCORES, atol=1e-6)
    assert best_weight(errors[50::100])[0] == pytest.approx(weight, abs=0.06)


def test_intervals_hold_students_errors_and_leave_normal_ones_alone():
    rng, holes = np.random.default_rng(0), np.repeat(1 + np.arange(300), 10)[:, None]

    def calibrated(errors):
        return calibrate(Geometry(False, {}), holes, errors**2, np.ones(holes.shape))[:2]

    ratios, tails = calibrated(rng.standard_t(4, holes.shape))
    for level in (0.5, 0.95, 0.99):
        half = ratios.mean() ** 0.5 * stretched(stats.norm.ppf((1 + level) / 2), tails)
        assert 2 * stats.t.cdf(half, 4) - 1 == pytest.approx(level, abs=0.15 * (1 - level) + 0.002)
    ratios, tails = calibrated(rng.normal(size=holes.shape))
    assert tails == 0 and np.allclose(ratios, 1, atol=0.03)


def test_few_holes_leave_the_variance_and_lengthen_the_tails():
    holes = np.repeat(1 + np.arange(8), 50)[:, None]
    errors = np.random.default_rng(0).normal(size=9)[holes]
    found = calibrate(Geometry(False, {}), holes, errors**2 / np.mean(errors**2), 1 + 0 * errors)
    assert found.ratios.mean() == pytest.approx(1, abs=0.01)
    assert stretched(stats.norm.ppf(0.995), found.tails) > 1.05 * stats.norm.ppf(0.995)


@pytest.mark.parametrize("count", [3, 10, 1000])
def test_few_observations_give_the_interval_of_students_t(count):
    ratio, tails = for_few_observations(count)[:2]
    half = ratio**0.5 * stretched(stats.norm.ppf(0.975), tails)
    assert half == pytest.approx(stats.t.ppf(0.975, count - 1))


def test_a_logarithm_is_shifted_for_zeros_and_inverted_exactly():
    rng = np.random.default_rng(0)
    logs = 8 * gaussian_filter(rng.normal(size=2000), 4) + 0.2 * rng.normal(size=2000)
    flow = np.maximum(np.exp(1 + logs) - 1, 0)
    found = choose_transform(flow[:, None], 0, 0, np.inf)
    assert found.name == "log" and 0.3 < found.shift < 3
    scale = choose_scale(flow, found, (0, np.inf), None)
    np.testing.assert_allclose(scale.decode(scale.encode(flow)), flow, atol=1e-9)


def test_a_censored_variable_is_centred_by_tobins_likelihood():
    values = np.maximum(np.random.default_rng(0).normal(-1, 2, 3000), 0)

    def loss(x):
        law = stats.norm(x[0], np.exp(x[1]))
        return -np.sum(np.where(values > 0, law.logpdf(values), law.logcdf(0)))

    best = minimize(loss, [0, 0]).x
    scale = choose_scale(values, Transform(), (0, np.inf), None)
    np.testing.assert_allclose([*scale.centres, *scale.spreads], [best[0], np.exp(best[1])], 1e-3)


def test_sums_and_orders_are_found():
    rng = np.random.default_rng(0)
    parts, low = rng.uniform(1, 9, (300, 3)), 5 * rng.normal(size=300)
    high = low + rng.exponential(size=300)
    shares = 100 * parts / parts.sum(1, keepdims=True)
    rows = np.column_stack([shares, low, high]).round(1)
    rows[rng.uniform(size=rows.shape) < 0.05] = np.nan
    [total], orders = find_relations(rows)
    assert total.places.tolist() == [0, 1, 2] and total.total == pytest.approx(100)
    assert orders == (Order(3, 4),)


@pytest.mark.parametrize("kind", [np.asarray, lambda x: x.cumsum(0)], ids=["noise", "walks"])
def test_noise_and_random_walks_get_no_guess(kind):
    false = 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        rows = (kind(rng.normal(size=(300, 4))) + rng.normal(0, 3, 4)).round(1)
        scene = stack(np.where(rng.uniform(size=rows.shape) < 0.1, np.nan, rows))
        plan = make_plan(scene, [Scale()], None, "", Choices())
        false += bool(plan.season) + bool(plan.jumps) + bool(find_growth(scene))
        false += find_relations(rows) != Relations()
        false += any(stuck_run(column, (0.0,)) for column in rows.T)
    assert false <= 1  # of 150 guesses, each with a chance of 0.005 or less


def test_a_stuck_sensor_is_told_from_a_dry_spell_and_from_a_set_point():
    series = np.random.default_rng(0).normal(size=400).cumsum().round(1)
    stuck = np.where((np.arange(400) >= 100) & (np.arange(400) < 140), 7.77, series)
    assert stuck_run(stuck, (0.0,)) == (100, 40)
    assert stuck_run(stuck, (7.77,)) is None
    assert stuck_run(np.repeat([1.0, 5, 2, 9], [30, 90, 20, 40]), (0.0,)) is None


def test_a_shared_warming_is_found():
    values = 0.05 * np.arange(40.0)[:, None] + 0.1 * np.random.default_rng(0).normal(size=(40, 30))
    [slope], [error] = find_growth(stack(values))
    assert abs(slope - 0.05) < 3 * error < 0.02


def test_a_response_is_curved_only_where_it_is():
    rng = np.random.default_rng(0)
    light, blocks = rng.uniform(0, 3, (900, 1)), np.arange(900) // 15
    noise = rng.normal(size=900) * 0.02 * (1 + 2 * light[:, 0])
    assert find_response(light, 2 * light[:, 0] + noise, blocks, 1) is None
    response = find_response(light, np.tanh(2 * light[:, 0]) + noise, blocks, 1)
    new = np.linspace(0.1, 2.9, 50)[:, None]
    errors = response.mean(new) - np.tanh(2 * new[:, 0])
    assert 0.3 < np.sqrt(np.mean(errors**2 / response.variance(new))) < 2
    np.testing.assert_allclose(response.scale(new), 0.02 * (1 + 2 * new[:, 0]), rtol=0.35)
    drawn = response.errors(new, 4000, rng)
    np.testing.assert_allclose(drawn.var(1), response.variance(new), rtol=0.12)


def moving(velocity, seed=0):
    rng = np.random.default_rng(seed)
    field = gaussian_filter(rng.normal(size=(80, 80)), 2, mode="wrap")
    frames = [shift(field, np.multiply(step, velocity), mode="grid-wrap") for step in range(12)]
    values = np.array(frames)[:, :30, :40] + 0.02 * rng.normal(size=(12, 30, 40))
    return np.where(rng.uniform(size=values.shape) < 0.2, np.nan, values)


def test_a_drift_is_found_and_its_frame_loses_no_cell():
    scene = stack(moving([1.5, -0.7]))
    velocity = find_drift(scene).velocity
    np.testing.assert_allclose(velocity, [1.5, -0.7], atol=0.1)
    carried = drifted(scene, velocity)
    np.testing.assert_array_equal(carried.restore(carried.values), scene.restore(scene.values))
    changes = [np.nanmean(np.diff(own.values, axis=0) ** 2) for own in (scene, carried)]
    assert changes[1] < 0.3 * changes[0]


@pytest.mark.parametrize("seed", range(5))
def test_a_still_field_and_noise_get_no_drift(seed):
    assert find_drift(stack(moving([0, 0], seed))) is None
    assert find_drift(stack(np.random.default_rng(seed).normal(size=(12, 30, 40)))) is None


def planned(data, **options):
    chosen = Options(**options)
    return plan_jobs(observed(data, **options), chosen)[0].plan


@pytest.mark.parametrize("zeros, is_censored", [(5, False), (50, True)])
def test_stray_readings_on_a_bound_need_no_chain(zeros, is_censored):
    values = np.random.default_rng(0).uniform(0.1, 1, (100, 100))
    values[:zeros, 0] = 0
    values[-1, -1] = np.nan
    assert (planned(values).error_model().bounds is not None) == is_censored


def test_other_variables_do_not_hide_one_that_is_often_on_its_bound():
    values = np.random.default_rng(0).uniform(0.1, 1, (500, 20))
    values[:5, 0] = 0
    values[-1, -1] = np.nan
    table = xr.Dataset({f"v{i}": ("time", column) for i, column in enumerate(values.T)})
    assert planned(table, var=list(table), bounds="0,").error_model().bounds is not None


def test_cycles_and_site_scales_know_nothing_of_the_held_out_cells():
    rng, hours = np.random.default_rng(0), np.arange(240)[:, None]
    values = np.sin(hours * np.pi / 12.3) * rng.uniform(1, 3, 30) + 0.3 * rng.normal(size=(240, 30))
    values[rng.random(values.shape) < 0.2] = np.nan
    scene = arrange(xr.DataArray(values, dims=("time", "x")))
    first = make_plan(scene, [Scale()], None, "", Choices())
    changed = np.where(first.held_out.holes > 0, rng.normal(size=values.shape), scene.values)
    second = make_plan(dataclasses.replace(scene, values=changed), [Scale()], None, "", Choices())
    assert first.design.components[-1] == pytest.approx(24.6, rel=0.03)
    assert second.design.components == first.design.components
    np.testing.assert_array_equal(second.site_scale, first.site_scale)
