"""The compiled pieces of a MAP fit, and the curvature that measures distances in it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.distributions import constraints
from numpyro.distributions.transforms import Transform, biject_to
from numpyro.handlers import substitute

from ..._core.pytree import pytree, static
from ..._solvers.gradients import estimated_log_density
from ..._solvers.protocol import Solver
from ..blocks.base import runner
from ..compilation import program
from ..observation import Trace, Values, log_joint, observation

Vector = Float[np.ndarray, " parameters"]

# Larger sites get a diagonal curvature, because each dense column costs a gradient.
_DENSE_SITE_SIZE = 16
# An estimated gradient rests on iterative solves, so its differences need a long step.
_SOLVE_TOLERANCE = 0.01
_STEP_OF_ESTIMATES = 0.02
_KEY = "key of estimates"


def to_support(site: dict[str, Any]) -> Transform:
    if site["type"] == "param":
        return biject_to(site["kwargs"].get("constraint", constraints.real))
    return biject_to(site["fn"].support)


def _run_free(model: Callable, free: Values, drawn: Values) -> Trace:
    def constrain(site: dict[str, Any]) -> Any:
        return jax.tree.map(to_support(site), free[site["name"]]) if site["name"] in free else None

    others = {name: value for name, value in drawn.items() if name not in free}
    return runner(substitute(model, substitute_fn=constrain))(others)


@pytree
class LogPosterior:
    """A model that takes no arguments. The gaps of each site in `solvers` are integrated out.

    With `jacobian`, the density is that of the unconstrained parameters. The `marginals` are the
    marginal sites whose density is too costly.
    """

    model: Callable
    jacobian: bool = static()
    solvers: dict[str, Solver] = dataclasses.field(default_factory=dict)
    marginals: tuple[str, ...] = static(default=())

    @property
    def is_estimated(self) -> bool:
        """If so, the gradient is unbiased, and the loss itself lacks a determinant."""
        return bool(self.marginals) or not all(s.is_direct for s in self.solvers.values())

    def with_keys(self, drawn: Values, rng: np.random.Generator, count: int) -> list[Values]:
        """What `loss` takes as drawn, for so many independent estimates."""
        if not self.is_estimated:
            return [drawn]
        return [drawn | {_KEY: jax.random.key(seed)} for seed in rng.integers(2**31, size=count)]

    def _integrated(self, trace: Trace, site: str, key: PRNGKeyArray) -> Array:
        if site in self.marginals:
            law = trace[site]["fn"].estimated(key, _SOLVE_TOLERANCE)
            return log_joint({site: trace[site] | {"fn": law}})
        observed = observation(trace, site)
        readings = trace[f"{site}_filled"]["fn"].measurement.readings().less(observed.mean)
        solver = self.solvers[site]
        return estimated_log_density(solver, observed.covariance, readings, key, _SOLVE_TOLERANCE)

    def loss(self, free: Values, drawn: Values, prior_weight: float = 1.0) -> Array:
        """The negative log posterior at unconstrained parameters, given the `drawn` gaps."""
        trace = _run_free(self.model, free, drawn)
        prior = log_joint({name: trace[name] for name in free})
        for name in free if self.jacobian else ():
            volume = to_support(trace[name]).log_abs_det_jacobian
            terms = jax.tree.map(volume, free[name], trace[name]["value"])
            prior += sum(map(jnp.sum, jax.tree.leaves(terms)))
        integrated = [*self.solvers, *self.marginals]
        apart = {*free, *integrated, *(f"{site}_filled" for site in self.solvers)}
        rest = log_joint({name: site for name, site in trace.items() if name not in apart})
        key = drawn.get(_KEY, jax.random.key(0))
        for index, site in enumerate(integrated):
            rest += self._integrated(trace, site, jax.random.fold_in(key, index))
        return -(rest + prior_weight * prior)


@program
def loss_and_gradient(
    posterior: LogPosterior, free: Values, drawn: Values, prior_weight: float
) -> tuple[Array, Values]:
    return jax.value_and_grad(posterior.loss)(free, drawn, prior_weight)


@jax.jit
def constrained(model: Callable, free: Values, drawn: Values) -> Values:
    trace = _run_free(model, free, drawn)
    return {name: trace[name]["value"] for name in free}


class Raveller:
    """Named arrays, or trees of them, as one host vector."""

    def __init__(self, values: Values) -> None:
        leaves, self._structure = jax.tree.flatten(values)
        self._leaves = list(map(np.asarray, leaves))
        self._edges = np.cumsum([leaf.size for leaf in self._leaves])[:-1]
        self.epsilon = max(float(np.finfo(leaf.dtype).eps) for leaf in self._leaves)
        self.slots: dict[str, np.ndarray] = {}
        start = 0
        for name in sorted(values):
            size = sum(map(np.size, jax.tree.leaves(values[name])))
            self.slots[name] = np.arange(start, start + size)
            start += size

    def flatten(self, values: Values) -> Vector:
        leaves = jax.tree.leaves({name: values[name] for name in self.slots})
        return np.concatenate([np.asarray(leaf, float).ravel() for leaf in leaves])

    def unflatten(self, vector: Vector) -> Values:
        pieces = zip(np.split(vector, self._edges), self._leaves, strict=True)
        leaves = [piece.reshape(like.shape).astype(like.dtype) for piece, like in pieces]
        return jax.tree.unflatten(self._structure, leaves)


class Statistics(NamedTuple):
    """What a model reads of a completed field.

    The loss is the mean over the `parts`. The `rough` one alone is good enough for a curvature.
    """

    parts: list[Values]
    rough: Values


def whole(drawn: Values) -> Statistics:
    return Statistics([drawn], drawn)


@dataclasses.dataclass(frozen=True)
class Objective:
    """The loss as a function of one host vector."""

    posterior: LogPosterior
    packing: Raveller
    is_unconstrained: bool = False
    summarise: Callable[[Values], Statistics] = whole

    def __call__(
        self, position: Vector, parts: list[Values], prior_weight: float = 1.0, each: Callable = map
    ) -> tuple[float, Vector]:
        """`each` is a `map`."""
        free = self.packing.unflatten(position)

        def of_part(part: Values) -> tuple[float, Vector]:
            value, gradient = loss_and_gradient(self.posterior, free, part, prior_weight)
            return float(value), self.packing.flatten(gradient)

        values, gradients = zip(*(each if parts[1:] else map)(of_part, parts), strict=True)
        return float(np.mean(values)), np.mean(gradients, 0)

    @property
    def difference_step(self) -> float:
        return _STEP_OF_ESTIMATES if self.posterior.is_estimated else self.packing.epsilon**0.4

    def parameters(self, position: Vector, drawn: Values) -> Values:
        free = self.packing.unflatten(position)
        return free if self.is_unconstrained else constrained(self.posterior.model, free, drawn)


@dataclasses.dataclass(frozen=True)
class Curvature:
    """A positive definite stand-in for the Hessian: dense over `dense`, diagonal elsewhere."""

    diagonal: Vector
    dense: np.ndarray
    values: np.ndarray
    vectors: np.ndarray

    @classmethod
    def measure(
        cls,
        gradient: Callable[[Vector], Vector],
        at: Vector,
        objective: Objective,
        each: Callable = map,
    ) -> "Curvature":
        """By differences of gradients, which need no second program. `each` is a `map`."""
        here = gradient(at)
        step = objective.difference_step

        def product(slots: np.ndarray, direction: np.ndarray | float) -> Vector:
            moved = at.copy()
            moved[slots] += step * direction
            return np.nan_to_num((gradient(moved) - here) / step)

        small = [s for s in objective.packing.slots.values() if len(s) <= _DENSE_SITE_SIZE]
        dense = np.concatenate([np.zeros(0, int), *small])
        others = np.setdiff1d(np.arange(len(at)), dense)
        diagonal = np.ones_like(at)
        if others.size:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (6, len(others)))
            rows = np.sqrt(np.mean(list(each(lambda s: product(others, s)[others] ** 2, signs)), 0))
            diagonal[others] = np.maximum(rows, np.median(rows) / 10)
        hessian = np.array(list(each(lambda i: product(i, 1.0)[dense], dense))).reshape(
            len(dense), len(dense)
        )
        # Away from the optimum some directions curve the wrong way.
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        hessian = vectors * np.abs(values) @ vectors.T
        diagonal[dense] = np.diagonal(hessian)
        diagonal = np.where(diagonal > 0, diagonal, 1)
        # Flat valleys bend. This ridge keeps a unit step on their straight part.
        own = diagonal[dense]
        ridge = np.minimum(own, np.sqrt(own) + np.abs(here[dense]))
        values, vectors = np.linalg.eigh((hessian + np.diag(ridge)) / np.sqrt(np.outer(own, own)))
        return cls(diagonal, dense, values, vectors)

    def _mix(self, vector: Vector, power: float) -> Vector:
        mixed = vector.copy()
        mixed[self.dense] = self.vectors @ (
            self.values**power * (vector[self.dense] @ self.vectors)
        )
        return mixed

    def step(self, white: Vector) -> Vector:
        """The step whose length in this metric is the Euclidean length of `white`."""
        return self._mix(white, -0.5) / np.sqrt(self.diagonal)

    def whiten_gradient(self, gradient: Vector) -> Vector:
        return self._mix(gradient / np.sqrt(self.diagonal), -0.5)

    def whiten_step(self, step: Vector) -> Vector:
        return self._mix(step * np.sqrt(self.diagonal), 0.5)

    def covariance(self) -> np.ndarray:
        roots = np.array(list(map(self.whiten_step, np.eye(len(self.diagonal)))))
        return np.linalg.inv(roots @ roots.T)
