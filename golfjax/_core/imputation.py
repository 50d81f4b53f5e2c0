"""Exact Gaussian draws of what was not observed: cells, mean coefficients and factors."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .cg import SolveReport, conjugate_gradients
from .covariance import Covariance, Field, Precision
from .factors import Inputs, Series
from .gaps import Gaps
from .preconditioner import Preconditioner, build_preconditioner
from .pytree import cast, pytree
from .windows import Windows

Coefficients = Float[Array, " coefficients"]
Unknowns = tuple[Field, Any]  # the coefficients, or None


# Up to this many coefficients are preconditioned by their exact block, at one product each.
_FEW_COEFFICIENTS = 6


class Regression(NamedTuple):
    """Coefficients of the mean. `force` is the prior's part of the right-hand side."""

    design: Partial  # linear, from coefficients to a field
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
    if len(regression.force) > _FEW_COEFFICIENTS:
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
    """The change in the cells and coefficients. `weighted` is Q times the residual before it."""

    cells: Field
    coefficients: Coefficients | None
    weighted: Field
    report: SolveReport


@jax.jit
def joint_step(
    system: System,
    residual: Field,
    perturbation: Field,
    regression: Regression | None = None,
    tether: Tether | None = None,
    *,
    tolerance: float,
    max_iterations: int = 1000,
) -> Step:
    """The change in missing cells and coefficients that makes them a joint conditional draw.

    With G mapping that change to the residual, it solves G'QG u = G'(w - Q residual). The
    perturbation w is a draw from N(0, Q), or zero for the conditional mean. A `tether` adds its
    weight to the matrix and its force to the right-hand side.
    """
    covariance, precision, missing = system.covariance, system.precision, system.missing

    def to_unknowns(field: Field) -> Unknowns:
        cells = jnp.where(missing, field, 0)
        if regression is None:
            return cells, None
        return cells, -_design_transpose(regression, field)

    def multiply(precision: Precision, unknowns: Unknowns) -> Unknowns:
        cells, coefficients = jnp.where(missing, unknowns[0], 0), unknowns[1]
        held = 0 if tether is None else tether.weight.astype(cells.dtype) * cells
        if regression is None:
            return to_unknowns(precision.multiply(cells) + held)
        mean = regression.design(coefficients.astype(residual.dtype)).astype(cells.dtype)
        cells, pull = to_unknowns(precision.multiply(cells - mean))
        return cells + held, pull + regression.prior_precision.astype(pull.dtype) * coefficients

    def solve(exact_multiply: Callable, target: Unknowns) -> tuple[Unknowns, SolveReport]:
        levels = system.preconditioner
        levels = levels if tether is None else levels.held_by(tether.weight, covariance.scale)
        for_cells = system.windows or levels
        # A field that needs windows is too ill-conditioned for float32.
        rough_type = jnp.float32 if system.windows is None else residual.dtype
        for_coefficients = regression and _coefficient_preconditioner(
            covariance, regression, lambda c: exact_multiply((jnp.zeros_like(residual), c))[1]
        )

        def precondition(unknowns: Unknowns) -> Unknowns:
            cells = for_cells.apply(unknowns[0]) + levels.for_site_levels(unknowns[0])
            return cells, for_coefficients and for_coefficients(unknowns[1])

        return conjugate_gradients(
            exact_multiply,
            partial(multiply, cast(precision, rough_type)),
            precondition,
            target,
            rough_type=rough_type,
            unknowns=jnp.sum(missing) + (0 if regression is None else len(regression.force)),
            tolerance=tolerance,
            max_iterations=max_iterations,
        )

    weighted = precision.multiply(residual)
    cells, coefficients = to_unknowns(perturbation - weighted)
    cells += 0 if tether is None else jnp.where(missing, tether.force, 0)
    target = cells, coefficients if regression is None else coefficients + regression.force
    change, report = lax.custom_linear_solve(
        partial(multiply, precision), target, solve, symmetric=True, has_aux=True
    )
    return Step(change[0], change[1], weighted, lax.stop_gradient(report))


@jax.jit
def conditional_factors(
    covariance: Covariance,
    residual: Field,
    trend_key: PRNGKeyArray | None = None,
    factor_key: PRNGKeyArray | None = None,
    new: Inputs | None = None,
) -> tuple[Series, Float[Array, "terms *sites"] | None]:
    """The factors and any per-site trend given a complete field, each at its mean if it has no key.

    A prior draw corrected by one solve has the law of forward filtering, backward sampling.
    """
    field, trend = residual / covariance.scale, None
    if covariance.trend_basis is not None:
        trend = covariance.trend_coefficients(residual, trend_key)
        field -= jnp.tensordot(covariance.trend_basis, trend, 1)
    process, noise_variance = covariance.process, covariance.noise_variance
    values = covariance.loadings.project(field)
    surprise, prior = values, jnp.zeros((), values.dtype)
    if factor_key is not None:
        prior_key, noise_key = jax.random.split(factor_key)
        at_inputs, prior = process.simulate(prior_key, new)
        noise = jnp.sqrt(noise_variance) * jax.random.normal(noise_key, values.shape, values.dtype)
        values = values - noise
        surprise = values - at_inputs
    weights = process.with_noise(noise_variance).solve(surprise)
    if new is None:
        return values - noise_variance * weights, trend
    return prior + process.multiply(weights, new), trend


def assemble(
    covariance: Covariance,
    parts: tuple[Series, Float[Array, "terms *sites"] | None],
    noise_key: PRNGKeyArray | None,
) -> Field:
    """The residual field that these factors and trend make, with fresh noise if given a key."""
    factors, trend = parts
    field = covariance.loadings.expand(factors)
    if covariance.trend_basis is not None and trend is not None:
        field += jnp.tensordot(covariance.trend_basis, trend, 1)
    if noise_key is not None:
        white = jax.random.normal(noise_key, field.shape, field.dtype)
        field += jnp.sqrt(covariance.noise_variance) * white
    return covariance.scale * field
