"""A GOLF process conditioned on a field with gaps."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._core.checks import spoiled_if
from .._core.covariance import Covariance, Field
from .._core.factors import Series
from .._core.loadings import Loadings
from .._core.new_sites import Remainder, Rows
from .._core.pytree import cast, is_concrete, pytree, static
from .._core.signal import Target, assemble, conditional_factors
from .batches import batch_width, together
from .choice import choose_direct
from .direct import DirectSystem
from .laplace import quadrature
from .operators import OperatorSystem
from .protocol import Cells, Goal, Pattern, SolveReport, System, White


@pytree
class Posterior:
    """What `GOLF.condition` returns. A solve that does not converge gives NaN, never a guess.

    With `noise=True` the methods describe what would have been observed, so observed cells
    keep their values, unless they have a stated error. With `noise=False` they describe the
    signal under the noise.

    Example:
        >>> process = golfjax.GOLF(np.eye(1), golfjax.Matern12(5), np.arange(3), noise_variance=0.1)
        >>> posterior = process.condition(np.array([[1.0], [np.nan], [2.0]]))
        >>> print(posterior.mean().ravel().round(1))
        [1.  1.4 2. ]
    """

    _system: System  # whose readings are less the mean
    _data: Field
    _mean: Float[Array, "#steps *#sites"]
    _residual: Field
    _target: Target
    report: SolveReport
    _goal: Goal
    _likelihood: Callable | None = static(default=None)

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self._data.shape))
        target = self._target
        text = f"Posterior of {shape} cells"
        if isinstance(self._system, OperatorSystem):
            text += f", given {self._seen.size:,} readings"
        elif is_concrete(self._seen):
            text += f", {np.sum(~np.asarray(self._seen)):,} of them missing"
        if target.inputs is not None:
            new = " x ".join(map(str, (len(target.inputs), *target.loadings.sites)))
            text += f", at {new} new cells"
        return f"<{text}>"

    @property
    def _seen(self) -> Cells:
        return self._system.readings.seen

    @property
    def _covariance(self) -> Covariance:
        return self._system.covariance

    def at(
        self,
        inputs: ArrayLike,
        *,
        mean: ArrayLike | None = None,
        scale: ArrayLike | None = None,
        trend_basis: ArrayLike | None = None,
        loadings: ArrayLike | Sequence[ArrayLike] | None = None,
    ) -> "Posterior":
        """The same posterior at new inputs: between steps, beyond them, in any order.

        For new sites, pass their rows from `loadings_at`, one matrix for each site axis. A mean,
        scale or trend basis must be given again if it varies along whatever is new.
        """
        self._covariance.refuse_links("predictions at new inputs")
        dtype = self._residual.dtype
        new = self._covariance.inputs.place(inputs, dtype)
        if not self._covariance.kernel.is_stationary:
            message = "A kernel that is not stationary says nothing before its first input."
            new = spoiled_if((new < self._covariance.inputs.start).any(), message, new)
        sites = self._target.loadings, self._target.remainder
        if loadings is not None:
            sites = self._sites(loadings)

        def resolve(name: str, given: ArrayLike | None) -> Array | None:
            old = getattr(self._target, name)
            if given is not None:
                return jnp.array(given, dtype, ndmin=0 if old is None else old.ndim)
            if old is not None and len(old) > 1:
                raise ValueError(f"The {name} varies along the inputs. Pass `{name}=` to `at`.")
            if old is not None and loadings is not None and old.size > 1:
                raise ValueError(f"The {name} varies among the sites. Pass `{name}=` to `at`.")
            return old

        given = {"mean": mean, "scale": scale, "trend_basis": trend_basis}
        target = Target(new, *(resolve(*item) for item in given.items()), *sites)  # type: ignore[arg-type,call-arg]
        return dataclasses.replace(self, _target=target)

    def _sites(self, given: Any) -> tuple[Loadings, Remainder | None]:
        listed = given if isinstance(given, Sequence) else [given]
        rows = Loadings(tuple(jnp.asarray(matrix, self._residual.dtype) for matrix in listed))
        ranks = self._covariance.loadings.ranks
        if any(matrix.ndim != 2 for matrix in rows.matrices) or rows.ranks != ranks:
            raise ValueError(
                f"The new loadings have shapes {[m.shape for m in rows.matrices]}, but the process "
                f"has the ranks {ranks}. Give `loadings_at` the same rank as `eigen_loadings`."
            )
        if self._covariance.trend_basis is not None:
            raise ValueError(
                "Each site has a trend of its own, of which the data say nothing at a new site. "
                "Put the trend in `mean`, with coefficients that the sites share."
            )
        new = tuple(own if isinstance(own, Rows) else None for own in listed)
        remainder = Remainder(rows, cast(new, self._residual.dtype))
        return rows, remainder if jax.tree.leaves(new) else None

    def leave_one_out(self) -> tuple[Field, Field]:
        """The exact mean and standard deviation of each observation, given all the others.

        Both are NaN in the gaps. With a `likelihood`, they are those of Laplace's approximation.
        """
        system = self._system
        readings = system.readings
        if isinstance(system, OperatorSystem):
            raise ValueError("Readings through an operator have no leave-one-out errors.")
        if not isinstance(system, DirectSystem):
            solver = choose_direct(self._covariance.outline(), Pattern(readings.latent))
            system = solver.factorise(self._covariance, readings)
        errors, variance = system.leave_one_out(readings.values)
        if self._likelihood is None:
            return self._data - errors, jnp.sqrt(variance)
        weights, fields = quadrature(self._data - errors, variance - readings.own_variances)
        laws = [self._likelihood(jnp.where(self._seen, field, self._mean)) for field in fields]
        mean = sum(w * law.mean for w, law in zip(weights, laws, strict=True))
        spread = sum(
            w * (law.variance + (law.mean - mean) ** 2)
            for w, law in zip(weights, laws, strict=True)
        )
        sd = jnp.sqrt(spread)
        return jnp.where(self._seen, mean, jnp.nan), jnp.where(self._seen, sd, jnp.nan)

    def mean(self, *, noise: bool = True) -> Field:
        """The exact conditional mean."""
        return self._predict(self._residual, noise)

    def sample(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = (), *, noise: bool = True
    ) -> Float[Array, "..."]:
        """Exact joint draws."""
        return self._draws(key, sample_shape, lambda r, keys: self._predict(r, noise, *keys))

    @partial(jax.jit, static_argnames=("draws", "noise"))
    def std(self, key: PRNGKeyArray, *, draws: int = 400, noise: bool = True) -> Field:
        """The standard deviation.

        A direct solver gives it exactly. Otherwise the part owed to gaps and trends is estimated
        from so many `draws`.
        """
        exact = self._exact_variance(noise)
        variance = self._estimated_variance(key, draws, noise) if exact is None else exact
        target = self._target
        if target.remainder is not None and target.inputs is not None:
            variance += target.scale**2 * target.remainder.variance(self._covariance, target.inputs)
        return jnp.sqrt(variance)

    def _exact_variance(self, noise: bool) -> Field | None:
        system = self._system
        target = self._target
        if not isinstance(system, DirectSystem):
            return None
        if noise and target.inputs is None:
            return system.variance()
        self._covariance.refuse_links("signal apart from its noise")
        if target.inputs is None:
            return system.signal_variance()
        signal = system.signal_variance_at(target)
        if signal is None:
            return None
        return signal + noise * target.scale**2 * self._covariance.noise_variance

    def _estimated_variance(self, key: PRNGKeyArray, draws: int, noise: bool) -> Field:
        covariance = self._covariance
        target = self._target
        centre = self.mean(noise=noise)

        def square(key: PRNGKeyArray) -> Field:
            gap_key, trend_key = jax.random.split(key)
            return (self._predict(self._complete(gap_key), noise, trend_key) - centre) ** 2

        def add(total: Field, batch: tuple[PRNGKeyArray, Array]) -> tuple[Field, None]:
            return total + jnp.tensordot(batch[1], together(square, batch[0]), 1), None

        keys = self._batches(jax.random.split(key, draws))
        is_counted = (jnp.arange(keys.shape[0] * keys.shape[1]) < draws).reshape(keys.shape[:2])
        weights = is_counted.astype(centre.dtype)
        squares = jax.lax.scan(add, jnp.zeros_like(centre), (keys, weights))[0]
        if noise and target.inputs is None:
            return squares / draws
        factors = covariance.process.posterior_variance(covariance.noise_variance, target.inputs)
        exact = target.loadings.expand_variances(factors) + noise * covariance.noise_variance
        return squares / draws + target.scale**2 * exact

    @jax.default_matmul_precision("highest")
    def linear(self, weights: ArrayLike) -> tuple[Float[Array, " sums"], Float[Array, "sums sums"]]:
        """The exact mean and covariance of weighted sums of the field, at one solve for each.

        `weights` has shape (sums, steps, *sites).
        """
        weights = jnp.asarray(weights, self._residual.dtype)
        if self._target.inputs is not None:
            raise ValueError("Weighted sums are on the process's own lattice. Drop `at`.")
        if weights.shape[1:] != self._residual.shape:
            raise ValueError(
                f"The weights have shape {weights.shape}. Give (sums, steps, *sites), which ends "
                f"in {self._residual.shape}."
            )
        rows, columns = jax.lax.map(self._sides_of_covariance, weights)
        covariance = rows @ columns.T
        mean = weights.reshape(len(weights), -1) @ self.mean().ravel()
        return mean, (covariance + covariance.T) / 2

    def _sides_of_covariance(self, weights: Field) -> tuple[Array, Array]:
        """Two vectors, whose products give the covariance of this sum with any other.

        A sum of the readings is taken off it first, which leaves it free of any trend.
        """
        system = self._system
        known = system.matching_trends(weights)
        weights = weights - system.scatter(known)
        with_field = self._covariance.multiply(weights)
        with_errors = system.readings.own_variances * known
        with_readings = system.read(with_field) - with_errors
        # The solver's tolerance is for values of the data's size.
        size = jnp.sqrt(jnp.vdot(weights, with_field) + jnp.vdot(known, with_errors))
        size = jnp.where(size > 0, size, 1)
        zeros = jnp.zeros_like(weights)
        found = system.solve(with_readings / size, zeros, White(zeros), self._goal)
        score = jnp.where(found.report.converged, size * found.score, jnp.nan)
        sides = (weights, known, with_readings), (with_field, with_errors, score)
        rows, columns = (jnp.concatenate([part.ravel() for part in side]) for side in sides)
        return rows, columns

    def factor_mean(self) -> Series:
        """The conditional mean of the factors, of shape (steps, *ranks)."""
        self._covariance.refuse_links("factors apart from its noise")
        return conditional_factors(self._covariance, self._residual, new=self._target.inputs)[0]

    def sample_factors(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "..."]:
        """Exact joint draws of the factors."""
        self._covariance.refuse_links("factors apart from its noise")

        def draw(residual: Field, keys: PRNGKeyArray) -> Series:
            new = self._target.inputs
            return conditional_factors(self._covariance, residual, keys[0], keys[1], new)[0]

        return self._draws(key, sample_shape, draw)

    def sample_trend(
        self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()
    ) -> Float[Array, "..."]:
        """Exact draws of the coefficients on `trend_basis`, each of shape (terms, *sites)."""
        if self._covariance.trend_basis is None:
            raise ValueError("The process has no trend. Build it with `trend_basis=`.")
        return self._draws(
            key, sample_shape, lambda r, keys: self._covariance.trend_coefficients(r, keys[0])
        )

    def _batches(self, keys: PRNGKeyArray) -> PRNGKeyArray:
        """In rows of one width. The last is filled up from the first."""
        width = batch_width(self._covariance.outline(), len(keys))
        rows = math.ceil(len(keys) / width)
        return keys[np.resize(np.arange(len(keys)), (rows, width))]

    def _draws(self, key: PRNGKeyArray, shape: tuple[int, ...], finish: Callable) -> Array:
        def draw(keys: PRNGKeyArray) -> Array:
            return finish(self._complete(keys[0]), keys[1:])

        count = math.prod(shape)
        draws = jax.lax.map(
            partial(together, draw), self._batches(jax.random.split(key, (count, 4)))
        )
        return jax.lax.collapse(draws, 0, 2)[:count].reshape(shape + draws.shape[2:])

    def _complete(self, key: PRNGKeyArray) -> Field:
        residual = self._residual
        readings = self._system.readings
        white = self._system.white(key)
        found = self._system.solve(readings.values, residual, white, self._goal)
        return jnp.where(found.report.converged, found.field, jnp.nan)

    def _predict(
        self,
        residual: Field,
        noise: bool,
        trend_key: PRNGKeyArray | None = None,
        factor_key: PRNGKeyArray | None = None,
        noise_key: PRNGKeyArray | None = None,
    ) -> Field:
        """The prediction given a complete residual. Each part with no key is at its mean."""
        covariance = self._covariance
        target = self._target
        if noise and target.inputs is None:
            return jnp.where(self._system.latent_cells(), target.mean + residual, self._data)
        covariance.refuse_links("signal apart from its noise")
        parts = conditional_factors(covariance, residual, trend_key, factor_key, target.inputs)
        there = dataclasses.replace(
            covariance, loadings=target.loadings, scale=target.scale, trend_basis=target.trend_basis
        )
        field = target.mean + assemble(there, parts, noise_key if noise else None)
        if target.remainder is None or target.inputs is None or factor_key is None:
            return field
        key = jax.random.fold_in(factor_key, 1)
        return field + target.scale * target.remainder.sample(covariance, target.inputs, key)
