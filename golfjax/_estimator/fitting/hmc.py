"""Hamiltonian Monte Carlo, in NumPy or in JAX. On the host it needs no program but the gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Vector = Any  # of the parameters, in either library
Energy = Callable[[Vector], tuple[Any, Vector]]  # the negative log density, and its gradient

# With the curvature at the mode as its mass, a few leapfrog steps cross the posterior.
_LEAPFROG_STEPS = 3
_TARGET_ACCEPTANCE = 0.75


class Point(NamedTuple):
    position: Vector
    energy: float
    gradient: Vector


class HmcState(NamedTuple):
    """`root` maps a white momentum to a velocity."""

    point: Point
    root: Float[np.ndarray, "parameters parameters"]
    step_size: float = np.float64(0.4)
    adaptations: float = np.float64(0)

    @classmethod
    def at(cls, position: Vector, root: np.ndarray) -> "HmcState":
        return cls(Point(position, np.nan, np.nan * position), root)

    def under(self, energy: Energy) -> "HmcState":
        """Before the first step with this energy."""
        position = np.asarray(self.point.position)
        value, gradient = energy(position)
        return self._replace(point=Point(position, np.float64(value), gradient))


class Chance(NamedTuple):
    """The random numbers of one step, or of several."""

    momentum: Float[np.ndarray, "*steps parameters"]
    stretch: Float[np.ndarray, "*steps"]
    uniform: Float[np.ndarray, "*steps"]

    @classmethod
    def drawn(cls, rng: np.random.Generator, state: HmcState, *steps: int) -> "Chance":
        momentum = rng.standard_normal((*steps, state.root.shape[1]))
        # A fixed length could return some direction to its start every time.
        return cls(momentum, rng.uniform(0.8, 1.2, steps), rng.uniform(size=steps))


def _loop_on_host(first: int, stop: int, body: Callable, carry: Any) -> Any:
    for number in range(first, stop):
        carry = body(number, carry)
    return carry


@np.errstate(all="ignore")
def hmc_step(
    energy: Energy, state: HmcState, chance: Chance, adapt: bool, loop: Callable = _loop_on_host
) -> HmcState:
    """In a program, the `loop` is `lax.fori_loop`."""
    start = state.point
    xp = start.position.__array_namespace__()
    size = state.step_size * chance.stretch

    def leapfrog(_: int, carry: tuple[Point, Vector]) -> tuple[Point, Vector]:
        point, momentum = carry
        momentum = momentum - size / 2 * (point.gradient @ state.root)
        position = point.position + size * (state.root @ momentum)
        point = Point(position, *energy(position))
        return point, momentum - size / 2 * (point.gradient @ state.root)

    end, momentum = loop(0, _LEAPFROG_STEPS, leapfrog, (start, chance.momentum))
    before = start.energy + chance.momentum @ chance.momentum / 2
    after = end.energy + momentum @ momentum / 2
    acceptance = xp.nan_to_num(xp.exp(xp.minimum(before - after, 0)))
    is_accepted = chance.uniform < acceptance
    point = Point(*(xp.where(is_accepted, *pair) for pair in zip(end, start, strict=True)))
    change = xp.exp(adapt * (acceptance - _TARGET_ACCEPTANCE) / xp.sqrt(state.adaptations + 1))
    return HmcState(point, state.root, state.step_size * change, state.adaptations + adapt)
