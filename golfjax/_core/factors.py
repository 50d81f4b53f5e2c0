"""What every covariance of independent factors offers, however it is computed."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

Series = Float[Array, "steps *factors"]
PerFactor = Float[Array, "*factors"]
Inputs = Float[Array, "new dimensions"]

LOG_TWO_PI = math.log(2 * math.pi)


class Factors:
    """For each factor, the covariance L Lᵀ of its values plus white noise."""

    def log_determinant(self) -> PerFactor:
        raise NotImplementedError

    def whiten(self, values: Series) -> Series:
        """L⁻¹ values"""
        raise NotImplementedError

    def whiten_transpose(self, values: Series) -> Series:
        """L⁻ᵀ values"""
        raise NotImplementedError

    def colour(self, white: Series) -> Series:
        """L white"""
        raise NotImplementedError

    def solve(self, values: Series) -> Series:
        return self.whiten_transpose(self.whiten(values))

    def log_density(self, values: Series) -> PerFactor:
        squares = jnp.sum(self.whiten(values) ** 2, 0)
        return -(squares + self.log_determinant() + len(values) * LOG_TWO_PI) / 2


class Process:
    """Independent Gaussian processes, one for each factor, on shared inputs."""

    def with_noise(self, noise_variance: Array) -> Factors:
        raise NotImplementedError

    def log_density(self, values: Series, noise_variance: Array) -> PerFactor:
        return self.with_noise(noise_variance).log_density(values)

    def multiply(self, weights: Series, new: Inputs | None = None) -> Series:
        """K(new, inputs) @ weights, where `new` defaults to the inputs."""
        raise NotImplementedError

    def simulate(self, key: PRNGKeyArray, new: Inputs | None = None) -> tuple[Series, Series]:
        """One noise-free draw, at the inputs and at `new`."""
        raise NotImplementedError

    def posterior_variance(self, noise_variance: Array, new: Inputs | None = None) -> Series:
        """The variance at `new` once every input has been seen with noise."""
        raise NotImplementedError

    def precision_diagonal(self, noise_variance: Array) -> Series:
        """That of the inverse of K plus the noise."""
        raise NotImplementedError
