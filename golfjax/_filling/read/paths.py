"""From a path, a folder, a pattern or a list of these to the files that they mean."""

import glob
import os
import re
import urllib.parse
import urllib.request
from pathlib import Path
from typing import Any

from ..names import GEOTIFF_SUFFIXES
from ..options import as_list

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".rdb")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
GRIB_SUFFIXES = (".grib", ".grib1", ".grib2", ".grb", ".grb2")
_GRID_SUFFIXES = (".nc", ".nc4", ".cdf", ".h5", ".zarr", ".npy", *GEOTIFF_SUFFIXES, *GRIB_SUFFIXES)
_TABLE_SUFFIXES = (".csv", ".tsv", ".parquet", *WORKBOOK_SUFFIXES)
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def is_zarr(path: Path) -> bool:
    return any((path / mark).exists() for mark in _ZARR_MARKS)


def is_partitioned(path: Path) -> bool:
    """Whether a folder is one Parquet table, with its parts under folders named KEY=VALUE."""
    return any(any(part.rglob("*.parquet")) for part in path.glob("*=*") if part.is_dir())


def _local(item: str | os.PathLike) -> str | os.PathLike:
    if not (isinstance(item, str) and item.startswith("file://")):
        return item
    return urllib.request.url2pathname(urllib.parse.urlsplit(item).path)


def is_url(given: Any) -> bool:
    return isinstance(given, str) and bool(re.match(r"[a-z][a-z0-9+]+://", given))


def _inner_suffix(path: Path) -> str:
    is_packed = path.suffix.lower() in (".gz", ".bz2", ".xz", ".zip")
    return (Path(path.stem) if is_packed else path).suffix.lower()


def _in_folder(folder: Path) -> list[Path]:
    """Beside grids, text files are notes and checksums."""
    visible = sorted(path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
    for suffixes in (_GRID_SUFFIXES, _TABLE_SUFFIXES, TEXT_SUFFIXES):
        if found := [path for path in visible if _inner_suffix(path) in suffixes]:
            return found
    raise ValueError(f"{folder} holds no file of a known kind. Name the files, or give a pattern.")


def _expand(path: Path) -> list[Path]:
    if path.is_dir() and not (is_zarr(path) or is_partitioned(path)) and path.suffix != ".zarr":
        return _in_folder(path)
    found = [path] if path.exists() else sorted(map(Path, glob.glob(str(path), recursive=True)))
    if not found:
        raise FileNotFoundError(f"{path} does not exist. Check the path.")
    return found


def input_paths(data: Any) -> list[Path | str]:
    """Empty for data that are not files. A URL stays text."""
    items = as_list(data)
    if not all(isinstance(item, str | os.PathLike) for item in items):
        return []
    each: list[Any] = [
        [item] if is_url(item) else _expand(Path(item)) for item in map(_local, items)
    ]
    return list(dict.fromkeys(path for paths in each for path in paths))
