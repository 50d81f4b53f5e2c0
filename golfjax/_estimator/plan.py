"""From a scene to a problem: what is taken out of it first, and the model of the rest."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._inference.models.learned import Learned
from .._solvers.measurement import ErrorModel
from .choices import Choices
from .design import Design, build_model, choose_design, regressors, scaled_steps, site_scales
from .estimate import Estimate, estimate_best
from .fitted import FittedModel, Frame, grid_of
from .geometry import Lattice
from .holdout import Holes, hold_out
from .problem import HeldOut, Parameters, Prediction, Problem, Progress, Sampling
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


def _slopes(scene: Scene, scales: list[Scale]) -> Lattice:
    """How much an error in each observed cell counts in the data's own units."""
    by_layer = [scale for scale in scales for _ in range(scale.layers)]
    slopes = [scale.slopes(layer) for scale, layer in zip(by_layer, scene.layers(), strict=True)]
    return scene.stacked(slopes)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The `baseline` has been taken out of the scene and of its errors.

    The `rivals` make other guesses. The `verdict` is what to say if this plan wins against them.
    """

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
    rivals: Sequence["Plan"] = ()
    verdict: str = ""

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
            learns_tails=self.design.learns_tails,
        )

    def judged(self, sampling: Sampling, progress: Progress) -> tuple["Plan", Estimate]:
        """The best of this plan and its rivals, with its fit."""
        plans = [dataclasses.replace(self, rivals=()), *self.rivals]
        best, found = estimate_best([plan.problem(sampling) for plan in plans], progress)
        return plans[best], found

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


def _has_own_structure(choices: Choices, saved: FittedModel | None) -> bool:
    """A tile finds its own, of the kinds in its fit."""
    return saved.centre is not None if saved else choices.family.adapts


def _layer_spreads(scene: Scene, choices: Choices, saved: FittedModel | None) -> list[float]:
    given = saved.design.layer_spreads if saved else None
    return (
        layer_spreads(scene) if _has_own_structure(choices, saved) and given != [] else given or []
    )


class _Seasons(NamedTuple):
    """As the cells that are not held out have it, and as all do."""

    blind: DatedSeason | None = None
    whole: DatedSeason | None = None


def _seasons(
    scene: Scene, holes: Holes | None, choices: Choices, saved: FittedModel | None
) -> _Seasons:
    given = saved.season if saved else None
    if not _has_own_structure(choices, saved) or (saved and not given):
        return _Seasons(given, given)
    if holes is None or saved:
        season = scene_season(scene, choices.periods)
        return _Seasons(season, season)
    blind = scene_season(_hidden(scene, holes), choices.periods)
    whole = blind and scene_season(scene, choices.periods, blind)
    return _Seasons(blind, whole or blind)


def _hidden(scene: Scene, holes: Holes | None) -> Scene:
    if holes is None:
        return scene
    return dataclasses.replace(scene, values=np.where(holes > 0, np.nan, scene.values))


def _holes(scene: Scene, choices: Choices, saved: FittedModel | None) -> np.ndarray | None:
    family = saved.design.family if saved else choices.family
    trend = saved.design.trend if saved else choices.trend
    is_plain = family.adapts and trend in (None, "none") and not choices.outliers
    if not (is_plain and choices.may_hold_out):
        return None
    return hold_out(scene.observed, scene.wanted, scene.geometry, choices.seed)


@dataclasses.dataclass(frozen=True)
class _Planner:
    """What all guesses about one scene share. `layers` has its jumps and its layers' sizes."""

    scene: Scene
    scales: list[Scale]
    error: Lattice | None
    fingerprint: str
    choices: Choices
    saved: FittedModel | None
    holes: Holes | None
    jumps: Sequence[Jump]
    spreads: list[float]
    layers: Baseline

    def _baselines(self, seasons: _Seasons) -> tuple[Baseline, Baseline]:
        """Without the held-out cells, and with them."""
        if not (seasons.blind and seasons.whole):
            return self.layers, self.layers
        level = _without(self.scene, self.layers)
        whole = self.layers.around(seasons.whole.baseline(level))
        if self.saved or self.holes is None:
            return whole, whole
        blind = self.layers.around(seasons.blind.baseline(_hidden(level, self.holes)))
        # Both sets of values must meet the same bounds.
        return blind, blind if _meets_bounds(self.scene, self.scales) else whole

    def _design(self, blind: Scene, error: Lattice | None) -> Design:
        choices = self.choices
        if self.saved:
            design = self.saved.design
        else:
            cycles = scene_cycles(_hidden(self.scene, self.holes), choices.periods)
            design = choose_design(blind, self.scales, choices, cycles, error)
        return dataclasses.replace(
            design,
            scales=self.scales,
            layer_spreads=self.spreads,
            finds_jumps=_finds_jumps(choices, self.saved),
        )

    def plan(self, seasons: _Seasons) -> Plan:
        scene = self.scene
        saved = self.saved
        parameters = saved.parameters_for(scene, self.fingerprint) if saved else None
        links = saved.links_for(scene, self.fingerprint) if saved else None
        blind, baseline = self._baselines(seasons)
        known = _hidden(_without(scene, blind), self.holes)
        error = None if self.error is None else self.error / baseline.scale
        design = self._design(known, error)
        site_scale = None
        if design.site_scale:
            site_scale = parameters["site_scale"][0] if parameters else site_scales(known, design)
        held_out = None
        if self.holes is not None:
            unit = blind.scale * _slopes(scene, self.scales)
            held_out = HeldOut(self.holes, blind.remove(scene.values), unit)
        return Plan(
            scene=_without(scene, baseline),
            design=design,
            fingerprint=self.fingerprint,
            error=error,
            baseline=baseline,
            season=seasons.blind if baseline is blind else seasons.whole,
            jumps=self.jumps,
            held_out=held_out,
            site_scale=site_scale,
            parameters=parameters,
            links=links,
            drops_links=bool(saved and saved.links and not links),
            calibrates_layers=saved.calibrates_layers if saved else True,
        )


def make_plan(
    scene: Scene,
    scales: list[Scale],
    error: Lattice | None,
    fingerprint: str,
    choices: Choices,
    saved: FittedModel | None = None,
) -> Plan:
    """Cells are held out first, so that they can judge what is guessed."""
    holes = _holes(scene, choices, saved)
    finds_jumps = _finds_jumps(choices, saved) and not _meets_bounds(scene, scales)
    jumps = scene_jumps(scene) if finds_jumps else []
    levels = jump_baseline(scene, jumps)
    steady = _without(scene, levels)
    spreads = _layer_spreads(steady, choices, saved)
    layers = levels.around(layer_baseline(steady, spreads))
    planner = _Planner(
        scene, scales, error, fingerprint, choices, saved, holes, jumps, spreads, layers
    )
    seasons = _seasons(_without(scene, layers), holes, choices, saved)
    plan = planner.plan(seasons)
    # Among several series, links may carry a season better than each one's own noisy estimate.
    has_several = seasons.whole and math.prod(seasons.whole.shape) > 1
    if saved or holes is None or choices.periods or not has_several:
        return plan
    verdict = "A season for each series lost on the held-out cells. See --season."
    rival = dataclasses.replace(planner.plan(_Seasons()), verdict=verdict)
    return dataclasses.replace(plan, rivals=[rival])
