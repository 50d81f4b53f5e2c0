"""Solving where the readings are, for readings y = H f + e of any linear function H of the field.

With K = H Σ H' + R their covariance,

    K a = y,    mean = Σ H' a,    draw = f₀ + Σ H' K⁻¹ (y - H f₀ - e₀).

A product with Σ is linear in the lattice. The direct member writes K out by one product for each
reading, and the iterative one runs conjugate gradients on it. The coefficients of any trend have
a flat prior, so both keep `a` orthogonal to what those would read as.
"""

import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from .._core.checks import spoiled_if
from .._core.covariance import Covariance, Field, Outline, Scalar
from .._core.factors import LOG_TWO_PI
from .._core.operators import Operator, Vector
from .._core.pytree import pytree
from .direct import DirectReport
from .protocol import (
    Cells,
    Cost,
    Effort,
    Goal,
    Readings,
    Regression,
    Solution,
    Solver,
    SolveReport,
    System,
    White,
    product_cost,
)

Matrix = Float[Array, "readings columns"]

_CELLS_IN_A_BATCH = 2**20
_SKETCH = 100
_USUAL_ITERATIONS = 150
# For the preconditioner and the bound, no reading has less error than this share of its variance.
_LEAST_ERROR = 1e-4
_UNDETERMINED = (
    "The readings do not determine every site's trend. Put the trend in `mean`, with coefficients "
    "that the sites share."
)


@pytree
class ReadProcess:
    """A covariance as the readings see it. Those that are missing have rows of the identity."""

    covariance: Covariance
    operator: Operator
    readings: Readings

    @property
    def zeros(self) -> Field:
        return jnp.zeros(self.covariance.shape, self.readings.values.dtype)

    def read(self, field: Field) -> Vector:
        return jnp.where(self.readings.seen, self.operator(field), 0)

    def scatter(self, values: Vector) -> Field:
        return self.operator.transpose(jnp.where(self.readings.seen, values, 0), self.zeros)

    def signal(self, values: Vector) -> Vector:
        return self.read(self.covariance.multiply(self.scatter(values)))

    @property
    def errors(self) -> Vector:
        return self.readings.own_variances + ~self.readings.seen

    def multiply(self, values: Vector) -> Vector:
        return self.signal(values) + self.errors * values

    def each(self, function: Callable[[Array], Vector], rows: Array) -> Matrix:
        batch = max(1, _CELLS_IN_A_BATCH // math.prod(self.covariance.shape))
        return lax.map(jax.checkpoint(function), rows, batch_size=batch).T

    def trend(self, coefficients: Float[Array, " coefficients"]) -> Field:
        covariance = self.covariance
        if covariance.trend_basis is None:
            return self.zeros
        by_site = coefficients.reshape(covariance.terms, *covariance.shape[1:])
        return covariance.scale * jnp.tensordot(covariance.trend_basis, by_site, 1)

    def design(self) -> Matrix:
        """What each of the trend's coefficients would read as."""
        count = self.covariance.terms * math.prod(self.covariance.shape[1:])
        if not count:
            return jnp.zeros((len(self.errors), 0), self.zeros.dtype)
        units = jnp.eye(count, dtype=self.zeros.dtype)
        return self.each(lambda unit: self.read(self.trend(unit)), units)


@pytree
class _Inverse:
    root: Float[Array, "readings readings"]

    def __call__(self, values: Vector) -> Vector:
        return cho_solve((self.root, True), values)


@pytree
class _NystromInverse:
    """Exact for the strongest directions (Frangella, Tropp and Udell), in units of the errors."""

    sds: Vector
    directions: Matrix
    shrinkage: Float[Array, " columns"]

    @classmethod
    def of(cls, process: ReadProcess) -> Self:
        count = len(process.errors)
        shape = min(_SKETCH, count), count
        sketch = jax.random.normal(jax.random.key(0), shape, process.errors.dtype)
        sketch = jnp.linalg.qr(sketch.T)[0].T
        first = sketch[0] * process.readings.seen
        typical = first @ process.signal(first) / (first @ first)
        sds = jnp.sqrt(jnp.maximum(process.errors, _LEAST_ERROR * typical))
        images = process.each(lambda row: process.signal(row / sds) / sds, sketch)
        shift = count**0.5 * jnp.finfo(sds.dtype).eps * jnp.linalg.norm(images)
        images += shift * sketch.T
        root = jnp.linalg.cholesky(sketch @ images)
        factor = solve_triangular(root, images.T, lower=True).T
        directions, sizes, _ = jnp.linalg.svd(factor, full_matrices=False)
        return cls(sds, directions, (1 + sizes[-1] ** 2) / (1 + sizes**2) - 1)

    def __call__(self, values: Vector) -> Vector:
        white = values / self.sds
        return (white + self.directions @ (self.shrinkage * (white @ self.directions))) / self.sds


@pytree
class OperatorSystem(System):
    """`inverse` is that of K, or a rough one. `trend_root` is of design' inverse design."""

    process: ReadProcess
    inverse: _Inverse | _NystromInverse
    design: Matrix
    inverse_design: Matrix
    trend_root: Float[Array, "columns columns"]

    @classmethod
    def of(cls, process: ReadProcess, inverse: _Inverse | _NystromInverse) -> Self:
        design = process.design()
        inverse_design = jax.vmap(inverse, 1, 1)(design)
        information = design.T @ inverse_design
        root = jnp.linalg.cholesky(information)
        least = 100 * jnp.finfo(root.dtype).eps * jnp.diagonal(information)
        if design.size:
            root = spoiled_if(~(jnp.diagonal(root) ** 2 > least).all(), _UNDETERMINED, root)
        return cls(process, inverse, design, inverse_design, root)

    @property
    def covariance(self) -> Covariance:  # type: ignore[override]
        return self.process.covariance

    @property
    def readings(self) -> Readings:  # type: ignore[override]
        return self.process.readings

    def latent_cells(self) -> Cells:
        return jnp.ones(self.covariance.shape, bool)

    def read(self, field: Field) -> Vector:
        return self.process.read(field)

    def scatter(self, values: Vector) -> Field:
        return self.process.scatter(values)

    def white(self, key: PRNGKeyArray) -> White:
        field_key, error_key = jax.random.split(key)
        like = self.readings.values
        field = jax.random.normal(field_key, self.covariance.shape, like.dtype)
        return White(field, jax.random.normal(error_key, like.shape, like.dtype))

    def _coefficients(self, values: Vector) -> Float[Array, " columns"]:
        if not self.design.size:
            return values[:0]
        return cho_solve((self.trend_root, True), values @ self.inverse_design)

    def matching_trends(self, weights: Field) -> Vector:
        if not self.design.size:
            return jnp.zeros_like(self.readings.values)
        [wanted] = jax.linear_transpose(self.process.trend, self.design[0])(weights)
        return self.inverse_design @ cho_solve((self.trend_root, True), wanted)

    def _detrended(self, values: Vector) -> Vector:
        return values - self.design @ self._coefficients(values)

    def _iterate(self, values: Vector, goal: Goal) -> tuple[Vector, SolveReport]:
        """A residual r leaves no cell further off than |r / error| of its standard deviation."""
        assert isinstance(self.inverse, _NystromInverse)
        sds = self.inverse.sds

        def goes_on(state: tuple) -> Array:
            _, residual, _, _, steps = state
            is_off = jnp.linalg.norm(residual / sds) > goal.tolerance / 2
            return is_off & (steps < goal.max_iterations)

        def step(state: tuple) -> tuple:
            weights, residual, direction, last_size, steps = state
            smoothed = self.inverse(residual)
            size = residual @ smoothed
            direction = smoothed + size / last_size * direction
            image = self.process.multiply(direction)
            length = size / (direction @ image)
            residual = self._detrended(residual - length * image)
            return weights + length * direction, residual, direction, size, steps + 1

        zeros = jnp.zeros_like(values)
        start = zeros, self._detrended(values), zeros, jnp.ones((), values.dtype), jnp.int32(0)
        weights, *_, steps = lax.while_loop(goes_on, step, start)
        bound = jnp.linalg.norm(self._detrended(values - self.process.multiply(weights)) / sds)
        return weights, SolveReport(bound.astype(jnp.float32), steps, bound <= goal.tolerance)

    def weights(self, values: Vector, goal: Goal) -> tuple[Vector, SolveReport]:
        if isinstance(self.inverse, _NystromInverse):
            return self._iterate(values, goal)
        weights = self.inverse(self._detrended(values))
        is_finite = jnp.isfinite(weights).all()
        residual = jnp.where(is_finite, jnp.float32(0), jnp.float32(jnp.nan))
        return weights, DirectReport(residual, jnp.int32(1), is_finite)

    @jax.jit
    @jax.default_matmul_precision("highest")
    def solve(
        self,
        values: Vector,
        start: Field,
        white: White,
        goal: Goal,
        regression: Regression | None = None,
    ) -> Solution:
        assert regression is None
        process = self.process
        prior = self.covariance.colour(white.field)
        surprise = values - process.read(prior)
        if white.errors is not None:
            surprise -= jnp.sqrt(self.readings.own_variances) * white.errors
        weights, report = self.weights(surprise, goal)
        field = prior + self.covariance.multiply(process.scatter(weights))
        if self.design.size:
            field += process.trend(self._coefficients(surprise - process.multiply(weights)))
        return Solution(field, None, -weights, report, Effort.unknown())


@pytree
class OperatorSolver(Solver):
    """The readings are flat, and `count` is their number."""

    operator: Operator

    def factorise(self, covariance: Covariance, readings: Readings) -> OperatorSystem:
        raise NotImplementedError


@pytree
class DirectThrough(OperatorSolver):
    is_direct: ClassVar[bool] = True

    @classmethod
    def cost(cls, outline: Outline, count: int) -> Cost:
        product = product_cost(outline)
        return Cost(count * product + count**3, 2 * product + 2 * count**2, count**2)

    @jax.default_matmul_precision("highest")
    def factorise(self, covariance: Covariance, readings: Readings) -> OperatorSystem:
        process = ReadProcess(covariance, self.operator, readings)
        units = jnp.eye(len(readings.values), dtype=readings.values.dtype)
        root = jnp.linalg.cholesky(process.each(process.multiply, units))
        return OperatorSystem.of(process, _Inverse(root))

    @jax.default_matmul_precision("highest")
    def log_density(self, covariance: Covariance, readings: Readings) -> Scalar:
        system = self.factorise(covariance, readings)
        assert isinstance(system.inverse, _Inverse)
        roots = system.inverse.root, system.trend_root
        half_determinant = sum(jnp.sum(jnp.log(jnp.diagonal(root))) for root in roots)
        freedom = jnp.sum(readings.seen) - system.design.shape[1]
        squares = readings.values @ system.weights(readings.values, Goal())[0]
        return -(squares + freedom * LOG_TWO_PI) / 2 - half_determinant


@pytree
class IterativeThrough(OperatorSolver):
    @classmethod
    def cost(cls, outline: Outline, count: int) -> Cost:
        product = product_cost(outline) + 4 * _SKETCH * count
        return Cost(_SKETCH * product, _USUAL_ITERATIONS * product)

    @jax.default_matmul_precision("highest")
    def factorise(self, covariance: Covariance, readings: Readings) -> OperatorSystem:
        process = ReadProcess(covariance, self.operator, readings)
        return OperatorSystem.of(process, _NystromInverse.of(lax.stop_gradient(process)))

    @jax.default_matmul_precision("highest")
    def estimated_log_density(
        self, covariance: Covariance, readings: Readings, key: PRNGKeyArray, goal: Goal
    ) -> Scalar:
        """Only its first derivatives mean anything. `gradients.py` has the identity."""
        if covariance.trend_basis is not None:
            raise ValueError(
                "A stochastic gradient through an operator takes no trend_basis. Put that trend "
                "in the mean."
            )
        held = lax.stop_gradient((self, covariance, readings))
        system = held[0].factorise(*held[1:])
        white = system.white(key)
        still = jax.tree.map(jnp.zeros_like, white)
        values = system.readings.values
        solved = [
            system.solve(values, still.field, still, goal),
            system.solve(0 * values, still.field, white, goal),
        ]
        score, probe = (jnp.where(own.report.converged, own.score, jnp.nan) for own in solved)
        process = ReadProcess(covariance, self.operator, readings)
        squares = score @ process.multiply(score) - probe @ process.multiply(probe)
        return score @ readings.values + squares / 2
