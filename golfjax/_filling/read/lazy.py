"""Arrays whose values are read only when, and as far as, they are needed."""

import abc

import numpy as np
import xarray as xr
from xarray.core import indexing


class OnDemand(xr.backends.BackendArray, abc.ABC):
    """A subclass has a `shape` and a `dtype`, and reads one index for each axis."""

    support = indexing.IndexingSupport.OUTER
    shape: tuple[int, ...]

    @abc.abstractmethod
    def _read(self, key: tuple) -> np.ndarray: ...

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, self.support, self._read)

    def lazily(self) -> indexing.LazilyIndexedArray:
        """As the data of an xarray variable."""
        return indexing.LazilyIndexedArray(self)
