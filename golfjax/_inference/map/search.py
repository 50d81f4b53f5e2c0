"""The optimisation loop, with stochastic EM where cells are missing.

The gradient of the observed-data log posterior is the expected complete-data gradient. So each
step redraws the gaps and improves the complete-data posterior, and the noise of the draws is
averaged out over windows of growing length.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray
from scipy.optimize import minimize

from ..blocks.draws import LOOSE_SWEEPS, ROUGH_TOLERANCE, loosening
from ..compilation import program
from ..imputer import Imputers
from ..observation import Values
from ..threads import Threads
from .objective import Curvature, Objective, Vector, loss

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
    """The state of one fit. `imputers` is None when the data are complete."""

    def __init__(
        self,
        objective: Objective,
        free: Values,
        drawn: Values,
        imputers: Imputers | None,
        key: PRNGKeyArray,
        threads: Threads | None = None,
    ) -> None:
        self.objective, self.layout, self.threads = objective, objective.layout, threads
        self.drawn, self.imputers = drawn, imputers
        self.keys = (jax.random.fold_in(key, i) for i in itertools.count())
        self.position = self.layout.flatten(free)
        self.velocity = np.zeros_like(self.position)
        self.prior_weight, self.solves_converged = 1.0, True
        self.loose_steps = LOOSE_SWEEPS

    def evaluate(self, position: Vector) -> tuple[float, Vector]:
        return self.objective(position, self.drawn, self.prior_weight)

    def refill(self, *, at_mean: bool = False) -> None:
        if self.imputers is None:
            return
        parameters = self.objective.parameters(self.position, self.drawn)
        imputer = self.imputers.at(parameters, self.drawn)
        self.loose_steps = 0 if imputer.is_gaussian else max(self.loose_steps - 1, 0)
        key = jax.random.key(0) if at_mean else next(self.keys)
        imputer = imputer.pulled(self.drawn, key, float(loosening(self.loose_steps)))
        self.drawn, info = (
            imputer.mean(self.drawn, None, ROUGH_TOLERANCE)
            if at_mean
            else imputer.draw(self.drawn, key, ROUGH_TOLERANCE)
        )
        self.imputers.review(imputer, info, ROUGH_TOLERANCE)
        self.solves_converged &= bool(info.converged)

    def curvature(self) -> Curvature:
        each = self.threads.map if self.threads else map
        return Curvature.measure(lambda x: self.evaluate(x)[1], self.position, self.layout, each)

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
        start, bounds = np.zeros_like(self.position), [(-1e4, 1e4)] * len(self.position)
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

    def optax_step(self, optimizer: optax.GradientTransformation) -> Callable[[], Vector]:
        """A function that takes one step of `optimizer` and returns the gradient before it."""
        optimizer = optax.with_extra_args_support(optimizer)
        state = fresh = optimizer.init(
            jax.tree.map(jnp.asarray, self.layout.unflatten(self.position))
        )
        # A line search remembers its objective, so it starts afresh after each draw of the gaps.
        restarts = self.imputers is not None and optax.tree.get(state, "value") is not None

        @program
        def update(model: Partial, free: Values, drawn: Values, state: Any) -> Any:
            def objective(free: Values) -> Any:
                return loss(model, free, drawn, self.objective.jacobian)

            value, gradient = jax.value_and_grad(objective)(free)
            extras = {"value": value, "grad": gradient, "value_fn": objective}
            change, state = optimizer.update(gradient, state, free, **extras)
            return optax.apply_updates(free, change), state, gradient

        def step() -> Vector:
            nonlocal state
            free, gradients = self.layout.unflatten(self.position), []
            state = fresh if restarts else state
            for _ in range(15 if restarts else 1):
                free, state, gradient = update(self.objective.model, free, self.drawn, state)
                gradients.append(gradient)
            self.position = self.layout.flatten(free)
            return self.layout.flatten(gradients[0])

        return step

    def run(
        self,
        optimizer: optax.GradientTransformation | None,
        tolerance: float,
        max_steps: int,
        *,
        anneal: bool = False,
        on_step: Callable[[], object] = lambda: None,
        suffices: Callable[[Values, Values], object] = lambda parameters, drawn: False,
    ) -> MapFit:
        """`anneal` starts the default EM with stronger priors.

        Otherwise the first steps of a large fit, which gain far more than any prior can cost,
        throw weakly determined parameters so far that rounding keeps them there. The search
        also ends once the caller says that a rough fit `suffices`.
        """
        complete = self.imputers is None
        optimizer = optimizer or (optax.lbfgs() if complete else None)
        custom_step = optimizer and self.optax_step(optimizer)
        observed_share = self.imputers.information if self.imputers else 1.0
        prior_weights: Iterator[float] = iter(())
        if anneal and self.imputers and not custom_step:
            first = max(1.0, self.imputers.observed / _FIRST_CELLS)
            count = min(_ANNEALING_STEPS, max_steps // 2)
            prior_weights = iter(np.geomspace(first, 1, count, endpoint=False).tolist())
        self.prior_weight = next(prior_weights, 1.0)
        # Conditional means are too smooth, and EM recovers from that side much faster.
        if self.threads:  # compile the gradient while the solver compiles
            self.threads.submit(self.evaluate, self.position)
        self.refill(at_mean=True)
        best, shortfall, steps, is_done = self.position, np.inf, 0, False
        if not np.isfinite(self.evaluate(best)[0]):
            raise ValueError("The log posterior is not finite at the start. Pass `init_values`.")
        for window, length in enumerate(_window_lengths(max_steps)):
            curvature, was_loose = self.curvature(), not complete and self.loose_steps > 0
            positions, gradients, self.solves_converged = [], [], True
            for _ in range(length):
                if custom_step:
                    gradients.append(custom_step())
                else:
                    # Damped steps average to the optimum; full M-steps are slightly biased.
                    damping = max(0, length / 30 - 1)
                    gradients.append(self.maximise(curvature, 3 if window else 12, damping))
                self.velocity *= window > 0
                self.prior_weight = next(prior_weights, 1.0)
                positions.append(self.position)
                self.refill()
                on_step()
            steps, previous = steps + length, best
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
        converged = is_done and self.solves_converged
        free = self.layout.unflatten(best)
        report = converged, float(shortfall), steps
        return MapFit(
            self.objective.parameters(best, self.drawn), *report, free, self.drawn, curvature
        )
