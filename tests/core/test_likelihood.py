import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from marks import slow

import golfjax as gj

MATERNS = [gj.Matern12, gj.Matern32, gj.Matern52]
LAYOUTS = {
    "full rank": [(5, 5)],
    "low rank": [(6, 2)],
    "two axes": [(3, 3), (4, 4)],
    "two axes, low rank": [(4, 2), (3, 2)],
}


def case(seed, layout, steps=7, regular=False):
    rng = np.random.default_rng(seed)
    loadings = [dense.orthonormal(rng, *sizes) for sizes in layout]
    inputs = np.arange(steps) * 0.3 if regular else np.sort(rng.uniform(0, 3, steps))
    y = rng.normal(size=(steps, *(sites for sites, _ in layout)))
    return loadings, inputs, y, lambda: rng.lognormal(0, 0.7, [rank for _, rank in layout])


def assert_matches_dense(loadings, kernel, inputs, y, noise=0.2, **options):
    found = gj.GOLF(loadings, kernel, inputs, noise_variance=noise, **options).log_prob(y)
    expected = dense.log_density(y, dense.covariance(loadings, kernel, inputs, noise))
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("regular", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("family", MATERNS)
def test_likelihood_matches_dense(family, layout, regular):
    for seed in range(3):
        loadings, inputs, y, draw = case(seed, LAYOUTS[layout], regular=regular)
        assert_matches_dense(loadings, family(draw(), draw()), inputs, y)


def test_jit_can_tell_kernel_families_apart():
    structures = [jax.tree.structure(family(1.0)) for family in (*MATERNS, gj.Gaussian)]
    assert all(structures.count(structure) == 1 for structure in structures)


@pytest.mark.parametrize("parallel", [False, True])
def test_sum_of_kernels(parallel):
    loadings, inputs, y, draw = case(0, [(4, 3)])
    kernel = gj.Constant(draw()) + gj.Matern32(draw(), 0.5) + gj.Cycle(1.3, draw(), draw())
    assert_matches_dense(loadings, kernel, inputs, y, parallel=parallel)


def test_three_site_axes():
    loadings, inputs, y, draw = case(0, [(2, 2), (3, 2), (4, 3)], steps=4)
    assert_matches_dense(loadings, gj.Matern32(draw(), draw()), inputs, y)


@pytest.mark.parametrize(
    "inputs", [[3.0, 2.0, 0.5, 0.0], [0.0, 1.0, 1.0, 2.0], [2.0, 0.0, 3.0, 1.0], [1.0]], ids=str
)
def test_descending_repeated_unordered_and_single_inputs(inputs):
    loadings, _, y, draw = case(0, [(3, 2)], steps=len(inputs))
    assert_matches_dense(loadings, gj.Matern52(draw(), draw()), np.array(inputs), y)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("family", [gj.Matern52, gj.Gaussian])
def test_dense_factors_on_inputs_of_several_dimensions(family, shared):
    loadings, _, y, draw = case(0, [(4, 3)])
    inputs = np.random.default_rng(1).uniform(size=(7, 2))
    ranges = (0.4, 0.9) if shared else (draw(), draw())
    kernel = gj.Product(tuple(map(family, ranges)), draw())
    assert_matches_dense(loadings, kernel, inputs, y)
    program = str(jax.make_jaxpr(gj.GOLF(loadings, kernel, inputs, noise_variance=0.2).log_prob)(y))
    assert ("cholesky" in program) != shared


@pytest.mark.parametrize("rank", [4, 2])
def test_mean_scale_and_integrated_trend(rank):
    loadings, inputs, y, draw = case(0, [(4, rank)])
    rng, kernel = np.random.default_rng(1), gj.Matern32(draw(), draw())
    mean, scale, basis = rng.normal(size=4), rng.lognormal(size=(7, 1)), np.vander(inputs, 2)
    options = {"mean": mean, "scale": scale, "trend_basis": basis}
    found = gj.GOLF(loadings, kernel, inputs, noise_variance=0.3, **options).log_prob(y)
    matrix = dense.covariance(loadings, kernel, inputs, 0.3, scale)
    expected = dense.log_density(y - mean, matrix, np.kron(scale * basis, np.eye(4)))
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("sizes", [(5,), (4, 3)], ids=["example 1", "example 2"])
def test_separable_model_is_the_kronecker_gaussian(sizes):
    inputs, sites = np.linspace(0, 1, 6), [np.linspace(0, 1, n) for n in sizes]
    ranges = np.array([0.7, 0.4])[: len(sizes)]
    params = {"range": 0.5, "nugget": 0.1, "noise_variance": 0.2, "loading_range": ranges}
    matrix = 2 * dense.kernel_matrix(gj.Matern52(0.5), inputs, inputs)
    for axis, length in zip(sites, ranges, strict=True):
        matrix = np.kron(matrix, dense.kernel_matrix(gj.Matern52(length), axis, axis))
    y = np.random.default_rng(0).normal(size=(6, *sizes))
    found = gj.models.separable(inputs, sites).process(params).log_prob(y)
    np.testing.assert_allclose(
        found, dense.log_density(y, matrix + 0.2 * np.eye(y.size)), rtol=1e-10
    )


@pytest.mark.parametrize(
    ("family", "parallel", "trend"),
    [
        (gj.Matern12, False, True),
        (gj.Matern52, False, False),
        (gj.Gaussian, False, False),
        *slow((gj.Matern32, False, False), (gj.Matern32, True, False)),
    ],
)
def test_gradients_match_finite_differences(family, parallel, trend):
    _, inputs, y, draw = case(0, [(5, 3)], steps=6)
    start = {"y": y, "mean": 0.3, "noise": 0.2, "loading": 0.8, "scale": np.linspace(1, 2, 5)}
    start |= {"range": 0.6 if family is gj.Gaussian else draw(), "variance": draw()}
    flat, unravel = ravel_pytree(start)

    @jax.jit
    def log_prob(flat):
        p = unravel(flat)
        loadings, values = gj.eigen_loadings(gj.Matern32(p["loading"]), np.arange(5.0), rank=3)
        options = {"mean": p["mean"], "scale": p["scale"], "parallel": parallel}
        options["trend_basis"] = np.vander(inputs, 2) if trend else None
        kernel = family(p["range"], p["variance"] * values)
        return gj.GOLF(loadings, kernel, inputs, noise_variance=p["noise"], **options).log_prob(
            p["y"]
        )

    steps = 1e-6 * np.eye(len(flat))
    expected = [(log_prob(flat + h) - log_prob(flat - h)) / 2e-6 for h in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(log_prob))(flat), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
@pytest.mark.parametrize("family", MATERNS)
def test_gradients_stay_finite_at_extreme_ranges(family, dtype):
    y, points = jnp.asarray(case(0, [(6, 6)], steps=30)[2], dtype), np.arange(30, dtype=dtype)

    @jax.jit
    @jax.value_and_grad
    def log_prob(logs):
        loadings, values = gj.eigen_loadings(family(jnp.exp(logs[0])), points[:6], rank=4)
        kernel = family(jnp.exp(logs[1]), values)
        return gj.GOLF(loadings, kernel, points, noise_variance=jnp.exp(logs[2])).log_prob(y)

    for loading_range in (1e-8, 1.0, 1e8):
        for factor_range in (1e-8, 1.0, 1e8):
            value, gradient = log_prob(np.log([loading_range, factor_range, 1e-3]).astype(dtype))
            assert value.dtype == dtype
            assert np.isfinite([value, *gradient]).all()


@pytest.mark.slow
@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("family", MATERNS)
def test_float32_error_at_long_ranges_and_small_nuggets(family, parallel):
    """The bound is the one that docs/accelerators.md states."""
    loadings, inputs = np.eye(4), np.arange(300.0)
    ranges = np.array([3.0, 100.0, 3000.0, 1e5])

    def process(dtype, noise):
        kernel = family(ranges.astype(dtype))
        return gj.GOLF(
            loadings.astype(dtype), kernel, inputs, noise_variance=noise, parallel=parallel
        )

    for noise in (1e-2, 1e-6):
        y = process(np.float64, noise).sample(jax.random.key(0))
        with jax.numpy_dtype_promotion("strict"):
            single = process(np.float32, noise).log_prob(y)
        assert single.dtype == np.float32
        assert abs(single - process(np.float64, noise).log_prob(y)) / y.size < 1e-3


@pytest.mark.parametrize("size", [1, 2, 7, 8])
def test_eigen_loadings_on_a_regular_grid(size):
    points = np.linspace(0, 1, size)
    vectors, values = gj.eigen_loadings(gj.Matern32(0.4), points)
    matrix = dense.kernel_matrix(gj.Matern32(0.4), points, points)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix)[::-1], atol=1e-12)
    np.testing.assert_allclose(vectors * values @ vectors.T, matrix, atol=1e-12)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(size), atol=1e-12)


def test_scattered_sites_and_rank_by_eigenvalue_mass():
    points = np.random.default_rng(0).uniform(size=(20, 3))
    matrix = dense.kernel_matrix(gj.Gaussian(0.6), points, points)
    vectors, values = gj.eigen_loadings(gj.Gaussian(0.6), points, mass=0.95)
    np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-10)
    assert values[:-1].sum() < 0.95 * np.trace(matrix) <= values.sum()


def test_long_axis_builds_no_square_matrix():
    process = gj.GOLF(np.eye(3, 2), gj.Matern52(5.0), np.arange(1001.0), noise_variance=0.1)
    program = jax.make_jaxpr(jax.grad(process.log_prob))(np.zeros((1001, 3)))
    assert "1001,2]" in str(program)
    assert "1001,1001" not in str(program)
