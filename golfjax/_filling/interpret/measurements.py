"""One variable, loaded: which cells are measurements, which are wanted, and what they mean."""

import dataclasses
import re
import sys
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from .. import phrases
from ..names import limit_names
from ..notes import Notes
from ..options import Options
from ..secrets import without_secrets
from .ancillary import accepted_cells, declared_error, stated_errors
from .companions import Files, cells_to_keep
from .packing import unpack
from .quantity import Quantity, bound_tolerance, check_bounds, declared_bounds, declared_period
from .reach import ever_observed, within_reach
from .tallies import Tally, tally
from .values import Screen, check_measurements, companion_values, screen
from .variables import find

_DEPTH = re.compile(r"(?i)z|depth|pres(_adjusted)?")
_Data = TypeVar("_Data", xr.DataArray, xr.Dataset)


@dataclasses.dataclass(frozen=True)
class Meaning:
    """What is judged from all of a variable's values, and holds for any part of it."""

    screen: Screen
    values: Tally
    bounds: phrases.Bounds
    period: float | None
    tolerance: float


def wants_observed_sites(dataset: xr.Dataset, files: Files, options: Options) -> bool:
    is_asked = isinstance(options.mask, str) and options.mask == "observed"
    return is_asked and not (find(dataset, "observed") or "observed" in files)


def _read_errors() -> tuple[type[Exception], ...]:
    """A remote store is read through aiohttp, whose errors are its own."""
    remote = sys.modules.get("aiohttp")
    return (OSError, RuntimeError, *([remote.ClientError] if remote else []))


def loaded(data: _Data, **scheduling: Any) -> _Data:
    try:
        return data.compute(**scheduling)
    except _read_errors() as error:
        name = data.name if isinstance(data, xr.DataArray) else next(iter(data))
        raise ValueError(
            f"{name!r} cannot be read ({without_secrets(str(error))}). Get a complete copy of the "
            "file."
        ) from None


def masked(
    dataset: xr.Dataset,
    files: Files,
    stored: xr.DataArray,
    options: Options,
    notes: Notes | None = None,
) -> tuple[xr.DataArray, np.ndarray]:
    """The unpacked variable, with NaN outside the cells to keep, and those cells."""
    array = unpack(loaded(stored))
    mask = None if wants_observed_sites(dataset, files, options) else options.mask
    keep = cells_to_keep(dataset, files, array, mask, notes)
    return array.copy(data=np.where(keep, array.values, np.nan)), keep


def tally_values(dataset: xr.Dataset, array: xr.DataArray, options: Options) -> tuple[Tally, Tally]:
    """Of every cell, and of those that --quality accepts."""
    everything = tally(array.values)
    if options.quality is None:
        return everything, everything
    accepted = accepted_cells(dataset, array, phrases.quality(options.quality), Notes())
    return everything, tally(array.values[accepted])


def judge(
    array: xr.DataArray, everything: Tally, accepted: Tally, options: Options, notes: Notes
) -> Meaning:
    """The bounds and the period are as given, or else as the metadata suggest."""
    name = str(array.name)
    markers = screen(array, *everything, options.markers(name), notes)
    values = accepted.where(~np.isnan(markers.apply(accepted.distinct)[0]))
    check_measurements(name, values)
    tolerance = bound_tolerance(array, values)
    is_power = options.transform in ("log", "sqrt")
    bounds = phrases.for_variable(options.bounds, name)
    period = phrases.for_variable(options.circular, name)
    may_infer = options.fit is None and len(values.distinct) > 0
    limits = phrases.UNBOUNDED if bounds is None else phrases.bounds(bounds)
    if period is not None:
        period = phrases.period(period)
    elif may_infer and limits == phrases.UNBOUNDED and not is_power:
        period = declared_period(array, values, notes)
    if period and (limits != phrases.UNBOUNDED or is_power):
        raise ValueError(
            f"An angle has no bounds and no transform. Drop them or --circular for {name!r}."
        )
    check_bounds(name, values, limits, tolerance)
    if bounds is None and may_infer and not period:
        limits = declared_bounds(array, values, tolerance, notes)
    return Meaning(markers, values, limits, period, tolerance)


def measure(
    dataset: xr.Dataset,
    files: Files,
    stored: xr.DataArray,
    options: Options,
    notes: Notes,
    meaning: Meaning | None = None,
) -> Quantity:
    """A part of a grid comes with the `meaning` of the whole."""
    name = str(stored.name)
    array, keep = masked(dataset, files, stored, options, notes)
    everywhere = meaning.values if meaning else None
    meaning = meaning or judge(array, *tally_values(dataset, array, options), options, notes)
    values, coded = meaning.screen.apply(array.values)
    array = array.copy(data=values)
    keep = keep & ~coded
    if options.quality is not None:
        values[~accepted_cells(dataset, array, phrases.quality(options.quality), notes)] = np.nan
    if wants_observed_sites(dataset, files, options):
        keep = keep & ever_observed(array, options)
    if options.max_gap is not None:
        keep = keep & within_reach(array, phrases.gap_limits(options.max_gap), options)
        notes.say(f"{name} stays missing in gaps that are too long for --max-gap.")
    given = phrases.for_variable(options.error, name)
    given = declared_error(dataset, name) if given is None else phrases.error(given)
    errors = None if given is None else stated_errors(dataset, files, array, given, notes)
    known = meaning.bounds, meaning.period, meaning.tolerance
    limits = None
    if limit_names(name)[0] in dataset:
        limits = np.array([dataset[own].transpose(*array.dims).values for own in limit_names(name)])
        limits[:, ~np.isnan(values)] = np.nan  # another reading shares the step
    keep = keep & ~_padding(dataset, array)
    return Quantity(array, keep, errors, *known, everywhere, limits=limits)


def _padding(dataset: xr.Dataset, array: xr.DataArray) -> np.ndarray:
    """The cells after the end of each profile, which have neither a value nor a depth."""
    padding = np.zeros(array.shape, bool)
    for name, variable in dataset.variables.items() if array.ndim == 2 else ():
        is_depth = variable.attrs.get("axis") == "Z" or _DEPTH.fullmatch(str(name))
        if is_depth and name != array.name and variable.dims == array.dims:
            if variable.encoding.get("is_column") or variable.dtype.kind not in "fiu":
                continue
            is_empty = np.isnan(companion_values(dataset[name])) & np.isnan(array.values)
            padding |= np.logical_and.accumulate(is_empty[:, ::-1], 1)[:, ::-1]
    return padding
