"""From local time to UTC."""

import datetime

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from ..notes import Notes
from ..phrases import Step
from .intervals import DAY, Times


def _are_second(stamps: pd.Series) -> Bool[np.ndarray, " stamps"]:
    """Within the hour that comes twice, in the order of writing: has the clock gone back yet?"""
    goes_back = stamps <= stamps.cummax().shift()
    comes_again = stamps.duplicated(keep="last")
    return (goes_back.cummax() & ~comes_again).to_numpy()


def to_utc(stamps: Times, series: Int[np.ndarray, " times"], zone: datetime.tzinfo) -> Times:
    """The stamps are in the order of the rows, each of which belongs to a `series`."""
    local = pd.DatetimeIndex(stamps)
    readings = [
        local.tz_localize(zone, ambiguous=np.full(len(local), is_summer), nonexistent="NaT")
        .tz_convert(None)
        .to_numpy()
        for is_summer in (True, False)
    ]
    first = np.minimum(*readings)
    second = np.maximum(*readings)
    if (skipped := np.isnat(first)).any():
        raise ValueError(
            f"There was no {local[skipped][0]} in {zone}, whose clocks went forward then. If the "
            "logger's did not, give its fixed offset, as in --timezone UTC+1."
        )
    rows = pd.DataFrame({"stamp": local, "series": series})
    steps = rows.groupby("series").stamp.diff()
    is_newest_first = (steps < pd.Timedelta(0)).sum() > (steps > pd.Timedelta(0)).sum()
    doubtful = rows[first != second][:: -1 if is_newest_first else 1]
    for _, night in doubtful.groupby([doubtful.series, doubtful.stamp.dt.normalize()]):
        repeated = night.index[_are_second(night.stamp)]
        first[repeated] = second[repeated]
    return first


def in_one_zone(
    stamps: Times,
    are_utc: Bool[np.ndarray, " times"],
    series: Int[np.ndarray, " times"],
    zone: datetime.tzinfo,
    step: Step | str | None,
    notes: Notes,
) -> Times:
    """In UTC. For steps of whole days or months they are local, as those days are."""
    stamps = stamps.copy()
    if isinstance(step, Step) and (step.unit == "month" or step.size % DAY == 0):
        local = pd.DatetimeIndex(stamps[are_utc]).tz_localize("UTC").tz_convert(zone)
        stamps[are_utc] = local.tz_localize(None).to_numpy()
        notes.say(f"The steps are local ones in {zone}, and have their local dates.")
    elif not are_utc.all():
        stamps[~are_utc] = to_utc(stamps[~are_utc], series[~are_utc], zone)
        notes.say(f"{np.sum(~are_utc):,} times with no zone are taken from {zone} to UTC.")
    return stamps
