"""What NumPyro users do with gappy data gives the right answer, or says what to do instead."""

import arviz
import dense
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers, infer
from numpyro.infer import MCMC, NUTS, SVI, Gibbs, Predictive, Trace_ELBO, autoguide
from numpyro.infer.util import log_density
from scipy import optimize, stats

import golfjax as gj

RNG, KEY, DAYS = np.random.default_rng(0), jax.random.key(0), np.arange(12.0)
LOADINGS = dense.orthonormal(RNG, 4, 2)


def process(length=3.0, noise=0.1, **options):
    return gj.GOLF(LOADINGS, gj.Matern12(length), DAYS, noise_variance=noise, **options)


def matrix(length=3.0, noise=0.1):
    return dense.covariance([LOADINGS], gj.Matern12(length), DAYS, noise)


FIELD = (np.linalg.cholesky(matrix()) @ RNG.normal(size=48)).reshape(12, 4)
SEEN = (RNG.uniform(size=(12, 4)) < 0.7) & (DAYS < 11)[:, None]
Y, ZEROED = np.where(SEEN, FIELD, np.nan), FIELD * SEEN


def unknown_process():
    return process(
        *jnp.exp(numpyro.sample("logs", dist.Normal(jnp.array([1.0, -2.0]), 0.7).to_event()))
    )


def model(y, **how):
    return gj.observe("y", unknown_process(), y, **how)


def density(model, **values):
    return log_density(model, (), {}, values)[0]


def run(kernel, draws, *args, **kwargs):
    mcmc = MCMC(kernel, num_warmup=min(draws, 300), num_samples=draws, progress_bar=False)
    mcmc.run(KEY, *args, **kwargs)
    return mcmc


def test_masks_mean_the_observed_cells():
    expected = dense.log_density(Y, matrix())
    masked = handlers.mask(lambda: numpyro.sample("y", process(), obs=ZEROED), SEEN)
    assert density(masked) == pytest.approx(expected)
    assert density(handlers.scale(masked, 2.0)) == pytest.approx(2 * expected)
    given = handlers.condition(lambda: numpyro.sample("y", process()), {"y": Y})
    assert density(given) == pytest.approx(expected)
    with pytest.warns(UserWarning, match="drop obs_mask"):
        found = density(
            lambda: numpyro.sample("y", process(), obs=ZEROED, obs_mask=SEEN), y_unobserved=FIELD
        )
    assert found == pytest.approx(expected)


def test_a_plate_takes_fields_with_their_own_gaps_and_errors():
    fields, lengths, errors = np.stack([Y, Y[::-1]]), np.array([2.0, 5.0]), np.linspace(0.1, 0.4, 4)

    def plated(**how):
        with numpyro.plate("field", 2):
            gj.observe("y", process(lengths[:, None]), fields, **how)

    noise = np.diag(np.tile(errors**2, 12))
    expected = sum(
        dense.log_density(y, matrix(r) + noise) for y, r in zip(fields, lengths, strict=True)
    )
    assert density(lambda: plated(marginal=True, error=errors)) == pytest.approx(expected)
    complete = np.nan_to_num(fields)
    expected = sum(dense.log_density(y, matrix(r)) for y, r in zip(complete, lengths, strict=True))
    unused = 2 * SEEN.sum() * stats.norm.logpdf(0)
    assert density(plated, y_filled=complete) == pytest.approx(expected + unused)


@pytest.mark.parametrize("how", [{}, {"marginal": True, "error": 0.3}], ids=str)
def test_predictive_draws_the_gaps_and_the_future_given_the_data(how):
    logs = np.tile(np.log([3.0, 0.1]), (2000, 1))
    draws = Predictive(model, {"logs": logs})(KEY, Y, **how)["y"]
    seen, prior = SEEN.ravel(), matrix()
    noisy = prior[np.ix_(seen, seen)] + how.get("error", 0) ** 2 * np.eye(seen.sum())
    blocks = prior[np.ix_(~seen, ~seen)], prior[np.ix_(~seen, seen)], noisy
    dense.assert_gaussian(draws[:, ~SEEN], *dense.condition(*blocks, Y[SEEN]))


def test_a_seeded_model_draws_its_gaps_given_the_data():
    draws = jax.vmap(lambda key: handlers.seed(lambda: gj.observe("y", process(), Y), key)())
    found = draws(jax.random.split(KEY, 1000))
    dense.assert_gaussian(found[:, ~SEEN], *dense.condition_gaps(matrix(), Y))


def test_a_guide_over_the_gaps_is_warned_of():
    svi = SVI(model, autoguide.AutoDelta(model), optax.adam(0.1), Trace_ELBO())
    with pytest.warns(UserWarning, match="marginal=True"):
        svi.init(KEY, Y)


def test_a_noise_for_each_site_is_not_taken_for_a_batch_in_silence():
    with pytest.warns(UserWarning, match="makes a batch.*error="):
        process(noise=np.full(4, 0.1)).log_prob(FIELD)


def test_traced_loadings_that_are_not_orthonormal_give_nan_and_say_why():
    found = jax.jit(
        lambda m: gj.GOLF(m, gj.Matern12(3.0), DAYS, noise_variance=0.1).log_prob(FIELD)
    )
    assert found(LOADINGS) == pytest.approx(dense.log_density(FIELD, matrix()))
    with pytest.warns(UserWarning, match="orthonormal"):
        assert np.isnan(found(1.1 * LOADINGS))
        jax.effects_barrier()


def with_blocks(model):
    run(Gibbs([(gj.Metropolis(model), ["logs"])]), 2)


def plain(y=ZEROED):
    numpyro.sample("y", unknown_process(), obs=y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: with_blocks(lambda: plain(Y)), "need a completed field"),
        (lambda: with_blocks(handlers.scale(plain, 0.5)), "handlers.scale"),
        (lambda: with_blocks(lambda: model(Y, marginal=True)), "use NUTS"),
        (
            lambda: density(handlers.mask(lambda: gj.observe("y", process(), Y), SEEN)),
            "marginal=True",
        ),
        (lambda: process().mask(SEEN.T), "axis of the inputs first"),
        (lambda: gj.observe("y", process(), Y, bounds=(-9, 9), marginal=True), "JointDraw"),
        (
            lambda: gj.observe("y", process(), Y, likelihood=lambda f: dist.Poisson(jnp.exp(f))),
            "impossible",
        ),
        (
            lambda: gj.observe("y", process(), Y, likelihood=lambda f: dist.Normal(f.sum())),
            "each cell",
        ),
        (lambda: process().condition(Y, likelihood=dist.Normal, error=0.1), "not both"),
    ],
)
def test_what_cannot_work_names_its_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def dense_loss(logs, fields=(Y,)):
    prior = np.sum((logs - [1, -2]) ** 2) / (2 * 0.7**2)
    return prior - sum(dense.log_density(y, matrix(*np.exp(logs))) for y in fields)


@pytest.fixture(scope="module")
def dense_draws():
    """From the posterior on a fine grid."""
    grid = np.stack(np.meshgrid(np.linspace(-2, 4, 61), np.linspace(-4.5, 0, 61)), -1).reshape(
        -1, 2
    )
    weights = np.exp(
        dense_loss(np.array([1.0, -2])) - np.array([dense_loss(logs) for logs in grid])
    )
    return np.random.default_rng(0).choice(grid, 20_000, p=weights / weights.sum())


@pytest.mark.slow
@pytest.mark.parametrize("guide", ["AutoDelta", "AutoLaplaceApproximation", "AutoNormal"])
def test_autoguides_work_on_the_marginal_likelihood(guide, dense_draws):
    is_point, guide = guide != "AutoNormal", getattr(autoguide, guide)(model)
    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.1, 1500)), Trace_ELBO())
    found = guide.median(svi.run(KEY, 1500, Y, marginal=True, progress_bar=False).params)["logs"]
    expected = optimize.minimize(dense_loss, [1, -2]).x if is_point else dense_draws.mean(0)
    np.testing.assert_allclose(found, expected, atol=0.002 if is_point else 0.08)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["NUTS", "Gibbs"])
def test_samplers_agree_with_the_dense_posterior_and_arviz_can_compare_them(kernel, dense_draws):
    if kernel == "Gibbs":
        mcmc = run(Gibbs([(gj.JointDraw(model), ["y_filled"]), (NUTS(model), ["logs"])]), 2000, Y)
    else:
        mcmc = run(getattr(infer, kernel)(model), 2000, Y, marginal=True)
    draws = mcmc.get_samples()["logs"]
    dense.assert_same_posterior(draws, dense_draws)

    data, seen = gj.to_arviz(mcmc), SEEN.ravel()
    precision = np.linalg.inv(matrix(*np.exp(np.asarray(draws[7])))[np.ix_(seen, seen)])
    sd = np.diag(precision) ** -0.5
    expected = stats.norm(0, sd).logpdf(sd**2 * (precision @ Y[SEEN]))
    np.testing.assert_allclose(data.log_likelihood["y"][0, 7], expected, rtol=1e-7)
    assert len(arviz.compare({"one": data, "again": data})) == 2


@pytest.mark.slow
def test_laplace_and_colour_agree_on_counts_that_are_not_sparse():
    counts = np.where(SEEN, np.random.default_rng(1).poisson(np.exp(3 + FIELD)), np.nan)

    def likelihood(field):
        return dist.Poisson(jnp.exp(3 + field))

    def exact():
        white = numpyro.sample("white", dist.Normal().expand([12, 4]).to_event())
        law = likelihood(unknown_process().colour(white)).mask(SEEN)
        numpyro.sample("y", law, obs=np.nan_to_num(counts))

    mcmc = run(NUTS(model), 1000, counts, likelihood=likelihood)
    draws = mcmc.get_samples()
    dense.assert_same_posterior(draws["logs"], run(NUTS(exact), 3000).get_samples()["logs"])
    assert np.isfinite(gj.to_arviz(mcmc).log_likelihood["y"]).all()
    new = Predictive(model, {"logs": draws["logs"][:200]})(KEY, counts, likelihood=likelihood)
    assert (new["y"][:, SEEN] == counts[SEEN]).all() and (new["y"] % 1 == 0).all()
    assert np.abs(new["y_filled"].mean(0) - FIELD)[SEEN].mean() < 0.25


@pytest.mark.slow
def test_fit_map_takes_several_fields_with_gaps():
    def two():
        shared = unknown_process()
        gj.observe("a", shared, Y)
        gj.observe("b", shared, Y[::-1])

    fields = Y, Y[::-1]
    best = optimize.minimize(dense_loss, [1, -2], (fields,)).fun
    assert dense_loss(np.asarray(gj.fit_map(two).params["logs"]), fields) - best < 0.1
