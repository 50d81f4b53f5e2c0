"""The power of series at each frequency, and the level of that power around each."""

import numpy as np
from jaxtyping import Float
from scipy.fft import rfft
from scipy.ndimage import median_filter
from scipy.sparse import csr_array

Power = Float[np.ndarray, " frequencies"]


def periodogram(
    series: Float[np.ndarray, "steps series"], times: Float[np.ndarray, " steps"], oversampling: int
) -> Float[np.ndarray, "frequencies series"]:
    """Each step goes to the nearest whole time, and absent times count as zeros."""
    length = round(times[-1]) + 1
    steps = np.arange(len(times))
    gridding = csr_array((np.ones(len(times)), (np.round(times).astype(int), steps)))
    return np.abs(rfft(gridding @ series, oversampling * length, axis=0)) ** 2


def pooled_periodogram(
    series: Float[np.ndarray, "steps series"], times: Float[np.ndarray, " steps"], oversampling: int
) -> Power:
    """The sum over the series, in the memory of one."""
    each = (periodogram(own[:, None], times, oversampling)[:, 0] for own in series.T)
    return sum(each, np.zeros(1))


def background(power: Power, width: int) -> Power:
    """A running median, which lines do not lift. It is never zero."""
    return np.maximum(median_filter(power, width, mode="mirror"), 1e-300)
