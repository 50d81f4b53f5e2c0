"""Hamiltonian Monte Carlo on the host, which needs nothing compiled but the fit's gradient."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..._inference.map.objective import Vector

# With the curvature at the mode as its mass, a few leapfrog steps cross the posterior.
_LEAPFROG_STEPS = 3
_TARGET_ACCEPTANCE = 0.75


@dataclasses.dataclass(frozen=True)
class HmcState:
    """`root` maps a white momentum to a velocity. Its rows of zeros hold parameters still."""

    position: Vector
    root: Float[np.ndarray, "parameters moving"]
    step_size: float = 0.4
    adaptations: int = 0


def hmc_step(
    energy: Callable[[Vector], tuple[float, Vector]],
    state: HmcState,
    rng: np.random.Generator,
    *,
    adapt: bool,
) -> HmcState:
    """`energy` gives the negative log density and its gradient."""
    momentum = rng.standard_normal(state.root.shape[1:])
    position = state.position
    value, gradient = energy(state.position)
    before = value + momentum @ momentum / 2
    # A fixed length could return some direction to its start every time.
    size = state.step_size * rng.uniform(0.8, 1.2)
    for _ in range(_LEAPFROG_STEPS):
        momentum = momentum - size / 2 * (gradient @ state.root)
        position = position + size * (state.root @ momentum)
        value, gradient = energy(position)
        momentum = momentum - size / 2 * (gradient @ state.root)
    with np.errstate(all="ignore"):
        acceptance = np.nan_to_num(np.exp(np.minimum(before - value - momentum @ momentum / 2, 0)))
    if rng.uniform() < acceptance:
        state = dataclasses.replace(state, position=position)
    if not adapt:
        return state
    count = state.adaptations + 1
    change = np.exp((acceptance - _TARGET_ACCEPTANCE) / np.sqrt(count))
    return dataclasses.replace(state, step_size=state.step_size * change, adaptations=count)
