"""Random-walk Metropolis that learns its own proposals, for one site group or each factor."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions.transforms import Transform, biject_to

from ..._core.pytree import is_concrete
from ..likelihoods import elementwise
from ..observation import (
    Trace,
    Values,
    log_joint,
    log_probs,
    observation,
    process_site,
)
from .base import Block, BlockState, Run

Position = Float[Array, "*groups size"]
PerGroup = Float[Array, "*groups"]

_TARGET_ACCEPTANCE = 0.33


class MetropolisInfo(NamedTuple):
    accept_prob: Float[Array, ""]


class _Proposal(NamedTuple):
    root: Float[Array, "*groups size size"]
    updates: Float[Array, ""]


def acceptance(proposed: PerGroup, current: PerGroup) -> PerGroup:
    return jnp.nan_to_num(jnp.exp(jnp.minimum(proposed - current, 0)))


def _adapt(proposal: _Proposal, white: Position, probability: PerGroup) -> _Proposal:
    """Robust adaptive Metropolis: stretch the proposal along a likely step, else shrink it."""
    rate = jnp.minimum(1, white.shape[-1] * proposal.updates**-0.55)
    stretch = jnp.sqrt(1 + rate * (probability - _TARGET_ACCEPTANCE)) - 1
    unit = white / jnp.linalg.vector_norm(white, axis=-1, keepdims=True)
    change = jnp.einsum("...,...ij,...j,...k->...ik", stretch, proposal.root, unit, unit)
    return _Proposal(proposal.root + change, proposal.updates + 1)


def _sum_to(terms: Array, groups: tuple[int, ...]) -> PerGroup:
    return jnp.reshape(terms, (*groups, -1)).sum(-1)


class Metropolis(Block):
    """Updates its sites together, by a proposal whose size and shape adapt during warm-up.

    Args:
        model: the NumPyro model.
        site: the GOLF site, if the model has several.
        steps: proposals in each sweep.

    Example:
        >>> model = golfjax.models.separable(np.arange(9), [np.arange(4)])
        >>> block = (golfjax.Metropolis(model), ["range", "nugget"])
        >>> kernel = numpyro.infer.Gibbs([block, (numpyro.infer.NUTS(model), None)])
    """

    def __init__(self, model: Callable, *, site: str | None = None, steps: int = 4) -> None:
        super().__init__(model, site=site)
        self._steps = steps

    def _groups(self, trace: Trace) -> tuple[int, ...]:
        """The shape of the independent accept-or-reject decisions."""
        return ()

    def _log_density(self, trace: Trace) -> PerGroup:
        return log_joint(trace)

    def _coordinates(
        self, trace: Trace, values: Values
    ) -> tuple[Position, Callable[[Position], tuple[Values, PerGroup]]]:
        """Unconstrained positions, and the map back with its log Jacobian."""
        groups = self._groups(trace)
        maps: dict[str, Transform] = {
            n: biject_to(elementwise(trace[n]["fn"]).support) for n in values
        }
        free = {name: jnp.asarray(maps[name].inv(value)) for name, value in values.items()}
        columns = [part.reshape(*groups, -1) for part in free.values()]
        edges = np.cumsum([column.shape[-1] for column in columns[:-1]], dtype=int)

        def constrain(position: Position) -> tuple[Values, PerGroup]:
            new = {}
            jacobian = jnp.zeros(groups, position.dtype)
            for name, column in zip(free, jnp.split(position, edges, -1), strict=True):
                part = column.reshape(free[name].shape)
                new[name] = jnp.asarray(maps[name](part))
                jacobian += _sum_to(
                    jnp.asarray(maps[name].log_abs_det_jacobian(part, new[name])), groups
                )
            return new, jacobian

        return jnp.concatenate(columns, -1), constrain

    def _start(self, run: Run, values: Values) -> _Proposal:
        trace = run(values)
        position = self._coordinates(trace, values)[0]
        data_per_group = observation(trace, self._site).value.size / math.prod(position.shape[:-1])
        root = min(0.5, 4 / math.sqrt(data_per_group)) * jnp.eye(position.shape[-1])
        root = jnp.broadcast_to(root, position.shape + position.shape[-1:])
        return _Proposal(root.astype(position.dtype), jnp.ones((), position.dtype))

    def _blank_info(self, run: Run, values: Values) -> MetropolisInfo:
        return MetropolisInfo(jnp.float32(0))

    def _update(self, run: Run, state: BlockState, key: PRNGKeyArray) -> tuple[Values, Any, Any]:
        trace = run(state.z)
        position, constrain = self._coordinates(trace, state.z)

        def step(carry: Any, key: PRNGKeyArray) -> tuple[Any, Array]:
            position, density, proposal = carry
            move_key, accept_key = jax.random.split(key)
            white = jax.random.normal(move_key, position.shape, position.dtype)
            moved = position + jnp.einsum("...ij,...j->...i", proposal.root, white)
            values, jacobian = constrain(moved)
            new_density = self._log_density(run(values)) + jacobian
            probability = acceptance(new_density, density).astype(position.dtype)
            accept = jax.random.uniform(accept_key, probability.shape) < probability
            proposal = jax.tree.map(
                lambda adapted, fixed: jnp.where(state.warmup_left > 0, adapted, fixed),
                _adapt(proposal, white, probability),
                proposal,
            )
            position = jnp.where(accept[..., None], moved, position)
            return (position, jnp.where(accept, new_density, density), proposal), probability.mean()

        start = position, self._log_density(trace) + constrain(position)[1], state.memory
        (position, _, proposal), rates = jax.lax.scan(
            step, start, jax.random.split(key, self._steps)
        )
        return constrain(position)[0], MetropolisInfo(rates.mean().astype(jnp.float32)), proposal

    def get_diagnostics_str(self, state: BlockState) -> str:
        return f"acc. prob={state.info.accept_prob:.2f}"


class FactorMetropolis(Metropolis):
    """Updates every factor's own parameters at once, accepting or rejecting each on its own.

    The shape of each site must start with the ranks, and its entry for one factor may affect
    only that factor's kernel. The arguments are those of `Metropolis`.

    Example:
        >>> model = golfjax.models.independent(np.arange(9), [np.arange(4)])
        >>> block = (golfjax.FactorMetropolis(model), ["range", "signal_to_noise"])
        >>> kernel = numpyro.infer.Gibbs([block, (numpyro.infer.NUTS(model), None)])
    """

    def _groups(self, trace: Trace) -> tuple[int, ...]:
        return observation(trace, self._site).covariance.loadings.ranks

    def _log_density(self, trace: Trace) -> PerGroup:
        observed = observation(trace, self._site)
        groups = self._groups(trace)
        density = observed.covariance.factor_log_densities(observed.residual)
        for terms in log_probs(trace, without=process_site(trace, self._site)).values():
            if terms.shape[: len(groups)] == groups:
                density += _sum_to(terms, groups)
        return density

    def _start(self, run: Run, values: Values) -> _Proposal:
        trace = run(values)
        groups = self._groups(trace)
        for name, value in values.items():
            if value.shape[: len(groups)] != groups:
                raise ValueError(
                    f"The site {name!r} has shape {value.shape}, but FactorMetropolis needs one "
                    f"entry for each factor, {groups}. Use Metropolis for shared parameters."
                )
        if is_concrete(observation(trace, self._site)):
            self._check_independent(run, trace, values)
        return super()._start(run, values)

    def _check_independent(self, run: Run, trace: Trace, values: Values) -> None:
        """Move every other factor: the rest must not notice, and the terms must add up."""
        position, constrain = self._coordinates(trace, values)
        still = np.arange(position[..., 0].size).reshape(position.shape[:-1]) % 2 == 1
        moved = run(constrain(position + 0.1 * ~still[..., None])[0])
        before = self._log_density(trace)
        change = np.asarray(self._log_density(moved) - before)
        error = np.abs(change[still]).sum() + abs(
            log_joint(moved) - log_joint(trace) - change.sum()
        )
        if error > 1e3 * np.finfo(before.dtype).eps * (1 + abs(log_joint(trace))):
            raise ValueError(
                f"The sites {list(values)} link different factors, so FactorMetropolis cannot "
                "accept them one by one. Use Metropolis or NUTS for them."
            )
