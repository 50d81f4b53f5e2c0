"""The density of the observed cells, from the block of the precision among the other cells.

With m such cells, and the field completed by their conditional mean,

    log p(observed) = log p(completed) + (m log 2π - log det Q_mm) / 2.

A cell with an error counts among the m, and adds its inverse variance to the block's diagonal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Float, Int

from .._core.covariance import Covariance, Field, Precision, Scalar
from .._core.factors import LOG_TWO_PI

Cells = Bool[Array, "steps *sites"]
Index = Int[Array, " m"]

_CELLS_IN_A_BATCH = 2**20


class _Block(NamedTuple):
    """Entries of the index that turn out to be exact observations get rows of the identity."""

    root: Float[Array, "m m"]
    is_latent: Bool[Array, " m"]
    weights: Float[Array, " m"]


def _columns(precision: Precision, like: Field, index: Index, rows: Index | slice) -> Array:
    @jax.checkpoint
    def column(cell: Array) -> Array:
        impulse = (jnp.arange(like.size) == cell).astype(like.dtype).reshape(like.shape)
        return precision.multiply(impulse).ravel()[rows]

    return lax.map(column, index, batch_size=max(1, _CELLS_IN_A_BATCH // like.size))


def _block(precision: Precision, seen: Cells, variance: Field, index: Index) -> _Block:
    is_noisy = (seen & (variance > 0)).ravel()[index]
    is_latent = is_noisy | ~seen.ravel()[index]
    weights = is_noisy / jnp.where(is_noisy, variance.ravel()[index], 1)
    matrix = jnp.where(
        is_latent & is_latent[:, None], _columns(precision, variance, index, index), 0
    )
    root = jnp.linalg.cholesky(matrix + jnp.diag(weights + ~is_latent))
    return _Block(root, is_latent, weights)


@jax.jit
def completed_log_density(
    index: Index, covariance: Covariance, residual: Field, seen: Cells, variance: Field
) -> Scalar:
    """The flat `index` has at least every cell that is unseen or has a variance of its own."""
    precision = covariance.precision()
    residual = jnp.where(seen, residual, 0)
    root, is_latent, weights = _block(precision, seen, variance, index)
    change = -cho_solve((root, True), is_latent * precision.multiply(residual).ravel()[index])
    completed = residual.ravel().at[index].add(change).reshape(residual.shape)
    errors = weights * change**2 - jnp.log(jnp.where(weights > 0, weights, 1))
    constant = (jnp.sum(is_latent) - jnp.sum(weights > 0)) * LOG_TWO_PI
    deviance = jnp.sum(errors) + 2 * jnp.sum(jnp.log(jnp.diagonal(root))) - constant
    return covariance.log_density(completed) - deviance / 2


@jax.jit
def completed_precisions(
    index: Index, covariance: Covariance, seen: Cells, variance: Field
) -> Field:
    """The diagonal of the observations' precision, by a Schur complement."""
    precision = covariance.precision()
    root, is_latent, weights = _block(precision, seen, variance, index)
    columns = _columns(precision, variance, index, slice(None)) * is_latent[:, None]
    exact = covariance.precision_diagonal().ravel()
    exact -= jnp.sum(solve_triangular(root, columns, lower=True) ** 2, 0)
    noisy = weights - jnp.sum(solve_triangular(root, jnp.diag(weights), lower=True) ** 2, 0)
    return exact.at[index].set(jnp.where(weights > 0, noisy, exact[index])).reshape(seen.shape)
