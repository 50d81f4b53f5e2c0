"""Positions that a file keeps apart from its values: on a UGRID mesh, and in CF's ragged arrays."""

import numpy as np
import xarray as xr

from ..names import is_x, is_y
from .values import companion_values


def _centres(dataset: xr.Dataset, mesh: xr.DataArray, location: str) -> dict[str, xr.Variable]:
    """As the mesh gives them, or else the means of each element's nodes."""
    given = str(mesh.attrs.get(f"{location}_coordinates", "")).split()
    if given and set(given) <= dataset.variables.keys():
        return {name: dataset.variables[name].copy() for name in given[:2]}
    links = dataset.get(str(mesh.attrs.get(f"{location}_node_connectivity")))
    if links is None:
        return {}
    links = links.transpose(mesh.attrs.get(f"{location}_dimension", links.dims[0]), ...)
    nodes = companion_values(links) - int(links.attrs.get("start_index", 0))
    is_node = nodes >= 0
    centres = {}
    for name in str(mesh.attrs["node_coordinates"]).split()[:2]:
        corners = companion_values(dataset[name])[np.where(is_node, nodes, 0).astype(int)]
        attrs = {k: v for k, v in dataset[name].attrs.items() if k in ("units", "standard_name")}
        centres[f"{name}_{location}"] = xr.Variable(
            links.dims[0], corners.mean(1, where=is_node), attrs
        )
    return centres


def _on_mesh(dataset: xr.Dataset) -> xr.Dataset:
    owners = {
        (v.attrs.get("mesh"), v.attrs.get("location"))
        for v in dataset.variables.values()
        if "mesh" in v.attrs
    }
    for mesh, location in sorted(own for own in owners if own[0] in dataset.variables and own[1]):
        centres = _centres(dataset, dataset[mesh], str(location))
        for centre, axis in zip(centres.values(), "XY", strict=False):
            centre.attrs.setdefault("axis", axis)
        dataset = dataset.drop_vars(centres, errors="ignore").assign_coords(centres)
    return dataset


def _owners(dataset: xr.Dataset) -> list[tuple[str, xr.Variable]]:
    """For each level of a ragged array, the dimension of its instances and that of each sample."""
    found = []
    for variable in dataset.variables.values():
        if (samples := variable.attrs.get("sample_dimension")) in dataset.dims:
            counts = variable.values.astype(int)
            if counts.min() < 0 or counts.sum() != dataset.sizes[samples]:
                raise ValueError(
                    f"The counts of this ragged array add up to {counts.sum():,}, but {samples!r} "
                    f"has {dataset.sizes[samples]:,} entries. Correct them."
                )
            index = xr.Variable(samples, np.repeat(np.arange(len(counts)), counts))
            found.append((str(variable.dims[0]), index))
        elif (instances := variable.attrs.get("instance_dimension")) in dataset.dims:
            found.insert(
                0, (str(instances), xr.Variable(variable.dims, variable.values.astype(int)))
            )
    return found


def _unragged(dataset: xr.Dataset) -> xr.Dataset:
    """Each sample gets the position of its station or profile."""
    owners = _owners(dataset)
    if not owners:
        return dataset
    layout = ("sample_dimension", "instance_dimension")
    dataset = dataset.drop_vars(
        [k for k, v in dataset.variables.items() if v.attrs.keys() & layout]
    )
    for dim, index in owners:
        own = [name for name, variable in dataset.variables.items() if variable.dims == (dim,)]
        dataset = (
            dataset.set_coords(own)
            .drop_indexes(dim, errors="ignore")
            .isel({dim: index}, missing_dims="ignore")
        )
    [samples] = owners[-1][1].dims
    along = [dataset[name] for name, v in dataset.variables.items() if v.dims == (samples,)]
    if not (any(map(is_x, along)) and any(map(is_y, along))):
        raise ValueError(
            "This ragged array has no positions, so its series cannot be told apart. Save it with "
            "a dimension for its stations."
        )
    places = [
        own.name for own in along if is_x(own) or is_y(own) or own.attrs.get("axis") in ("Z", "T")
    ]
    dataset = dataset.set_coords(places)
    dataset.encoding["is_points"] = True
    return dataset


def with_places(dataset: xr.Dataset) -> xr.Dataset:
    return _unragged(_on_mesh(dataset))
