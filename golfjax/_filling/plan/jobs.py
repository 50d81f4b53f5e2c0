"""One job for each slice: its scene and its model, all checked before any is fitted."""

import dataclasses
from functools import partial

import numpy as np
import xarray as xr

from ..._inference.prediction.predict import Problem
from ..._inference.prediction.sampling import Parameters, Sampling
from ..interpret.observations import Observations
from ..options import Options
from .design import Design, build_model, choose_design, site_scales
from .saved_fit import SavedFit, fits_from_dataset, remember
from .scene import Lattice, Scene, arrange


@dataclasses.dataclass(frozen=True)
class Job:
    """With no observations there is no `scene`, and with nothing to fit there is no `design`."""

    label: str
    index: tuple[slice, ...]
    array: xr.DataArray
    keep: np.ndarray
    scene: Scene | None = None
    design: Design | None = None
    centre: float = 0.0
    site_scale: np.ndarray | None = None
    parameters: Parameters | None = None

    def problem(self, options: Options) -> Problem:
        """Made when it is needed, because a model's loadings can be large."""
        scene, design = self.scene, self.design
        assert scene and design
        values = _transformed(scene.values, design.transform)
        # Rounding far below any data's precision makes the fit the same in any units.
        y = np.round((values - self.centre) / design.spread, 6)
        model = build_model(design, scene, 1.0 if self.site_scale is None else self.site_scale)
        sampling = Sampling(
            **{f.name: getattr(options, f.name) for f in dataclasses.fields(Sampling)}
        )
        return Problem(model, y, scene.wanted, scene.geometry, sampling, self.parameters)

    def remember(self, parameters: Parameters) -> SavedFit:
        assert self.scene and self.design
        if self.site_scale is not None:
            draws = len(next(iter(parameters.values())))
            parameters = parameters | {"site_scale": np.stack([self.site_scale] * draws)}
        return remember(self.scene, self.design, parameters)


def _transformed(values: Lattice, transform: str | None) -> Lattice:
    if transform != "log":
        return values
    if (values <= 0).any():
        raise ValueError(
            f"--transform log needs positive data, but {(values <= 0).sum()} cells are zero or "
            "less. Add an offset, mark them with --nodata, or drop the transform."
        )
    return np.log(values)


def _with_model(job: Job, scene: Scene, options: Options, saved: SavedFit | None) -> Job:
    is_constant = np.nanmin(scene.values) == np.nanmax(scene.values)
    if is_constant or not (options.save_fit or scene.wanted.any()):
        return dataclasses.replace(job, scene=scene)
    values = _transformed(scene.values, saved.design.transform if saved else options.transform)
    design = saved.design if saved else choose_design(scene, values, options)
    parameters, site_scale = saved.parameters_for(scene) if saved else None, None
    if design.site_scale:
        site_scale = parameters["site_scale"][0] if parameters else site_scales(scene, values)
    return dataclasses.replace(
        job,
        scene=scene,
        design=design,
        centre=np.nanmean(values),
        site_scale=site_scale,
        parameters=parameters,
    )


def plan(observations: Observations, options: Options) -> list[Job]:
    slices, stored = observations.slices(), observations.fit
    fits = [None] * len(slices) if stored is None else fits_from_dataset(stored, options.fit)
    if len(fits) != len(slices):
        raise ValueError(f"The fit has {len(fits)} slices, not {len(slices)}. Use the same --each.")
    jobs = []
    for (label, index), saved in zip(slices, fits, strict=True):
        job = Job(label, index, observations.array[index], observations.keep[index])
        if job.array.count():
            if stored is not None and saved is None:
                raise ValueError(f"The fit has no model for {label or 'these data'}. Drop --fit.")
            covariates = {name: field[index] for name, field in observations.covariates.items()}
            layout = saved or options
            lay_out = partial(
                arrange,
                job.array,
                job.keep,
                covariates,
                periodic=layout.periodic,
                along=layout.along,
            )
            scene = lay_out()
            if saved and not saved.has_sites_of(scene):  # format 1 may have cut the globe at 0°
                scene = lay_out(own_edge=False)
            job = _with_model(job, scene, options, saved)
        jobs.append(job)
    return jobs
