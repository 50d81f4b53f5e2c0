"""Writing files so that nothing is lost: checked early, and whole or not at all."""

import contextlib
import errno
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ..names import GEOTIFF_SUFFIXES
from ..options import PathLike
from ..read.paths import TEXT_SUFFIXES, WORKBOOK_SUFFIXES, is_zarr

NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")
SIDECAR = ".aux.xml"
_ALMOST_FULL = 2**20
_SUFFIXES = {
    "output": (*NETCDF_SUFFIXES, ".zarr", *GEOTIFF_SUFFIXES, ".csv"),
    "table": (*TEXT_SUFFIXES, *WORKBOOK_SUFFIXES, ".parquet"),
    "fit": NETCDF_SUFFIXES,
    "plot": (".png", ".pdf", ".svg", ".jpg", ".jpeg"),
}


def _refuse_existing(path: Path, overwrite: bool) -> None:
    if path.is_dir() and not (path.suffix.lower() == ".zarr" and is_zarr(path)):
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass --overwrite to replace it.")


def check_destinations(
    outputs: Mapping[str, PathLike | None], inputs: Iterable[Any], *, overwrite: bool
) -> None:
    """`inputs` are paths or xarray objects, which know the file they came from."""
    sources = [getattr(given, "encoding", {}).get("source", given) for given in inputs]
    read = [Path(s) for s in sources if isinstance(s, str | os.PathLike) and os.path.exists(s)]
    paths = {role: Path(path) for role, path in outputs.items() if path is not None}
    if len({path.resolve() for path in paths.values()}) < len(paths):
        raise ValueError("Two outputs have the same path. Give each its own.")
    for role, path in paths.items():
        for source in read:
            outer, inner = sorted([path.resolve(), source.resolve()], key=lambda p: len(p.parts))
            if (path.exists() and path.samefile(source)) or inner.is_relative_to(outer):
                raise ValueError(
                    f"{path} is an input, and inputs are never written. Choose another name."
                )
        _refuse_existing(path, overwrite)
        if path.suffix.lower() not in _SUFFIXES[role]:
            raise ValueError(f"The {role} {path} must end in one of {', '.join(_SUFFIXES[role])}.")
        try:
            tempfile.TemporaryFile(dir=path.resolve().parent).close()
        except OSError as error:
            raise OSError(
                f"Cannot write in {path.parent} ({error.strerror}). Choose another folder."
            ) from error


@contextlib.contextmanager
def draft_of(destination: PathLike) -> Iterator[Path]:
    """A temporary path beside the file that `destination` is, or links to."""
    parent = Path(destination).resolve().parent
    with tempfile.TemporaryDirectory(dir=parent, prefix=".golfjax-") as folder:
        try:
            yield Path(folder, Path(destination).name)
        except FileExistsError:
            raise
        except (OSError, RuntimeError, TypeError, AttributeError) as error:
            # The NetCDF library does not say why a write failed.
            is_full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            is_full = is_full or shutil.disk_usage(parent).free < _ALMOST_FULL
            remedy = "Free some space on the disk" if is_full else "Try another format or folder"
            raise OSError(f"Writing {destination} failed ({error}). {remedy}.") from error


@contextlib.contextmanager
def atomically(destination: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """A path to write to, which becomes `destination` only if all goes well."""
    path = Path(destination).resolve()  # a symbolic link stays, and its target is replaced
    with draft_of(destination) as draft:
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        _refuse_existing(path, overwrite)
        if path.exists():
            shutil.copymode(path, draft)
            if path.is_dir() or draft.is_dir():  # a folder cannot be replaced in one step
                path.rename(draft.with_name(f"{draft.name}.replaced"))
        draft.replace(path)
        # GDAL trusts a sidecar over its raster, so an old one must not outlive the old raster.
        if draft.suffix.lower() in GEOTIFF_SUFFIXES and overwrite:
            for suffix in (SIDECAR, ".ovr", ".msk", ".msk.ovr"):
                Path(f"{destination}{suffix}").unlink(missing_ok=True)
        if Path(f"{draft}{SIDECAR}").exists():
            shutil.move(f"{draft}{SIDECAR}", f"{destination}{SIDECAR}")
