"""Preconditioned conjugate gradients in float32, refined to the working precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from .pytree import cast

Operator = Callable[[PyTree], PyTree]

# How far one float32 pass is trusted to reduce a residual before it is recomputed.
_TRUSTED_REDUCTION = 1e-4


class SolveReport(NamedTuple):
    """`residual` estimates the error per unknown, in conditional standard deviations."""

    residual: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def _dot(a: PyTree, b: PyTree) -> Float[Array, ""]:
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda x, y: jnp.sum(x * y), a, b))


def _add_scaled(a: PyTree, weight: Any, b: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: x + weight * y.astype(x.dtype), a, b)


def conjugate_gradients(
    multiply: Operator,
    rough_multiply: Operator,
    rough_precondition: Operator,
    target: PyTree,
    *,
    rough_type: DTypeLike,
    unknowns: Array,
    tolerance: float,
    max_iterations: int,
) -> tuple[PyTree, SolveReport]:
    """Solve multiply(x) = target. The two rough operators take and return `rough_type`.

    Convergence is judged on the exact residual r, by r' M r for the preconditioner M. Unlike
    r' r, that weighs the smooth errors deep inside a gap at their true size. It is compared
    with the number of unknowns, which is its size for a draw, or its first value if smaller.
    """

    def iterate(state: Any) -> Any:
        step, residual, direction, size, count = state
        image = rough_multiply(direction)
        length = size / _dot(direction, image)
        residual = _add_scaled(residual, -length, image)
        smoothed = rough_precondition(residual)
        new_size = _dot(residual, smoothed)
        step = _add_scaled(step, length, direction)
        return (
            step,
            residual,
            _add_scaled(smoothed, new_size / size, direction),
            new_size,
            count + 1,
        )

    def refine(state: Any) -> Any:
        solution, residual, _, reference, count, _ = state
        direction = rough_precondition(residual)
        size = _dot(residual, direction)
        reference = jnp.where(count == 0, jnp.minimum(reference, size), reference)
        enough = tolerance**2 * reference
        # Aim a little low, so that the exact residual passes at the first check.
        goal = jnp.maximum(0.9 * enough, size * _TRUSTED_REDUCTION**2)
        step, *_, new_count = lax.while_loop(
            lambda inner: (size > enough) & (inner[3] > goal) & (inner[4] < max_iterations),
            iterate,
            (jax.tree.map(jnp.zeros_like, residual), residual, direction, size, count),
        )
        moved, solution = new_count > count, _add_scaled(solution, 1, step)
        residual = lax.cond(
            moved,
            lambda: cast(_add_scaled(target, -1, multiply(solution)), rough_type),
            lambda: residual,
        )
        return solution, residual, size, reference, new_count, moved

    zero, first = jax.tree.map(jnp.zeros_like, target), cast(target, rough_type)
    start = (
        zero,
        first,
        jnp.zeros((), rough_type),
        unknowns.astype(rough_type),
        jnp.int32(0),
        jnp.bool(True),
    )
    solution, _, size, reference, count, _ = lax.while_loop(lambda state: state[-1], refine, start)
    relative = jnp.where(size == 0, 0, jnp.sqrt(size / reference)).astype(jnp.float32)
    return solution, SolveReport(relative, count, relative <= tolerance)
