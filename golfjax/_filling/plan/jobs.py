"""One job for each slice: its scene and its model, all checked before any is fitted."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence

import numpy as np

from ..._estimator.design import Design, build_model, choose_design, site_scales
from ..._estimator.holdout import hold_out
from ..._estimator.problem import HeldOut, Parameters, Prediction, Problem, Sampling
from ..._estimator.scales import Scale
from ..._estimator.scene import Lattice, Scene
from ..._estimator.structure.baseline import (
    Baseline,
    DatedSeason,
    jump_baseline,
    layer_baseline,
    layer_spreads,
    scene_cycles,
    scene_jumps,
    scene_season,
)
from ..._estimator.structure.jumps import Jump
from ..._inference.models.learned import Learned
from ..._solvers.measurement import Imperfections
from ..interpret.observations import Observations
from ..options import Options
from .parts import Part, make_parts, make_scene, rounded
from .saved_fit import SavedFit, fits_from_dataset, remember


def _limits(scene: Scene, scales: list[Scale]) -> tuple[np.ndarray, np.ndarray]:
    limits = np.repeat([s.limits for s in scales], [s.layers for s in scales], 0)
    return scene.by_layer(rounded(limits[:, 0])), scene.by_layer(rounded(limits[:, 1]))


@dataclasses.dataclass(frozen=True)
class Job:
    """The `scene` holds the layers of every part. With nothing to fit there is no `design`.

    Once there is one, the `baseline` has been taken out of the scene and of the errors.
    """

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
    may_hold_out: bool = True
    calibrates_layers: bool = True
    held_out: HeldOut | None = None
    baseline: Baseline = dataclasses.field(default_factory=Baseline)
    season: DatedSeason | None = None
    jumps: Sequence[Jump] = ()

    @property
    def y(self) -> Lattice:
        assert self.scene
        return np.nan_to_num(self.scene.values)

    def flaws(self) -> Imperfections:
        """Bounds matter to the fit only if observations lie on them."""
        assert self.scene and self.design
        scene = self.scene
        scales = self.design.scales
        lower, upper = map(self.baseline.remove, _limits(scene, scales))
        is_censored = ((scene.values <= lower) | (scene.values >= upper)).any()
        outlier_scale = (
            scene.by_layer(self.design.outlier_scales) if self.design.outlier_scales else None
        )
        return Imperfections(self.error, (lower, upper) if is_censored else None, outlier_scale)

    def problem(self, options: Options) -> Problem:
        """Made when it is needed, because a model's loadings can be large."""
        scene = self.scene
        design = self.design
        assert scene and design
        model = build_model(design, scene, 1.0 if self.site_scale is None else self.site_scale)
        given = {f.name: getattr(options, f.name) for f in dataclasses.fields(Sampling)}
        given["method"] = options.resolved_method
        sampling = Sampling(**given)
        signal = scene.keep if options.smooth else None
        geometry = dataclasses.replace(scene.geometry, is_by_site=not self.calibrates_layers)
        return Problem(
            model,
            scene.values,
            scene.wanted,
            geometry,
            sampling,
            self.flaws(),
            signal,
            self.parameters,
            self.links,
            held_out=self.held_out,
        )

    def remember(self, prediction: Prediction) -> SavedFit:
        assert self.scene and self.design
        parameters = prediction.parameters
        if self.site_scale is not None:
            draws = len(next(iter(parameters.values())))
            parameters = parameters | {"site_scale": np.stack([self.site_scale] * draws)}
        fit = remember(self.scene, self.design, self.fingerprint, parameters, prediction.links)
        return dataclasses.replace(fit, season=self.season)

    @functools.cached_property
    def fingerprint(self) -> str:
        """Of the observed values, in the scene's layout."""
        assert self.scene
        layers = [
            p.quantity.array.values for p in self.parts if p.scale for _ in range(p.scale.layers)
        ]
        cells = np.nan_to_num(self.scene.gather(np.array(layers)), nan=np.inf)
        return hashlib.sha256(cells.astype("<f8").tobytes()).hexdigest()


def _without(scene: Scene, baseline: Baseline) -> Scene:
    fields = {name: field / baseline.scale for name, field in scene.covariates.items()}
    return dataclasses.replace(scene, values=baseline.remove(scene.values), covariates=fields)


def _meets_bounds(scene: Scene, scales: list[Scale]) -> bool:
    lower, upper = _limits(scene, scales)
    return bool(np.any((scene.values <= lower) | (scene.values >= upper)))


def _finds_jumps(options: Options, saved: SavedFit | None) -> bool:
    if saved:
        return saved.design.finds_jumps
    return options.model in (None, "pooled") and options.trend is None and not options.outliers


def _structure(
    scene: Scene, options: Options, saved: SavedFit | None
) -> tuple[list[float], DatedSeason | None]:
    """The spreads of the layers, and the season. A tile finds its own, of the kinds in its fit."""
    if saved and saved.centre is None:
        return saved.design.layer_spreads, saved.season
    if options.model not in (None, "pooled"):
        return [], None
    spreads = layer_spreads(scene) if not saved or saved.design.layer_spreads else []
    if saved and not saved.season:
        return spreads, None
    return spreads, scene_season(_without(scene, layer_baseline(scene, spreads)), options.season)


def _with_baseline(
    job: Job, scales: list[Scale], options: Options, saved: SavedFit | None
) -> tuple[Job, list[float]]:
    """Cells are held out first, so that they can test the season too."""
    scene = job.scene
    holes = None
    assert scene
    model, trend = (
        (saved.design.model, saved.design.trend) if saved else (options.model, options.trend)
    )
    is_plain = model in (None, "pooled") and trend in (None, "none") and not options.outliers
    if is_plain and options.imputation == "joint" and job.may_hold_out:
        holes = hold_out(scene.observed, scene.wanted, scene.geometry, options.seed)
    is_censored = _meets_bounds(scene, scales)
    jumps = scene_jumps(scene) if _finds_jumps(options, saved) and not is_censored else []
    levels = jump_baseline(scene, jumps)
    steady = _without(scene, levels)
    spreads, season = _structure(steady, options, saved)
    baseline = blind = layers = levels.around(layer_baseline(steady, spreads))
    if season:
        level = _without(scene, layers)
        baseline = blind = layers.around(season.baseline(level))
        if holes is not None and not saved:
            blind = layers.around(season.without(level, holes > 0).baseline(level))
            if is_censored:
                baseline = blind  # both sets of values must meet the same bounds
    changes = {
        "jumps": jumps,
        "scene": _without(scene, baseline),
        "error": None if job.error is None else job.error / baseline.scale,
        "held_out": None if holes is None else HeldOut(holes, blind.remove(scene.values)),
    }
    return dataclasses.replace(job, baseline=baseline, season=season, **changes), spreads  # type: ignore[arg-type]


def with_model(job: Job, options: Options, saved: SavedFit | None) -> Job:
    assert job.scene
    scales = [part.scale for part in job.parts if part.scale]
    parameters = None
    site_scale = None
    cycles = [] if saved else scene_cycles(job.scene, options.season)
    if saved:
        parameters = saved.parameters_for(job.scene, job.fingerprint)
        links = saved.links_for(job.scene, job.fingerprint)
        job = dataclasses.replace(job, links=links, drops_links=bool(saved.links and not links))
        job = dataclasses.replace(job, calibrates_layers=saved.calibrates_layers)
    job, spreads = _with_baseline(job, scales, options, saved)
    assert job.scene
    design = saved.design if saved else choose_design(job.scene, scales, options, cycles, job.error)
    design = dataclasses.replace(
        design, scales=scales, layer_spreads=spreads, finds_jumps=_finds_jumps(options, saved)
    )
    if design.site_scale:
        site_scale = parameters["site_scale"][0] if parameters else site_scales(job.scene, design)
    return dataclasses.replace(job, design=design, site_scale=site_scale, parameters=parameters)


def plan(observations: Observations, options: Options) -> list[Job]:
    slices = observations.slices()
    stored = observations.fit
    sites = observations.sites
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
