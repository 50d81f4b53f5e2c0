"""Finding the variable to fill, and its mask and covariates, in what the user gave."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..options import as_list
from ..read.source import Source, plain_array
from .axes import ROUNDING
from .values import measurements


def _lookup(dataset: xr.Dataset, name: str, role: str) -> xr.DataArray:
    if name not in dataset.variables:
        known = ", ".join(map(str, dataset.data_vars))
        raise ValueError(f"There is no variable {name!r} for {role}. The variables are: {known}.")
    return dataset[name]


def companions(dataset: xr.Dataset) -> set[str]:
    """Variables that describe the grid: cell bounds and map projections."""
    return {
        str(source[key])
        for variable in dataset.variables.values()
        for source in (variable.attrs, variable.encoding)
        for key in ("bounds", "climatology", "grid_mapping")
        if key in source and str(source[key]) in dataset.variables
    }


def choose_variable(dataset: xr.Dataset, var: str | None = None, *others: Any) -> xr.DataArray:
    """`others` are masks and covariates, which are not candidates."""
    if var is None:
        taken = companions(dataset) | {
            o for given in others for o in as_list(given) if isinstance(o, str)
        }
        numeric = [
            v for k, v in dataset.data_vars.items() if k not in taken and v.dtype.kind in "fiub"
        ]
        most = max((array.ndim for array in numeric), default=0)
        names = [str(array.name) for array in numeric if array.ndim == most]
        if not names:
            raise ValueError(
                "There is no numeric variable to fill. Give values as well as their coordinates."
            )
        if len(names) > 1:
            raise ValueError(f"Choose the variable to fill with --var ({', '.join(names)}).")
        var = names[0]
    array = _lookup(dataset, var, "--var")
    if array.ndim == 0 or array.size == 0:
        raise ValueError(
            f"{var!r} has shape {array.shape}, so there is no grid to fill. Check --var."
        )
    return array


def _on_grid(source: Source, array: xr.DataArray, given: Any, role: str) -> xr.DataArray:
    """A named variable, file or array as floats, on some of the dimensions of `array`."""
    if isinstance(given, str | os.PathLike):
        file = source.others.get(str(given))
        given = _lookup(source.dataset, str(given), role) if file is None else choose_variable(file)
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
        ours, theirs = array[dim].values, given[dim].values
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
    return xr.DataArray(measurements(given), dims=given.dims, name=given.name)


def _spread(part: xr.DataArray, array: xr.DataArray) -> np.ndarray:
    return part.variable.set_dims(dict(array.sizes)).transpose(*array.dims).values


def cells_to_keep(source: Source, array: xr.DataArray, mask: Any) -> np.ndarray:
    if mask is None:
        return np.ones(array.shape, bool)
    flags = _on_grid(source, array, mask, "--mask").fillna(0)
    odd = flags.values[~np.isin(flags, (0, 1))]
    if odd.size:
        raise ValueError(
            f"The --mask holds {odd[0]:g}. It must be 1 to keep a cell and 0 to drop it."
        )
    return _spread(flags == 1, array)


def covariate_fields(
    source: Source, array: xr.DataArray, covariates: Sequence[Any], keep: np.ndarray
) -> dict[str, np.ndarray]:
    fields: dict[str, np.ndarray] = {}
    for given in covariates:
        covariate = _on_grid(source, array, given, "--covariate")
        name = str(covariate.name or f"covariate {len(fields)}")
        name += "'" * (name in fields)
        fields[name] = _spread(covariate, array)
        if not np.isfinite(fields[name][keep]).all():
            raise ValueError(
                f"The covariate {name!r} has gaps. Fill it first, or mask those cells."
            )
    return fields
