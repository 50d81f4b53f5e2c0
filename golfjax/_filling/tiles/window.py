"""One tile's data as a job, with a level and a scale of its own."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._estimator.scales import Scale
from ..interpret.quantity import Quantity
from ..options import Options
from ..plan.jobs import Job
from ..plan.parts import Part, make_scene
from .checkpoints import digest
from .reader import Reader
from .thinning import load_window
from .tiling import Tile

# One for each variable, or None if it has no model. Tiles are blended in the common ones.
Scales = Sequence[Scale | None]


def parts_in(quantities: Sequence[Quantity], scales: Scales) -> list[Part]:
    parts = []
    start = 0
    for quantity, scale in zip(quantities, scales, strict=True):
        layers = slice(start, start := start + (scale.layers if scale else 0))
        if scale and not scale.period:
            quantity = dataclasses.replace(quantity, bounds=(scale.lower, scale.upper))
        parts.append(Part(quantity, scale, layers))
    return parts


def _by_layer(scales: Scales, name: str, axes: int) -> np.ndarray:
    """The "centres" or "spreads", to broadcast against layers with so many axes."""
    values = [value for scale in scales if scale for value in getattr(scale, name)]
    return np.reshape(values, (-1, *[1] * axes))


class Units(NamedTuple):
    """in the common scales = shift + stretch * in a tile's own"""

    shift: np.ndarray
    stretch: np.ndarray


@dataclasses.dataclass(frozen=True)
class Window:
    reader: Reader
    tile: Tile
    common_scales: Scales
    quantities: list[Quantity]
    covariates: dict[str, np.ndarray]

    @classmethod
    def load(cls, reader: Reader, tile: Tile, common_scales: Scales) -> "Window":
        return cls(reader, tile, common_scales, *load_window(reader, tile))

    def key(self, *more: object) -> str:
        """Of everything that a result depends on."""
        arrays = [x for q in self.quantities for x in (q.array.values, q.error, q.tolerance)]
        arrays += [coordinate.values for coordinate in self.quantities[0].array.coords.values()]
        sites = self.reader.sites
        arrays += (
            [] if sites is None else [variable.values for variable in sites.variables.values()]
        )
        return digest(
            *arrays,
            *self.covariates.values(),
            self.tile,
            self.common_scales,
            self.options(0).record(),
            *more,
        )

    def layers(self) -> np.ndarray:
        """In the common scales."""
        parts = (part for part in parts_in(self.quantities, self.common_scales) if part.scale)
        return np.array([x for p in parts for x in p.scale.encode(p.quantity.snapped())])  # type: ignore[union-attr]

    def scales(self, layers: np.ndarray, spreads: Sequence[Scale] | None = None) -> Scales:
        """Centred on these layers, and with their spread, unless that is given."""
        parts = parts_in(self.quantities, self.common_scales)
        given = iter(spreads or ())
        scales: list[Scale | None] = []
        for common, own in ((part.scale, layers[part.layers]) for part in parts):
            if common is None:
                scales.append(None)
                continue
            # Sites measure one thing, and share one scale.
            seen = [x[~np.isnan(x)] for x in (own if self.reader.sites is None else [layers])]
            units = list(zip(seen, common.centres, common.spreads, strict=True))
            centres = [c + s * float(x.mean() if x.size else 0) for x, c, s in units]
            widths = [s * float(x.std() if x.size and np.ptp(x) else 1) for x, _, s in units]
            widths = list(next(given).spreads) if spreads else widths
            scales.append(dataclasses.replace(common, centres=centres, spreads=widths))
        return scales

    def units(self, own: Scales) -> Units:
        axes = len(self.tile.spans)
        common = self.common_scales
        spreads = _by_layer(common, "spreads", axes)
        shift = (_by_layer(own, "centres", axes) - _by_layer(common, "centres", axes)) / spreads
        return Units(shift, _by_layer(own, "spreads", axes) / spreads)

    def options(self, purpose: int, **changes: object) -> Options:
        """With a seed of the tile's own, so that the order of the work does not matter."""
        reader = self.reader
        tile = self.tile
        pairs = zip(reader.dimensions, tile.spans, strict=True)
        wrapping = [
            dimension.dim
            for dimension, span in pairs
            if dimension.periodic and span.length == span.size
        ]
        entropy = [reader.options.seed, purpose, tile.level, *tile.place]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0] >> 1)
        fixed = {"periodic": wrapping or ["none"], "along": reader.along, "seed": seed}
        return dataclasses.replace(reader.options, **fixed | changes)  # type: ignore[arg-type]

    def job(self, scales: Scales) -> Job:
        """A covariate that is flat in this window has nothing to say."""
        parts = parts_in(self.quantities, scales)
        seen = np.any([quantity.array.notnull() for quantity in self.quantities], 0)
        useful = {k: v for k, v in self.covariates.items() if seen.any() and np.ptp(v[seen]) > 0}
        scene, error = make_scene(parts, useful, self.reader.sites, self.options(0), None)
        varied = {
            k: v for k, v in scene.covariates.items() if np.ptp(v[scene.observed].tolist() or 0)
        }
        return Job("", (), parts, dataclasses.replace(scene, covariates=varied), error=error)
