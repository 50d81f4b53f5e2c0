"""Whatever the user gave, as lazy datasets."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..locks import alone_with_netcdf
from ..notes import Notes
from ..options import Options, PathLike
from ..secrets import without_secrets
from .files import Groups, local_file, open_file
from .paths import input_paths, is_url
from .tables.frames import from_arrow, read_frame
from .tables.sites import read_sites

_UNNAMED = "data"


@dataclasses.dataclass(frozen=True)
class Source:
    """`files` is the input, with the key None if it was in memory already.

    `others` are the files that options name, and `fit` is a saved one.
    """

    files: dict[Path | None, Groups]
    others: dict[str, Groups]
    fit: xr.Dataset | None
    sites: tuple[pd.DataFrame, pd.DataFrame] | None
    notes: Notes


def plain_array(data: Any) -> Any:
    """A masked array's masked cells are gaps. Lazy arrays stay lazy."""
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(data.dtype if data.dtype.kind == "f" else float), np.nan)
    return data if hasattr(data, "dask") else np.asarray(data)


def _from_memory(data: Any, options: Options, notes: Notes) -> Groups:
    if hasattr(data, "__arrow_c_stream__") and hasattr(data, "columns"):
        data = data if isinstance(data, pd.DataFrame) else from_arrow(data)
    if isinstance(data, pd.Series | pd.DataFrame):
        return {"": read_frame(data, options, notes)}
    if isinstance(data, xr.DataTree):
        return {node.path.strip("/"): node.to_dataset() for node in data.subtree}
    if not isinstance(data, xr.Dataset | xr.DataArray):
        data = xr.DataArray(plain_array(data), name=_UNNAMED)
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=_UNNAMED if data.name is None else str(data.name))
    return {"": data}


def read_fit(given: PathLike | xr.Dataset) -> xr.Dataset:
    if isinstance(given, xr.Dataset):
        return given
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"Expected a golfjax.Fit or the path of one, got {type(given).__name__}.")
    stored = open_file(input_paths(given)[0], Options(), Notes())[""]
    with alone_with_netcdf(), stored:
        return stored.load()


def read(data: Any, options: Options) -> Source:
    notes = Notes()
    plain = Options()
    files: dict[Path | None, Groups]
    files = {
        Path(without_secrets(str(path))): open_file(path, options, notes)
        for path in input_paths(data)
    }
    files = files or {None: _from_memory(data, options, notes)}
    variables = {name for group in next(iter(files.values())).values() for name in group.variables}
    others = {
        str(given): open_file(input_paths(given)[0], plain, notes)
        for given in options.companions
        if isinstance(given, os.PathLike)
        or is_url(given)
        or (isinstance(given, str) and given not in variables and os.path.exists(given))
    }
    fit = None if options.fit is None else read_fit(options.fit)
    sites = None
    if options.sites is not None:
        sites = read_sites(*local_file(input_paths(options.sites)[0]), notes)
    return Source(files, others, fit, sites, notes)
