"""What a job needs of memory, reckoned before its data are loaded."""

import contextlib
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import psutil

# Generous allowances, in bytes.
_PROGRAM = 1.3e9
_READER = 0.3e9
_PER_FITTED_CELL = 1100
_PER_STORED_CELL = 80
_PER_MEMBER_CELL = 32
_PER_LOADING_ENTRY = 60

_CGROUPS = Path("/sys/fs/cgroup")
# No machine has a million gigabytes, so a bare number this large is in bytes.
_FEWEST_BYTES = 1e6

# Forty years of daily fields of the globe, at 0.01 degrees, have a tenth of this.
_MOST_CELLS = 10**14
LONGEST_AXIS = 10**8  # three years of seconds

Sizes = Mapping[Any, int]


def memory_limit(given: str | float | None) -> float:
    if given is None:
        limit = float(psutil.virtual_memory().total)
        for name in ("memory.max", "memory/memory.limit_in_bytes"):  # cgroup v2 and v1
            with contextlib.suppress(OSError, ValueError):
                limit = min(limit, float((_CGROUPS / name).read_text()))
        return limit
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?) *(?:([kmgt])i?b?)?", str(given).strip().lower())
    if not match:
        raise ValueError(f"--max-memory is {given!r}. Give a size such as 8GB or 500MB.")
    usual_unit = "g" if float(match[1]) < _FEWEST_BYTES else " "
    return float(match[1]) * 1000 ** " kmgt".index(match[2] or usual_unit)


def memory_needed(sizes: Sizes, fitted: Sizes, along: Any = None, ensemble: int = 0) -> float:
    """To hold a result of these `sizes`, while a `fitted` part of it is filled."""
    along = along if along in fitted else max(fitted, key=fitted.__getitem__, default=None)
    return (
        _PROGRAM
        + _PER_FITTED_CELL * math.prod(fitted.values())
        + (_PER_STORED_CELL + _PER_MEMBER_CELL * ensemble) * math.prod(sizes.values())
        + _PER_LOADING_ENTRY * sum(size**2 for dim, size in fitted.items() if dim != along)
    )


def check_memory(sizes: Sizes, needed: float, given: str | float | None, remedy: str) -> None:
    if needed > (limit := memory_limit(given)):
        raise MemoryError(
            f"A grid of {' x '.join(f'{size:,}' for size in sizes.values())} cells needs about "
            f"{needed / 1e9:,.1f} GB of memory, and the limit is {limit / 1e9:,.1f} GB. "
            f"{remedy}, or raise --max-memory."
        )


def check_reading(name: str, needed: float, given: str | float | None) -> None:
    if (needed := needed + _READER) > (limit := memory_limit(given)):
        raise MemoryError(
            f"Reading {name} needs about {needed / 1e9:,.1f} GB of memory, and the limit is "
            f"{limit / 1e9:,.1f} GB. Save it as Parquet or NetCDF, or raise --max-memory."
        )


def check_cells(shape: Sequence[int], most: int | None, remedy: str) -> None:
    if math.prod(shape) > (most := most or _MOST_CELLS):
        raise MemoryError(
            f"The grid would have {' x '.join(f'{size:,}' for size in shape)} cells, and the "
            f"limit is {most:,}. {remedy}."
        )


def check_shape(shape: Sequence[int]) -> None:
    """Of an array as its file declares it, before anything is read."""
    remedy = "See that the file's header is right, or fill a part of the data at a time"
    check_cells(shape, None, remedy)
    if max(shape, default=0) > LONGEST_AXIS:
        raise MemoryError(
            f"One axis has {max(shape):,} cells, and the limit is {LONGEST_AXIS:,}. {remedy}."
        )
