"""The inputs that whole fills are timed on."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.cbook import get_sample_data
from scipy.ndimage import binary_dilation, gaussian_filter, gaussian_filter1d

from golfjax._filling.options import flag
from golfjax._filling.validation.hiding import clouds

from .datasets import PAPER_SETTINGS, VARIABLES, enlarged, load, paper_options

_TERRAIN_SIDE = 1201


class Job(NamedTuple):
    """The `truth` has the values under the gaps, and NaN elsewhere."""

    data: xr.Dataset
    truth: np.ndarray
    variable: str = "v"
    flags: tuple[str, ...] = ()


def _hiding(whole: xr.DataArray, gaps: np.ndarray) -> Job:
    return Job(whole.where(~gaps).to_dataset(name="v"), whole.where(gaps).values)


def field(shape: tuple[int, ...], width: float, noise: float) -> Job:
    """With 30% gaps."""
    rng = np.random.default_rng(0)
    values = gaussian_filter(rng.normal(size=shape), width)
    values = values / values.std() + noise * rng.normal(size=shape)
    gaps = clouds(shape, 0.3, rng, len(shape) > 2)
    return _hiding(xr.DataArray(values, dims=("time", "y", "x")[-len(shape) :]), gaps)


def cube() -> Job:
    return field((24, 20, 24), 1.5, 0.2)


def voids(folder: Path, quick: bool) -> Job:
    """A terrain tile of the usual size, with 700 cells missing in 28 small voids."""
    terrain = np.float32(get_sample_data("jacksboro_fault_dem.npz")["elevation"])
    terrain = np.pad(terrain, [(0, _TERRAIN_SIDE - n) for n in terrain.shape], "symmetric")
    centres = np.random.default_rng(0).integers(10, _TERRAIN_SIDE - 11, (2, 2 if quick else 28))
    gaps = np.zeros(terrain.shape, bool)
    gaps[tuple(centres)] = True
    return _hiding(xr.DataArray(terrain, dims=("y", "x")), binary_dilation(gaps, iterations=3))


def _many_series(folder: Path, quick: bool) -> Job:
    rng = np.random.default_rng(0)
    shape = 60, 3 if quick else 200
    values = 3 * gaussian_filter1d(rng.normal(size=shape), 3, 0) + 0.2 * rng.normal(size=shape)
    coords = {"time": pd.date_range("2021", periods=shape[0]), "series": np.arange(shape[1])}
    job = _hiding(xr.DataArray(values, coords), rng.random(shape) < 0.2)
    return job._replace(flags=("--each", "series"))


def _half_of_wind(folder: Path, quick: bool) -> Job:
    data, truth = load("wind", folder, quick)
    whole = data[VARIABLES["wind"]].fillna(truth)
    return _hiding(whole, clouds(whole.shape, 0.5, np.random.default_rng(0)))


def _data_set(name: str, folder: Path, quick: bool) -> Job:
    return Job(*load(name, folder, quick), VARIABLES[name])


def _heaton_tiled(folder: Path, quick: bool) -> Job:
    return Job(*enlarged("heaton", folder, {"lat": 1000, "lon": 1500}), VARIABLES["heaton"])


def _paper_model(name: str, folder: Path, quick: bool) -> Job:
    options = paper_options(name) | ({"draws": 8, "warmup": 4} if quick else {})
    flags = tuple(f"{flag(option)}={value}" for option, value in options.items())
    return _data_set(name, folder, quick)._replace(flags=flags)


JOBS: dict[str, Callable[[Path, bool], Job]] = {
    "cube": lambda folder, quick: cube(),
    "smooth_cube": lambda folder, quick: field((14, 16, 18), 3, 0),
    **{name: partial(_data_set, name) for name in VARIABLES},
    "half_of_wind": _half_of_wind,
    "many_series": _many_series,
    "voids": voids,
    "heaton_tiled": _heaton_tiled,
    **{f"{name}_by_paper": partial(_paper_model, name) for name in PAPER_SETTINGS},
}
