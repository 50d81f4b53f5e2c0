"""A direct solver for few gaps: the Cholesky factor of the precision's block among them.

With m latent cells, and the field completed by their conditional mean,

    log p(readings) = log p(completed) + log p(readings | completed) + (m log 2π - log det) / 2,

where each inexact reading adds its weight to the block's diagonal.
"""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int

from .._core.covariance import Covariance, Field, Outline, Precision, Scalar
from .._core.factors import LOG_TWO_PI
from .._core.pytree import is_concrete, pytree
from .direct import DirectSolver, DirectSystem, Kriged
from .protocol import Cost, Pattern, Readings, White, product_cost

Index = Int[Array, " m"]

_CELLS_IN_A_BATCH = 2**20
# Columns beyond those of the gaps may have so many cells in all, and be a small share of all.
_SPARE_CELLS = 400_000
_CELLS_FOR_A_SPARE = 16


def _columns(precision: Precision, like: Field, index: Index, rows: Index | slice) -> Array:
    @jax.checkpoint
    def column(cell: Array) -> Array:
        impulse = (jnp.arange(like.size) == cell).astype(like.dtype).reshape(like.shape)
        return precision.multiply(impulse).ravel()[rows]

    return lax.map(column, index, batch_size=max(1, _CELLS_IN_A_BATCH // like.size))


def usual_count(count: int, spare: int = 0) -> int:
    """Rounded up by at most an eighth, or what is `spare`, so that like patterns share programs."""
    step = 1 << max(count.bit_length() - 4, spare.bit_length() - 1, 0)
    return max(count + -count % step, 1)


def _column_count(count: int, cells: int) -> int:
    spare = min(_SPARE_CELLS // cells, cells // _CELLS_FOR_A_SPARE)
    return min(usual_count(count, spare), cells)


@pytree
class CholeskySystem(DirectSystem):
    """Entries of the index that turn out not to be latent get rows of the identity."""

    solver: "Cholesky"
    covariance: Covariance
    readings: Readings
    precision: Precision
    is_latent: Bool[Array, " m"]
    root: Float[Array, "m m"]

    def _at_index(self, field: Field) -> Float[Array, " m"]:
        return jnp.where(self.is_latent, field.ravel()[self.solver.index], 0)

    def _in_field(self, values: Float[Array, " m"]) -> Field:
        like = self.readings.values
        flat = jnp.zeros(like.size, values.dtype).at[self.solver.index].set(values)
        return flat.reshape(like.shape)

    def _inverse_root(self) -> Float[Array, "m m"]:
        identity = jnp.diag(self.is_latent.astype(self.root.dtype))
        return solve_triangular(self.root, identity, lower=True)

    def krige(self, values: Field, white: White | None = None) -> Kriged:
        start = jnp.where(self.readings.seen, values, 0)
        noise = jnp.zeros_like(start) if white is None else white.field
        score = self.precision.score(start, noise)
        target = score
        if white is not None and white.errors is not None:
            target += jnp.sqrt(self.readings.weights) * white.errors
        change = self._in_field(cho_solve((self.root, True), self._at_index(target)))
        return Kriged(start + change, score - self.precision.multiply(change))

    def field_variance(self) -> Field:
        return self._in_field(jnp.sum(self._inverse_root() ** 2, 0))

    def precision_diagonal(self) -> Field:
        """By a Schur complement."""
        readings = self.readings
        columns = _columns(self.precision, readings.values, self.solver.index, slice(None))
        explained = jnp.matmul(self._inverse_root(), columns, precision="highest")
        explained = jnp.sum(explained**2, 0).reshape(readings.values.shape)
        if_exact = self.covariance.precision_diagonal() - explained
        if_inexact = readings.weights - readings.weights**2 * self.field_variance()
        return jnp.where(readings.is_inexact, if_inexact, if_exact)


@pytree
class Cholesky(DirectSolver):
    """The flat `index` has at least every latent cell."""

    index: Index

    @classmethod
    def cost(cls, outline: Outline, count: int) -> Cost:
        product = product_cost(outline)
        count = _column_count(count, math.prod(outline.shape))
        return Cost((count + 1) * product + count**3, 2 * product + 2 * count**2, count**2)

    @classmethod
    def of(cls, pattern: Pattern) -> Self:
        if not is_concrete(pattern.latent):
            return cls(np.arange(math.prod(pattern.latent.shape)))  # type: ignore[arg-type]
        is_latent = np.ravel(pattern.latent)
        latent_first = np.argsort(~is_latent, kind="stable")
        return cls(latent_first[: _column_count(int(is_latent.sum()), is_latent.size)])  # type: ignore[arg-type]

    @jax.jit
    def factorise(self, covariance: Covariance, readings: Readings) -> CholeskySystem:
        precision = covariance.precision()
        is_latent = readings.latent.ravel()[self.index]
        block = _columns(precision, readings.values, self.index, self.index)
        block = jnp.where(is_latent & is_latent[:, None], block, 0)
        diagonal = readings.weights.ravel()[self.index] + ~is_latent
        root = jnp.linalg.cholesky(block + jnp.diag(diagonal))
        return CholeskySystem(self, covariance, readings, precision, is_latent, root)

    @jax.jit
    def log_density(self, covariance: Covariance, readings: Readings) -> Scalar:
        system = self.factorise(covariance, readings)
        completed = system.krige(readings.values).field
        joint = covariance.log_density(completed) + jnp.sum(readings.log_likelihood(completed))
        half_determinant = jnp.sum(jnp.log(jnp.diagonal(system.root)))
        return joint + jnp.sum(system.is_latent) * LOG_TWO_PI / 2 - half_determinant
