"""A ready-made model of standardised and sorted data, as one of the array that they came from."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from ..._core.links import Links
from ..._core.loadings import Loadings
from ..._core.points import Points, as_points
from ..._core.pytree import pytree, static
from ..distribution import GOLF
from ..observe import observe
from .base import Model
from .learned import Learned


def _is_in_order(cells: np.ndarray) -> bool:
    return np.array_equal(cells, np.arange(len(cells)))


@pytree
class InUnits:
    """array = mean + scale * the model's field, with its `cells` and site axes in another order."""

    _model: Model
    _inputs: Points
    _links: Links | None
    _mean: Array
    _scale: Array
    _cells: tuple[Int[Array, " _cells"] | None, ...]
    _order: tuple[int, ...] = static()

    @classmethod
    def of(
        cls,
        model: Model,
        learned: Learned | None,
        mean: ArrayLike,
        scale: ArrayLike,
        cells: Sequence[np.ndarray],
        order: tuple[int, ...],
    ) -> "InUnits":
        """Along each of the model's axes, `cells` has its cell for each entry of the array."""
        if learned and not _is_in_order(cells[0]):
            raise ValueError(
                "The fit has links, which need the Kalman axis in increasing order. Sort the data "
                "along it, and fit again."
            )
        inputs = model._inputs
        if not _is_in_order(cells[0]):
            inputs = as_points(np.asarray(inputs.values)[cells[0]])
        links = learned.transposed(model._ranks, order).links() if learned else None
        moved = tuple(None if _is_in_order(own) else jnp.asarray(own) for own in cells)
        return cls(model, inputs, links, jnp.asarray(mean), jnp.asarray(scale), moved, order)

    def _rearranged(self, field: Array) -> Array:
        for axis, cells in enumerate(self._cells):
            if cells is not None and field.shape[axis] > 1:
                field = field.take(cells, axis)
        return field.transpose(0, *(1 + axis for axis in self._order))

    def _loadings(self, loadings: Loadings) -> Loadings:
        pairs = zip(loadings.matrices, self._cells[1:], strict=True)
        matrices = [matrix if cells is None else matrix[cells] for matrix, cells in pairs]
        cosines = [axis for axis in loadings.cosine_axes if self._cells[1 + axis] is None]
        return Loadings(
            tuple(matrices[axis] for axis in self._order),
            cosine_axes=tuple(map(self._order.index, cosines)),
        )

    def _in_units(self, process: GOLF) -> GOLF:
        covariance, mean = process._unbatched()
        basis = covariance.trend_basis
        if basis is not None and self._cells[0] is not None:
            basis = basis[self._cells[0]]

        def by_factor(values: Array) -> Array:
            return jnp.array(values, ndmin=len(self._order)).transpose(self._order)

        return GOLF(
            self._loadings(covariance.loadings),
            jax.tree.map(by_factor, covariance.kernel),
            self._inputs,
            noise_variance=covariance.noise_variance,
            mean=self._rearranged(self._mean + self._scale * mean),
            scale=self._rearranged(self._scale * covariance.scale),
            trend_basis=basis,
        )._linked(self._links)

    @jax.jit
    def process(self, params: Mapping[str, ArrayLike]) -> GOLF:
        return self._in_units(self._model.process(params))

    def __call__(
        self, y: ArrayLike | None = None, *, marginal: Any = True, **options: Any
    ) -> Array:
        """Its sites are the parameters, and the observed "y". The keywords go to `observe`."""
        process = self._in_units(self._model._process())
        if y is not None and process.event_shape == (*np.shape(y), 1):  # one series
            y = y[:, None]  # type: ignore[index]
        return observe("y", process, y, marginal=marginal, **options)

    def __repr__(self) -> str:
        shape = self._model._shape
        lengths = shape[0], *(shape[1 + axis] for axis in self._order)
        return f"<NumPyro model of {' x '.join(map(str, lengths))} cells>"
