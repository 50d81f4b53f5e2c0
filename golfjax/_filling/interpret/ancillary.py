"""Stated errors and quality flags."""

import itertools
import re

import numpy as np
import xarray as xr

from ..notes import Notes
from .companions import Files, on_grid, spread
from .packing import numbers
from .variables import ancillaries, arrays_of, find, is_flag, lookup

_QUALITY_NAME = re.compile(r"quality|qc|qa|flag", re.IGNORECASE)
_SAME_STEP = re.compile(r"k|kelvin|°?c|celsius|deg(rees?)?[ _]?(c|k|celsius)")


def declared_error(dataset: xr.Dataset, name: str) -> str | None:
    for other in ancillaries(dataset, name):
        if str(dataset[other].attrs.get("standard_name")).endswith("standard_error"):
            return other
    return None


def _check_units(array: xr.DataArray, errors: xr.DataArray) -> None:
    units = {str(a.attrs["units"]).strip().lower() for a in (array, errors) if "units" in a.attrs}
    if len(units) > 1 and not all(map(_SAME_STEP.fullmatch, units)):
        raise ValueError(
            f"{array.name!r} is in {array.units} but its error {errors.name!r} is in "
            f"{errors.units}. Convert one of them, or pass --error none."
        )


def stated_errors(
    dataset: xr.Dataset, files: Files, array: xr.DataArray, given: object, notes: Notes
) -> np.ndarray | None:
    """The standard error of each observation, and 0 elsewhere."""
    seen = array.notnull().values
    if isinstance(given, float):
        return given * seen if given else None
    if isinstance(given, str) and (found := find(dataset, given)):
        _check_units(array, dataset[found])
    stated = on_grid(dataset, files, array, given, "--error")
    errors = np.where(seen, spread(stated, array), 0)
    label = stated.name or "--error"
    if (errors < 0).any():
        raise ValueError(
            f"{label!r} gives {np.sum(errors < 0):,} observations a negative error, down to "
            f"{np.nanmin(errors):g}. Correct them, or pass --error none."
        )
    known = seen & np.isfinite(errors)
    if unknown := int(np.sum(seen & ~known)):
        largest = errors[known].max(initial=0)
        notes.warn(
            f"{label} has no error for {unknown:,} observations, so they get the largest that it "
            "states. Complete it, or pass --error none."
        )
        errors = np.where(seen & ~known, largest, errors)
    notes.say(f"The standard errors of {array.name} are {label}. See --error.")
    return errors if errors.any() else None


def _meanings(flags: xr.DataArray) -> list[str]:
    return " ".join(map(str, np.ravel(flags.attrs.get("flag_meanings", "")))).split()


def _accepts(flags: xr.DataArray, values: np.ndarray, word: str) -> np.ndarray:
    meanings = [meaning.lower() for meaning in _meanings(flags)]
    codes, masks = (numbers(flags.attrs.get(key)) for key in ("flag_values", "flag_masks"))
    if word.lower() in meanings and (i := meanings.index(word.lower())) < max(
        len(codes), len(masks)
    ):
        if not len(masks):
            return values == codes[i]
        bits = np.nan_to_num(values).astype(np.int64) & int(masks[i])
        return ~np.isnan(values) & (bits == codes[i] if len(codes) else bits != 0)
    try:
        return values == float(word)
    except ValueError:
        raise ValueError(
            f"{flags.name!r} has no flag {word!r}. Give its values, or choose from: "
            f"{', '.join(_meanings(flags)) or 'it names none'}."
        ) from None


def accepted_cells(
    dataset: xr.Dataset, array: xr.DataArray, quality: dict[str, list[str]], notes: Notes
) -> np.ndarray:
    """A cell with no flag is not accepted."""
    accepted = np.ones(array.shape, bool)
    for name, words in quality.items():
        flags = lookup(dataset, name, "--quality")
        if flags.dtype.kind in "OSU":  # letters, as in a table
            own = xr.DataArray(np.isin(flags.values.astype(str), words), flags.coords, flags.dims)
            passed = spread(on_grid(dataset, {}, array, own, "--quality"), array) == 1
        else:
            plain = flags.copy(deep=False)
            plain.attrs = {k: v for k, v in flags.attrs.items() if not k.startswith("flag_")}
            values = spread(on_grid(dataset, {}, array, plain, "--quality"), array)
            passed = np.any([_accepts(flags, values, word) for word in words], 0)
        rejected = np.sum(~passed & accepted & array.notnull().values)
        notes.say(
            f"{rejected:,} cells of {array.name} are gaps, as {name} is not {' or '.join(words)}."
        )
        accepted &= passed
    return accepted


def mention_flags(dataset: xr.Dataset, names: list[str], notes: Notes) -> None:
    """Which flags are good enough is the user's to say."""
    all_flags = {array.name: array for array in arrays_of(dataset) if is_flag(array)}
    for name, (key, flags) in itertools.product(names, all_flags.items()):
        is_about_it = key in ancillaries(dataset, name) or (
            _QUALITY_NAME.search(str(key)) and flags.dims == dataset[name].dims
        )
        if key != name and is_about_it:
            listed = _meanings(flags) or list(map(str, numbers(flags.attrs.get("flag_values"))))
            notes.warn(
                f"{key} flags the cells of {name} as {', '.join(listed)}, and all are used. To "
                f"keep only some, pass for example --quality {key}={','.join(listed[:1])}."
            )
