"""What a coarser level knows of a window's deep holes, as pseudo-observations with errors."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float

from ..._estimator.problem import Estimates
from ..._estimator.scales import rounded
from ..._solvers.iterative.gaps import gap_depth
from ..plan.jobs import Job
from .assignment import far_cells
from .blend import blend
from .checkpoints import Checkpoint
from .dimensions import crossing
from .survey import DEEP
from .tiling import Resolution, Tile
from .window import Units, Window


@dataclasses.dataclass(frozen=True)
class FarField:
    """`means` are NaN but at the pseudo-observations. `errors` are those of some members there."""

    means: Float[np.ndarray, "layers *cells"]
    errors: Float[np.ndarray, "members pseudo_observations"]

    @classmethod
    def of(
        cls, window: Window, level: Resolution, coarse: Mapping[Tile, Checkpoint | None]
    ) -> "FarField":
        tile = window.tile
        layers = window.layers()
        here, there = far_cells(tile, level)
        means = np.full(layers.shape, np.nan)
        far = blend(coarse, there)
        if far is None:
            return cls(means, np.zeros((0, 0)))
        axes = [1 + i for i, own in enumerate(window.reader.dimensions) if own.kind == level.kind]
        # Nearer to an observation than this, the window knows more than the coarser level does.
        reach = max(DEEP, *(tile.spans[axis - 1].blend for axis in axes))
        is_deep = gap_depth(np, np.isnan(layers), axes) > reach  # type: ignore[arg-type]
        lattice = crossing(here)
        chosen = is_deep[lattice] & ~np.isnan(far["mean"])
        means[lattice] = np.where(chosen, far["mean"], np.nan)
        # A few members give the shapes of the errors, and all the draws gave their size.
        departures = far["members"][:, chosen]
        sizes = np.maximum(np.sqrt(np.mean(departures**2, 0)), np.finfo(np.float32).tiny)
        return cls(means, departures * far["sd"][chosen] / sizes)

    @property
    def cells(self) -> Bool[np.ndarray, "layers *cells"]:
        return ~np.isnan(self.means)

    def in_units(self, units: Units) -> "FarField":
        stretch = np.broadcast_to(units.stretch, self.means.shape)[self.cells]
        return FarField(rounded((self.means - units.shift) / units.stretch), self.errors / stretch)

    def observed_by(self, job: Job) -> Job:
        assert job.scene
        means = job.scene.gather(self.means)
        values = np.where(np.isnan(means), job.scene.values, means)
        scene = dataclasses.replace(job.scene, values=values)
        return dataclasses.replace(job, scene=scene, may_hold_out=False)

    def estimates(self, job: Job) -> Estimates:
        """In the layout and the units of the job's model."""
        assert job.scene and job.plan
        numbers = np.cumsum(self.cells).reshape(self.means.shape) - 1
        order = job.scene.gather(np.where(self.cells, numbers, np.nan))
        cells = ~np.isnan(order)
        scale = np.broadcast_to(job.plan.baseline.scale, cells.shape)[cells]
        return Estimates(cells, self.errors[:, order[cells].astype(int)] / scale)
