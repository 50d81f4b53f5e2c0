"""Which cells are near each other, and sums over such neighbourhoods."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import uniform_filter1d

Lattice = Float[np.ndarray, "steps *sites"]
Cells = Bool[np.ndarray, "steps *sites"]


@dataclasses.dataclass(frozen=True)
class Geometry:
    """`image_axes` are those along which cells have neighbours, and whether each wraps around.

    Along `layer_axes` lie things of different kinds, such as variables, bands or depths.
    `is_by_site` calibrates each site and step, and no layer, as fits before format 3 expect.
    Those before format 4 do without `joins_pixels`, and calibrate each pixel of a stack alone.
    """

    is_stack: bool
    image_axes: dict[int, bool]
    layer_axes: tuple[int, ...] = ()
    is_by_site: bool = False
    joins_pixels: bool = False

    @property
    def near_axes(self) -> tuple[int, ...]:
        """Those of one image, or where sites have no order, the steps."""
        return tuple(axis for axis in self.image_axes if axis not in self.layer_axes) or (0,)

    @property
    def directions(self) -> list[tuple[int, ...]]:
        """The sets of axes along which a hole has a depth of its own."""
        return [self.near_axes, (0,)][: 1 + (0 not in self.near_axes)]

    def nearby(self, values: Lattice, radius: int, axes: Sequence[int] | None = None) -> Lattice:
        """Sums under a tent of height 1 that reaches twice the radius each way."""
        for axis in self.near_axes if axes is None else axes:
            mode = "wrap" if self.image_axes.get(axis) else "constant"
            width = 2 * min(radius, values.shape[axis] // 2) + 1
            for _ in range(2):
                values = uniform_filter1d(values, width, axis, mode=mode)
            values = values * width
        return np.maximum(values, 0)  # running sums leave a trace of rounding
