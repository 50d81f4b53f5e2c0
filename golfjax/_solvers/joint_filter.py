"""One Kalman filter and smoother over all the factors, which gaps and unequal errors couple.

The update is in information form, whose matrices have the size of the rank however many sites there
are. The backward pass is Bryson and Frazier's, and its adjoints are also the likelihood's gradient.
A matrix over the state is stored as (order, rank, order, rank).
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from .._core import small
from .._core.covariance import Field, Scalar
from .._core.kernels import Kernel
from .._core.loadings import Loadings
from .._core.pytree import pytree, static

Blocks = Float[Array, "*steps order order rank"]  # a matrix that keeps the factors apart
Square = Float[Array, "*steps rank rank"]
States = Float[Array, "*steps order rank columns"]
Fields = Float[Array, "columns steps *sites"]


@pytree
class JointDynamics:
    """Of every factor's state from each step to the next. The `outputs` sum to the factor.

    On a regular axis there is one transition and one noise, for all steps.
    """

    transitions: Blocks
    noises: Blocks
    initial: Blocks
    outputs: tuple[int, ...] = static()

    @classmethod
    def of(
        cls, kernel: Kernel, spacing: Float[Array, "#steps"], ranks: tuple[int, ...]
    ) -> "JointDynamics":
        own = kernel.dynamics(spacing.reshape(-1, *[1] * len(ranks)))
        like = jnp.zeros((len(spacing), *ranks), spacing.dtype)
        order = len(own.transition)

        def blocks(matrix: small.Matrix) -> Blocks:
            stacked = small.stack(matrix, like).reshape(len(like), -1, order, order)
            return jnp.moveaxis(stacked, 1, -1)

        return cls(blocks(own.transition), blocks(own.noise), blocks(own.initial)[0], own.outputs)

    def scan(self, step: Callable, carry: Array, inputs: tuple, reverse: bool = False) -> Any:
        """Of step(carry, transition, noise, *inputs)."""
        moves = self.transitions, self.noises
        if len(self.transitions) > 1:
            return lax.scan(lambda c, own: step(c, *own), carry, (*moves, *inputs), reverse=reverse)
        fixed = [own[0] for own in moves]
        return lax.scan(lambda c, own: step(c, *fixed, *own), carry, inputs, reverse=reverse)

    def read(self, values: Array, axis: int = 0) -> Array:
        return small.total(lax.index_in_dim(values, i, axis, keepdims=False) for i in self.outputs)

    def unread(self, values: Array) -> Array:
        """The transpose of `read`."""
        is_output = jnp.array([i in self.outputs for i in range(len(self.initial))])
        return jnp.where(is_output.reshape(-1, *[1] * values.ndim), values, 0)


def _moved(transition: Blocks, values: Float[Array, "order rank ..."]) -> Array:
    if transition.shape[-1] == 1:
        return jnp.tensordot(transition[..., 0], values, 1)
    more = (1,) * (values.ndim - 2)
    return jnp.sum(transition.reshape(*transition.shape, *more) * values, 1)


def _transposed(matrix: Float[Array, "order rank order rank"]) -> Array:
    return matrix.transpose(2, 3, 0, 1)


def _spread_out(blocks: Blocks) -> Float[Array, "order rank order rank"]:
    identity = jnp.eye(blocks.shape[-1], dtype=blocks.dtype)
    return blocks.transpose(0, 2, 1)[..., None] * identity[:, None]


def _own_blocks(matrix: Float[Array, "order rank order rank"]) -> Blocks:
    return jnp.diagonal(matrix, axis1=1, axis2=3)


@jax.custom_jvp
def _inverse(matrix: Square) -> tuple[Square, Scalar]:
    """And the log determinant, from one factorisation that the derivatives use as well."""
    if len(matrix) == 1:  # a call to LAPACK would cost more than the rest of the step
        return 1 / matrix, jnp.log(matrix[0, 0])
    factors = lu_factor(matrix)
    inverse = lu_solve(factors, jnp.eye(len(matrix), dtype=matrix.dtype))
    return inverse, jnp.sum(jnp.log(jnp.abs(jnp.diagonal(factors[0]))))


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[tuple, tuple]:
    inverse, determinant = _inverse(*primals)
    [change] = tangents
    return (inverse, determinant), (-inverse @ change @ inverse, jnp.sum(inverse.T * change))


def information(loadings: Loadings, weights: Field) -> Square:
    """A' diag(weights) A at each step, one site axis at a time."""
    for matrix in loadings.matrices:
        weights = jnp.einsum("ts...,sa,sb->t...ab", weights, matrix, matrix, precision="highest")
    rows = range(1, weights.ndim, 2)
    columns = range(2, weights.ndim, 2)
    rank = math.prod(loadings.ranks)
    return weights.transpose(0, *rows, *columns).reshape(-1, rank, rank)


def site_variances(loadings: Loadings, covariances: Square) -> Field:
    """The diagonal of A V A' at each step, which is the transpose of `information`."""
    like = jnp.zeros((len(covariances), *loadings.sites), covariances.dtype)
    return jax.linear_transpose(lambda weights: information(loadings, weights), like)(covariances)[
        0
    ]


class Gains(NamedTuple):
    """All of the filter that the data do not change.

    For the factors' predicted covariance S and the `information` J, `shrinkage` is (I + J S)⁻¹.
    `cross` is the state's predicted covariance with the factors.
    """

    information: Square
    cross: Float[Array, "steps order rank rank"]
    shrinkage: Square
    filtered: Float[Array, "steps order rank order rank"]
    log_determinants: Float[Array, " steps"]


@jax.default_matmul_precision("highest")
def filter_gains(dynamics: JointDynamics, loadings: Loadings, weights: Field) -> Gains:
    """Each cell is the loadings times the factors, plus noise of the precision `weights`."""
    identity = jnp.eye(dynamics.initial.shape[-1], dtype=weights.dtype)

    def step(predicted: Array, transition: Blocks, noise: Blocks, seen: Square) -> tuple:
        cross = dynamics.read(predicted, 2)
        shrinkage, determinant = _inverse(identity + seen @ dynamics.read(cross))
        filtered = predicted - jnp.tensordot(cross @ (shrinkage @ seen), cross, (2, 2))
        moved = _moved(transition, _transposed(_moved(transition, filtered)))
        predicted = (moved + _transposed(moved)) / 2 + _spread_out(noise)
        return predicted, Gains(seen, cross, shrinkage, filtered, determinant)

    return dynamics.scan(step, _spread_out(dynamics.initial), (information(loadings, weights),))[1]


class Filtered(NamedTuple):
    """The state's mean given the steps so far, which is `cross @ pushes` beyond its prediction."""

    states: States
    pushes: Float[Array, "steps rank columns"]


@jax.default_matmul_precision("highest")
def filter_means(
    dynamics: JointDynamics, gains: Gains, loadings: Loadings, weighted: Fields
) -> Filtered:
    """Of several fields at once, each times the weights."""

    def step(predicted: States, transition: Blocks, _: Blocks, *inputs: Array) -> tuple:
        seen, cross, shrinkage, score = inputs
        push = shrinkage @ (score - seen @ dynamics.read(predicted))
        state = predicted + cross @ push
        return _moved(transition, state), Filtered(state, push)

    scores = loadings.project(weighted).reshape(*weighted.shape[:2], -1).transpose(1, 2, 0)
    start = jnp.zeros((len(dynamics.initial), *scores.shape[1:]), scores.dtype)
    return dynamics.scan(step, start, (gains.information, gains.cross, gains.shrinkage, scores))[1]


def expanded(loadings: Loadings, factors: Float[Array, "steps rank columns"]) -> Fields:
    by_column = factors.transpose(2, 0, 1)
    return loadings.expand(by_column.reshape(*by_column.shape[:2], *loadings.ranks))


class Smoothed(NamedTuple):
    """Means given all steps. An adjoint is the log density's gradient by a predicted state."""

    factors: Float[Array, "steps rank columns"]
    states: States
    next_adjoints: States
    first_adjoint: States


@jax.default_matmul_precision("highest")
def smooth_means(dynamics: JointDynamics, gains: Gains, filtered: Filtered) -> Smoothed:
    def step(later: States, transition: Blocks, _: Blocks, *inputs: Array) -> tuple:
        seen, cross, shrinkage, push = inputs
        adjoint = _moved(transition.swapaxes(0, 1), later)
        # Through the filtered covariance, which keeps its digits however small the noise is.
        change = shrinkage.T @ jnp.tensordot(cross, adjoint, ((0, 1), (0, 1)))
        return adjoint + dynamics.unread(push - seen @ change), (later, adjoint, change)

    inputs = gains.information, gains.cross, gains.shrinkage, filtered.pushes
    start = jnp.zeros_like(filtered.states[0])
    first, (later, adjoints, changes) = dynamics.scan(step, start, inputs, reverse=True)
    states = filtered.states + jnp.sum(gains.filtered[..., None] * adjoints[:, None, None], (3, 4))
    return Smoothed(dynamics.read(filtered.states, 1) + changes, states, later, first)


class Spread(NamedTuple):
    """The factors' covariance given all steps, and the log determinant's gradient by the rest."""

    covariances: Square
    by_transitions: Blocks
    by_noises: Blocks
    by_initial: Blocks


@jax.default_matmul_precision("highest")
def smooth_covariances(dynamics: JointDynamics, gains: Gains) -> Spread:
    def step(later: Array, transition: Blocks, _: Blocks, *inputs: Array) -> tuple:
        seen, cross, shrinkage, filtered = inputs
        back = transition.swapaxes(0, 1)
        half_moved = _transposed(_moved(back, later))
        adjoint = _moved(back, half_moved)
        with_state = jnp.tensordot(adjoint, cross, 2)
        with_factors = jnp.tensordot(cross, with_state, ((0, 1), (0, 1)))
        gain = shrinkage @ seen
        # Half of the change in the adjoint. The other half is its transpose.
        half = dynamics.unread((gain + gain @ with_factors @ gain) / 2) - with_state @ gain
        half = dynamics.unread(half.transpose(2, 0, 1))
        covariance = (dynamics.read(cross) - shrinkage.T @ with_factors) @ shrinkage
        by_transition = 2 * jnp.einsum("irks,jrks->ijr", half_moved, filtered)
        earlier = (adjoint + _transposed(adjoint)) / 2 + half + _transposed(half)
        return earlier, (covariance, by_transition, _own_blocks(later))

    inputs = gains.information, gains.cross, gains.shrinkage, gains.filtered
    first, found = dynamics.scan(step, jnp.zeros_like(gains.filtered[0]), inputs, reverse=True)
    return Spread(*found, by_initial=_own_blocks(first))  # type: ignore[misc]


def _misfit_products(
    loadings: Loadings, weights: Field, columns: Fields, factors: Array
) -> Float[Array, "columns columns"]:
    misfits = (columns - expanded(loadings, factors)).reshape(len(columns), -1)
    return (misfits * weights.ravel()) @ misfits.T


@jax.default_matmul_precision("highest")
def _gram(
    dynamics: JointDynamics,
    loadings: Loadings,
    weights: Field,
    columns: Fields,
    gains: Gains,
    filtered: Filtered,
) -> Float[Array, "columns columns"]:
    """A sum of two squares, which keeps the digits that the usual difference would lose."""
    factors = dynamics.read(filtered.states, 1)
    changes = jnp.sum(dynamics.read(gains.cross, 1)[..., None] * filtered.pushes[:, None], 2)
    of_changes = jnp.einsum("tra,trb->ab", filtered.pushes, changes)
    return _misfit_products(loadings, weights, columns, factors) + of_changes


def _paired(left: States, blocks: Blocks, right: States) -> Float[Array, "columns columns"]:
    """The sum over steps of left' blocks right."""
    moved = jnp.sum(blocks[..., None] * right[:, None], 2)
    return jnp.tensordot(left, moved, ((0, 1, 2), (0, 1, 2)))


@jax.custom_jvp
def gram_and_determinant(
    dynamics: JointDynamics, loadings: Loadings, weights: Field, columns: Fields
) -> tuple[Float[Array, "columns columns"], Scalar]:
    """The columns' products under the cells' precision, and the log determinant of their
    covariance less that of the noise."""
    gains = filter_gains(dynamics, loadings, weights)
    filtered = filter_means(dynamics, gains, loadings, weights * columns)
    gram = _gram(dynamics, loadings, weights, columns, gains, filtered)
    return gram, jnp.sum(gains.log_determinants)


@gram_and_determinant.defjvp
@jax.default_matmul_precision("highest")
def _by_smoothing(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """One backward pass gives every derivative, in less time and memory than JAX's own."""
    dynamics, loadings, weights, columns = primals
    gains = filter_gains(dynamics, loadings, weights)
    filtered = filter_means(dynamics, gains, loadings, weights * columns)
    means = smooth_means(dynamics, gains, filtered)
    spread = smooth_covariances(dynamics, gains)

    def expected_misfits(loadings: Loadings, weights: Field, columns: Fields) -> tuple:
        products = _misfit_products(loadings, weights, columns, means.factors)
        return products, jnp.sum(information(loadings, weights) * spread.covariances)

    of_gram, of_determinant = jax.jvp(expected_misfits, primals[1:], tangents[1:])[1]
    change = tangents[0]
    later = means.next_adjoints
    first = means.first_adjoint
    of_transitions = _paired(later, change.transitions, means.states)
    of_gram -= of_transitions + of_transitions.T + _paired(later, change.noises, later)
    of_gram -= _paired(first[None], change.initial[None], first[None])
    of_determinant += jnp.sum(spread.by_transitions * change.transitions)
    of_determinant += jnp.sum(spread.by_noises * change.noises)
    of_determinant += jnp.sum(spread.by_initial * change.initial)
    gram = _gram(dynamics, loadings, weights, columns, gains, filtered)
    return (gram, jnp.sum(gains.log_determinants)), (of_gram, of_determinant)
