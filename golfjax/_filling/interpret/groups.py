"""One flat dataset from a file with groups."""

import fnmatch
import posixpath

import xarray as xr

from ..names import is_latitude, is_longitude
from ..options import Options, as_list
from ..read.files import Groups
from .variables import candidates


def _home(groups: Groups, options: Options) -> str:
    """The group of the variable to fill."""
    if not options.var:
        found = {path: candidates(group, options) for path, group in groups.items()}
        most = max((groups[path][n].ndim for path in found for n in found[path]), default=0)
        paths = [p for p, names in found.items() if names and groups[p][names[0]].ndim == most]
    else:
        folder, name = posixpath.split(as_list(options.var)[0].strip("/"))
        found = {
            path: [name]
            for path, group in groups.items()
            if name in group.variables or fnmatch.filter(map(str, group.data_vars), name)
        }
        paths = [path for path in found if not folder or f"/{path}".endswith(f"/{folder}")]
    if len(paths) == 1 or "" in paths:
        return min(paths)
    choices = [posixpath.join(path, name) for path in paths for name in found[path]]
    everything = [posixpath.join(p, str(n)) for p, group in groups.items() for n in group.data_vars]
    problem = "Choose the variable to fill" if paths else "Found no such variable. Choose one"
    raise ValueError(f"{problem} with --var ({', '.join(choices or everything)}).")


def flatten(groups: Groups, options: Options) -> xr.Dataset:
    """The variable's group, with whatever the others have on the same grid.

    Coordinates and inherited variables keep their plain names. The rest are called GROUP/NAME.
    """
    home = next(iter(groups)) if len(groups) == 1 else _home(groups, options)
    dataset = groups[home].copy()
    dataset.encoding |= {"group": home}
    # The nearest definition of a name wins, so the group's own ancestors come first.
    others = sorted(
        set(groups) - {home},
        key=lambda p: (not f"{home}/".startswith(f"{p}/".lstrip("/")), -len(p), p),
    )
    for path in others:
        group = groups[path]
        is_ancestor = f"{home}/".startswith(f"{path}/".lstrip("/"))
        clashes = {
            dim
            for dim, size in group.sizes.items()
            if dataset.sizes.get(dim, size) != size
            or (
                dim in group.indexes
                and dim in dataset.indexes
                and not group[dim].variable.equals(dataset[dim].variable)
            )
        }
        for name in map(str, group.variables):
            array = group[name]
            on_grid = set(array.dims) <= set(groups[home].dims)
            is_place = is_latitude(array) or is_longitude(array) or name in group.indexes
            if clashes & set(array.dims) or not (
                on_grid or (is_ancestor and name not in group.coords)
            ):
                continue
            if is_place or (is_ancestor and name in group.coords):
                if name not in dataset.variables:
                    dataset.coords[name] = array.variable
            else:
                key = f"{path}/{name}" if name in dataset.variables or not is_ancestor else name
                dataset[key] = array.variable.copy(deep=False)
                dataset[key].encoding["borrowed"] = True
        if is_ancestor:
            dataset.attrs = group.attrs | dataset.attrs
    return dataset
