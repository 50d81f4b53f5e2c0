"""From local time to UTC."""

import datetime

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from .intervals import Times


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
