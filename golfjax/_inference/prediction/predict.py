"""`predict`: fit or reuse a model's parameters, draw the gaps, and calibrate their spread."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from threadpoolctl import threadpool_limits

from ..._core.gaps import find_gaps
from ..imputer import Imputer, Imputers
from ..map.search import MapFit
from ..models.base import Model
from ..models.pooled import PooledModel
from ..observation import Values
from ..threads import Threads
from .calibration import Geometry, Lattice, leave_one_out, spread_factors
from .chains import Draw
from .moments import Moments, summarise
from .sampling import Parameters, Progress, Sampling, prepare_sampler

_KEPT_PARAMETER_DRAWS = 32
_SPARE_CELLS = 20_000


@dataclasses.dataclass(frozen=True)
class Problem:
    """`y` has NaN in its gaps. Given `parameters`, nothing is fitted."""

    model: Model
    y: Lattice
    wanted: Bool[np.ndarray, "steps *sites"]
    geometry: Geometry
    sampling: Sampling
    parameters: Parameters | None = None


@dataclasses.dataclass(frozen=True)
class Prediction:
    """The moments and members are of the wanted cells."""

    moments: Moments
    members: Float[np.ndarray, "members cells"]
    parameters: Parameters
    fit: MapFit | None


class _Keeper:
    """Holds a few evenly spaced draws of the wanted cells, and a few of the parameters."""

    def __init__(self, wanted: np.ndarray, draws: int, members: int) -> None:
        self._wanted, self._seen = wanted, 0
        self._for_members, self._for_parameters = (
            set(np.linspace(0, draws - 1, n).astype(int)) for n in (members, _KEPT_PARAMETER_DRAWS)
        )
        self.members: list[np.ndarray] = []
        self.parameters: list[Values] = []

    def offer(self, draw: Draw) -> None:
        if self._seen in self._for_members:
            self.members.append(np.asarray(draw.drawn["y_filled"])[self._wanted])
        if self._seen in self._for_parameters:
            self.parameters.append(
                draw.parameters | {k: v for k, v in draw.drawn.items() if k != "y_filled"}
            )
        self._seen, self.last = self._seen + 1, draw


def _usual_length(steps: int, sites: int) -> int:
    """Rounded up a little, so that a record that grows finds its programs compiled."""
    spare = max(steps // 16, min(8, _SPARE_CELLS // sites), 1)
    return steps + -steps % (1 << spare.bit_length() - 1) if steps > 1 else 1


def _with_steps(values: np.ndarray, steps: int, axis: int = 0) -> np.ndarray:
    """Cut, or padded with zeros."""
    more = [(0, max(steps - n, 0) * (i == axis)) for i, n in enumerate(values.shape)]
    return np.pad(values, more).take(range(steps), axis)


def _for_steps(parameters: Parameters, steps: int) -> Parameters:
    return {
        k: _with_steps(v, steps, 1) if k == "log_step_scale" else v for k, v in parameters.items()
    }


def _predict(problem: Problem, progress: Progress, threads: Threads) -> Prediction:
    steps, options, missing = len(problem.y), problem.sampling, np.isnan(problem.y)
    model = problem.model
    if options.imputation == "joint":
        model = model._padded(_usual_length(steps, problem.y[0].size))
    length = model._shape[0]
    y, wanted = jnp.asarray(_with_steps(problem.y, length)), _with_steps(problem.wanted, length)
    imputers = Imputers(model._bind(y), find_gaps(missing).padded(length))
    given = problem.parameters and _for_steps(problem.parameters, length)
    fit_key, *keys = (
        jax.random.fold_in(jax.random.key(options.seed), i) for i in range(1 + options.chains)
    )
    sampler = prepare_sampler(model, y, imputers, options, given, fit_key, progress, threads)

    def imputer_at(draw: Draw) -> Imputer:
        return imputers.at(draw.parameters, draw.drawn)

    tick = progress("Sampling", (sampler.warmup + sampler.draws) * options.chains)
    kept = _Keeper(wanted, sampler.draws * options.chains, options.ensemble)
    moments = summarise((sampler.run(key, tick) for key in keys), wanted, imputer_at, kept.offer)

    widening = np.ones(len(moments.mean))
    if isinstance(model, PooledModel) and kept.last.info:
        progress("Calibrating", None)
        actual, simulated = leave_one_out(
            imputer_at(kept.last), kept.last.drawn, fit_key, threads.map
        )
        errors = actual[:steps], simulated[:, :steps]
        widening = spread_factors(problem.geometry, ~missing, *errors)[problem.wanted]
    members = np.reshape(kept.members, (options.ensemble, len(widening)))
    draws = {
        name: np.stack([draw[name] for draw in kept.parameters]) for name in kept.parameters[0]
    }
    return Prediction(
        dataclasses.replace(moments, sd=widening * moments.sd),
        moments.mean + widening * (members - moments.mean),
        _for_steps(draws, steps),
        sampler.fit,
    )


def predict(problem: Problem, progress: Progress) -> Prediction:
    # After each small eigenproblem, BLAS's threads would spin on the cores that XLA needs.
    with jax.enable_x64(True), threadpool_limits(1, "blas"), Threads() as threads:
        problem.model.check(problem.y)
        return _predict(problem, progress, threads)
