"""`fit_map`: from a user's model to a search."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import ArrayLike, PRNGKeyArray
from numpyro.handlers import seed, substitute
from numpyro.infer import init_to_median

from ..._core.covariance import Outline
from ..._core.pytree import pytree, static
from ..._solvers.choice import FITTING, choose_solver
from ..._solvers.direct import DirectSolver
from ..._solvers.measurement import Measurement, with_nan
from ..blocks.base import runner
from ..convergence import ConvergenceWarning
from ..imputer import Imputer
from ..models.base import Model
from ..observation import Values
from ..observe import Completion
from .objective import LogPosterior, Objective, Packing, to_support
from .search import Search

if TYPE_CHECKING:
    import optax

_EXACT_TOLERANCE = 1e-3


@dataclasses.dataclass(frozen=True)
class MapFit:
    """The result of `fit_map`.

    Attributes:
        params: the fitted value of every parameter, by site name.
        converged: whether `shortfall` fell below the tolerance, with every solve converged.
        shortfall: the estimated log posterior still to be gained.
        steps: optimiser steps, or where the gaps are drawn, their draws.

    Example:
        >>> fit = golfjax.fit_map(lambda: numpyro.sample("level", dist.Normal(3, 1)))
        >>> fit.converged, round(float(fit.params["level"]), 2)
        (True, 3.0)
    """

    params: Values
    converged: bool
    shortfall: float
    steps: int


@pytree
class GappySite:
    measurement: Measurement
    outline: Outline = static()


@jax.jit
def start_search(model: Callable, given: Values) -> tuple[Values, dict[str, GappySite]]:
    """Unconstrained starting values, and what was measured at each site that has gaps."""

    def first_value(site: dict[str, Any]) -> Any:
        if isinstance(site.get("fn"), Completion):
            return jnp.nan_to_num(site["fn"].data)
        return given[site["name"]] if site["name"] in given else init_to_median(site)

    trace = runner(substitute(seed(model, 0), substitute_fn=first_value))({})
    free = {}
    data = {}
    for name, site in trace.items():
        if isinstance(site.get("fn"), Completion):
            outline = site["fn"].process._parts[0].outline()
            data[name] = GappySite(site["fn"].measurement, outline)
        elif site["type"] == "param" or (site["type"] == "sample" and not site["is_observed"]):
            value = jnp.asarray(site["value"])
            free[name] = to_support(site).inv(value.astype(jnp.result_type(value, float)))
    unknown = given.keys() - free.keys() - data.keys()
    if unknown:
        raise ValueError(f"`init_values` names {sorted(unknown)}; the parameters are {list(free)}.")
    return free, data


def default_tolerance(observed: int, parameters: int) -> float:
    """With gaps. In a large fit, half a unit is lost in the spread of the posterior itself."""
    return max(0.1, 2e-3 * observed, (parameters - 10) / 4)


def search_for(
    model: Callable, start: Values, key: PRNGKeyArray, jacobian: bool
) -> tuple[Search, float]:
    """A search over every parameter, and its default tolerance."""
    free, data = start_search(model, start)
    drawn = {}
    imputers = []
    solvers = {}
    for name, gappy in data.items():
        site = name.removesuffix("_filled")
        drawn[name] = jnp.asarray(np.nan_to_num(gappy.measurement.data))
        pattern = gappy.measurement.pattern()
        if not np.any(pattern.latent):
            continue
        solver = choose_solver(gappy.outline, pattern, FITTING)
        if isinstance(solver, DirectSolver) and gappy.measurement.error_model.is_gaussian:
            solvers[site] = solver
        else:
            imputers.append(Imputer(model, gappy.measurement, pattern, solver, site))
    tolerance = _EXACT_TOLERANCE
    if imputers:
        observed = sum(imputer.observed for imputer in imputers)
        tolerance = default_tolerance(observed, sum(value.size for value in free.values()))
    objective = Objective(LogPosterior(model, jacobian, solvers), Packing(free))
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return Search(objective, free, drawn, imputers, rng), tolerance


def fit_map(
    model: Callable,
    *args: Any,
    key: PRNGKeyArray | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    init_values: Mapping[str, ArrayLike] | None = None,
    tolerance: float | None = None,
    max_steps: int = 3000,
    jacobian: bool | None = None,
) -> MapFit:
    """Maximise the posterior of `model(*args)`, with any missing cells integrated out.

    Args:
        model: a NumPyro model. Gaps that `observe` leaves as latent cells are integrated out
            where a direct solver is cheap, and otherwise drawn, at any size.
        key: seeds the draws of the gaps.
        optimizer: any optax optimiser; it sees the parameters unconstrained. The default is
            L-BFGS, inside stochastic EM if gaps are drawn.
        init_values: starting values by site name. The default is the prior's median.
        tolerance: stop when about this much log posterior is left to gain. The default is
            0.001. Where gaps are drawn it is the largest of 0.1, 0.002 for each observed
            cell, and 0.25 for each parameter beyond the tenth.
        max_steps: stop here regardless, with a `ConvergenceWarning`.
        jacobian: find the mode in unconstrained coordinates. By default only the ready-made
            models do, because their priors are unbounded at zero.

    Example:
        >>> def model(y):
        ...     kernel = golfjax.Matern12(numpyro.sample("range", dist.LogNormal(1, 1)))
        ...     process = golfjax.GOLF(np.eye(1), kernel, np.arange(3), noise_variance=0.1)
        ...     golfjax.observe("y", process, y)
        >>> golfjax.fit_map(model, np.array([[1.0], [np.nan], [2.0]])).converged
        True
    """
    if max_steps < 1:
        raise ValueError(f"max_steps is {max_steps}; it must be at least 1.")
    start = {name: jnp.asarray(value) for name, value in (init_values or {}).items()}
    # As in NumPyro, a user's model sees its arguments as they were given.
    bound: Callable = Partial(lambda: model(*args))
    if isinstance(model, Model):
        args = tuple(map(with_nan, args))
        model.check(*args)
        bound = model.bind(*args)
        start = model.initial_values(*args) | start
    search, usual_tolerance = search_for(
        bound,
        start,
        jax.random.key(0) if key is None else key,
        isinstance(model, Model) if jacobian is None else jacobian,
    )
    tolerance = usual_tolerance if tolerance is None else tolerance
    anneal = isinstance(model, Model) and model.anneals and not init_values
    fit = search.run(optimizer, tolerance, max_steps, anneal=anneal)
    if not fit.converged:
        warnings.warn(
            f"fit_map has not converged after {fit.steps} steps (about {fit.shortfall:.2g} of log "
            "posterior is left). Raise max_steps, use float64, or pass better init_values.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return MapFit(fit.params, fit.converged, fit.shortfall, fit.steps)
