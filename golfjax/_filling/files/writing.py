"""Writing files so that nothing is lost: checked early, and whole or not at all."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .geotiff import write_geotiff
from .reading import GEOTIFF_SUFFIXES
from .tables import write_csv

Destination = str | os.PathLike

_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf")
_SUFFIXES = {
    "output": (*_NETCDF_SUFFIXES, *GEOTIFF_SUFFIXES, ".csv"),
    "fit": _NETCDF_SUFFIXES,
    "plot": (".png", ".pdf", ".svg", ".jpg", ".jpeg"),
}
_KEPT_ENCODING = (
    "units",
    "calendar",
    "dtype",
    "scale_factor",
    "add_offset",
    "_FillValue",
    "bounds",
)


def _refuse_existing(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass --overwrite to replace it.")


def check_outputs(
    outputs: Mapping[str, Destination | None], inputs: Iterable[Any], *, overwrite: bool
) -> None:
    """`inputs` are paths or xarray objects, which know the file they came from."""
    sources = [getattr(given, "encoding", {}).get("source", given) for given in inputs]
    read = [Path(s) for s in sources if isinstance(s, str | os.PathLike) and os.path.exists(s)]
    paths = {role: Path(path) for role, path in outputs.items() if path is not None}
    if len({path.resolve() for path in paths.values()}) < len(paths):
        raise ValueError("Two outputs have the same path. Give each its own.")
    for role, path in paths.items():
        for source in read:
            if (path.exists() and path.samefile(source)) or path.resolve().is_relative_to(
                source.resolve()
            ):
                raise ValueError(
                    f"{path} is an input, and inputs are never written. Choose another name."
                )
        _refuse_existing(path, overwrite)
        if path.suffix.lower() not in _SUFFIXES[role]:
            raise ValueError(f"The {role} {path} must end in one of {', '.join(_SUFFIXES[role])}.")
        try:
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise OSError(
                f"Cannot write in {path.parent} ({error.strerror}). Choose another folder."
            ) from error


@contextlib.contextmanager
def atomically(destination: Destination, *, overwrite: bool) -> Iterator[Path]:
    """A path to write to, which becomes `destination` only if all goes well."""
    path = Path(destination)
    try:
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".golfjax-") as folder:
            draft = Path(folder, path.name)
            yield draft
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
            _refuse_existing(path, overwrite)
            draft.replace(path)
    except FileExistsError:
        raise
    except (OSError, RuntimeError) as error:
        raise OSError(
            f"Writing {path} failed ({error}). Check the free space on the disk."
        ) from error


def _storable(attrs: Mapping) -> dict:
    def convert(value: Any) -> Any:
        return (
            value
            if isinstance(value, str) or np.asarray(value).dtype.kind in "fiuU"
            else str(value)
        )

    return {str(key): convert(value) for key, value in attrs.items()}


def write_netcdf(dataset: xr.Dataset, destination: Destination, *, overwrite: bool) -> None:
    # A CSV header such as "mm/day" is not a legal NetCDF name.
    names = {
        name: str(name).replace("/", "_per_") for name in dataset.variables if "/" in str(name)
    }
    dataset = dataset.rename(names).copy()
    dataset.attrs = {"Conventions": "CF-1.8"} | _storable(dataset.attrs)
    dataset.encoding = {}
    for name, variable in dataset.variables.items():
        variable.attrs = _storable(variable.attrs)
        kept = {k: v for k, v in variable.encoding.items() if k in _KEPT_ENCODING}
        variable.encoding = {} if variable.dtype.kind == "U" else kept
        if name in dataset.dims:
            variable.encoding["_FillValue"] = None
        elif variable.ndim and variable.dtype.kind in "fi":
            variable.encoding |= {"zlib": True, "complevel": 1}
    with atomically(destination, overwrite=overwrite) as draft:
        dataset.to_netcdf(draft, engine="netcdf4")


def write_result(
    dataset: xr.Dataset, name: str, destination: Destination, *, overwrite: bool
) -> None:
    suffix = Path(destination).suffix.lower()
    if suffix in _NETCDF_SUFFIXES:
        return write_netcdf(dataset, destination, overwrite=overwrite)
    with atomically(destination, overwrite=overwrite) as draft:
        (write_geotiff if suffix in GEOTIFF_SUFFIXES else write_csv)(dataset, name, draft)
