"""The NetCDF library crashes on two threads at once, and xarray guards only its reads of values."""

import contextlib
import threading
from collections.abc import Iterator

_NETCDF = threading.RLock()


@contextlib.contextmanager
def alone_with_netcdf() -> Iterator[None]:
    with _NETCDF:
        yield
