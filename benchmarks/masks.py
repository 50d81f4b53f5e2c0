"""Masks of our own for each data set, shaped like its gaps.

They hide cells of the input alone, so the published held-out cells take no part in any choice.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import label

from .datasets import VARIABLES, prepare

_SHARE = 0.2  # of the observed cells
_MOST_SHIFTS = 20
# An image with less than this share observed lends no gaps, or it would swamp the clouds.
_LOST_IMAGE = 0.1

# A quick pass scores these parts. Other data sets are small already.
_IMAGE = {"lat": slice(200), "lon": slice(100, 350)}
_METRO = {"station": slice(30)}
_CROPS = {
    "heaton": _IMAGE,
    "heaton_flipped": _IMAGE,
    "heaton_simulated": _IMAGE,
    "noaa": {"time": slice(120), "lat": slice(20), "lon": slice(24)},
    "alboran": {"lat": slice(70, 140), "lon": slice(100, 200)},
    "petersburg": {"row": slice(50), "col": slice(40)},
    "madrid": {"y": slice(48), "x": slice(44)},
    "ndvi": {"y": slice(36), "x": slice(36)},
    "wind": {"latitude": slice(60, 180), "longitude": slice(300)},
    "hourly": {"time": slice(96), "latitude": slice(22), "longitude": slice(26)},
    "aqi36": {"time": slice(2200)},
    "metro_random": _METRO,
    "metro_days": _METRO,
    "transformer": {"time": slice(6000)},
}
# Gaps that keep to the clock move by whole days.
_STEPS_IN_A_DAY = {"metro_random": 108, "metro_days": 108}


def load_input(name: str, folder: Path, quick: bool) -> xr.Dataset:
    data = xr.load_dataset(prepare(name, folder)).drop_encoding()
    return data.isel(_CROPS.get(name, {})) if quick else data


def _shifted(name: str, gaps: xr.DataArray, rng: np.random.Generator) -> xr.DataArray:
    """A stack keeps each site's habits, unless its gaps are whole stations."""
    dims = ["time"] if "time" in gaps.dims else gaps.dims
    if name == "ozone":
        dims = ["station"]
    stride = _STEPS_IN_A_DAY.get(name, 1)
    shifts = {dim: stride * rng.integers(1, gaps.sizes[dim] // stride) for dim in dims}
    return gaps.roll(shifts)


def _pieces(cells: xr.DataArray) -> np.ndarray:
    """Numbered from 1: clouds within an image, and runs at a station."""
    touching = np.ones((3,) * cells.ndim, bool)
    if cells.ndim > 2:
        touching[[0, 2]] = False
    elif "station" in cells.dims:
        touching[:, [0, 2]] = False
    return label(cells.values, touching)[0]


def _some_pieces(cells: xr.DataArray, room: float, rng: np.random.Generator) -> np.ndarray:
    pieces = _pieces(cells)
    sizes = np.bincount(pieces.ravel())
    is_chosen = np.zeros(len(sizes), bool)
    for piece in 1 + rng.permutation(len(sizes) - 1):
        if sizes[piece] <= room:
            is_chosen[piece] = True
            room -= sizes[piece]
    return is_chosen[pieces]


def hidden_cells(name: str, data: xr.Dataset, number: int) -> xr.DataArray:
    """About a fifth of the observed cells, under shifted copies of the gaps."""
    rng = np.random.default_rng(number)
    values = data[VARIABLES[name]]
    observed = values.notnull()
    gaps = ~observed
    if "mask" in data:
        observed = observed & (data["mask"] == 1)
        gaps = gaps & (data["mask"] == 1)
    if gaps.ndim > 2 and name != "radar":  # whose gaps are whole frames
        is_lost = observed.sum(gaps.dims[1:]) < _LOST_IMAGE * (observed | gaps).sum(gaps.dims[1:])
        gaps = gaps & ~is_lost
    goal = _SHARE * int(observed.sum())
    hidden = xr.zeros_like(observed)
    for _ in range(_MOST_SHIFTS):
        covered = _shifted(name, gaps, rng) & observed & ~hidden
        hidden = hidden | _some_pieces(covered, 1.25 * goal - int(hidden.sum()), rng)
        if hidden.sum() >= 0.6 * goal:
            break
    return hidden
