"""A scene with what is taken out of it first, and the model of the rest."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._inference.models.learned import Learned
from .._solvers.measurement import ErrorModel
from .design import Design, build_model, regressors, scaled_steps
from .estimate import Estimate, estimate_best
from .fitted import FittedModel, Frame
from .geometry import Lattice
from .problem import HeldOut, Parameters, Prediction, Problem, Progress, Sampling
from .scales import Scale, rounded
from .scene import LAYER, Scene
from .structure.baseline import Baseline, DatedSeason
from .structure.drivers import Responses, response_errors
from .structure.growth import Growth
from .structure.jumps import Jump, timing_errors

# Censoring needs a chain, at several times the cost. So few readings on a bound do not earn it.
_STRAY_SHARE = 1e-3


def limits(scene: Scene, scales: list[Scale]) -> tuple[np.ndarray, np.ndarray]:
    each = np.repeat([s.limits for s in scales], [s.layers for s in scales], 0)
    lower, upper = (scene.by_layer(rounded(own)) for own in each.T)
    return lower, upper


def is_censored(scene: Scene, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Otherwise the bounds only clip the result."""
    within_layer = tuple(i for i, axis in enumerate(scene.axes) if axis.name != LAYER)
    on_bounds = np.sum((scene.values <= lower) | (scene.values >= upper), within_layer)
    are_stray = on_bounds <= _STRAY_SHARE * scene.observed.sum(within_layer)
    return bool(np.any(scene.censored) or not np.all(are_stray))


class Doubt(NamedTuple):
    """An error of the baseline, in the scene's units before it was taken out."""

    variance: Lattice
    departures: Float[np.ndarray, "members steps *sites"]


class Drivers(NamedTuple):
    """The `responses` are of this `scene`, and are multiplied by `scale`.

    `passed_on` is the standard deviation that the covariates' own gaps leave.
    """

    scene: Scene
    scale: Lattice | float
    responses: Responses
    passed_on: Lattice | None


@dataclasses.dataclass(frozen=True)
class Plan:
    """The `baseline` has been taken out of the scene and of its errors.

    The `blind_baseline` was found without the held-out cells. The `rivals` make other guesses.
    The `verdict` is what to say if this plan wins against them.
    """

    scene: Scene
    design: Design
    grid: dict[str, np.ndarray]
    fingerprint: str
    error: Lattice | None
    baseline: Baseline
    season: DatedSeason | None
    jumps: Sequence[Jump]
    held_out: HeldOut | None
    blind_baseline: Baseline
    site_scale: np.ndarray | None
    parameters: Parameters | None = None
    links: Learned | None = None
    drops_links: bool = False
    calibrates_layers: bool = True
    drivers: Drivers | None = None
    growth: Growth | None = None
    extends_growth: bool = False
    is_borrowed: bool = False
    rivals: Sequence["Plan"] = ()
    verdict: str = ""

    def error_model(self) -> ErrorModel:
        scene = self.scene
        lower, upper = map(self.baseline.remove, limits(scene, self.design.scales))
        if np.any(scene.censored):
            lower = np.where(np.less(scene.censored, 0), scene.values, lower)
            upper = np.where(np.greater(scene.censored, 0), scene.values, upper)
        bounds = (lower, upper) if is_censored(scene, lower, upper) else None
        outlier_scales = self.design.outlier_scales
        outlier_scale = scene.by_layer(outlier_scales) if outlier_scales else None
        return ErrorModel(self.error, bounds, outlier_scale)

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
            geometry=dataclasses.replace(
                scene.geometry,
                is_by_site=not self.calibrates_layers,
                joins_pixels=self.design.learns_tails,
            ),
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
            grid=self.grid,
            fingerprint=self.fingerprint,
            parameters=parameters,
            links=prediction.links,
            season=self.season,
            calibrates_layers=self.calibrates_layers,
            frame=self._frame(),
            responses=self.drivers.responses if self.drivers else (),
            growth=self.growth,
        )

    def doubts(self, members: int, seed: int) -> Iterator[Doubt]:
        """What the model of the rest knows nothing of."""
        rng = np.random.default_rng(seed)
        scene = self.scene
        shape = scene.values.shape
        times = scene.axes[0].positions
        if self.jumps:
            variance, departures = timing_errors(self.jumps, times, scene.values[0].size, members)
            yield Doubt(variance.reshape(shape), departures.reshape(members, *shape))
        drivers = self.drivers
        if drivers and drivers.responses:
            variance, departures = response_errors(drivers.scene, drivers.responses, members, rng)
            yield Doubt(drivers.scale**2 * variance, drivers.scale * departures)
        if drivers and drivers.passed_on is not None:
            sd = drivers.scale * drivers.passed_on * scene.wanted
            yield Doubt(sd**2, sd * rng.normal(size=(members, *shape)))
        if self.growth and self.extends_growth:
            last = times[scene.observed.reshape(len(times), -1).any(1)].max()
            ahead = np.maximum(times - last, 0).reshape(-1, *[1] * (len(shape) - 1))
            sd = np.broadcast_to(ahead * scene.by_layer(self.growth.errors), shape)
            yield Doubt(sd**2, np.multiply.outer(rng.normal(size=members), sd))
