"""Standard errors at a mode, from the curvature of the observed cells' posterior."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from ..convergence import ConvergenceWarning
from ..observation import Values
from .objective import Curvature, Objective, Vector, constrained

Matrix = Float[np.ndarray, "parameters parameters"]

_MOST_PARAMETERS = 2000
# Steps of the differences, in standard errors. Iterative solves are too rough for a short one.
_EXACT_STEP = 0.02
_ESTIMATED_STEP = 0.3
# Estimated Hessians are averaged until the errors are known to this share, by the jackknife.
_PRECISION = 0.02
_FEWEST_ESTIMATES = 4
_MOST_ESTIMATES = 256


def _hessian(gradient: Callable[[Vector], Vector], at: Vector, steps: Matrix) -> Matrix:
    """By central differences, in the basis whose rows are the `steps`."""
    changes = np.array([gradient(at + step) - gradient(at - step) for step in steps]) / 2
    hessian = changes @ steps.T
    return (hessian + hessian.T) / 2


def _is_positive(hessian: Matrix) -> bool:
    return bool(np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian)[0] > 0)


def _errors(hessian: Matrix, basis: Matrix) -> Vector:
    """The delta method. The rows of `basis` are the Hessian's, in the parameters' own units."""
    if not _is_positive(hessian):
        return np.full(basis.shape[1], np.nan)
    return np.linalg.norm(np.linalg.solve(np.linalg.cholesky(hessian), basis), axis=0)


def _averaged(hessians: Iterator[Matrix], basis: Matrix) -> Vector:
    found = list(itertools.islice(hessians, _FEWEST_ESTIMATES))
    while True:
        total = np.sum(found, 0)
        errors = _errors(total / len(found), basis)
        without_each = [_errors((total - own) / (len(found) - 1), basis) for own in found]
        if (np.std(without_each, 0) * np.sqrt(len(found) - 1) <= _PRECISION * errors).all():
            return errors
        if len(found) >= _MOST_ESTIMATES:
            message = "The standard errors are rough, for the data say little of some parameter."
            warnings.warn(message, ConvergenceWarning, stacklevel=6)
            return errors
        found += itertools.islice(hessians, len(found))


def standard_errors(
    objective: Objective, free: Values, drawn: Values, curvature: Curvature, seed: int
) -> Values:
    """The `objective` has every gap integrated out. The `curvature` only sizes the steps."""
    at = objective.packing.flatten(free)
    if len(at) > _MOST_PARAMETERS:
        raise ValueError(
            f"Standard errors need two gradients for each of {len(at):,} parameters, and the "
            f"limit is {_MOST_PARAMETERS:,}. Use SVI with AutoNormal instead."
        )
    is_estimated = objective.posterior.is_estimated
    length = _ESTIMATED_STEP if is_estimated else _EXACT_STEP
    steps = np.array([curvature.step(length * unit) for unit in np.eye(len(at))])

    in_own_units = partial(constrained, objective.posterior.model, drawn=drawn)
    values, change = jax.linearize(in_own_units, free)
    changes = (change(objective.packing.unflatten(step)) for step in steps)
    basis = np.array([ravel_pytree(own)[0] for own in changes], float)

    def hessians() -> Iterator[Matrix]:
        rng = np.random.default_rng(seed)
        while True:
            parts = objective.posterior.with_keys(drawn, rng, 1)
            yield _hessian(lambda position: objective(position, parts)[1], at, steps)  # noqa: B023

    errors = _averaged(hessians(), basis) if is_estimated else _errors(next(hessians()), basis)
    if np.isnan(errors).any():
        raise ValueError(
            "The posterior does not curve down in every direction here, so there are no standard "
            "errors. Check `converged`, and give a prior to any parameter that the data leave free."
        )
    flat, unravel = ravel_pytree(values)
    return unravel(jnp.asarray(errors, flat.dtype))
