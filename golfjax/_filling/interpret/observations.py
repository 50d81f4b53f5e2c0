"""The data of one fill, loaded and checked."""

import dataclasses
import itertools
import os
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .. import phrases
from ..memory import check_memory
from ..notes import Notes
from ..options import Options, as_list
from ..read.files import Groups
from ..read.source import Source
from .ancillary import declared_error, mention_flags
from .axes import describe_axis
from .companions import Files, covariate_fields
from .coordinates import decode_coordinates, with_positions
from .groups import flatten
from .measurements import measure
from .quantity import Quantity
from .series import join, series_sizes
from .sites import describe_sites
from .variables import choose_variables, find


@dataclasses.dataclass(frozen=True)
class Observations:
    """The `quantities` to fill share one grid. `choices` is the record for the output.

    `dataset` is the input around them, and `stored_times` are its times as the file had them.
    With `sites`, the quantities are one thing measured at those places.
    """

    dataset: xr.Dataset
    quantities: list[Quantity]
    covariates: dict[str, np.ndarray]
    sites: xr.Dataset | None
    each: tuple[str, ...]
    choices: dict[str, Any]
    stored_times: dict[Hashable, xr.Variable]
    fit: xr.Dataset | None
    notes: Notes

    @property
    def array(self) -> xr.DataArray:
        """The first quantity's."""
        return self.quantities[0].array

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


@dataclasses.dataclass(frozen=True)
class Opened:
    """The input as one lazy dataset. `names` are to be filled, and `files` are named by options."""

    dataset: xr.Dataset
    names: list[str]
    stored_times: dict[Hashable, xr.Variable]
    files: Files


def open_input(source: Source, options: Options) -> Opened:
    decoded = {path: _decoded(groups, options) for path, groups in source.files.items()}
    dataset, stored_times = next(iter(decoded.values()))
    names = choose_variables(dataset, options)
    for option in ("bounds", "circular", "error"):
        for name in phrases.by_name(getattr(options, option)).keys() - {None, *names}:
            raise ValueError(
                f"--{option} names {name!r}, which is not filled. Choose from {names}."
            )
    for name in names if options.quality is None else ():
        mention_flags(dataset, name, source.notes)
    if len(decoded) > 1:
        series = {path: dataset for path, (dataset, _) in decoded.items() if path}
        dim, sizes = series_sizes(series, names[0])
        check_memory(sizes, options.max_memory, each=tuple(as_list(options.each)), along=dim)
        named = [find(dataset, given) for given in options.companions if isinstance(given, str)]
        errors = [declared_error(dataset, name) for name in names if options.error is None]
        others = list(filter(None, named + errors))
        dataset, stored_times = join(series, names, others, source.notes), {}
    files = {path: _decoded(groups, Options())[0] for path, groups in source.others.items()}
    return Opened(dataset, names, stored_times, files)


def _check_size(opened: Opened, each: tuple[str, ...], options: Options) -> None:
    array = opened.dataset[opened.names[0]]
    for dim in set(each) - set(array.dims):
        raise ValueError(f"--each {dim!r} is not a dimension. Choose from {list(array.dims)}.")
    times = (d for d in array.dims if d not in each and describe_axis(array, d).is_time)
    along = options.along or next(times, None)
    sizes = dict(array.sizes) | ({"variable": len(opened.names)} if opened.names[1:] else {})
    check_memory(sizes, options.max_memory, each=each, along=along, ensemble=options.ensemble)


def _recorded(given: Any) -> Any:
    """A file by its name, and an array by the fact that there was one."""
    if isinstance(given, str | os.PathLike):
        return os.path.basename(given)
    return given if given is None or isinstance(given, int | float | np.number) else True


def interpret(source: Source, options: Options) -> Observations:
    opened, each = open_input(source, options), tuple(dict.fromkeys(as_list(options.each)))
    _check_size(opened, each, options)
    dataset, names, asked = opened.dataset, opened.names, as_list(options.covariate)
    notes, dims = {name: Notes() for name in names}, dataset[names[0]].dims
    quantities = [
        measure(dataset, opened.files, dataset[name].transpose(*dims), options, notes[name])
        for name in names
    ]
    source.notes.merge(notes)
    if not any(quantity.array.count() for quantity in quantities):
        raise ValueError(f"{names[0]!r} has no observations. Check --var, --mask and --nodata.")
    sites = None
    if source.sites is not None:
        if len(names) < 2:
            raise ValueError(
                "--sites places the columns of a wide table. Fill several, or drop it."
            )
        gridded = [given for given in asked if not isinstance(given, str) or find(dataset, given)]
        own = [given for given in asked if isinstance(given, str) and not find(dataset, given)]
        sites, asked = describe_sites(source.sites, names, own, source.notes), gridded
    keep = np.any([quantity.keep for quantity in quantities], 0)
    covariates = covariate_fields(dataset, opened.files, quantities[0].array, asked, keep)
    errors = {name: _recorded(given) for name, given in phrases.by_name(options.error).items()}
    choices = {
        "var": names[0] if len(names) == 1 else names,
        "mask": _recorded(options.mask),
        "covariate": list(covariates),
        "nodata": [str(marker) for marker in as_list(options.nodata)],
        "each": list(each),
        "error": [f"{name}={given}" if name else str(given) for name, given in errors.items()],
    }
    rest = each, choices, opened.stored_times, source.fit, source.notes
    return Observations(dataset, quantities, covariates, sites, *rest)
