"""A grid of any size: the same stages on overlapping windows, scheduled by Dask."""
