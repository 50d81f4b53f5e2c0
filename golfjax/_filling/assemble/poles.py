"""On a grid of latitudes and longitudes, the row at a pole is one place."""

import re
from typing import Any

import numpy as np
import xarray as xr

from ..interpret.quantity import Quantity, words_of
from ..names import is_latitude, is_longitude
from .fields import Latent

_COMPONENT = re.compile(r"(east|north)ward|zonal|meridional|component|\b[uv](\d+|a|as|o|wnd)?\b")


def is_vector(quantity: Quantity) -> bool:
    """Whether it has a direction, and so turns with the meridian."""
    return bool(quantity.period or _COMPONENT.search(words_of(quantity.array)))


def join_poles(latent: Latent, array: xr.DataArray) -> None:
    """The gaps there get one law. Any readings in the row, which have no spread, give its mean."""
    latitude, longitude = (
        next((dim for dim in array.indexes if test(array[dim])), None)
        for test in (is_latitude, is_longitude)
    )
    if latitude is None or longitude is None or array[latitude].dtype.kind not in "fiu":
        return
    across, along = (array.dims.index(dim) - array.ndim for dim in (latitude, longitude))
    for row in np.flatnonzero(np.abs(np.abs(array[latitude].values) - 90) < 1e-6):
        index: Any = (..., slice(row, row + 1), *[slice(None)] * (-1 - across))
        sd = latent["sd"][index]
        is_gap = sd > 0
        counts = np.where(is_gap.all(along, keepdims=True), True, ~is_gap)
        mean = np.mean(latent["mean"][index], along, keepdims=True, where=counts)
        latent["mean"][index] = np.where(is_gap, mean, latent["mean"][index])
        # One meridian stands for all in the spread and in the members.
        chosen = np.argmax(is_gap, along, keepdims=True)
        for name in latent.keys() & {"sd", "members"}:
            field = latent[name][index]
            places = chosen[None] if name == "members" else chosen
            latent[name][index] = is_gap * np.take_along_axis(field, places, along)
