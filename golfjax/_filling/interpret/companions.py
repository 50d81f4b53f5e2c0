"""Masks and covariates, on the grid of the variable to fill."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..._estimator.scene import ROUNDING
from ..notes import Notes
from ..options import Options
from ..read.source import plain_array
from .values import companion_values
from .variables import choose_variables, lookup

Files = Mapping[str, xr.Dataset]


def aligned(
    dataset: xr.Dataset, files: Files, array: xr.DataArray, given: Any, role: str
) -> xr.DataArray:
    """A named variable, file or array, still lazy, on some of the dimensions of `array`."""
    if isinstance(given, str | os.PathLike):
        file = files.get(str(given))
        given = (
            lookup(dataset, str(given), role)
            if file is None
            else file[choose_variables(file, Options(), Notes())[0]]
        )
    if not isinstance(given, xr.DataArray):
        given = xr.DataArray(plain_array(given))
    if not given.coords and all(str(dim).startswith("dim_") for dim in given.dims):
        names = array.dims[::-1]
        given = xr.DataArray(given.data, dims=(*names, *given.dims)[: given.ndim][::-1])
    given = given.squeeze([dim for dim, size in given.sizes.items() if size == 1], drop=True)
    if any(array.sizes.get(dim) != size for dim, size in given.sizes.items()):
        raise ValueError(
            f"The {role} has shape {dict(given.sizes)}, but {array.name!r} has "
            f"{dict(array.sizes)}. Give one on the same grid."
        )
    for dim in given.indexes.keys() & array.indexes.keys():
        ours = array[dim].values
        theirs = given[dim].values
        if np.array_equal(ours, theirs):
            continue
        given = given.isel({dim: np.argsort(theirs)[np.argsort(np.argsort(ours))]})
        theirs = given[dim].values
        if ours.dtype.kind == theirs.dtype.kind == "f" and len(ours) > 1:
            same = np.abs(ours - theirs).max() <= ROUNDING * np.ptp(ours) / (len(ours) - 1)
        else:
            same = np.array_equal(ours, theirs)
        if not same:
            raise ValueError(
                f"The {role} has other {dim!r} coordinates. Give one on the same grid."
            )
    return given


def on_grid(
    dataset: xr.Dataset, files: Files, array: xr.DataArray, given: Any, role: str
) -> xr.DataArray:
    """The same as floats."""
    given = aligned(dataset, files, array, given, role)
    return xr.DataArray(companion_values(given), dims=given.dims, name=given.name)


def spread(part: xr.DataArray, array: xr.DataArray) -> np.ndarray:
    return part.variable.set_dims(dict(array.sizes)).transpose(*array.dims).values


def cells_to_keep(dataset: xr.Dataset, files: Files, array: xr.DataArray, mask: Any) -> np.ndarray:
    if mask is None:
        return np.ones(array.shape, bool)
    flags = on_grid(dataset, files, array, mask, "--mask").fillna(0)
    for dim, absent in dataset.encoding.get("absent", {}).items():
        if dim in flags.dims:  # an absent step has no mask of its own
            flags[{dim: np.isin(array[dim], absent)}] = flags.max(dim)
    odd = flags.values[~np.isin(flags, (0, 1))]
    if odd.size:
        raise ValueError(
            f"The --mask holds {odd[0]:g}. It must be 1 to keep a cell and 0 to drop it."
        )
    return spread(flags == 1, array)


def covariate_fields(
    dataset: xr.Dataset,
    files: Files,
    array: xr.DataArray,
    covariates: Sequence[Any],
    keep: np.ndarray,
) -> dict[str, np.ndarray]:
    fields: dict[str, np.ndarray] = {}
    for given in covariates:
        covariate = on_grid(dataset, files, array, given, "--covariate")
        name = str(covariate.name or f"covariate {len(fields)}")
        name += "'" * (name in fields)
        fields[name] = spread(covariate, array)
        if not np.isfinite(fields[name][keep]).all():
            raise ValueError(
                f"The covariate {name!r} has gaps. Fill both together, with --var {array.name} "
                f"--var {name}, or mask those cells."
            )
    return fields
