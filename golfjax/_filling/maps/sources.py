"""The readings of one quantity, from the input and from whatever is combined with it."""

import dataclasses
import os
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from ..interpret.companions import Files
from ..interpret.measurements import measure
from ..interpret.quantity import Quantity, same_units
from ..interpret.variables import choose_variables
from ..notes import Notes
from ..options import Options
from ..secrets import file_name
from .positions import Column, Positions, Spots, find_positions


@dataclasses.dataclass(frozen=True)
class PointSource:
    """Of one source. `errors` are its stated standard errors, or zeros."""

    name: str
    spots: Spots
    values: Column
    errors: Column
    regressors: Float[np.ndarray, "cells terms"]


def placed(array: xr.DataArray, role: str, geographic: bool = False) -> Positions:
    positions = find_positions(array, geographic)
    if positions is None:
        raise ValueError(f"{role} has no positions. Name its coordinates lat and lon, or x and y.")
    for dim in (dim for dim, size in array.sizes.items() if size > 1 and dim not in positions.dims):
        raise ValueError(f"{role} also runs along {dim!r}. Select one entry of it.")
    if positions.is_geographic and np.nanmax(np.abs(positions.y)) > 90:
        raise ValueError(
            f"{role} has latitudes beyond 90. See that latitude and longitude are not swapped, "
            "and call projected coordinates x and y."
        )
    return positions


def has_place(array: xr.DataArray, positions: Positions) -> np.ndarray:
    is_placed = positions.x.notnull() & positions.y.notnull()
    return is_placed.variable.set_dims(dict(array.sizes)).transpose(*array.dims).values


def readings_of(
    quantity: Quantity, positions: Positions, regressors: np.ndarray, name: str, *, as_means: bool
) -> PointSource:
    """The `regressors` have the quantity's shape, and then their own axis."""
    array = quantity.array
    seen = array.notnull().values & has_place(array, positions)
    errors = np.zeros(array.shape) if quantity.error is None else quantity.error
    spots = positions.spots(array, seen, as_means=as_means)
    return PointSource(name, spots, quantity.snapped()[seen], errors[seen], regressors[seen])


def check_overlap(ours: Spots, theirs: Spots, positions: Positions, role: str) -> None:
    pairs = {"space": [(ours.y, theirs.y), (ours.x, theirs.x)], "time": [(ours.time, theirs.time)]}
    if positions.is_geographic:  # counted from the far side of the Earth
        middle = np.degrees(np.angle(np.mean(np.exp(1j * np.radians(ours.x)))))
        pairs["space"][1] = (ours.x - middle + 180) % 360, (theirs.x - middle + 180) % 360
    for kind, own in pairs.items():
        if any(a.max() < b.min() or b.max() < a.min() for a, b in own):
            raise ValueError(
                f"{role} does not overlap the readings in {kind}. See that both have the same "
                "kind of coordinates."
            )


def other_source(given: Any, files: Files, first: Quantity, ours: Positions) -> PointSource:
    """The cells of a grid are means over their extent."""
    is_file = isinstance(given, str | os.PathLike)
    name = file_name(given) if is_file else "the other source"
    role = f"--combine {name}"
    if is_file and str(given) not in files:
        raise FileNotFoundError(f"There is no file {given}. Check --combine.")
    dataset = files[str(given)] if is_file else given
    if isinstance(dataset, xr.DataArray):
        dataset = dataset.to_dataset(name=first.name)
    variable = first.name if first.name in dataset else None
    [chosen, *_] = choose_variables(dataset, Options(var=variable), Notes())
    quantity = measure(dataset, {}, dataset[chosen], Options(bounds="none"), Notes())
    array = quantity.array
    if not same_units(first.array, array):
        raise ValueError(
            f"{role} is in {array.attrs['units']}, and {first.name!r} in "
            f"{first.array.attrs['units']}. Convert one of them."
        )
    theirs = placed(array, role, ours.is_geographic)
    kinds = [(own.is_geographic, own.time is None, own.level is None) for own in (ours, theirs)]
    if kinds[0] != kinds[1] or not (ours.is_geographic or same_units(ours.x, theirs.x)):
        raise ValueError(
            f"{role} has other kinds of coordinates than {first.name!r}. Give both the same "
            "system of positions, and times or none."
        )
    if not array.count():
        raise ValueError(f"{role} has no observations. Drop it.")
    return readings_of(quantity, theirs, np.zeros((*array.shape, 0)), name, as_means=True)
