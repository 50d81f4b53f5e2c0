"""What the direct solvers share: an exact density and variance, and least squares for any mean."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from .._core.covariance import Covariance, Field, Scalar
from .._core.signal import Target
from .protocol import (
    Coefficients,
    Effort,
    Goal,
    Pattern,
    Readings,
    Regression,
    Solution,
    Solver,
    SolveReport,
    System,
    White,
)

Fields = Float[Array, "columns steps *sites"]


class DirectReport(SolveReport):
    @property
    def solver(self) -> str:
        return "direct"


class Kriged(NamedTuple):
    """The field and the score of a `Solution`, or of several."""

    field: Field
    score: Field


def _flat(fields: Fields) -> Float[Array, "columns cells"]:
    return fields.reshape(len(fields), -1)


@jax.default_matmul_precision("highest")
def _weighted_sum(weights: Coefficients, fields: Fields) -> Field:
    return jnp.tensordot(weights, fields, 1)


class LeastSquares(NamedTuple):
    """Generalised least squares on some columns. `root` is of the coefficients' precision."""

    columns: Fields
    kriged: Kriged
    root: Float[Array, "columns columns"]

    @classmethod
    def of(cls, columns: Fields, kriged: Kriged, prior_precision: Array | float) -> "LeastSquares":
        information = -jnp.matmul(_flat(columns), _flat(kriged.score).T, precision="highest")
        prior = prior_precision * jnp.eye(len(columns), dtype=columns.dtype)
        return cls(columns, kriged, jnp.linalg.cholesky(information + prior))

    def adjust(self, found: Kriged, prior_score: Array | float) -> tuple[Kriged, Coefficients]:
        """From a solution with coefficients of zero to one in which they are free."""
        score = jnp.matmul(_flat(self.columns), found.score.ravel(), precision="highest")
        coefficients = cho_solve((self.root, True), prior_score - score)
        field = found.field + _weighted_sum(coefficients, self.columns - self.kriged.field)
        score = found.score - _weighted_sum(coefficients, self.kriged.score)
        return Kriged(field, score), coefficients

    def spread(self, responses: Fields) -> Field:
        """The variance that the coefficients' errors give to what responds so to each."""
        white = solve_triangular(self.root, _flat(responses), lower=True)
        return jnp.sum(white**2, 0).reshape(responses.shape[1:])


class DirectSystem(System):
    solver: "DirectSolver"

    def krige(self, values: Field, white: White | None = None) -> Kriged:
        """The mean, or with `white` a draw."""
        raise NotImplementedError

    def field_variance(self) -> Field:
        raise NotImplementedError

    def precision_diagonal(self) -> Field:
        """That of the readings' own precision, at the cells that are seen."""
        raise NotImplementedError

    def signal_variance_at(self, target: Target) -> Field | None:
        """At new inputs, if the solver has a formula for it."""
        return None

    def with_readings(self, readings: Readings) -> Self:
        return self.solver.factorise(self.covariance, readings)  # type: ignore[return-value]

    def with_covariance(self, covariance: Covariance) -> Self:
        return self.solver.factorise(covariance, self.readings)  # type: ignore[return-value]

    def _least_squares(self, regression: Regression) -> LeastSquares:
        units = jnp.eye(len(regression.prior_score), dtype=regression.prior_score.dtype)
        columns = jax.vmap(regression.design)(units)
        return LeastSquares.of(columns, jax.vmap(self.krige)(columns), regression.prior_precision)

    @jax.jit
    def solve(
        self,
        values: Field,
        start: Field,
        white: White,
        goal: Goal,
        regression: Regression | None = None,
    ) -> Solution:
        found = self.krige(values, white)
        coefficients = None
        if regression is not None:
            fit = self._least_squares(regression)
            found, coefficients = fit.adjust(found, regression.prior_score)
        is_finite = jnp.isfinite(found.field).all()
        residual = jnp.where(is_finite, jnp.float32(0), jnp.float32(jnp.nan))
        report = DirectReport(residual, jnp.int32(1), is_finite)
        return Solution(found.field, coefficients, found.score, report, Effort.unknown())

    @jax.jit
    def variance(self, regression: Regression | None = None) -> Field:
        """Of the field, with the errors of any coefficients."""
        variance = self.field_variance()
        if regression is not None:
            fit = self._least_squares(regression)
            variance += fit.spread(fit.columns - fit.kriged.field)
        return variance

    @jax.jit
    def signal_variance(self) -> Field:
        """Of the field without its white noise."""
        readings = self.readings
        noise = self.covariance.scale**2 * self.covariance.noise_variance + readings.own_variances
        where_seen = noise - noise**2 * self.precision_diagonal()
        return jnp.maximum(jnp.where(readings.seen, where_seen, self.field_variance() - noise), 0)

    @jax.jit
    def leave_one_out(self, values: Field) -> tuple[Field, Field]:
        """Each reading's error when the others predict it, and that error's variance."""
        self.covariance.refuse_links("leave-one-out errors")
        precisions = jnp.where(self.readings.seen, self.precision_diagonal(), jnp.nan)
        return -self.krige(values).score / precisions, 1 / precisions


class DirectSolver(Solver):
    is_direct: ClassVar[bool] = True

    def factorise(self, covariance: Covariance, readings: Readings) -> DirectSystem:
        raise NotImplementedError

    def has_cheap_variance(self, cells: int) -> bool:
        """Whether the exact variance of every cell is affordable."""
        return True

    def for_fitting(self, pattern: Pattern) -> "DirectSolver":
        """One whose density peaks at about the same parameters, and may be far cheaper."""
        return self

    def log_density(self, covariance: Covariance, readings: Readings) -> Scalar:
        """Of readings whose mean is zero."""
        raise NotImplementedError
