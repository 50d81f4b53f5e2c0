"""The law of scattered readings, against dense algebra."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

from golfjax._estimator.scattered.fitting import Neighbourhood, log_density
from golfjax._estimator.scattered.model import Places, first_guess
from golfjax._estimator.scattered.neighbours import Neighbours, compact_groups
from golfjax._estimator.scattered.prediction import LocalKriging


def places(rng, count, nodes=1, sources=1):
    space = rng.uniform(size=(count, 1, 2)) + 0.05 * rng.normal(size=(count, nodes, 2)) * (
        nodes > 1
    )
    times, source = rng.uniform(size=count), np.arange(count) % sources
    return Places(space, times, source, rng.uniform(0, 0.05, count), rng.normal(size=(count, 1)))


def parameters_for(readings):
    guess = first_guess(readings, True)
    grain = np.array([[0.3, 0.2], [0.2, -0.3]])
    return guess._replace(grain=grain, slopes=np.array([0.4]), offsets=guess.offsets + 0.3)


def dense(parameters, a, b):
    stretch = expm(np.asarray(parameters.grain))
    apart = np.linalg.norm((a.space[:, None, :, None] - b.space[None, :, None]) @ stretch, axis=-1)
    lags = np.abs(a.time[:, None] - b.time)
    shapes = [lambda z: np.exp(-z), lambda z: (1 + 3**0.5 * z) * np.exp(-(3**0.5) * z)]
    sizes = np.exp([parameters.log_variances, parameters.log_ranges, parameters.log_durations]).T
    return sum(
        variance * shapes[i % 2](apart / length).mean((2, 3)) * shapes[i % 2](lags / duration)
        for i, (variance, length, duration) in enumerate(sizes)
    )


def noisy(parameters, own):
    return dense(parameters, own, own) + np.diag(np.exp(-4) + 1e-6 + own.errors)


def test_the_likelihood_of_means_over_cells_and_its_gradient():
    rng = np.random.default_rng(0)
    readings, values = places(rng, 12, 4, 2), rng.normal(size=12)
    parameters, present = parameters_for(readings), np.arange(12) != 5

    def ours(length):
        own = parameters._replace(log_ranges=parameters.log_ranges + length)
        return log_density(own, Neighbourhood(own.stretched(readings), values, present), True)

    def exact(length):
        own = parameters._replace(log_ranges=parameters.log_ranges + length)
        kept = readings.take(present)
        law = stats.multivariate_t(0.3 + 0.4 * kept.regressors[:, 0], noisy(own, kept), 30)
        return law.logpdf(values[present])

    value, slope = jax.jit(jax.value_and_grad(ours))(0.0)
    assert value == pytest.approx(exact(0))
    assert slope == pytest.approx((exact(1e-5) - exact(-1e-5)) / 2e-5, rel=1e-5)


@pytest.mark.parametrize(("count", "tolerance"), [(60, 1e-8), (700, 0.1)])
def test_predictions_are_exact_for_few_readings_and_close_for_many(count, tolerance):
    rng = np.random.default_rng(0)
    readings, targets = places(rng, count), places(rng, 20)
    parameters = parameters_for(readings)._replace(log_degrees=np.array(25.0))
    matrix, cross = noisy(parameters, readings), dense(parameters, targets, readings)
    residual = np.linalg.cholesky(matrix) @ rng.normal(size=count)
    values = 0.3 + 0.4 * readings.regressors[:, 0] + residual
    gain = np.linalg.solve(matrix, cross.T).T
    spread = noisy(parameters, targets) - gain @ cross.T
    sd = np.diag(spread) ** 0.5
    found = LocalKriging(parameters, readings, values, True).predict(targets, 3000, 0, lambda: None)
    mean = 0.3 + 0.4 * targets.regressors[:, 0] + gain @ residual
    assert np.sqrt(np.mean(((found.mean - mean) / sd) ** 2)) < tolerance
    np.testing.assert_allclose(found.sd, sd, rtol=tolerance)
    # The draws come from a finite sum of waves.
    np.testing.assert_allclose(
        np.cov(found.departures / sd[:, None]), spread / np.outer(sd, sd), atol=0.2
    )


def test_groups_hold_every_target_and_every_source_has_neighbours():
    rng = np.random.default_rng(0)
    readings = places(rng, 500)._replace(source=(np.arange(500) < 10).astype(int))
    groups = compact_groups(readings.space[:, 0], 16)
    assert set(groups.ravel()) == set(range(500))
    assert np.median(np.ptp(readings.space[groups, 0], axis=1)) < 0.25
    near, present = Neighbours(readings, [0.0, 1.0]).near(readings, groups, 40)
    assert present.all() and all(len(set(row)) == 40 for row in near)
    assert ((near < 10).sum(1) >= 5).all()
