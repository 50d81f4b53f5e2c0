"""Joint draws of a model's gaps, by two compiled programs that fitting and sampling share."""

import copy
import dataclasses
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from numpyro.handlers import substitute

from .._core.devices import is_accelerated
from .._core.links import Links
from .._solvers.batches import batch_width, together
from .._solvers.direct import DirectSolver, DirectSystem
from .._solvers.measurement import Measurement
from .._solvers.protocol import TOLERANCE, Effort, Goal, Pattern, Readings, Solver, System
from .blocks.base import runner
from .blocks.draws import Conditional, DrawInfo, conditional
from .compilation import program
from .observation import Values
from .threads import FEWEST_CELLS, Threads

Noise = Float[np.ndarray, " noise"]
Solved = tuple[Values, DrawInfo]

# Errors for each unknown: in a draw that only steers the next step, and in one that only goes into
# a spread, whose variance is then off by a percent or two. Once the least eigenvalue is known, the
# error is bounded, and a looser tolerance does as well.
ROUGH = 0.1
FOR_SPREAD = 0.01
_BOUND_FOR_SPREAD = 0.03
_WORTH_OF_INEXACT = 0.2
_TRIAL_ITERATIONS = 60
_WIDEST_BATCH = 8


def white_noise(rng: np.random.Generator, size: int) -> Noise:
    return rng.standard_normal(size, np.float32)


def no_noise(size: int) -> Noise:
    return np.zeros(size, np.float32)


@partial(program, statics=1)
def conditional_law(
    site: str, model: Callable, others: Values, drawn: Values, solver: Solver
) -> Conditional:
    return conditional(runner(substitute(model, data=others)), site, drawn, solver)


exact_variance = program(Conditional.variance)


@program
def solve_batch(
    law: Conditional, start: Values, noises: Float[Array, "batch noise"], goal: Goal
) -> list[Solved]:
    batch = together(lambda white: law.draw(start, white, goal), noises)
    return [jax.tree.map(operator.itemgetter(i), batch) for i in range(len(noises))]


@program
def _readings(measurement: Measurement, field: Array, seed: int, loosening: float) -> Readings:
    return measurement.readings(field, jax.random.key(seed), loosening)


def remixed(
    law: Conditional, start: Values, rng: np.random.Generator, loosening: Any = 1.0
) -> Conditional:
    """With the readings of bounds and outliers drawn again, as they must be before each draw."""
    if law.measurement.error_model.is_gaussian:
        return law
    seed = int(rng.integers(2**31))
    return law.with_readings(_readings(law.measurement, start[law.filled], seed, float(loosening)))


def linked(law: Conditional, links: Links) -> Conditional:
    covariance = dataclasses.replace(law.system.covariance, links=links)
    return dataclasses.replace(law, system=law.system.with_covariance(covariance))


def shifted(law: Conditional, change: np.ndarray) -> Conditional:
    """With this added to the observations."""
    values = jax.device_put(np.add(law.readings.values, change))
    return law.with_readings(dataclasses.replace(law.readings, values=values))


def _width(law: Conditional, count: int) -> int:
    """One width serves any number of draws, so that they share a program.

    On a CPU, threads do better than a batch, unless a solve takes less time than its call.
    """
    is_tiny = isinstance(law.system, DirectSystem) and law.readings.values.size < FEWEST_CELLS
    if is_tiny:
        return _WIDEST_BATCH
    if count == 1 or not is_accelerated():
        return 1
    return batch_width(law.system.covariance.outline(), _WIDEST_BATCH)


@dataclasses.dataclass
class SolveCounts:
    """Of all solves, but `failures` and `error` are of those that go into a result."""

    solves: int = 0
    iterations: int = 0
    failures: int = 0
    error: float = 0.0

    def add(self, info: DrawInfo, *, counts: bool, is_exact: bool = True) -> None:
        self.solves += 1
        self.iterations += int(info.iterations)
        if counts:
            self.failures += not info.converged
        if counts and is_exact:
            self.error = max(self.error, float(info.residual))


class Imputer:
    """Solves for the gaps of one site of a model, and learns from each solve for the next."""

    def __init__(
        self,
        model: Callable,
        measurement: Measurement,
        pattern: Pattern,
        solver: Solver,
        site: str = "y",
    ) -> None:
        """The model's data have the pattern's padding, and the measurement does not."""
        self.model = model
        self.solver = solver
        self.pattern = pattern
        padding = [(0, pattern.padding)] + [(0, 0)] * (pattern.latent.ndim - 1)
        self.latent = np.pad(np.asarray(pattern.latent), padding)
        self.observed = int(np.sum(~np.isnan(measurement.data)))
        self.is_gaussian = measurement.error_model.is_gaussian
        self.tally = SolveCounts()
        self.threads: Threads | None = None
        self.site = site
        self._others: Values = {}
        self._law: Conditional | None = None
        self._least_eigenvalue = np.inf
        self._tuner = solver.tuner()

    def with_fewer_gaps(
        self, model: Callable, measurement: Measurement, pattern: Pattern
    ) -> "Imputer":
        """It takes over the counts, and what the tuner has learned."""
        solver = self.solver.with_fewer_gaps(pattern)
        other = Imputer(model, measurement, pattern, solver, self.site)
        other.tally = self.tally
        other.threads = self.threads
        other._tuner = self._tuner
        other._tuner.forget_gaps()
        self._law = None
        return other

    def forked(self, threads: Threads | None) -> "Imputer":
        """A copy that learns apart from this one, and takes over its factorisation."""
        other = copy.copy(self)
        other.tally = copy.copy(self.tally)
        other.threads = threads
        other._tuner = copy.copy(self._tuner)
        self._law = None
        return other

    @property
    def information(self) -> float:
        """Roughly the share of a complete field's information that the observations hold."""
        exact = min(np.sum(~self.latent), self.observed)
        return float(exact + _WORTH_OF_INEXACT * (self.observed - exact)) / self.latent.size

    @property
    def has_cheap_variance(self) -> bool:
        solver = self.solver
        return isinstance(solver, DirectSolver) and solver.has_cheap_variance(self.latent.size)

    def _own(self, drawn: Values) -> Values:
        """Without the completed fields of other sites."""
        filled = f"{self.site}_filled"
        return {k: v for k, v in drawn.items() if k == filled or not k.endswith("_filled")}

    def at(self, parameters: Values, drawn: Values) -> Conditional:
        """The law of the cells and coefficients, factorised for many solves."""
        own = self._own(drawn)
        others = parameters | {name: drawn[name] for name in drawn.keys() - own.keys()}
        if not others or any(self._others.get(name) is not value for name, value in others.items()):
            self._law = None  # one at a time is enough in memory
        if self._law is None:
            self._others = others
            self._law = conditional_law(self.site, self.model, others, own, self.solver)
        return self._law

    def solve(
        self,
        law: Conditional,
        start: Values,
        noises: Iterable[Noise],
        count: int = 1,
        *,
        rough: float = 0.0,
        exact: float = np.inf,
        are_last: bool = False,
    ) -> Iterator[Solved]:
        """A draw for each of `count` noises. Those beyond the first `exact` serve only a spread.

        A draw that only steers a search may be `rough`. That is a tolerance for the typical
        unknown, and not for the worst. If these solves `are_last`, little is built for them.
        """
        start = self._own(start)
        pending = iter(noises)
        done = 0
        width = _width(law, count)
        lanes = self.threads.count if self.threads and width == 1 else 1

        def run(system: System, noises: list[Noise], width: int, goals: list[Goal]) -> list[Solved]:
            return self._round(dataclasses.replace(law, system=system), start, noises, width, goals)

        def try_out(system: System) -> Effort:
            goal = Goal(ROUGH**2 * math.sqrt(self.latent.sum()), 1.0, _TRIAL_ITERATIONS)
            [(_, info)] = run(system, some[-1:], 1, [goal])
            return info.effort

        def attempt() -> list[Solved]:
            goals = [self._goal(rough, is_exact) for is_exact in are_exact[::width]]
            return run(self._tuner.tuned(law.system), some, width, goals)

        while some := list(itertools.islice(pending, width * lanes)):
            are_exact = [number < exact for number in range(done, done + len(some))]
            done += len(some)
            found = attempt()
            if any(are_exact) and not rough:
                eigenvalues = [float(info.effort.least_eigenvalue) for _, info in found]
                self._least_eigenvalue = min(eigenvalues)
            left = (count - done) / (width * lanes) if are_last else np.inf
            solved = [(info.report, info.effort) for _, info in found]
            if self._tuner.review(law.system, solved, try_out, left):
                self._least_eigenvalue = np.inf
                if not all(info.converged for _, info in found):
                    found = attempt()
            for (_, info), is_exact in zip(found, are_exact, strict=True):
                self.tally.add(info, counts=not rough, is_exact=is_exact)
            yield from found

    @property
    def tolerance_for_spread(self) -> float:
        """Of a solve that knows the least eigenvalue."""
        return max(_BOUND_FOR_SPREAD * math.sqrt(self.latent.sum()), TOLERANCE)

    def _goal(self, rough: float, is_exact: bool) -> Goal:
        unknowns = math.sqrt(max(self.latent.sum(), 1))
        if rough:
            return Goal(rough * unknowns, 1.0, is_trusted=rough >= ROUGH)
        if is_exact:
            return Goal(TOLERANCE, self._least_eigenvalue)
        if self._least_eigenvalue == np.inf:
            return Goal(max(FOR_SPREAD * unknowns, TOLERANCE), 1.0)
        return Goal(self.tolerance_for_spread, self._least_eigenvalue)

    def _round(
        self,
        law: Conditional,
        start: Values,
        noises: list[Noise],
        width: int,
        goals: list[Goal],
    ) -> list[Solved]:
        """One batch on each thread, each with its own goal. The last is filled up with a copy."""
        padded = noises + noises[-1:] * (-len(noises) % width)
        batches = [np.stack(padded[i : i + width]) for i in range(0, len(padded), width)]
        each = self.threads.map if self.threads and batches[1:] else map
        solved = each(partial(solve_batch, law, start), batches, goals)
        return list(itertools.chain.from_iterable(solved))[: len(noises)]
