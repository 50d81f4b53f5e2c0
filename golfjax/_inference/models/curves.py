"""Smooth curves over log squared wavenumber, set by their values at a few knots."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_KNOTS = 7


def place_knots(lowest: float, highest: float, factors: int) -> np.ndarray:
    """Closer together at high wavenumbers, where most of the factors are."""
    count = min(_KNOTS, factors)
    return highest - (highest - lowest) * np.linspace(1, 0, count) ** 1.4


def _shape_matrix(knots: np.ndarray) -> np.ndarray:
    """From values at the knots to the first value, the first slope and each change of slope."""
    values = np.eye(len(knots))
    slopes = np.diff(values, axis=0) / np.diff(knots)[:, None]
    return np.vstack([values[:1], slopes[:1], np.diff(slopes, axis=0)])


def prior_root(knots: np.ndarray) -> np.ndarray:
    """The Cholesky factor of a prior that is vague on level and slope and penalises bends."""
    spreads = np.array([3.0, 1.0, *[0.7] * len(knots)])[: len(knots)]
    return np.tril(np.linalg.inv(_shape_matrix(knots))) * spreads


def curve_basis(knots: np.ndarray, at: Float[Array, "*factors"]) -> Float[Array, "*factors knots"]:
    """Straight lines between the knots with rounded corners, so that gradients are smooth."""
    widths = (knots[2:] - knots[:-2]) / 10
    corners = zip(knots[1:-1].tolist(), widths.tolist(), strict=True)
    bends = [width * jax.nn.softplus((at - knot) / width) for knot, width in corners]
    columns = [jnp.ones_like(at), at - float(knots[0]), *bends][: len(knots)]
    return jnp.stack(columns, -1) @ jnp.asarray(_shape_matrix(knots), at.dtype)
