"""One job for each slice: its scene and its model, all checked before any is fitted."""

import dataclasses
import functools
import hashlib

import numpy as np

from ..._core.measurement import Imperfections
from ..._inference.learning.learned import Learned
from ..._inference.prediction.problem import Prediction, Problem
from ..._inference.prediction.sampling import Parameters, Sampling
from ..interpret.observations import Observations
from ..options import Options
from .design import Design, build_model, choose_design, site_scales
from .parts import Part, make_parts, make_scene, rounded
from .saved_fit import SavedFit, fits_from_dataset, remember
from .scene import Lattice, Scene


@dataclasses.dataclass(frozen=True)
class Job:
    """The `scene` holds the layers of every part. With nothing to fit there is no `design`."""

    label: str
    index: tuple[slice, ...]
    parts: list[Part]
    scene: Scene | None = None
    design: Design | None = None
    error: Lattice | None = None
    site_scale: np.ndarray | None = None
    parameters: Parameters | None = None
    links: Learned | None = None
    drops_links: bool = False

    @property
    def y(self) -> Lattice:
        assert self.scene
        return np.nan_to_num(self.scene.values)

    def flaws(self) -> Imperfections:
        """Bounds matter to the fit only if observations lie on them."""
        assert self.scene and self.design
        scene, scales = self.scene, self.design.scales
        limits = np.repeat([s.limits for s in scales], [s.layers for s in scales], 0)
        lower, upper = (scene.by_layer(rounded(side)) for side in limits.T)
        is_censored = ((scene.values <= lower) | (scene.values >= upper)).any()
        outlier_scale = (
            scene.by_layer(self.design.outlier_scales) if self.design.outlier_scales else None
        )
        return Imperfections(self.error, (lower, upper) if is_censored else None, outlier_scale)

    def problem(self, options: Options) -> Problem:
        """Made when it is needed, because a model's loadings can be large."""
        scene, design = self.scene, self.design
        assert scene and design
        model = build_model(design, scene, 1.0 if self.site_scale is None else self.site_scale)
        sampling = Sampling(
            **{f.name: getattr(options, f.name) for f in dataclasses.fields(Sampling)}
        )
        signal = scene.keep if options.smooth else None
        return Problem(
            model,
            scene.values,
            scene.wanted,
            scene.geometry,
            sampling,
            self.flaws(),
            signal,
            self.parameters,
            self.links,
        )

    def remember(self, prediction: Prediction) -> SavedFit:
        assert self.scene and self.design
        parameters = prediction.parameters
        if self.site_scale is not None:
            draws = len(next(iter(parameters.values())))
            parameters = parameters | {"site_scale": np.stack([self.site_scale] * draws)}
        return remember(self.scene, self.design, self.fingerprint, parameters, prediction.links)

    @functools.cached_property
    def fingerprint(self) -> str:
        """Of the observed values, in the scene's layout."""
        assert self.scene
        layers = [
            p.quantity.array.values for p in self.parts if p.scale for _ in range(p.scale.layers)
        ]
        cells = np.nan_to_num(self.scene.gather(np.array(layers)), nan=np.inf)
        return hashlib.sha256(cells.astype("<f8").tobytes()).hexdigest()


def with_model(job: Job, options: Options, saved: SavedFit | None) -> Job:
    scene = job.scene
    assert scene
    scales, parameters, site_scale = [part.scale for part in job.parts if part.scale], None, None
    if saved:
        design = dataclasses.replace(saved.design, scales=scales)
        parameters = saved.parameters_for(scene, job.fingerprint)
        links = saved.links_for(scene, job.fingerprint)
        job = dataclasses.replace(job, links=links, drops_links=bool(saved.links and not links))
    else:
        design = choose_design(scene, scales, options, job.error)
    if design.site_scale:
        site_scale = parameters["site_scale"][0] if parameters else site_scales(scene, design)
    return dataclasses.replace(job, design=design, site_scale=site_scale, parameters=parameters)


def plan(observations: Observations, options: Options) -> list[Job]:
    slices, stored, sites = observations.slices(), observations.fit, observations.sites
    fits = [None] * len(slices) if stored is None else fits_from_dataset(stored, options.fit)
    if len(fits) != len(slices):
        raise ValueError(f"The fit has {len(fits)} slices, not {len(slices)}. Use the same --each.")
    jobs = []
    for (label, index), saved in zip(slices, fits, strict=True):
        quantities = [quantity[index] for quantity in observations.quantities]
        job = Job(label, index, make_parts(quantities, sites is not None, options, saved))
        if any(part.scale for part in job.parts):
            if stored is not None and saved is None:
                raise ValueError(f"The fit has no model for {label or 'these data'}. Drop --fit.")
            covariates = {name: field[index] for name, field in observations.covariates.items()}
            scene, error = make_scene(job.parts, covariates, sites, options, saved)
            job = dataclasses.replace(job, scene=scene, error=error)
            if options.save_fit or options.smooth or options.outliers or scene.wanted.any():
                job = with_model(job, options, saved)
        jobs.append(job)
    return jobs
