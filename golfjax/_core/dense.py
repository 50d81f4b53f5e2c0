"""Factor covariances by dense algebra, for kernels or inputs with no state-space form."""

import dataclasses

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from .eigen import eigenpairs
from .factors import Factors, Inputs, PerFactor, Process, Series
from .kernels import Kernel, kernel_diagonal, kernel_matrix
from .points import Points
from .pytree import pytree, static


@pytree
class CholeskyFactors(Factors):
    lower: Float[Array, "*factors steps steps"]

    def _substitute(self, values: Series, transposed: bool) -> Series:
        columns = jnp.moveaxis(values, 0, -1)[..., None]
        solved = solve_triangular(self.lower, columns, lower=True, trans=int(transposed))
        return jnp.moveaxis(solved[..., 0], -1, 0)

    def log_determinant(self) -> PerFactor:
        return 2 * jnp.sum(jnp.log(jnp.diagonal(self.lower, axis1=-2, axis2=-1)), -1)

    def whiten(self, values: Series) -> Series:
        return self._substitute(values, transposed=False)

    def whiten_transpose(self, values: Series) -> Series:
        return self._substitute(values, transposed=True)

    def colour(self, white: Series) -> Series:
        return jnp.einsum("...ij,j...->i...", self.lower, white, precision="highest")


@pytree
class SharedFactors(Factors):
    """Factors that differ only in variance share the eigenvectors of one correlation matrix."""

    vectors: Float[Array, "steps steps"]
    variances: Series

    def _weigh(self, values: Series, power: float) -> Series:
        # The symmetric root does not depend on the eigenvectors' signs.
        rotated = jnp.tensordot(self.vectors.T, values, 1, precision="highest")
        return jnp.tensordot(self.vectors, rotated * self.variances**power, 1, precision="highest")

    def log_determinant(self) -> PerFactor:
        return jnp.sum(jnp.log(self.variances), 0)

    def whiten(self, values: Series) -> Series:
        return self._weigh(values, -0.5)

    whiten_transpose = whiten

    def colour(self, white: Series) -> Series:
        return self._weigh(white, 0.5)

    def solve(self, values: Series) -> Series:
        return self._weigh(values, -1)


@pytree
class DenseProcess(Process):
    kernel: Kernel
    inputs: Points
    shape: tuple[int, ...] = static()

    def _split(self) -> tuple[Kernel, Array, bool]:
        """The kernel without its variance, that variance, and whether all factors share it."""
        kernel = self.kernel
        variance = jnp.ones(self.shape, self.inputs.values.dtype)
        if hasattr(kernel, "variance"):
            variance = variance * kernel.variance
            kernel = dataclasses.replace(kernel, variance=1.0)  # type: ignore[type-var]
        return kernel, variance, all(jnp.size(leaf) == 1 for leaf in jax.tree.leaves(kernel))

    def _correlation(self, rows: Inputs | None) -> Float[Array, "new steps *#factors"]:
        rows = self.inputs.values if rows is None else rows
        kernel = self._split()[0]
        return kernel_matrix(kernel, rows, self.inputs.values, self.inputs.start, len(self.shape))

    @jax.jit
    def with_noise(self, noise_variance: Array) -> Factors:
        _, variance, shared = self._split()
        correlation = self._correlation(None)
        steps = len(self.inputs)
        if shared:
            values, vectors = eigenpairs(correlation.reshape(steps, steps))
            return SharedFactors(
                vectors, jnp.tensordot(values, variance, 0, precision="highest") + noise_variance
            )
        matrices = jnp.moveaxis(correlation * variance, (0, 1), (-2, -1))
        noise = noise_variance * jnp.eye(steps, dtype=matrices.dtype)
        return CholeskyFactors(jnp.linalg.cholesky(matrices + noise))

    def multiply(self, weights: Series, new: Inputs | None = None) -> Series:
        return (
            jnp.einsum("ij...,j...->i...", self._correlation(new), weights, precision="highest")
            * self._split()[1]
        )

    def simulate(self, key: PRNGKeyArray, new: Inputs | None = None) -> tuple[Series, Series]:
        kernel, variance, _ = self._split()
        points = self.inputs.values
        points = points if new is None else jnp.concatenate([points, new])
        matrices = kernel_matrix(kernel, points, points, self.inputs.start, len(self.shape))
        # Without noise the matrices may be singular, which rules out Cholesky.
        values, vectors = jnp.linalg.eigh(jnp.moveaxis(matrices, (0, 1), (-2, -1)))
        white = jax.random.normal(key, (*self.shape, len(points)), values.dtype)
        weights = white * jnp.sqrt(jnp.maximum(values, 0) * variance[..., None])
        draw = jnp.einsum("...ij,...j->i...", vectors, weights, precision="highest")
        steps = len(self.inputs)
        return draw[:steps], draw if new is None else draw[steps:]

    def posterior_variance(self, noise_variance: Array, new: Inputs | None = None) -> Series:
        factors = self.with_noise(noise_variance)
        variance = self._split()[1]
        points = self.inputs.values if new is None else new
        prior = kernel_diagonal(self.kernel, points, self.inputs.start, len(self.shape))

        def explained(correlation: Series) -> PerFactor:
            return jnp.sum(factors.whiten(correlation * variance) ** 2, 0)

        return jnp.maximum(prior - jax.lax.map(explained, self._correlation(new)), 0)

    def precision_diagonal(self, noise_variance: Array) -> Series:
        factors = self.with_noise(noise_variance)
        ones = jnp.ones(self.shape, self.inputs.values.dtype)

        def squared_length(impulse: Float[Array, " steps"]) -> PerFactor:
            return jnp.sum(factors.whiten(jnp.tensordot(impulse, ones, 0)) ** 2, 0)

        return jax.lax.map(squared_length, jnp.eye(len(self.inputs), dtype=ones.dtype))
