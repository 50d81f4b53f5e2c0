"""Coordinates, with what is known about their spacing before tracing starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .pytree import is_concrete, pytree, static


@pytree
class Points:
    """`spacing` leads from each point to the next, and has length 1 on a regular axis.

    `present` is 0 for trailing points that only pad the shape, and that the filter skips.
    """

    values: Float[Array, "n dimensions"]
    spacing: Float[Array, "#n"]
    regular: bool = static()
    ordered: bool = static()
    present: Float[Array, " n"] | None = None

    def __len__(self) -> int:
        return self.values.shape[-2]

    def padded(self, count: int) -> "Points":
        more = 0, count - len(self)
        values = np.pad(self.values, [more, (0, 0)], "edge")
        spacing = self.spacing if self.regular else np.pad(self.spacing, more, "edge")
        present = np.pad(np.ones(len(self), values.dtype), more)
        return jax.device_put(Points(values, spacing, self.regular, self.ordered, present))  # type: ignore[arg-type]


def merged(
    points: Points, new: Float[Array, "new 1"]
) -> tuple[Points, Int[Array, " n"], Int[Array, " new"]]:
    """Both sets in increasing order, and where the points of each went."""
    values = jnp.concatenate([points.values, new])
    order = jnp.argsort(values[:, 0])
    places = jnp.argsort(order)
    values = values[order]
    spacing = jnp.diff(values[:, 0], append=values[-1])
    return Points(values, spacing, False, True), places[: len(points)], places[len(points) :]


def as_points(coordinates: "ArrayLike | Points") -> Points:
    """Traced coordinates cannot be inspected, so they count as irregular and increasing."""
    if isinstance(coordinates, Points):
        return coordinates
    concrete = is_concrete(coordinates)
    xp = np if concrete else jnp
    values = xp.asarray(coordinates)
    if values.ndim not in (1, 2) or values.size == 0 or values.dtype.kind not in "fiu":
        raise ValueError(
            "Coordinates must be numbers of shape (n,) or (n, dimensions), not "
            f"{values.dtype} of shape {values.shape}. Convert dates to days first."
        )
    if values.dtype.kind != "f":
        values = values.astype(float)
    values = values.reshape(len(values), -1)
    spacing = xp.diff(values[:, 0], append=values[-1:, 0])
    regular = False
    ordered = values.shape[1] == 1
    if concrete:
        if not np.isfinite(values).all():
            raise ValueError("Coordinates hold NaN or infinity. Drop those points.")
        ordered = ordered and bool((spacing >= 0).all() or (spacing <= 0).all())
        if ordered and len(values) > 1:
            mean = spacing[:-1].mean(keepdims=True)
            rounding = 4 * np.finfo(values.dtype).eps * np.abs(values).max()
            regular = bool(np.abs(spacing[:-1] - mean).max() <= min(rounding, 1e-4 * abs(mean[0])))
            spacing = mean if regular else spacing
    return Points(*jax.device_put((values, abs(spacing))), regular, ordered)  # type: ignore[call-arg]
