"""NumPy's own files, read a part at a time."""

import dataclasses
from pathlib import Path

import numpy as np
import xarray as xr

from .lazy import OnDemand


@dataclasses.dataclass
class _Stored(OnDemand):
    """A memory map would be pickled whole, and its pages would stay resident."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def _read(self, key: tuple) -> np.ndarray:
        mapped = xr.Variable(list(map(str, range(len(key)))), np.load(self.path, mmap_mode="r"))
        return np.array(mapped[key].values)


def read_npy(path: Path) -> xr.Dataset:
    mapped = np.load(path, mmap_mode="r")
    lazy = _Stored(path, mapped.shape, mapped.dtype).lazily()
    return xr.Dataset({"data": ([f"dim_{i}" for i in range(mapped.ndim)], lazy)})
