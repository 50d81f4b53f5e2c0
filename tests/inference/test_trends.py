import dense
import jax
import numpy as np
import numpyro
import pytest
from marks import slow
from numpyro.infer import MCMC, Gibbs

import golfjax as gj
from golfjax.models import Trend

STEPS, SITES = np.linspace(0, 1, 6), np.linspace(0, 1, 5)
PER_SITE, PER_STEP = np.vander(STEPS, 2), np.vander(SITES, 2)
SHARED = np.random.default_rng(0).normal(size=(6, 5, 2))
TRENDS = {
    "zero": Trend(),
    "row": Trend(per_step=PER_STEP),
    "column": Trend(per_site=PER_SITE),
    "mixed": Trend(per_site=PER_SITE, per_step=PER_STEP),
    "shared": Trend(shared=SHARED),
}
PARAMS = {"range": 0.4, "nugget": 0.1, "noise_variance": 0.2, "loading_range": np.array([0.5])}
COMPLETE = np.random.default_rng(1).normal(size=(6, 5))
GAPPY = np.where(np.arange(30).reshape(6, 5) % 7 == 3, np.nan, COMPLETE)


def dense_posterior(trend, rank, y):
    """Of the missing cells and the identified coefficients, by generalised least squares."""
    values, vectors = np.linalg.eigh(dense.kernel_matrix(gj.Matern52(0.5), SITES, SITES))
    kernel = gj.Matern52(0.4, 2 * values[::-1][:rank])
    matrix = dense.covariance([vectors[:, ::-1][:, :rank]], kernel, STEPS, 0.2)
    designs, report = [np.zeros((30, 0))], np.eye(0)
    if trend.per_step is not None:
        designs.append(np.kron(np.eye(6), PER_STEP))
        free = np.eye(6) - (trend.per_site is not None) * PER_SITE @ np.linalg.pinv(PER_SITE)
        report = np.kron(free, np.eye(2))
    if trend.shared is not None:
        designs, report = [SHARED.reshape(30, 2)], np.eye(2)
    if trend.per_site is not None:
        designs.append(np.kron(PER_SITE, np.eye(5)))
    design, gap = np.hstack(designs), np.isnan(y.ravel())
    pick = np.vstack([np.eye(30)[gap], np.zeros((len(report), 30))])
    target = np.vstack([design[gap], np.pad(report, [(0, 0), (0, design.shape[1] - len(report))])])
    blocks = pick @ matrix @ pick.T, pick @ matrix[:, ~gap], matrix[np.ix_(~gap, ~gap)]
    return dense.condition(
        *blocks, y.ravel()[~gap], *((design[~gap], target) if design.size else ())
    )


@pytest.mark.parametrize("rank", [3, *slow(5)])
@pytest.mark.parametrize("name", TRENDS)
def test_joint_draws_match_the_dense_posterior(name, rank):
    model = gj.models.separable(STEPS, [SITES], rank=rank, trend=TRENDS[name])
    fixed = numpyro.handlers.condition(model, PARAMS)
    kernel = Gibbs([(gj.JointDraw(fixed), ["y_filled", *model._mean.site_shapes])])

    @jax.jit
    def sample(y):
        mcmc = MCMC(kernel, num_warmup=2, num_samples=3000, progress_bar=False)
        mcmc.run(jax.random.key(0), y)
        return mcmc.get_samples()

    for y in [GAPPY] + [COMPLETE] * bool(model._mean.site_shapes):
        draws = sample(y)
        found = [draws["y_filled"][:, np.isnan(y)]]
        found += [v.reshape(3000, -1) for k, v in draws.items() if k.endswith("coefficients")]
        dense.assert_gaussian(np.hstack(found), *dense_posterior(TRENDS[name], rank, y))


@pytest.mark.parametrize("rank", [3, *slow(5)])
@pytest.mark.parametrize("y", [COMPLETE, GAPPY], ids=["complete", "gappy"])
def test_per_site_coefficients_match_the_dense_posterior(y, rank):
    loadings, kernel = dense.orthonormal(np.random.default_rng(0), 5, rank), gj.Matern12(0.5)
    process = gj.GOLF(loadings, kernel, STEPS, noise_variance=0.2, trend_basis=PER_SITE)
    seen = ~np.isnan(y.ravel())
    design = np.kron(PER_SITE, np.eye(5))[seen]
    weighted = np.linalg.solve(
        dense.covariance([loadings], kernel, STEPS, 0.2)[np.ix_(seen, seen)], design
    )
    spread = np.linalg.inv(design.T @ weighted)
    draws = process.condition(y).sample_trend(jax.random.key(0), (3000,))
    dense.assert_gaussian(draws, spread @ weighted.T @ y.ravel()[seen], spread)


def without(*index):
    y = COMPLETE.copy()
    for cells in index:
        y[cells] = np.nan
    return y


@pytest.mark.parametrize(
    ("trend", "y", "message"),
    [
        (
            Trend(per_site=np.c_[PER_SITE, 2 * STEPS]),
            COMPLETE,
            "per_site basis is rank-deficient: column 2",
        ),
        (Trend(per_step=np.ones((5, 2))), COMPLETE, "per_step basis is rank-deficient: column 1"),
        (Trend(per_step=np.ones((6, 1))), COMPLETE, "per_step basis has shape"),
        (TRENDS["column"], without(np.s_[1:, 3]), r"coefficients of site \(3,\)"),
        (TRENDS["row"], without(np.s_[2]), r"coefficients of step \(2,\)"),
        (Trend(shared=np.isnan(GAPPY)[..., None]), GAPPY, "shared basis, at the observed cells"),
        (Trend(per_site=PER_SITE, shared=SITES[None, :, None]), GAPPY, "Shared coefficient 0"),
        (
            Trend(per_site=np.ones((6, 1)), per_step=np.ones((5, 1))),
            without(np.s_[:3, :2], np.s_[3:, 2:]),
            "No observations link",
        ),
    ],
)
def test_undetermined_coefficients_are_named(trend, y, message):
    with pytest.raises(ValueError, match=message):
        gj.models.separable(STEPS, [SITES], trend=trend).sampler().init(
            jax.random.key(0), 1, None, (y,), {}
        )


def test_a_determined_mixed_trend_passes_the_check():
    trend = Trend(per_site=PER_SITE, per_step=PER_STEP, shared=SHARED)
    assert gj.models.separable(STEPS, [SITES], trend=trend).check(GAPPY) is None
