import functools

import dense
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
import xarray as xr
from jax.tree_util import Partial
from scipy import optimize, stats

import golfjax as gj
from golfjax._inference.map.fit import search_for

STEPS, SITES = np.linspace(0, 1, 14), np.linspace(0, 1, 8)
NAMES = ("range", "loading_range", "variance", "noise")


def model(y):
    length, width, variance, noise = (
        numpyro.sample(name, dist.LogNormal(-1, 1.5)) for name in NAMES
    )
    level = numpyro.sample("level", dist.Normal(0, 5))
    loadings, values = gj.eigen_loadings(gj.Matern12(width), SITES)
    gj.observe(
        "y",
        gj.GOLF(
            loadings,
            gj.Matern32(length, variance * values),
            STEPS,
            noise_variance=noise,
            mean=level,
        ),
        y,
    )


def dense_matrix(length, width, variance, noise):
    along, across = (
        dense.kernel_matrix(gj.Matern32(length), STEPS, STEPS),
        dense.kernel_matrix(gj.Matern12(width), SITES, SITES),
    )
    return variance * np.kron(along, across) + noise * np.eye(112)


def dense_log_posterior(point, y):
    positive, level = np.exp(point[:4]), point[4]
    prior = stats.lognorm(1.5, scale=np.exp(-1)).logpdf(positive).sum() + stats.norm(0, 5).logpdf(
        level
    )
    return prior + dense.log_density(y - level, dense_matrix(*positive))


@functools.cache
def problem(seed, missing):
    rng = np.random.default_rng(seed)
    y = 2 + rng.multivariate_normal(np.zeros(112), dense_matrix(0.4, 0.8, 1.5, 0.05)).reshape(14, 8)
    y[rng.uniform(size=y.shape) < missing] = np.nan
    return y, -optimize.minimize(lambda point: -dense_log_posterior(point, y), np.zeros(5)).fun


def shortfall(fit, y, best):
    return best - dense_log_posterior(
        np.array([*(np.log(fit.params[n]) for n in NAMES), fit.params["level"]]), y
    )


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)], ids=["lbfgs", "adam"])
def test_complete_data_reach_the_dense_optimum(optimizer):
    y, best = problem(0, 0.0)
    fit = gj.fit_map(model, y, optimizer=optimizer)
    assert fit.converged
    assert abs(shortfall(fit, y, best)) < 1e-3


@pytest.mark.parametrize(
    ("seed", "missing", "optimizer"),
    [
        (0, 0.3, None),
        (1, 0.5, None),
        pytest.param(2, 0.6, None, marks=pytest.mark.slow),
        pytest.param(3, 0.3, optax.adam(0.05), marks=pytest.mark.slow),
        pytest.param(4, 0.3, optax.lbfgs(), marks=pytest.mark.slow),
    ],
)
def test_incomplete_data_reach_the_dense_observed_optimum(seed, missing, optimizer, iteratively):
    y, best = problem(seed, missing)
    fit = gj.fit_map(model, y, optimizer=optimizer)
    assert fit.converged
    assert -1e-3 < shortfall(fit, y, best) < 0.5


def test_a_direct_solver_gives_the_observed_optimum_exactly():
    y, best = problem(1, 0.5)
    fit = gj.fit_map(model, y)
    assert fit.converged
    assert abs(shortfall(fit, y, best)) < 1e-3


def test_an_annealed_fit_ends_at_the_dense_observed_optimum(monkeypatch, iteratively):
    monkeypatch.setattr("golfjax._inference.map.search._FIRST_CELLS", 1)
    y, best = problem(0, 0.3)
    search, tolerance = search_for(Partial(lambda: model(y)), {}, jax.random.key(0), False)
    weights = []
    fit = search.run(
        None, tolerance, 3000, anneal=True, on_step=lambda: weights.append(search.prior_weight)
    )
    assert weights[0] > 40 and set(weights[9:]) == {1}
    assert fit.converged
    assert -1e-3 < shortfall(fit, y, best) < 0.5


@pytest.mark.slow
def test_a_large_fit_throws_no_parameter_far_into_its_prior(real_data):
    """These data trap an unannealed fit with a variance 9 prior sds too high."""
    y = xr.load_dataset(real_data / "heaton.nc").temperature.values.T.astype(float)
    y = (y - np.nanmean(y)) / np.nanstd(y)
    inputs, sites = map(np.arange, y.shape)
    ready = gj.models.pooled(inputs, [sites], components=["matern12", "matern32", "matern32"])
    fit = gj.fit_map(ready, y, max_steps=53)
    assert fit.converged
    assert np.abs(fit.params["mean_log_variance"]).max() < 3 * 2


def test_stopping_early_is_reported():
    with pytest.warns(gj.ConvergenceWarning, match="not converged after 4 steps"):
        fit = gj.fit_map(model, problem(0, 0.0)[0], optimizer=optax.sgd(1e-5), max_steps=4)
    assert not fit.converged
    assert fit.shortfall > 1


def test_unknown_starting_values_are_refused():
    with pytest.raises(ValueError, match="init_values"):
        gj.fit_map(model, problem(0, 0.0)[0], init_values={"rnage": 1.0})
