"""The files of one fill: the result, the saved fit and the figure."""

import dataclasses
from pathlib import Path
from typing import Any

import xarray as xr

from ..._version import __version__
from ..assemble.dataset import Result, as_dataset
from ..assemble.fields import blank_fields
from ..interpret.observations import Observations
from ..names import GEOTIFF_SUFFIXES
from ..options import Options, PathLike
from ..plan.fit_file import fits_to_dataset
from ..read.paths import input_paths, is_url
from .destinations import NETCDF_SUFFIXES, atomically, check_destinations, draft_of
from .geotiff import lay_out, write_geotiff
from .layout import check_layout, write_back
from .netcdf import write_netcdf
from .table import write_csv
from .zarr import write_zarr


def check_outputs(data: Any, options: Options, output: PathLike | None) -> None:
    suffix = "" if output is None else Path(output).suffix.lower()
    if options.regions is not None and suffix in (".csv", *GEOTIFF_SUFFIXES):
        raise ValueError(f"A {suffix} file has no room for --regions. Write to .nc or .zarr.")
    role = "table" if options.keep_layout else "output"
    outputs = {role: output, "fit": options.save_fit, "plot": options.plot}
    named = [options.fit, options.sites, *options.companions]
    named += [path for given in named if is_url(given) for path in input_paths(given)]
    inputs = [*(input_paths(data) or [data]), *named]
    check_destinations(outputs, inputs, overwrite=options.overwrite)


def _write_dataset(dataset: xr.Dataset, names: list[str], stored_times: dict, path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix in (*NETCDF_SUFFIXES, ".zarr"):
        (write_zarr if suffix == ".zarr" else write_netcdf)(dataset, path, stored_times)
    else:
        (write_geotiff if suffix in GEOTIFF_SUFFIXES else write_csv)(dataset, names, path)


def rehearse_corner(
    blank: xr.Dataset, names: list[str], stored_times: dict, output: PathLike
) -> None:
    """Write a corner of a blank result and discard it, so that what can fail does so early."""
    corner = dict.fromkeys(blank[names[0]].dims, slice(2))
    if Path(output).suffix.lower() in GEOTIFF_SUFFIXES:
        rasters = lay_out(blank, names)[0]
        blank = blank.assign_coords(
            {d: rasters[d] for d in rasters[names[0]].dims[-2:] if d in rasters}
        )
    times = {name: time.isel(corner, missing_dims="ignore") for name, time in stored_times.items()}
    with draft_of(output) as draft:
        _write_dataset(blank.isel(corner).compute(), names, times, draft)
    if Path(output).suffix.lower() == ".zarr" and blank[names[0]].chunks:
        with draft_of(output) as draft:  # whose chunks and encodings are those of the whole
            write_zarr(blank, draft, stored_times, compute=False)


def rehearse_plot(blank: xr.Dataset, name: str, path: PathLike) -> None:
    from .plots import plot_fill  # matplotlib is slow to import

    with draft_of(path) as draft:
        plot_fill(blank.head(dict.fromkeys(blank[name].dims, 2)), name).savefig(draft, dpi=20)


def rehearse(observations: Observations, options: Options, output: PathLike | None) -> None:
    if options.keep_layout:
        check_layout(observations.origin, options, output)
    elif output is not None:
        arrays = [quantity.array for quantity in observations.quantities]
        few = dataclasses.replace(options, ensemble=min(options.ensemble, 1))
        fields = [blank_fields(array.values, few) for array in arrays]
        blank = as_dataset(observations.dataset, arrays, fields, options.level)
        rehearse_corner(blank, [str(a.name) for a in arrays], observations.stored_times, output)


def write_fit(stored: xr.Dataset, path: PathLike, overwrite: bool) -> None:
    with atomically(path, overwrite=overwrite) as draft:
        write_netcdf(stored, draft)


def write(result: Result, options: Options, output: PathLike | None, figure: Any = None) -> None:
    """`figure` takes the place of the plot of the result."""
    if output is not None:
        with atomically(output, overwrite=options.overwrite) as draft:
            if options.keep_layout and result.origin:
                write_back(result.origin, result.dataset, result.names, draft)
            else:
                _write_dataset(result.dataset, result.names, result.stored_times, draft)
    if options.save_fit is not None:
        stored = fits_to_dataset(result.fits, __version__, result.records)
        write_fit(stored, options.save_fit, options.overwrite)
    if options.plot is not None:
        from .plots import plot_fill  # matplotlib is slow to import

        with atomically(options.plot, overwrite=options.overwrite) as draft:
            (figure or plot_fill(result.dataset, result.names[0])).savefig(draft, dpi=120)
