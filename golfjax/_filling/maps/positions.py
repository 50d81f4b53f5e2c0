"""Where and when each cell lies, and those positions in the units of a model."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from ..._estimator.description import EARTH_RADIUS
from ..._estimator.scattered.model import Places
from ..interpret.axes import in_seconds
from ..interpret.coordinates import as_dates
from ..names import is_latitude, is_longitude, is_time, is_x, is_y, names_level

Column = Float[np.ndarray, " cells"]

# Two nodes so far each way from a cell's centre, in cells, give the mean of any cubic over it.
_GAUSS_NODE = 12**-0.5
_METRES = {"m": 1.0, "metre": 1.0, "meter": 1.0, "km": 1e3, "kilometre": 1e3, "kilometer": 1e3}


class Spots(NamedTuple):
    """Dates are in seconds since 1970. `x` and `y` have a column for each node of a cell."""

    x: Float[np.ndarray, "cells nodes"]
    y: Float[np.ndarray, "cells nodes"]
    level: Float[np.ndarray, "cells levels"]
    time: Column


@dataclasses.dataclass(frozen=True)
class Positions:
    x: xr.DataArray
    y: xr.DataArray
    time: xr.DataArray | None
    level: xr.DataArray | None

    @property
    def is_geographic(self) -> bool:
        return is_longitude(self.x) and is_latitude(self.y)

    @property
    def is_grid(self) -> bool:
        return self.x.ndim == self.y.ndim == 1 and self.x.dims != self.y.dims

    @property
    def dims(self) -> set:
        given = (own for own in (self.x, self.y, self.time, self.level) if own is not None)
        return {dim for own in given for dim in own.dims}

    @property
    def metres(self) -> float | None:
        """In one unit of the coordinates, along a meridian if they are degrees."""
        if self.is_geographic:
            return 1e3 * EARTH_RADIUS * np.pi / 180
        return _METRES.get(str(self.x.attrs.get("units", "")).strip().lower().removesuffix("s"))

    def spots(
        self, like: xr.DataArray, cells: Bool[np.ndarray, "*cells"], *, as_means: bool = False
    ) -> Spots:
        """The cells of a grid may be `as_means` over their extent."""

        def at_cells(coordinate: xr.DataArray, values: np.ndarray) -> Column:
            spread = xr.Variable(coordinate.dims, values).set_dims(dict(like.sizes))
            return spread.transpose(*like.dims).values[cells].astype(float)

        def nodes(coordinate: xr.DataArray, sides: list[int]) -> np.ndarray:
            values = coordinate.values.astype(float)
            if not (as_means and self.is_grid):
                return at_cells(coordinate, values)[:, None]
            line = np.unwrap(values, period=360) if is_longitude(coordinate) else values
            half = _GAUSS_NODE * np.gradient(line) if len(line) > 1 else 0
            return np.column_stack([at_cells(coordinate, values + side * half) for side in sides])

        count = int(cells.sum())
        time = np.zeros(count) if self.time is None else at_cells(self.time, in_seconds(self.time))
        level = np.zeros((count, 0))
        if self.level is not None:
            level = at_cells(self.level, self.level.values)[:, None]
        return Spots(nodes(self.x, [-1, -1, 1, 1]), nodes(self.y, [-1, 1, -1, 1]), level, time)


def _varies_in_place(level: xr.DataArray, x: xr.DataArray) -> bool:
    return level.dims == x.dims and len(np.unique([level, x], axis=1).T) > len(np.unique(x))


def find_positions(data: xr.DataArray | xr.Dataset, geographic: bool = False) -> Positions | None:
    """Where there are two systems, the `geographic` one or the other is taken."""

    def first(test: Callable[[xr.DataArray], bool]) -> xr.DataArray | None:
        found = [own for own in data.coords.values() if own.dtype.kind in "fiu" and test(own)]
        return min(
            found, key=lambda c: (is_longitude(c) or is_latitude(c)) != geographic, default=None
        )

    x = first(is_x)
    y = first(is_y)
    if x is None or y is None:
        return None
    clocks = [own for own in data.coords.values() if is_time(own) and own.size > 1]
    clocks = [own for own in clocks if own.dtype.kind in "fiu" or as_dates(own) is not None]
    # The height of a station describes it. That of a reading in a profile is a position.
    is_list = x.dims == y.dims and set(data.dims) == set(x.dims)
    level = first(
        lambda own: (
            names_level(own.name)
            and (own.name in own.dims or (is_list and _varies_in_place(own, x)))
        )
    )
    level = level if level is not None and level.size > 1 else None
    return Positions(x, y, next(iter(clocks), None), level)


def _in_space(spots: Spots, is_geographic: bool) -> Float[np.ndarray, "cells nodes dimensions"]:
    """On the Earth, in kilometres along chords, which know no date line and no pole."""
    if not is_geographic:
        return np.stack([spots.x, spots.y], -1)
    east = np.radians(spots.x)
    north = np.radians(spots.y)
    axes = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    return EARTH_RADIUS * np.stack(axes, -1)


@dataclasses.dataclass(frozen=True)
class Extent:
    """The model's units: a length, a span of levels if there are any, and a duration."""

    is_geographic: bool
    length: float
    depths: list[float]
    duration: float

    @classmethod
    def of(cls, sources: Sequence[Spots], is_geographic: bool) -> "Extent":
        centres = np.concatenate([_in_space(own, is_geographic).mean(1) for own in sources])
        levels = np.ptp(np.concatenate([own.level for own in sources]), axis=0)
        duration = np.ptp(np.concatenate([own.time for own in sources]))
        length = float(np.ptp(centres, axis=0).max()) or 1.0
        return cls(is_geographic, length, [float(own) or 1.0 for own in levels], float(duration))

    def places(
        self, spots: Spots, nodes: int, source: int, errors: Column, regressors: np.ndarray
    ) -> Places:
        space = _in_space(spots, self.is_geographic) / self.length
        levels = np.repeat((spots.level / self.depths)[:, None], space.shape[1], 1)
        space = np.repeat(np.concatenate([space, levels], -1), nodes // space.shape[1], 1)
        time = spots.time / self.duration if self.duration else 0 * spots.time
        return Places(space, time, np.full(len(time), source), errors, regressors)
