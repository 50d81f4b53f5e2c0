"""The distinct values of a variable, which is all that most judgements of it need."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_EXACT_AT_EACH_END = 64
_SAMPLES = 256


class Tally(NamedTuple):
    """In increasing order."""

    distinct: Float[np.ndarray, " values"]
    counts: Int[np.ndarray, " values"]

    def where(self, chosen: Bool[np.ndarray, " values"]) -> "Tally":
        return Tally(self.distinct[chosen], self.counts[chosen])

    def cells(self, chosen: Bool[np.ndarray, " values"]) -> int:
        return int(self.counts[chosen].sum())

    def quantiles(self, count: int) -> Float[np.ndarray, " count"]:
        """Evenly spaced in rank, from the least value to the greatest."""
        ranks = np.linspace(1, self.counts.sum(), count if len(self.counts) else 0)
        return self.distinct[np.searchsorted(np.cumsum(self.counts), ranks)]

    def thinned(self, special: Bool[np.ndarray, " values"]) -> "Tally":
        """Exact at both ends and for `special` values. Between, one value counts for a run."""
        exact = special.copy()
        exact[:_EXACT_AT_EACH_END] = exact[-_EXACT_AT_EACH_END:] = True
        middle = self.where(~exact)
        starts = np.arange(0, len(middle.counts), len(middle.counts) // _SAMPLES + 1)
        runs = Tally(middle.distinct[starts], np.add.reduceat(middle.counts, starts))
        return merge([self.where(exact), runs])


def tally(values: np.ndarray) -> Tally:
    return Tally(*np.unique(values[~np.isnan(values)], return_counts=True))


def merge(tallies: Iterable[Tally]) -> Tally:
    values, counts = map(np.concatenate, zip(*tallies, strict=True))
    distinct, places = np.unique(values, return_inverse=True)
    return Tally(distinct, np.bincount(places, counts, len(distinct)).astype(np.int64))
