"""Readings through an operator, and weighted sums, against dense algebra."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from marks import slow
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy.interpolate import RegularGridInterpolator
from test_matrix import CASES, STEPS, Case

import golfjax as gj
from golfjax._core.operators import Operator
from golfjax._solvers.operators import IterativeThrough
from golfjax._solvers.protocol import Goal, Readings

KINDS = "low rank, scales and errors", *slow("trend", "links among sites")
MEAN = 0.7


def process_of(case, x=(1.0, 1.0)):
    covariance = case.problem((*x, 1.0, 1.0))[0]
    process = gj.GOLF(
        covariance.loadings,
        covariance.kernel,
        STEPS,
        noise_variance=covariance.noise_variance,
        mean=MEAN,
        scale=covariance.scale,
        trend_basis=covariance.trend_basis,
    )
    return process._linked(covariance.links)


def readings_of(case):
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(14, case.parts["values"].size))
    values = np.where(np.arange(14) == 3, np.nan, rng.normal(size=14))
    return matrix, values, rng.uniform(0.1, 0.5, 14)


def dense_posterior(case, matrix, values, errors):
    seen = ~np.isnan(values)
    rows, prior = matrix[seen], case.prior()
    designs = (rows @ case.trend, case.trend) if case.has_trend else ()
    among = rows @ prior @ rows.T + np.diag(errors[seen] ** 2)
    surprise = values[seen] - MEAN * rows.sum(1)
    mean, spread = dense.condition(prior, prior @ rows.T, among, surprise, *designs)
    return MEAN + mean, spread


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("name", KINDS)
def test_the_mean_the_draws_and_weighted_sums(name, solver):
    case = CASES[name]
    matrix, values, errors = readings_of(case)
    posterior = process_of(case).condition(
        values, operator=lambda field: matrix @ field.ravel(), error=errors, solver=solver
    )
    mean, spread = dense_posterior(case, matrix, values, errors)
    assert posterior.report.solver == solver and "14 readings" in repr(posterior)
    np.testing.assert_allclose(posterior.mean().ravel(), mean, atol=1e-5)
    draws = posterior.sample(jax.random.key(0), (3000,))
    dense.assert_gaussian(np.reshape(draws, (3000, -1)), mean, spread)
    rows = np.random.default_rng(2).normal(size=(3, len(mean)))
    sums = posterior.linear(rows.reshape(3, *case.parts["values"].shape))
    np.testing.assert_allclose(sums[0], rows @ mean, atol=1e-4)
    np.testing.assert_allclose(sums[1], rows @ spread @ rows.T, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("name", KINDS)
def test_weighted_sums_on_a_lattice_with_gaps(name, solver):
    case = CASES[name]
    parts = case.parts
    data = np.where(parts["seen"], MEAN + parts["values"], np.nan)
    posterior = process_of(case).condition(data, error=parts["variances"] ** 0.5, solver=solver)
    weights = 1e3 * np.random.default_rng(2).normal(size=(3, *data.shape))
    rows, (mean, spread) = weights.reshape(3, -1), case.posterior()
    found = posterior.linear(weights)
    np.testing.assert_allclose(found[0], rows @ (MEAN + mean), rtol=1e-4)
    np.testing.assert_allclose(found[1], rows @ spread @ rows.T, rtol=1e-3)


def dense_density(case, x):
    matrix, values, errors = readings_of(case)
    matrix = x[2] * matrix
    among = matrix @ case.prior(x) @ matrix.T + np.diag(errors**2)
    design = matrix @ case.trend if case.has_trend else None
    return dense.log_density(values - MEAN * matrix.sum(1), among, design)


def slopes(function, x):
    return [(function(x + step) - function(x - step)) / 2e-5 for step in 1e-5 * np.eye(len(x))]


@pytest.mark.parametrize("name", KINDS)
def test_the_likelihood_and_its_gradient_also_by_the_operator(name):
    case, x = CASES[name], np.ones(3)
    matrix, values, errors = readings_of(case)

    def model(x):
        def read(field):
            return x[2] * matrix @ field.ravel()

        gj.observe("y", process_of(case, x[:2]), values, operator=read, error=errors)

    value, gradient = jax.jit(jax.value_and_grad(lambda x: log_density(model, (x,), {}, {})[0]))(x)
    np.testing.assert_allclose(value, dense_density(case, x), rtol=1e-9)
    np.testing.assert_allclose(gradient, slopes(lambda x: dense_density(case, x), x), rtol=1e-5)


def test_the_stochastic_gradient_is_unbiased():
    case, x = Case((5,), (2,), has_scale=True), np.ones(3)
    matrix, values, errors = readings_of(case)
    seen = ~np.isnan(values)

    def estimate(x, key):
        process = process_of(case, x[:2])
        operator = Operator.of(lambda field: x[2] * matrix @ field.ravel(), process.mean)
        readings = Readings(jnp.nan_to_num(values), jnp.asarray(seen), errors**2)
        less = readings.less(operator(process.mean))
        solver = IterativeThrough(operator)
        return solver.estimated_log_density(process._parts[0], less, key, Goal(1e-4))

    keys = jax.random.split(jax.random.key(0), 1000)
    found = jax.jit(jax.vmap(jax.grad(estimate), (None, 0)))(x, keys)
    exact = np.array(slopes(lambda x: dense_density(case, x), x))
    assert (np.abs(found.mean(0) - exact) < 4 * found.std(0) / np.sqrt(1000)).all()


def test_predictive_draws_the_field_and_the_missing_readings():
    case = CASES[KINDS[0]]
    matrix, values, errors = readings_of(case)

    def model(data):
        numpyro.sample("idle", numpyro.distributions.Normal())
        gj.observe("y", process_of(case), data, operator=lambda f: matrix @ f.ravel(), error=errors)

    draws = Predictive(model, {"idle": np.zeros(1500)})(jax.random.key(0), values)
    fields = np.reshape(draws["y_filled"], (1500, -1))
    dense.assert_gaussian(fields, *dense_posterior(case, matrix, values, errors))
    assert np.std(draws["y"][:, 3] - fields @ matrix[3]) == pytest.approx(errors[3], rel=0.1)
    assert (draws["y"][:, 0] == values[0]).all()
    assert Predictive(model, num_samples=2)(jax.random.key(0), None)["y"].shape == (2, 14)


def test_interpolation_matches_scipy_on_uneven_and_falling_axes():
    rng = np.random.default_rng(0)
    axes, field = [STEPS, np.array([5.0, 2, 1, -4])], rng.normal(size=(8, 4))
    points = np.vstack([rng.uniform([0, -4], [3.3, 5], (20, 2)), [[0, 5], [3.3, -4]]])
    exact = RegularGridInterpolator(axes, field)(points)
    np.testing.assert_allclose(gj.Interpolation(axes, points)(field), exact, atol=1e-12)


def test_what_cannot_be_right_is_refused():
    process = process_of(CASES[KINDS[0]])
    with pytest.raises(ValueError, match="beyond the ends of axis 1"):
        gj.Interpolation([[0, 1], [0, 1]], [[0.5, 1.5]])
    with pytest.raises(ValueError, match="not linear"):
        process.condition(np.zeros(5), operator=lambda field: jnp.tanh(field[0]))
    with pytest.raises(ValueError, match=r"operator gives \(5,\)"):
        process.condition(np.zeros(4), operator=lambda field: field[0])
    with pytest.raises(ValueError, match="every site's trend"):
        process_of(CASES["trend"]).condition(np.zeros(3), operator=lambda f: f[0], error=0.1)
