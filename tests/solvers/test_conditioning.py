import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow

import golfjax as gj
from golfjax._solvers.iterative.solver import ConjugateGradients
from golfjax._solvers.protocol import Goal, Pattern, Readings, White
from golfjax._solvers.smoother import KalmanSmoother

KEY = jax.random.key(0)
RNG = np.random.default_rng(0)
RANGES = np.array([0.5, 1.0, 2.0])
LINE = np.array([0.0, 0.3, 1.0, 1.2, 2.5, 3.0, -1.0, 4.0, 1.1, 1.2])
CLOUD = RNG.uniform(size=(10, 2))
CASES = {
    "kalman": (gj.Matern52(RANGES, RANGES[::-1]), LINE, {}),
    "parallel": (gj.Constant(0.5) + gj.Matern12(RANGES), LINE, {"parallel": True}),
    "trend": (gj.Matern32(RANGES), LINE, {"trend_basis": np.vander(LINE[:6], 2)}),
    "cholesky": (gj.Product((gj.Matern52(RANGES), gj.Gaussian(0.7))), CLOUD, {}),
    "shared": (gj.Product((gj.Matern52(0.5), gj.Gaussian(0.7)), RANGES), CLOUD, {}),
}
LOADINGS = dense.orthonormal(RNG, 4, 3)
DATA = np.where(np.arange(24).reshape(6, 4) % 5 < 2, np.nan, RNG.normal(size=(6, 4)))


def dense_signal(name, data):
    """The posterior of the signal on all ten inputs, given data on the first six."""
    kernel, inputs, options = CASES[name]
    signal, seen = (
        dense.signal_covariance([LOADINGS], kernel, inputs),
        np.flatnonzero(~np.isnan(data)),
    )
    design = np.kron(np.vander(LINE, 2), np.eye(4))
    designs = (design[seen], design) if "trend_basis" in options else ()
    matrix = signal[np.ix_(seen, seen)] + 0.2 * np.eye(len(seen))
    mean, spread = dense.condition(
        signal, signal[:, seen], matrix, data.ravel()[seen] - 1, *designs
    )
    return mean + 1, spread


def posterior(name, data, solver="auto"):
    kernel, inputs, options = CASES[name]
    return gj.GOLF(LOADINGS, kernel, inputs[:6], noise_variance=0.2, mean=1.0, **options).condition(
        data, solver=solver
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "solver"), [("trend", "direct")] + [(n, "iterative") for n in CASES]
)
def test_predictions_at_new_points_match_dense(name, solver):
    extra = {"trend_basis": np.vander(LINE[6:], 2)} if name == "trend" else {}
    new = posterior(name, DATA, solver).at(CASES[name][1][6:], **extra)
    mean, spread = dense_signal(name, DATA)
    mean, spread = mean[24:], spread[24:, 24:] + 0.2 * np.eye(16)
    np.testing.assert_allclose(new.mean().ravel(), mean, atol=1e-5)
    dense.assert_gaussian(new.sample(KEY, (3000,)), mean, spread)
    np.testing.assert_allclose(
        new.std(KEY, draws=3000).ravel(), np.diag(spread) ** 0.5, rtol=5 / 6000**0.5
    )


@pytest.mark.parametrize("name", ["kalman", "trend"])
def test_the_smoother_gives_the_exact_spread_at_new_points(name, monkeypatch):
    monkeypatch.setattr("golfjax._solvers.choice.MEMBERS", (KalmanSmoother,))
    extra = {"trend_basis": np.vander(LINE[6:], 2)} if name == "trend" else {}
    found = posterior(name, DATA).at(LINE[6:], **extra).std(KEY, draws=1)
    np.testing.assert_allclose(found.ravel() ** 2, np.diag(dense_signal(name, DATA)[1])[24:] + 0.2)


@pytest.mark.parametrize(("name", "solver"), [("kalman", "direct"), *slow(("trend", "iterative"))])
def test_gaps_and_signal_match_dense(name, solver):
    found, (mean, spread) = posterior(name, DATA, solver), dense_signal(name, DATA)
    mean, spread, gap = mean[:24], spread[:24, :24], np.isnan(DATA)
    np.testing.assert_allclose(found.mean(noise=False).ravel(), mean, atol=1e-5)
    dense.assert_gaussian(found.sample(KEY, (3000,), noise=False), mean, spread)
    draws = np.asarray(found.sample(KEY, (3000,)))
    noisy = (spread + 0.2 * np.eye(24))[np.ix_(gap.ravel(), gap.ravel())]
    dense.assert_gaussian(draws[:, gap], mean[gap.ravel()], noisy)
    assert (draws[:, ~gap] == DATA[~gap]).all()


def test_standard_deviation_is_exact_without_gaps():
    data = np.nan_to_num(DATA)
    found = posterior("kalman", data).at(LINE).std(KEY, draws=1, noise=False)
    np.testing.assert_allclose(
        found.ravel(), np.diag(dense_signal("kalman", data)[1]) ** 0.5, rtol=1e-8
    )


def test_factors_match_dense():
    mean, spread = dense_signal("kalman", DATA)
    project = np.kron(np.eye(6), LOADINGS.T)
    mean, spread = project @ (mean[:24] - 1), project @ spread[:24, :24] @ project.T
    found = posterior("kalman", DATA)
    np.testing.assert_allclose(found.factor_mean().ravel(), mean, atol=1e-5)
    dense.assert_gaussian(found.sample_factors(KEY, (3000,)), mean, spread)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_conditioning_survives_jit_grad_and_vmap(solver):
    def filled_sum(length, data):
        process = gj.GOLF(LOADINGS, gj.Matern12(length), LINE[:6], noise_variance=0.2)
        return process.condition(data, solver=solver).mean().sum()

    def expected(length):
        return dense.condition_gaps(
            dense.covariance([LOADINGS], gj.Matern12(length), LINE[:6], 0.2), DATA
        )[0].sum()

    slopes, weights = jax.jit(jax.vmap(jax.grad(filled_sum, (0, 1)), (0, None)))(RANGES, DATA)
    np.testing.assert_allclose(
        slopes, [(expected(r + 1e-5) - expected(r - 1e-5)) / 2e-5 for r in RANGES], rtol=1e-4
    )
    # The mean is linear in the data, so its gradient reproduces it.
    np.testing.assert_allclose(
        np.nansum(weights[0] * DATA), expected(0.5) + np.nansum(DATA), rtol=1e-5
    )


def smooth_field_with_a_large_hole(dtype=np.float64, noise=1e-5):
    points = np.arange(40.0)
    loadings, values = map(np.asarray, gj.eigen_loadings(gj.Matern52(12.0), points))
    kernel = gj.Matern52(12.0, values.astype(dtype))
    process = gj.GOLF(loadings.astype(dtype), kernel, points, noise_variance=noise)
    hole = np.hypot(*np.meshgrid(points - 20, points - 8)) < 14
    return (
        process,
        np.where(hole, np.nan, process.sample(KEY)),
        dense.covariance([loadings], kernel, points, noise),
    )


def test_the_samplers_tolerance_is_enough_deep_inside_a_hole():
    process, data, matrix = smooth_field_with_a_large_hole()
    covariance, gap = process._unbatched()[0], np.isnan(data)
    precision = covariance.precision()
    white = jax.random.normal(jax.random.key(1), data.shape)
    force = precision.score(0 * white, white)
    mean, spread = dense.condition_gaps(matrix, data)
    start = np.nan_to_num(data)
    start[gap] = np.random.default_rng(0).multivariate_normal(mean, spread, check_valid="ignore")
    system = ConjugateGradients.of(Pattern(gap)).factorise(covariance, Readings(start, ~gap))
    field, _, _, report, _ = system.solve(start, start, White(white), Goal())
    error = field[gap] - mean - spread @ force[gap]
    assert report.converged
    assert np.abs(error / np.diag(spread) ** 0.5).max() < 0.05


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_float32_conditioning(solver):
    process, data, matrix = smooth_field_with_a_large_hole(np.float32, 1e-3)
    mean, spread = dense.condition_gaps(matrix, data)
    found = process.condition(data, solver=solver).mean()
    assert found.dtype == jnp.float32
    assert np.abs((found[np.isnan(data)] - mean) / np.diag(spread) ** 0.5).max() < 0.2


def test_an_unconverged_solve_is_never_silent(monkeypatch, iteratively):
    monkeypatch.setattr("golfjax._solvers.conditioning._PATIENCE", 1000)
    monkeypatch.setattr(
        "golfjax._solvers.conditioning.Goal", lambda t, *_, **__: Goal(t, np.inf, 0)
    )
    process = gj.GOLF(LOADINGS, gj.Matern12(1.0), LINE[:6], noise_variance=0.2)
    with pytest.raises(RuntimeError, match="above the tolerance"):
        process.condition(DATA)
    traced = jax.jit(lambda y: process.condition(y))(DATA)
    assert not traced.report.converged
    assert np.isnan(traced.mean()[np.isnan(DATA)]).all()


def test_a_varying_mean_is_needed_at_new_points():
    process = gj.GOLF(LOADINGS, gj.Matern12(1.0), LINE[:6], noise_variance=0.2, mean=LINE[:6, None])
    with pytest.raises(ValueError, match="Pass `mean=`"):
        process.condition(DATA).at([5.0])
