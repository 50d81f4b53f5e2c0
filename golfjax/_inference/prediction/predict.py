"""`predict`: fit or reuse a model's parameters, draw the gaps, and calibrate their spread."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..map.search import MapFit
from ..models.base import Model
from ..models.pooled import PooledModel
from ..observation import Values
from .calibration import Geometry, Lattice, spread_factors
from .chains import Draw
from .moments import Moments, summarise
from .sampling import Parameters, Progress, Sampling, prepare_sampler

_KEPT_PARAMETER_DRAWS = 32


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
            self.members.append(np.asarray(draw.values["y_filled"])[self._wanted])
        if self._seen in self._for_parameters:
            self.parameters.append({k: v for k, v in draw.values.items() if k != "y_filled"})
        self._seen += 1


@jax.enable_x64(True)
def predict(problem: Problem, progress: Progress) -> Prediction:
    model, wanted, options = problem.model, problem.wanted, problem.sampling
    y = jnp.asarray(problem.y)
    model.check(y)
    fit_key, *keys = jax.random.split(jax.random.key(options.seed), 1 + options.chains)
    sampler = prepare_sampler(model, y, options, problem.parameters, fit_key, progress)

    tick = progress("Sampling", (sampler.warmup + sampler.draws) * options.chains)
    kept = _Keeper(wanted, sampler.draws * options.chains, options.ensemble)
    chains = (sampler.run(key, tick) for key in keys)
    moments = summarise(chains, wanted, sampler.imputer, kept.offer)

    widening = np.ones(len(moments.mean))
    if isinstance(model, PooledModel) and sampler.imputer:
        progress("Calibrating", None)
        last = model.initial_values(y) | kept.parameters[-1]
        errors = sampler.imputer.leave_one_out(last, fit_key)
        widening = spread_factors(problem.geometry, ~np.isnan(y), *errors)[wanted]
    members = np.reshape(kept.members, (options.ensemble, len(widening)))
    return Prediction(
        dataclasses.replace(moments, sd=widening * moments.sd),
        moments.mean + widening * (members - moments.mean),
        {name: np.stack([draw[name] for draw in kept.parameters]) for name in kept.parameters[0]},
        sampler.fit,
    )
