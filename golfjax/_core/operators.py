"""Linear functions of a field, through which it may be read."""

import functools
import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .checks import spoiled_if
from .covariance import Field
from .pytree import pytree, static

Vector = Float[Array, " readings"]


def _between_nodes(
    axis: ArrayLike, places: Float[Array, " points"], number: int
) -> tuple[Int[Array, "2 points"], Float[Array, "2 points"]]:
    """The nodes on either side of each place, and their weights."""
    nodes = jnp.asarray(axis, places.dtype)
    if nodes.ndim != 1:
        raise ValueError(f"Axis {number} has shape {nodes.shape}. Give one coordinate for a node.")
    side = jnp.where(nodes[-1] < nodes[0], -1, 1)
    nodes = side * nodes
    places = side * places
    below = jnp.clip(jnp.searchsorted(nodes, places) - 1, 0, max(len(nodes) - 2, 0))
    above = jnp.minimum(below + 1, len(nodes) - 1)
    share = (places - nodes[below]) / jnp.where(above > below, nodes[above] - nodes[below], 1)
    message = f"Axis {number} is not in order, or repeats a node. Sort it, and the field with it."
    share = spoiled_if(~(jnp.diff(nodes) > 0).all(), message, share)
    slack = 8 * jnp.finfo(nodes.dtype).eps * jnp.abs(nodes).max()
    is_inside = (places >= nodes[0] - slack) & (places <= nodes[-1] + slack)
    message = f"Some points lie beyond the ends of axis {number}. Extend the axis, or drop them."
    share = spoiled_if(~is_inside.all(), message, share)
    return jnp.stack([below, above]), jnp.stack([1 - share, share])


@pytree
class Interpolation:
    """Reads a field between its nodes, multilinearly. Pass it as an `operator`.

    Args:
        axes: the coordinates of each of the field's axes, increasing or decreasing.
        points: of shape (n, len(axes)), within the axes' ends.

    Example:
        >>> read = golfjax.Interpolation([[0, 1], [0, 10]], [[0.5, 5.0], [1.0, 0.0]])
        >>> print(read(np.array([[0.0, 2.0], [4.0, 6.0]])))
        [3. 4.]
    """

    _cells: Int[Array, "corners points"]
    _weights: Float[Array, "corners points"]
    _shape: tuple[int, ...] = static()

    def __init__(self, axes: Sequence[ArrayLike], points: ArrayLike) -> None:
        shape = tuple(map(np.size, axes))
        with jax.ensure_compile_time_eval():
            places = jnp.asarray(points, float)
            if places.ndim != 2 or places.shape[1] != len(axes):
                raise ValueError(f"The points have shape {places.shape}. Give (n, {len(axes)}).")
            sides = [_between_nodes(axis, places[:, i], i) for i, axis in enumerate(axes)]
        cells = []
        weights = []
        for corner in itertools.product((0, 1), repeat=len(axes)):
            pairs = list(zip(sides, corner, strict=True))
            index = tuple(nodes[end] for (nodes, _), end in pairs)
            cells.append(jnp.ravel_multi_index(index, shape, mode="clip"))
            weights.append(functools.reduce(jnp.multiply, (own[end] for (_, own), end in pairs)))
        vars(self).update(_cells=jnp.stack(cells), _weights=jnp.stack(weights), _shape=shape)

    def __call__(self, field: ArrayLike) -> Float[Array, "... points"]:
        field = jnp.asarray(field)
        if field.shape[-len(self._shape) :] != self._shape:
            raise ValueError(f"The field has shape {field.shape}, but the axes {self._shape}.")
        flat = field.reshape(*field.shape[: -len(self._shape)], -1)
        return jnp.sum(self._weights * flat[..., self._cells], -2)


@pytree
class Operator:
    """A user's function as `offset` plus a linear map, whose values are flat."""

    linear: Callable[[Field], Array]  # a pytree, with whatever the function closed over
    offset: Array

    @classmethod
    def of(cls, function: Callable[[Field], ArrayLike], like: Field) -> "Operator":
        offset, linear = jax.linearize(
            lambda field: jnp.asarray(function(field), like.dtype), jnp.zeros_like(like)
        )
        probe = jax.random.normal(jax.random.key(0), like.shape, like.dtype)
        actual = function(probe) - offset
        misfit = jnp.abs(actual - linear(probe)).max()
        size = jnp.abs(actual).max() + jnp.abs(offset).max()
        is_wrong = jax.lax.stop_gradient(~(misfit <= 1e-3 * size))
        message = "The operator is not linear in the field. Linearise it, or sample the field."
        return cls(linear, spoiled_if(is_wrong, message, offset))

    def __call__(self, field: Field) -> Vector:
        return self.linear(field).ravel()

    def transpose(self, values: Vector, like: Field) -> Field:
        return jax.linear_transpose(self.__call__, like)(values)[0]
