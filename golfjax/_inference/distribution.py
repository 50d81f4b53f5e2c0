"""The GOLF process as a NumPyro distribution."""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from .._core.covariance import Covariance
from .._core.kernels import Kernel
from .._core.links import Links
from .._core.loadings import Loadings, as_loadings
from .._core.measurement import measure
from .._core.points import Points, as_points
from .._core.posterior import Posterior, condition
from .._core.pytree import cast, is_concrete
from .._core.sharding import split_sites
from .._core.trend import check_columns, check_each

Fields = Float[Array, "..."]


def _check_broadcasts(name: str, value: Array, shape: tuple[int, ...], meaning: str) -> None:
    if any(n not in (1, m) for n, m in zip(value.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"The {name} has shape {value.shape}, which does not broadcast against {meaning} "
            f"{shape}. Reshape it so that its last axes match."
        )


def _check_signs(kernel: Kernel, noise_variance: ArrayLike, scale: ArrayLike) -> None:
    named = [("noise_variance", noise_variance), ("scale", scale)]
    named += [(f"kernel's {path[-1].name}", v) for path, v in jax.tree.leaves_with_path(kernel)]
    for name, value in named:
        if is_concrete(value):
            smallest = np.asarray(value).min()
            if not (smallest >= 0 if name.endswith("variance") else smallest > 0):
                raise ValueError(f"The {name} holds {smallest}. It must be positive.")


class GOLF(Distribution):
    """A Gaussian orthogonal latent factor process on a lattice of shape (steps, *sites).

        y = mean + scale * (loadings @ factors + noise)

    Extra leading axes on any parameter but `inputs` and `trend_basis` are batch axes.

    Args:
        loadings: a (sites, rank) matrix with orthonormal columns, or a list with one for
            each site axis.
        kernel: the factors' covariance. Its parameters broadcast against the ranks.
        inputs: the factors' inputs, of shape (steps,) and in order for the Kalman filter.
            Unordered inputs, or shape (steps, dimensions), use dense algebra.
        noise_variance: the variance of the white noise.
        mean: broadcasts against (steps, *sites).
        scale: positive, and broadcasts against (steps, *sites).
        trend_basis: a (steps, terms) matrix. Each site gets its own coefficients on it,
            integrated out under a flat prior. `sample` and `variance` leave the trend out.
        parallel: filter by `associative_scan`. By default, chosen by platform and shape.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    pytree_data_fields = ("_parts",)

    def __init__(
        self,
        loadings: ArrayLike | Sequence[ArrayLike] | Loadings,
        kernel: Kernel,
        inputs: ArrayLike | Points,
        *,
        noise_variance: ArrayLike,
        mean: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        trend_basis: ArrayLike | None = None,
        parallel: bool | None = None,
    ) -> None:
        if not isinstance(kernel, Kernel):
            raise TypeError(f"Expected a kernel such as golfjax.Matern32(range), got {kernel!r}.")
        _check_signs(kernel, noise_variance, scale)
        basis, points = as_loadings(loadings), as_points(inputs)
        numbers: Any = noise_variance, scale, trend_basis
        dtype = jnp.result_type(float, *jax.tree.leaves((basis, kernel, numbers[:2], mean)))
        covariance = cast(Covariance(basis, kernel, points, *numbers, parallel=parallel), dtype)  # type: ignore[misc]
        centre = jnp.asarray(mean, dtype)
        shape = covariance.shape
        for leaf in jax.tree.leaves(covariance.kernel):
            _check_broadcasts("kernel parameter", leaf, basis.ranks, "the ranks")
        _check_broadcasts("mean", centre, shape, "(steps, *sites) =")
        _check_broadcasts("scale", covariance.scale, shape, "(steps, *sites) =")
        if trend_basis is not None and np.shape(trend_basis)[:-1] != shape[:1]:
            raise ValueError(
                f"The trend_basis has shape {np.shape(trend_basis)}; give ({shape[0]}, terms)."
            )
        if trend_basis is not None and is_concrete(trend_basis):
            check_columns("trend_basis", np.asarray(trend_basis, float))
        scale, centre = (jnp.array(x, ndmin=len(shape)) for x in (covariance.scale, centre))
        self._parts = dataclasses.replace(covariance, scale=scale), centre
        super().__init__(self._batch_of_parts(), shape)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def _own_axes(self) -> list[int]:
        """For each leaf, how many of its last axes are not batch axes."""
        covariance, _ = self._parts
        ndim = len(covariance.shape)
        axes = dataclasses.replace(
            jax.tree.map(lambda _: 2, covariance),
            kernel=jax.tree.map(lambda _: ndim - 1, covariance.kernel),
            inputs=dataclasses.replace(jax.tree.map(lambda _: 1, covariance.inputs), values=2),  # type: ignore[arg-type]
            noise_variance=0,
            links=jax.tree.map(jnp.ndim, covariance.links),
            scale=ndim,
        )
        return jax.tree.leaves((axes, ndim))

    def _leaf_batches(self) -> list[tuple[int, ...]]:
        pairs = zip(jax.tree.leaves(self._parts), self._own_axes(), strict=True)
        return [leaf.shape[: max(leaf.ndim - own, 0)] for leaf, own in pairs]

    def _batch_of_parts(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*self._leaf_batches())

    def _map(self, function: Callable[[Covariance, Array, Array], Array], values: Fields) -> Array:
        """Broadcast function(covariance, mean, field) over the batches of parameters and values."""
        ndim = len(self.event_shape)
        if values.shape[-ndim:] != self.event_shape:
            raise ValueError(
                f"The value has shape {values.shape}, but the process has (steps, *sites) = "
                f"{self.event_shape}. Put the axis of the inputs first."
            )
        leaves, structure = jax.tree.flatten((*self._parts, values))
        batches = [*self._leaf_batches(), values.shape[:-ndim]]
        batch = jnp.broadcast_shapes(*batches)
        if not batch:
            return function(*self._parts, split_sites(values))
        for i, (leaf, own_batch) in enumerate(zip(leaves, batches, strict=True)):
            if own_batch:
                own = leaf.shape[len(own_batch) :]
                leaves[i] = jnp.broadcast_to(leaf, batch + own).reshape(math.prod(batch), *own)
        mapped = jax.vmap(
            lambda *leaves: function(*jax.tree.unflatten(structure, leaves)),
            [0 if own_batch else None for own_batch in batches],
        )(*leaves)
        return mapped.reshape(batch + mapped.shape[1:])

    def _linked(self, links: Links | None) -> "GOLF":
        covariance, mean = self._parts
        linked = copy.copy(self)
        linked._parts = dataclasses.replace(covariance, links=cast(links, mean.dtype)), mean
        return linked

    def _as_field(self, values: ArrayLike) -> Array:
        return jnp.asarray(values, self._parts[1].dtype)

    def _unbatched(self) -> tuple[Covariance, Array]:
        """The covariance and the mean of a single process."""
        if self._batch_of_parts():
            raise ValueError(
                f"This needs a single process, not a batch of shape {self._batch_of_parts()}. "
                "Use jax.vmap over the function that builds it."
            )
        return self._parts

    def log_prob(self, value: ArrayLike) -> Array:
        """The exact log density of a complete field."""
        if is_concrete(value) and np.isnan(value).any():
            raise ValueError(
                "The data hold NaN, and log_prob needs a complete field. Declare the site with "
                "golfjax.observe(name, process, data), and draw its missing cells with the "
                "golfjax.JointDraw block or fit with golfjax.fit_map."
            )
        return self._map(lambda c, mean, y: c.log_density(y - mean), self._as_field(value))

    def colour(self, white: ArrayLike) -> Fields:
        """The non-centred form: map standard normal values of the event's shape to a draw."""
        return self._map(lambda c, mean, z: mean + c.colour(z), self._as_field(white))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Fields:
        return self.colour(jax.random.normal(key, self.shape(sample_shape), self._parts[1].dtype))

    @property
    def mean(self) -> Fields:
        return jnp.broadcast_to(self._parts[1], self.shape())

    @property
    def variance(self) -> Fields:
        return self._map(lambda covariance, _, __: covariance.variance(), self.mean)

    def condition(
        self, data: ArrayLike, *, error: ArrayLike | None = None, tolerance: float | None = None
    ) -> Posterior:
        """The posterior given `data`, which has NaN in its gaps.

        `error` is the standard error of each observation, on top of the process's own noise.
        `tolerance` bounds the solver's error in conditional standard deviations. The default
        is 1e-6 in float64 and 1e-2 in float32.
        """
        field = self._as_field(data)
        if field.shape != self.event_shape:
            raise ValueError(f"The data have shape {field.shape}; expected {self.event_shape}.")
        covariance, mean = self._unbatched()
        if covariance.trend_basis is not None and is_concrete((field, covariance.trend_basis)):
            seen = ~np.isnan(field).reshape(len(field), -1).T
            check_each(
                "trend", "site", np.asarray(covariance.trend_basis, float), seen, field.shape[1:]
            )
        if tolerance is None:
            tolerance = 1e-6 if field.dtype == jnp.float64 else 1e-2
        return condition(covariance, mean, measure(split_sites(field), error), tolerance)
