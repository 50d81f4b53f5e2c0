"""The one judge of guesses: by held-out cells, or where there are none, by the likelihood."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtri, ndtr

# The chance that data without an effect are given it.
FALSE_ALARM = 0.005

PerCell = Float[np.ndarray, " cells"]


def price(freedom: float = 1, candidates: float = 1) -> float:
    """The log likelihood that chance alone seldom gains, for the best of so many guesses."""
    return float(chdtri(freedom, FALSE_ALARM / candidates)) / 2


def crps(errors: PerCell, sds: PerCell) -> PerCell:
    """Of normal laws."""
    sds = np.maximum(sds, 1e-9)
    scores = errors / sds
    density = np.exp(-(scores**2) / 2) / math.sqrt(2 * math.pi)
    return sds * (scores * (2 * ndtr(scores) - 1) + 2 * density - 1 / math.sqrt(math.pi))


def winner(losses: Sequence[PerCell], holes: Int[np.ndarray, " cells"]) -> int:
    """The place of the best guess. The first is the favourite, and has the benefit of the doubt.

    Errors in one hole go together, so a lead must outlast the loss of its best hole.
    """
    leads = []
    for own in losses:
        by_hole = np.bincount(holes, losses[0] - own)
        leads.append(by_hole.sum() - by_hole.max())
    return int(np.argmax(leads))
