"""Draws of the missing cells, one at a time: from a Markov chain, or at given parameters."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer import HMC, MCMC
from numpyro.infer.mcmc import MCMCKernel

from ..._core.covariance import Field
from ..._core.gaps import find_gaps
from ..blocks.base import runner
from ..blocks.draws import DrawInfo
from ..compilation import program
from ..map.objective import redraw
from ..models.base import Model, Sweep
from ..observation import Values, observation

_SIMULATED_ERRORS = 5


class Draw(NamedTuple):
    """`info` is None when the cells came from Algorithm 1's step, which solves nothing."""

    values: Values
    info: DrawInfo | None


def _kernel(model: Model, imputation: str, covariance: Array | None) -> MCMCKernel:
    if covariance is None:
        return model.sampler(imputation=imputation)
    # With the curvature at the mode as its mass, a few leapfrog steps cross the posterior.
    hmc = HMC(
        model,
        step_size=0.3,
        num_steps=3,
        trajectory_length=None,
        inverse_mass_matrix=covariance,
        dense_mass=True,
        adapt_mass_matrix=False,
        target_accept_prob=0.75,
    )
    return Sweep(model, [*model._draw_blocks(imputation), (hmc, None)])


def _strongly_typed(state: Any) -> Any:
    """A type that changed between sweeps would compile the sweep a second time."""
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)


@partial(program, static_argnums=(0, 1))
def _first_state(
    warmup: int, imputation: str, model: Model, covariance: Any, y: Field, start: Values, key: Any
) -> Any:
    return _strongly_typed(
        _kernel(model, imputation, covariance).init(key, warmup, start, (y,), {})
    )


@partial(program, static_argnums=(0, 1))
def _sweep(
    warmup: int, imputation: str, model: Model, covariance: Any, y: Field, state: Any
) -> Any:
    # One sweep a call, so that the caller can keep moments, show progress and be interrupted.
    kernel = _kernel(model, imputation, covariance)
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=1, progress_bar=False)
    mcmc.post_warmup_state = state
    mcmc.run(state.rng_key, y)
    return _strongly_typed(mcmc.last_state)


def chain(
    model: Model,
    y: Field,
    key: PRNGKeyArray,
    *,
    warmup: int,
    imputation: str = "joint",
    start: Values | None = None,
    covariance: Array | None = None,
) -> Iterator[Draw]:
    """An endless chain, warm-up included. Given a `covariance`, parameters move by HMC."""
    fixed = warmup, imputation, model, covariance, y
    state = _first_state(*fixed, start or {}, key)
    while True:
        state = _sweep(*fixed, state)
        yield Draw(model._held | state.z, state.block_states[0].info or None)


@program
def _weighted_residual(model: Partial, values: Values) -> Field:
    observed = observation(runner(model)(values), None)
    return observed.covariance.precision().multiply(observed.residual)


class Imputer:
    """Joint draws of a model's cells and coefficients at given parameters."""

    def __init__(self, model: Model, y: Field) -> None:
        self._model, self._gaps = model._bind(y), find_gaps(np.isnan(y))
        self._names = ["y_filled", *model._mean.site_shapes]
        self._zero = jnp.zeros_like(y)

    def _solve(self, values: Values, key: PRNGKeyArray, randomness: float, force: Array) -> Draw:
        drawn = {name: values[name] for name in self._names}
        given = {name: value for name, value in values.items() if name not in drawn}
        drawn, info = redraw(self._model, given, drawn, self._gaps, key, randomness, force)
        return Draw(given | drawn, info)

    def draws(
        self, start: Values, parameters: Iterable[Values], key: PRNGKeyArray
    ) -> Iterator[Draw]:
        for i, values in enumerate(parameters):
            draw = self._solve(start | values, jax.random.fold_in(key, i), 1.0, self._zero)
            start = draw.values
            yield draw

    def response(self, values: Values, perturbation: Array) -> tuple[np.ndarray, bool]:
        """How far a perturbation moves the cells from their conditional mean."""
        centre = self._solve(values, jax.random.key(0), 0.0, self._zero)
        moved = self._solve(centre.values, jax.random.key(0), 0.0, perturbation)
        converged = all(draw.info and draw.info.converged for draw in (centre, moved))
        return np.asarray(moved.values["y_filled"] - centre.values["y_filled"]), converged

    def leave_one_out(
        self, values: Values, key: PRNGKeyArray
    ) -> tuple[Float[np.ndarray, "steps *sites"], Float[np.ndarray, "draws steps *sites"]]:
        """Each observed cell's leave-one-out error over its variance, actual and simulated.

        The actual one is Q times the conditional mean. A draw's w - Q (draw - mean) has the law
        of that same quantity for data from the model.
        """
        centre = self._solve(values, key, 0.0, self._zero).values
        actual, simulated = _weighted_residual(self._model, centre), []
        for draw in self.draws(centre, [{}] * _SIMULATED_ERRORS, key):
            assert draw.info is not None
            pull = _weighted_residual(self._model, draw.values) - actual
            simulated.append(draw.info.perturbation - pull)
        return np.asarray(actual), np.array(simulated)
