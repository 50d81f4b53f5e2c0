"""Kernels from a stochastic differential equation, against SciPy's matrix functions."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from marks import slow
from scipy import integrate, linalg

import golfjax as gj

RNG = np.random.default_rng(0)
TIMES = np.array([1.0, 1.3, 2.5, 2.6, 6.0, 9.0])
Y = RNG.normal(size=(6, 2))
GAPPY = np.where([[0, 1], [0, 0], [1, 1], [0, 0], [1, 0], [0, 0]], np.nan, Y)


def oscillator(frequency, xp=np):
    return xp.array([[0, 1], [-(frequency**2), -0.4]]), np.diag([0, 0.8]), np.array([1.0, 0]), None


def integrated_walk(rate, xp=np):
    diffusion = xp.array([[0, 0], [0, rate]])
    return np.array([[0, 1.0], [0, 0]]), diffusion, np.array([1.0, 0]), np.diag([2.0, 0.5])


def mixed_readout(weight, xp=np):
    return np.array([[-1, 0.5], [0, -0.2]]), np.eye(2), xp.array([weight, -0.7]), None


def matrix(drift, diffusion, readout, initial, times=TIMES):
    if initial is None:
        initial = linalg.solve_continuous_lyapunov(drift, -diffusion)

    def moved(covariance, time):
        return linalg.expm(drift * time) @ covariance @ linalg.expm(drift * time).T

    def entry(a, b):
        start = min(a, b) - times[0]
        state = (
            moved(initial, start) + integrate.quad_vec(lambda t: moved(diffusion, t), 0, start)[0]
        )
        return readout @ linalg.expm(drift * abs(a - b)) @ state @ readout

    return np.array([[entry(a, b) for b in times] for a in times])


@pytest.mark.parametrize("equation", [oscillator, *slow(integrated_walk, mixed_readout)])
@pytest.mark.parametrize("y", [Y, GAPPY], ids=["complete", "gaps"])
def test_each_factor_has_its_own_equation_and_its_gradient(equation, y):
    def ours(parameters):
        arguments = jax.vmap(lambda own: equation(own, jnp))(parameters)
        return gj.GOLF(np.eye(2), gj.StateSpace(*arguments), TIMES, noise_variance=0.1).log_prob(y)

    def expected(own, factor):
        return dense.log_density(y[:, factor], matrix(*equation(own)) + 0.1 * np.eye(6))

    parameters = np.array([0.7, 1.6])
    value, slope = jax.jit(jax.value_and_grad(ours))(parameters)
    assert value == pytest.approx(expected(0.7, 0) + expected(1.6, 1))
    assert slope[1] == pytest.approx((expected(1.6001, 1) - expected(1.5999, 1)) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("equation", [oscillator, integrated_walk])
def test_the_matrix_and_a_forecast(equation):
    kernel = gj.StateSpace(*equation(0.7))
    times = np.append(TIMES, [1.1, 12.0])
    prior = matrix(*equation(0.7), times)
    np.testing.assert_allclose(kernel(times - 1, times - 1), prior, atol=1e-8)
    posterior = gj.GOLF(np.eye(1), kernel, TIMES, noise_variance=0.1).condition(Y[:, :1])
    gain = np.linalg.solve(prior[:6, :6] + 0.1 * np.eye(6), prior[:6, 6:]).T
    there = posterior.at(times[6:])
    np.testing.assert_allclose(there.mean(), gain @ Y[:, :1], atol=1e-7)
    variance = np.diag(prior[6:, 6:] - gain @ prior[:6, 6:])
    np.testing.assert_allclose(there.std(jax.random.key(0), noise=False)[:, 0] ** 2, variance)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([[0.1]], [[1.0]], [1.0]), "not stable"),
        (([[-1.0]], [[-1.0]], [1.0]), "positive semi-definite"),
        ((np.eye(2), np.eye(2), [1.0]), "has shape"),
    ],
)
def test_an_impossible_equation_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        gj.StateSpace(*arguments)
