"""Running a model on one scene: fit or reuse its parameters, then predict the gaps."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from .._inference.chains import Draw
from .._inference.map.search import MapFit
from .._inference.moments import Moments, summarise
from .._inference.observation import Values
from .calibration import spread_factors
from .design import Design, build_model, site_scales
from .options import Options
from .sampling import Parameters, prepare_sampler
from .scene import Lattice, Scene

_KEPT_PARAMETER_DRAWS = 32


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The moments and ensemble are of the wanted cells, in the units of the scene's values."""

    moments: Moments
    ensemble: Float[np.ndarray, "members cells"]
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


def estimate(
    scene: Scene,
    values: Lattice,
    design: Design,
    options: Options,
    saved: Parameters | None,
    bar: tqdm,
) -> Estimate:
    centre, wanted, pooled = np.nanmean(values), scene.wanted, design.model == "pooled"
    # Rounding far below any data's precision makes the fit the same in any units.
    y = jnp.asarray(np.round((values - centre) / design.spread, 6))
    known = {}
    if design.site_scale:
        known["site_scale"] = saved["site_scale"][0] if saved else site_scales(scene, values)
    model = build_model(design, scene, **known)
    model.check(y)
    fit_key, *keys = jax.random.split(jax.random.key(options.seed), 1 + options.chains)
    sampler = prepare_sampler(model, y, pooled, options, saved, fit_key, bar)

    bar.reset((sampler.warmup + sampler.draws) * options.chains)
    bar.set_description("Sampling")
    kept = _Keeper(wanted, sampler.draws * options.chains, options.ensemble)
    moments = summarise(
        (sampler.run(key, bar) for key in keys), wanted, sampler.imputer, kept.offer
    )

    widening = np.ones(len(moments.mean))
    if pooled and sampler.imputer:
        last = model.initial_values(y) | kept.parameters[-1]
        widening = spread_factors(scene, *sampler.imputer.leave_one_out(last, fit_key))[wanted]
    mean, spread = centre + design.spread * moments.mean, design.spread * widening
    members = np.reshape(kept.members, (options.ensemble, len(mean)))
    draws = [draw | known for draw in kept.parameters]
    return Estimate(
        dataclasses.replace(moments, mean=mean, sd=spread * moments.sd),
        mean + spread * (members - moments.mean),
        {name: np.stack([draw[name] for draw in draws]) for name in draws[0]},
        sampler.fit,
    )
