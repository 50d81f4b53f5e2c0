"""Learned covariances among the factors' innovations: what goes with what, beyond the kernels.

The Kalman filter turns the factors into innovations, which the kernels say are white. Lay them
out as columns along some axes, and give each band of columns a full covariance. The identity
leaves the kernels as they were, and the likelihood stays exact.

Along the steps, a column is one factor, and the links say which dates are alike. Along site axes,
a column is one frequency, and they say which sites move together, and which of them leads.
"""

import math
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, UInt

from .factors import Series
from .pytree import pytree, static


def to_columns(values: Any, axes: tuple[int, ...], xp: ModuleType = jnp) -> Any:
    """Of shape (size, columns). Along site axes they are complex, with variance 2 if white."""
    if axes != (0,):
        values = math.sqrt(2) * xp.fft.rfft(values, axis=0, norm="ortho")
    size = math.prod(values.shape[axis] for axis in axes)
    return xp.moveaxis(values, axes, range(len(axes))).reshape(size, -1)


def _from_columns(columns: Array, axes: tuple[int, ...], shape: tuple[int, ...]) -> Series:
    lengths = shape if axes == (0,) else (shape[0] // 2 + 1, *shape[1:])
    moved = [lengths[i] for i in axes] + [n for i, n in enumerate(lengths) if i not in axes]
    values = jnp.moveaxis(columns.reshape(moved), range(len(axes)), axes)
    if axes == (0,):
        return values
    return jnp.fft.irfft(values / math.sqrt(2), shape[0], axis=0, norm="ortho")


@pytree
class Links:
    """Column j has the precision weights[j]² R'R, for the triangular root R of its band.

    The bands are cut into chunks of one width, so that one product serves all. A complex root
    is kept as a real one on interleaved real and imaginary parts. Later steps are only padding.
    """

    roots: Float[Array, "bands size size"]
    weights: Float[Array, " columns"]
    bands: UInt[Array, " chunks"]
    members: UInt[Array, "chunks width"]
    places: UInt[Array, " columns"]
    axes: tuple[int, ...] = static()
    steps: int = static()

    def own_axes(self) -> "Links":
        """How many axes each array has, outside any batch."""
        return Links(3, 1, 1, 2, 1, self.axes, self.steps)  # type: ignore[arg-type]

    def _through(self, matrices: Array, values: Series, before: Any, after: Any) -> Series:
        """Multiply each column by a weight, its band's matrix, and another weight."""
        real = values[: self.steps]
        columns = to_columns(real, self.axes) * before
        if self.axes != (0,):
            columns = jnp.stack([columns.real, columns.imag], 1).reshape(-1, columns.shape[1])
        chunks = jnp.matmul(columns.T[self.members], matrices[self.bands].mT, precision="highest")
        columns = chunks.reshape(-1, len(columns))[self.places].T * after
        if self.axes != (0,):
            columns = columns[::2] + 1j * columns[1::2]
        changed = _from_columns(columns, self.axes, real.shape)
        return jnp.concatenate([changed, values[self.steps :]])

    def whiten(self, innovations: Series) -> Series:
        return self._through(self.roots, innovations, self.weights, 1)

    def whiten_transpose(self, white: Series) -> Series:
        return self._through(self.roots.mT, white, 1, self.weights)

    def solve(self, innovations: Series) -> Series:
        precisions = jnp.matmul(self.roots.mT, self.roots, precision="highest")
        return self._through(precisions, innovations, self.weights, self.weights)

    def colour(self, white: Series) -> Series:
        identity = jnp.broadcast_to(
            jnp.eye(self.roots.shape[1], dtype=white.dtype), self.roots.shape
        )
        return self._through(
            solve_triangular(self.roots, identity, lower=True), white, 1, 1 / self.weights
        )

    def mean_precision(self) -> Float[Array, "size size"]:
        """Over the columns. Of a complex one, the real part."""
        is_member = self._band_of_columns == jnp.arange(len(self.roots))[:, None]
        shares = jnp.mean(is_member * self.weights**2, 1)
        roots = self.roots if self.axes == (0,) else self.roots[..., ::2]
        return jnp.einsum("b,bki,bkj->ij", shares, roots, roots, precision="highest")

    @property
    def _band_of_columns(self) -> UInt[Array, " columns"]:
        return self.bands[self.places // self.members.shape[1]]

    def log_determinant(self) -> Float[Array, ""]:
        """Of the covariance."""
        of_bands = jnp.sum(jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)), 1)
        of_columns = of_bands[self._band_of_columns]
        return -2 * jnp.sum(of_columns + self.roots.shape[1] * jnp.log(self.weights))


def make_links(
    roots: np.ndarray, weights: np.ndarray, bands: np.ndarray, axes: tuple[int, ...], steps: int
) -> Links:
    """From each column's band. A real frequency must have the identity and a weight of 1."""
    if axes != (0,):
        roots = np.kron(roots.real, np.eye(2)) + np.kron(roots.imag, [[0, -1], [1, 0]])
    width = int(np.clip(len(bands) // (2 * len(roots)), 1, 4 * max(roots.shape[1], 16)))
    counts = np.bincount(bands, minlength=len(roots))
    chunks = -(-counts // width)
    order = np.argsort(bands, kind="stable")
    shifts = width * (np.cumsum(chunks) - chunks) - (np.cumsum(counts) - counts)
    places = np.empty(len(bands), np.uint32)
    places[order] = np.arange(len(bands)) + shifts[bands[order]]
    members = np.zeros(chunks.sum() * width, np.uint32)
    members[places] = np.arange(len(bands))
    of_chunks = np.repeat(np.arange(len(roots), dtype=np.uint32), chunks)
    arrays = roots, weights, of_chunks, members.reshape(-1, width), places
    return Links(*map(jnp.asarray, arrays), axes, steps)  # type: ignore[call-arg,arg-type]
