"""The iterative solver, for any size: conjugate gradients on the latent cells and coefficients.

With the precision Q, and G mapping the unknowns u to a change in the field, it solves

    (G'Q G + weights) u = G'(w - Q field) + the scores of the inexact readings and of the prior.

Standard normal noise makes w a draw from N(0, Q), and so u a joint draw. Zeros give the mean.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jax.scipy.sparse.linalg import cg

from ..._core.covariance import Covariance, Field, Outline, Precision
from ..._core.factors import Series
from ..._core.pytree import cast, is_concrete, pytree
from ..protocol import (
    Cells,
    Coefficients,
    Cost,
    Effort,
    Goal,
    Pattern,
    Readings,
    Regression,
    Solution,
    Solver,
    SolveReport,
    System,
    Tuner,
    White,
    product_cost,
)
from .cg import conjugate_gradients, dot
from .gaps import Gaps, find_gaps
from .levels import Preconditioner, build_preconditioner, freedom_under_links
from .tuning import WindowTuner
from .windows import Windows

Unknowns = tuple[Field, Any]  # the change in the cells, and that in the coefficients or None
Root = tuple[Unknowns, Field, SolveReport, Effort]

# Up to this many coefficients are preconditioned by their exact block, at one product each.
FEW_COEFFICIENTS = 6
# Products in a usual solve, with those of its preconditioner.
_PRODUCTS = 75
_USUALLY_HELD = 0.7  # the share of the cells for which so many do
_LEAST_HELD = 0.02
_DISPATCH = 1e5  # what each costs however small it is
# What a Kalman filter's gains cost for each entry of a factor's state covariance, at each step.
_GAIN = 50


def _design_transpose(regression: Regression, field: Field) -> Coefficients:
    exact = regression.prior_score.dtype
    transpose = jax.linear_transpose(regression.design, regression.prior_score)
    return transpose(field.astype(exact))[0].astype(field.dtype)


def _least_squares_covariance(
    covariance: Covariance, regression: Regression, vector: Coefficients
) -> Coefficients:
    """The covariance of the ordinary least-squares fit, a close bound on the posterior's."""
    ridge = covariance.noise_variance * regression.prior_precision
    unlinked = dataclasses.replace(covariance, links=None)

    def unmix(target: Coefficients) -> Coefficients:
        def gram(c: Coefficients) -> Coefficients:
            return _design_transpose(regression, regression.design(c)) + ridge * c

        return cg(gram, target, tol=1e-7, maxiter=100)[0]

    weights = unmix(vector.astype(ridge.dtype))
    spread = _design_transpose(regression, unlinked.multiply(regression.design(weights)))
    return unmix(spread + covariance.noise_variance * ridge * weights).astype(vector.dtype)


def _coefficient_preconditioner(
    covariance: Covariance, regression: Regression, block: Callable[[Coefficients], Coefficients]
) -> Callable[[Coefficients], Coefficients]:
    count = len(regression.prior_score)
    if count > FEW_COEFFICIENTS:
        return partial(_least_squares_covariance, covariance, regression)
    matrix = lax.map(block, jnp.eye(count, dtype=regression.prior_score.dtype))
    return partial(jnp.matmul, jnp.linalg.inv(matrix).astype(jnp.float32), precision="highest")


@pytree
class IterativeSystem(System):
    """`windows`, if there are any, take the place of the preconditioner's levels."""

    covariance: Covariance
    readings: Readings
    latent: Cells
    precision: Precision
    preconditioner: Preconditioner
    windows: Windows | None = None

    def innovations(self, field: Field) -> Series:
        return self.precision.innovations(field)

    def with_readings(self, readings: Readings) -> Self:
        return dataclasses.replace(self, readings=readings)

    def with_covariance(self, covariance: Covariance) -> Self:
        precision = dataclasses.replace(self.precision, links=covariance.links)
        return dataclasses.replace(self, covariance=covariance, precision=precision)

    @jax.jit
    def solve(
        self,
        values: Field,
        start: Field,
        white: White,
        goal: Goal,
        regression: Regression | None = None,
    ) -> Solution:
        field = jnp.where(self.latent, start, values)
        weights = None
        of_readings = None
        if self.readings.variances is not None:
            weights = self.readings.weights
            of_readings = weights * (values - field)
            if white.errors is not None:
                of_readings += jnp.sqrt(weights) * white.errors
        equations = _Equations(self, field, white.field, regression, weights, of_readings)
        (change, coefficients), score, report, effort = _root(equations, goal)
        return Solution(field + change, coefficients, score, report, effort)


@pytree
class _Equations:
    """The inexact readings have these `weights`, and this score at the starting `field`."""

    system: IterativeSystem
    field: Field
    white: Field
    regression: Regression | None
    weights: Field | None
    score_of_readings: Field | None

    def _zeros(self) -> tuple[Unknowns, Field]:
        field = jnp.zeros_like(self.field)
        coefficients = self.regression and jnp.zeros_like(self.regression.prior_score)
        return (field, coefficients), field

    def _change(self, unknowns: Unknowns) -> Field:
        cells = jnp.where(self.system.latent, unknowns[0], 0)
        if self.regression is None:
            return cells
        mean = self.regression.design(unknowns[1].astype(self.field.dtype))
        return cells - mean.astype(cells.dtype)

    def _on_unknowns(self, score: Field, unknowns: Unknowns) -> Unknowns:
        """G' score, less what the readings and the prior hold against these unknowns."""
        cells, coefficients = unknowns
        held = 0 if self.weights is None else self.weights.astype(score.dtype) * cells
        on_cells = jnp.where(self.system.latent, score - held, 0)
        if self.regression is None:
            return on_cells, None
        prior = self.regression.prior_precision.astype(score.dtype) * coefficients
        return on_cells, -_design_transpose(self.regression, score) - prior

    def residual(self, unknowns: Unknowns) -> tuple[Unknowns, Field]:
        """And the field's own score."""
        score = self.system.precision.score(self.field + self._change(unknowns), self.white)
        cells, coefficients = self._on_unknowns(score, unknowns)
        if self.score_of_readings is not None:
            cells += jnp.where(self.system.latent, self.score_of_readings, 0)
        if self.regression is not None:
            coefficients += self.regression.prior_score
        return (cells, coefficients), score

    def multiply(self, unknowns: Unknowns) -> Unknowns:
        score = -self.system.precision.multiply(self._change(unknowns))
        return jax.tree.map(jnp.negative, self._on_unknowns(score, unknowns))

    def solve(self, residual_at: Callable, goal: Goal) -> Root:
        system = self.system
        levels = system.preconditioner
        zeros = self._zeros()
        scale = system.covariance.scale
        if system.precision.links is not None:
            freedom = freedom_under_links(lax.stop_gradient(system.precision), len(self.field))
            levels = levels.scaled_by(freedom)
            scale = scale * freedom
        if self.weights is not None:
            levels = levels.held_by(self.weights, scale)
        for_coefficients = self.regression and _coefficient_preconditioner(
            system.covariance, self.regression, lambda c: self.multiply((zeros[1], c))[1]
        )

        def precondition(unknowns: Unknowns) -> Unknowns:
            cells = (system.windows or levels).apply(unknowns[0])
            if levels.site_levels is not None:
                cells += levels.site_levels.apply(unknowns[0])
            return cells, for_coefficients and for_coefficients(unknowns[1])

        # A field that needs windows is too ill-conditioned for float32.
        rough_type = jnp.float32 if system.windows is None else self.field.dtype
        rough = dataclasses.replace(system, precision=cast(system.precision, rough_type))
        multiply = dataclasses.replace(self, system=rough).multiply
        return conjugate_gradients(residual_at, multiply, precondition, zeros, rough_type, goal)


@jax.custom_jvp
def _root(equations: _Equations, goal: Goal) -> Root:
    return equations.solve(equations.residual, goal)


@_root.defjvp
def _root_jvp(primals: tuple[_Equations, Goal], tangents: tuple[_Equations, Goal]) -> tuple:
    """By the implicit function theorem. A derivative whose solve fails is NaN."""
    equations, goal = primals
    root, score, report, effort = _root(equations, goal)

    def solve(multiply: Callable, target: Unknowns) -> Unknowns:
        # A cotangent has no natural unit. This gives its answer at least one standard deviation.
        size = dot(target, target)
        stretch = jnp.where(size > 0, jnp.sqrt(dot(target, multiply(target))) / size, 1)

        def residual_at(unknowns: Unknowns) -> tuple[Unknowns, Field]:
            residual = jax.tree.map(lambda b, a: stretch * b - a, target, multiply(unknowns))
            return residual, residual[0]

        found, _, report, _ = equations.solve(residual_at, Goal(goal.tolerance))
        return jax.tree.map(lambda x: jnp.where(report.converged, x / stretch, jnp.nan), found)

    push = jax.jvp(lambda moved: moved.residual(root)[0], (equations,), tangents[:1])[1]
    change = lax.custom_linear_solve(equations.multiply, push, solve, symmetric=True)
    moved = jax.jvp(_Equations.residual, (equations, root), (tangents[0], change))[1][1]
    still = jax.tree.map(zero_from_primal, (report, effort))
    return (root, score, report, effort), (change, moved, *still)


@pytree
class ConjugateGradients(Solver):
    gaps: Gaps

    @classmethod
    def unknowns(cls, pattern: Pattern) -> int:
        """The cells that no reading holds. A traced pattern is taken for a usual one."""
        loose = pattern.latent if pattern.loose is None else pattern.loose
        return int(np.count_nonzero(loose)) if is_concrete(loose) else 0

    @classmethod
    def cost(cls, outline: Outline, count: int) -> Cost:
        """Fewer readings take more iterations."""
        product = product_cost(outline)
        held = max(1 - count / math.prod(outline.shape), _LEAST_HELD)
        products = _PRODUCTS * max(_USUALLY_HELD / held, 1)
        gains = _GAIN * outline.order**2 * math.prod(outline.shape)
        return Cost(2 * product + gains, products * (product + _DISPATCH))

    @classmethod
    def of(cls, pattern: Pattern, like: Gaps | None = None) -> Self:
        gaps = find_gaps(pattern.latent, pattern.loose, pattern.by_site, like, pattern.periodic)
        return cls(gaps.padded(pattern.padding))

    def with_fewer_gaps(self, pattern: Pattern) -> Self:
        return self.of(pattern, self.gaps)

    @jax.jit
    def factorise(self, covariance: Covariance, readings: Readings) -> IterativeSystem:
        precision = covariance.precision()
        levels = build_preconditioner(*lax.stop_gradient((covariance, precision)), self.gaps)
        # The gaps may be those of a whole batch.
        latent = self.gaps.missing & readings.latent
        return IterativeSystem(covariance, readings, latent, precision, levels)

    def tuner(self) -> Tuner:
        return WindowTuner()
