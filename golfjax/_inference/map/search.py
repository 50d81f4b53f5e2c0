"""The optimisation loop, with stochastic EM where cells are missing.

The gradient of the observed-data log posterior is the expected complete-data gradient. So each
step redraws the gaps and improves the complete-data posterior, and the noise of the draws is
averaged out over windows of growing length.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import OptimizeResult, minimize

from ..._solvers.measurement import LOOSE_SWEEPS, loosening
from ..compilation import program
from ..imputer import ROUGH, Imputer, no_noise, remixed, white_noise
from ..observation import Values
from ..threads import Threads, compiling_meanwhile
from .objective import Curvature, LogPosterior, Objective, Statistics, Vector

if TYPE_CHECKING:
    import optax

_MOMENTUM = 0.7
_STEPS_IN_A_ROUND = 60
_MEMORY = 40  # of L-BFGS, in steps
_SLOW_STEPS = 3
_MOST_NOISY = 10  # parameters. Beyond so many, they are likely those of a mean.
_MOST_ESTIMATES = 200
# An annealed fit starts as if it had only this many cells, and has them all after these steps.
_FIRST_CELLS = 300
_ANNEALING_STEPS = 10


@dataclasses.dataclass(frozen=True)
class Optimum:
    """Where a search ended. `free` are the `params` unconstrained, and `drawn` the last gaps."""

    params: Values
    converged: bool
    shortfall: float
    steps: int
    free: Values
    drawn: Values
    curvature: Curvature


def _window_lengths(max_steps: int) -> Iterator[int]:
    for length in itertools.chain([3], (round(7 * 1.4**k) for k in itertools.count())):
        if max_steps <= 0:
            return
        yield min(length, max_steps)
        max_steps -= length


class _LocalObjective:
    """The loss over that at a position, by a step whose length the curvature makes Euclidean."""

    def __init__(
        self,
        evaluate: Callable[[Vector], tuple[float, Vector]],
        position: Vector,
        curvature: Curvature,
        damping: float,
    ) -> None:
        self._evaluate = evaluate
        self._position = position
        self._curvature = curvature
        self._damping = damping
        self._first_value, self.first_gradient = evaluate(position)

    def __call__(self, white: Vector) -> tuple[float, Vector]:
        value = self._first_value
        gradient = self.first_gradient
        if white.any():
            value, gradient = self._evaluate(self._position + self._curvature.step(white))
        slope = self._curvature.whiten_gradient(gradient) + self._damping * white
        value += self._damping * white @ white / 2 - self._first_value
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return 2 * float(white @ white), 4 * white
        return value / (1 + self._damping), slope / (1 + self._damping)

    def minimised(self, iterations: int, tolerance: float = 0, **options: float) -> OptimizeResult:
        """By SciPy's L-BFGS, which needs nothing compiled but the gradient.

        It stops once a few iterations together have gained less than the `tolerance`.
        """
        values = [0.0]

        def stop_if_slow(intermediate_result: OptimizeResult) -> None:
            values.append(intermediate_result.fun)
            if len(values) > _SLOW_STEPS and values[-1 - _SLOW_STEPS] - values[-1] < tolerance:
                raise StopIteration

        start = np.zeros_like(self._position)
        # With bounds on every variable, the first trial is the full Newton step.
        bounds = [(-1e4, 1e4)] * len(start)
        options["maxiter"] = iterations
        how = {"method": "L-BFGS-B", "bounds": bounds, "callback": stop_if_slow}
        return minimize(self, start, jac=True, options=options, **how)


class _IntegratedObjective(_LocalObjective):
    """For a loss of which only the gradient is known. Its values follow by the trapezoid rule,
    from the lowest point so far."""

    _lowest: tuple[Vector, float, Vector] | None = None

    def __call__(self, white: Vector) -> tuple[float, Vector]:
        slope = super().__call__(white)[1]
        start, lowest, first_slope = self._lowest or (white, 0.0, slope)
        value = lowest + float((slope + first_slope) @ (white - start)) / 2
        if value <= lowest:
            self._lowest = white.copy(), value, slope
        return value, slope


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
        self.packing = objective.packing
        self.threads = threads
        self.drawn = drawn
        self.imputers = imputers
        self.rng = rng
        self.estimates = 1
        self.statistics = self._summarised()
        self._each = threads.map if threads else map
        self.position = self.packing.flatten(free)
        self.velocity = np.zeros_like(self.position)
        self.prior_weight = 1.0
        self.solves_converged = True
        self._last_curvature: Curvature | None = None
        self.loose_steps = 0 if all(own.is_gaussian for own in imputers) else LOOSE_SWEEPS

    def _summarised(self) -> Statistics:
        posterior = self.objective.posterior
        if not posterior.is_estimated:
            return self.objective.summarise(self.drawn)
        parts = posterior.with_keys(self.drawn, self.rng, self.estimates)
        return Statistics(parts, parts[0])

    def evaluate(self, position: Vector) -> tuple[float, Vector]:
        return self.objective(position, self.statistics.parts, self.prior_weight, self._each)

    def _rough_gradient(self, position: Vector) -> Vector:
        return self.objective(position, [self.statistics.rough], self.prior_weight)[1]

    def completed(self, noise: Callable[[int], np.ndarray], rough: float = ROUGH) -> Values:
        """The gaps at the present parameters, for white noise of a given size."""
        parameters = self.objective.parameters(self.position, self.drawn)
        drawn = self.drawn
        for imputer in self.imputers:
            law = remixed(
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
        self.statistics = self._summarised()

    def begin(self, annealing_steps: int) -> Iterator[float]:
        """Fill the gaps for the first time, and return the prior's weight at each later step.

        Without annealing, the first steps of a large fit, which gain far more than any prior can
        cost, throw weakly determined parameters so far that rounding keeps them there.
        """
        first = max(1.0, sum(own.observed for own in self.imputers) / _FIRST_CELLS)
        weights = np.geomspace(first, 1, annealing_steps, endpoint=False).tolist()
        schedule = itertools.chain(weights, itertools.repeat(1.0))
        self.prior_weight = next(schedule)
        with compiling_meanwhile(self.threads, partial(self._rough_gradient, self.position)):
            # Conditional means are too smooth, and EM recovers from that side much faster.
            self.refill(no_noise)
        self._check_start()
        return schedule

    def _check_start(self) -> None:
        if not np.isfinite(self.evaluate(self.position)[0]):
            raise ValueError("The log posterior is not finite at the start. Pass `init_values`.")

    def result(
        self, position: Vector, curvature: Curvature, is_done: bool, shortfall: float, steps: int
    ) -> Optimum:
        return Optimum(
            self.objective.parameters(position, self.drawn),
            is_done and self.solves_converged,
            float(shortfall),
            steps,
            self.packing.unflatten(position),
            self.drawn,
            curvature,
        )

    def curvature(self) -> Curvature:
        return Curvature.measure(self._rough_gradient, self.position, self.objective, self._each)

    def _local_objective(self, curvature: Curvature, damping: float) -> "_LocalObjective":
        kind = _IntegratedObjective if self.objective.posterior.is_estimated else _LocalObjective
        return kind(self.evaluate, self.position, curvature, damping)

    def descend(
        self,
        tolerance: float,
        max_steps: int,
        on_step: Callable[[], object] = lambda: None,
        *,
        is_checked: bool = True,
    ) -> Optimum:
        """Where nothing is drawn: rounds of L-BFGS, each scaled by the curvature at its start.

        A round that stalls ends the search, unless it `is_checked` against a new curvature.
        """
        self._check_start()
        curvature = self._last_curvature = self._last_curvature or self.curvature()
        steps = 0
        while True:
            length = min(_STEPS_IN_A_ROUND, max_steps - steps)
            objective = self._local_objective(curvature, 0)
            best = objective.minimised(length, tolerance, gtol=0, ftol=0, maxcor=_MEMORY)
            self.position = self.position + curvature.step(best.x)
            steps += max(best.nit, 1)
            on_step()
            has_stalled = best.nit < length
            if is_checked or not has_stalled:
                curvature = self._last_curvature = self.curvature()
            slope = curvature.whiten_gradient(self.evaluate(self.position)[1])
            # The curvature knows nothing of a valley that bends.
            shortfall = max(slope @ slope / 2, -best.fun)
            is_done = bool(shortfall < tolerance) or (has_stalled and not is_checked)
            if is_done or steps >= max_steps or not best.fun < 0:
                return self.result(self.position, curvature, is_done, shortfall, steps)

    def descend_estimates(self, tolerance: float, max_steps: int) -> Optimum:
        """To the zero of an estimated gradient. One estimate's own noise leaves up to half a unit
        of log posterior for each parameter of the covariance, so a close fit averages several."""
        noise = min(len(self.position), _MOST_NOISY) / 2
        found = self.descend(max(tolerance / 2, noise), max_steps)
        self.estimates = min(math.ceil(2 * noise / tolerance), _MOST_ESTIMATES)
        steps = found.steps
        if self.estimates > 1 and steps < max_steps:
            self.statistics = self._summarised()
            found = self.descend(tolerance / 2, max_steps - steps)
            steps += found.steps
        shortfall = found.shortfall + noise / len(self.statistics.parts)
        return self.result(self.position, found.curvature, shortfall < tolerance, shortfall, steps)

    def maximise(self, curvature: Curvature, iterations: int, damping: float) -> Vector:
        """An M-step, held back by `damping` or else hurried by momentum. Returns the gradient."""
        objective = self._local_objective(curvature, damping)
        best = objective.minimised(iterations, maxfun=2 * iterations, ftol=1e-3)
        # EM crawls where most of the information is missing. Momentum speeds it for as long as
        # the steps agree and the posterior ahead is as the curvature says.
        push = _MOMENTUM * curvature.whiten_step(self.velocity)
        helps = damping == 0 and best.x @ push > 0
        helps = helps and objective(best.x + push)[0] < best.fun + push @ push
        self.velocity = curvature.step(best.x + helps * push)
        self.position = self.position + self.velocity
        return objective.first_gradient

    def optax_step(self, optimizer: "optax.GradientTransformation") -> Callable[[], Vector]:
        """A function that takes one step of `optimizer` and returns the gradient before it."""
        import optax  # slow to import, and a fill never needs it

        optimizer = optax.with_extra_args_support(optimizer)
        state = fresh = optimizer.init(
            jax.tree.map(jnp.asarray, self.packing.unflatten(self.position))
        )
        # A line search remembers its objective, so it starts afresh after each draw of the gaps.
        restarts = bool(self.imputers) and optax.tree.get(state, "value") is not None

        @program
        def update(posterior: LogPosterior, free: Values, drawn: Values, state: Any) -> Any:
            objective = partial(posterior.loss, drawn=drawn)
            value, gradient = jax.value_and_grad(objective)(free)
            extras = {"value": value, "grad": gradient, "value_fn": objective}
            change, state = optimizer.update(gradient, state, free, **extras)
            return optax.apply_updates(free, change), state, gradient

        def step() -> Vector:
            nonlocal state
            free = self.packing.unflatten(self.position)
            drawn = self.statistics.rough
            gradients = []
            state = fresh if restarts else state
            for _ in range(15 if restarts else 1):
                free, state, gradient = update(self.objective.posterior, free, drawn, state)
                gradients.append(gradient)
            self.position = self.packing.flatten(free)
            return self.packing.flatten(gradients[0])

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
    ) -> Optimum:
        """With no optimiser it is L-BFGS, inside stochastic EM if there are gaps to draw.

        The search also ends once the caller says that a rough fit `suffices`.
        """
        is_estimated = self.objective.posterior.is_estimated
        if not self.imputers and optimizer is None:
            if is_estimated:
                return self.descend_estimates(tolerance, max_steps)
            return self.descend(tolerance, max_steps, on_step)
        complete = not self.imputers and not is_estimated
        custom_step = optimizer and self.optax_step(optimizer)
        observed_share = min((own.information for own in self.imputers), default=1.0)
        is_annealed = anneal and not custom_step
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
