"""The files of one fill: the result, the saved fit and the figure."""

from pathlib import Path
from typing import Any

import xarray as xr

from ..assemble.dataset import VERSION, Result
from ..names import GEOTIFF_SUFFIXES
from ..options import Options, PathLike, as_list
from ..plan.saved_fit import fits_to_dataset
from .destinations import NETCDF_SUFFIXES, atomically, check_destinations
from .geotiff import raster_dims, write_geotiff
from .netcdf import write_netcdf
from .table import write_csv


def check_outputs(data: Any, options: Options, output: PathLike | None) -> None:
    outputs = {"output": output, "fit": options.save_fit, "plot": options.plot}
    inputs = [data, options.fit, options.mask, *as_list(options.covariate)]
    check_destinations(outputs, inputs, overwrite=options.overwrite)


def rehearse(array: xr.DataArray, output: PathLike | None) -> None:
    if output is not None and Path(output).suffix.lower() in GEOTIFF_SUFFIXES:
        raster_dims(array)


def write(result: Result, options: Options, output: PathLike | None, figure: Any = None) -> None:
    """`figure` takes the place of the plot of the result."""
    if output is not None:
        with atomically(output, overwrite=options.overwrite) as draft:
            if draft.suffix.lower() in NETCDF_SUFFIXES:
                write_netcdf(result.dataset, draft)
            else:
                is_raster = draft.suffix.lower() in GEOTIFF_SUFFIXES
                (write_geotiff if is_raster else write_csv)(result.dataset, result.name, draft)
    if options.save_fit is not None:
        with atomically(options.save_fit, overwrite=options.overwrite) as draft:
            write_netcdf(fits_to_dataset(result.fits, VERSION), draft)
    if options.plot is not None:
        from .plots import plot_fill  # matplotlib is slow to import

        with atomically(options.plot, overwrite=options.overwrite) as draft:
            (figure or plot_fill(result.dataset, result.name)).savefig(draft, dpi=120)
