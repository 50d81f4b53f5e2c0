"""Joint draws of a model's gaps, by two compiled programs that fitting and sampling share."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, PRNGKeyArray
from numpyro.handlers import substitute

from .._core.gaps import Gaps
from .._core.links import Links
from .._core.measurement import Measurement, Pull
from .._core.windows import Windows, build_windows, choose_sides
from .blocks.base import runner
from .blocks.draws import TOLERANCE, Conditional, DrawInfo, conditional
from .compilation import program
from .observation import Values

_MOST_ITERATIONS = 1000
_SLOW_SOLVE = 200.0
_WORTH_OF_INEXACT = 0.2
# About this many stored numbers for each cell cost as much as an iteration without windows.
_ENTRIES_PER_ITERATION = 100


@program
def _conditional(model: Partial, parameters: Values, drawn: Values, gaps: Gaps) -> Conditional:
    return conditional(runner(substitute(model, data=parameters)), None, drawn, gaps)


@program
def _solve(
    given: Conditional,
    drawn: Values,
    key: PRNGKeyArray,
    randomness: float,
    perturbation: Array,
    tolerance: float,
    max_iterations: int,
) -> tuple[Values, DrawInfo]:
    return given.draw(drawn, key, randomness, perturbation, tolerance, max_iterations)


@program
def _innovations(given: Conditional, drawn: Values) -> Array:
    return given.system.precision.innovations(given.field_and_residual(drawn)[1])


@program
def _pull(measurement: Measurement, field: Array, key: PRNGKeyArray, loosening: float) -> Pull:
    return measurement.pull(field, jax.random.fold_in(key, 1), loosening)


@dataclasses.dataclass(frozen=True)
class Imputer:
    """The law of the cells and coefficients at fixed parameters, factorised for many solves."""

    conditional: Conditional
    zero: Array

    @property
    def is_gaussian(self) -> bool:
        """Whether a draw is independent of the one before."""
        return self.conditional.measurement.flaws.is_gaussian

    def pulled(self, start: Values, key: PRNGKeyArray, loosening: float = 1.0) -> "Imputer":
        """With the pull of bounds and outliers drawn again, as it must be before each draw."""
        if self.is_gaussian:
            return self
        law = self.conditional
        pull = _pull(law.measurement, start[law.filled], key, float(loosening))
        return Imputer(dataclasses.replace(law, pull=pull), self.zero)

    def linked(self, links: Links | None) -> "Imputer":
        law = self.conditional
        precision = dataclasses.replace(law.system.precision, links=links)
        system = dataclasses.replace(law.system, precision=precision)
        return Imputer(dataclasses.replace(law, system=system), self.zero)

    def shifted(self, change: np.ndarray) -> "Imputer":
        """With this added to the observations."""
        law = self.conditional
        pull = law.pull and law.pull._replace(target=jnp.asarray(np.add(law.pull.target, change)))
        value = jnp.asarray(np.add(law.value, change))
        return Imputer(dataclasses.replace(law, value=value, pull=pull), self.zero)

    def innovations(self, values: Values) -> np.ndarray:
        return np.asarray(_innovations(self.conditional, values))

    def draw(
        self, start: Values, key: PRNGKeyArray, tolerance: float = TOLERANCE
    ) -> tuple[Values, DrawInfo]:
        return _solve(self.conditional, start, key, 1.0, self.zero, tolerance, _MOST_ITERATIONS)

    def mean(
        self, start: Values, perturbation: np.ndarray | None = None, tolerance: float = TOLERANCE
    ) -> tuple[Values, DrawInfo]:
        """The conditional mean, or the draw that a given perturbation makes."""
        force = self.zero if perturbation is None else jnp.asarray(perturbation)
        key = jax.random.key(0)
        return _solve(self.conditional, start, key, 0.0, force, tolerance, _MOST_ITERATIONS)

    def weighted_residual(self, values: Values) -> np.ndarray:
        """Q times the residual, which a solve of no iterations finds on its way."""
        _, info = _solve(self.conditional, values, jax.random.key(0), 0.0, self.zero, TOLERANCE, 0)
        return np.asarray(info.weighted)


class Imputers:
    """Makes the imputers of one model and mask, and adds windows once solves grow slow.

    It goes by counts of iterations and never by the clock, so a seed still fixes the result.
    """

    def __init__(self, model: Partial, gaps: Gaps, observed: int) -> None:
        self.model, self.gaps, self.missing = model, gaps, np.asarray(gaps.missing)
        self.observed = observed
        self._patience = _SLOW_SOLVE
        self._sides: list[int] = []
        self._windows: Windows | None = None
        self._is_fresh, self._effort_without = False, np.inf

    @property
    def information(self) -> float:
        """Roughly the share of a complete field's information that the observations hold."""
        exact = min(np.sum(~self.missing), self.observed)
        return float(exact + _WORTH_OF_INEXACT * (self.observed - exact)) / self.missing.size

    @property
    def has_windows(self) -> bool:
        return self._windows is not None

    def current(self, imputer: Imputer) -> Imputer:
        """With the windows that are now in use."""
        law = imputer.conditional
        system = dataclasses.replace(law.system, windows=self._windows)
        return Imputer(dataclasses.replace(law, system=system), imputer.zero)

    def at(self, parameters: Values, drawn: Values) -> Imputer:
        law = _conditional(self.model, parameters, drawn, self.gaps)
        return self.current(
            Imputer(law, jax.device_put(np.zeros(self.missing.shape, law.mean.dtype)))
        )

    def review(self, imputer: Imputer, info: DrawInfo, tolerance: float = TOLERANCE) -> Imputer:
        """The imputer again, with new windows if this solve of its was slow."""
        effort = int(info.iterations) * np.log(TOLERANCE) / np.log(tolerance)
        effort = effort if info.converged else np.inf
        if self._is_fresh and self._windows:
            self._patience, self._is_fresh = 1.5 * effort + 5, False
            price = 1 + self._windows.entries / (_ENTRIES_PER_ITERATION * self.missing.size)
            if effort * price > self._effort_without:  # the gaps are far wider than a window
                self._windows, self._patience = None, 3 * self._effort_without
                return self.current(imputer)
        if effort <= self._patience or not np.isfinite(info.residual):
            return imputer
        self._effort_without = np.inf if self._windows else effort
        precision, pull = imputer.conditional.system.precision, imputer.conditional.pull
        self._sides = self._sides or choose_sides(precision, self.missing)
        self._windows = build_windows(
            precision, self.missing, self._sides, pull.weight if pull else 0.0
        )
        self._is_fresh = True
        return self.current(imputer)

    def settle(
        self, imputer: Imputer, result: tuple[Values, DrawInfo], start: Values, key: PRNGKeyArray
    ) -> tuple[Values, DrawInfo]:
        """A draw's result, or a second attempt with new windows if it failed."""
        info = result[1]
        if info.converged:
            return result
        is_outdated = imputer.conditional.system.windows is not self._windows
        better = self.current(imputer) if is_outdated else self.review(imputer, info)
        return result if better is imputer else better.draw(start, key)
