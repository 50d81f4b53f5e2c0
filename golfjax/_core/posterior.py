"""A GOLF process conditioned on a field with gaps."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .cg import SolveReport
from .covariance import Covariance, Field
from .factors import Inputs, Series
from .imputation import System, Tether, assemble, conditional_factors, factorise, joint_step
from .measurement import Measurement, Pull
from .pytree import is_concrete, pytree, static
from .windows import build_windows, choose_sides


@pytree
class _Target:
    """Where to predict. Without `inputs` it is the lattice of the data."""

    inputs: Inputs | None
    mean: Float[Array, "#new *#sites"]
    scale: Float[Array, "#new *#sites"]
    trend_basis: Float[Array, "new terms"] | None


@pytree
class Posterior:
    """What `GOLF.condition` returns. A solve that does not converge gives NaN, never a guess.

    With `noise=True` the methods describe what would have been observed, so observed cells
    keep their values, unless they have a stated error. With `noise=False` they describe the
    signal under the noise.
    """

    _system: System
    _data: Field
    _residual: Field
    _pull: Pull | None  # on the residual
    _target: _Target
    report: SolveReport
    _tolerance: float = static()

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
    ) -> "Posterior":
        """The same posterior at new inputs: between steps, beyond them, in any order.

        A mean, scale or trend basis that varies along the inputs must be given at the new ones.
        """
        self._covariance.refuse_links("predictions at new inputs")
        dtype, known = self._residual.dtype, self._covariance.inputs.values
        new = jnp.asarray(inputs, dtype)
        new = new[:, None] if new.ndim == 1 else new
        if new.ndim != 2 or new.shape[1] != known.shape[1]:
            raise ValueError(f"New inputs must have shape (n, {known.shape[1]}), not {new.shape}.")

        def resolve(name: str, given: ArrayLike | None) -> Array | None:
            old = getattr(self._target, name)
            if given is None and old is not None and len(old) > 1:
                raise ValueError(f"The {name} varies along the inputs. Pass `{name}=` to `at`.")
            return old if given is None else jnp.asarray(given, dtype)

        given = {"mean": mean, "scale": scale, "trend_basis": trend_basis}
        target = _Target(new, *(resolve(*item) for item in given.items()))  # type: ignore[arg-type]
        return dataclasses.replace(self, _target=target)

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
        """The standard deviation. The part owed to gaps and trends is estimated from draws."""
        covariance, target = self._covariance, self._target
        centre = self.mean(noise=noise)

        def add_square(total: Field, key: PRNGKeyArray) -> tuple[Field, None]:
            gap_key, trend_key = jax.random.split(key)
            mean = self._predict(self._complete(gap_key), noise, trend_key)
            return total + (mean - centre) ** 2, None

        squares = jax.lax.scan(add_square, jnp.zeros_like(centre), jax.random.split(key, draws))[0]
        if noise and target.inputs is None:
            return jnp.sqrt(squares / draws)
        factors = covariance.process.posterior_variance(covariance.noise_variance, target.inputs)
        exact = covariance.loadings.expand_variances(factors) + noise * covariance.noise_variance
        return jnp.sqrt(squares / draws + target.scale**2 * exact)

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

    def _draws(self, key: PRNGKeyArray, shape: tuple[int, ...], finish: Callable) -> Array:
        keys = jax.random.split(key, (math.prod(shape), 4))
        draws = jax.lax.map(lambda four: finish(self._complete(four[0]), four[1:]), keys)
        return draws.reshape(shape + draws.shape[1:])

    def _complete(self, key: PRNGKeyArray) -> Field:
        system, residual = self._system, self._residual
        white = jax.random.normal(key, residual.shape, residual.dtype)
        force, tether = system.precision.colour(white), None
        if self._pull is not None:
            white = jax.random.normal(jax.random.fold_in(key, 1), residual.shape, residual.dtype)
            tether = Tether(self._pull.weight, self._pull.force(residual, white))
        step = joint_step(system, residual, force, None, tether, tolerance=self._tolerance)
        return jnp.where(step.report.converged, residual + step.cells, jnp.nan)

    def _predict(
        self,
        residual: Field,
        noise: bool,
        trend_key: PRNGKeyArray | None = None,
        factor_key: PRNGKeyArray | None = None,
        noise_key: PRNGKeyArray | None = None,
    ) -> Field:
        """The prediction given a complete residual. Each part with no key is at its mean."""
        covariance, target = self._covariance, self._target
        if noise and target.inputs is None:
            return jnp.where(self._system.missing, target.mean + residual, self._data)
        covariance.refuse_links("signal apart from its noise")
        parts = conditional_factors(covariance, residual, trend_key, factor_key, target.inputs)
        there = dataclasses.replace(covariance, scale=target.scale, trend_basis=target.trend_basis)
        return target.mean + assemble(there, parts, noise_key if noise else None)


def condition(
    covariance: Covariance, mean: Array, measurement: Measurement, tolerance: float
) -> Posterior:
    gaps, data = measurement.gaps(), measurement.data
    known = jnp.where(jnp.isnan(data), 0, data)
    residual = jnp.where(jnp.isnan(data), 0, known - mean)
    pull, tether = None, None
    if not measurement.flaws.is_exact:
        pull = Pull(residual, measurement.pull(known, None).weight)
        tether = Tether(pull.weight, 0 * residual)
    system = factorise(covariance, gaps)
    problem = residual, 0 * residual, None, tether
    change, _, _, report = joint_step(system, *problem, tolerance=tolerance)
    if is_concrete(report) and not report.converged and np.isfinite(report.residual):
        missing = np.asarray(gaps.missing)
        sides = choose_sides(system.precision, missing)
        windows = build_windows(system.precision, missing, sides, pull.weight if pull else 0.0)
        system = dataclasses.replace(system, windows=windows)
        change, _, _, report = joint_step(system, *problem, tolerance=tolerance)
    if is_concrete(report) and not report.converged:
        raise RuntimeError(
            f"The solve for the missing cells stopped at a residual of {report.residual:.1e}, "
            f"above the tolerance of {tolerance:.1e}. Use float64 or more noise."
        )
    residual = jnp.where(report.converged, residual + change, jnp.nan)
    target = _Target(None, mean, covariance.scale, covariance.trend_basis)
    return Posterior(system, known, residual, pull, target, report, tolerance)
