"""Coordinates, with what is known about their spacing before tracing starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int

from .pytree import is_concrete, pytree, static

# Points that start nearer to zero than this, such as those of the unit sphere, stay as they are.
_NEAR = 10


@pytree
class Points:
    """`spacing` leads from each point to the next, and has length 1 on a regular axis.

    The `values` count from an `origin`, so that times such as Unix's keep their digits in float32.
    `present` is 0 for trailing points that only pad the shape, and that the filter skips.
    """

    values: Float[Array, "n dimensions"]
    spacing: Float[Array, "#n"]
    regular: bool = static()
    ordered: bool = static()
    origin: Float[Array, " dimensions"] | None = None
    present: Float[Array, " n"] | None = None

    def __len__(self) -> int:
        return self.values.shape[-2]

    @property
    def start(self) -> Float[Array, " dimensions"]:
        """Where a kernel that is not stationary begins."""
        return self.values.min(0)

    def place(self, coordinates: ArrayLike, dtype: DTypeLike) -> Float[Array, "new dimensions"]:
        """Other points, counted from the same origin."""
        xp = np if is_concrete(coordinates) else jnp
        values = xp.asarray(coordinates, float)
        values = values[:, None] if values.ndim == 1 else values
        dimensions = self.values.shape[-1]
        if values.ndim != 2 or values.shape[1] != dimensions:
            raise ValueError(f"The new points have shape {values.shape}. Give (new, {dimensions}).")
        if self.origin is None:
            return jnp.asarray(values, dtype)
        leading = values.astype(np.float32)
        return (jnp.asarray(leading, dtype) - self.origin) + jnp.asarray(values - leading, dtype)

    def padded(self, count: int) -> "Points":
        more = 0, count - len(self)
        values = np.pad(self.values, [more, (0, 0)], "edge")
        spacing = self.spacing if self.regular else np.pad(self.spacing, more, "edge")
        present = np.pad(np.ones(len(self), values.dtype), more)
        values, spacing, present = jax.device_put((values, spacing, present))
        return Points(values, spacing, self.regular, self.ordered, self.origin, present)


def merged(
    points: Points, new: Float[Array, "new 1"]
) -> tuple[Points, Int[Array, " n"], Int[Array, " new"]]:
    """Both sets in increasing order, and where the points of each went."""
    values = jnp.concatenate([points.values, new])
    order = jnp.argsort(values[:, 0])
    places = jnp.argsort(order)
    values = values[order]
    spacing = jnp.diff(values[:, 0], append=values[-1])
    return (
        Points(values, spacing, False, True, points.origin),
        places[: len(points)],
        places[len(points) :],
    )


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
    origin = None
    if concrete and np.abs(values.min(0)).max() > max(np.ptp(values, axis=0).max(), _NEAR):
        origin = values.min(0).astype(np.float32).astype(values.dtype)
        values = values - origin
    return jax.device_put(Points(values, abs(spacing), regular, ordered, origin))  # type: ignore[arg-type]
