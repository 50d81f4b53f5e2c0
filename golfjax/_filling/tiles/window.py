"""One tile's data as a job, with a level and a scale of its own."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..interpret.quantity import Quantity
from ..options import Options
from ..plan.jobs import Job
from ..plan.parts import Part, make_scene
from ..plan.scales import Scale
from .reader import Reader
from .shelf import digest
from .thinning import load_window
from .tiling import Tile

# The scale of each variable over a whole slice, in whose units the pieces are blended.
Forms = Sequence[Scale | None]


def parts_in(quantities: Sequence[Quantity], scales: Forms) -> list[Part]:
    parts, start = [], 0
    for quantity, scale in zip(quantities, scales, strict=True):
        layers = slice(start, start := start + (scale.layers if scale else 0))
        if scale and not scale.period:
            quantity = dataclasses.replace(quantity, bounds=(scale.lower, scale.upper))
        parts.append(Part(quantity, scale, layers))
    return parts


def by_layer(scales: Forms, name: str, axes: int) -> np.ndarray:
    """The "centres" or "spreads", to broadcast against layers with so many axes."""
    values = [value for scale in scales if scale for value in getattr(scale, name)]
    return np.reshape(values, (-1, *[1] * axes))


@dataclasses.dataclass(frozen=True)
class Window:
    reader: Reader
    tile: Tile
    forms: Forms
    quantities: list[Quantity]
    covariates: dict[str, np.ndarray]

    @classmethod
    def load(cls, reader: Reader, tile: Tile, forms: Forms) -> "Window":
        return cls(reader, tile, forms, *load_window(reader, tile))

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
            self.forms,
            self.options(0).record(),
            *more,
        )

    def layers(self) -> np.ndarray:
        """In the units of the forms."""
        parts = (part for part in parts_in(self.quantities, self.forms) if part.scale)
        return np.array([x for p in parts for x in p.scale.encode(p.quantity.snapped())])  # type: ignore[union-attr]

    def scales(self, layers: np.ndarray, spreads: Sequence[Scale] | None = None) -> Forms:
        """Centred on these layers, and with their spread, unless that is given."""
        parts, given = parts_in(self.quantities, self.forms), iter(spreads or ())
        scales: list[Scale | None] = []
        for form, own in ((part.scale, layers[part.layers]) for part in parts):
            if form is None:
                scales.append(None)
                continue
            # Sites measure one thing, and share one scale.
            seen = [x[~np.isnan(x)] for x in (own if self.reader.sites is None else [layers])]
            units = list(zip(seen, form.centres, form.spreads, strict=True))
            centres = [c + s * float(x.mean() if x.size else 0) for x, c, s in units]
            widths = [s * float(x.std() if x.size and np.ptp(x) else 1) for x, _, s in units]
            widths = list(next(given).spreads) if spreads else widths
            scales.append(dataclasses.replace(form, centres=centres, spreads=widths))
        return scales

    def options(self, purpose: int, **changes: object) -> Options:
        """With a seed of the tile's own, so that the order of the work does not matter."""
        reader, tile = self.reader, self.tile
        pairs = zip(reader.lines, tile.spans, strict=True)
        wrapping = [line.dim for line, span in pairs if line.periodic and span.length == span.size]
        entropy = [reader.options.seed, purpose, tile.level, *tile.place]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0] >> 1)
        fixed = {"periodic": wrapping or ["none"], "along": reader.along, "seed": seed}
        return dataclasses.replace(reader.options, **fixed | changes)  # type: ignore[arg-type]

    def job(self, scales: Forms) -> Job:
        """A covariate that is flat in this window has nothing to say."""
        parts = parts_in(self.quantities, scales)
        seen = np.any([quantity.array.notnull() for quantity in self.quantities], 0)
        useful = {k: v for k, v in self.covariates.items() if seen.any() and np.ptp(v[seen]) > 0}
        scene, error = make_scene(parts, useful, self.reader.sites, self.options(0), None)
        varied = {
            k: v for k, v in scene.covariates.items() if np.ptp(v[scene.observed].tolist() or 0)
        }
        return Job("", (), parts, dataclasses.replace(scene, covariates=varied), error=error)
