"""The solver's claims, its windows, and steps that only pad a shape."""

import dataclasses

import dense
import jax
import numpy as np
import pytest
from marks import slow
from scenes import iterative_imputer
from scipy.ndimage import gaussian_filter

import golfjax as gj
from golfjax._core.covariance import Outline
from golfjax._core.links import to_columns
from golfjax._inference import imputer as imputers
from golfjax._inference.imputer import no_noise, white_noise
from golfjax._inference.models.learned import Learned
from golfjax._solvers import batches
from golfjax._solvers.iterative.cg import conjugate_gradients
from golfjax._solvers.iterative.gaps import find_gaps
from golfjax._solvers.iterative.levels import freedom_under_links
from golfjax._solvers.iterative.solver import ConjugateGradients
from golfjax._solvers.iterative.tuning import WindowTuner
from golfjax._solvers.iterative.windows import build_windows
from golfjax._solvers.protocol import TOLERANCE, Effort, Goal, Readings, SolveReport, White


def mean_by(imputer, values, drawn):
    law = imputer.at(values, drawn)
    [(found, info)] = imputer.solve(law, drawn, [no_noise(law.noise_size)])
    return np.asarray(found["y_filled"]), info


def test_the_bound_holds_and_finds_a_direction_that_the_preconditioner_misses():
    rng = np.random.default_rng(0)
    values = np.append(rng.uniform(0.5, 2, 299), 1e-4)
    truth = rng.normal(size=300) / np.sqrt(values)
    found, _, report, effort = conjugate_gradients(
        lambda x: (values * (truth - x), ()),
        lambda x: values * x,
        lambda x: x,
        (np.zeros(300), ()),
        float,
        Goal(0.01),
    )
    assert np.sqrt(values @ (found - truth) ** 2) <= report.residual <= 0.01
    assert effort.least_eigenvalue == pytest.approx(1e-4, rel=0.3)


@pytest.mark.parametrize("tolerance", [1, 1e-7], ids=["one pass", "several"])
def test_a_trusted_solve_meets_its_tolerance_in_fewer_steps(tolerance):
    rng = np.random.default_rng(0)
    values, truth = rng.uniform(0.1, 2, 300), rng.normal(size=300)
    operators = lambda x: (values * (truth - x), ()), lambda x: values * x, lambda x: x
    (found, _, trusted, _), (_, _, checked, _) = (
        conjugate_gradients(*operators, (np.zeros(300), ()), float, Goal(tolerance, 0.1, 99, own))
        for own in (True, False)
    )
    assert np.sqrt(values @ (found - truth) ** 2) <= trusted.residual <= tolerance
    assert trusted.iterations < checked.iterations


def random_holes(rng, shape):
    widths = [rng.choice([0, 1.5, 40]) for _ in shape]
    field = gaussian_filter(rng.normal(size=shape), widths, mode="wrap")
    holes = field + 1e-9 * rng.normal(size=shape) > np.quantile(field, rng.uniform(0.3, 0.8))
    return holes | (rng.uniform(size=shape) < rng.choice([0, 0.3]))


def random_links(rng, shape, axes):
    size, columns = to_columns(np.zeros(shape), axes, np).shape
    mixing = rng.normal(size=(size, 2)) * rng.choice([0, 1, 3])
    root = np.linalg.inv(
        np.linalg.cholesky(mixing @ mixing.T + rng.choice([0.05, 1]) * np.eye(size))
    )
    bands = np.ones(columns, int)
    if axes != (0,):
        bands.reshape(shape[0] // 2 + 1, -1)[[0, -1]] = 0
    roots = np.array([np.eye(size), np.tril(root)]).astype(float if axes == (0,) else complex)
    return Learned(roots, np.ones(columns), bands, axes, shape[0]).links()


@pytest.mark.parametrize(
    ("shape", "link_axes"),
    [((80, 8), (1,)), *slow(((8, 9, 9), (0,)), ((26, 24), (0,)))],
    ids=["network", "stack", "image"],
)
def test_every_solve_that_reports_convergence_is_within_its_tolerance(shape, link_axes):
    """Random masks, kernels, noise levels, errors and links, against the dense draw."""
    steps, *sides = (np.arange(float(n)) for n in shape)
    like, errors = (
        find_gaps(np.arange(np.prod(shape)).reshape(shape) % 99 > 0, by_site=shape[1] == 8),
        [],
    )
    for seed in range(25):
        rng = np.random.default_rng(seed)
        pairs = [gj.eigen_loadings(gj.Matern32(rng.uniform(1, 12)), side) for side in sides]
        variances = np.multiply.outer(*(v for _, v in pairs)) if sides[1:] else pairs[0][1]
        kernel = gj.Matern32(rng.uniform(1, 30), variances) + gj.Constant(
            rng.choice([0.0, 3]) * variances
        )
        process = gj.GOLF(
            [m for m, _ in pairs], kernel, steps, noise_variance=10 ** rng.uniform(-5, -1)
        )
        process = process._linked(random_links(rng, shape, link_axes))
        holes, inexact = random_holes(rng, shape), rng.uniform(size=shape) < rng.choice([0, 0.5])
        weight = (inexact & ~holes) * 10 ** rng.uniform(0, 4, shape)
        missing, white = holes | inexact, rng.normal(size=shape)
        start = np.where(holes, 0, process.sample(jax.random.key(seed)))
        readings = Readings(start, ~holes, (weight > 0) / np.maximum(weight, 1))
        solver = ConjugateGradients(find_gaps(missing, holes, like.by_site, like))
        system = solver.factorise(process._unbatched()[0], readings)
        step = system.solve(start, start, White(white), Goal())

        root = np.reshape(process.colour(np.eye(white.size).reshape(-1, *shape)), (white.size, -1))
        precision, cells = np.linalg.inv(root.T @ root), missing.ravel()
        noise = np.ravel(system.precision.score(0 * start, white))
        spread = np.linalg.inv((precision + np.diag(weight.ravel()))[np.ix_(cells, cells)])
        change = spread @ (noise - precision @ start.ravel())[cells]
        if step.report.converged:
            errors.append(
                np.max(np.abs((step.field - start)[missing] - change) / np.diag(spread) ** 0.5)
            )
    assert len(errors) >= 20
    assert max(errors) <= TOLERANCE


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


def test_windows_follow_readings_that_are_drawn_again():
    rng, shape = np.random.default_rng(0), (200, 3)
    process = gj.GOLF(np.eye(3), gj.Matern32(5.0), np.arange(200.0), noise_variance=1e-3)
    covariance = process._linked(random_links(rng, shape, (1,)))._unbatched()[0]
    is_inexact, values = rng.uniform(size=shape) < 0.6, rng.normal(size=shape)
    solver, tuner = ConjugateGradients(find_gaps(is_inexact, by_site=True)), WindowTuner()

    def redrawn():
        variances = is_inexact * 10 ** rng.uniform(-6, 2, shape)
        return solver.factorise(covariance, Readings(values, np.ones(shape, bool), variances))

    def solve(system):
        return system.solve(values, 0 * values, White(values), Goal())

    first = tuner.tuned(redrawn())
    failed = SolveReport(9.0, 1000, False), Effort(1.0, 500.0)
    assert tuner.review(first, [failed], lambda system: solve(system).effort, np.inf)
    old, new = tuner.tuned(first).windows, tuner.tuned(redrawn())
    stale = dataclasses.replace(new, windows=old)
    assert 5 * solve(new).report.iterations < solve(stale).report.iterations


@pytest.mark.parametrize(("pace_later", "keeps_windows"), [(30.0, True), (2.0, False)])
def test_windows_go_once_the_problem_is_easier(pace_later, keeps_windows):
    rng, shape = np.random.default_rng(5), (60, 5)
    process = gj.GOLF(np.eye(5), gj.Matern32(5.0), np.arange(60.0), noise_variance=1e-3)
    seen = rng.uniform(size=shape) < 0.5
    solver, tuner = ConjugateGradients(find_gaps(~seen, by_site=True)), WindowTuner()
    system = solver.factorise(process._unbatched()[0], Readings(np.zeros(shape), seen))

    def trials(pace_of_levels):
        return lambda system: Effort(1.0, 40.0 if system.windows else pace_of_levels)

    # A short trial makes the levels look cheaper than windows, and than they are.
    failed = SolveReport(9.0, 1000, False), Effort(1.0, 500.0)
    assert tuner.review(system, [failed], trials(30.0), np.inf)
    usual = SolveReport(0.01, 120, True), Effort(1.0, 40.0)
    for _ in range(30):
        tuner.review(system, [usual], trials(pace_later), np.inf)
    assert (tuner.tuned(system).windows is not None) == keeps_windows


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
    imputer = iterative_imputer(model, y)
    first, *_, (found, quick) = (mean_by(imputer, values, drawn) for _ in range(40))
    assert quick.converged
    assert quick.iterations < first[1].iterations / 4
    _, mean, spread = dense_mean(model, values, y)
    assert np.abs((found[np.isnan(y)] - mean) / np.diag(spread) ** 0.5).max() < 0.05


def test_windows_see_links_among_sites():
    rng, shape = np.random.default_rng(4), (120, 4)
    process = gj.GOLF(np.eye(4), gj.Matern12(2.0), np.arange(120.0), noise_variance=0.1)
    precision = process._linked(random_links(rng, shape, (1,)))._unbatched()[0].precision()
    missing = (rng.uniform(size=shape) < 0.5) & (np.abs(np.arange(120) - 60) < 6)[:, None]
    matrix = np.reshape(jax.vmap(precision.multiply)(np.eye(480).reshape(-1, *shape)), (480, 480))
    windows = build_windows(precision, missing, [40, 4])
    index, root = np.asarray(windows.cells[0][0]), np.asarray(windows.roots[0][0])
    np.testing.assert_allclose(
        root @ matrix[np.ix_(index, index)] @ root.T, np.eye(len(index)), atol=1e-4
    )
    assert abs(matrix[240, 241]) > 0.1 * matrix[240, 240]


def test_a_batch_gives_the_draws_that_single_solves_do(monkeypatch):
    rng = np.random.default_rng(0)
    y = np.where(rng.uniform(size=(8, 5)) < 0.4, np.nan, rng.normal(size=(8, 5)))
    model = gj.models.pooled(np.arange(8.0), [np.arange(5.0)])
    (values, drawn), noises = model.start(y), [white_noise(rng, 40) for _ in range(5)]

    def draws():
        imputer = iterative_imputer(model, y)
        solved = imputer.solve(imputer.at(values, drawn), drawn, noises, len(noises))
        return np.array([found["y_filled"] for found, _ in solved])

    single = draws()
    monkeypatch.setattr(imputers, "_width", lambda shape, count: 3)
    np.testing.assert_allclose(draws(), single, atol=0.02)
    assert np.abs(single[0] - single[4]).max() > 0.5


def test_batches_are_even_and_fit_in_memory(monkeypatch):
    monkeypatch.setattr(batches, "_CPU_BYTES", 4.5 * 200 * 1000)
    small, large = (Outline((steps, 100), (100,), 1) for steps in (10, 1000))
    assert [batches.batch_width(small, count) for count in (1, 4, 5, 9)] == [1, 4, 3, 3]
    assert batches.batch_width(large, 9) == 1


def test_padding_changes_neither_the_likelihood_nor_the_gaps():
    rng = np.random.default_rng(0)
    complete = rng.normal(size=(5, 4))
    y = np.where(rng.uniform(size=(5, 4)) < 0.3, np.nan, complete)
    model = gj.models.pooled(np.arange(5.0), [np.arange(4.0)], components=["constant", "matern32"])
    values, padded = model.initial_values(y), model.padded(8)
    matrix, mean, _ = dense_mean(model, values, y)
    longer = np.pad(complete, [(0, 3), (0, 0)], constant_values=9)
    found = jax.jit(lambda v: padded.process(v).log_prob(longer))(values)
    np.testing.assert_allclose(found, dense.log_density(complete, matrix), rtol=1e-10)

    values.pop("y_filled")
    drawn = {"y_filled": np.pad(np.nan_to_num(y), [(0, 3), (0, 0)])}
    found = mean_by(iterative_imputer(padded, y, 8), values, drawn)[0]
    np.testing.assert_allclose(found[:5][np.isnan(y)], mean, atol=2e-3)


@pytest.mark.parametrize("shape", [(48, 10), (10, 12, 12)], ids=["network outage", "lasting hole"])
def test_a_wide_hole_that_lasts_matches_dense_in_few_iterations(shape):
    inputs, *sides = (np.arange(float(n)) for n in shape)
    pairs = [gj.eigen_loadings(gj.Matern32(10.0), side) for side in sides]
    loadings, variances = [np.asarray(m) for m, _ in pairs], np.asarray(pairs[0][1])
    kernel = gj.Matern32(20.0, np.multiply.outer(variances, variances) if sides[1:] else variances)
    process = gj.GOLF(loadings, kernel, inputs, noise_variance=1e-4)
    y = np.array(process.sample(jax.random.key(0)))
    y[np.s_[:, 2:10, 2:10] if sides[1:] else np.s_[10:34]] = np.nan
    mean, spread = dense.condition_gaps(dense.covariance(loadings, kernel, inputs, 1e-4), y)
    posterior = process.condition(y, tolerance=0.003, solver="iterative")
    assert np.abs((posterior.mean()[np.isnan(y)] - mean) / np.diag(spread) ** 0.5).max() < 0.003
    assert posterior.report.iterations < 300


def test_tapers_know_no_seam_on_a_periodic_axis():
    missing = np.zeros((30, 40), bool)
    missing[5:25, 8:30] = True
    whole = find_gaps(missing, periodic=(1,)).tapers
    across_the_seam = find_gaps(np.roll(missing, 17, 1), periodic=(1,)).tapers
    assert whole.max() > 0.9
    np.testing.assert_allclose(across_the_seam, np.roll(whole, 17, 2), atol=1e-5)


@pytest.mark.parametrize("axes", [(0,), *slow(((1,),), ((1, 2),))])
def test_the_preconditioner_sees_how_links_scale_each_step_or_site(axes):
    rng, shape = np.random.default_rng(1), (6, 3, 4)
    loadings = [dense.orthonormal(rng, n, n) for n in shape[1:]]
    process = gj.GOLF(loadings, gj.Matern12(1.0, 1e-12), np.arange(6.0), noise_variance=1.0)
    size, columns = to_columns(np.zeros(shape), axes, np).shape
    root = np.tril(rng.normal(size=(size, size)), -1) + np.diag(rng.uniform(0.5, 3, size))
    learned = Learned(root[None] + 0, np.ones(columns), np.zeros(columns, int), axes, 6)
    precision = process._linked(learned.links())._unbatched()[0].precision()
    matrix = np.reshape(jax.vmap(precision.multiply)(np.eye(72).reshape(-1, *shape)), (72, 72))
    sds = np.diag(matrix).reshape(shape) ** -0.5
    found = np.broadcast_to(freedom_under_links(precision, 6), shape)
    np.testing.assert_allclose(found, sds / np.exp(np.log(sds).mean()), rtol=1e-6)


@pytest.mark.slow
def test_a_region_that_is_never_observed_has_levels_of_its_own():
    rng, shape = np.random.default_rng(0), (6, 24, 30)
    inputs, *sides = (np.arange(float(n)) for n in shape)
    model = gj.models.pooled(inputs, sides)
    lasting = {"constant_0_log_variance": np.linspace(6, -3, 7)}
    covariance = model.covariance(model.initial_values(np.zeros(shape)) | lasting)
    missing, values = np.broadcast_to(sides[1] > 6, shape), rng.normal(size=shape)
    gaps = find_gaps(missing)

    def iterations(gaps):
        system = ConjugateGradients(gaps).factorise(covariance, Readings(values, ~missing))
        return system.solve(values, 0 * values, White(values), Goal()).report.iterations

    without = dataclasses.replace(gaps, unseen=gaps.unseen[:1], lasting=())
    assert iterations(gaps) < 0.8 * iterations(without)
