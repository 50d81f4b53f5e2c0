"""Orthonormal loadings, kept as a Kronecker product and applied one axis at a time."""

import math
import weakref
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from . import cosines
from .checks import spoiled_if
from .eigen import eigenpairs
from .kernels import Kernel, kernel_matrix
from .points import Points, as_points
from .pytree import is_concrete, pytree, static
from .sharding import split_sites


@pytree
class Loadings:
    """One matrix with orthonormal columns for each site axis, cosine waves on `cosine_axes`."""

    matrices: tuple[Float[Array, "_sites _rank"], ...]
    cosine_axes: tuple[int, ...] = static(default=(), kw_only=True)

    @property
    def sites(self) -> tuple[int, ...]:
        return tuple(matrix.shape[-2] for matrix in self.matrices)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(matrix.shape[-1] for matrix in self.matrices)

    @property
    def full_rank(self) -> bool:
        return self.sites == self.ranks

    def _contract(
        self,
        values: Array,
        matrices: Sequence[Array],
        by_fft: Callable[[Array, int], Array] | None = None,
    ) -> Array:
        """Multiply the trailing axes of `values` by one matrix each."""
        # Each product moves its axis to the end, so after all of them the order is as it was.
        first = values.ndim - len(matrices)
        for axis, matrix in enumerate(matrices):
            is_cosine = axis in self.cosine_axes
            if by_fft and is_cosine and cosines.is_faster(self.sites[axis], self.ranks[axis]):
                values = by_fft(jnp.moveaxis(values, first, -1), matrix.shape[1])
            else:
                values = jnp.tensordot(values, matrix, (first, 0), precision="highest")
        return split_sites(values, first)

    def project(self, field: Float[Array, "..."]) -> Float[Array, "..."]:
        """From (..., *sites) to (..., *ranks)."""
        return self._contract(field, self.matrices, cosines.project)

    def expand(self, factors: Float[Array, "..."]) -> Float[Array, "..."]:
        """From (..., *ranks) to (..., *sites)."""
        return self._contract(factors, [matrix.T for matrix in self.matrices], cosines.expand)

    def expand_variances(self, variances: Float[Array, "..."]) -> Float[Array, "..."]:
        return self._contract(variances, [matrix.T**2 for matrix in self.matrices])

    def leading(self, ranks: Sequence[int]) -> "Loadings":
        kept = tuple(m[:, :rank] for m, rank in zip(self.matrices, ranks, strict=True))
        return Loadings(kept, cosine_axes=self.cosine_axes)


_NOT_ORTHONORMAL = (
    "The loadings of site axis {} do not have orthonormal columns. Orthonormalise them first, "
    "for example with jnp.linalg.qr(matrix)[0]."
)
# Traced results of `eigen_loadings`, which need no check and so no call to the host.
_EIGENVECTORS: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()


def _checked(matrix: Array, axis: int) -> Array:
    if is_concrete(matrix):
        columns = np.asarray(matrix, float)
        is_wrong = not np.allclose(
            columns.mT @ columns, np.eye(columns.shape[-1]), rtol=0, atol=1e-4
        )
        return spoiled_if(is_wrong, _NOT_ORTHONORMAL.format(axis), matrix)
    if _EIGENVECTORS.get(id(matrix)) is matrix:
        return matrix
    held = jax.lax.stop_gradient(jnp.asarray(matrix))
    gram = jnp.matmul(held.mT, held, precision="highest")
    error = jnp.abs(gram - jnp.eye(gram.shape[-1], dtype=gram.dtype)).max()
    return spoiled_if(error > 1e-3, _NOT_ORTHONORMAL.format(axis), matrix)


def as_loadings(matrices: ArrayLike | Sequence[ArrayLike] | Loadings) -> Loadings:
    """Check a user's loadings: one matrix, or a list of them for a Kronecker product."""
    if isinstance(matrices, Loadings):
        return matrices
    listed = list(matrices) if isinstance(matrices, Sequence) else [matrices]
    for axis, matrix in enumerate(listed):
        shape = np.shape(matrix)
        if len(shape) < 2 or shape[-1] > shape[-2]:
            raise ValueError(
                f"The loadings of site axis {axis} have shape {shape}. Give a matrix of shape "
                "(sites, rank) with rank <= sites, or a list with one such matrix per axis."
            )
        listed[axis] = _checked(matrix, axis)  # type: ignore[arg-type]
    return Loadings(tuple(jnp.asarray(matrix) for matrix in listed))


@partial(jax.jit, static_argnums=2)
def _leading_eigenpairs(kernel: Kernel, sites: Points, rank: int) -> tuple[Array, Array]:
    matrix = kernel_matrix(kernel, sites.values, sites.values, sites.start)
    values, vectors = eigenpairs(matrix, regular=sites.regular and kernel.is_stationary)
    return vectors[:, :rank], values[:rank]


def eigen_loadings(
    kernel: Kernel,
    coordinates: ArrayLike | Points,
    *,
    rank: int | None = None,
    mass: float | None = None,
) -> tuple[Float[Array, "sites rank"], Float[Array, " rank"]]:
    """The leading eigenvectors and eigenvalues of a kernel's matrix over the sites.

    Args:
        kernel: a kernel with scalar parameters.
        coordinates: shape (sites,), or (sites, dimensions) for scattered points.
        rank: how many to keep. The default is all of them.
        mass: instead keep the fewest whose eigenvalues make up this share of the total.
            That decides a shape, so it cannot be used under `jit`.

    Example:
        >>> sites = np.linspace(0, 1, 8)
        >>> loadings, variances = golfjax.eigen_loadings(golfjax.Matern32(0.5), sites, rank=3)
        >>> loadings.shape, variances.shape
        ((8, 3), (3,))
    """
    sites = as_points(coordinates)
    if mass is not None:
        if rank is not None or not 0 < mass <= 1:
            raise ValueError("Give either `rank`, or a `mass` above 0 and at most 1.")
        values = _leading_eigenpairs(kernel, sites, len(sites))[1]
        if not is_concrete(values):
            raise ValueError("`mass` decides a shape. Find the rank outside `jit` and pass `rank`.")
        cumulative = np.cumsum(values)
        rank = min(len(sites), int(np.searchsorted(cumulative, mass * cumulative[-1])) + 1)
    rank = len(sites) if rank is None else rank
    if not 1 <= rank <= len(sites):
        raise ValueError(f"The rank is {rank} but must be from 1 to {len(sites)}, the site count.")
    vectors, values = _leading_eigenpairs(kernel, sites, rank)
    _EIGENVECTORS[id(vectors)] = vectors
    return vectors, values


def wave_loadings(sites: Points, *, periodic: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Fixed loadings, smoothest first, and their squared wavenumbers in radians per cell."""
    size, dimensions = sites.values.shape
    if size == 1:
        return np.ones((1, 1)), np.zeros(1)
    cells = np.arange(size)
    if periodic or sites.regular:
        if periodic:
            wavenumbers = 2 * np.pi * ((cells + 1) // 2) / size
            phases = np.where((cells % 2 == 0) & (cells > 0), np.pi / 2, 0)
            waves = np.cos(np.outer(cells, wavenumbers) - phases)
        else:
            wavenumbers = np.pi * cells / size
            waves = np.cos(np.outer(cells + 0.5, wavenumbers))
        return waves / np.linalg.norm(waves, axis=0), (2 * np.sin(wavenumbers / 2)) ** 2
    if sites.ordered:
        spacing = np.asarray(sites.spacing[:-1], float)
        slopes = np.diff(np.eye(size), axis=0) * (np.median(spacing) / spacing)[:, None]
        values, vectors = np.linalg.eigh(slopes.T @ slopes)
        return vectors, np.maximum(values, 0)
    # Scattered points. Brownian motion has the spectrum wavenumber ** -(dimensions + 1), so
    # the eigenvectors of its covariance are waves, and the eigenvalues give their wavenumbers.
    points = np.asarray(sites.values, float)
    dimensions -= dimensions == 3 and np.allclose(np.linalg.norm(points, axis=1), 1)  # a sphere
    distance = np.linalg.norm(points[:, None] - points[None], axis=-1)
    centred = distance - distance.mean(0) - distance.mean(1)[:, None] + distance.mean()
    values, vectors = np.linalg.eigh(centred - 2 * distance.max())
    squared = np.maximum(-values, 1e-12 * distance.max()) ** (-2 / (dimensions + 1))
    squared[0] = 0
    return vectors, squared * math.pi / np.quantile(squared[1:], 0.75)
