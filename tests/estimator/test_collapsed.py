"""The chain over the parameters alone, against importance sampling from the prior."""

import dense
import jax
import numpy as np
from scipy.special import softmax

import golfjax
from golfjax._estimator.estimate import estimate, working
from golfjax._estimator.geometry import Geometry
from golfjax._estimator.moments import find_moments
from golfjax._estimator.problem import Problem, Sampling, no_progress

Y = np.array([0.3, 0.9, np.nan, 1.4, 0.2, -0.1, np.nan, np.nan, np.nan, -1.5, -0.4, -0.8, np.nan])
GAPS = np.isnan(Y)


def from_the_prior(count):
    """The weight of each draw of the parameters, and the gaps' means and variances at it."""
    level, boost, length, noise = np.random.default_rng(0).normal(size=(4, count, 1, 1))
    lags = np.abs(np.subtract.outer(*[np.arange(len(Y))] * 2))
    matrix = np.exp(3 * level + 2 * boost - lags / np.exp(3 * length))
    matrix += (1e-6 + np.exp(3 * noise - 6)) * np.eye(len(Y))
    seen, cross = matrix[:, ~GAPS][..., ~GAPS], matrix[:, GAPS][..., ~GAPS]
    inverse = np.linalg.inv(seen)
    deviances = np.linalg.slogdet(seen)[1] + Y[~GAPS] @ inverse @ Y[~GAPS]
    variances = matrix[:, :1, 0] - np.sum(cross @ inverse * cross, 2)
    return softmax(-deviances / 2), cross @ inverse @ Y[~GAPS], variances


def test_the_gaps_have_the_moments_of_the_mixture():
    with jax.enable_x64(True):
        model = golfjax.models.pooled(np.arange(13.0), [np.zeros(1)], components=["matern12"])
    sampling = Sampling(draws=3200, warmup=100)
    problem = Problem(model, Y[:, None], GAPS[:, None], Geometry(False, {0: False}), sampling)
    fitted = estimate(problem, no_progress)
    route, states = fitted.route.long_enough_for(sampling), []
    with working():
        found = find_moments(problem, route, fitted.imputer, fitted.rng, [states.append], int)

    weights, means, variances = from_the_prior(200_000)
    mean = weights @ means
    squares = variances + (means - mean) ** 2
    own_means, own_variances = np.array([s.exact for s in states])[:, :, :13][
        :, :, GAPS, 0
    ].swapaxes(0, 1)
    draws = np.array([s.drawn["y_filled"][:13][GAPS, 0] for s in states])
    for value, chain, expected in [
        (found.mean[GAPS, 0], own_means, means),
        (found.variance[GAPS, 0], own_variances + (own_means - mean) ** 2, squares),
        (np.mean((draws - mean) ** 2, 0), (draws - mean) ** 2, squares),
    ]:
        of_weights = np.sqrt(weights**2 @ (expected - weights @ expected) ** 2)
        error = np.hypot(dense.standard_error(chain), of_weights)
        np.testing.assert_array_less(abs(value - weights @ expected), 4.5 * error)
