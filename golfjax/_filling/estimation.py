"""Running a model on one scene: fit or reuse its parameters, then predict the gaps."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from tqdm import tqdm

from .._inference.map.fit import search_for
from .._inference.map.objective import Layout
from .._inference.map.search import MapFit
from .._inference.observation import Values
from .._inference.predictive import Draw, Imputer, Moments, chain, summarise
from ..models import Model
from .design import Design, build_model, site_scales
from .options import Options
from .scene import Lattice, Scene

Parameters = dict[str, Float[np.ndarray, " draws *shape"]]

_KEPT_PARAMETER_DRAWS = 32
_MAX_EM_STEPS = 300


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The moments and ensemble are of the wanted cells, in the units of the scene's values."""

    moments: Moments
    ensemble: Float[np.ndarray, "members cells"]
    parameters: Parameters
    fit: MapFit | None


def _lengths(design: Design, options: Options, cells: int) -> tuple[int, int]:
    """Warm-up sweeps and draws for each chain. Small scenes can afford more."""
    warmup, fewest, cell_draws = (20, 128, 2e6) if design.model == "pooled" else (100, 150, 5e7)
    slower = 20 if options.imputation == "factors" else 1
    draws = options.draws or math.ceil(
        slower * np.clip(cell_draws / cells, fewest, 500) / options.chains
    )
    warmup = max(slower * warmup, draws // 6) if options.warmup is None else options.warmup
    return warmup, max(draws, 4, math.ceil(options.ensemble / options.chains))


def _fit(model: Model, y: Array, key: PRNGKeyArray, bar: tqdm) -> MapFit:
    coefficients = tuple(model._mean.site_shapes)
    search, tolerance = search_for(model._bind(y), model.initial_values(y), key, True, coefficients)
    return search.run(None, tolerance, _MAX_EM_STEPS, bar.update)


def _start_of_hmc(model: Model, fit: MapFit) -> tuple[Model, Values, Array]:
    """The scales of the steps may be thousands, so they stay at their estimates."""
    held = {name: value for name, value in fit.params.items() if name == "log_step_scale"}
    free = {name: value for name, value in fit._free.items() if name not in held}
    slots = Layout(fit._free).slots
    covariance = fit._curvature.covariance(np.concatenate([slots[name] for name in sorted(free)]))
    return dataclasses.replace(model, _held=held), free | fit._drawn, jnp.asarray(covariance)


def _cycle(saved: Parameters, start: Values) -> Iterator[Values]:
    count = len(next(iter(saved.values())))
    for i in itertools.cycle(range(count)):
        yield {name: jnp.asarray(draws[i]) for name, draws in saved.items() if name in start}


def estimate(
    scene: Scene,
    values: Lattice,
    design: Design,
    options: Options,
    saved: Parameters | None,
    bar: tqdm,
) -> Estimate:
    centre, wanted = np.nanmean(values), scene.wanted
    # Rounding far below any data's precision makes the fit the same in any units.
    y = jnp.asarray(np.round((values - centre) / design.spread, 6))
    site_scale = np.ones(())
    if design.site_scale:
        site_scale = saved["site_scale"][0] if saved else site_scales(scene, values)
    model = build_model(design, scene, site_scale)
    model.check(y)
    warmup, draws = _lengths(design, options, values.size)
    fit_key, *keys = jax.random.split(jax.random.key(options.seed), 1 + options.chains)

    start: Values = {}
    fit, covariance = None, None
    if saved is None and (options.method == "map" or design.model == "pooled"):
        bar.set_description("Fitting")
        fit = _fit(model, y, fit_key, bar)
    if saved is None and options.method == "mcmc":
        imputer = Imputer(model, y) if options.imputation == "joint" else None
        if fit:
            model, start, covariance = _start_of_hmc(model, fit)
        settings = {"imputation": options.imputation, "start": start, "covariance": covariance}
        chains = [chain(model, y, key, warmup=warmup, **settings) for key in keys]  # type: ignore[arg-type]
    else:
        start, imputer, warmup = model.initial_values(y), Imputer(model, y), 0
        fixed = saved or {name: np.asarray(v)[None] for name, v in fit.params.items()}  # type: ignore[union-attr]
        chains = [imputer.draws(start, _cycle(fixed, start), key) for key in keys]

    def after_warmup(sweeps: Iterator[Draw]) -> Iterator[Draw]:
        for i, draw in enumerate(itertools.islice(sweeps, warmup + draws)):
            jax.block_until_ready(draw)
            bar.update()
            if i >= warmup:
                yield draw

    total, counter = draws * options.chains, itertools.count()
    drawn, kept = (
        set(np.linspace(0, total - 1, n).astype(int))
        for n in (options.ensemble, _KEPT_PARAMETER_DRAWS)
    )
    ensemble: list[np.ndarray] = []
    parameters: list[Values] = []

    def keep_some(draw: Draw) -> None:
        number = next(counter)
        if number in drawn:
            ensemble.append(np.asarray(draw.values["y_filled"])[wanted])
        if number in kept:
            parameters.append({k: v for k, v in draw.values.items() if k != "y_filled"})

    bar.reset((warmup + draws) * options.chains)
    bar.set_description("Sampling")
    moments = summarise(map(after_warmup, chains), wanted, imputer, keep_some)
    members = np.reshape(ensemble, (options.ensemble, len(moments.mean)))
    if design.site_scale and imputer:
        factors = imputer.site_calibration(model.initial_values(y) | parameters[-1], fit_key)
        factors = np.broadcast_to(factors, wanted.shape)[wanted]
        moments = dataclasses.replace(moments, sd=factors * moments.sd)
        members = moments.mean + factors * (members - moments.mean)
    mean, sd = centre + design.spread * moments.mean, design.spread * moments.sd
    stacked = {name: np.stack([draw[name] for draw in parameters]) for name in parameters[0]}
    stacked |= {"site_scale": np.array([site_scale] * len(parameters))} if design.site_scale else {}
    return Estimate(
        dataclasses.replace(moments, mean=mean, sd=sd),
        centre + design.spread * members,
        stacked,
        fit,
    )
