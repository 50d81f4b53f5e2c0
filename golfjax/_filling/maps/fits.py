"""The fitted model of one quantity's scattered readings: making it, storing it, describing it."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..._estimator.problem import Tick
from ..._estimator.scales import Scale, Transform, choose_scale
from ..._estimator.scattered.fitting import fit_parameters
from ..._estimator.scattered.model import Parameters, Places
from ..._estimator.scattered.neighbours import points_of
from ..._estimator.scattered.prediction import LocalKriging
from ..._estimator.structure.texture import best_transform
from ..interpret.quantity import Quantity
from ..options import Options
from ..plan.fit_file import read_scale, store_scale
from .positions import Extent
from .sources import PointSource

_NEIGHBOURS_OF_TRANSFORM = 3
# Every stored name is spelled out, so that no rename can break an old file.
_PARAMETERS = (
    "log_variances",
    "log_ranges",
    "log_durations",
    "grain",
    "log_noises",
    "offsets",
    "slopes",
    "log_degrees",
)
_EXTENT = "is_geographic", "length", "depths", "duration"


def _joined(
    sources: Sequence[PointSource], extent: Extent, scale: Scale
) -> tuple[Places, np.ndarray]:
    nodes = max(own.spots.x.shape[1] for own in sources)
    each = []
    for number, own in enumerate(sources):
        [errors] = scale.encode_error(own.values, own.errors)
        each.append(extent.places(own.spots, nodes, number, errors**2, own.regressors))
    [values] = scale.encode(np.concatenate([own.values for own in sources]))
    return Places(*map(np.concatenate, zip(*each, strict=True))), values


def _scale(
    quantity: Quantity, sources: Sequence[PointSource], extent: Extent, options: Options
) -> Scale:
    """A mean over a cell is that of the values themselves, so several sources get no transform."""
    values = np.concatenate([own.values for own in sources])
    asked = options.transform or "auto"
    transform = Transform(asked.replace("auto", "none"))
    is_skewed = asked == "auto" and quantity.may_be_skewed and len(sources) == 1
    if is_skewed and len(values) > _NEIGHBOURS_OF_TRANSFORM:
        points = points_of(_joined(sources, extent, Scale())[0], 1.0)
        near = KDTree(points).query(points, 1 + _NEIGHBOURS_OF_TRANSFORM)[1]
        # Of readings that share a place, any may come first.
        is_itself = near == np.arange(len(near))[:, None]
        others = np.where(is_itself, near[:, :1], near)[:, 1:]
        transform = best_transform(values, values[others], values.min(), *quantity.bounds)
    scale = choose_scale(values, transform, (-np.inf, np.inf), None)
    return dataclasses.replace(scale, lower=quantity.bounds[0], upper=quantity.bounds[1])


@dataclasses.dataclass(frozen=True)
class ScatteredFit:
    scale: Scale
    extent: Extent
    parameters: Parameters

    @classmethod
    def of(
        cls,
        quantity: Quantity,
        sources: Sequence[PointSource],
        is_geographic: bool,
        options: Options,
        tick: Tick,
    ) -> "ScatteredFit":
        extent = Extent.of([own.spots for own in sources], is_geographic)
        scale = _scale(quantity, sources, extent, options)
        readings, values = _joined(sources, extent, scale)
        parameters = fit_parameters(readings, values, extent.duration > 0, options.seed, tick)
        return cls(scale, extent, parameters)

    def as_record(self) -> dict[str, Any]:
        values = (np.asarray(own).tolist() for own in self.parameters)
        return {
            "scale": store_scale(self.scale),
            "extent": dict(zip(_EXTENT, dataclasses.astuple(self.extent), strict=True)),
            "parameters": dict(zip(_PARAMETERS, values, strict=True)),
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ScatteredFit":
        extent = Extent(*(record["extent"][key] for key in _EXTENT))
        arrays: Any = [np.array(record["parameters"][key], float) for key in _PARAMETERS]
        return cls(read_scale(record["scale"]), extent, Parameters(*arrays))

    def for_sources(self, sources: Sequence[PointSource], is_geographic: bool) -> "ScatteredFit":
        """At their own level."""
        parameters = self.parameters
        own = len(sources), sources[0].regressors.shape[1], sources[0].spots.level.shape[1]
        fitted = len(parameters.offsets), len(parameters.slopes), len(self.extent.depths)
        if own != fitted or is_geographic != self.extent.is_geographic:
            raise ValueError(
                "The fit is of other data: it had other coordinates, or another number of sources "
                "or covariates. Use the same --combine and --covariate, or drop --fit."
            )
        scale = self.scale.centred_on(np.concatenate([own.values for own in sources]))
        return dataclasses.replace(self, scale=scale)

    def kriging(self, sources: Sequence[PointSource]) -> LocalKriging:
        readings, values = _joined(sources, self.extent, self.scale)
        return LocalKriging(self.parameters, readings, values, self.extent.duration > 0)

    def _grain(self) -> str:
        """On the Earth, the grain has three axes, and no one bearing."""
        sizes, directions = np.linalg.eigh(np.asarray(self.parameters.stretch())[:2, :2])
        if self.extent.is_geographic:
            sizes = np.linalg.eigvalsh(np.asarray(self.parameters.stretch())[:3, :3])
            return f"up to {sizes[-1] / sizes[0]:.2g} times as long one way as another"
        angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0])) % 180
        return f"{sizes[1] / sizes[0]:.2g} times as long at {angle:.0f}° from the x axis as across"

    def lines(self, sources: Sequence[str] = ()) -> Iterator[str]:
        """With the names of any sources after the first."""
        parameters = self.parameters
        [spread] = self.scale.spreads
        ranges = self.extent.length * np.exp(parameters.log_ranges)
        lengths = " and ".join(f"{float(f'{own:.2g}'):g}" for own in ranges)
        units = " km along the globe" * self.extent.is_geographic
        parts = [f"Matérn kernels of range {lengths}{units}", f"a grain {self._grain()}"]
        parts += ["correlated in time"] * (self.extent.duration > 0)
        parts += [f"{self.scale.transform_name} transform"] * (self.scale.transform != "none")
        noises = spread * np.exp(np.asarray(parameters.log_noises) / 2)
        yield f"Model: scattered readings; {'; '.join(parts)}; noise {noises[0]:.2g}."
        offsets = spread * np.subtract(parameters.offsets[1:], parameters.offsets[0])
        for name, offset, noise in zip(sources, offsets, noises[1:], strict=False):
            yield f"Combined with {name}: offset {offset:.3g}, noise {noise:.2g}."
