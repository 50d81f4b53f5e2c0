import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, Gibbs

import golfjax as gj

STEPS, SITES = np.linspace(0, 1, 8), np.linspace(0, 1, 4)
LOADINGS = dense.orthonormal(np.random.default_rng(0), 4, 3)
KEY = jax.random.key(0)
_rng = np.random.default_rng(1)
DATA = 2 * np.exp(-2 * STEPS[:, None]) + SITES + 0.5 * _rng.normal(size=(8, 4))
DATA.flat[_rng.permutation(32)[:10]] = np.nan


def unknowns():
    decay = numpyro.sample("decay", dist.LogNormal(0.5, 0.5))
    slope = numpyro.sample("slope", dist.Normal(0.5, 2.0))
    with numpyro.plate("factors", 3):
        ranges = numpyro.sample("ranges", dist.LogNormal(-1, 0.5))
    noise = numpyro.sample("noise", dist.LogNormal(-1.5, 0.5))
    return 2 * jnp.exp(-decay * STEPS[:, None]) + slope * SITES, ranges, noise


def model(y):
    mean, ranges, noise = unknowns()
    gj.observe(
        "y", gj.GOLF(LOADINGS, gj.Matern12(ranges, 0.3), STEPS, noise_variance=noise, mean=mean), y
    )


def dense_model(y):
    mean, ranges, noise = unknowns()
    factors = 0.3 * jnp.exp(-np.abs(STEPS[:, None] - STEPS)[..., None] / ranges)
    matrix = jnp.einsum("abl,il,jl->aibj", factors, LOADINGS, LOADINGS).reshape(
        32, 32
    ) + noise * np.eye(32)
    seen = np.flatnonzero(~np.isnan(y))
    numpyro.sample(
        "y",
        dist.MultivariateNormal(mean.ravel()[seen], matrix[np.ix_(seen, seen)]),
        obs=y.ravel()[seen],
    )


def run(kernel, draws=4000, **options):
    mcmc = MCMC(kernel, num_warmup=500, num_samples=draws, progress_bar=False, **options)
    mcmc.run(KEY, DATA, extra_fields=gj.sample_stats(kernel))
    return mcmc


def columns(mcmc, names):
    draws = mcmc.get_samples()
    return np.hstack([draws[name].reshape(len(draws[name]), -1) for name in names])


@pytest.mark.slow
def test_gibbs_matches_nuts_on_the_dense_observed_likelihood():
    ours = run(
        Gibbs(
            [
                (gj.JointDraw(model), ["y_filled", "slope"]),
                (gj.FactorMetropolis(model), ["ranges"]),
                (gj.NoiseVariance(model), ["noise"]),
                (NUTS(model), ["decay"]),
            ]
        )
    )
    names = ["decay", "slope", "ranges", "noise"]
    dense.assert_same_posterior(columns(ours, names), columns(run(NUTS(dense_model)), names))

    data = gj.to_arviz(ours, dims={"ranges": ["factor"]}, coords={"factor": ["a", "b", "c"]})
    assert data["posterior"]["ranges"].sel(factor="b").shape == (1, 4000)
    assert data["sample_stats"]["solver_converged"].all()
    assert data["sample_stats"]["diverging"].shape == (1, 4000)


def ready_made():
    priors = {
        name: dist.LogNormal(-1, 0.7)
        for name in ("range", "nugget", "loading_range", "noise_variance")
    }
    options = {"kernel": "matern12", "loading_kernel": "matern12", "rank": 2, "priors": priors}
    return gj.models.independent(
        STEPS, [SITES], trend=gj.models.Trend(per_site=np.ones((8, 1))), **options
    )


@pytest.mark.slow
def test_metropolis_hmc_and_both_imputations_agree():
    hmc = run(ready_made().sampler(update="hmc"), 2000)
    metropolis = run(ready_made().sampler(imputation="factors"), 10_000)
    names = ["range", "nugget", "loading_range", "noise_variance"]
    dense.assert_same_posterior(*(np.log(columns(mcmc, names)) for mcmc in (hmc, metropolis)))
    dense.assert_same_posterior(
        *(mcmc.get_samples()["y_filled"][:, np.isnan(DATA)] for mcmc in (hmc, metropolis))
    )
    data = gj.to_arviz(hmc)
    assert data["posterior"]["y_filled"].dims == ("chain", "draw", "step", "site_0")
    assert data["posterior"]["nugget"].dims == ("chain", "draw", "factor_0")
    assert "diverging" in data["sample_stats"]


@pytest.mark.slow
def test_chains_are_the_same_however_they_run():
    def draws(method):
        model = gj.models.separable(STEPS, [SITES], kernel="matern12")
        mcmc = MCMC(
            model.sampler(),
            num_warmup=3,
            num_samples=3,
            num_chains=2,
            chain_method=method,
            progress_bar=False,
        )
        mcmc.run(KEY, DATA)
        return mcmc.get_samples(group_by_chain=True)["y_filled"]

    expected = draws("sequential")
    assert np.abs(expected[0] - expected[1]).max() > 0.1
    for method in ("vectorized", "parallel", jax.vmap):
        np.testing.assert_allclose(draws(method), expected, atol=1e-2)


@pytest.mark.parametrize(
    ("block", "sites", "message"),
    [
        (gj.JointDraw(model), ["decay"], "linearly"),
        (gj.JointDraw(model, site="z"), ["slope"], "GOLF sites"),
        (gj.FactorDraw(model), ["slope"], "just the site 'y_filled'"),
        (gj.FactorMetropolis(model), ["noise"], "one entry for each factor"),
        (gj.NoiseVariance(model), ["decay"], "not the noise_variance"),
        (gj.NoiseVariance(model, relative=True), ["noise"], "multiples of 'noise'"),
    ],
)
def test_a_block_refuses_sites_it_cannot_sample(block, sites, message):
    with pytest.raises(ValueError, match=message):
        Gibbs([(block, sites), (gj.Metropolis(model), None)]).init(KEY, 1, None, (DATA,), {})


def test_factor_metropolis_refuses_linked_factors():
    def linked(y):
        ranges = numpyro.sample("ranges", dist.LogNormal().expand([3]).to_event())
        numpyro.sample(
            "y", gj.GOLF(LOADINGS, gj.Matern12(ranges.cumsum()), STEPS, noise_variance=0.1), obs=y
        )

    with pytest.raises(ValueError, match="link different factors"):
        Gibbs([(gj.FactorMetropolis(linked), ["ranges"])]).init(
            KEY, 1, None, (np.nan_to_num(DATA),), {}
        )
