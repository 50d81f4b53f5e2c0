"""Loops along the Kalman axis: one step after another, or in logarithmic depth."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from . import small
from .devices import is_accelerated
from .kernels import Dynamics
from .small import Matrix, Vector

LinearStep = Callable[[Vector, Any, Array], tuple[Vector, Array]]


def prefers_parallel(steps: int, factors: int) -> bool:
    """Whether an accelerator would sit idle in a sequential loop. The rule is not measured."""
    return is_accelerated() and steps >= 64 and factors <= 16_384


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: PyTree,
    inputs: PyTree,
    like: Float[Array, "steps *factors"],
    *,
    reverse: bool = False,
) -> tuple[Any, Any]:
    """`lax.scan` over leaves that broadcast against `like`, slicing only those that vary."""
    leaves, structure = jax.tree.flatten(inputs)
    varies = [jnp.ndim(leaf) == like.ndim and len(leaf) > 1 for leaf in leaves]
    fixed = [leaf[0] if jnp.ndim(leaf) == like.ndim else leaf for leaf in leaves]

    # Recomputing a step in the backward pass is cheaper than storing its intermediates.
    def body(carry: Any, slices: list[Array | None]) -> tuple[Any, Any]:
        merged = [f if s is None else s for f, s in zip(fixed, slices, strict=True)]
        return step(carry, jax.tree.unflatten(structure, merged))

    return lax.scan(
        jax.checkpoint(body, prevent_cse=False),
        carry,
        [leaf if vary else None for leaf, vary in zip(leaves, varies, strict=True)],
        length=len(like),
        reverse=reverse,
    )


def linear_scan(
    step: LinearStep,
    size: int,
    parameters: PyTree,
    values: Float[Array, "steps *factors"],
    *,
    parallel: bool,
    reverse: bool = False,
) -> Float[Array, "steps *factors"]:
    """The outputs of a recursion that starts at zero and is linear in state and values."""
    if not parallel:
        start = (jnp.zeros_like(values[0]),) * size
        return scan(lambda s, x: step(s, *x), start, (parameters, values), values, reverse=reverse)[
            1
        ]

    # `step` is elementwise, so it can show its affine map for all steps in one call.
    zero = jnp.zeros_like(values)
    units = small.build(size, lambda i, j: zero + float(i == j))
    columns = tuple(step(unit, parameters, zero)[0] for unit in units)
    offset = step((zero,) * size, parameters, values)[0]

    def compose(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return _times(second[0], first[0]), _times(second[0], first[1]) + second[1]

    maps = small.stack(small.transpose(columns), zero), jnp.stack(offset, -1)[..., None]
    after = lax.associative_scan(compose, maps, reverse=reverse)[1][..., 0]
    before = jnp.roll(after, -1 if reverse else 1, 0).at[-1 if reverse else 0].set(0)
    return step(tuple(jnp.moveaxis(before, -1, 0)), parameters, values)[1]


def _times(a: Float[Array, "... i k"], b: Float[Array, "... k j"]) -> Float[Array, "... i j"]:
    # Elementwise: a matrix unit gains nothing at this size, and may round to fewer bits.
    return jnp.sum(a[..., None] * b[..., None, :, :], -2)


def parallel_covariances(space: Dynamics, noise_variance: Float[Array, "steps *factors"]) -> Matrix:
    """The filter's predicted state covariances, by composing its Riccati maps associatively."""
    size = len(space.transition)
    transition, noise, stationary = (
        small.stack(matrix, noise_variance)
        for matrix in (space.transition, space.noise, space.initial)
    )
    read = jnp.array([[i in space.outputs for i in range(size)]], noise_variance.dtype)
    identity = jnp.eye(size, dtype=read.dtype)

    # Element t moves from step t - 1 to step t and observes it.
    arrive = jnp.roll(transition, 1, 0).at[0].set(0)
    spread = jnp.roll(noise, 1, 0).at[0].set(stationary[0])
    cross = _times(spread, read.mT)
    variance = _times(read, cross) + noise_variance[..., None, None]
    seen = _times(read, arrive)
    elements = (
        arrive - cross * seen / variance,
        spread - cross * cross.mT / variance,
        seen.mT * seen / variance,
    )

    def compose(first: tuple[Array, ...], second: tuple[Array, ...]) -> tuple[Array, ...]:
        move1, covariance1, information1 = first
        move2, covariance2, information2 = second
        shrink = jnp.linalg.inv(identity + _times(covariance1, information2))
        moved = _times(shrink, move1)
        return (
            _times(move2, moved),
            _times(_times(move2, _times(shrink, covariance1)), move2.mT) + covariance2,
            _times(moved.mT, _times(information2, move1)) + information1,
        )

    filtered = lax.associative_scan(compose, elements)[1]
    predicted = _times(_times(arrive, jnp.roll(filtered, 1, 0)), arrive.mT) + spread
    return small.symmetric(size, lambda i, j: predicted[..., i, j])
