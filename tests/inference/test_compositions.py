"""Random processes under random compositions of JAX's transformations, against dense algebra."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow

import golfjax as gj

FAMILIES = [
    gj.Matern12,
    gj.Matern32,
    gj.Matern52,
    lambda length: gj.Matern12(length) + gj.Constant(0.3),
    lambda length: gj.Cycle(3.0, length),
]


class Random:
    """A batch of these is as long as the rank, which is when its axis is easiest to mistake."""

    def __init__(self, rng):
        sites = tuple(rng.integers(2, 4, rng.integers(1, 3)))
        self.ranks = tuple(int(rng.integers(2, n + 1)) for n in sites)
        self.loadings = [
            dense.orthonormal(rng, n, r) for n, r in zip(sites, self.ranks, strict=True)
        ]
        self.steps = np.cumsum(rng.uniform(0.3, 1, 5)) if rng.random() < 0.5 else np.arange(5.0)
        self.family = FAMILIES[rng.integers(len(FAMILIES))]
        self.ranges = rng.uniform(1, 2, self.ranks) if rng.random() < 0.5 else np.ones(())
        shape = (5, *sites)
        self.scale = rng.uniform(0.5, 2, shape) if rng.random() < 0.5 else np.ones(())
        self.y = np.where(rng.random(shape) < rng.choice([0, 0.3]), np.nan, rng.normal(size=shape))
        self.points = rng.uniform(-0.5, 0.5, (self.ranks[-1], 2))

    def process(self, point):
        def own(values):
            return np.asarray(values, point.dtype)

        kernel = self.family(own(self.ranges) * jnp.exp(point[0]))
        noise = 0.2 * jnp.exp(point[1])
        loadings = list(map(own, self.loadings))
        return gj.GOLF(loadings, kernel, self.steps, noise_variance=noise, scale=own(self.scale))

    def dense(self, point):
        kernel = self.family(self.ranges * np.exp(point[0]))
        noise = 0.2 * np.exp(point[1])
        matrix = dense.covariance(self.loadings, kernel, self.steps, noise, self.scale)
        return dense.log_density(self.y, matrix)


def differentiated(function, step):
    def slope(point):
        moves = step * np.eye(2)
        return np.array([function(point + m) - function(point - m) for m in moves]) / (2 * step)

    return slope


def scanned(function):
    return lambda points: jax.lax.scan(lambda _, point: (None, function(point)), None, points)[1]


@pytest.mark.parametrize("seed", [0, 1, *slow(*range(2, 36))])
def test_any_composition_matches_dense(seed):
    rng = np.random.default_rng(seed)
    case = Random(rng)
    order = seed % 3
    dtype = np.float32 if seed % 2 else np.float64
    over = [jax.vmap, scanned][rng.integers(2)]

    def density(point):
        return case.process(point).log_prob(case.y)

    expected = case.dense
    for _ in range(order):
        expected = differentiated(expected, 1e-3)
    derivative = [lambda same: same, jax.grad, jax.hessian][order]
    points = case.points.astype(dtype)
    if rng.random() < 0.5:
        found = jax.jit(over(derivative(density)))(points)
    else:  # the processes are made in a batch, and only then asked for their densities

        def total(shift):
            return over(case.process)(points + shift).log_prob(case.y)

        batched = [total, jax.jacrev(total), jax.hessian(total)][order]
        found = jax.jit(batched)(np.zeros(2, dtype))
    assert found.dtype == dtype
    tolerance = 2e-3 if dtype == np.float32 else 1e-5
    wanted = np.array(list(map(expected, case.points)))
    np.testing.assert_allclose(found, wanted, atol=tolerance * (1 + np.abs(wanted).max()))
