"""The GOLF process as a NumPyro distribution."""

import copy
import dataclasses
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution, constraints

from .._core.checks import spoiled_if
from .._core.covariance import Covariance
from .._core.kernels import Kernel
from .._core.links import Links
from .._core.loadings import Loadings, as_loadings
from .._core.points import Points, as_points
from .._core.pytree import brief, cast, is_concrete, unfolded
from .._core.sharding import split_sites
from .._core.trend import check_columns, check_each
from .._solvers.conditioning import condition, laplace_posterior, usual_tolerance
from .._solvers.measurement import measure, with_nan
from .._solvers.posterior import Posterior
from .batch import Batch
from .likelihoods import Likelihood, cell_by_cell, check_likelihood
from .marginal import Marginal, as_one_event, is_over_cells
from .through import Through

Fields = Float[Array, "..."]


def _check_broadcasts(name: str, value: Array, shape: tuple[int, ...], meaning: str) -> None:
    if any(n not in (1, m) for n, m in zip(value.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"The {name} has shape {value.shape}, which does not broadcast against {meaning} "
            f"{shape}. Reshape it so that its last axes match."
        )


def _check_signs(kernel: Kernel, noise_variance: ArrayLike, scale: ArrayLike) -> None:
    named = [("noise_variance", noise_variance), ("scale", scale)]
    for path, value in jax.tree.leaves_with_path(kernel):
        if (name := getattr(path[-1], "name", None)) is not None:  # else an entry of a matrix
            named.append((f"kernel's {name}", value))
    for name, value in named:
        if is_concrete(value):
            smallest = np.asarray(value).min()
            if not (smallest >= 0 if name.endswith("variance") else smallest > 0):
                raise ValueError(f"The {name} holds {smallest}. It must be positive.")


def _in_order(points: Points, kernel: Kernel, is_traced: bool) -> Points:
    """Traced inputs were taken to be in order, and a kernel with a start needs them to increase."""
    if not (points.ordered and kernel.has_state_space) or (kernel.is_stationary and not is_traced):
        return points
    with jax.ensure_compile_time_eval():
        steps = jnp.diff(points.values[:, 0])
        is_wrong = (steps < 0).any() & ((steps > 0).any() | (not kernel.is_stationary))
    message = "The inputs are not in increasing order. Sort them, and the data with them."
    return dataclasses.replace(points, spacing=spoiled_if(is_wrong, message, points.spacing))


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
        noise_variance: of the white noise, the same at every site. `error=` adds a cell's own.
        mean: broadcasts against (steps, *sites).
        scale: positive, and broadcasts against (steps, *sites).
        trend_basis: a (steps, terms) matrix. Each site gets its own coefficients on it,
            integrated out under a flat prior. `sample` and `variance` leave the trend out.
        parallel: filter by `associative_scan`. By default, chosen by platform and shape.

    Example:
        >>> process = golfjax.GOLF(np.eye(1), golfjax.Matern12(5), np.arange(3), noise_variance=0.1)
        >>> process.sample(jax.random.key(0), (4,)).shape
        (4, 3, 1)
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
        basis = as_loadings(loadings)
        is_traced = not (isinstance(inputs, Points) or is_concrete(inputs))
        with jax.ensure_compile_time_eval():
            points = as_points(inputs)
        points = _in_order(points, kernel, is_traced)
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
        # With all their own axes, no axis that `vmap` or `scan` adds can be taken for one of them.
        kernel = jax.tree.map(lambda x: jnp.array(x, ndmin=len(basis.ranks)), covariance.kernel)
        is_noiseless = is_concrete(noise_variance) and not np.any(noise_variance)
        changes: Any = {"kernel": kernel, "scale": scale, "is_noiseless": is_noiseless}
        self._parts = dataclasses.replace(covariance, **changes), centre
        super().__init__(self.batch_shape, shape)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """Read from the arrays, since `vmap` and `scan` change those alone."""
        return jnp.broadcast_shapes(*self._leaf_batches())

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
            links=covariance.links and covariance.links.own_axes(),
            scale=ndim,
        )
        return jax.tree.leaves((axes, ndim))

    def _leaf_batches(self) -> list[tuple[int, ...]]:
        pairs = zip(jax.tree.leaves(self._parts), self._own_axes(), strict=True)
        return [leaf.shape[: max(leaf.ndim - own, 0)] for leaf, own in pairs]

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if shape[-len(self.event_shape) :] != self.event_shape:
            raise ValueError(
                f"The data have shape {shape}, but the process has (steps, *sites) = "
                f"{self.event_shape}. Put the axis of the inputs first."
            )

    def _batch(self, *fields: Fields) -> Batch:
        self._check_shape(fields[0].shape)
        others = [field.shape[: -self.event_dim] for field in fields]
        return Batch(jnp.broadcast_shapes(self.batch_shape, *others), self.event_shape)

    def _flat_covariance(self, batch: Batch) -> Covariance:
        leaves, structure = jax.tree.flatten(self._parts[0])
        pairs = zip(leaves, self._own_axes(), strict=False)
        return jax.tree.unflatten(structure, [batch.flat(leaf, own) for leaf, own in pairs])

    def _map(self, function: Callable[..., Any], *fields: Fields) -> Any:
        """Broadcast function(covariance, mean, *fields) over the batches of all of them."""
        batch = self._batch(*fields)
        if not batch.shape:
            return function(*self._parts, *map(split_sites, fields))
        leaves, structure = jax.tree.flatten((*self._parts, *fields))
        own_axes = [*self._own_axes(), *[self.event_dim] * len(fields)]
        # What the batch shares is not copied, so that its work is done once.
        axes = [0 if leaf.ndim > own else None for leaf, own in zip(leaves, own_axes, strict=True)]
        for number, own in enumerate(own_axes):
            if axes[number] is not None:
                leaves[number] = batch.flat(leaves[number], own)
        mapped = jax.vmap(lambda *own: function(*jax.tree.unflatten(structure, own)), axes)
        return jax.tree.map(batch.shaped, mapped(*leaves))

    def _linked(self, links: Links | None) -> "GOLF":
        covariance, mean = self._parts
        linked = copy.copy(self)
        linked._parts = dataclasses.replace(covariance, links=cast(links, mean.dtype)), mean
        return linked

    def _as_field(self, values: ArrayLike) -> Array:
        return jnp.asarray(unfolded(self._as_constant(values)))

    def _as_constant(self, values: ArrayLike) -> Array:
        """Concrete values stay concrete, even under `jit`."""
        with jax.ensure_compile_time_eval():
            return jnp.asarray(with_nan(values), self._parts[1].dtype)

    def _unbatched(self) -> tuple[Covariance, Array]:
        """The covariance and the mean of a single process."""
        if self.batch_shape:
            raise ValueError(
                f"This needs a single process, not a batch of shape {self.batch_shape}. "
                "Use jax.vmap over the function that builds it, or in a model, "
                "golfjax.observe(..., marginal=True)."
            )
        return self._parts

    def _warn_of_noise_by_site(self, shape: tuple[int, ...]) -> None:
        noise = self._parts[0].noise_variance.shape
        ndim = len(self.event_shape)
        fits = all(n in (1, m) for n, m in zip(noise[::-1], self.event_shape[::-1], strict=False))
        if len(shape) == ndim and len(noise) <= ndim and math.prod(noise) > 1 and fits:
            warnings.warn(
                f"A noise_variance of shape {noise} makes a batch of processes, and each is scored "
                "on the whole field. For a noise at each site, keep noise_variance a scalar and "
                "pass the standard deviations as golfjax.observe(..., error=, marginal=True).",
                stacklevel=3,
            )

    def log_prob(self, value: ArrayLike) -> Array:
        """The exact log density. Of concrete data with NaN or a mask, that of the observed cells.

        Traced data cannot show their gaps. For those, use `mask`.
        """
        value = with_nan(value)
        if is_concrete(value) and np.isnan(value).any():
            return Marginal(self).log_prob(value)
        self._warn_of_noise_by_site(np.shape(value))
        return self._map(lambda c, mean, y: c.log_density(y - mean), self._as_field(value))

    def expected_log_prob(self, key: PRNGKeyArray, y: ArrayLike) -> Array:
        """A value whose gradient is an unbiased estimate of that of `log_prob`, at any size.

        The data may have gaps, even if they are traced. Give a new key at each step of an
        optimiser. The value itself is not the density, and cannot compare two processes.
        """
        return Marginal(self, key=key).log_prob(y)

    def mask(self, mask: ArrayLike) -> Distribution:
        """With a mask over the cells, the law of those that are True. It may be traced.

        A mask with no more axes than the batch leaves whole fields out, as usual in NumPyro.
        """
        return Marginal(self).mask(mask) if is_over_cells(self, mask) else super().mask(mask)

    def expand(self, batch_shape: Sequence[int]) -> "GOLF":
        """Still a process, so that a plate hides none of its methods."""
        covariance, mean = self._parts
        batch = jnp.broadcast_shapes(tuple(batch_shape), self.batch_shape)
        if batch != tuple(batch_shape):
            raise ValueError(f"Cannot expand a batch of shape {self.batch_shape} to {batch_shape}.")
        if batch == self.batch_shape:
            return self
        expanded = copy.copy(self)
        own = mean.shape[-len(self.event_shape) :]
        expanded._parts = (covariance, jnp.broadcast_to(mean, batch + own))
        expanded._batch_shape = batch
        return expanded

    def to_event(self, reinterpreted_batch_ndims: int | None = None) -> Distribution:
        return as_one_event(self, reinterpreted_batch_ndims)

    def __repr__(self) -> str:
        covariance = self._parts[0]
        shape, ranks = (
            " x ".join(map(str, n)) for n in (self.event_shape, covariance.loadings.ranks)
        )
        batch = f", in a batch of shape {self.batch_shape}" * bool(self.batch_shape)
        return (
            f"<GOLF of {shape} cells{batch}: rank {ranks}, {covariance.kernel!r}, "
            f"noise_variance={brief(covariance.noise_variance)}>"
        )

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
        self,
        data: ArrayLike,
        *,
        error: ArrayLike | None = None,
        likelihood: Likelihood | None = None,
        operator: Callable[[Fields], ArrayLike] | None = None,
        tolerance: float | None = None,
        solver: str = "auto",
    ) -> Posterior:
        """The posterior given `data`, which has NaN or a mask in its gaps.

        `error` is the standard error of each observation, on top of the process's own noise.
        A `likelihood` maps the field to the data's distribution, cell by cell, and the posterior
        of the field is then Laplace's approximation.
        With an `operator`, any linear JAX function, the data are `operator(field)` plus errors.
        `tolerance` bounds the solver's error at every cell, in conditional standard deviations.
        The default is 1e-5 in float64 and 0.1 in float32.
        The `solver` is "direct", "iterative" or by default whichever costs less.
        """
        field = self._as_constant(data)
        tolerance = usual_tolerance(field) if tolerance is None else tolerance
        if operator is not None:
            if likelihood is not None:
                raise ValueError("An `operator` takes normal errors only. Drop the `likelihood`.")
            return Through(self, operator, error).condition(field, tolerance, solver)
        if field.shape != self.event_shape:
            raise ValueError(f"The data have shape {field.shape}; expected {self.event_shape}.")
        covariance, mean = self._unbatched()
        if covariance.trend_basis is not None and is_concrete((field, covariance.trend_basis)):
            seen = ~np.isnan(field).reshape(len(field), -1).T
            check_each(
                "trend", "site", np.asarray(covariance.trend_basis, float), seen, field.shape[1:]
            )
        if likelihood is None:
            with jax.ensure_compile_time_eval():
                measurement = measure(field, with_nan(error))
            if not is_concrete(field):
                measurement = dataclasses.replace(measurement, data=split_sites(field))
            return condition(covariance, mean, measurement, tolerance, solver)
        check_likelihood(likelihood, self, with_nan(data), error)
        seen = ~(np if is_concrete(field) else jnp).isnan(field)
        log_likelihood = cell_by_cell(likelihood, self, *unfolded((field, seen)))
        posterior = laplace_posterior(covariance, mean, seen, log_likelihood, tolerance, solver)
        return dataclasses.replace(posterior, _likelihood=likelihood)
