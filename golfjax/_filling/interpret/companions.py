"""Masks and covariates, on the grid of the variable to fill."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..._estimator.scene import ROUNDING
from ..notes import Notes, listed
from ..options import Options
from ..read.source import plain_array
from .regridding import is_measured, regridded, with_our_names
from .values import companion_values, without_markers
from .variables import choose_variables, lookup

Files = Mapping[str, xr.Dataset]

# What may be regridded, and whether smoothly.
_ARE_SMOOTH = {"--covariate": True, "--mask": False, "--regions": False}


def _as_array(dataset: xr.Dataset, files: Files, given: Any, role: str) -> xr.DataArray:
    if isinstance(given, str | os.PathLike):
        file = files.get(str(given))
        if file is None:
            return lookup(dataset, str(given), role)
        return file[choose_variables(file, Options(), Notes())[0]]
    return given if isinstance(given, xr.DataArray) else xr.DataArray(plain_array(given))


def _in_our_order(given: xr.DataArray, ours: xr.DataArray) -> xr.DataArray | None:
    """None if its coordinates are others."""
    [dim] = ours.dims
    if given.sizes[dim] != ours.size:
        return None
    if np.array_equal(ours.values, given[dim].values):
        return given
    given = given.isel({dim: np.argsort(given[dim].values)[np.argsort(np.argsort(ours.values))]})
    theirs = given[dim].values
    if ours.dtype.kind == theirs.dtype.kind == "f" and ours.size > 1:
        slack = ROUNDING * np.ptp(ours.values) / (ours.size - 1)
        return given if np.abs(ours.values - theirs).max() <= slack else None
    return given if np.array_equal(ours.values, theirs) else None


def aligned(
    dataset: xr.Dataset,
    files: Files,
    array: xr.DataArray,
    given: Any,
    role: str,
    notes: Notes | None = None,
) -> xr.DataArray:
    """A named variable, file or array, on some of the dimensions of `array`.

    It stays lazy unless it is on another grid.
    """
    given = _as_array(dataset, files, given, role)
    if not given.coords and all(str(dim).startswith("dim_") for dim in given.dims):
        names = array.dims[::-1]
        given = xr.DataArray(given.data, dims=(*names, *given.dims)[: given.ndim][::-1])
    given = given.squeeze([dim for dim, size in given.sizes.items() if size == 1], drop=True)
    given = with_our_names(given, array)
    others = []
    for dim in (dim for dim in given.indexes if dim in array.indexes):
        if (ordered := _in_our_order(given, array[dim])) is not None:
            given = ordered
        elif role in _ARE_SMOOTH and is_measured(array[dim]):
            others.append(dim)
        else:
            raise ValueError(
                f"The {role} has other {dim!r} coordinates. Give one on the same grid."
            )
    if any(array.sizes.get(dim) != size for dim, size in given.sizes.items() if dim not in others):
        raise ValueError(
            f"The {role} has shape {dict(given.sizes)}, but {array.name!r} has "
            f"{dict(array.sizes)}. Give one on the same grid."
        )
    if not others:
        return given
    how = "cubic splines" if _ARE_SMOOTH[role] else "its nearest cells"
    (notes or Notes()).say(
        f"The {role} is regridded along {listed(list(map(str, others)))}, by {how}."
    )
    values = xr.DataArray(companion_values(given), given.coords, given.dims, given.name)
    return regridded(values, array, others, role, _ARE_SMOOTH[role])


def on_grid(
    dataset: xr.Dataset,
    files: Files,
    array: xr.DataArray,
    given: Any,
    role: str,
    notes: Notes | None = None,
) -> xr.DataArray:
    """The same as floats."""
    given = aligned(dataset, files, array, given, role, notes)
    return xr.DataArray(companion_values(given), dims=given.dims, name=given.name)


def spread(part: xr.DataArray, array: xr.DataArray) -> np.ndarray:
    return part.variable.set_dims(dict(array.sizes)).transpose(*array.dims).values


def cells_to_keep(
    dataset: xr.Dataset, files: Files, array: xr.DataArray, mask: Any, notes: Notes | None = None
) -> np.ndarray:
    if mask is None:
        return np.ones(array.shape, bool)
    flags = on_grid(dataset, files, array, mask, "--mask", notes).fillna(0)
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
    options: Options,
    notes: Notes,
) -> dict[str, np.ndarray]:
    """With NaN in their gaps."""
    fields: dict[str, np.ndarray] = {}
    for given in covariates:
        covariate = on_grid(dataset, files, array, given, "--covariate", notes)
        name = str(covariate.name or f"covariate {len(fields)}")
        name += "'" * (name in fields)
        values = without_markers(name, covariate.values, options, notes)
        fields[name] = spread(covariate.copy(data=values), array)
    return fields
