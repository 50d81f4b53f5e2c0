"""One variable to fill, and what is known of its values: their bounds, or their period."""

import dataclasses
import re

import numpy as np
import xarray as xr

from ..names import is_longitude
from ..notes import Notes
from ..phrases import UNBOUNDED, Bounds
from .tallies import Tally, tally

_SIGNED = re.compile(
    r"anomal|temperature|differen|change|trend|tendency|\blog|bias|residual|balance"
)
_SIGNED_UNITS = re.compile(r"k|kelvin|°?[cf]|deg(rees?)?[ _]?(c|f|k|celsius|fahrenheit)|celsius|db")
_FRACTION = re.compile(
    r"relative humidity|\brh\b|\bhurs\b|fraction|albedo|cloud cover|ice concentration"
)
_AMOUNT = re.compile(
    r"precip|rain|snow(fall| depth)|amount|concentration|thickness|speed|discharge|runoff|"
    r"optical depth|chlorophyll|salinity|humidity|mixing ratio|moisture|wave (\w+ )?height|"
    r"\b(counts?|number of|pm ?(2[. ]?5|10)|prcp|aod|chl(or)? ?a?)\b"
)
_AMOUNT_UNITS = re.compile(
    r"([munkµμ]?(g|mol?)|micro(gram|mole?)s?)[ ./]*(m|cm|l|kg)[*^]*-?[123²³]?|pp[mbt]v?|counts?|"
    r"mm([ /.]*(d|day|h|hr)(-1)?)?"
)
_RADIATION = re.compile(r"radiation|irradiance|insolation|sunshine|\b(ghi|dni|dhi|ppfd)\b")
_FEWEST_ZEROS = 3
_TYPICAL_VALUES = 2001
_ANGLE = re.compile(r"direction|azimuth|bearing|heading|aspect|\b(wind ?|w)dir\b")


@dataclasses.dataclass(frozen=True)
class Total:
    """A running total along `axis`, whose entries are in time in this `order`, so far apart."""

    direction: int
    axis: int
    order: np.ndarray
    spacing: np.ndarray

    def as_series(self, values: np.ndarray) -> np.ndarray:
        return np.moveaxis(values, self.axis, -1)[..., self.order].reshape(-1, len(self.order))

    def rates(self, readings: np.ndarray) -> np.ndarray:
        """Of the rise into each cell. They are unknown next to a gap, and at a reset."""
        ordered = self.direction * np.moveaxis(readings, self.axis, -1)[..., self.order].astype(
            float
        )
        rates = np.diff(ordered, prepend=np.nan) / self.spacing
        return np.moveaxis(
            np.where(rates >= 0, rates, np.nan)[..., np.argsort(self.order)], -1, self.axis
        )


@dataclasses.dataclass(frozen=True)
class Quantity:
    """`array` has NaN in its gaps and outside `keep`. Within `tolerance` is at a bound.

    If it is only a part of a grid, the values `everywhere` come with it. Censored cells are
    gaps with `limits`: what each is at least, and at most, or NaN.
    """

    array: xr.DataArray
    keep: np.ndarray
    error: np.ndarray | None
    bounds: Bounds
    period: float | None
    tolerance: float
    everywhere: Tally | None = None
    total: Total | None = None
    limits: np.ndarray | None = None

    @property
    def modelled(self) -> "Quantity":
        """Itself, or for a running total, its rate."""
        if self.total is None:
            return self
        rates = self.array.copy(data=self.total.rates(self.array.values))
        return Quantity(rates, self.keep, None, UNBOUNDED, None, 0.0)

    @property
    def name(self) -> str:
        return str(self.array.name)

    @property
    def may_be_skewed(self) -> bool:
        """A power keeps values above zero, which a temperature or an anomaly need not be."""
        return not self.period and (self.bounds[0] >= 0 or not is_signed(self.array))

    def __getitem__(self, index: tuple[slice, ...]) -> "Quantity":
        error = None if self.error is None else self.error[index]
        limits = None if self.limits is None else self.limits[:, *index]
        return dataclasses.replace(
            self, array=self.array[index], keep=self.keep[index], error=error, limits=limits
        )

    def without(self, hidden: np.ndarray) -> "Quantity":
        values = np.where(hidden, np.nan, self.array.values)
        return dataclasses.replace(self, array=self.array.copy(data=values))

    @property
    def values(self) -> Tally:
        return self.everywhere or tally(self.array.values)

    def typical(self) -> np.ndarray:
        """Values that stand for the whole grid, its extremes among them."""
        return self.snapped(self.everywhere and self.everywhere.quantiles(_TYPICAL_VALUES))

    def snapped(self, values: np.ndarray | None = None) -> np.ndarray:
        """The values, with those that packing or rounding moved off a bound put back on it."""
        values = (self.array.values if values is None else values).astype(float)
        for bound in filter(np.isfinite, self.bounds):
            values[np.abs(values - bound) <= self.tolerance] = bound
        return values


def words_of(array: xr.DataArray) -> str:
    names = (array.attrs.get("standard_name", ""), array.attrs.get("long_name", ""), array.name)
    return " ; ".join(map(str, names)).lower().replace("_", " ")


def _units(array: xr.DataArray) -> str:
    return str(array.attrs.get("units", "")).strip().lower()


def is_fraction(array: xr.DataArray) -> bool:
    return bool(_FRACTION.search(words_of(array)))


def same_units(first: xr.DataArray, second: xr.DataArray) -> bool:
    """Unless they say otherwise."""
    spelled = {
        re.sub(r"[\s_*^]|deg(rees?)?|°|elsius|elvin", "", _units(own)) for own in (first, second)
    }
    return len(spelled - {""}) < 2


def is_signed(array: xr.DataArray) -> bool:
    return bool(_SIGNED.search(words_of(array)) or _SIGNED_UNITS.fullmatch(_units(array)))


def bound_tolerance(array: xr.DataArray, values: Tally) -> float:
    precision = 1e-6 if array.dtype == np.float32 else 1e-12
    rounding = precision * float(np.abs(values.distinct).max(initial=0))
    return max(2 * array.encoding["declared"].packing.slack, rounding)


def declared_period(array: xr.DataArray, values: Tally, notes: Notes) -> float | None:
    units = _units(array)
    period = None
    if is_longitude(array) and 180 < np.ptp(values.distinct) <= 360:  # or it meets no seam
        period = 360.0
    elif re.search(r"(?<!unwrapped )\bphase\b", words_of(array)) and units.startswith(
        ("rad", "deg")
    ):
        turn = 2 * np.pi if units.startswith("rad") else 360.0
        period = turn if turn / 2 < np.ptp(values.distinct) <= 1.0001 * turn else None
    elif found := _ANGLE.search(words_of(array)):
        if re.fullmatch(r"deg(rees?)?([ _]?(t|true|from north))?|°", units):
            period = 360.0
        elif re.fullmatch(r"rad(ians?)?", units):
            period = 2 * np.pi
        elif not units and "dir" in found[0] and 180 < values.distinct[-1] <= 360:
            period = 360.0
    if period is None or re.search(r"spread|deviation|width|error", words_of(array)):
        return None
    notes.say(
        f"{array.name} is an angle of period {period:.6g}, by its name and units. See --circular."
    )
    return period


def _piles_up_at_zero(values: Tally) -> bool:
    return bool(values.distinct[0] == 0 and values.counts[0] >= _FEWEST_ZEROS)


def _limits(array: xr.DataArray, values: Tally, tolerance: float) -> list[tuple[int, float, str]]:
    """Each limit that the metadata suggest: its side, its value and its reason."""
    words = words_of(array)
    units = _units(array)
    limits: list[tuple[int, float, str]] = []
    if not is_signed(array):
        if is_fraction(array):
            is_percent = units in ("%", "percent") or (not units and values.quantiles(3)[1] > 1.5)
            limits.append((0, 0.0, "a fraction"))
            if is_percent or units in ("", "1", "fraction", "(0 - 1)", "0-1"):
                limits.append((1, 100.0 if is_percent else 1.0, "a fraction"))
        elif _AMOUNT.search(words) or (
            _AMOUNT_UNITS.fullmatch(units) and values.distinct[0] >= -tolerance
        ):
            limits.append((0, 0.0, "an amount"))
        elif _RADIATION.search(words) and not re.search(r"\bnet\b", words):
            # Many sensors read a little below zero at night, which is no fault.
            limits += [(0, 0.0, "radiation")] * bool(values.distinct[0] >= -tolerance)
        if not limits and _piles_up_at_zero(values):
            limits.append((0, 0.0, "the least value, which recurs"))
    declared = array.encoding["declared"]
    for low, high in declared.ranges:
        for side, limit in enumerate((low + declared.packing.slack, high - declared.packing.slack)):
            # One cell at the limit is only the least or greatest value, copied to an attribute.
            if values.cells(np.abs(values.distinct - limit) <= tolerance) > 1:
                limits.append((side, float(f"{limit:.7g}"), "a valid range that the data reach"))
    return limits


def _count_beyond(values: Tally, side: int, limit: float, tolerance: float) -> int:
    return values.cells((values.distinct - limit) * (1 if side else -1) > tolerance)


def declared_bounds(array: xr.DataArray, values: Tally, tolerance: float, notes: Notes) -> Bounds:
    bounds = list(UNBOUNDED)
    reasons = {}
    for side, limit, reason in _limits(array, values, tolerance):
        if beyond := _count_beyond(values, side, limit, tolerance):
            notes.warn(
                f"{array.name} seems to be bounded at {limit:g} ({reason}), but {beyond:,} "
                "observations lie beyond, so that bound is not used. Correct them, or pass "
                "--bounds."
            )
        else:
            bounds[side] = limit
            reasons[side] = reason
    if reasons:
        limits = " and ".join(f"at {('least', 'most')[s]} {bounds[s]:g}" for s in sorted(reasons))
        why = "; ".join(dict.fromkeys(reasons.values()))
        notes.say(f"{array.name} is {limits} ({why}). See --bounds.")
    return bounds[0], bounds[1]


def check_bounds(name: str, values: Tally, bounds: Bounds, tolerance: float) -> None:
    if beyond := sum(_count_beyond(values, *limit, tolerance) for limit in enumerate(bounds)):
        raise ValueError(
            f"{beyond:,} observations of {name!r}, which runs from {values.distinct[0]:.6g} "
            f"to {values.distinct[-1]:.6g}, lie outside the bounds {bounds[0]:g} to {bounds[1]:g}. "
            "Widen --bounds, or mark them with --nodata."
        )
