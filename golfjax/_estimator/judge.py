"""The one judge of guesses: by held-out cells, or where there are none, by the likelihood."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, ndtr, stdtrit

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


def is_clear_lead(leads: Float[np.ndarray, " blocks"], candidates: float = 1) -> bool:
    """Whether a guess's lead in some independent blocks is more than chance, by Student's test."""
    if len(leads) < 3:
        return False
    error = np.std(leads, ddof=1) / math.sqrt(len(leads))
    return bool(np.mean(leads) > error * stdtrit(len(leads) - 1, 1 - FALSE_ALARM / candidates))


def winner(losses: Sequence[Float[np.ndarray, " holes"]]) -> int:
    """The place of the best guess. The first is the favourite, and has the benefit of the doubt.

    Errors in one hole go together, so a lead must outlast the loss of its best hole.
    """
    leads = np.subtract(losses[0], losses)
    return int(np.argmax(leads.sum(1) - leads.max(1)))
