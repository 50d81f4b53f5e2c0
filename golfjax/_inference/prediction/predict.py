"""`predict`: fit or reuse a model's parameters, draw the gaps, and calibrate their spread."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from ..._core.measurement import Measurement
from ..imputer import Imputer, Imputers
from ..learning.learned import MeanLinks
from ..models.base import Model
from ..models.pooled import PooledModel
from ..observation import Values
from ..threads import Threads
from .chains import Draw
from .denoising import Outliers, Signal
from .moments import Marginals, summarise
from .problem import Estimates, Prediction, Problem
from .sampling import Parameters, Progress, Setting, fitted_sampler, given_sampler
from .widening import find_widening

_KEPT_PARAMETER_DRAWS = 32
_SPARE_CELLS = 20_000
_UNBOUNDED = -np.inf, np.inf


class _Keeper:
    """Holds a few evenly spaced draws of the wanted cells, and a few of the parameters."""

    def __init__(self, wanted: np.ndarray, draws: int, members: int) -> None:
        self._wanted, self._seen = wanted, 0
        self._for_members, self._for_parameters = (
            set(np.linspace(0, draws - 1, n).astype(int)) for n in (members, _KEPT_PARAMETER_DRAWS)
        )
        self.members: list[np.ndarray] = []
        self.parameters: list[Values] = []
        self.links = MeanLinks()

    def offer(self, draw: Draw) -> None:
        if self._seen in self._for_members:
            self.members.append(np.asarray(draw.drawn["y_filled"])[self._wanted])
        if self._seen in self._for_parameters:
            self.parameters.append(
                draw.parameters | {k: v for k, v in draw.drawn.items() if k != "y_filled"}
            )
        self.links.add(draw.links)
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


def _prepared(problem: Problem) -> tuple[Model, Measurement, Imputers]:
    """The model and its data, padded to a usual length."""
    model, steps = problem.model, len(problem.y)
    if problem.sampling.imputation == "joint":
        model = model._padded(_usual_length(steps, problem.y[0].size))
    length = model._shape[0]
    flaws = jax.tree.map(lambda x: _with_steps(x, length) if len(x) > 1 else x, problem.flaws)
    measurement = jax.device_put(Measurement(_with_steps(problem.y, length), flaws))  # type: ignore[arg-type]
    model = dataclasses.replace(model, _flaws=measurement.flaws)
    by_site = not problem.geometry.image_axes
    gaps = Measurement(problem.y, problem.flaws).gaps(by_site).padded(length)  # type: ignore[arg-type]
    observed = int(np.sum(~np.isnan(problem.y)))
    return model, measurement, Imputers(model._bind(measurement.data), gaps, observed)


def _inherited(
    imputer: Imputer, start: Values, estimates: Estimates, wanted: np.ndarray, threads: Threads
) -> Float[np.ndarray, "members cells"]:
    """How the mean of the wanted cells moves with each draw of the estimates' errors."""
    centre, cells = imputer.mean(start)[0], _with_steps(estimates.cells, len(wanted))

    def respond(errors: np.ndarray) -> np.ndarray:
        change = np.zeros(cells.shape)
        change[cells] = errors
        moved = imputer.shifted(change).mean(centre)[0]
        return np.subtract(moved["y_filled"], np.asarray(centre["y_filled"]))[wanted].astype(
            np.float32
        )

    return np.array(list(threads.map(respond, estimates.errors)))


def _predict(problem: Problem, progress: Progress, threads: Threads) -> Prediction:
    model, measurement, imputers = _prepared(problem)
    steps, length, options = len(problem.y), model._shape[0], problem.sampling
    wanted = _with_steps(problem.wanted, length)
    fit_key, *keys = (
        jax.random.fold_in(jax.random.key(options.seed), i) for i in range(1 + options.chains)
    )
    setting = Setting(model, measurement.data, imputers, steps, problem.geometry.is_stack, threads)
    if problem.parameters is None:
        sampler = fitted_sampler(setting, options, fit_key, progress)
    else:
        given = _for_steps(problem.parameters, length)
        sampler = given_sampler(setting, options, given, problem.links)
    kept = _Keeper(wanted, sampler.draws * options.chains, options.ensemble)
    signal, outliers = None, None
    if problem.smoothed is not None:
        signal = Signal(imputers.model, _with_steps(problem.smoothed, length), fit_key)
    if problem.flaws.outlier_scale is not None:
        outliers = Outliers(measurement)
    tick = progress("Sampling", (sampler.warmup + sampler.draws) * options.chains)
    watchers = [watcher.offer for watcher in (kept, signal, outliers) if watcher]
    chains = (sampler.run(key, tick) for key in keys)
    moments = summarise(chains, wanted, problem.flaws.bounds or _UNBOUNDED, imputers, watchers)

    widening = np.ones(problem.y.shape)
    if isinstance(model, PooledModel) and kept.last.info and (signal or wanted.any()):
        progress("Calibrating", None)
        widening = find_widening(problem, imputers, kept.last, fit_key, threads)

    inherited, far_sd = None, np.zeros(problem.y.shape)
    if problem.estimates:
        last = kept.last.imputer(imputers), kept.last.drawn
        responses = _inherited(*last, problem.estimates, wanted, threads)
        inherited = responses[: options.ensemble]
        far_sd[problem.wanted] = np.sqrt(np.mean(responses**2, 0))

    def widened(marginals: Marginals, cells: np.ndarray | None) -> Marginals:
        return Marginals(marginals.mean, np.hypot(widening[cells] * marginals.sd, far_sd[cells]))

    mean = moments.marginals.mean
    members = np.reshape(kept.members, (options.ensemble, len(mean)))
    draws = {
        name: np.stack([draw[name] for draw in kept.parameters]) for name in kept.parameters[0]
    }
    return Prediction(
        dataclasses.replace(moments, marginals=widened(moments.marginals, problem.wanted)),
        mean + widening[problem.wanted] * (members - mean),
        _for_steps(draws, steps),
        sampler.fit,
        kept.links.result(),
        widened(signal.marginals(), problem.smoothed) if signal else None,
        outliers.probabilities()[:steps][~np.isnan(problem.y)] if outliers else None,
        inherited,
    )


def predict(problem: Problem, progress: Progress) -> Prediction:
    # After each small eigenproblem, BLAS's threads would spin on the cores that XLA needs.
    with jax.enable_x64(True), threadpool_limits(1, "blas"), Threads() as threads:
        problem.model.check(problem.y)
        return _predict(problem, progress, threads)
