"""Preconditioned conjugate gradients that bound their own error.

For the precision A, the preconditioner M and a residual r, the error e obeys

    e'A e ≤ r'M r / λ,

where λ is the least eigenvalue of MA. By Cauchy and Schwarz, the root of e'A e in turn bounds
the error of every unknown, and of every sum of them, in its own standard deviations. So a poor
preconditioner costs iterations, and never accuracy.

λ is estimated by the least Ritz value (Meurant and Tichý), which reaches it from above. A slow
direction shows there late, so a solve that knows no λ from an earlier one goes well beyond its
tolerance to find it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._core.pytree import cast
from ..protocol import Effort, Goal, SolveReport

Operator = Callable[[PyTree], PyTree]
Scalar = Float[Array, ""]

# How far one rough pass is trusted to reduce a residual before it is recomputed.
_TRUSTED_REDUCTION = 1e-4
# Over a smaller reduction than this, the residual need not fall.
_SHORT_PASS = 10
# A direction can hide only if it is slower than all others by the square of this.
_EXPLORATION = 10


class _Ritz(NamedTuple):
    """The inverse Rayleigh quotients of the slowest known mix of directions and of the last one."""

    slowest: Scalar
    last: Scalar
    overlap: Scalar
    length: Scalar

    def extended(self, length: Scalar, ratio: Scalar) -> "_Ritz":
        """With one more direction: the larger eigenpair of a 2 x 2 problem."""
        growth = ratio * length / self.length
        cross = jnp.sqrt(growth) * self.overlap
        own = growth * self.last + length
        angle = jnp.arctan2(2 * cross, self.slowest - own) / 2
        slowest = (self.slowest + own + jnp.hypot(self.slowest - own, 2 * cross)) / 2
        slowest = jnp.fmax(slowest, self.slowest)  # a residual of zero tells nothing
        return _Ritz(slowest, own, jnp.cos(angle) * cross + jnp.sin(angle) * own, length)


class _Pass(NamedTuple):
    """Rough iterations from one exact residual. A `size` is r'M r, and `first` is the exact one."""

    step: PyTree
    residual: PyTree
    direction: PyTree
    size: Scalar
    first: Scalar
    ritz: _Ritz
    steps: Int[Array, ""]


class _Progress(NamedTuple):
    solution: PyTree
    by_product: PyTree
    size: Scalar
    initial: Scalar
    ritz: Scalar
    iterations: Int[Array, ""]
    is_over: Bool[Array, ""]


def dot(a: PyTree, b: PyTree) -> Scalar:
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda x, y: jnp.sum(x * y), a, b))


def _add_scaled(a: PyTree, weight: Any, b: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: x + weight * y.astype(x.dtype), a, b)


def _iterate(multiply: Operator, precondition: Operator, state: _Pass) -> _Pass:
    smoothed = precondition(state.residual)
    size = dot(state.residual, smoothed)
    ratio = size / state.size
    direction = _add_scaled(smoothed, ratio, state.direction)
    image = multiply(direction)
    length = jnp.where(size == 0, 0, size / dot(direction, image))
    return _Pass(
        _add_scaled(state.step, length, direction),
        _add_scaled(state.residual, -length, image),
        direction,
        size,
        jnp.where(state.steps == 0, size, state.first),
        state.ritz.extended(length, ratio),
        state.steps + 1,
    )


def conjugate_gradients(
    residual_at: Callable[[PyTree], tuple[PyTree, PyTree]],
    multiply: Operator,
    precondition: Operator,
    zeros: tuple[PyTree, PyTree],
    rough_type: DTypeLike,
    goal: Goal,
) -> tuple[PyTree, PyTree, SolveReport, Effort]:
    """The root of `residual_at`, and the by-product which that returns beside the residual.

    `zeros` are shaped like those two. The operators work in `rough_type`, and convergence is
    judged on an exact residual alone, unless the goal is trusted.
    """
    tolerance, known = (jnp.asarray(x, rough_type) for x in (goal.tolerance, goal.least_eigenvalue))
    aim = jnp.where(jnp.isinf(known), tolerance / _EXPLORATION, tolerance)
    zero = jnp.zeros((), rough_type)
    infinity = jnp.full((), jnp.inf, rough_type)

    def least(ritz: Scalar) -> Scalar:
        return jnp.minimum(known, 1 / ritz)

    def refine(progress: _Progress) -> _Progress:
        residual, by_product = residual_at(progress.solution)
        left = goal.max_iterations - progress.iterations

        def enough(state: _Pass) -> Scalar:
            return aim**2 * least(state.ritz.slowest)

        def goes_on(state: _Pass) -> Bool[Array, ""]:
            target = jnp.maximum(enough(state), state.first * _TRUSTED_REDUCTION**2)
            return (state.steps == 0) | ((state.size > target) & (state.steps < left))

        rough = cast(residual, rough_type)
        still = jax.tree.map(jnp.zeros_like, rough)
        ritz = _Ritz(progress.ritz, zero, zero, infinity)
        start = _Pass(still, rough, still, infinity, infinity, ritz, jnp.int32(0))
        end = lax.while_loop(goes_on, lambda s: _iterate(multiply, precondition, s), start)
        # With no gain, rounding has the last word. But a short pass can also lose by chance.
        was_short = progress.size < _SHORT_PASS**2 * enough(end)
        is_within = end.first <= tolerance**2 * least(end.ritz.slowest)
        gains = (end.first < progress.size) | (was_short & ~is_within)
        is_trusted = jnp.logical_and(goal.is_trusted, end.size <= enough(end))
        size = jnp.where(is_trusted, end.size, end.first)
        return _Progress(
            _add_scaled(progress.solution, 1, end.step),
            by_product,
            size,
            jnp.where(progress.iterations == 0, end.first, progress.initial),
            end.ritz.slowest,
            progress.iterations + end.steps,
            ~((size > enough(end)) & gains & (left > 0)),
        )

    start = _Progress(*zeros, infinity, infinity, zero, jnp.int32(0), jnp.bool(False))
    end = lax.while_loop(lambda progress: ~progress.is_over, refine, start)
    bound = jnp.where(end.size == 0, 0, jnp.sqrt(end.size / least(end.ritz)))
    report = SolveReport(bound.astype(jnp.float32), end.iterations, bound <= tolerance)
    # An old estimate fades, so that a chain can leave parameters at which solves were slow.
    eigenvalue = jnp.minimum(1 / end.ritz, 2 * known)
    decades = jnp.fmax(jnp.log10(end.initial / end.size) / 2, 0.3)
    effort = cast(Effort(eigenvalue, end.iterations / decades), jnp.float32)
    return end.solution, end.by_product, report, effort
