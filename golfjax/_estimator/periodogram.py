"""The power of series at each frequency, and the level of that power around each."""

import numpy as np
from jaxtyping import Float
from scipy.fft import irfft, next_fast_len, rfft
from scipy.ndimage import median_filter
from scipy.sparse import csr_array

Power = Float[np.ndarray, " frequencies"]


def _on_whole_times(
    series: Float[np.ndarray, "steps series"], times: Float[np.ndarray, " steps"]
) -> Float[np.ndarray, "length series"]:
    """Each step goes to the nearest whole time, and absent times count as zeros."""
    steps = np.arange(len(times))
    gridding = csr_array((np.ones(len(times)), (np.round(times).astype(int), steps)))
    return gridding @ series


def pooled_periodogram(
    series: Float[np.ndarray, "steps series"], times: Float[np.ndarray, " steps"], oversampling: int
) -> Power:
    """The sum over the series. Their autocovariances are summed first, and oversampled once."""
    gridded = _on_whole_times(series, times)
    length = len(gridded)
    padded = next_fast_len(2 * length, real=True)
    power = sum(np.abs(rfft(own, padded)) ** 2 for own in gridded.T)
    by_lag = irfft(power, padded)[:length]
    return np.maximum(2 * rfft(by_lag, oversampling * length).real - by_lag[0], 0)


def background(power: Power, width: int) -> Power:
    """A running median, which lines do not lift. It is never zero."""
    return np.maximum(median_filter(power, width, mode="mirror"), 1e-300)
