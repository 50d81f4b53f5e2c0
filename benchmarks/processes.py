"""Running golfjax in a new process, and watching its time and memory."""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import psutil
import xarray as xr


class Run(NamedTuple):
    """`gigabytes` is the peak of all the processes together."""

    seconds: float
    gigabytes: float
    printed: str
    result: xr.Dataset


def _resident(process: psutil.Process) -> int:
    with contextlib.suppress(psutil.Error):
        return sum(own.memory_info().rss for own in (process, *process.children(recursive=True)))
    return 0


def run_python(
    arguments: Sequence[object],
    python: str | None = None,
    cache: Path | None = None,
    cores: int = 0,
) -> Run:
    """Nothing is compiled before, unless a `cache` is given."""
    allowed = sorted(os.sched_getaffinity(0))[:cores] if cores else None
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "printed"), "w+") as printed:
        started, peak = time.perf_counter(), 0
        process = subprocess.Popen(
            [python or sys.executable, *map(str, arguments)],
            cwd=folder,  # or `-m golfjax` would find this checkout, whichever is installed
            env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache or folder)},
            stdout=printed,
            stderr=subprocess.STDOUT,
            preexec_fn=(lambda: os.sched_setaffinity(0, allowed)) if allowed else None,
        )
        watched = psutil.Process(process.pid)
        while process.returncode is None:
            peak = max(peak, _resident(watched))
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(0.25)
        seconds = time.perf_counter() - started
        printed.seek(0)
        if process.returncode:
            raise RuntimeError(printed.read())
        return Run(seconds, peak / 1e9, printed.read(), xr.Dataset())


def run_fill(data: xr.Dataset, *flags: object, suffix: str = ".nc", **how: object) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, f"in{suffix}"), Path(folder, f"out{suffix}")
        data = data.drop_encoding()
        (data.to_zarr if suffix == ".zarr" else data.to_netcdf)(source)
        flags += ("--mask", "mask") * ("mask" in data)
        run = run_python(["-m", "golfjax", "fill", source, "-o", output, *flags], **how)
        return run._replace(result=xr.load_dataset(output))
