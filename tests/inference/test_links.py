"""Learned links: their covariance, their posterior, and when they are used."""

import dataclasses

import dense
import jax
import numpy as np
import pytest
from scipy import linalg, stats

import golfjax
from golfjax._core.links import to_columns
from golfjax._estimator.links.learner import choose_learner
from golfjax._estimator.links.wishart import Prior, log_evidence, white_log_density
from golfjax._inference.models.learned import Learned

SHAPE = 6, 2, 3
INPUTS, SITES = np.arange(6.0), [np.arange(2.0), np.arange(3.0)]


def random_links(axes, rng):
    size, columns = to_columns(np.zeros(SHAPE), axes, np).shape
    roots = np.tril(rng.normal(size=(3, size, size)), -1) * 0.5
    roots = roots + (axes != (0,)) * 0.5j * np.tril(rng.normal(size=roots.shape), -1)
    roots = roots + np.eye(size) * rng.uniform(0.5, 2, (3, size, 1))
    roots[0] = np.eye(size)
    bands = rng.integers(1, 3, columns)
    if axes != (0,):
        bands.reshape(4, -1)[[0, -1]] = 0  # the real frequencies
    weights = np.where(bands > 0, rng.uniform(0.7, 1.4, columns), 1)
    return Learned(roots.real if axes == (0,) else roots, weights, bands, axes, 6)


def innovation_precision(links):
    """Over all innovations in the order of the array, with the Fourier transform as a matrix."""
    numbers, precision = np.arange(36).reshape(SHAPE), np.zeros((36, 36), complex)
    blocks = [
        w**2 * r.conj().T @ r for w, r in zip(links.weights, links.roots[links.bands], strict=True)
    ]
    if links.axes == (0,):
        for cells, block in zip(numbers.reshape(6, -1).T, blocks, strict=True):
            precision[np.ix_(cells, cells)] = block
        return precision.real
    blocks = np.reshape(blocks, (4, -1, *blocks[0].shape))
    for turn in range(6):
        sites = np.moveaxis(numbers[turn], np.subtract(links.axes, 1), range(len(links.axes)))
        own = blocks[turn] if turn <= 3 else blocks[6 - turn].conj()
        for cells, block in zip(sites.reshape(own.shape[1], -1).T, own, strict=True):
            precision[np.ix_(cells, cells)] = block
    fourier = np.kron(linalg.dft(6, "sqrtn"), np.eye(6))
    return (fourier.conj().T @ precision @ fourier).real


@pytest.mark.slow
@pytest.mark.parametrize("axes", [(0,), (1, 2), (1,)], ids=["dates", "sites", "variables"])
def test_a_linked_process_matches_dense(axes):
    rng = np.random.default_rng(0)
    links, y = random_links(axes, rng), rng.normal(size=SHAPE)
    model = golfjax.models.pooled(INPUTS, SITES, unordered=[0], links=links)
    values = model.initial_values(y) | {"log_noise_variance": -2.0}
    process = model.process(values | {"contrast_log_variance": rng.normal(size=(3, 1))})
    parts, root = process._unbatched()[0], np.zeros((36, 36))
    for j, own in enumerate(
        dense.factor_matrices(parts.loadings.matrices, parts.kernel, INPUTS, INPUTS)
    ):
        root[j::6, j::6] = np.linalg.cholesky(own + parts.noise_variance * np.eye(6))
    root = np.kron(np.eye(6), np.kron(*parts.loadings.matrices)) @ root
    matrix = root @ np.linalg.inv(innovation_precision(links)) @ root.T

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
    assert random_links((0,), rng).for_other_steps(9) is None
    assert random_links((1, 2), rng).for_other_steps(9).suits((9, 2, 3))
    with pytest.raises(ValueError, match="another shape"):
        golfjax.models.pooled(
            INPUTS, SITES, links=dataclasses.replace(random_links((0,), rng), steps=7)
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
