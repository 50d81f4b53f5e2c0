"""The density of any subset of the cells, by one Kalman filter over all the factors.

Gaps and unequal errors couple the factors, so the state holds all of them. The update is in
information form, whose matrices have the size of the rank however many sites there are.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Float

from .._core import small
from .._core.covariance import Covariance, Field, Scalar
from .._core.factors import LOG_TWO_PI
from .._core.loadings import Loadings

# A matrix over the state is stored as (order, rank, order, rank), and a transition, which keeps
# the factors apart, as (order, order, rank).
Blocks = Float[Array, "order order rank"]


def _information(loadings: Loadings, weights: Field) -> Float[Array, "steps rank rank"]:
    """A' diag(weights) A at each step, one site axis at a time."""
    for matrix in loadings.matrices:
        weights = jnp.einsum("ts...,sa,sb->t...ab", weights, matrix, matrix, precision="highest")
    rows = range(1, weights.ndim, 2)
    columns = range(2, weights.ndim, 2)
    rank = math.prod(loadings.ranks)
    return weights.transpose(0, *rows, *columns).reshape(-1, rank, rank)


def _state_space(covariance: Covariance) -> tuple[Array, Array, Blocks, list[int]]:
    """The transitions and noises of each step, the stationary covariance, and the outputs."""
    ranks = covariance.loadings.ranks
    spacing = covariance.inputs.spacing
    space = covariance.kernel.state_space(spacing.reshape(-1, *[1] * len(ranks)))
    like = jnp.zeros((len(spacing), *ranks), spacing.dtype)
    order = len(space.transition)
    transition, noise, stationary = (
        jnp.moveaxis(small.stack(matrix, like).reshape(len(like), -1, order, order), 1, -1)
        for matrix in (space.transition, space.noise, space.stationary)
    )
    steps = (len(covariance.inputs), *transition.shape[1:])
    transition, noise = (jnp.broadcast_to(own, steps) for own in (transition, noise))
    return transition, noise, stationary[0], list(space.outputs)


@jax.custom_jvp
def _inverse(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Scalar]:
    """And the log determinant, from one factorisation that the derivatives use as well."""
    factors = lu_factor(matrix)
    inverse = lu_solve(factors, jnp.eye(len(matrix), dtype=matrix.dtype))
    return inverse, jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factors[0]))))


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, determinant = _inverse(*primals)
    [change] = tangents
    return (inverse, determinant), (-inverse @ change @ inverse, jnp.sum(inverse.T * change))


def _moved(transition: Blocks, values: Float[Array, "order rank ..."]) -> Array:
    more = (1,) * (values.ndim - 2)
    return sum(
        transition[:, j].reshape(*values.shape[:2], *more) * own for j, own in enumerate(values)
    )  # type: ignore[return-value]


def _spread_out(blocks: Blocks) -> Float[Array, "order rank order rank"]:
    return (
        blocks.transpose(0, 2, 1)[..., None]
        * jnp.eye(blocks.shape[-1], dtype=blocks.dtype)[:, None]
    )


def _columns(covariance: Covariance, values: Field) -> Float[Array, "columns steps *sites"]:
    """The data, and then the regressor of each trend coefficient."""
    if covariance.trend_basis is None:
        return values[None]
    sites = jnp.eye(values[0].size, dtype=values.dtype)
    regressors = jnp.einsum("tk,rs->krts", covariance.trend_basis, sites)
    return jnp.concatenate([values[None], regressors.reshape(-1, *values.shape)])


@jax.jit
@jax.default_matmul_precision("highest")
def filtered_log_density(
    covariance: Covariance, residual: Field, seen: Bool[Array, "steps *sites"], variance: Field
) -> Scalar:
    """Of the seen cells, each with this much more variance of its own."""
    loadings = covariance.loadings
    scale = covariance.scale
    steps = len(residual)
    noise = covariance.noise_variance + jnp.where(seen, variance, 1) / scale**2
    weights = jnp.where(seen, 1 / noise, 0)
    columns = _columns(covariance, jnp.where(seen, residual, 0) / scale)
    scores = loadings.project(weights * columns).reshape(len(columns), steps, -1).transpose(1, 2, 0)
    transitions, noises, stationary, outputs = _state_space(covariance)
    identity = jnp.eye(stationary.shape[-1], dtype=residual.dtype)

    def read(values: Array, axis: int = 0) -> Array:
        return sum(lax.index_in_dim(values, i, axis, keepdims=False) for i in outputs)  # type: ignore[return-value]

    # Two loops, so that a derivative by the data alone need not go through the first.
    def update_covariance(spread: Array, inputs: tuple[Array, ...]) -> tuple[Array, Any]:
        transition, noise, information = inputs
        cross = read(spread, 2)
        inverse, determinant = _inverse(identity + information @ read(cross))
        spread -= jnp.tensordot(cross @ (inverse @ information), cross, (2, 2))
        spread = _moved(transition, _moved(transition, spread).transpose(2, 3, 0, 1))
        spread = (spread + spread.transpose(2, 3, 0, 1)) / 2 + _spread_out(noise)
        return spread, (cross, inverse, determinant)

    def update_mean(state: Array, inputs: tuple[Array, ...]) -> tuple[Array, Any]:
        transition, information, cross, inverse, score = inputs
        push = inverse @ (score - information @ read(state))
        change = cross @ push
        return _moved(transition, state + change), (read(state + change), push, read(change))

    information = _information(loadings, weights)
    inputs = transitions, noises, information
    crosses, inverses, determinants = lax.scan(update_covariance, _spread_out(stationary), inputs)[
        1
    ]
    start = jnp.zeros((len(stationary), *scores.shape[1:]), residual.dtype)
    gains = transitions, information, crosses, inverses
    filtered, pushes, changes = lax.scan(update_mean, start, (*gains, scores))[1]

    # A sum of two squares, which keeps the digits that the usual difference would lose.
    fitted = filtered.transpose(2, 0, 1).reshape(len(columns), steps, *loadings.ranks)
    misfits = (columns - loadings.expand(fitted)).reshape(len(columns), -1)
    gram = misfits * weights.ravel() @ misfits.T + jnp.einsum("tra,trb->ab", pushes, changes)
    deviance = gram[0, 0] + jnp.sum(determinants)
    deviance += jnp.sum(jnp.where(seen, jnp.log(noise * scale**2) + LOG_TWO_PI, 0))
    if len(gram) > 1:
        explained = gram[0, 1:] @ jnp.linalg.solve(gram[1:, 1:], gram[1:, 0])
        deviance += jnp.linalg.slogdet(gram[1:, 1:])[1] - explained - (len(gram) - 1) * LOG_TWO_PI
    return -deviance / 2
