import functools
import itertools
import pickle

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
import xarray as xr
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from marks import slow
from scipy import optimize, stats

import golfjax as gj
from golfjax._inference.map.fit import search_for

STEPS, SITES = np.linspace(0, 1, 14), np.linspace(0, 1, 8)
NAMES = ("range", "loading_range", "variance", "noise")
CORNERS = list(itertools.product([-1, 1], repeat=2))


def model(y, marginal=False):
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
        marginal=marginal,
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
        *slow((2, 0.6, None), (3, 0.3, optax.adam(0.05)), (4, 0.3, optax.lbfgs())),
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


def dense_errors(fit, y):
    point = np.array([*(np.log(fit.params[n]) for n in NAMES), fit.params["level"]])
    steps = 0.01 * np.eye(5)

    def curvature(a, b):
        corners = [i * j * dense_log_posterior(point + i * a + j * b, y) for i, j in CORNERS]
        return -sum(corners) / 4e-4

    hessian = [[curvature(a, b) for a in steps] for b in steps]
    return np.sqrt(np.diag(np.linalg.inv(hessian))) * np.append(np.exp(point[:4]), 1)


def test_standard_errors_are_those_of_the_observed_cells():
    y = problem(1, 0.5)[0]
    fit = gj.fit_map(model, y)
    found = [fit.standard_errors()[name] for name in (*NAMES, "level")]
    np.testing.assert_allclose(found, dense_errors(fit, y), rtol=0.01)
    stored = pickle.loads(pickle.dumps(fit))
    assert stored.shortfall == fit.shortfall
    with pytest.raises(ValueError, match="lost its model"):
        stored.standard_errors()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The standard errors are rough")
@pytest.mark.parametrize("marginal", [False, True, "stochastic"])
def test_a_grid_too_large_for_a_determinant_has_a_mode_and_errors(marginal, iteratively):
    y, best = problem(0, 0.3)
    fit = gj.fit_map(model, y, model_kwargs={"marginal": marginal})
    assert fit.converged
    assert -1e-3 < shortfall(fit, y, best) < 0.5
    found = [fit.standard_errors()[name] for name in (*NAMES, "level")]
    np.testing.assert_allclose(found, dense_errors(fit, y), rtol=0.12)


def test_parameters_may_be_trees():
    x = np.linspace(-1, 1, 9)
    y = np.sin(3 * x)

    def line(*, sd):
        layer = numpyro.param("network", {"bias": 0.0, "layers": [jnp.zeros(1), jnp.zeros((1, 1))]})
        mean = layer["bias"] + layer["layers"][0] * x + layer["layers"][1][0] * x**2
        numpyro.sample("y", dist.Normal(mean, sd), obs=y)

    fit = gj.fit_map(line, model_kwargs={"sd": 0.1})
    design = np.vander(x, 3, increasing=True)
    np.testing.assert_allclose(
        ravel_pytree(fit.params)[0], np.linalg.lstsq(design, y)[0], atol=1e-3
    )
    errors = 0.1 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(ravel_pytree(fit.standard_errors())[0], errors, rtol=1e-4)


def test_a_parameter_that_the_data_leave_free_has_no_error():
    def loose():
        numpyro.param("unused", 0.0)
        numpyro.sample("level", dist.Normal(3, 1))

    with pytest.raises(ValueError, match="does not curve down"):
        gj.fit_map(loose).standard_errors()
