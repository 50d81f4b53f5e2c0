"""The files of one fill: the result, the saved fit and the figure."""

import dataclasses
from pathlib import Path
from typing import Any

import xarray as xr

from ..assemble.dataset import VERSION, Result, as_dataset
from ..assemble.fields import blank_fields
from ..interpret.observations import Observations
from ..names import GEOTIFF_SUFFIXES
from ..options import Options, PathLike
from ..plan.saved_fit import fits_to_dataset
from ..read.paths import input_paths
from .destinations import NETCDF_SUFFIXES, atomically, check_destinations, draft_of
from .geotiff import write_geotiff
from .netcdf import write_netcdf
from .table import write_csv


def check_outputs(data: Any, options: Options, output: PathLike | None) -> None:
    outputs = {"output": output, "fit": options.save_fit, "plot": options.plot}
    inputs = [*(input_paths(data) or [data]), options.fit, options.sites, *options.companions]
    check_destinations(outputs, inputs, overwrite=options.overwrite)


def _write_dataset(dataset: xr.Dataset, names: list[str], stored_times: dict, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix in NETCDF_SUFFIXES:
        write_netcdf(dataset, path, stored_times)
    else:
        (write_geotiff if suffix in GEOTIFF_SUFFIXES else write_csv)(dataset, names, path)


def rehearse(observations: Observations, options: Options, output: PathLike | None) -> None:
    """Write the unfilled result and discard it, so that what can fail does so before the fit."""
    if output is None:
        return
    quantities = observations.quantities
    few = dataclasses.replace(options, ensemble=min(options.ensemble, 1))
    fields = [blank_fields(quantity.array.values, few) for quantity in quantities]
    blank = as_dataset(observations, fields, options.level)
    if Path(output).suffix.lower() == ".csv":  # it is slow, and every row is like the first
        blank = blank.head(1)
    with draft_of(output) as draft:
        _write_dataset(blank, [q.name for q in quantities], observations.stored_times, draft)


def write(result: Result, options: Options, output: PathLike | None, figure: Any = None) -> None:
    """`figure` takes the place of the plot of the result."""
    if output is not None:
        with atomically(output, overwrite=options.overwrite) as draft:
            _write_dataset(result.dataset, result.names, result.stored_times, draft)
    if options.save_fit is not None:
        with atomically(options.save_fit, overwrite=options.overwrite) as draft:
            write_netcdf(fits_to_dataset(result.fits, VERSION, result.choices), draft)
    if options.plot is not None:
        from .plots import plot_fill  # matplotlib is slow to import

        with atomically(options.plot, overwrite=options.overwrite) as draft:
            (figure or plot_fill(result.dataset, result.names[0])).savefig(draft, dpi=120)
