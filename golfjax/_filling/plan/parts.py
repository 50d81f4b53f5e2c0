"""The variables of one slice as layers of one scene."""

import dataclasses
from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from ..._estimator.fitted import FittedModel
from ..._estimator.scales import Scale, Transform, choose_scale, rounded
from ..._estimator.scene import LAYER, Lattice, Scene
from ..._estimator.structure.texture import choose_transform
from ..interpret.quantity import Quantity, check_bounds
from ..interpret.tallies import merge
from ..options import Options
from .arrange import arrange
from .periods import Periods

_NEGLIGIBLE_CHANCE = 0.05


@dataclasses.dataclass(frozen=True)
class Part:
    """One variable in one slice. With no `scale` it has no model: it is empty or constant."""

    quantity: Quantity
    scale: Scale | None = None
    layers: slice = dataclasses.field(default_factory=lambda: slice(0))

    @property
    def gaps(self) -> np.ndarray:
        return self.quantity.keep & np.isnan(self.quantity.array.values)

    @property
    def constant(self) -> float:
        """What fills the gaps of a part with no model."""
        return next(iter(self.quantity.values.distinct), np.nan)

    @property
    def constant_sd(self) -> float:
        """By Laplace's rule of succession, a few equal readings leave a chance of another.

        Only the reading's own size says how far off that could be.
        """
        chance = 1 / (self.quantity.values.counts.sum() + 2)
        if np.isnan(self.constant):
            return np.nan
        return (abs(self.constant) or 1.0) * chance**0.5 if chance > _NEGLIGIBLE_CHANCE else 0.0


def _scale(quantities: Sequence[Quantity], options: Options, saved: Scale | None) -> Scale:
    """One scale for all of these."""
    is_total = quantities[0].total is not None
    quantities = [own.modelled for own in quantities]
    first = quantities[0]
    typical = np.concatenate([quantity.typical().ravel() for quantity in quantities])
    if saved:
        return saved.centred_on(typical)
    bounds = min(own.bounds[0] for own in quantities), max(own.bounds[1] for own in quantities)
    asked = options.transform or ("auto" if options.family.adapts else "none")
    transform = Transform(asked.replace("auto", "none"))
    if asked == "auto" and first.may_be_skewed and not is_total:
        values = np.array([quantity.snapped() for quantity in quantities])
        together = xr.DataArray(values, first.array.coords, (LAYER, *first.array.dims))
        transform = choose_transform(arrange(together).values, np.nanmin(typical), *bounds)
    return choose_scale(typical, transform, bounds, first.period)


def _within(quantity: Quantity, saved: Scale | None) -> Quantity:
    if saved is None or saved.period or quantity.total:
        return quantity
    check_bounds(quantity.name, quantity.values, (saved.lower, saved.upper), quantity.tolerance)
    return dataclasses.replace(quantity, bounds=(saved.lower, saved.upper))


def make_parts(
    quantities: Sequence[Quantity],
    are_sites: bool,
    options: Options,
    saved: FittedModel | None,
    are_periods: bool = False,
) -> list[Part]:
    """Sites share one scale, so that one with no data of its own can be filled. So do periods."""
    groups = (
        [list(quantities)] if are_sites or are_periods else [[quantity] for quantity in quantities]
    )
    varies = [len(merge(q.modelled.values for q in group).distinct) > 1 for group in groups]
    count = sum(len(group) for group, has_model in zip(groups, varies, strict=True) if has_model)
    if saved and count not in (0, len(saved.design.scales)) and not are_periods:
        raise ValueError(
            f"The fit is of {len(saved.design.scales)} variables, not {count}. Use the same --var."
        )
    stored = iter(saved.design.scales if saved else ())
    start = 0
    parts: list[Part] = []
    for group, has_model in zip(groups, varies, strict=True):
        if not has_model:
            parts += map(Part, group)
            continue
        old = next(stored, None)
        group = [_within(quantity, old) for quantity in group]
        scale = _scale(group, options, old)
        for quantity in group:
            named = dataclasses.replace(scale, name=quantity.name)
            parts.append(Part(quantity, named, slice(start, start + scale.layers)))
            start += scale.layers
    return parts


def _layered_covariates(
    covariates: dict[str, np.ndarray], layers: np.ndarray, sites: xr.Dataset | None
) -> dict[str, np.ndarray]:
    """Sites share a covariate's coefficient. Variables have one each."""
    if sites is not None or len(layers) == 1:
        column = (-1, *[1] * (layers.ndim - 1))
        own = {} if sites is None else {str(k): v.values.reshape(column) for k, v in sites.items()}
        return {k: np.broadcast_to(v, layers.shape) for k, v in (covariates | own).items()}
    fields = {}
    for name, field in covariates.items():
        for i, layer in enumerate(layers):
            fields[f"{name} {i + 1}"] = own_layer = np.zeros(layers.shape)
            own_layer[i] = field - field[~np.isnan(layer) | np.isnan(layer).all()].mean()
    return fields


def _layered_doubts(
    doubts: dict[str, np.ndarray], layers: int, sites: xr.Dataset | None
) -> dict[str, np.ndarray]:
    """Under the names of `_layered_covariates`."""
    if sites is not None or layers == 1:
        return {name: np.array([sd] * layers) for name, sd in doubts.items()}
    return {
        f"{name} {i + 1}": np.multiply.outer(np.arange(layers) == i, sd)
        for name, sd in doubts.items()
        for i in range(layers)
    }


def _with_limits(quantity: Quantity, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
    """The values, with each censored cell at its limit, and the side of it on which that lies."""
    values = quantity.snapped()
    sides = np.zeros(values.shape, np.int8)
    if quantity.limits is None or scale.period:
        return values, sides
    for side, limits in zip((1, -1), quantity.limits, strict=True):
        is_inside = quantity.keep & (scale.domain[0] < limits) & (limits < scale.domain[1])
        values[is_inside] = limits[is_inside]
        sides[is_inside] = side
    return values, sides


def make_scene(
    parts: list[Part],
    covariates: dict[str, np.ndarray],
    sites: xr.Dataset | None,
    options: Options,
    saved: FittedModel | None,
    doubts: dict[str, np.ndarray] | None = None,
    periods: Periods | None = None,
) -> tuple[Scene, Lattice | None]:
    """The scene, and the stated errors of its cells if there are any.

    `doubts` are the standard deviations of some of the covariates.
    """
    layers = []
    keep = []
    errors = []
    sides = []
    like = parts[0].quantity.array
    for quantity, scale in ((part.quantity.modelled, part.scale) for part in parts if part.scale):
        values, side = _with_limits(quantity, scale)
        sides += [side] * scale.layers
        layers += scale.encode(values)
        keep += [quantity.keep] * scale.layers
        errors += scale.encode_error(
            values, 0 * values + (0 if quantity.error is None else quantity.error)
        )
    array = xr.DataArray(rounded(np.array(layers)), like.coords, (LAYER, *like.dims))
    if sites is not None:
        if len(layers) != sites.sizes["site"]:
            raise ValueError("--sites cannot place angles. Drop it, or pass --circular none.")
        array = array.assign_coords(
            {k: (LAYER, c.values, c.attrs) for k, c in sites.coords.items()}
        )
    shape = array.shape
    array = periods.unfolded(array) if periods else array
    lay_out = partial(
        arrange,
        array,
        np.reshape(keep, array.shape),
        _layered_covariates(covariates, array.values, sites),
        periodic=(saved or options).periodic,
        along=(saved or options).along,
        step=saved.design.step if saved else None,
    )
    scene = lay_out()
    scene = lay_out(format_1=True) if saved and not saved.has_sites_of(scene) else scene
    scene = dataclasses.replace(scene, user_shape=shape)
    layered = _layered_doubts(doubts or {}, len(layers), sites)
    fields = {
        name: np.nan_to_num(scene.gather(np.where(keep, own, np.nan)))
        for name, own in layered.items()
    }
    scene = dataclasses.replace(scene, doubts=fields)
    if np.any(sides):
        censored = np.nan_to_num(scene.gather(np.where(keep, sides, np.nan))).astype(int)
        scene = dataclasses.replace(scene, censored=censored)
    has_errors = any(part.quantity.error is not None for part in parts)
    return scene, np.nan_to_num(scene.gather(np.array(errors))) if has_errors else None
