"""The likelihood of the observed cells and what follows from it, against the dense Gaussian."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from marks import slow
from numpyro.infer.util import log_density
from scipy import stats

import golfjax as gj

RNG, KEY = np.random.default_rng(0), jax.random.key(0)
STEPS = np.array([0.0, 0.4, 0.5, 1.3, 2.0, 2.2, 3.0])
TREND = np.vander(STEPS, 2)


class Case:
    def __init__(self, sites, ranks, kernel, scale=False, trend=None):
        self.loadings = [dense.orthonormal(RNG, n, r) for n, r in zip(sites, ranks, strict=True)]
        self.shape, self.make, self.trend = (7, *sites), kernel, trend
        self.ranges = RNG.uniform(0.5, 2, ranks)
        self.scale = RNG.uniform(0.5, 2, self.shape) if scale else 1.0
        self.seen = (np.arange(np.prod(self.shape)).reshape(self.shape) * 7 % 11) > 2
        self.seen[3] = False
        self.y = np.where(self.seen, RNG.normal(size=self.shape), np.nan)
        self.error = RNG.uniform(0.1, 1, self.shape) * (RNG.uniform(size=self.shape) < 0.5)
        self.design = None
        if trend is not None:
            scale = np.broadcast_to(self.scale, self.shape).reshape(-1, 1)
            self.design = scale * np.kron(trend, np.eye(np.prod(sites)))

    def process(self, stretch=1.0):
        options = {
            "noise_variance": 0.1,
            "mean": 0.3,
            "scale": self.scale,
            "trend_basis": self.trend,
        }
        return gj.GOLF(self.loadings, self.make(stretch * self.ranges), STEPS, **options)

    def matrix(self, stretch=1.0, error=0.0):
        prior = dense.covariance(
            self.loadings, self.make(stretch * self.ranges), STEPS, 0.1, self.scale
        )
        return prior + np.diag(np.broadcast_to(error, self.shape).ravel() ** 2)

    def log_density(self, stretch=1.0, error=0.0):
        return dense.log_density(self.y - 0.3, self.matrix(stretch, error), self.design)


CASES = {
    "low rank and scales": Case((5,), (2,), lambda r: gj.Matern32(r) + gj.Constant(0.4), True),
    "trend": Case((3,), (2,), gj.Matern32, True, TREND),
}


CASE = CASES["low rank and scales"]


def test_nan_masked_arrays_and_traced_masks_all_mean_the_observed_cells():
    process, expected = CASE.process(), CASE.log_density()
    hidden = np.ma.masked_array(np.nan_to_num(CASE.y, nan=-999), ~CASE.seen)
    masks = np.stack([CASE.seen, CASE.seen | True])
    traced = jax.jit(jax.vmap(lambda seen: process.mask(seen).log_prob(hidden.data)))(masks)
    np.testing.assert_allclose(
        [process.log_prob(CASE.y), process.log_prob(hidden), traced[0]], expected
    )
    np.testing.assert_allclose(traced[1], process.log_prob(hidden.data))
    np.testing.assert_allclose(process.condition(hidden).mean(), process.condition(CASE.y).mean())
    both = process.expand([2]).to_event(1).mask(CASE.seen).log_prob(np.stack([hidden.data] * 2))
    np.testing.assert_allclose(both, 2 * expected)


def test_a_batch_mask_still_leaves_out_whole_fields():
    complete = np.nan_to_num(CASE.y)
    found = CASE.process().expand([2]).mask(np.array([True, False])).log_prob(complete)
    np.testing.assert_allclose(found, [CASE.process().log_prob(complete), 0])


@pytest.mark.parametrize("rank", [8, *slow(3)])
def test_new_sites_match_dense_and_leave_the_old_ones_alone(rank):
    sites, new, across = np.linspace(0, 1, 8), np.array([0.07, 0.5]), gj.Matern32(0.5)
    loadings, values = map(np.asarray, gj.eigen_loadings(across, sites, rank=rank))
    rng = np.random.default_rng(1)
    y = np.where(rng.uniform(size=(7, 8)) < 0.3, np.nan, rng.normal(size=(7, 8)))
    posterior = gj.GOLF(loadings, gj.Matern12(2.0, values), STEPS, noise_variance=0.1).condition(y)
    rows = np.vstack([loadings, dense.kernel_matrix(across, new, sites) @ loadings / values])
    np.testing.assert_allclose(
        gj.loadings_at(across, sites, np.r_[sites, new], rank=rank), rows, atol=1e-9
    )

    signal = dense.signal_covariance([rows], gj.Matern12(2.0, values), STEPS)
    seen = np.pad(~np.isnan(y), [(0, 0), (0, 2)]).ravel()
    noisy = signal[np.ix_(seen, seen)] + 0.1 * np.eye(seen.sum())
    mean, spread = dense.condition(signal, signal[:, seen], noisy, y[~np.isnan(y)])
    there = posterior.at(STEPS, loadings=rows)
    np.testing.assert_allclose(there.mean().ravel(), mean, atol=1e-5)
    np.testing.assert_allclose(there.mean()[:, :8], posterior.mean(noise=False), atol=1e-9)
    if rank == 3:
        dense.assert_gaussian(there.sample(KEY, (2000,), noise=False), mean, spread)
        np.testing.assert_allclose(there.std(KEY).ravel(), (np.diag(spread) + 0.1) ** 0.5, rtol=0.1)
    with pytest.raises(ValueError, match="same rank"):
        posterior.at(STEPS, loadings=rows[:, :2])


def dense_laplace(prior, log_likelihood):
    """The mode, the curvature there and the log integral, by differences of a SciPy density."""
    precision, field, h = np.linalg.inv(prior), np.zeros(len(prior)), 1e-3
    for _ in range(80):
        down, here, up = (log_likelihood(0.3 + field + k * h) for k in (-1, 0, 1))
        weights = (2 * here - up - down) / h**2
        step = np.linalg.solve(
            precision + np.diag(weights), (up - down) / (2 * h) - precision @ field
        )
        field += np.clip(step, -0.5, 0.5)
    spread = np.linalg.slogdet(np.eye(len(field)) + prior * weights)[1]
    return 0.3 + field, weights, here.sum() - (field @ precision @ field + spread) / 2


LIKELIHOODS = {
    "Poisson": (
        lambda f, k: dist.Poisson(k * jnp.exp(f)),
        lambda f, k: stats.poisson(k * np.exp(f)),
    ),
    "negative binomial": (
        lambda f, k: dist.NegativeBinomial2(jnp.exp(f), k),
        lambda f, k: stats.nbinom(k, k / (k + np.exp(f))),
    ),
    "binomial": (
        lambda f, k: dist.Binomial(12, logits=k * f),
        lambda f, k: stats.binom(12, 1 / (1 + np.exp(-k * f))),
    ),
}
COUNTS = np.where(CASE.seen, RNG.integers(0, 12, CASE.shape), np.nan)


@pytest.mark.parametrize(
    "name", ["Poisson", *slow(*(name for name in LIKELIHOODS if name != "Poisson"))]
)
def test_laplaces_method_matches_dense_with_its_gradient(name):
    (ours, theirs), seen = LIKELIHOODS[name], CASE.seen.ravel()

    def found(x):
        def model():
            gj.observe("y", CASE.process(x[0]), COUNTS, likelihood=lambda f: ours(f, x[1]))

        return log_density(model, (), {}, {})[0]

    def expected(x):
        prior = CASE.matrix(x[0])[np.ix_(seen, seen)]
        return dense_laplace(prior, lambda f: theirs(f, x[1]).logpmf(COUNTS[CASE.seen]))[2]

    at = np.array([1.0, 1.5])
    value, slopes = jax.jit(jax.value_and_grad(found))(at)
    assert value == pytest.approx(expected(at), rel=1e-6)
    differences = [(expected(at + step) - expected(at - step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(slopes, differences, rtol=2e-3)


@pytest.mark.slow
def test_laplaces_gradient_reaches_every_part_of_the_process():
    rng, basis = np.random.default_rng(0), np.linalg.qr(np.vander([0.0, 1, 2]))[0]
    counts = np.where(CASES["trend"].seen, rng.integers(1, 12, (7, 3)), np.nan)

    def found(x):
        turn = jnp.array([[jnp.cos(x[0]), 0], [0, 1], [jnp.sin(x[0]), 0]])
        parts = {"noise_variance": x[1], "mean": x[2] * STEPS[:, None] ** 2}
        parts |= {"scale": jnp.exp(x[3] * STEPS[:, None]), "trend_basis": x[4] ** STEPS[:, None]}
        process = gj.GOLF(basis @ turn, gj.Matern32(1.0, x[5]), STEPS, **parts)

        def model():
            gj.observe("y", process, counts, likelihood=lambda f: dist.Poisson(jnp.exp(f)))

        return log_density(model, (), {}, {})[0]

    at, both = np.array([0.3, 0.1, 0.05, 0.1, 0.8, 0.7]), jax.jit(jax.value_and_grad(found))
    differences = [(both(at + step)[0] - both(at - step)[0]) / 2e-5 for step in 1e-5 * np.eye(6)]
    np.testing.assert_allclose(both(at)[1], differences, rtol=1e-4)


@pytest.mark.slow
def test_the_posterior_under_a_likelihood_matches_dense():
    seen, prior = CASE.seen.ravel(), CASE.matrix()
    own = prior[np.ix_(seen, seen)]
    mode, weights, _ = dense_laplace(
        own, lambda f: stats.poisson(np.exp(f)).logpmf(COUNTS[CASE.seen])
    )
    posterior = CASE.process().condition(COUNTS, likelihood=lambda f: dist.Poisson(jnp.exp(f)))
    mean = 0.3 + prior[:, seen] @ np.linalg.solve(own, mode - 0.3)
    np.testing.assert_allclose(posterior.mean().ravel(), mean, atol=1e-4)
    spread = dense.condition(prior, prior[:, seen], own + np.diag(1 / weights), 0 * mode)[1]
    dense.assert_gaussian(posterior.sample(KEY, (2000,)), mean, spread)

    # Without its own count, a cell's field is normal, and its count is Poisson-lognormal.
    variance = 1 / (1 / np.diag(spread)[seen] - weights)
    rate = np.exp(mode - variance * np.linalg.solve(own, mode - 0.3) + variance / 2)
    mean, sd = posterior.leave_one_out()
    np.testing.assert_allclose(mean[CASE.seen], rate, rtol=1e-3)
    np.testing.assert_allclose(sd[CASE.seen] ** 2, rate + rate**2 * np.expm1(variance), rtol=1e-2)


def test_short_descriptions():
    kernel = 2.0 * (gj.Matern32(3.0, np.ones(2)) + gj.Constant(0.5))
    assert repr(kernel) == "Matern32(range=3, variance=<2 values>) + Constant(variance=1)"
    assert repr(CASE.process()).startswith("<GOLF of 7 x 5 cells: rank 2, Matern32(")
    missing = np.sum(~CASE.seen)
    assert (
        repr(CASE.process().condition(CASE.y))
        == f"<Posterior of 7 x 5 cells, {missing} of them missing>"
    )
