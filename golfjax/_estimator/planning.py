"""From a scene to a plan. Cells are held out first, and then judge what is guessed without them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .choices import Choices
from .design import Design, choose_design, site_scales, stretch
from .fitted import FittedModel, grid_of
from .geometry import Lattice
from .holdout import Holes, hold_out
from .plan import Drivers, Plan, is_censored, limits
from .problem import HeldOut
from .scales import Scale
from .scene import Scene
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
from .structure.drift import Drift, drifted, find_drift, given_drift
from .structure.drivers import Responses, doubt_of_covariates, find_responses, response_baseline
from .structure.growth import Growth, find_growth
from .structure.jumps import Jump

T = TypeVar("T")

# A drift that leaves less of the frames' change than this needs no trial against a still frame.
_PLAIN_DRIFT = 0.6


class _Twice(NamedTuple, Generic[T]):
    """As the cells that are not held out have it, and as all do."""

    blind: T
    whole: T

    def only_blind(self) -> "_Twice[T]":
        return _Twice(self.blind, self.blind)


def _without(scene: Scene, baseline: Baseline) -> Scene:
    fields = {name: field / baseline.scale for name, field in scene.covariates.items()}
    return dataclasses.replace(scene, values=baseline.remove(scene.values), covariates=fields)


def _slopes(scene: Scene, scales: list[Scale]) -> Lattice:
    """How much an error in each observed cell counts in the data's own units."""
    by_layer = [scale for scale in scales for _ in range(scale.layers)]
    slopes = [scale.slopes(layer) for scale, layer in zip(by_layer, scene.layers(), strict=True)]
    return scene.stacked(slopes)


def _is_of_several(season: DatedSeason | None) -> bool:
    return season is not None and math.prod(season.shape) > 1


class _Start(NamedTuple):
    """What every guess starts from: a `baseline` of jumps and of the layers' sizes."""

    jumps: Sequence[Jump]
    spreads: list[float]
    baseline: Baseline


@dataclasses.dataclass(frozen=True)
class _Planner:
    """`still` is the scene in the frame of its own grid."""

    scene: Scene
    still: Scene
    scales: list[Scale]
    error: Lattice | None
    fingerprint: str
    choices: Choices
    saved: FittedModel | None
    holes: Holes | None
    velocity: list[float] = dataclasses.field(default_factory=list)

    def drifting(self, velocity: list[float]) -> "_Planner":
        scene = drifted(self.scene, velocity)
        error = None if self.error is None else scene.carried(self.error, 0)
        holes = None if self.holes is None else scene.carried(self.holes, 0)
        return dataclasses.replace(self, scene=scene, error=error, holes=holes, velocity=velocity)

    def hidden(self, scene: Scene) -> Scene:
        if self.holes is None:
            return scene
        return dataclasses.replace(scene, values=np.where(self.holes > 0, np.nan, scene.values))

    @property
    def _meets_bounds(self) -> bool:
        return is_censored(self.scene, *limits(self.scene, self.scales))

    @property
    def _finds_jumps(self) -> bool:
        choices = self.choices
        if self.saved:
            return self.saved.design.finds_jumps
        return choices.family.adapts and choices.trend is None and not choices.outliers

    @property
    def _has_own_structure(self) -> bool:
        """A tile finds its own, of the kinds in its fit."""
        return self.saved.centre is not None if self.saved else self.choices.family.adapts

    def _cycles(self, season: DatedSeason | None) -> list[float]:
        """Links among several series follow what their seasons leave, and cost far less."""
        if _is_of_several(season):
            return []
        return scene_cycles(self.hidden(self.scene), self.choices.periods)

    def start(self) -> _Start:
        jumps = scene_jumps(self.scene) if self._finds_jumps and not self._meets_bounds else []
        levels = jump_baseline(self.scene, jumps)
        steady = _without(self.scene, levels)
        spreads = self.saved.design.layer_spreads if self.saved else []
        if self._has_own_structure and (spreads or not self.saved):
            spreads = layer_spreads(steady)
        return _Start(jumps, spreads, levels.around(layer_baseline(steady, spreads)))

    def _driven(self, start: _Start) -> Scene:
        """With the covariates in their own units."""
        return dataclasses.replace(self.scene, values=start.baseline.remove(self.scene.values))

    def responses(self, start: _Start) -> _Twice[Responses]:
        if self.saved:
            return _Twice(self.saved.responses, self.saved.responses)
        if not (self.scene.covariates and self.choices.may_curve and self.choices.family.adapts):
            return _Twice((), ())
        driven = self._driven(start)
        blind = find_responses(self.hidden(driven))
        return _Twice(
            blind, find_responses(driven, blind) if blind and self.holes is not None else blind
        )

    def _seasons(self, before: _Twice[Baseline]) -> _Twice[DatedSeason | None]:
        periods = self.choices.periods
        given = self.saved.season if self.saved else None
        if not self._has_own_structure or (self.saved and not given):
            return _Twice(given, given)
        whole = scene_season(_without(self.scene, before.whole), periods)
        if whole is None or self.holes is None or self.saved:
            return _Twice(whole, whole)
        blind = scene_season(self.hidden(_without(self.scene, before.blind)), periods)
        return _Twice(blind or whole, whole)

    def _with_seasons(
        self, before: _Twice[Baseline], seasons: _Twice[DatedSeason | None]
    ) -> _Twice[Baseline]:
        if not (seasons.blind and seasons.whole):
            return before
        whole = before.whole.around(seasons.whole.baseline(_without(self.scene, before.whole)))
        if self.saved or self.holes is None:
            return _Twice(whole, whole)
        known = self.hidden(_without(self.scene, before.blind))
        return _Twice(before.blind.around(seasons.blind.baseline(known)), whole)

    def _growth(self, baseline: Baseline) -> Growth | None:
        """Too few steps show none, and take that of the fit."""
        if not self.scene.axes[0].is_time:
            return None
        own = find_growth(dataclasses.replace(self.scene, values=self.scene.values - baseline.mean))
        saved = self.saved
        if own or not (saved and saved.growth):
            return own
        ratio = stretch(saved.design, self.scene.axes[0])
        return Growth(*np.multiply(ratio, saved.growth).tolist())

    def _grown(self, baseline: Baseline, growth: Growth) -> Baseline:
        scene = self.scene
        times = scene.axes[0].positions
        middle = np.average(times, weights=scene.observed.reshape(len(times), -1).sum(1))
        column = (times - middle).reshape(-1, *[1] * (scene.values.ndim - 1))
        return Baseline(baseline.mean + column * scene.by_layer(growth.slopes), baseline.scale)

    def _drivers(self, start: _Start, responses: Responses) -> Drivers | None:
        if not self.scene.covariates:
            return None
        driven = self._driven(start)
        passed_on = doubt_of_covariates(driven, responses) if driven.doubts else None
        return Drivers(driven, start.baseline.scale, responses, passed_on)

    def _errors(self, drivers: Drivers | None, baseline: Baseline) -> Lattice | None:
        """A reading says less of its neighbours where its own covariates are in doubt."""
        error = self.error
        if drivers and drivers.passed_on is not None:
            passed_on = drivers.scale * drivers.passed_on * self.scene.observed
            if passed_on.any():
                error = np.hypot(0 if error is None else error, passed_on)
        return None if error is None else error / baseline.scale

    def _design(self, rest: Scene, start: _Start, season: DatedSeason | None) -> Design:
        choices = self.choices
        if self.saved:
            design = self.saved.design
        else:
            design = choose_design(rest, self.scales, choices, self._cycles(season))
            periodic = [i for i, axis in enumerate(self.still.axes[1:]) if axis.periodic]
            design = dataclasses.replace(design, periodic=periodic, drift=self.velocity)
        return dataclasses.replace(
            design, scales=self.scales, layer_spreads=start.spreads, finds_jumps=self._finds_jumps
        )

    def plan(
        self, start: _Start, responses: _Twice[Responses], dropped: DatedSeason | None = None
    ) -> Plan:
        """A rival does without the favourite's season, which it has `dropped`."""
        scene = self.scene
        saved = self.saved
        parameters = saved.parameters_for(self.still, self.fingerprint) if saved else None
        links = saved.links_for(scene, self.fingerprint) if saved else None
        before = _Twice(
            *(start.baseline.around(response_baseline(scene, own)) for own in responses)
        )
        seasons: _Twice[DatedSeason | None] = _Twice(None, None)
        if not dropped:
            seasons = self._seasons(before)
        baselines = self._with_seasons(before, seasons)
        growth = self._growth(baselines.whole)
        if growth and self.choices.forecasts:
            baselines = _Twice(*(self._grown(own, growth) for own in baselines))
        if self._meets_bounds:  # both sets of values must meet the same bounds
            responses = responses.only_blind()
            seasons = seasons.only_blind()
            baselines = baselines.only_blind()
        drivers = self._drivers(start, responses.whole)
        error = self._errors(drivers, baselines.whole)
        rest = _without(scene, baselines.whole)
        design = self._design(rest, start, dropped or seasons.whole)
        site_scale = None
        if design.site_scale and parameters:
            site_scale = parameters["site_scale"][0]
        elif design.site_scale:
            site_scale = site_scales(self.hidden(_without(scene, baselines.blind)), design)
        held_out = None
        if self.holes is not None:
            unit = baselines.blind.scale * _slopes(scene, self.scales)
            held_out = HeldOut(self.holes, baselines.blind.remove(scene.values), unit)
        return Plan(
            scene=rest,
            design=design,
            grid=grid_of(self.still),
            fingerprint=self.fingerprint,
            error=error,
            baseline=baselines.whole,
            season=seasons.whole,
            jumps=start.jumps,
            held_out=held_out,
            blind_baseline=baselines.blind,
            site_scale=site_scale,
            parameters=parameters,
            links=links,
            drops_links=bool(saved and saved.links and not links),
            calibrates_layers=saved.calibrates_layers if saved else True,
            drivers=drivers,
            growth=growth,
            extends_growth=self.choices.forecasts,
            is_borrowed=bool(saved and saved.fingerprint != self.fingerprint),
        )

    def plans(self) -> list[Plan]:
        """The favourite, and then rivals that each do without one of its guesses."""
        start = self.start()
        responses = self.responses(start)
        plan = self.plan(start, responses)
        if self.saved or self.holes is None:
            return [plan]
        rivals = []
        if responses.whole:
            rivals.append(
                _having_won(self.plan(start, _Twice((), ())), "A curved response", "response")
            )
        # Among several series, links may carry a season better than each one's own noisy estimate.
        elif _is_of_several(plan.season) and not self.choices.periods:
            plain = _with_proposal(self.plan(start, responses, plan.season), plan)
            rivals.append(_having_won(plain, "A season for each series", "season"))
        return [plan, *rivals]

    def drift(self) -> Drift | None:
        if self.saved:
            design = self.saved.design
            ratio = stretch(design, self.scene.axes[0]) if design.drift else 1
            return Drift([ratio * speed for speed in design.drift])
        if self.choices.drift is not None:
            return given_drift(self.scene, self.choices.drift)
        is_free = self.holes is not None and self.choices.rank is None
        # It has a test of its own, which needs every pair of frames.
        return find_drift(self.scene) if is_free else None


def _having_won(plan: Plan, guess: str, option: str) -> Plan:
    return dataclasses.replace(plan, verdict=f"{guess} lost on the held-out cells. See --{option}.")


def _with_proposal(plan: Plan, favourite: Plan) -> Plan:
    assert plan.held_out
    proposal = plan.blind_baseline.remove(favourite.blind_baseline.mean)
    proposal = np.broadcast_to(proposal, plan.scene.values.shape)
    return dataclasses.replace(plan, held_out=plan.held_out._replace(proposal=proposal))


def _holes(scene: Scene, choices: Choices, saved: FittedModel | None) -> Holes | None:
    family = saved.design.family if saved else choices.family
    trend = saved.design.trend if saved else choices.trend
    is_plain = family.adapts and trend in (None, "none") and not choices.outliers
    if not (is_plain and choices.may_hold_out):
        return None
    return hold_out(scene.observed & ~scene.wanted, scene.wanted, scene.geometry, choices.seed)


def make_plan(
    scene: Scene,
    scales: list[Scale],
    error: Lattice | None,
    fingerprint: str,
    choices: Choices,
    saved: FittedModel | None = None,
) -> Plan:
    if saved:
        saved.parameters_for(scene, fingerprint)  # which refuses another grid
    holes = _holes(scene, choices, saved)
    planner = _Planner(scene, scene, scales, error, fingerprint, choices, saved, holes)
    drift = planner.drift()
    if drift is None or not any(drift.velocity):
        plans = planner.plans()
    elif drift.share < _PLAIN_DRIFT:
        plans = planner.drifting(drift.velocity).plans()
    else:
        plans = planner.plans() + planner.drifting(drift.velocity).plans()[:1]
    return dataclasses.replace(plans[0], rivals=plans[1:])
