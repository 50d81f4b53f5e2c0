"""Learned links: their covariance, their posterior, and when they are used."""

import dataclasses

import dense
import jax
import numpy as np
import pytest
from scipy import stats

import golfjax
from golfjax._estimator.links.learner import choose_learner
from golfjax._estimator.links.wishart import Prior, log_evidence, white_log_density

SHAPE = 6, 2, 3
INPUTS, SITES = np.arange(6.0), [np.arange(2.0), np.arange(3.0)]


@pytest.mark.slow
@pytest.mark.parametrize("axes", [(0,), (1, 2), (1,)], ids=["dates", "sites", "variables"])
def test_a_linked_process_matches_dense(axes):
    rng = np.random.default_rng(0)
    links, y = dense.random_links(rng, SHAPE, axes), rng.normal(size=SHAPE)
    model = golfjax.models.pooled(INPUTS, SITES, unordered=[0], links=links)
    values = model.initial_values(y) | {"log_noise_variance": -2.0}
    process = model.process(values | {"contrast_log_variance": rng.normal(size=(3, 1))})
    parts = process._unbatched()[0]
    arguments = parts.loadings.matrices, parts.kernel, INPUTS, parts.noise_variance
    matrix = dense.linked_covariance(*arguments, links)

    value, gradient = jax.jit(jax.value_and_grad(process.log_prob))(y)
    np.testing.assert_allclose(value, dense.log_density(y, matrix), rtol=1e-9)
    np.testing.assert_allclose(gradient.ravel(), -np.linalg.solve(matrix, y.ravel()), atol=1e-8)
    coloured = np.reshape(jax.jit(process.colour)(np.eye(36).reshape(36, *SHAPE)), (36, 36))
    np.testing.assert_allclose(coloured.T @ coloured, matrix, atol=1e-9)
    gaps = rng.uniform(size=SHAPE) < 0.4
    gappy = np.where(gaps, np.nan, y)
    draws = process.condition(gappy).sample(jax.random.key(0), (2000,))
    dense.assert_gaussian(np.asarray(draws)[:, gaps], *dense.condition_gaps(matrix, gappy))


@pytest.mark.parametrize("is_complex", [False, True])
def test_draws_of_a_precision_have_the_wishart_moments(is_complex):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(3, 7)) + (1j * rng.normal(size=(3, 7)) if is_complex else 0)
    scatter, prior = columns @ columns.conj().T, Prior(5.0, 2 * np.eye(3), 0.0)
    roots = np.array([prior.draw_root(scatter, 7, rng) for _ in range(4000)])
    draws, scale = roots.conj().mT @ roots, np.linalg.inv(prior.scatter + scatter)
    assert not np.triu(roots, 1).any()
    np.testing.assert_array_less(
        np.abs(draws.mean(0) - 12 * scale), 5 * draws.std(0) / np.sqrt(4000)
    )
    variances = 12 * np.diag(scale).real ** 2 * (1 if is_complex else 2)
    np.testing.assert_allclose(np.diag(draws.var(0)), variances, rtol=0.15)


def test_the_evidence_is_a_matrix_t_density():
    columns = np.random.default_rng(0).normal(size=(3, 7))
    scatter, prior = columns @ columns.T, 2 * np.eye(3)
    posterior = stats.invwishart(6.5 + 7, prior + scatter).logpdf(np.eye(3))
    # Bayes' rule at the identity: the evidence over the white density is prior over posterior.
    expected = stats.invwishart(6.5, prior).logpdf(np.eye(3)) - posterior
    found = log_evidence(np.linalg.eigvalsh(scatter), 7, np.array(6.5), np.array(2.0), 1)
    assert found - white_log_density(scatter) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_links_are_chosen_along_the_axis_that_has_them_or_not_at_all(seed):
    rng, squared = np.random.default_rng(seed), np.linspace(0.01, 4, 10)
    white = rng.normal(size=(400, 10))
    assert choose_learner(white, squared, [], True) is None
    stations = choose_learner(white + white[:, ::-1] * 0.8, squared, [], True)
    assert stations.step(white, rng=rng, adapt=False)[1].axes == (1,)
    dates = choose_learner(white.T + white.T[::-1] * 0.8, np.linspace(0.01, 4, 400), [], True)
    assert dates.step(white.T, rng=rng, adapt=False)[1].axes == (0,)


def test_links_among_sites_carry_over_to_other_steps_and_those_among_dates_do_not():
    rng = np.random.default_rng(0)
    assert dense.random_links(rng, SHAPE, (0,)).for_other_steps(9) is None
    assert dense.random_links(rng, SHAPE, (1, 2)).for_other_steps(9).suits((9, 2, 3))
    with pytest.raises(ValueError, match="another shape"):
        golfjax.models.pooled(
            INPUTS, SITES, links=dataclasses.replace(dense.random_links(rng, SHAPE, (0,)), steps=7)
        )


@pytest.mark.slow
def test_a_modeller_can_learn_links_that_improve_the_gaps():
    rng = np.random.default_rng(0)
    field = rng.normal(size=(300, 4)).cumsum(0)[:, [0, 1, 2, 3, 1, 3, 0, 2]] / 8
    field = field - field.mean(0) + 0.02 * rng.normal(size=field.shape)
    gaps = np.repeat(rng.uniform(size=(30, 8)) < 0.15, 10, 0)
    y, axes = np.where(gaps, np.nan, field), (np.arange(300.0), [np.arange(8.0)])
    links = golfjax.models.learn_links(golfjax.models.pooled(*axes), y)

    def error(model):
        mean = model.process(golfjax.fit_map(model, y).params).condition(y).mean()
        return np.sqrt(np.mean((mean - field)[gaps] ** 2))

    assert error(golfjax.models.pooled(*axes, links=links)) < 0.8 * error(
        golfjax.models.pooled(*axes)
    )
