"""Stated errors, bounds and outliers, against dense posteriors that share no package code."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Gibbs
from scipy import optimize, stats

import golfjax as gj
from golfjax._inference.observe import observe_measurement
from golfjax._solvers.measurement import ErrorModel, Measurement

STEPS = np.linspace(0, 1, 6)
LOADINGS = dense.orthonormal(np.random.default_rng(0), 3, 2)
_rng = np.random.default_rng(1)
FIELD = np.sin(3 * STEPS[:, None] + np.arange(3)) + 0.3 * _rng.normal(size=(6, 3))
GAPS = np.isin(np.arange(18), [1, 4, 7, 15]).reshape(6, 3)
Y = np.where(GAPS, np.nan, FIELD)
ERROR = _rng.uniform(0.1, 0.8, (6, 3)) * (_rng.uniform(size=(6, 3)) < 0.7)


def process(length, level):
    return gj.GOLF(LOADINGS, gj.Matern12(length), STEPS, noise_variance=0.1, mean=level)


def matrix(length, xp=np):
    along = xp.exp(-np.abs(STEPS[:, None] - STEPS) / length)
    return xp.kron(along, LOADINGS @ LOADINGS.T) + 0.1 * np.eye(18)


def unknowns():
    return numpyro.sample("length", dist.LogNormal(-1, 0.7)), numpyro.sample("level", dist.Normal())


def test_conditioning_on_stated_errors_matches_dense():
    prior, seen = matrix(0.4), ~GAPS.ravel()
    noisy = (prior + np.diag(ERROR.ravel() ** 2))[np.ix_(seen, seen)]
    mean, spread = dense.condition(prior, prior[:, seen], noisy, Y.ravel()[seen] - 0.5)
    posterior = process(0.4, 0.5).condition(Y, error=ERROR)
    np.testing.assert_allclose(posterior.mean().ravel(), mean + 0.5, atol=1e-5)
    draws = posterior.sample(jax.random.key(0), (3000,))
    inexact = (GAPS | (ERROR > 0)).ravel()
    draws = np.reshape(draws, (3000, -1))[:, inexact]
    dense.assert_gaussian(draws, mean[inexact] + 0.5, spread[np.ix_(inexact, inexact)])
    sd = posterior.std(jax.random.key(1), draws=3000).ravel()[inexact]
    np.testing.assert_allclose(sd, np.sqrt(np.diag(spread))[inexact], rtol=5 / np.sqrt(6000))


@pytest.mark.parametrize(
    ("error_model", "message"),
    [
        ({"error": -ERROR}, "negative, infinite or NaN"),
        ({"error": np.ones(4)}, "has shape"),
        ({"bounds": (0, None)}, "outside the bounds"),
    ],
)
def test_impossible_errors_and_bounds_are_named(error_model, message):
    with pytest.raises(ValueError, match=message):
        gj.observe("y", process(0.4, 0.0), Y, **error_model)


@pytest.mark.parametrize(
    ("error_model", "expected"),
    [
        (ErrorModel(error=np.full((1, 1), 0.3)), lambda z: stats.norm(z, 0.3).logpdf(1)),
        (ErrorModel(outlier_scale=np.full((1, 1), 0.3)), lambda z: stats.t(2, z, 0.3).logpdf(1)),
        (
            ErrorModel(np.full((1, 1), 0.3), (np.full((1, 1), -9.0), np.ones((1, 1)))),
            lambda z: stats.norm(z, 0.3).logsf(1),
        ),
    ],
    ids=["error", "outlier", "error at a bound"],
)
def test_likelihoods_of_one_observation_and_their_slopes(error_model, expected):
    measurement = Measurement(jnp.array([[1.0, 0.0]]), error_model)

    def found(z):
        return measurement.log_likelihood(jnp.full((1, 2), z))[0, 0]

    for z in (-0.5, 0.9, 2.0):
        assert found(z) == pytest.approx(expected(z))
        slope = (expected(z + 1e-6) - expected(z - 1e-6)) / 2e-6
        assert jax.grad(found)(z) == pytest.approx(slope, rel=1e-5, abs=1e-8)


@pytest.mark.slow
def test_map_with_stated_errors_reaches_the_dense_mode():
    def log_posterior(point):
        length, noisy = np.exp(point[0]), np.diag(ERROR.ravel() ** 2)
        prior = stats.lognorm(0.7, scale=np.exp(-1)).logpdf(length) + stats.norm.logpdf(point[1])
        return prior + dense.log_density(Y - point[1], matrix(length) + noisy)

    fit = gj.fit_map(lambda y: gj.observe("y", process(*unknowns()), y, error=ERROR), Y)
    best = -optimize.minimize(lambda point: -log_posterior(point), np.zeros(2)).fun
    assert best - log_posterior([np.log(fit.params["length"]), fit.params["level"]]) < 0.1


CLIPPED = np.clip(Y, -0.2, 0.9)
SPOILED = Y + 4.0 * (np.arange(18) == 9).reshape(6, 3)


def observe_with(kind, y):
    golf = process(*unknowns())
    if kind == "outliers":
        error_model = ErrorModel(outlier_scale=np.full((1, 1), 0.25))
        observe_measurement("y", golf, Measurement(y, error_model))
    else:
        gj.observe(
            "y", golf, y, **{"error": ERROR} if kind == "errors" else {"bounds": (-0.2, 0.9)}
        )


def dense_model(kind, y):
    """A hard wall, where golfjax has a soft one."""
    length, level = unknowns()
    y, seen = np.nan_to_num(y).ravel(), ~GAPS.ravel()
    free = numpyro.sample("free", dist.Normal(0, 1).expand([18]).mask(False))
    if kind == "bounds":
        outwards = seen * ((y >= 0.9) * 1.0 - (y <= -0.2))
        field = jnp.where(seen, y + outwards * jnp.exp(free), free)
        numpyro.factor("jacobian", jnp.sum(free * (outwards != 0)))
        unused = seen & (outwards == 0)
    else:
        unused = seen & (ERROR.ravel() == 0) & (kind == "errors")
        field, error = jnp.where(unused, y, free), np.where(unused, 1, ERROR.ravel())
        law = (
            dist.Normal(field, error + ~seen) if kind == "errors" else dist.StudentT(2, field, 0.25)
        )
        numpyro.factor("measured", jnp.sum(law.log_prob(y) * (seen & ~unused)))
    numpyro.factor("unused", -jnp.sum(free**2 * unused) / 2)
    numpyro.sample("y", dist.MultivariateNormal(level, matrix(length, jnp)), obs=field)
    numpyro.deterministic("y_filled", field.reshape(6, 3))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "y"), [("errors", Y), ("bounds", CLIPPED), ("outliers", SPOILED)])
def test_gibbs_matches_a_long_dense_sampler_with_the_parameters(kind, y):
    def chain(kernel, draws, *data):
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
        mcmc.run(jax.random.key(0), *data)
        found = mcmc.get_samples()
        cells = np.asarray(found["y_filled"])[:, GAPS | (kind == "outliers")]
        return np.column_stack([np.log(found["length"]), found["level"], cells])

    def model(y):
        observe_with(kind, y)

    blocks = [(gj.JointDraw(model), ["y_filled", "level"]), (gj.Metropolis(model), ["length"])]
    ours = chain(Gibbs(blocks), 100_000 if kind == "bounds" else 20_000, y)
    dense.assert_same_posterior(ours, chain(NUTS(lambda: dense_model(kind, y)), 10_000))
