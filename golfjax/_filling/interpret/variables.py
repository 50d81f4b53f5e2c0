"""Finding variables: the one to fill, those that options name, and those that describe it."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from ..names import is_flag_name
from ..notes import Notes, listed
from ..options import Options, as_list
from .values import is_named_as_classes

# The CF attributes that name variables which describe the grid.
REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")
_MOST_FLAGS = 12
_PROJECTION_ATTRIBUTES = {"crs_wkt", "spatial_ref", "grid_mapping_name"}


def find(dataset: xr.Dataset, name: str) -> str | None:
    """The name in a flattened dataset of a variable given as NAME or GROUP/NAME."""
    if name in dataset.variables:
        return name
    home = dataset.encoding.get("group", "")
    tail = "/" + name.lstrip("/.")
    paths = {str(k): f"/{k}" if "/" in str(k) else f"/{home}/{k}" for k in dataset.variables}
    found = [key for key, path in paths.items() if path.endswith(tail)]
    return found[0] if len(found) == 1 else None


def arrays_of(dataset: xr.Dataset, names: Iterable[Any] | None = None) -> list[xr.DataArray]:
    """`dataset[name]` looks at every variable, which in a wide table would be quadratic."""
    frame = dataset.coords.to_dataset()
    return [
        (frame if name in frame.variables else frame.assign({name: dataset.variables[name]}))[name]
        for name in (dataset.data_vars if names is None else names)
    ]


def _found(dataset: xr.Dataset, name: str, role: str) -> str:
    if (found := find(dataset, name)) is None:
        known = listed(list(map(str, dataset.data_vars)), 40)
        raise ValueError(f"There is no variable {name!r} for {role}. The variables are: {known}.")
    return found


def lookup(dataset: xr.Dataset, name: str, role: str) -> xr.DataArray:
    return dataset[_found(dataset, name, role)]


def referenced(variable: xr.Variable, key: str) -> list[str]:
    """The names in an attribute. Only in a grid mapping is a word before a colon one of them."""
    text = str(variable.attrs.get(key, variable.encoding.get(key, "")))
    words = re.findall(r"[^\s:]+:?", text)
    return [word.rstrip(":") for word in words if key == "grid_mapping" or not word.endswith(":")]


def _loose_mappings(dataset: xr.Dataset) -> list[str]:
    """Arithmetic in xarray drops the attribute, but keeps the projection."""
    scalars = ((k, v) for k, v in dataset.variables.items() if v.size == 1)
    found = [str(k) for k, v in scalars if v.attrs.keys() & _PROJECTION_ATTRIBUTES]
    return found if len(found) == 1 else []


def _named_mappings(dataset: xr.Dataset, name: str) -> dict[str, list[str]]:
    variable = dataset.variables[name]
    mappings = {}
    text = str(variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping", "")))
    for mapping, rest in re.findall(r"([^\s:]+):?((?:\s*\b[^\s:]+(?=\s|$))*)", text):
        if found := find(dataset, mapping):
            mappings[found] = rest.split()
    return mappings


def grid_mappings(dataset: xr.Dataset, name: str) -> dict[str, list[str]]:
    """The projections of a variable, each with the coordinates that it is said to apply to."""
    return _named_mappings(dataset, name) or {loose: [] for loose in _loose_mappings(dataset)}


def companions(dataset: xr.Dataset) -> set[str]:
    """Variables that describe the grid, such as cell bounds and map projections."""
    variables = dataset.variables
    names = (name for v in variables.values() for key in REFERENCES for name in referenced(v, key))
    return {found for name in names if (found := find(dataset, name))} | {*_loose_mappings(dataset)}


def ancillaries(dataset: xr.Dataset, name: str) -> list[str]:
    found = (find(dataset, n) for n in referenced(dataset.variables[name], "ancillary_variables"))
    return [other for other in found if other and other != name]


def is_flag(array: xr.DataArray) -> bool:
    """Whether it lists several flags and has no packing or units to show that it measures too."""
    declared = array.encoding | array.attrs
    measures = "scale_factor" in declared or str(declared.get("units", "1")) not in ("1", "")
    return "flag_masks" in declared or ("flag_values" in declared and not measures)


def candidates(dataset: xr.Dataset, options: Options) -> list[str]:
    """The numeric variables with the most dimensions that have no other part to play."""
    named = (find(dataset, given) for given in options.companions if isinstance(given, str))
    linked = (other for name in dataset.data_vars for other in ancillaries(dataset, str(name)))
    taken = {*companions(dataset), *named, *linked}
    numeric = [
        array
        for array in arrays_of(dataset)
        if array.name not in taken
        and array.dtype.kind in "fiub"
        and not array.encoding.get("borrowed")
        and not str(array.attrs.get("cf_role")).endswith("connectivity")
    ]
    most = max((array.ndim for array in numeric), default=0)
    numeric = [array for array in numeric if array.ndim == most]
    return [str(array.name) for array in [a for a in numeric if not is_flag(a)] or numeric]


def _is_flag_column(array: xr.DataArray) -> bool:
    return is_flag_name(array.name) and len(np.unique(array.values)) <= _MOST_FLAGS


def _without_codes(dataset: xr.Dataset, names: list[str], notes: Notes) -> list[str]:
    """Among the columns of a table, one of codes need not stop the others."""
    columns = arrays_of(dataset, names)
    named = (own for own in columns if is_named_as_classes(own) or _is_flag_column(own))
    codes = [str(own.name) for own in named if not (own % 1).sum()]
    if 0 < len(codes) < len(names):
        notes.say(f"These columns are categorical, and not filled: {listed(codes)}.")
        return [name for name in names if name not in codes]
    return names


def choose_variables(dataset: xr.Dataset, options: Options, notes: Notes) -> list[str]:
    """Several only if they were asked for, or are the columns of a table."""
    usual = candidates(dataset, options)
    if dataset.encoding.get("is_table") and not options.var:
        usual = _without_codes(dataset, usual, notes)
    names = options.matching([*usual, *(n for n in as_list(options.var) if n in dataset)]) or usual
    if not names:
        raise ValueError(
            "There is no numeric variable to fill. Give values as well as their coordinates."
        )
    if len(names) > 1 and not (options.var or dataset.encoding.get("is_table")):
        raise ValueError(f"Choose the variable to fill with --var ({', '.join(names)}).")
    first, *others = arrays = arrays_of(dataset, [_found(dataset, n, "--var") for n in names])
    if first.ndim == 0 or first.size == 0:
        raise ValueError(
            f"{names[0]!r} has shape {first.shape}, so there is no grid to fill. Check --var."
        )
    for other in others:
        if set(other.dims) != set(first.dims):
            raise ValueError(
                f"{first.name!r} has the dimensions {first.dims} and {other.name!r} has "
                f"{other.dims}. Fill them apart, or give the smaller as a --covariate."
            )
    return list(dict.fromkeys(str(array.name) for array in arrays))
