"""The data of one job, loaded and checked."""

import dataclasses
import itertools
import os
from typing import Any

import numpy as np
import xarray as xr

from ..memory import check_memory
from ..options import Options, as_list
from ..read.source import Source
from .axes import describe_axis
from .values import check_measurements, measurements
from .variables import cells_to_keep, choose_variable, covariate_fields


@dataclasses.dataclass(frozen=True)
class Observations:
    """`array` has NaN in its gaps and outside `keep`. `choices` is the record for the output."""

    source: Source
    array: xr.DataArray
    keep: np.ndarray
    covariates: dict[str, np.ndarray]
    each: tuple[str, ...]
    choices: dict[str, Any]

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


def interpret(source: Source, options: Options) -> Observations:
    mask, covariate, markers = options.mask, options.covariate, as_list(options.nodata)
    array = choose_variable(source.dataset, options.var, [mask], covariate)
    name, each = str(array.name), tuple(dict.fromkeys(as_list(options.each)))
    for dim in set(each) - set(array.dims):
        raise ValueError(f"--each {dim!r} is not a dimension. Choose from {list(array.dims)}.")
    times = (d for d in array.dims if d not in each and describe_axis(array, d).is_time)
    along = options.along or next(times, None)
    check_memory(array.sizes, options.max_memory, each=each, along=along, ensemble=options.ensemble)
    try:
        values = measurements(array, markers)
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"{name!r} cannot be read ({error}). Get a complete copy of the file."
        ) from error
    keep = cells_to_keep(source, array, mask)
    values[~keep] = np.nan
    check_measurements(name, values, look_for_sentinels=not np.isnan(markers).any())
    covariates = covariate_fields(source, array, as_list(covariate), keep)
    choices = {
        "var": name,
        "mask": os.path.basename(mask)
        if isinstance(mask, str | os.PathLike)
        else mask is not None or None,
        "covariate": list(covariates),
        "nodata": [str(marker) for marker in markers],
        "each": list(each),
    }
    return Observations(source, array.copy(data=values), keep, covariates, each, choices)
