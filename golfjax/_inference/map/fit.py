"""`fit_map`: from a user's model to a search."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.handlers import seed, substitute
from numpyro.infer import init_to_median

from ..._core.covariance import Outline
from ..._core.pytree import pytree, static
from ..._solvers.choice import CLOSE_FITTING, choose_solver
from ..._solvers.measurement import Measurement, with_nan
from ..._solvers.protocol import Solver
from ..blocks.base import runner
from ..convergence import ConvergenceWarning
from ..imputer import Imputer
from ..marginal import Marginal
from ..models.base import Model
from ..observation import Values
from ..observe import Completion
from .errors import standard_errors
from .objective import LogPosterior, Objective, Raveller, to_support
from .search import Optimum, Search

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
        >>> round(float(fit.standard_errors()["level"]), 2)
        1.0
    """

    params: Values
    converged: bool
    shortfall: float
    steps: int

    def standard_errors(self) -> Values:
        """Of each parameter, in its own units, from the curvature of the observed cells' posterior.

        They suit a posterior that is close to normal. For each parameter they cost two gradients,
        or several times that on a large grid.
        """
        if "_errors" not in vars(self):
            raise ValueError("This MapFit has lost its model. Take the errors before you store it.")
        return vars(self)["_errors"]()

    def __getstate__(self) -> dict[str, Any]:
        """A model can seldom be pickled."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


@pytree
class GappySite:
    measurement: Measurement
    outline: Outline = static()


@pytree
class Sites:
    """Unconstrained starting values, and what was measured at each site that has gaps.

    `marginals` counts the observed cells of each marginal site whose density is too costly.
    """

    free: Values
    gappy: dict[str, GappySite]
    marginals: dict[str, Array]


def _as_floats(value: Any) -> Any:
    """An array if it can be one, and otherwise a tree of them."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), value)
    return array.astype(jnp.result_type(array, float))


@jax.jit
def start_search(model: Callable, given: Values) -> Sites:
    def first_value(site: dict[str, Any]) -> Any:
        if isinstance(site.get("fn"), Completion):
            return jnp.nan_to_num(site["fn"].data)
        return given[site["name"]] if site["name"] in given else init_to_median(site)

    sites = Sites({}, {}, {})
    for name, site in runner(substitute(seed(model, 0), substitute_fn=first_value))({}).items():
        law = site.get("fn")
        if isinstance(law, Completion):
            sites.gappy[name] = GappySite(law.measurement, law.process._parts[0].outline())
        elif site["type"] == "param" or (site["type"] == "sample" and not site["is_observed"]):
            sites.free[name] = jax.tree.map(to_support(site).inv, _as_floats(site["value"]))
        elif isinstance(law, Marginal) and law.needs_estimate(site["value"]):
            sites.marginals[name] = jnp.sum(law.seen(site["value"]))
    if unknown := given.keys() - sites.free.keys() - sites.gappy.keys():
        raise ValueError(
            f"`init_values` names {sorted(unknown)}; the parameters are {list(sites.free)}."
        )
    return sites


def default_tolerance(observed: int, parameters: int) -> float:
    """With gaps. In a large fit, half a unit is lost in the spread of the posterior itself."""
    return max(0.1, 2e-3 * observed, (parameters - 10) / 4)


def search_for(
    model: Callable, start: Values, key: PRNGKeyArray, jacobian: bool
) -> tuple[Search, float]:
    """A search over every parameter, and its default tolerance."""
    sites = start_search(model, start)
    free = sites.free
    drawn = {}
    imputers = []
    solvers: dict[str, Solver] = {}
    for name, gappy in sites.gappy.items():
        site = name.removesuffix("_filled")
        drawn[name] = jnp.asarray(np.nan_to_num(gappy.measurement.data))
        pattern = gappy.measurement.pattern()
        if not np.any(pattern.latent):
            continue
        solver = choose_solver(gappy.outline, pattern, CLOSE_FITTING)
        if solver.is_direct and gappy.measurement.error_model.is_gaussian:
            solvers[site] = solver
        else:
            imputers.append(Imputer(model, gappy.measurement, pattern, solver, site))
    tolerance = _EXACT_TOLERANCE
    if imputers or sites.marginals:
        observed = sum(own.observed for own in imputers) + sum(map(int, sites.marginals.values()))
        tolerance = default_tolerance(observed, sum(leaf.size for leaf in jax.tree.leaves(free)))
    posterior = LogPosterior(model, jacobian, solvers, tuple(sites.marginals))
    objective = Objective(posterior, Raveller(free))
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return Search(objective, free, drawn, imputers, rng), tolerance


def _errors_at(search: Search, mode: Optimum) -> Values:
    """The gaps that the search drew are now integrated out."""
    posterior = search.objective.posterior
    solvers = dict(posterior.solvers)
    for imputer in search.imputers:
        if not imputer.is_gaussian:
            raise ValueError(
                "Values on a bound, and outliers, leave the observed cells' posterior no closed "
                "form, so there are no standard errors. Sample it with the golfjax.JointDraw block."
            )
        solvers[imputer.site] = imputer.solver
    objective = Objective(dataclasses.replace(posterior, solvers=solvers), search.packing)
    seed = int(search.rng.integers(2**31))
    return standard_errors(objective, mode.free, mode.drawn, mode.curvature, seed)


def fit_map(
    model: Callable,
    *args: Any,
    key: PRNGKeyArray | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    init_values: Mapping[str, ArrayLike] | None = None,
    tolerance: float | None = None,
    max_steps: int = 3000,
    jacobian: bool | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
) -> MapFit:
    """Maximise the posterior of `model(*args)`, with any missing cells integrated out.

    Args:
        model: a NumPyro model. Gaps that `observe` leaves as latent cells are integrated out
            where a direct solver is cheap, and otherwise drawn, at any size. A marginal site that
            is too large for its density has its gradient estimated.
        key: seeds the draws of the gaps.
        optimizer: any optax optimiser; it sees the parameters unconstrained. The default is
            L-BFGS, inside stochastic EM if gaps are drawn.
        init_values: starting values by site name. The default is the prior's median.
        tolerance: stop when about this much log posterior is left to gain. The default is
            0.001. Where anything is drawn it is the largest of 0.1, 0.002 for each observed
            cell, and 0.25 for each parameter beyond the tenth.
        max_steps: stop here regardless, with a `ConvergenceWarning`.
        jacobian: find the mode in unconstrained coordinates. By default only the ready-made
            models do, because their priors are unbounded at zero.
        model_kwargs: keywords for the model.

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
    start = {name: _as_floats(value) for name, value in (init_values or {}).items()}
    kwargs = dict(model_kwargs or {})
    # As in NumPyro, a user's model sees its arguments as they were given.
    bound: Callable = Partial(lambda: model(*args, **kwargs))
    if isinstance(model, Model):
        args = tuple(map(with_nan, inspect.signature(model).bind(*args, **kwargs).args))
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
    result = MapFit(fit.params, fit.converged, fit.shortfall, fit.steps)
    # No field, so that the fields stay the plain values that they are.
    vars(result)["_errors"] = functools.cache(lambda: _errors_at(search, fit))
    return result
