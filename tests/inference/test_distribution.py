import subprocess
import sys

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal

import golfjax as gj

LOADINGS = dense.orthonormal(np.random.default_rng(0), 3, 2)
INPUTS = np.array([0.0, 0.4, 0.5, 1.3, 2.0])
KERNEL = gj.Matern32(np.array([0.8, 0.3]), np.array([2.0, 0.5]))
MATRIX = dense.covariance([LOADINGS], KERNEL, INPUTS, 0.1)
KEY = jax.random.key(0)


def process(kernel=KERNEL, loadings=LOADINGS, noise_variance=0.1, **options):
    return gj.GOLF(loadings, kernel, INPUTS, noise_variance=noise_variance, **options)


@pytest.mark.parametrize(
    "kernel", [KERNEL, gj.Gaussian(0.5, np.array([1.0, 2.0])), gj.Gaussian(KERNEL.range)]
)
def test_samples_mean_and_variance_match_dense(kernel):
    scale = np.array([1.0, 2.0, 0.5])
    golf, matrix = (
        process(kernel, mean=3.0, scale=scale),
        dense.covariance([LOADINGS], kernel, INPUTS, 0.1, scale),
    )
    draws = golf.sample(KEY, (100, 50))
    assert draws.shape == (100, 50, 5, 3)
    dense.assert_gaussian(draws.reshape(5000, -1), golf.mean.ravel(), matrix)
    np.testing.assert_allclose(golf.variance.ravel(), np.diag(matrix))


@pytest.mark.parametrize(("noise", "parallel"), [(0.1, False), (0.1, True), (0.0, False)])
def test_non_centred_form_is_a_root_of_the_covariance(noise, parallel):
    root = (
        process(noise_variance=noise, parallel=parallel)
        .colour(np.eye(15).reshape(15, 5, 3))
        .reshape(15, 15)
    )
    np.testing.assert_allclose(
        root.T @ root, dense.covariance([LOADINGS], KERNEL, INPUTS, noise), atol=1e-12
    )


def test_batches_broadcast():
    noises, ranges, means = np.array([0.1, 0.5]), np.array([0.3, 1.0, 2.0]), np.array([0.0, 1.0])
    golf = process(
        gj.Matern32(ranges[:, None, None]), noise_variance=noises, mean=means[:, None, None]
    )
    assert (golf.batch_shape, golf.event_shape) == ((3, 2), (5, 3))
    y = np.asarray(golf.sample(KEY, (4,)))
    found = golf.log_prob(y)
    for k, i, j in np.ndindex(4, 3, 2):
        matrix = dense.covariance([LOADINGS], gj.Matern32(ranges[i]), INPUTS, noises[j])
        np.testing.assert_allclose(found[k, i, j], dense.log_density(y[k, i, j] - means[j], matrix))
    assert golf.variance.shape == golf.mean.shape == (3, 2, 5, 3)


def test_it_is_a_pytree_under_jit_grad_and_vmap():
    y = np.asarray(process().sample(KEY))
    np.testing.assert_allclose(
        jax.jit(lambda p: p.log_prob(y))(process()), dense.log_density(y, MATRIX)
    )
    assert isinstance(jax.jit(jax.grad(lambda p: p.log_prob(y)))(process()), gj.GOLF)
    stacked = jax.vmap(lambda m: process(mean=m))(jnp.arange(2.0))
    expected = [dense.log_density(y - m, MATRIX) for m in (0, 1)]
    np.testing.assert_allclose(jax.vmap(lambda p: p.log_prob(y))(stacked), expected)


def level_model(y=None):
    level = numpyro.sample("level", dist.Normal(0, 1))
    with numpyro.plate("scenes", 2):
        numpyro.sample("y", process(mean=level), obs=y)


def level_posterior(y):
    weights = np.linalg.solve(MATRIX, np.ones(15))
    variance = 1 / (1 + 2 * weights.sum())
    return variance * (y.reshape(-1, 2, 15) @ weights).sum(-1), variance


@pytest.mark.slow
def test_predictive_nuts_and_svi_under_jit_and_vmap():
    prior = jax.jit(jax.vmap(Predictive(level_model, num_samples=1500)))(jax.random.split(KEY))
    y = np.asarray(prior["y"]).reshape(3000, 2, 5, 3)
    dense.assert_gaussian(y, np.zeros(30), np.kron(np.eye(2), MATRIX) + 1)
    mean, variance = level_posterior(y[:2])

    def nuts(y):
        mcmc = MCMC(NUTS(level_model), num_warmup=200, num_samples=1500, progress_bar=False)
        mcmc.run(KEY, y)
        return mcmc.get_samples()["level"]

    def svi(y):
        optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 1500))
        fit = SVI(level_model, AutoNormal(level_model), optimizer, Trace_ELBO(8))
        return fit.run(KEY, 1500, y, progress_bar=False).params

    exact = mean + np.sqrt(variance) * np.random.default_rng(0).normal(size=(20_000, 2))
    dense.assert_same_posterior(jax.jit(jax.vmap(nuts))(y[:2]).T, exact)
    params = jax.jit(jax.vmap(svi))(y[:2])
    np.testing.assert_allclose(params["level_auto_loc"], mean, atol=0.1 * variance**0.5)
    np.testing.assert_allclose(params["level_auto_scale"], variance**0.5, rtol=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: process().log_prob(np.zeros((3, 5))), "axis of the inputs first"),
        (lambda: process(loadings=2 * LOADINGS), "orthonormal"),
        (lambda: process(loadings=LOADINGS.T), "rank <= sites"),
        (lambda: process(gj.Matern12(np.ones(3))), "does not broadcast against the ranks"),
        (lambda: process(gj.Matern12(-1.0)), "range holds -1.0"),
        (lambda: process(noise_variance=-1.0), "noise_variance holds"),
        (lambda: process(mean=np.zeros(5)), "mean has shape"),
        (lambda: process(trend_basis=np.ones((4, 1))), "trend_basis"),
        (lambda: process(trend_basis=np.ones((5, 2))), "rank-deficient: column 1"),
        (lambda: process(noise_variance=np.ones(2)).condition(np.zeros((5, 3))), "jax.vmap"),
        (lambda: gj.eigen_loadings(gj.Matern12(1.0), INPUTS, rank=6), "from 1 to 5"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_importing_changes_no_jax_setting():
    script = "import jax; a = dict(jax.config.values); import golfjax; b = jax.config.values"
    subprocess.run(
        [sys.executable, "-c", f"{script}; assert all(b[k] == v for k, v in a.items())"], check=True
    )
