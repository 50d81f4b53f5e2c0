"""The data of one fill, loaded and checked."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from .. import phrases
from ..locks import alone_with_netcdf
from ..memory import check_shape
from ..names import limit_names
from ..notes import Notes, listed
from ..options import Options, as_list
from ..read.files import Groups
from ..read.source import Source
from ..read.tables.origin import Origin
from ..secrets import file_name
from .ancillary import declared_error, mention_flags
from .companions import Files, covariate_fields
from .coordinates import decode_coordinates, with_positions
from .groups import flatten
from .measurements import measure
from .places import with_places
from .quantity import Quantity
from .series import join
from .sites import describe_sites
from .time_axis import extended, on_time_axis
from .totals import with_direction
from .variables import arrays_of, choose_variables, find


@dataclasses.dataclass(frozen=True)
class Observations:
    """The `quantities` to fill share one grid. `choices` is the record for the output.

    `dataset` is the input around them, and `stored_times` are its times as the file had them.
    With `sites`, the quantities are one thing measured at those places. A table has an `origin`.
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
    origin: Origin | None = None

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
    dataset = flatten(groups, options)
    for variable in dataset.variables.values():
        check_shape(variable.shape)
    return decode_coordinates(with_positions(with_places(dataset)))


@dataclasses.dataclass(frozen=True)
class Opened:
    """The input as one lazy dataset. `names` are to be filled, and `files` are named by options.

    `covariates` are those on the grid, as the options give them.
    """

    dataset: xr.Dataset
    names: list[str]
    covariates: list[Any]
    sites: xr.Dataset | None
    each: tuple[str, ...]
    stored_times: dict[Hashable, xr.Variable]
    files: Files
    fit: xr.Dataset | None
    notes: Notes
    origin: Origin | None = None

    @functools.cached_property
    def arrays(self) -> list[xr.DataArray]:
        """As stored, with their dimensions in one order."""
        dims = self.dataset[self.names[0]].dims
        return [array.transpose(*dims) for array in arrays_of(self.dataset, self.names)]


def _sites_and_covariates(
    source: Source, dataset: xr.Dataset, names: list[str], options: Options
) -> tuple[xr.Dataset | None, list[Any]]:
    asked = as_list(options.covariate)
    if source.sites is None:
        return None, asked
    if len(names) < 2:
        raise ValueError("--sites places the columns of a wide table. Fill several, or drop it.")
    gridded = [given for given in asked if not isinstance(given, str) or find(dataset, given)]
    own = [given for given in asked if isinstance(given, str) and not find(dataset, given)]
    return describe_sites(source.sites, names, own, source.notes), gridded


@alone_with_netcdf()
def open_input(source: Source, options: Options) -> Opened:
    decoded = {path: _decoded(groups, options) for path, groups in source.files.items()}
    dataset, stored_times = next(iter(decoded.values()))
    origin = dataset.encoding.pop("origin", None) if len(decoded) == 1 else None
    names = choose_variables(dataset, options, source.notes)
    for option in ("bounds", "circular", "error", "monotone", "nodata"):
        read = phrases.markers if option == "nodata" else phrases.by_name
        marked = [given for given in as_list(options.covariate) if isinstance(given, str)]
        known = {None, *names, *marked * (option == "nodata")}
        for name in read(getattr(options, option)).keys() - known:
            raise ValueError(
                f"--{option} names {name!r}, which is not filled. Choose from {names}."
            )
    if options.quality is None:
        mention_flags(dataset, names, source.notes)
    others = named_variables(dataset, names, options)[len(names) :]
    if len(decoded) > 1:
        series = {path: dataset for path, (dataset, _) in decoded.items() if path}
        dataset = join(series, names, others, source.notes)
        stored_times = {}
    each = tuple(dict.fromkeys(as_list(options.each)))
    dims = dataset[names[0]].dims
    for dim in set(each) - set(dims):
        raise ValueError(f"--each {dim!r} is not a dimension. Choose from {list(dims)}.")
    files = {path: _decoded(groups, Options())[0] for path, groups in source.others.items()}
    on_steps = on_time_axis(dataset, files, names, others, options, source.notes)
    if options.forecast is not None:
        on_steps = extended(on_steps, names, others, options, source.fit)
    if on_steps is not dataset:
        dataset = on_steps
        stored_times = {}
    sites, covariates = _sites_and_covariates(source, dataset, names, options)
    return Opened(
        dataset=dataset,
        names=names,
        covariates=covariates,
        sites=sites,
        each=each,
        stored_times=stored_times,
        files=files,
        fit=source.fit,
        notes=source.notes,
        origin=origin,
    )


def named_variables(dataset: xr.Dataset, names: list[str], options: Options) -> list[str]:
    """Those to fill, and the others of the dataset that a fill reads."""
    named = [find(dataset, given) for given in options.companions if isinstance(given, str)]
    errors = [declared_error(dataset, name) for name in names]
    limits = [own for name in names for own in limit_names(name) if own in dataset.variables]
    return list(dict.fromkeys(filter(None, [*names, *named, *errors, *limits])))


def _recorded(given: Any) -> Any:
    """A file by its name, and an array by the fact that there was one."""
    if isinstance(given, str | os.PathLike):
        return file_name(given)
    return given if given is None or isinstance(given, int | float | np.number) else True


def record_choices(opened: Opened, covariates: Iterable[str], options: Options) -> dict[str, Any]:
    errors = {name: _recorded(given) for name, given in phrases.by_name(options.error).items()}
    return {
        "var": opened.names if opened.names[1:] else opened.names[0],
        "mask": _recorded(options.mask),
        "regions": _recorded(options.regions),
        "combine": list(map(_recorded, as_list(options.combine))),
        "grid": list(map(_recorded, options.grid_templates)) or options.grid,
        "covariate": list(covariates),
        "nodata": [str(marker) for marker in as_list(options.nodata)],
        "each": list(opened.each),
        "error": [f"{name}={given}" if name else str(given) for name, given in errors.items()],
    }


def check_observed(name: str, is_observed: bool) -> None:
    if not is_observed:
        raise ValueError(f"{name!r} has no observations. Check --var, --mask and --nodata.")


def observations_of(
    opened: Opened,
    quantities: list[Quantity],
    covariates: dict[str, np.ndarray],
    choices: dict[str, Any],
) -> Observations:
    return Observations(
        dataset=opened.dataset,
        quantities=quantities,
        covariates=covariates,
        sites=opened.sites,
        each=opened.each,
        choices=choices,
        stored_times=opened.stored_times,
        fit=opened.fit,
        notes=opened.notes,
        origin=opened.origin,
    )


@alone_with_netcdf()
def interpret(opened: Opened, options: Options) -> Observations:
    dataset = opened.dataset
    files = opened.files
    notes = {name: Notes() for name in opened.names}
    quantities = [
        with_direction(measure(dataset, files, array, options, notes[name]), options, notes[name])
        for name, array in zip(opened.names, opened.arrays, strict=True)
    ]
    opened.notes.merge(notes)
    check_observed(opened.names[0], any(q.array.count() for q in quantities))
    keep = np.any([quantity.keep for quantity in quantities], 0)
    array = quantities[0].array
    covariates = covariate_fields(dataset, files, array, opened.covariates, options, opened.notes)
    if gappy := [name for name, field in covariates.items() if np.isnan(field[keep]).any()]:
        opened.notes.say(f"The covariates' own gaps are filled first: {listed(gappy)}.")
    choices = record_choices(opened, covariates, options)
    return observations_of(opened, quantities, covariates, choices)
