"""The preconditioner for very smooth fields and lasting holes, and steps that only pad a shape."""

import dataclasses

import dense
import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import golfjax as gj
from golfjax._core.gaps import find_gaps
from golfjax._core.imputation import factorise, joint_step
from golfjax._core.loadings import wave_loadings
from golfjax._core.points import as_points
from golfjax._core.windows import build_windows
from golfjax._inference.imputer import Imputers


@pytest.mark.parametrize("ranks", [(4, 5), (3, 2)], ids=["full rank", "low rank"])
def test_each_window_holds_the_inverse_of_its_block_of_the_precision(ranks):
    rng = np.random.default_rng(0)
    loadings = [dense.orthonormal(rng, n, rank) for n, rank in zip((4, 5), ranks, strict=True)]
    kernel, inputs = gj.Matern32(rng.uniform(1, 3, ranks)) + gj.Constant(0.3), np.arange(7.0) ** 1.2
    scale, missing = rng.uniform(0.5, 2, (7, 4, 5)), rng.uniform(size=(7, 4, 5)) < 0.5
    process = gj.GOLF(loadings, kernel, inputs, noise_variance=0.1, scale=scale)
    precision = np.linalg.inv(dense.covariance(loadings, kernel, inputs, 0.1, scale))
    windows = build_windows(process._unbatched()[0].precision(), missing, [3, 3, 4])
    covered = set()
    for cells, roots in zip(windows.cells, windows.roots, strict=True):
        for index, root in zip(np.asarray(cells), np.asarray(roots), strict=True):
            inverse = root.T @ root
            size = np.count_nonzero(inverse.diagonal())
            expected = np.linalg.inv(precision[np.ix_(index[:size], index[:size])])
            np.testing.assert_allclose(inverse[:size, :size], expected, atol=1e-5)
            covered |= set(index[:size])
    assert covered == set(np.flatnonzero(missing))


def dense_mean(model, values, y):
    parts = model.process(values)._unbatched()[0]
    inputs = np.arange(float(len(y)))
    matrix = dense.covariance(parts.loadings.matrices, parts.kernel, inputs, parts.noise_variance)
    return matrix, *dense.condition_gaps(matrix, y)


def test_a_slow_solve_gets_windows_and_then_matches_dense():
    rng = np.random.default_rng(0)
    y, clouds = gaussian_filter(rng.normal(size=(2, 40, 36)), (0, 3, 3))
    y = np.where(clouds > np.quantile(clouds, 0.7), np.nan, y / y.std())
    model = gj.models.pooled(np.arange(40.0), [np.arange(36.0)], components=["matern52"])
    values = model.initial_values(y)
    drawn = {"y_filled": values.pop("y_filled")}
    values |= {
        "log_noise_variance": -20.0,
        "matern52_0_log_variance": np.array([0, 1, 2, 2, -2, -12, -22.0]),
        "matern52_0_log_range": np.array([-1, 0, 0.5, 1.5, 2, 2.5, 3]),
    }
    imputers = Imputers(model._bind(y), find_gaps(np.isnan(y)), np.isfinite(y).sum())
    plain = imputers.at(values, drawn)
    slow = plain.mean(drawn)[1]
    found, quick = imputers.review(plain, slow).mean(drawn)
    assert quick.converged
    assert quick.iterations < slow.iterations / 10
    _, mean, spread = dense_mean(model, values, y)
    assert np.abs((found["y_filled"][np.isnan(y)] - mean) / np.diag(spread) ** 0.5).max() < 0.05


def test_padding_changes_neither_the_likelihood_nor_the_gaps():
    rng = np.random.default_rng(0)
    complete = rng.normal(size=(5, 4))
    y = np.where(rng.uniform(size=(5, 4)) < 0.3, np.nan, complete)
    model = gj.models.pooled(np.arange(5.0), [np.arange(4.0)], components=["constant", "matern32"])
    values, padded = model.initial_values(y), model._padded(8)
    matrix, mean, _ = dense_mean(model, values, y)
    longer = np.pad(complete, [(0, 3), (0, 0)], constant_values=9)
    found = jax.jit(lambda v: padded.process(v).log_prob(longer))(values)
    np.testing.assert_allclose(found, dense.log_density(complete, matrix), rtol=1e-10)

    longer[:5] = y
    drawn = {"y_filled": np.nan_to_num(longer)}
    imputers = Imputers(
        padded._bind(longer), find_gaps(np.isnan(y)).padded(8), np.isfinite(y).sum()
    )
    found = imputers.at(values, drawn).mean(drawn, tolerance=1e-6)[0]["y_filled"]
    np.testing.assert_allclose(found[np.isnan(longer)], mean, atol=1e-5)


@pytest.mark.parametrize("sites", [(10,), (7, 7)], ids=["network outage", "lasting cloud"])
def test_a_wide_hole_that_lasts_needs_levels_of_its_own_to_match_dense(sites):
    steps, rng = 48, np.random.default_rng(0)
    loadings = [wave_loadings(as_points(np.arange(float(n))))[0] for n in sites]
    variances = 50 / (1 + np.sum(np.indices(sites) ** 2, 0)) ** 3
    kernel, inputs = gj.Matern32(15.0, variances), np.arange(float(steps))
    process = gj.GOLF(loadings, kernel, inputs, noise_variance=1e-3)
    y = np.array(process.sample(jax.random.key(0)))
    y[rng.uniform(size=y.shape) < 0.3] = y[10:34] = np.nan
    mean, spread = dense.condition_gaps(dense.covariance(loadings, kernel, inputs, 1e-3), y)

    def error(gaps):
        system, start = factorise(process._unbatched()[0], gaps), np.nan_to_num(y)
        step = joint_step(system, start, 0 * start, tolerance=3e-3)
        return np.abs((step.cells[np.isnan(y)] - mean) / np.diag(spread) ** 0.5).max()

    gaps = find_gaps(np.isnan(y), by_site=len(sites) == 1)
    assert error(gaps) < 0.1
    assert error(dataclasses.replace(gaps, lasting=gaps.lasting[:0])) > 0.5
