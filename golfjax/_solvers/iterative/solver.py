"""Exact Gaussian draws of what was not observed: cells and mean coefficients."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from ..._core.covariance import Covariance, Field, Precision
from ..._core.pytree import cast, pytree
from .cg import Effort, Goal, SolveReport, conjugate_gradients, dot
from .gaps import Gaps
from .levels import Preconditioner, build_preconditioner
from .windows import Windows

Coefficients = Float[Array, " coefficients"]
Unknowns = tuple[Field, Any]  # the coefficients, or None


# Up to this many coefficients are preconditioned by their exact block, at one product each.
FEW_COEFFICIENTS = 6


@pytree
class Columns:
    """A design that is small enough to write out."""

    values: Float[Array, "coefficients steps *sites"]

    def __call__(self, coefficients: Coefficients) -> Field:
        return jnp.tensordot(coefficients, self.values, 1, precision="highest")


class Regression(NamedTuple):
    """Coefficients of the mean. `force` is the prior's part of the right-hand side."""

    design: Callable[[Coefficients], Field]  # a pytree, and linear
    prior_precision: Coefficients
    force: Coefficients


def _design_transpose(regression: Regression, field: Field) -> Coefficients:
    exact = regression.force.dtype
    transpose = jax.linear_transpose(regression.design, regression.force)
    return transpose(field.astype(exact))[0].astype(field.dtype)


def _least_squares_covariance(
    covariance: Covariance, regression: Regression, vector: Coefficients
) -> Coefficients:
    """The covariance of the ordinary least-squares fit, a close bound on the posterior's."""
    ridge = covariance.noise_variance * regression.prior_precision

    def unmix(target: Coefficients) -> Coefficients:
        def gram(c: Coefficients) -> Coefficients:
            return _design_transpose(regression, regression.design(c)) + ridge * c

        return cg(gram, target, tol=1e-7, maxiter=100)[0]

    weights = unmix(vector.astype(ridge.dtype))
    spread = _design_transpose(regression, covariance.multiply(regression.design(weights)))
    return unmix(spread + covariance.noise_variance * ridge * weights).astype(vector.dtype)


def _coefficient_preconditioner(
    covariance: Covariance, regression: Regression, block: Callable[[Coefficients], Coefficients]
) -> Callable[[Coefficients], Coefficients]:
    if len(regression.force) > FEW_COEFFICIENTS:
        return partial(_least_squares_covariance, covariance, regression)
    matrix = lax.map(block, jnp.eye(len(regression.force), dtype=regression.force.dtype))
    return partial(jnp.matmul, jnp.linalg.inv(matrix).astype(jnp.float32), precision="highest")


@pytree
class System:
    """A covariance and its gaps, factorised once for any number of joint draws."""

    covariance: Covariance
    precision: Precision
    preconditioner: Preconditioner
    missing: Bool[Array, "steps *sites"]
    windows: Windows | None = None


@jax.jit
def factorise(covariance: Covariance, gaps: Gaps) -> System:
    precision = covariance.precision()
    preconditioner = build_preconditioner(*lax.stop_gradient((covariance, precision)), gaps)
    return System(covariance, precision, preconditioner, gaps.missing)


class Tether(NamedTuple):
    """The inverse variance with which inexact observations hold their cells, and their force."""

    weight: Field
    force: Field


class Step(NamedTuple):
    """The change in the cells and coefficients, and w - Q residual once it is made."""

    cells: Field
    coefficients: Coefficients | None
    force: Field
    report: SolveReport
    effort: Effort


@pytree
class _Equations:
    """G'(w - Q (residual + G u)) = 0, with the terms of any prior and any tether."""

    system: System
    residual: Field
    white: Field
    regression: Regression | None
    tether: Tether | None

    def zeros(self) -> tuple[Unknowns, Field]:
        field = jnp.zeros_like(self.residual)
        regression = self.regression
        return (field, regression and jnp.zeros_like(regression.force)), field

    def _change(self, unknowns: Unknowns) -> Field:
        cells = jnp.where(self.system.missing, unknowns[0], 0)
        if self.regression is None:
            return cells
        mean = self.regression.design(unknowns[1].astype(self.residual.dtype))
        return cells - mean.astype(cells.dtype)

    def _forces(self, force: Field, unknowns: Unknowns) -> Unknowns:
        """G' force, less what holds the unknowns back."""
        cells, coefficients = unknowns
        regression = self.regression
        dtype = force.dtype
        held = 0 if self.tether is None else self.tether.weight.astype(dtype) * cells
        on_cells = jnp.where(self.system.missing, force - held, 0)
        if regression is None:
            return on_cells, None
        prior = regression.prior_precision.astype(dtype) * coefficients
        return on_cells, -_design_transpose(regression, force) - prior

    def imbalance(self, unknowns: Unknowns) -> tuple[Unknowns, Field]:
        force = self.system.precision.force(self.residual + self._change(unknowns), self.white)
        cells, coefficients = self._forces(force, unknowns)
        if self.tether is not None:
            cells += jnp.where(self.system.missing, self.tether.force, 0)
        if self.regression is not None:
            coefficients += self.regression.force
        return (cells, coefficients), force

    def multiply(self, unknowns: Unknowns) -> Unknowns:
        forces = self._forces(-self.system.precision.multiply(self._change(unknowns)), unknowns)
        return jax.tree.map(jnp.negative, forces)

    def solve(
        self, residual_at: Callable, goal: Goal
    ) -> tuple[Unknowns, Field, SolveReport, Effort]:
        system = self.system
        regression = self.regression
        tether = self.tether
        levels = system.preconditioner
        zeros = self.zeros()
        if tether is not None:
            levels = levels.held_by(tether.weight, system.covariance.scale)
        for_coefficients = regression and _coefficient_preconditioner(
            system.covariance, regression, lambda c: self.multiply((zeros[1], c))[1]
        )

        def precondition(unknowns: Unknowns) -> Unknowns:
            cells = (system.windows or levels).apply(unknowns[0])
            cells += levels.for_site_levels(unknowns[0])
            return cells, for_coefficients and for_coefficients(unknowns[1])

        # A field that needs windows is too ill-conditioned for float32.
        rough_type = jnp.float32 if system.windows is None else self.residual.dtype
        rough = dataclasses.replace(system, precision=cast(system.precision, rough_type))
        multiply = dataclasses.replace(self, system=rough).multiply
        return conjugate_gradients(residual_at, multiply, precondition, zeros, rough_type, goal)


@jax.custom_jvp
def _root(equations: _Equations, goal: Goal) -> tuple[Unknowns, Field, SolveReport, Effort]:
    return equations.solve(equations.imbalance, goal)


@_root.defjvp
def _root_jvp(primals: tuple[_Equations, Goal], tangents: tuple[_Equations, Goal]) -> tuple:
    """By the implicit function theorem. A derivative whose solve fails is NaN."""
    equations, goal = primals
    root, force, report, effort = _root(equations, goal)

    def solve(multiply: Callable, target: Unknowns) -> Unknowns:
        # A cotangent has no natural unit. This gives its answer at least one standard deviation.
        size = dot(target, target)
        stretch = jnp.where(size > 0, jnp.sqrt(dot(target, multiply(target))) / size, 1)

        def residual_at(unknowns: Unknowns) -> tuple[Unknowns, Field]:
            residual = jax.tree.map(lambda b, a: stretch * b - a, target, multiply(unknowns))
            return residual, residual[0]

        found, _, report, _ = equations.solve(residual_at, Goal(goal.tolerance))
        return jax.tree.map(lambda x: jnp.where(report.converged, x / stretch, jnp.nan), found)

    push = jax.jvp(lambda moved: moved.imbalance(root)[0], (equations,), tangents[:1])[1]
    change = lax.custom_linear_solve(equations.multiply, push, solve, symmetric=True)
    moved = jax.jvp(_Equations.imbalance, (equations, root), (tangents[0], change))[1][1]
    still = jax.tree.map(zero_from_primal, (report, effort))
    return (root, force, report, effort), (change, moved, *still)


@jax.jit
def joint_step(
    system: System,
    residual: Field,
    white: Field,
    goal: Goal,
    regression: Regression | None = None,
    tether: Tether | None = None,
) -> Step:
    """The change in missing cells and coefficients that makes them a joint conditional draw.

    With G mapping that change to the residual, it solves G'QG u = G'(w - Q residual). Standard
    normal `white` makes w a draw from N(0, Q), and zeros give the conditional mean. A `tether`
    adds its weight to the matrix and its force to the right-hand side.
    """
    (cells, coefficients), force, report, effort = _root(
        _Equations(system, residual, white, regression, tether), goal
    )
    return Step(cells, coefficients, force, report, effort)
