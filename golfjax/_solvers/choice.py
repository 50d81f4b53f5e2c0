"""The exact likelihood of the observed cells, by whichever route costs less."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from .._core.covariance import Covariance, Field, Scalar
from .._core.pytree import is_concrete
from .cholesky import completed_log_density, completed_precisions
from .smoother import filtered_log_density

Cells = Bool[Array, "steps *sites"]

# Of one evaluation: some seconds of a core, and the numbers that a gradient keeps.
_MOST_OPERATIONS = 1e11
_MOST_ENTRIES = 1e8
# What a step of a loop, and a cell of a Kalman solve, cost in operations of a matrix product.
_STEP = 2e5
_CELL = 300


class TooLarge(ValueError):
    """No exact route is affordable."""


class Route(NamedTuple):
    """The gaps' block over these flat `cells`, or with none, the joint filter."""

    cells: Int[np.ndarray, " m"] | None
    operations: float

    def log_density(
        self, covariance: Covariance, residual: Field, seen: Cells, variance: Field
    ) -> Scalar:
        """Of the seen cells, each with this much more variance of its own."""
        if self.cells is None:
            return filtered_log_density(covariance, residual, seen, variance)
        if not len(self.cells):
            return covariance.log_density(residual)
        return completed_log_density(self.cells, covariance, residual, seen, variance)

    def solve(
        self, covariance: Covariance, residual: Field, seen: Cells, variance: Field, guess: Field
    ) -> Field:
        """The inverse of the seen cells' covariance, times their residual.

        If the `guess` is that answer x, its derivative by K is that of the residual less K x.
        One product with K is far cheaper to differentiate than the filter.
        """
        if covariance.links is None:
            # These two shape the trend, which is no part of K, so they go through the filter.
            scale = covariance.scale
            basis = covariance.trend_basis
            held = lax.stop_gradient(covariance)
            product = dataclasses.replace(covariance, scale=held.scale).multiply(guess)
            residual -= product - lax.stop_gradient(product)
            covariance = dataclasses.replace(held, scale=scale, trend_basis=basis)
        return -jax.grad(self.log_density, 1)(covariance, residual, seen, variance)

    def leave_one_out(
        self, covariance: Covariance, residual: Field, seen: Cells, variance: Field
    ) -> tuple[Field, Field]:
        """Each seen cell's error when the others predict it, and that error's variance."""
        covariance.refuse_links("leave-one-out errors")
        if self.cells is None:
            slope, by_variance = jax.grad(self.log_density, (1, 3))(
                covariance, residual, seen, variance
            )
            precisions = slope**2 - 2 * by_variance
        else:
            slope = jax.grad(self.log_density, 1)(covariance, residual, seen, variance)
            precisions = covariance.precision_diagonal()
            if len(self.cells):
                precisions = completed_precisions(self.cells, covariance, seen, variance)
        precisions = jnp.where(seen, precisions, jnp.nan)
        return -slope / precisions, 1 / precisions


def _filter_cost(covariance: Covariance) -> tuple[float, float]:
    if covariance.links is not None or not (
        covariance.inputs.ordered and covariance.kernel.has_state_space
    ):
        return np.inf, np.inf
    steps, *sides = covariance.shape
    rank = math.prod(covariance.loadings.ranks)
    state = rank * len(
        jax.eval_shape(lambda k: k.state_space(jnp.ones(())), covariance.kernel).noise
    )
    sites = math.prod(sides)
    columns = 1 + covariance.terms * math.prod(sides)
    each = _STEP + 2 * state**2 * rank + 6 * rank**3 + 2 * max(sides) * rank**2
    each += 2 * columns * (state * rank + sites * (columns + rank))
    return steps * each, steps * (state**2 + columns * sites)


def _block_cost(covariance: Covariance, count: int) -> tuple[float, float]:
    product = math.prod(covariance.shape) * (_CELL + 4 * sum(covariance.loadings.ranks))
    if not (covariance.inputs.ordered and covariance.kernel.has_state_space):
        product += 2 * len(covariance.inputs) ** 2 * math.prod(covariance.loadings.ranks)
    return count * product + count**3, count**2


def choose_route(covariance: Covariance, is_latent: ArrayLike | None) -> Route:
    """`is_latent` marks the cells that are unseen or have errors, in any of a batch of fields.

    If it is traced, or None, then any cell may be.
    """
    cells = math.prod(covariance.shape)
    index = np.arange(cells)
    if is_latent is not None and is_concrete(is_latent):
        index = np.flatnonzero(np.reshape(is_latent, (-1, cells)).any(0))
    costs = [(None, *_filter_cost(covariance)), (index, *_block_cost(covariance, len(index)))]
    routes = [
        Route(own, operations)
        for own, operations, entries in costs
        if operations <= _MOST_OPERATIONS and entries <= _MOST_ENTRIES
    ]
    if not routes:
        shape = " x ".join(map(str, covariance.shape))
        rank = math.prod(covariance.loadings.ranks)
        raise TooLarge(
            f"The exact likelihood of the observed cells is too costly for {shape} cells at rank "
            f"{rank:,}, of which up to {len(index):,} are missing or inexact. Lower the rank, or "
            "call golfjax.observe(name, process, data) and then sample with the golfjax.JointDraw "
            "block or fit with golfjax.fit_map, which take any size."
        )
    return min(routes, key=lambda route: route.operations)
