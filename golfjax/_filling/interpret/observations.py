"""The data of one fill, loaded and checked."""

import dataclasses
import itertools
import os
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..memory import check_memory
from ..notes import Notes
from ..options import Options, as_list
from ..read.files import Groups
from ..read.source import Source
from .axes import describe_axis
from .companions import cells_to_keep, covariate_fields
from .coordinates import decode_coordinates, with_positions
from .groups import flatten
from .packing import unpack
from .series import join, series_sizes
from .values import check_measurements, screen, tally
from .variables import choose_variable, find


@dataclasses.dataclass(frozen=True)
class Observations:
    """`array` has NaN in its gaps and outside `keep`. `choices` is the record for the output.

    `dataset` is the input around it, and `stored_times` are its times as the file had them.
    """

    dataset: xr.Dataset
    array: xr.DataArray
    keep: np.ndarray
    covariates: dict[str, np.ndarray]
    each: tuple[str, ...]
    choices: dict[str, Any]
    stored_times: dict[Hashable, xr.Variable]
    fit: xr.Dataset | None
    notes: Notes

    def slices(self) -> list[tuple[str, tuple[slice, ...]]]:
        """The label and index of each part that is filled on its own."""
        parts = []
        for numbers in itertools.product(*(range(self.array.sizes[dim]) for dim in self.each)):
            at = dict(zip(self.each, numbers, strict=True))
            index = tuple(
                slice(at[d], at[d] + 1) if d in at else slice(None)
                for d in map(str, self.array.dims)
            )
            parts.append(
                (", ".join(f"{d}={self.array[d].values[i]}" for d, i in at.items()), index)
            )
        return parts


def _decoded(groups: Groups, options: Options) -> tuple[xr.Dataset, dict[Hashable, xr.Variable]]:
    return decode_coordinates(with_positions(flatten(groups, options)))


def _one_dataset(source: Source, options: Options) -> tuple[xr.Dataset, str, dict]:
    """The input, the name of the variable to fill, and the stored times."""
    decoded = {path: _decoded(groups, options) for path, groups in source.files.items()}
    first, stored_times = next(iter(decoded.values()))
    name = str(choose_variable(first, options).name)
    if len(decoded) == 1:
        return first, name, stored_times
    files = {path: dataset for path, (dataset, _) in decoded.items() if path}
    dim, sizes = series_sizes(files, name)
    check_memory(sizes, options.max_memory, each=tuple(as_list(options.each)), along=dim)
    others = (find(first, given) for given in options.companions if isinstance(given, str))
    return join(files, [name, *filter(None, others)], source.notes), name, {}


def interpret(source: Source, options: Options) -> Observations:
    dataset, name, stored_times = _one_dataset(source, options)
    array, each = dataset[name], tuple(dict.fromkeys(as_list(options.each)))
    for dim in set(each) - set(array.dims):
        raise ValueError(f"--each {dim!r} is not a dimension. Choose from {list(array.dims)}.")
    times = (d for d in array.dims if d not in each and describe_axis(array, d).is_time)
    along = options.along or next(times, None)
    check_memory(array.sizes, options.max_memory, each=each, along=along, ensemble=options.ensemble)
    try:
        array = unpack(array).compute()
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"{name!r} cannot be read ({error}). Get a complete copy of the file."
        ) from error

    files = {path: _decoded(groups, Options())[0] for path, groups in source.others.items()}
    keep, markers = cells_to_keep(dataset, files, array, options.mask), as_list(options.nodata)
    values = np.where(keep, array.values, np.nan)
    values, coded = screen(array, *tally(values), markers, source.notes).apply(values)
    keep = keep & ~coded
    check_measurements(name, values)
    covariates = covariate_fields(dataset, files, array, as_list(options.covariate), keep)
    is_named = isinstance(options.mask, str | os.PathLike)
    choices = {
        "var": name,
        "mask": os.path.basename(options.mask) if is_named else options.mask is not None or None,
        "covariate": list(covariates),
        "nodata": [str(marker) for marker in markers],
        "each": list(each),
    }
    array = array.copy(data=values)
    return Observations(
        dataset, array, keep, covariates, each, choices, stored_times, source.fit, source.notes
    )
