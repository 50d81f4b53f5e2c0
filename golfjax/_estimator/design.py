"""Choosing a model's structure from the options and the observed cells, and building it."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from scipy.ndimage import gaussian_filter

from .._inference.models import paper
from .._inference.models.base import Model, Rank, resolve_ranks
from .._inference.models.learned import Learned
from .._inference.models.pooled import pooled
from .._inference.models.trend import Trend
from .choices import Choices, Family
from .scales import Scale
from .scene import LAYER, Axis, Scene
from .structure.drift import describe_drift
from .structure.texture import outlier_scale

_SIDE_OF_LARGE_IMAGE = 100
_CELLS_PER_SCALED_STEP = 30
_SHARE_OF_SCALED_STEP = 0.03
_STEPS_PER_SCALED_SITE = 40


@dataclasses.dataclass(frozen=True)
class Design:
    """Everything but the parameters' values that a saved fit needs.

    Only fits before format 4 have a `step_scale`.
    """

    family: Family
    scales: list[Scale]
    step: float
    kernel: str
    loading_kernel: str
    ranks: list[int]
    trend: str
    covariates: list[str]
    components: list[str | float]
    periodic: list[int]
    site_scale: bool
    step_scale: bool
    unordered: list[int]
    outlier_scales: list[float]
    layer_spreads: list[float] = dataclasses.field(default_factory=list)
    finds_jumps: bool = False
    finds_relations: bool = False
    learns_tails: bool = False
    drift: list[float] = dataclasses.field(default_factory=list)

    def _transforms(self) -> list[str]:
        names = collections.defaultdict(list)
        for scale in self.scales:
            names[scale.transform_name].append(scale.name)
        if len(names) == 1:
            return [f"{transform} transform" for transform in names.keys() - {"none"}]
        used = sorted(names.keys() - {"none"})
        return [f"{transform} transform for {', '.join(names[transform])}" for transform in used]

    def describe(self, axes: Sequence[Axis], links: Learned | None) -> str:
        names = ["variables" if axis.name == LAYER else axis.name for axis in axes]
        parts = [f"{self.family} along {names[0] or 'one step'}"]
        if self.family.adapts:
            kinds = [
                c if isinstance(c, str) else f"cycle of {c:.4g} steps" for c in self.components
            ]
            parts.append(" + ".join(kinds))
            parts += [f"periodic {names[1 + i]}" for i in self.periodic]
            parts += [describe_drift(self.drift, axes)] if self.drift else []
        else:
            parts.append(f"{self.kernel} factors, {self.loading_kernel} loadings")
        ranks = " x ".join(map(str, self.ranks))
        parts.append("1 factor" if ranks == "1" else f"{ranks} factors")
        parts += [f"scattered {n}" for n, a in zip(names, axes, strict=True) if a.scattered]
        parts += [f"unordered {names[1 + i]}" for i in self.unordered]
        if links:
            linked = " and ".join(filter(None, (names[axis] for axis in links.axes)))
            parts.append(f"learned links along {linked or 'frequency'}")
        scaled = {"layer": self.layer_spreads, "site": self.site_scale, "step": self.step_scale}
        parts += [f"a scale per {name}" for name, is_scaled in scaled.items() if is_scaled]
        if self.trend != "none":
            parts.append(f"{self.trend} trend per site")
        parts += [f"covariate {name}" for name in self.covariates]
        parts += self._transforms()
        if self.outlier_scales:
            parts.append("heavy-tailed errors")
        return "; ".join(parts)


def _components(scene: Scene, kernel: str | None, cycles: Sequence[float]) -> list[str | float]:
    if len(scene.axes[0]) == 1:
        return ["constant"]
    # Two kernels cannot span the scales of a large image, and leave streaks in its holes.
    is_large_image = not scene.is_stack and min(scene.values.shape) >= _SIDE_OF_LARGE_IMAGE
    smooth_parts = ["matern32"] * (2 if is_large_image else 1)
    moving = [kernel] if kernel else ["matern12", *smooth_parts]
    levels = ["constant"] if scene.is_stack else []
    return [*levels, *moving, *cycles]


def _ranks(scene: Scene, rank: Rank) -> list[int]:
    """The user gives them in the order of their own dimensions."""
    sites = scene.axes[1:]
    theirs = [axis for axis in sites if axis.name != LAYER] or list(sites)
    theirs = sorted(theirs, key=lambda axis: (*scene.user_dims, "").index(axis.name))
    ranks = resolve_ranks(rank, [len(axis) for axis in theirs])
    by_name = {axis.name: kept for axis, kept in zip(theirs, ranks, strict=True)}
    return [by_name.get(axis.name, len(axis)) for axis in sites]


def choose_design(
    scene: Scene, scales: list[Scale], choices: Choices, cycles: Sequence[float]
) -> Design:
    family = choices.family
    unordered = [axis - 1 for axis in scene.unordered_axes]
    # In a moving frame a site is no one place.
    scaled = family.adapts and scene.is_stack and scene.shifts is None
    # In a short record, a site's scale is confused with its response to a few unusual days.
    records = scene.observed.sum(0)
    long_records = np.median(records[records > 0]) >= _STEPS_PER_SCALED_SITE
    return Design(
        family=family,
        scales=scales,
        step=scene.axes[0].unit,
        kernel=choices.kernel or "matern52",
        loading_kernel=choices.loading_kernel or "matern52",
        ranks=_ranks(scene, choices.rank),
        trend=choices.trend or "none",
        covariates=list(scene.covariates),
        components=_components(scene, choices.kernel, cycles) if family.adapts else [],
        periodic=[i for i, axis in enumerate(scene.axes[1:]) if axis.periodic],
        site_scale=scaled and bool(long_records),
        step_scale=False,
        unordered=unordered if family.adapts else [],
        outlier_scales=list(map(outlier_scale, scene.layers())) if choices.outliers else [],
        finds_relations=family.adapts and choices.may_relate,
        learns_tails=family.adapts,
    )


def site_scales(scene: Scene, design: Design) -> np.ndarray:
    """A damped and lightly smoothed version of each site's standard deviation.

    The likelihood's own choice follows roughness more than amplitude, and predicts worse.
    """
    values = scene.values
    seen = scene.observed
    counts = seen.sum(0)
    means = np.nansum(values, 0) / np.maximum(counts, 1)
    variances = np.nansum((values - means) ** 2, 0) / np.maximum(counts - 1, 1)
    weights = np.maximum(counts - 1.0, 0) * (variances > 0)
    if not weights.any():
        return np.ones(weights.shape)
    logs = np.log(np.where(weights > 0, variances, 1)) / 2
    logs = np.clip(logs - np.average(logs, weights=weights), -3, 3)
    widths = [
        0.45 * (not a.scattered and i not in design.unordered) for i, a in enumerate(scene.axes[1:])
    ]
    modes = ["wrap" if axis.periodic else "nearest" for axis in scene.axes[1:]]
    total, weight = (gaussian_filter(x, widths, mode=modes) for x in (weights * logs, weights))
    logs = 0.85 * total / (weight + 1)
    for number, axis in enumerate(scene.axes[1:]):
        if axis.scattered:
            logs = _from_neighbours(logs, weights > 0, axis.positions, number)
    return np.exp(logs)


def _from_neighbours(
    values: np.ndarray, is_known: np.ndarray, positions: np.ndarray, axis: int
) -> np.ndarray:
    """At the stations that are not known, a mean of the others by inverse distance."""
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    nearness = np.maximum(distances, 1e-6 * distances.max()) ** -3
    total, weight = (
        np.moveaxis(np.tensordot(nearness, own, (1, axis)), 0, axis)
        for own in (is_known * values, is_known.astype(float))
    )
    return np.where(is_known | (weight == 0), values, total / np.where(weight > 0, weight, 1))


def regressors(scene: Scene) -> Float[np.ndarray, "steps *sites terms"] | None:
    """The covariates, in standard units."""
    columns = []
    for name, field in scene.covariates.items():
        seen = field[scene.observed]
        if np.ptp(seen) == 0:
            raise ValueError(
                f"The covariate {name!r} is constant over the observed cells. Drop it."
            )
        columns.append(np.nan_to_num((field - seen.mean()) / seen.std()))
    return np.stack(columns, -1) if columns else None


def scaled_steps(design: Design, scene: Scene) -> Bool[np.ndarray, " steps"]:
    """With nearly all of a step missing, EM would leave its scale wherever it first strayed."""
    seen = scene.observed.reshape(len(scene.values), -1)
    enough = (seen.sum(1) >= _CELLS_PER_SCALED_STEP) & (seen.mean(1) >= _SHARE_OF_SCALED_STEP)
    return enough & design.step_scale


def stretch(design: Design, axis: Axis) -> float:
    """A saved fit may meet another time step. Calendar months only seem to differ."""
    ratio = axis.unit / design.step if len(axis) > 1 else 1
    if not 1e-3 < ratio < 1e3:
        raise ValueError(
            f"{axis.name!r} is in other units than the fit's. Convert it, or drop --fit."
        )
    return 1 if abs(ratio - 1) < 0.05 else ratio


def build_model(
    design: Design,
    axes: Sequence[Axis],
    shared: np.ndarray | None = None,
    step_scale: ArrayLike = False,
    site_scale: ArrayLike = 1.0,
) -> Model:
    """`shared` are the regressors, and `step_scale` the steps that have a scale."""
    positions = axes[0].positions
    inputs = positions * stretch(design, axes[0])
    sites = [axis.positions for axis in axes[1:]]
    terms = ("none", "constant", "linear").index(design.trend)
    line = 2 * positions / max(positions[-1], 1) - 1
    trend = Trend(
        per_site=np.vander(line, terms, increasing=True) if terms else None, shared=shared
    )
    if design.family.adapts:
        return pooled(
            inputs,
            sites,
            components=design.components,
            periodic=[
                i for i, axis in enumerate(axes[1:]) if axis.periodic or i in design.periodic
            ],
            unordered=design.unordered,
            site_scale=site_scale,
            step_scale=step_scale,
            rank=design.ranks,
            trend=trend,
        )
    make = paper.separable if design.family is Family.SEPARABLE else paper.independent
    kernels = {"kernel": design.kernel, "loading_kernel": design.loading_kernel}
    return make(inputs, sites, rank=design.ranks, trend=trend, **kernels)
