"""NumPy's own files, read a part at a time."""

import dataclasses
import threading
from pathlib import Path

import numpy as np
import xarray as xr

from .lazy import OnDemand

# NumPy reads each header with `ast`, which in Python 3.11 can fail if two threads use it at once.
NPY_LOCK = threading.Lock()


def _mapped(path: Path) -> np.ndarray:
    with NPY_LOCK:
        return np.load(path, mmap_mode="r")


@dataclasses.dataclass
class _Stored(OnDemand):
    """A memory map would be pickled whole, and its pages would stay resident."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype

    def _read(self, key: tuple) -> np.ndarray:
        mapped = xr.Variable(list(map(str, range(len(key)))), _mapped(self.path))
        return np.array(mapped[key].values)


def read_npy(path: Path) -> xr.Dataset:
    mapped = _mapped(path)
    lazy = _Stored(path, mapped.shape, mapped.dtype).lazily()
    return xr.Dataset({"data": ([f"dim_{i}" for i in range(mapped.ndim)], lazy)})
