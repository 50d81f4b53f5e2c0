"""Habits that could give a wrong number with no word. Each is right, or is refused."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from numpyro.infer.util import initialize_model, log_density

import golfjax as gj

RNG = np.random.default_rng(0)
KEY = jax.random.key(0)
DAYS = np.arange(8.0)
SITES = np.linspace(0, 1, 4)
ACROSS = gj.Matern32(0.6)
COMPLETE = RNG.normal(size=(8, 4))
Y = np.where(RNG.random((8, 4)) < 0.25, np.nan, COMPLETE)


def process(length=3.0, noise=0.1, days=DAYS, rank=None):
    loadings, variances = gj.eigen_loadings(ACROSS, SITES, rank=rank)
    return gj.GOLF(loadings, gj.Matern32(length, variances), days, noise_variance=noise)


def signal(length=3.0, a=SITES, b=SITES):
    along = dense.kernel_matrix(gj.Matern32(length), DAYS, DAYS)
    return np.kron(along, dense.kernel_matrix(ACROSS, a, b))


def likelihood(y, length=3.0, noise=0.1):
    return dense.log_density(y, signal(length) + noise * np.eye(32))


def difference(function, at, step=1e-4):
    return float(function(at + step) - function(at - step)) / (2 * step)


def laplace(y, law):
    def model(length):
        gj.observe("y", process(length), y, likelihood=law)

    return lambda length: log_density(model, (length,), {}, {})[0]


@pytest.mark.slow
def test_new_sites_have_the_spread_of_kriging():
    new = np.array([0.5, 1.4, 30.0])
    seen = ~np.isnan(Y).ravel()
    cross = signal(a=new)[:, seen]
    explained = cross @ np.linalg.solve((signal() + 0.1 * np.eye(32))[seen][:, seen], cross.T)
    expected = np.sqrt(1 - np.diag(explained)).reshape(8, 3)
    there = process().condition(Y).at(DAYS, loadings=gj.loadings_at(ACROSS, SITES, new))
    np.testing.assert_allclose(there.std(KEY, noise=False), expected, rtol=0.03)
    np.testing.assert_allclose(there.sample(KEY, (4000,), noise=False).std(0), expected, rtol=0.06)


def test_a_scan_over_as_many_fields_as_factors():
    lengths = jnp.array([1.0, 2.0, 3.0, 4.0])
    fields = RNG.normal(size=(4, 8, 4))

    def step(_, inputs):
        return None, numpyro.sample("y", process(inputs[0]), obs=inputs[1])

    found = log_density(lambda: scan(step, None, (lengths, fields)), (), {}, {})[0]
    assert found == pytest.approx(sum(map(likelihood, fields, np.asarray(lengths))))


def test_unix_times_keep_their_steps_in_float32():
    with jax.enable_x64(False):
        found = process(days=1.7e9 + DAYS).condition(Y).at(1.7e9 + DAYS[2:4] + 0.5).mean()
    np.testing.assert_allclose(found, process().condition(Y).at([2.5, 3.5]).mean(), atol=1e-3)


@pytest.mark.parametrize("family", [gj.Matern12, gj.Matern32])
def test_the_gradient_at_tied_eigenvalues(family):
    grid = np.stack(np.meshgrid([0.0, 1], [0.0, 1]), -1).reshape(4, 2)

    def ours(stretch):
        loadings, variances = gj.eigen_loadings(family(1.0), grid * jnp.array([stretch, 1]))
        kernel = gj.Matern32(3.0, variances)
        return gj.GOLF(loadings, kernel, DAYS, noise_variance=0.1).log_prob(COMPLETE)

    def expected(stretch):
        across = dense.kernel_matrix(family(1.0), *[grid * [stretch, 1]] * 2)
        along = dense.kernel_matrix(gj.Matern32(3.0), DAYS, DAYS)
        return dense.log_density(COMPLETE, np.kron(along, across) + 0.1 * np.eye(32))

    assert jax.jit(jax.grad(ours))(1.0) == pytest.approx(difference(expected, 1.0), rel=1e-4)


@pytest.mark.parametrize("marginal", [False, True])
def test_simulated_data_have_their_errors(marginal):
    def model():
        gj.observe("y", process(), None, error=3.0, marginal=marginal)

    draws = Predictive(model, num_samples=4000)(KEY)["y"]
    dense.assert_gaussian(draws.reshape(4000, -1), np.zeros(32), signal() + 9.1 * np.eye(32))


def test_a_likelihood_that_mixes_cells_is_refused():
    counts = RNG.poisson(2.0, (8, 4)).astype(float)
    density = laplace(counts, lambda field: dist.Poisson(jnp.exp(0.2 * jnp.cumsum(field, 0))))
    with pytest.raises(ValueError, match="depends on other cells"):
        density(3.0)
    with pytest.warns(UserWarning, match="depends on other cells"):
        assert np.isnan(jax.jit(density)(3.0))


def test_the_gradient_where_a_likelihood_is_convex():
    y = 0.2 * COMPLETE
    y[2::4, ::2] += 2
    density = laplace(y, lambda field: dist.StudentT(3.0, field, 0.3))
    both = jax.jit(jax.value_and_grad(density))
    assert both(3.0)[1] == pytest.approx(difference(lambda at: both(at)[0], 3.0, 0.01), rel=0.01)


@pytest.mark.slow
def test_the_hessian_of_counts():
    counts = np.where(np.isnan(Y), np.nan, RNG.poisson(2.0, (8, 4)))
    slope = jax.grad(laplace(counts, lambda field: dist.Poisson(jnp.exp(field))))
    both = jax.jit(lambda at: jax.jvp(slope, (at,), (1.0,)))
    assert both(3.0)[1] == pytest.approx(difference(lambda at: both(at)[0], 3.0, 0.01), rel=1e-3)


def test_traced_inputs_out_of_order_give_no_number():
    density = jax.jit(lambda days: process(days=days).log_prob(COMPLETE))
    assert density(DAYS) == pytest.approx(likelihood(COMPLETE))
    with pytest.warns(UserWarning, match="not in increasing order"):
        assert np.isnan(density(DAYS[[0, 2, 1, 3, 4, 5, 6, 7]]))


def test_a_likelihood_that_is_switched_off_adds_no_parameter():
    def model():
        length = numpyro.sample("length", dist.LogNormal(1, 0.5))
        with numpyro.handlers.mask(mask=False):
            gj.observe("y", process(length), Y, marginal=True)

    sites = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()
    assert [n for n, s in sites.items() if not s.get("is_observed", True)] == ["length"]


@pytest.mark.parametrize("y", [COMPLETE, Y], ids=["complete", "gaps"])
def test_no_noise(y):
    assert process(noise=0.0).log_prob(y) == pytest.approx(likelihood(y, noise=0.0))
    with pytest.raises(ValueError, match="noise_variance of 0"):
        process(noise=0.0, rank=2).log_prob(y)


def test_large_data_that_a_model_closes_over_are_hidden_from_constant_folding():
    days = np.arange(50_000.0)
    y = np.zeros((len(days), 4))
    program = jax.make_jaxpr(lambda length: process(length, days=days).log_prob(y))(3.0)
    assert "optimization_barrier" in str(program)


def stochastic_model():
    length = numpyro.sample("length", dist.LogNormal(1, 0.5))
    gj.observe("y", process(length), Y, marginal="stochastic")


@pytest.mark.parametrize("kernel", [NUTS, gj.Metropolis])
def test_samplers_refuse_a_stochastic_density(kernel):
    mcmc = MCMC(kernel(stochastic_model), num_warmup=2, num_samples=2, progress_bar=False)
    with pytest.raises(ValueError, match="not the density that a sampler needs"):
        mcmc.run(KEY, init_params={"length": 1.0})


def test_a_potential_for_another_library_refuses_it_too():
    with pytest.raises(ValueError, match="not the density that a sampler needs"):
        initialize_model(KEY, stochastic_model)


@pytest.mark.slow
def test_svi_takes_a_stochastic_density(iteratively):
    guide = AutoDelta(stochastic_model)
    svi = SVI(
        stochastic_model, guide, numpyro.optim.Adam(lambda n: 0.3 / (5 + n / 8)), Trace_ELBO()
    )
    found = guide.median(svi.run(KEY, 600, progress_bar=False).params)["length"]
    grid = np.geomspace(0.1, 5, 300)
    prior = dist.LogNormal(1, 0.5).log_prob(grid)
    best = grid[np.argmax(prior + np.array([likelihood(Y, length) for length in grid]))]
    assert found == pytest.approx(best, rel=0.1)


def test_the_expected_gradient_is_unbiased(iteratively):
    def estimate(logs, key):
        return process(*jnp.exp(logs)).expected_log_prob(key, Y)

    logs = np.log([2.0, 0.3])
    keys = jax.random.split(KEY, 1000)
    slopes = jax.lax.map(lambda key: jax.grad(estimate)(logs, key), keys)
    exact = [difference(lambda h: likelihood(Y, *np.exp(logs + h * u)), 0) for u in np.eye(2)]  # noqa: B023
    assert (slopes.std(0) > 0).all()
    assert (np.abs(slopes.mean(0) - np.array(exact)) < 4 * slopes.std(0) / np.sqrt(1000)).all()


def test_the_refusal_of_a_large_grid_names_the_way():
    identity = np.eye(40)
    large = gj.GOLF([identity, identity], gj.Matern32(3.0), np.arange(50.0), noise_variance=0.1)
    with pytest.raises(ValueError, match=r'marginal="stochastic".*expected_log_prob'):
        large.log_prob(np.where(RNG.random((50, 40, 40)) < 0.3, np.nan, 0))
