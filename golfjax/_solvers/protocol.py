"""What every solver is given, and what it gives back.

Gaps, stated errors, censoring, outliers and Laplace's weights all reach a solver as `Readings`.
Its work has three stages, so that each is done as seldom as it can be:

    solver = choose_solver(outline, pattern, work)      # once for a pattern of gaps
    system = solver.factorise(covariance, readings)     # once for a set of parameters
    solution = system.solve(values, start, white, goal) # once for the mean, and for each draw
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from .._core.covariance import Covariance, Field, Outline, Scalar
from .._core.factors import LOG_TWO_PI, Series
from .._core.pytree import is_concrete, pytree

Cells = Bool[Array, "steps *sites"]
Mask = Bool[Array, "steps *sites"] | Bool[np.ndarray, "steps *sites"]
Coefficients = Float[Array, " coefficients"]

# A bound for the worst cell, in standard deviations. Most cells err a hundred times less.
TOLERANCE = 0.1
# What a cell of a Kalman solve costs, in operations of a matrix product.
_KALMAN_CELL = 300


@pytree
class Readings:
    """At the `seen` cells, values = field + N(0, variances). The other values are any number.

    A variance of 0 is an exact reading, and with no `variances` all are exact.
    """

    values: Field
    seen: Cells
    variances: Field | None = None

    @property
    def is_inexact(self) -> Cells:
        if self.variances is None:
            return jnp.zeros_like(self.seen)
        return self.seen & (self.variances > 0)

    @property
    def latent(self) -> Cells:
        """Where the field is not simply what was read."""
        return ~self.seen | self.is_inexact

    @property
    def weights(self) -> Field:
        """The inverse variance of each inexact reading, and 0 elsewhere."""
        if self.variances is None:
            return jnp.zeros_like(self.values)
        return jnp.where(self.is_inexact, 1 / jnp.where(self.is_inexact, self.variances, 1), 0)

    @property
    def own_variances(self) -> Field:
        """Of the readings' errors, and 0 in the gaps."""
        if self.variances is None:
            return jnp.zeros_like(self.values)
        return jnp.where(self.seen, self.variances, 0)

    def less(self, mean: ArrayLike) -> "Readings":
        return dataclasses.replace(self, values=jnp.where(self.seen, self.values - mean, 0))

    def log_likelihood(self, field: Field) -> Field:
        """Of each inexact reading, and 0 elsewhere."""
        weights = jnp.where(self.is_inexact, self.weights, 1)
        terms = jnp.log(weights) - LOG_TWO_PI - weights * (self.values - field) ** 2
        return jnp.where(self.is_inexact, terms / 2, 0)


class Pattern(NamedTuple):
    """Which cells are `latent`, and which of those are `loose`: held by no reading, or hardly.

    Where sites have no neighbours in the array, holes run along the steps only, `by_site`. Any
    `padding` is steps after these, which only round up the shape. Where it is known, `seen` has
    every cell with a reading. The `periodic` axes wrap around.
    """

    latent: Mask
    loose: Mask | None = None
    by_site: bool = False
    padding: int = 0
    seen: Mask | None = None
    periodic: tuple[int, ...] = ()


class White(NamedTuple):
    """Standard normal values for the field and for the readings' errors. Zeros give the mean."""

    field: Field
    errors: Field | None = None

    @classmethod
    def drawn(cls, key: PRNGKeyArray, readings: Readings) -> "White":
        like = readings.values
        field = jax.random.normal(key, like.shape, like.dtype)
        if readings.variances is None:
            return cls(field)
        return cls(field, jax.random.normal(jax.random.fold_in(key, 1), like.shape, like.dtype))


@pytree
class Columns:
    """A design that is small enough to write out."""

    values: Float[Array, "coefficients steps *sites"]

    def __call__(self, coefficients: Coefficients) -> Field:
        return jnp.tensordot(coefficients, self.values, 1, precision="highest")


class Regression(NamedTuple):
    """Coefficients of the mean, which are solved for too. `prior_score` is that at zero."""

    design: Callable[[Coefficients], Field]  # a pytree, and linear
    prior_precision: Coefficients
    prior_score: Coefficients


class Goal(NamedTuple):
    """When iterations may stop. The `least_eigenvalue` is what earlier solves found of it.

    A solve that `is_trusted` is not checked against an exact residual, and its score is stale.
    """

    tolerance: ArrayLike = TOLERANCE
    least_eigenvalue: ArrayLike = jnp.inf
    max_iterations: ArrayLike = 1000
    is_trusted: ArrayLike = False


class SolveReport(NamedTuple):
    """`residual` bounds the error of every cell, in its conditional standard deviations."""

    residual: Scalar
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]

    @property
    def solver(self) -> str:
        return "iterative"


class Effort(NamedTuple):
    """What a solve tells later ones. `pace` is its iterations for each tenfold reduction."""

    least_eigenvalue: Scalar
    pace: Scalar

    @classmethod
    def unknown(cls) -> "Effort":
        return cls(jnp.float32(jnp.inf), jnp.float32(0))


class Solution(NamedTuple):
    """The field, less the mean that the values were less, and the change in any coefficients.

    For the mean, `score` is the gradient of the log density by the values. A draw adds to it what
    it would be for data from the model.
    """

    field: Field
    coefficients: Coefficients | None
    score: Field
    report: SolveReport
    effort: Effort


class Cost(NamedTuple):
    """In operations of a matrix product. `entries` are the numbers that a gradient keeps.

    A density that only steers a fit may cost less than a factorisation: `steering`. The exact
    `variance` has a cost of its own if it is dearer than one.
    """

    factorising: float
    solving: float
    entries: float = 0.0
    steering: float = np.inf
    variance: float = 0.0


def product_cost(outline: Outline) -> float:
    """Of one product with the precision."""
    cost = math.prod(outline.shape) * (_KALMAN_CELL + 4 * sum(outline.ranks))
    if not outline.order:
        cost += 2 * outline.shape[0] ** 2 * math.prod(outline.ranks)
    return cost


class System:
    """A covariance and the errors of its readings, factorised once for any number of solves."""

    covariance: Covariance
    readings: Readings

    def latent_cells(self) -> Cells:
        return self.readings.latent

    def read(self, field: Field) -> Array:
        """What the readings would be, without their errors."""
        return jnp.where(self.readings.seen, field, 0)

    def scatter(self, values: Array) -> Field:
        """The transpose of `read`."""
        return jnp.where(self.readings.seen, values, 0)

    def white(self, key: PRNGKeyArray) -> White:
        return White.drawn(key, self.readings)

    def matching_trends(self, weights: Field) -> Array:
        """Weights on the readings that give every site's trend the same sum as these do."""
        basis = self.covariance.trend_basis
        if basis is None:
            return jnp.zeros_like(weights)
        scale = self.covariance.scale
        seen = self.readings.seen.astype(weights.dtype)
        grams = jnp.einsum("ti,tj,t...->...ij", basis, basis, seen, precision="highest")
        wanted = jnp.einsum("ti,t...->...i", basis, scale * weights, precision="highest")
        shares = jnp.linalg.solve(grams, wanted[..., None])[..., 0]
        return seen * jnp.einsum("ti,...i->t...", basis, shares, precision="highest") / scale

    def innovations(self, field: Field) -> Series:
        """Of the factors of a complete field. The kernels say that they are white."""
        return self.covariance.precision().innovations(field)

    def solve(
        self,
        values: Field,
        start: Field,
        white: White,
        goal: Goal,
        regression: Regression | None = None,
    ) -> Solution:
        """The field given these values of the readings, whose mean is zero. It is linear in
        `values` and `white` together. Iterations begin at the field `start`."""
        raise NotImplementedError

    def with_readings(self, readings: Readings) -> Self:
        """For other variances of the same inexact cells."""
        raise NotImplementedError

    def with_covariance(self, covariance: Covariance) -> Self:
        """For the same covariance with other links."""
        raise NotImplementedError


class Tuner:
    """Learns from some solves how to make later ones cheaper. This one has nothing to learn."""

    def tuned(self, system: System) -> System:
        return system

    def forget_gaps(self) -> None:
        """Later systems have fewer gaps."""

    def review(
        self,
        system: System,
        solved: Sequence[tuple[SolveReport, Effort]],
        try_out: Callable[[System], Effort],
        rounds_left: float,
    ) -> bool:
        """Whether these solves have led to a change."""
        return False


class Solver:
    """One way to solve, with all that depends only on the pattern of the gaps. It is a pytree."""

    is_direct: ClassVar[bool] = False

    @classmethod
    def unknowns(cls, pattern: Pattern) -> int:
        """The latent cells. A traced pattern may have any."""
        if is_concrete(pattern.latent):
            return int(np.count_nonzero(pattern.latent))
        return math.prod(pattern.latent.shape)

    @classmethod
    def cost(cls, outline: Outline, count: int) -> Cost:
        """With so many unknowns. It is infinite for a covariance that the solver refuses."""
        raise NotImplementedError

    @classmethod
    def takes_no_noise(cls, outline: Outline, pattern: Pattern) -> bool:
        """Whether it can work with a noise variance of zero. Most need the precision."""
        return outline.ranks == outline.shape[1:]

    @classmethod
    def of(cls, pattern: Pattern) -> Self:
        raise NotImplementedError

    def with_fewer_gaps(self, pattern: Pattern) -> Self:
        """In the same shape, so that the same programs serve."""
        return self

    def factorise(self, covariance: Covariance, readings: Readings) -> System:
        raise NotImplementedError

    def tuner(self) -> Tuner:
        return Tuner()
