"""From a scene to a problem: what is taken out of it first, and the model of the rest."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from .._inference.models.learned import Learned
from .._solvers.measurement import ErrorModel
from .choices import Choices
from .design import Design, build_model, choose_design, regressors, scaled_steps, site_scales
from .fitted import FittedModel, Frame, grid_of
from .geometry import Lattice
from .holdout import hold_out
from .problem import HeldOut, Parameters, Prediction, Problem, Sampling
from .scales import Scale, rounded
from .scene import LAYER, Scene
from .structure.baseline import (
    Baseline,
    DatedSeason,
    jump_baseline,
    layer_baseline,
    layer_spreads,
    scene_cycles,
    scene_jumps,
    scene_season,
)
from .structure.jumps import Jump


def _limits(scene: Scene, scales: list[Scale]) -> tuple[np.ndarray, np.ndarray]:
    limits = np.repeat([s.limits for s in scales], [s.layers for s in scales], 0)
    return scene.by_layer(rounded(limits[:, 0])), scene.by_layer(rounded(limits[:, 1]))


@dataclasses.dataclass(frozen=True)
class Plan:
    """The `baseline` has been taken out of the scene and of its errors."""

    scene: Scene
    design: Design
    fingerprint: str
    error: Lattice | None
    baseline: Baseline
    season: DatedSeason | None
    jumps: Sequence[Jump]
    held_out: HeldOut | None
    site_scale: np.ndarray | None
    parameters: Parameters | None = None
    links: Learned | None = None
    drops_links: bool = False
    calibrates_layers: bool = True

    def error_model(self) -> ErrorModel:
        """Bounds matter to the fit only if observations lie on them."""
        scene = self.scene
        lower, upper = map(self.baseline.remove, _limits(scene, self.design.scales))
        is_censored = ((scene.values <= lower) | (scene.values >= upper)).any()
        outlier_scales = self.design.outlier_scales
        outlier_scale = scene.by_layer(outlier_scales) if outlier_scales else None
        return ErrorModel(self.error, (lower, upper) if is_censored else None, outlier_scale)

    def problem(self, sampling: Sampling, smooth: bool = False) -> Problem:
        """Made when it is needed, because a model's loadings can be large."""
        scene = self.scene
        site_scale = 1.0 if self.site_scale is None else self.site_scale
        step_scale = scaled_steps(self.design, scene)
        with jax.enable_x64(True):
            model = build_model(self.design, scene.axes, regressors(scene), step_scale, site_scale)
        return Problem(
            model=model,
            y=scene.values,
            wanted=scene.wanted,
            geometry=dataclasses.replace(scene.geometry, is_by_site=not self.calibrates_layers),
            sampling=sampling,
            error_model=self.error_model(),
            smoothed=scene.keep if smooth else None,
            parameters=self.parameters,
            links=self.links,
            held_out=self.held_out,
        )

    def _frame(self) -> Frame:
        scene = self.scene
        scales = self.design.scales
        centres = scene.by_layer([centre for scale in scales for centre in scale.centres])
        spreads = scene.by_layer([spread for scale in scales for spread in scale.spreads])
        dims = [*(dim for dim in scene.user_dims if dim != LAYER), LAYER, ""]
        order = np.argsort([dims.index(axis.name) for axis in scene.axes[1:]])
        return Frame(
            axes=scene.axes,
            user_order=tuple(order.tolist()),
            units=Baseline(centres, spreads).around(self.baseline),
            scaled_steps=scaled_steps(self.design, scene),
            regressors=regressors(scene),
        )

    def fitted(self, prediction: Prediction) -> FittedModel:
        parameters = prediction.parameters
        if self.site_scale is not None:
            draws = len(next(iter(parameters.values())))
            parameters = parameters | {"site_scale": np.stack([self.site_scale] * draws)}
        return FittedModel(
            design=self.design,
            grid=grid_of(self.scene),
            fingerprint=self.fingerprint,
            parameters=parameters,
            links=prediction.links,
            season=self.season,
            calibrates_layers=self.calibrates_layers,
            frame=self._frame(),
        )


def _without(scene: Scene, baseline: Baseline) -> Scene:
    fields = {name: field / baseline.scale for name, field in scene.covariates.items()}
    return dataclasses.replace(scene, values=baseline.remove(scene.values), covariates=fields)


def _meets_bounds(scene: Scene, scales: list[Scale]) -> bool:
    lower, upper = _limits(scene, scales)
    return bool(np.any((scene.values <= lower) | (scene.values >= upper)))


def _finds_jumps(choices: Choices, saved: FittedModel | None) -> bool:
    if saved:
        return saved.design.finds_jumps
    return choices.family.adapts and choices.trend is None and not choices.outliers


def _structure(
    scene: Scene, choices: Choices, saved: FittedModel | None
) -> tuple[list[float], DatedSeason | None]:
    """The spreads of the layers, and the season. A tile finds its own, of the kinds in its fit."""
    if saved and saved.centre is None:
        return saved.design.layer_spreads, saved.season
    if not choices.family.adapts:
        return [], None
    spreads = layer_spreads(scene) if not saved or saved.design.layer_spreads else []
    if saved and not saved.season:
        return spreads, None
    return spreads, scene_season(_without(scene, layer_baseline(scene, spreads)), choices.periods)


def _holes(scene: Scene, choices: Choices, saved: FittedModel | None) -> np.ndarray | None:
    family = saved.design.family if saved else choices.family
    trend = saved.design.trend if saved else choices.trend
    is_plain = family.adapts and trend in (None, "none") and not choices.outliers
    if not (is_plain and choices.may_hold_out):
        return None
    return hold_out(scene.observed, scene.wanted, scene.geometry, choices.seed)


def make_plan(
    scene: Scene,
    scales: list[Scale],
    error: Lattice | None,
    fingerprint: str,
    choices: Choices,
    saved: FittedModel | None = None,
) -> Plan:
    """Cells are held out first, so that they can test the season too."""
    parameters = saved.parameters_for(scene, fingerprint) if saved else None
    links = saved.links_for(scene, fingerprint) if saved else None
    holes = _holes(scene, choices, saved)
    is_censored = _meets_bounds(scene, scales)
    finds_jumps = _finds_jumps(choices, saved)
    jumps = scene_jumps(scene) if finds_jumps and not is_censored else []
    levels = jump_baseline(scene, jumps)
    steady = _without(scene, levels)
    spreads, season = _structure(steady, choices, saved)
    baseline = blind = layers = levels.around(layer_baseline(steady, spreads))
    if season:
        level = _without(scene, layers)
        baseline = blind = layers.around(season.baseline(level))
        if holes is not None and not saved:
            blind = layers.around(season.without(level, holes > 0).baseline(level))
            if is_censored:
                baseline = blind  # both sets of values must meet the same bounds
    rest = _without(scene, baseline)
    error = None if error is None else error / baseline.scale
    if saved:
        design = saved.design
    else:
        design = choose_design(rest, scales, choices, scene_cycles(scene, choices.periods), error)
    design = dataclasses.replace(
        design, scales=scales, layer_spreads=spreads, finds_jumps=finds_jumps
    )
    site_scale = None
    if design.site_scale:
        site_scale = parameters["site_scale"][0] if parameters else site_scales(rest, design)
    return Plan(
        scene=rest,
        design=design,
        fingerprint=fingerprint,
        error=error,
        baseline=baseline,
        season=season,
        jumps=jumps,
        held_out=None if holes is None else HeldOut(holes, blind.remove(scene.values)),
        site_scale=site_scale,
        parameters=parameters,
        links=links,
        drops_links=bool(saved and saved.links and not links),
        calibrates_layers=saved.calibrates_layers if saved else True,
    )
