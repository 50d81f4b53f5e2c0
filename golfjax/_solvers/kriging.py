"""A direct solver for few readings: the Cholesky factor of their own covariance.

At even steps and under a stationary kernel, every entry of it is in one table, by lag and by pair
of sites.
"""

import functools
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int

from .._core.covariance import Covariance, Field, Outline, Scalar
from .._core.factors import LOG_TWO_PI
from .._core.kernels import kernel_matrix
from .._core.pytree import is_concrete, pytree
from .cholesky import usual_count
from .direct import DirectSolver, DirectSystem, Kriged
from .protocol import Cost, Pattern, Readings, White, product_cost

Index = Int[Array, " _cells"]
Table = Float[Array, "lags sites sites"]
Square = Float[Array, "n n"]

# What fetching an entry from the table costs, in operations of a matrix product.
_ENTRY = 100
# Beyond so many readings, a fit takes them in blocks, as if those were independent.
_MOST_FOR_EXACT_FIT = 1200
_BLOCK = 256
# The exact variance may cost so many operations. Otherwise draws are cheaper.
_MOST_FOR_VARIANCE = 2e10


def _table(covariance: Covariance) -> Table:
    """Without the scale."""
    inputs = covariance.inputs
    ranks = covariance.loadings.ranks
    by_lag = kernel_matrix(
        covariance.kernel, inputs.values, inputs.values[:1], inputs.start, len(ranks)
    )
    lags = len(by_lag)
    by_factor = jnp.broadcast_to(by_lag[:, 0], (lags, *ranks))
    loadings = functools.reduce(jnp.kron, covariance.loadings.matrices)
    sites, rank = loadings.shape
    weighted = loadings * by_factor.reshape(lags, 1, rank)
    # As one matrix, whose gradient needs no transposed copy.
    products = jnp.matmul(weighted.reshape(-1, rank), loadings.T, precision="highest")
    table = products.reshape(lags, sites, sites)
    return table.at[0].add(covariance.noise_variance * jnp.eye(sites, dtype=table.dtype))


def _entries(table: Table, rows: Index, columns: Index) -> Float[Array, "rows columns"]:
    sites = table.shape[1]
    row_steps, row_sites = jnp.divmod(rows[:, None], sites)
    column_steps, column_sites = jnp.divmod(columns, sites)
    lags = jnp.abs(row_steps - column_steps)
    pairs = row_sites * sites + column_sites
    # The gradient scatters faster by one flat index than by three.
    return table.ravel()[lags * sites**2 + pairs]


@jax.custom_jvp
def _normal_log_density(matrix: Square, values: Float[Array, " n"]) -> Scalar:
    """Without its constant. Its own derivative takes a third of the time of Cholesky's."""
    root = jnp.linalg.cholesky(matrix)
    white = solve_triangular(root, values, lower=True)
    return -white @ white / 2 - jnp.sum(jnp.log(jnp.diagonal(root)))


@_normal_log_density.defjvp
@jax.default_matmul_precision("highest")
def _normal_log_density_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    matrix, values = primals
    root = jnp.linalg.cholesky(matrix)
    inverse = cho_solve((root, True), jnp.eye(len(matrix), dtype=matrix.dtype))
    weights = inverse @ values
    value = -weights @ values / 2 - jnp.sum(jnp.log(jnp.diagonal(root)))
    slopes = (jnp.outer(weights, weights) - inverse) / 2
    return value, jnp.sum(slopes * tangents[0]) - weights @ tangents[1]


def _matrix(
    table: Table, index: Index, covariance: Covariance, readings: Readings
) -> tuple[Square, Float[Array, " n"]]:
    """With the scale of each cell, which is 0 if it has no reading."""
    is_seen: Bool[Array, " n"] = readings.seen.ravel()[index]
    scales = is_seen * jnp.broadcast_to(covariance.scale, covariance.shape).ravel()[index]
    matrix = scales[:, None] * _entries(table, index, index) * scales
    return matrix + jnp.diag(readings.own_variances.ravel()[index] + ~is_seen), scales


def _log_densities(
    index: Int[Array, "blocks size"], covariance: Covariance, readings: Readings
) -> Float[Array, " blocks"]:
    """All the entries are fetched at once, or each block's gradient would be a whole table."""
    fetch = jax.vmap(_matrix, (None, 0, None, None))
    matrices, scales = fetch(_table(covariance), index, covariance, readings)
    values = jnp.where(scales > 0, readings.values.ravel()[index], 0)
    densities = lax.map(lambda block: _normal_log_density(*block), (matrices, values))
    return densities - jnp.sum(scales > 0, 1) * LOG_TWO_PI / 2


def _factorising(outline: Outline, count: int, size: int) -> float:
    """Of so many readings, in blocks of this size."""
    table = (
        outline.shape[0] * math.prod(outline.shape[1:]) ** 2 * (math.prod(outline.ranks) + _ENTRY)
    )
    return table + count * size * (_ENTRY + size / 3)


@pytree
class KrigingInBlocks(DirectSolver):
    """Only a density: the mean of those of some blocks of readings.

    Sparse readings come in clumps, such as tracks, and say less of the gaps than their number
    suggests. So a prior weighs as much against all the blocks as it would against one.
    """

    index: Int[Array, "blocks size"]

    def log_density(self, covariance: Covariance, readings: Readings) -> Scalar:
        return jnp.mean(_log_densities(self.index, covariance, readings))


@pytree
class KrigingSystem(DirectSystem):
    """`scales` is 0 at the entries of the index that turn out to have no reading."""

    solver: "Kriging"
    covariance: Covariance
    readings: Readings
    scales: Float[Array, " n"]
    root: Square

    def _in_field(self, values: Float[Array, " n"]) -> Field:
        like = self.readings.values
        flat = jnp.zeros(like.size, values.dtype).at[self.solver.index].set(values)
        return flat.reshape(like.shape)

    def krige(self, values: Field, white: White | None = None) -> Kriged:
        covariance = self.covariance.unpadded()
        prior = jnp.zeros_like(values) if white is None else covariance.colour(white.field)
        surprise = values - prior
        if white is not None and white.errors is not None:
            surprise -= jnp.sqrt(self.readings.own_variances) * white.errors
        surprise = jnp.where(self.scales > 0, surprise.ravel()[self.solver.index], 0)
        weights = self._in_field(cho_solve((self.root, True), surprise))
        field = prior + covariance.multiply(weights)
        return Kriged(jnp.where(self.readings.latent, field, values), -weights)

    def _inverse_root(self) -> Square:
        identity = jnp.diag((self.scales > 0).astype(self.root.dtype))
        return solve_triangular(self.root, identity, lower=True)

    def field_variance(self) -> Field:
        table = _table(self.covariance)
        steps, sites, _ = table.shape
        whitener = self._inverse_root() * self.scales

        def at_step(cells: Index) -> Float[Array, " sites"]:
            cross = _entries(table, self.solver.index, cells)
            explained = jnp.matmul(whitener, cross, precision="highest")
            return jnp.diagonal(table[0]) - jnp.sum(explained**2, 0)

        left = lax.map(at_step, jnp.arange(steps * sites).reshape(steps, sites))
        variance = self.covariance.scale**2 * left.reshape(self.covariance.shape)
        return jnp.where(self.readings.latent, jnp.maximum(variance, 0), 0)

    def precision_diagonal(self) -> Field:
        return self._in_field(jnp.sum(self._inverse_root() ** 2, 0))


@pytree
class Kriging(DirectSolver):
    """The flat `index` has at least every cell with a reading."""

    index: Index

    @classmethod
    def unknowns(cls, pattern: Pattern) -> int:
        if pattern.seen is None or not is_concrete(pattern.seen):
            return math.prod(pattern.latent.shape)
        return int(np.count_nonzero(pattern.seen))

    @classmethod
    def cost(cls, outline: Outline, count: int) -> Cost:
        if not outline.is_toeplitz or outline.terms or outline.has_links:
            return Cost(np.inf, np.inf)
        steps, *sites = outline.shape
        solving = 2 * product_cost(outline) + 2 * count**2
        entries = steps * math.prod(sites) ** 2 + count**2
        cost = Cost(_factorising(outline, count, count), solving, entries)
        if count <= _MOST_FOR_EXACT_FIT:
            return cost
        return cost._replace(steering=_factorising(outline, count + 2 * _BLOCK, _BLOCK))

    @classmethod
    def takes_no_noise(cls, outline: Outline, pattern: Pattern) -> bool:
        return False

    @classmethod
    def of(cls, pattern: Pattern) -> Self:
        if pattern.seen is None or not is_concrete(pattern.seen):
            return cls(np.arange(math.prod(pattern.latent.shape)))  # type: ignore[arg-type]
        seen_first = np.argsort(~np.ravel(pattern.seen), kind="stable")
        return cls(seen_first[: usual_count(cls.unknowns(pattern))])  # type: ignore[arg-type]

    def with_fewer_gaps(self, pattern: Pattern) -> Self:
        return self.of(pattern)

    def for_fitting(self, pattern: Pattern) -> DirectSolver:
        if pattern.seen is None or self.unknowns(pattern) <= _MOST_FOR_EXACT_FIT:
            return self
        cells = np.flatnonzero(pattern.seen)
        blocks = len(cells) // _BLOCK
        cells = cells[: len(cells) - len(cells) % blocks]
        runs = cells.reshape(blocks, -1)
        # These reach over the whole record, and tell of the long lags.
        thinned = cells.reshape(-1, blocks).T[:: (blocks + 1) // 2]
        return KrigingInBlocks(np.vstack([runs, thinned]))  # type: ignore[arg-type]

    def has_cheap_variance(self, cells: int) -> bool:
        return len(self.index) ** 2 * cells <= _MOST_FOR_VARIANCE

    @jax.jit
    def factorise(self, covariance: Covariance, readings: Readings) -> KrigingSystem:
        matrix, scales = _matrix(_table(covariance), self.index, covariance, readings)
        return KrigingSystem(self, covariance, readings, scales, jnp.linalg.cholesky(matrix))

    @jax.jit
    def log_density(self, covariance: Covariance, readings: Readings) -> Scalar:
        return _log_densities(self.index[None], covariance, readings)[0]
