"""Readings that a stuck sensor repeats."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..judge import price


class Run(NamedTuple):
    start: int
    length: int


def stuck_run(series: Float[np.ndarray, " steps"], floors: tuple[float, ...]) -> Run | None:
    """The longest run of one value, if the rest of the series repeats far too seldom for it.

    Values rest on their `floors` for good reason.
    """
    is_pair = ~np.isnan(np.diff(series)) & ~np.isin(series[1:], floors)
    repeats = is_pair & (np.diff(series) == 0)
    edges = np.flatnonzero(np.diff(repeats, prepend=False, append=False))
    lengths = edges[1::2] - edges[::2]
    if not len(lengths):
        return None
    longest = int(lengths.argmax())
    others = np.delete(lengths, longest)
    # Repeats come in runs, as calm nights do, so the chance that one goes on is the measure.
    goes_on = (np.sum(others - 1) + 1) / (np.sum(others) + 2)
    moves = is_pair.sum() - repeats.sum()
    surprise = -(lengths[longest] - 1) * np.log(goes_on)
    if moves < lengths[longest] or surprise < 2 * price(1, len(lengths)):
        return None
    return Run(int(edges[2 * longest]), int(lengths[longest]) + 1)
