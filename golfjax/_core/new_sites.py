"""Sites that the loadings do not have: their rows, and the part of the field that is new there."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .covariance import Covariance, Field
from .factors import Inputs
from .kernels import Kernel, kernel_diagonal, kernel_matrix
from .loadings import Loadings, eigen_loadings
from .points import as_points
from .pytree import pytree


@pytree
class Rows:
    """Nyström's `matrix`. The sites' kernel at the `points`, less `known` times its transpose, is
    the covariance of the remainder. `total` is the sum of the eigenvalues that were kept."""

    matrix: Float[Array, "new rank"]
    kernel: Kernel
    points: Float[Array, "new dimensions"]
    start: Float[Array, " dimensions"]
    known: Float[Array, "new sites"]
    total: Float[Array, ""]

    def remainder_variances(self) -> Float[Array, " new"]:
        prior = kernel_diagonal(self.kernel, self.points, self.start)
        return jnp.maximum(prior - jnp.sum(self.known**2, 1), 0) / self.total

    def remainder_root(self) -> Float[Array, "new new"]:
        prior = kernel_matrix(self.kernel, self.points, self.points, self.start)
        remainder = prior - jnp.matmul(self.known, self.known.T, precision="highest")
        values, vectors = jnp.linalg.eigh(remainder / self.total)
        return vectors * jnp.sqrt(jnp.maximum(values, 0))

    def __getitem__(self, index: Any) -> Any:
        """A choice of sites keeps its remainder."""
        rows = index[0] if isinstance(index, tuple) else index
        matrix = self.matrix[index]
        if matrix.shape[1:] != self.matrix.shape[1:] or rows is Ellipsis or rows is None:
            return matrix
        return dataclasses.replace(
            self, matrix=matrix, points=self.points[rows], known=self.known[rows]
        )

    def __jax_array__(self) -> Array:
        return self.matrix

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.matrix, dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "matrix":
            raise AttributeError(name)
        return getattr(self.matrix, name)


def _of_the_matrix(name: str) -> Any:
    return lambda rows, *others: getattr(rows.matrix, name)(*others)


for _operator in ("add", "sub", "mul", "truediv", "matmul", "pow"):
    for _name in (f"__{_operator}__", f"__r{_operator}__"):
        setattr(Rows, _name, _of_the_matrix(_name))
for _name in ("len", "iter", "neg", "abs", "lt", "le", "gt", "ge", "repr"):
    setattr(Rows, f"__{_name}__", _of_the_matrix(f"__{_name}__"))


def loadings_at(
    kernel: Kernel, coordinates: ArrayLike, new: ArrayLike, *, rank: int | None = None
) -> Rows:
    """The rows that `eigen_loadings` implies for new sites, by Nyström's extension.

    Pass them to `Posterior.at`. The model does not change, so neither do its old sites. The result
    acts as an array, and also carries what the old sites leave unknown at the new ones.

    Args:
        kernel, coordinates, rank: as they were given to `eigen_loadings`.
        new: shape (new,), or (new, dimensions).

    Example:
        >>> golfjax.loadings_at(golfjax.Matern32(0.5), np.linspace(0, 1, 8), [0.3, 1.1]).shape
        (2, 8)
    """
    sites = as_points(coordinates)
    kept = eigen_loadings(kernel, sites, rank=rank)[1]
    vectors, values = eigen_loadings(kernel, sites)
    points = sites.place(new, values.dtype)
    cross = kernel_matrix(kernel, points, sites.values, sites.start)
    projected = jnp.matmul(cross, vectors, precision="highest")
    matrix = projected[:, : len(kept)] / kept
    return Rows(matrix, kernel, points, sites.start, projected / jnp.sqrt(values), kept.sum())


@pytree
class Remainder:
    """The field at new sites that is independent of every old one. An axis may have none.

    Along an axis, it has the variance that the factors have for each unit of eigenvalue, and the
    correlation of the roughest. For a separable kernel that is exact.
    """

    loadings: Loadings
    rows: tuple[Rows | None, ...]

    def _terms(self) -> Iterator[tuple[int, ...]]:
        """One for each set of axes along which the field is new."""
        axes = [axis for axis, rows in enumerate(self.rows) if rows is not None]
        for count in range(len(axes)):
            yield from itertools.combinations(axes, count + 1)

    def _replaced(self, matrices: dict[int, Array]) -> Loadings:
        return Loadings(tuple(matrices.get(i, own) for i, own in enumerate(self.loadings.matrices)))

    def variance(self, covariance: Covariance, inputs: Inputs) -> Field:
        variances = covariance.factor_variances(inputs)
        sds = {
            i: jnp.sqrt(r.remainder_variances())[:, None]
            for i, r in enumerate(self.rows)
            if r is not None
        }
        total = jnp.zeros((), variances.dtype)
        for axes in self._terms():
            summed = variances.sum([1 + axis for axis in axes], keepdims=True)
            total += self._replaced({axis: sds[axis] for axis in axes}).expand_variances(summed)
        return total

    def sample(self, covariance: Covariance, inputs: Inputs, key: PRNGKeyArray) -> Field:
        variances = covariance.factor_variances(inputs)
        roots = {i: rows.remainder_root() for i, rows in enumerate(self.rows) if rows is not None}
        total = jnp.zeros((), variances.dtype)
        for number, axes in enumerate(self._terms()):
            loadings = self._replaced({axis: roots[axis] for axis in axes})
            kernel = jax.tree.map(lambda leaf, axes=axes: _last(leaf, axes), covariance.kernel)
            roughest = dataclasses.replace(covariance, loadings=loadings, kernel=kernel)
            draw = roughest.process.simulate(jax.random.fold_in(key, number), inputs)[1]
            own = roughest.factor_variances(inputs)
            summed = variances.sum([1 + axis for axis in axes], keepdims=True)
            total += loadings.expand(draw * jnp.sqrt(summed / jnp.where(own > 0, own, 1)))
        return total


def _last(parameter: Array, axes: Sequence[int]) -> Array:
    return parameter[
        tuple(slice(-1, None) if i in axes else slice(None) for i in range(parameter.ndim))
    ]
