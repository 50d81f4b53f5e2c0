"""Which unpacked numbers are measurements, and which are markers or codes."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from .. import phrases
from ..notes import Notes
from ..options import Options
from .packing import Declared, Packing, unpack
from .quantity import is_fraction, words_of
from .tallies import Tally, tally

_USUAL_SENTINELS = np.array(
    [
        *(sign * nines for sign in (-1, 1) for nines in (99, 99.9, 99.99, 999, 999.9, 9999, 99999)),
        *(-999.99, -9999.9, -999999, -8888, -32768, -32767, 32767, 65535, 255, -128),
    ]
)
_MOST_MARKERS = 16
_MOST_CLASSES = 32
_CLASS_NAMES = re.compile(
    r"(land_cover|area_type|region|soil_type)(_lccs)?|.*(_flag|classification)"
)
_CLASS_UNITS = re.compile(r"(ids?|codes?|class(es)?|categor(y|ies|ical))")
_CLASS_WORDS = re.compile(
    rf"(\b{_CLASS_UNITS.pattern}|; (land ?(cover|use)|region|basin|zone|biome)s?( number| index)?)"
    r"( ;|$)"
)


@dataclasses.dataclass(frozen=True)
class Screen:
    """The values that mark `gaps`, and the `codes` of cells that stay missing."""

    gaps: np.ndarray
    codes: np.ndarray

    def apply(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The measurements, and where the codes were."""
        coded = np.isin(values, self.codes)
        return np.where(coded | np.isin(values, self.gaps), np.nan, values), coded


def _named(distinct: np.ndarray, marker: float, packing: Packing) -> np.ndarray:
    """--nodata may be stored or unpacked, rounded to float32, or typed with fewer digits."""
    rounded = np.isclose(distinct, marker, rtol=1e-5, atol=0) if abs(marker) > 1e15 else False
    with np.errstate(over="ignore", invalid="ignore"):
        stored = packing.spellings(np.float64(marker)) if np.isfinite(marker) else []
        return np.isin(distinct, np.array([marker, np.float32(marker), *stored])) | rounded


def _far_tail(ordered: np.ndarray, first: int) -> int:
    """Where, from `first` on, a few increasing values lie far beyond the rest."""
    finite = int(np.isfinite(ordered).sum())
    for start in range(max(first, finite - _MOST_MARKERS, 1), finite):
        rest = ordered[:start]
        jump = ordered[start] - ordered[start - 1]
        # Once values have run across the limit, it says nothing, and a marker must lie further.
        if jump > (0.05 if start == first else 1) * np.ptp(rest) and (
            start < 2 or jump > 3 * np.diff(rest).min()
        ):
            return start
    return max(finite, first)


def _range_markers(
    name: str, distinct: np.ndarray, counts: np.ndarray, declared: Declared, notes: Notes
) -> np.ndarray:
    """Values that run smoothly across a limit mean that it is stale or soft, so they are kept."""
    markers = np.zeros(len(distinct), bool)
    if not declared.ranges or not len(distinct):
        return markers
    held = [np.mean((low <= distinct) & (distinct <= high)) for low, high in declared.ranges]
    low, high = declared.ranges[0 if held[0] >= 0.5 else int(np.argmax(held))]
    below = distinct < low
    above = distinct > high
    if (below | above).all():
        markers[:] = len(distinct) <= 2
    else:
        start = below.sum()
        stop = len(distinct) - above.sum()
        markers[start + _far_tail(distinct[start:], stop - start) :] = True
        markers[: stop - _far_tail(-distinct[:stop][::-1], stop - start)] = True
    slack = declared.packing.slack
    span = f"its valid range ({low + slack:.6g} to {high - slack:.6g})"
    if markers.any():
        notes.say(
            f"{counts[markers].sum():,} values of {name} lie far outside {span}, and are gaps."
        )
    if (kept := (below | above) & ~markers).any():
        notes.warn(
            f"{counts[kept].sum():,} values of {name}, from {distinct[kept][0]:.6g} to "
            f"{distinct[kept][-1]:.6g}, lie outside {span} but do not look like markers, so they "
            "are kept. Correct the range, or name any markers with --nodata."
        )
    return markers


def is_named_as_classes(array: xr.DataArray) -> bool:
    units = str(array.attrs.get("units", "")).strip().lower()
    is_plain = units in ("", "1", "-", "none")
    return bool(
        _CLASS_UNITS.fullmatch(units) or (is_plain and _CLASS_WORDS.search(words_of(array)))
    )


def _refuse_classes(
    array: xr.DataArray, distinct: np.ndarray, coded: np.ndarray, are_real: bool
) -> None:
    is_whole = len(distinct) > 0 and (distinct == np.round(distinct)).all()
    is_named = _CLASS_NAMES.fullmatch(str(array.attrs.get("standard_name")))
    is_coloured = array.encoding.get("palette") and len(distinct) <= _MOST_CLASSES
    # One or two values without a meaning are classes that the list forgot.
    is_listed = np.sum(~coded) < min(3, coded.sum())
    if is_listed or (is_whole and (is_named or is_coloured or "flag_masks" in array.attrs)):
        raise ValueError(
            f"{array.name!r} is categorical (by its flags, standard_name or colour table), and "
            "classes cannot be averaged. Fill a continuous variable, or use a majority filter."
        )
    if is_whole and is_named_as_classes(array) and not are_real:
        raise ValueError(
            f"{array.name!r} is categorical (whole numbers, named as codes), and classes cannot be "
            "averaged. Use a majority filter, or pass --nodata=nan if they are measurements."
        )


def screen(
    array: xr.DataArray,
    distinct: np.ndarray,
    counts: np.ndarray,
    nodata: Sequence[float],
    notes: Notes,
) -> Screen:
    """Judge an unpacked variable by its sorted `distinct` values, which have these `counts`."""
    name = str(array.name)
    declared = array.encoding["declared"]
    gaps, coded = np.zeros((2, len(distinct)), bool)
    for marker in nodata:
        gaps |= _named(distinct, marker, declared.packing)
    described = []
    for code, meaning in declared.flags.items():
        if (found := np.isin(distinct, declared.packing.spellings(code))).any():
            fate = "are gaps" if gaps[found].all() else "stay missing"
            described.append(f"{counts[found].sum():,} cells of {meaning} ({code}) {fate}")
            coded |= found & ~gaps
    are_real = bool(np.isnan(nodata).any())
    _refuse_classes(array, distinct[~gaps], coded[~gaps], are_real)
    if described:
        notes.say(f"Flags in {name}: {'; '.join(described)}. --nodata makes a flag a gap.")
    rest = ~gaps & ~coded
    gaps[rest] = _range_markers(name, distinct[rest], counts[rest], declared, notes)
    left = distinct[~gaps & ~coded]
    if declared.zero_is_fill and 0 in left and len(left) > 1:
        outwards = left if left[-1] == 0 else -left[::-1]
        if outwards[-1] == 0 and _far_tail(outwards, len(left) - 1) < len(left):
            gaps |= distinct == 0
            notes.say(
                f"Zero is the fill value of {name} and far from its values, so it marks gaps."
            )
        else:
            notes.say(f"Zeros of {name} are data, though Zarr fills with them. See --nodata=0.")
    if not are_real:
        rest = ~gaps & ~coded
        gaps[rest] = _undeclared_markers(
            array, Tally(distinct[rest].astype(float), counts[rest]), notes
        )
    return Screen(distinct[gaps], distinct[coded])


def thinned(array: xr.DataArray, values: Tally, options: Options) -> Tally:
    """Small, and still exact for every value that `screen` could take for a marker or a code."""
    declared = array.encoding["declared"]
    codes = [value for code in declared.flags for value in declared.packing.spellings(code)]
    special = np.isin(values.distinct, codes)
    for marker in options.markers(str(array.name)):
        special |= _named(values.distinct, marker, declared.packing)
    return values.thinned(special)


def companion_values(array: xr.DataArray) -> np.ndarray:
    """Of a mask, a covariate or a coordinate, where classes are as good as numbers."""
    array = unpack(array)
    distinct, counts = tally(values := array.values)
    declared = array.encoding["declared"]
    codes = [value for code in declared.flags for value in declared.packing.spellings(code)]
    coded = np.isin(distinct, codes)
    markers = _range_markers("", distinct, counts, declared, Notes())
    return Screen(distinct[markers], distinct[coded & ~coded.all()]).apply(values)[0]


def without_markers(name: str, values: np.ndarray, options: Options, notes: Notes) -> np.ndarray:
    """Of a covariate. A marker that was not given for it by name must lie far from the rest."""
    given = phrases.markers(options.nodata)
    distinct, counts = tally(values)
    is_marker = np.isinf(distinct) | np.isin(
        np.float32(distinct), np.array(given.get(name, []), "f4")
    )
    suspects = np.append(_USUAL_SENTINELS, given.get(None, []))
    is_suspect = np.isin(np.float32(distinct), np.float32(suspects)) | (np.abs(distinct) > 1e19)
    rest = distinct[~is_suspect & ~is_marker]
    if len(rest) > 1 and not np.isnan(options.markers(name)).any():
        is_marker |= is_suspect & (
            np.maximum(rest[0] - distinct, distinct - rest[-1]) > np.ptp(rest)
        )
    for marker, count in zip(distinct[is_marker], counts[is_marker], strict=True):
        notes.say(f"{name} holds the marker {marker:.7g} in {count:,} cells, which are gaps.")
    return np.where(np.isin(values, distinct[is_marker]), np.nan, values)


def check_measurements(name: str, values: Tally) -> None:
    if (infinite := np.isinf(values.distinct)).any():
        raise ValueError(
            f"{name!r} has {values.cells(infinite)} infinite values. If they mark gaps, pass "
            f"--nodata={values.distinct[infinite][0]}."
        )


def _could_be_readings(array: xr.DataArray, values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Those that are the next reading up, or a percentage of a fraction."""
    if len(others) < 2:
        return np.zeros(len(values), bool)
    is_next = (values > others[-1]) & (values - others[-1] < 1.5 * np.diff(others).min())
    is_percent = is_fraction(array) and others[0] >= 0 and others[-1] > 1.5
    return is_next | (is_percent & (values > 0) & (values <= 100))


def _undeclared_markers(array: xr.DataArray, values: Tally, notes: Notes) -> np.ndarray:
    """A table has no way to declare one, so its plain ones are gaps. The rest are refused."""
    distinct, counts = values
    name = str(array.name)
    markers = np.zeros(len(distinct), bool)
    is_column = array.encoding.get("is_column", False)
    if np.isinf(distinct).any():
        return markers
    usual = np.isin(distinct.astype(np.float32), _USUAL_SENTINELS.astype(np.float32))
    usual |= np.abs(distinct) > 1e19
    real = usual & _could_be_readings(array, distinct, distinct[~usual])
    usual &= ~real
    if is_column and usual.all() and len(distinct) == 1:  # a sensor that was never there
        markers[:] = True
    elif is_column and np.sum(~usual) > 1:
        low, high = distinct[~usual][[0, -1]]
        distance = np.maximum(low - distinct, distinct - high)
        is_far = distance > np.where(counts > 1, 1, 5) * (high - low)
        markers = usual & (is_far | ((distinct < 0) & (low >= 0)))
    for marker, count in zip(distinct[markers], counts[markers], strict=True):
        notes.say(
            f"{name} holds the marker {marker:.7g} in {count:,} cells, which are gaps. "
            "--nodata=nan keeps it."
        )
    left = ~markers & ~real
    _refuse_doubtful(name, values.where(left), usual[left], is_column)
    return markers


def _refuse_doubtful(name: str, values: Tally, usual: np.ndarray, is_column: bool) -> None:
    distinct, counts = values
    own = f"{name}=" * is_column  # in another column, the same number may be a reading
    for end in (0, -1) if len(distinct) > 1 else ():
        rest = distinct[~usual & (distinct != distinct[end])]
        if len(rest) < (1 if usual[end] else 10) or counts[end] < (1 if usual[end] else 2):
            continue
        # How many times the spread of the other values it must lie away from all of them.
        apart = (0.2 if counts[end] > 1 else 1) if usual[end] else 5
        if np.abs(rest - distinct[end]).min() > apart * np.ptp(rest):
            raise ValueError(
                f"{name!r} holds {distinct[end]:.7g} in {counts[end]} cells, far from its other "
                f"values ({rest[0]:.4g} to {rest[-1]:.4g}). If that marks gaps, pass "
                f"--nodata={own}{distinct[end]:.7g}; if it is real, pass --nodata={own}nan."
            )
