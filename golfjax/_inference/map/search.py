"""The optimisation loop, with stochastic EM where cells are missing.

The gradient of the observed-data log posterior is the expected complete-data gradient. So each
step redraws the gaps and improves the complete-data posterior, and the noise of the draws is
averaged out over windows of growing length.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from ..._solvers.measurement import LOOSE_SWEEPS, loosening
from ..compilation import program
from ..imputer import ROUGH, Imputer, no_noise, pulled, white_noise
from ..observation import Values
from ..threads import Threads
from .objective import Curvature, Objective, Vector, loss

if TYPE_CHECKING:
    import optax

_MOMENTUM = 0.7
# An annealed fit starts as if it had only this many cells, and has them all after these steps.
_FIRST_CELLS = 300
_ANNEALING_STEPS = 10


@dataclasses.dataclass(frozen=True)
class MapFit:
    """The result of `fit_map`.

    Attributes:
        params: the fitted value of every parameter, by site name.
        converged: whether `shortfall` fell below the tolerance, with every solve converged.
        shortfall: the estimated log posterior still to be gained.
        steps: optimiser steps on complete data, or draws of the gaps on incomplete data.
    """

    params: Values
    converged: bool
    shortfall: float
    steps: int
    _free: Values = dataclasses.field(repr=False)
    _drawn: Values = dataclasses.field(repr=False)
    _curvature: Curvature = dataclasses.field(repr=False)


def _window_lengths(max_steps: int) -> Iterator[int]:
    for length in itertools.chain([3], (round(7 * 1.4**k) for k in itertools.count())):
        if max_steps <= 0:
            return
        yield min(length, max_steps)
        max_steps -= length


class Search:
    """The state of one fit. There is an imputer for each field that has gaps."""

    def __init__(
        self,
        objective: Objective,
        free: Values,
        drawn: Values,
        imputers: Sequence[Imputer],
        rng: np.random.Generator,
        threads: Threads | None = None,
    ) -> None:
        self.objective = objective
        self.layout = objective.layout
        self.threads = threads
        self.drawn = drawn
        self.summary = objective.summarise(drawn)
        self.imputers = imputers
        self.rng = rng
        self._each = threads.map if threads else map
        self.position = self.layout.flatten(free)
        self.velocity = np.zeros_like(self.position)
        self.prior_weight = 1.0
        self.solves_converged = True
        self.loose_steps = 0 if all(own.is_gaussian for own in imputers) else LOOSE_SWEEPS

    def evaluate(self, position: Vector) -> tuple[float, Vector]:
        return self.objective(position, self.summary.parts, self.prior_weight, self._each)

    def _rough_gradient(self, position: Vector) -> Vector:
        return self.objective(position, [self.summary.rough], self.prior_weight)[1]

    def completed(self, noise: Callable[[int], np.ndarray], rough: float = ROUGH) -> Values:
        """The gaps at the present parameters, for white noise of a given size."""
        parameters = self.objective.parameters(self.position, self.drawn)
        drawn = self.drawn
        for imputer in self.imputers:
            law = pulled(
                imputer.at(parameters, drawn), drawn, self.rng, loosening(self.loose_steps)
            )
            [(new, info)] = imputer.solve(law, drawn, [noise(law.noise_size)], rough=rough)
            drawn = drawn | new
            self.solves_converged &= bool(info.converged)
        return drawn

    def refill(
        self, noise: Callable[[int], np.ndarray] | None = None, rough: float = ROUGH
    ) -> None:
        self.loose_steps = max(self.loose_steps - 1, 0)
        self.drawn = self.completed(noise or partial(white_noise, self.rng), rough)
        self.summary = self.objective.summarise(self.drawn)

    def begin(self, annealing_steps: int) -> Iterator[float]:
        """Fill the gaps for the first time, and return the prior's weight at each later step.

        Without annealing, the first steps of a large fit, which gain far more than any prior can
        cost, throw weakly determined parameters so far that rounding keeps them there.
        """
        first = max(1.0, sum(own.observed for own in self.imputers) / _FIRST_CELLS)
        weights = np.geomspace(first, 1, annealing_steps, endpoint=False).tolist()
        schedule = itertools.chain(weights, itertools.repeat(1.0))
        self.prior_weight = next(schedule)
        # The gradient compiles while the solver does.
        compiling = self.threads and self.threads.submit(self._rough_gradient, self.position)
        # Conditional means are too smooth, and EM recovers from that side much faster.
        self.refill(no_noise)
        if compiling:
            compiling.result()
        if not np.isfinite(self.evaluate(self.position)[0]):
            raise ValueError("The log posterior is not finite at the start. Pass `init_values`.")
        return schedule

    def result(
        self, position: Vector, curvature: Curvature, is_done: bool, shortfall: float, steps: int
    ) -> MapFit:
        return MapFit(
            self.objective.parameters(position, self.drawn),
            is_done and self.solves_converged,
            float(shortfall),
            steps,
            self.layout.unflatten(position),
            self.drawn,
            curvature,
        )

    def curvature(self) -> Curvature:
        return Curvature.measure(self._rough_gradient, self.position, self.layout, self._each)

    def maximise(self, curvature: Curvature, iterations: int, damping: float) -> Vector:
        """An M-step, held back by `damping` or else hurried by momentum. Returns the gradient.

        SciPy drives it because its L-BFGS needs nothing compiled but the gradient.
        """
        gradients: list[Vector] = []
        values: list[float] = []

        def objective(white: Vector) -> tuple[float, Vector]:
            value, gradient = self.evaluate(self.position + curvature.step(white))
            gradients.append(gradient)
            values.append(value)
            slope = curvature.whiten_gradient(gradient) + damping * white
            value += damping * white @ white / 2 - values[0]
            if not (np.isfinite(value) and np.isfinite(slope).all()):
                return 2 * float(white @ white), 4 * white
            return value / (1 + damping), slope / (1 + damping)

        # With bounds on every variable, the first trial is the full Newton step.
        options = {"maxiter": iterations, "maxfun": 2 * iterations, "ftol": 1e-3}
        start = np.zeros_like(self.position)
        bounds = [(-1e4, 1e4)] * len(self.position)
        best = minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        # EM crawls where most of the information is missing. Momentum speeds it for as long as
        # the steps agree and the posterior ahead is as the curvature says.
        push = _MOMENTUM * curvature.whiten_step(self.velocity)
        helps = damping == 0 and best.x @ push > 0
        helps = helps and objective(best.x + push)[0] < best.fun + push @ push
        self.velocity = curvature.step(best.x + helps * push)
        self.position = self.position + self.velocity
        return gradients[0]

    def optax_step(self, optimizer: "optax.GradientTransformation") -> Callable[[], Vector]:
        """A function that takes one step of `optimizer` and returns the gradient before it."""
        import optax  # slow to import, and a fill never needs it

        optimizer = optax.with_extra_args_support(optimizer)
        state = fresh = optimizer.init(
            jax.tree.map(jnp.asarray, self.layout.unflatten(self.position))
        )
        # A line search remembers its objective, so it starts afresh after each draw of the gaps.
        restarts = bool(self.imputers) and optax.tree.get(state, "value") is not None

        @program
        def update(model: Callable, free: Values, drawn: Values, state: Any) -> Any:
            def objective(free: Values) -> Any:
                return loss(model, free, drawn, self.objective.jacobian)

            value, gradient = jax.value_and_grad(objective)(free)
            extras = {"value": value, "grad": gradient, "value_fn": objective}
            change, state = optimizer.update(gradient, state, free, **extras)
            return optax.apply_updates(free, change), state, gradient

        def step() -> Vector:
            nonlocal state
            free = self.layout.unflatten(self.position)
            gradients = []
            state = fresh if restarts else state
            for _ in range(15 if restarts else 1):
                free, state, gradient = update(self.objective.model, free, self.drawn, state)
                gradients.append(gradient)
            self.position = self.layout.flatten(free)
            return self.layout.flatten(gradients[0])

        return step

    def run(
        self,
        optimizer: "optax.GradientTransformation | None",
        tolerance: float,
        max_steps: int,
        *,
        anneal: bool = False,
        on_step: Callable[[], object] = lambda: None,
        suffices: Callable[[Values, Values], object] = lambda parameters, drawn: False,
    ) -> MapFit:
        """With no optimiser it is stochastic EM, which may `anneal`.

        The search also ends once the caller says that a rough fit `suffices`.
        """
        complete = not self.imputers
        custom_step = optimizer and self.optax_step(optimizer)
        observed_share = min((own.information for own in self.imputers), default=1.0)
        is_annealed = anneal and not complete and not custom_step
        prior_weights = self.begin(min(_ANNEALING_STEPS, max_steps // 2) * is_annealed)
        best = self.position
        shortfall = np.inf
        steps = 0
        is_done = False
        for window, length in enumerate(_window_lengths(max_steps)):
            curvature = self.curvature()
            was_loose = self.loose_steps > 0
            positions = []
            gradients = []
            self.solves_converged = True
            for _ in range(length):
                if custom_step:
                    gradients.append(custom_step())
                else:
                    # Damped steps average to the optimum; full M-steps are slightly biased.
                    damping = max(0, length / 30 - 1)
                    gradients.append(self.maximise(curvature, 3 if window else 12, damping))
                self.velocity *= window > 0
                self.prior_weight = next(prior_weights)
                positions.append(self.position)
                self.refill()
                on_step()
            steps = steps + length
            previous = best
            if complete:
                best = self.position
                value, gradient = self.evaluate(best)
                gain = abs(self.evaluate(previous)[0] - value)
                shortfall = max(gain, np.sum(curvature.whiten_gradient(gradient) ** 2) / 2)
            else:
                best = np.mean(positions, 0)
                moved = observed_share * np.sum(curvature.whiten_step(best - previous) ** 2)
                slope = np.sum(curvature.whiten_gradient(np.mean(gradients, 0)) ** 2)
                shortfall = max(moved, slope) / 2
            is_done = bool(shortfall < tolerance)
            if window > 1 and not was_loose:
                parameters = self.objective.parameters(best, self.drawn)
                is_done = is_done or bool(suffices(parameters, self.drawn))
                if is_done or np.isnan(shortfall):
                    break
        return self.result(best, curvature, is_done, shortfall, steps)
