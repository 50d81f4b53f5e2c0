"""The sample of factors on which the pooled model's M step works."""

import dense
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import golfjax
from golfjax._estimator.fitting.factor_sample import sample_factors
from golfjax._inference.map.objective import LogPosterior, Objective, Raveller

STEPS, SITES = 6, 37


def sampled(most_cells, sites=SITES, seed=0):
    model = golfjax.models.pooled(np.arange(float(STEPS)), [np.arange(float(sites))])
    return model, sample_factors(model, most_cells, np.random.default_rng(seed))


def test_the_parts_of_every_factor_add_up_to_the_dense_likelihood():
    model, sample = sampled(STEPS * SITES)
    assert len(sample.parts) == 2  # of which one is filled up
    rng = np.random.default_rng(0)
    y = rng.normal(size=(STEPS, SITES))
    packing = Raveller(model.start(y)[0])
    objective = Objective(LogPosterior(sample.model, True), packing, True)
    position = packing.flatten(model.start(y)[0])
    position += 0.3 * rng.normal(size=position.shape)
    parts = sample.summarise({"y_filled": y}).parts

    process = model.process(packing.unflatten(position))._unbatched()[0]
    inputs = np.arange(float(STEPS))
    matrix = dense.covariance(
        process.loadings.matrices, process.kernel, inputs, process.noise_variance
    )
    expected = -multivariate_normal(cov=matrix).logpdf(y.ravel())
    assert objective(position, parts, 0.0)[0] == pytest.approx(expected, rel=1e-8)

    step = 1e-6 * rng.normal(size=position.shape)
    ahead, behind = (objective(position + own, parts)[0] for own in (step, -step))
    assert objective(position, parts)[1] @ step == pytest.approx((ahead - behind) / 2, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_a_sample_stands_for_every_factor_and_keeps_the_longest_waves(seed):
    sites = int(np.random.default_rng(seed).integers(300, 500))
    _, sample = sampled(STEPS * 80, sites, seed)
    total = np.mean([part.weights.sum() for part in sample.parts])
    assert total == pytest.approx(sites, rel=0.05)
    assert sample.rough.weights.sum() == pytest.approx(sites, rel=0.05)
    assert {0, 1, 2} <= set(sample.rough.factors)
    assert {len(part.factors) for part in sample.parts} == {len(sample.rough.factors)}
