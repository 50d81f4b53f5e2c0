"""One variable, loaded: which cells are measurements, which are wanted, and what they mean."""

import numpy as np
import xarray as xr

from .. import phrases
from ..notes import Notes
from ..options import Options, as_list
from .ancillary import accepted_cells, declared_error, stated_errors
from .companions import Files, cells_to_keep
from .packing import unpack
from .quantity import Quantity, bound_tolerance, check_bounds, declared_bounds, declared_period
from .reach import ever_observed, within_reach
from .values import check_measurements, screen, tally
from .variables import find


def _meaning(
    array: xr.DataArray, options: Options, notes: Notes
) -> tuple[phrases.Bounds, float | None]:
    """The bounds and the period: as given, or else as the metadata suggest."""
    name, tolerance = str(array.name), bound_tolerance(array)
    bounds, period = (
        phrases.for_variable(given, name) for given in (options.bounds, options.circular)
    )
    may_infer = options.fit is None and bool(array.count())
    limits = phrases.UNBOUNDED if bounds is None else phrases.bounds(bounds)
    if period is not None:
        period = phrases.period(period)
    elif may_infer and limits == phrases.UNBOUNDED and options.transform not in ("log", "sqrt"):
        period = declared_period(array, notes)
    if period and (limits != phrases.UNBOUNDED or options.transform in ("log", "sqrt")):
        raise ValueError(
            f"An angle has no bounds and no transform. Drop them or --circular for {name!r}."
        )
    check_bounds(array, limits, tolerance)
    if bounds is None and may_infer and not period:
        limits = declared_bounds(array, tolerance, notes)
    return limits, period


def measure(
    dataset: xr.Dataset, files: Files, stored: xr.DataArray, options: Options, notes: Notes
) -> Quantity:
    name, mask = str(stored.name), options.mask
    try:
        array = unpack(stored).compute()
    except (OSError, RuntimeError) as error:
        raise ValueError(
            f"{name!r} cannot be read ({error}). Get a complete copy of the file."
        ) from error
    only_observed = (
        isinstance(mask, str) and mask == "observed" and not (find(dataset, mask) or mask in files)
    )
    keep = cells_to_keep(dataset, files, array, None if only_observed else mask)
    values = np.where(keep, array.values, np.nan)
    values, coded = screen(array, *tally(values), as_list(options.nodata), notes).apply(values)
    array, keep = array.copy(data=values), keep & ~coded
    if options.quality is not None:
        values[~accepted_cells(dataset, array, phrases.quality(options.quality), notes)] = np.nan
    check_measurements(name, values)
    if only_observed:
        keep = keep & ever_observed(array, options)
    if options.max_gap is not None:
        reached = within_reach(array, phrases.gap_limits(options.max_gap), options)
        notes.say(f"{name} stays missing in {np.sum(keep & ~reached):,} cells, by --max-gap.")
        keep = keep & reached
    given = phrases.for_variable(options.error, name)
    given = declared_error(dataset, name) if given is None else phrases.error(given)
    errors = None if given is None else stated_errors(dataset, files, array, given, notes)
    return Quantity(array, keep, errors, *_meaning(array, options, notes), bound_tolerance(array))
