"""A dataset on another time axis, read as needed. Readings on one step are averaged."""

import dataclasses
import re
from collections.abc import Hashable

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from ..notes import Notes
from ..options import Options
from ..read.lazy import OnDemand
from ..timeline.intervals import MONTH, Times, are_dates, lengths, months_later, usual_interval
from .axes import as_slices, in_seconds
from .measurements import Meaning, judge, loaded
from .packing import unpack
from .tallies import merge, tally
from .values import thinned

_CELLS_AT_ONCE = 2**22


def _mean_by_step(
    values: np.ndarray, places: np.ndarray, count: int, period: float | None
) -> np.ndarray:
    seen = ~np.isnan(values)
    terms = np.exp(2j * np.pi * values / period) if period else values.astype(float)
    sums = np.zeros((count, *values.shape[1:]), terms.dtype)
    counts = np.zeros(sums.shape)
    np.add.at(sums, places, np.where(seen, terms, 0))
    np.add.at(counts, places, seen)
    if not period:
        return sums / np.where(counts > 0, counts, np.nan)
    # Measured from one of the readings, a lone one keeps its value and a mean its convention.
    lowest = np.full(sums.shape, np.nan)
    np.fmin.at(lowest, places, values)
    with np.errstate(invalid="ignore"):
        turn = np.angle(sums * np.exp(-2j * np.pi * lowest / period)) * period / (2 * np.pi)
    mean = lowest + np.round(turn, 9)
    return np.where((lowest >= 0) & (mean < 0), mean + period, mean)


@dataclasses.dataclass
class _Resampled(OnDemand):
    """Entry i of the `array` goes to step `places[i]`. The `meaning` keeps markers out of means.

    The mean of a step is multiplied by its `factor`, which for a sum is its number of readings.
    """

    array: xr.DataArray
    dim: Hashable
    places: Int[np.ndarray, " entries"]
    meaning: Meaning | None
    shape: tuple[int, ...]
    dtype: np.dtype
    factors: Float[np.ndarray, " steps"] | None = None

    def _read(self, key: tuple) -> np.ndarray:
        chosen = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        index = dict(zip(self.array.dims, map(np.ravel, chosen), strict=True))
        steps, order = np.unique(index[self.dim], return_inverse=True)
        entries = np.flatnonzero(np.isin(self.places, steps))
        part = unpack(self.array.isel(as_slices(index | {self.dim: entries})))
        axis = part.get_axis_num(self.dim)
        values = np.moveaxis(part.values, axis, 0)
        period = None
        if self.meaning:
            values = self.meaning.screen.apply(values)[0]
            period = self.meaning.period
        places = np.searchsorted(steps, self.places[entries])
        means = _mean_by_step(values, places, len(steps), period)
        if self.factors is not None:
            means *= self.factors[steps].reshape(-1, *[1] * (means.ndim - 1))
        means = means[order].astype(self.dtype)
        return np.moveaxis(means, 0, axis).reshape([n for own in chosen for n in own.shape])


def _meaning(
    array: xr.DataArray, dim: Hashable, places: np.ndarray, options: Options, notes: Notes
) -> Meaning:
    """Judged a slab at a time, before any mean is taken. It counts the readings that meet."""
    order = np.argsort(places, kind="stable")
    starts = np.flatnonzero(np.diff(places[order], prepend=-1))
    every = max(1, _CELLS_AT_ONCE * len(starts) // array.size)
    tallies = []
    shared = 0
    for entries in np.split(order, starts[every::every]):
        part = unpack(loaded(array.isel(as_slices({dim: entries})))).transpose(dim, ...)
        tallies.append(thinned(part, tally(part.values), options))
        firsts = np.flatnonzero(np.diff(places[entries], prepend=-1))
        counts = np.add.reduceat(part.notnull().values.astype(int), firsts)
        shared += counts[counts > 1].sum()
    if shared and not _is_sum(array, dim):
        notes.say(f"{array.name} has {shared:,} readings that share a step. They are averaged.")
    return judge(part, merge(tallies), merge(tallies), options, notes)


def _is_sum(array: xr.DataArray, dim: Hashable) -> bool:
    methods = str(array.attrs.get("cell_methods"))
    return bool(re.search(rf"\b({re.escape(str(dim))}|time): *sum\b", methods))


def _readings_in_a_step(clock: xr.DataArray, times: Times) -> Float[np.ndarray, " steps"]:
    """If none were absent. Months differ in length, and the last step is like the one before."""
    usual = usual_interval(np.diff(np.unique(in_seconds(clock))))
    if len(times) < 2:
        return np.array([clock.size], float)
    steps = lengths(np.diff(times))
    last = steps[-1]
    if are_dates(times) and last > 0.9 * MONTH:
        final = times[-1:]
        [last] = lengths(months_later(final, np.array([round(last / MONTH)])) - final)
    return np.append(steps, last) / usual


def resampled(
    dataset: xr.Dataset,
    dim: Hashable,
    times: Times,
    places: Int[np.ndarray, " entries"],
    names: list[str],
    others: list[str],
    options: Options,
    notes: Notes,
) -> xr.Dataset:
    """`names` are to be filled, and `others` are read. The rest is dropped if it moves."""
    steps, firsts = np.unique(places, return_index=True)
    shares_steps = len(steps) < len(places)
    if shares_steps and options.quality is not None:
        raise ValueError(
            "Some readings share a step, and their --quality flags cannot be averaged. Pass a "
            "shorter --step, or --step none."
        )
    moving = {}
    for name in dict.fromkeys([*names, *others]):
        variable = dataset.variables[name]
        if dim not in variable.dims or variable.dtype.kind not in "fiub":
            continue
        array = xr.DataArray(variable, name=name)
        array.encoding = variable.encoding
        is_judged = shares_steps and name in names
        meaning = _meaning(array, dim, places, options, notes) if is_judged else None
        head = unpack(array[tuple(slice(1) for _ in array.dims)])
        flags = {k: v for k, v in array.attrs.items() if k.startswith("flag_")}
        shape = tuple((dict(array.sizes) | {dim: len(times)}).values())
        factors = None
        if is_judged and _is_sum(array, dim):
            factors = _readings_in_a_step(dataset[dim], times)
            notes.say(f"{name} is a sum over each reading's time, so those of a step add up.")
        lazy = _Resampled(array, dim, places, meaning, shape, head.dtype, factors).lazily()
        attrs = head.attrs if name in names else head.attrs | flags
        moving[name] = xr.Variable(array.dims, lazy, attrs, head.encoding)

    clock = dataset[dim].variable
    unused = [
        k for k, v in dataset.data_vars.variables.items() if dim in v.dims and k not in others
    ]
    frame = dataset.drop_vars({*unused, *moving}).isel({dim: firsts})
    frame = frame.assign_coords({dim: times[steps]})
    blanks = {k: "" for k, v in frame.variables.items() if v.dtype.kind in "OSU" and k != dim}
    frame = frame.reindex({dim: times}, fill_value=blanks)
    if clock.dtype.kind == times.dtype.kind or times.dtype.kind in "fiu":
        frame[dim].attrs = {k: v for k, v in clock.attrs.items() if k != "bounds"}
        frame[dim].encoding = {
            k: v for k, v in clock.encoding.items() if k in ("units", "calendar")
        }
    variables = dict(frame.data_vars.variables) | moving
    result = xr.Dataset(variables, frame.coords, dataset.attrs)
    result.encoding = dataset.encoding | {"absent": {dim: np.delete(times, steps)}}
    return result
