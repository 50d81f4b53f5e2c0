"""A tiled fill, one stage after another."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Iterator
from pathlib import Path

import dask
import xarray as xr

from ..._estimator.fitted import FittedModel
from ..assemble.dataset import Result, finish, fit_records
from ..interpret.observations import Observations, Opened, observations_of, record_choices
from ..names import GEOTIFF_SUFFIXES
from ..options import Options, PathLike
from ..plan.fit_file import StoredFit, fits_from_dataset
from ..progress import progress_bar
from ..write.destinations import NETCDF_SUFFIXES
from ..write.outputs import rehearse_corner, rehearse_plot, write
from .checkpoints import Checkpoint, Checkpoints, checkpoints_beside
from .dimensions import all_blocks
from .engine import Engine, start_engine
from .reader import Reader, open_reader
from .result import lazy_result
from .saved import check_tiling, saved_tiling, tiling_record
from .stages import Mosaic, fill_tiles, fit_tiles
from .summary import summarise
from .survey import Survey, check_size, survey_grid
from .tasks import unpack_fit
from .tiling import Tile


def checked_reader(opened: Opened, options: Options) -> Reader:
    if tiling := saved_tiling(opened.fit):
        layout = {name: tiling[name] for name in ("along", "periodic")}
        # The fit has the bounds and the periods, so none are inferred.
        options = dataclasses.replace(options, fit=None, bounds="none", circular="none", **layout)
    reader = open_reader(opened, options)
    check_size(reader)
    if tiling:
        check_tiling(reader, tiling)
    return reader


def _try_files(corner: xr.Dataset, checkpoints: Checkpoints) -> None:
    corner.compute(scheduler="synchronous")
    checkpoints.check_visible()


@contextlib.contextmanager
def on_engine(
    reader: Reader, checkpoints: Checkpoints, may_spawn: bool
) -> Iterator[tuple[Reader, Engine]]:
    """The reader as the engine's workers should have it."""
    cells = reader.dataset[reader.names[0]].size * len(reader.names)
    trial = functools.partial(_try_files, reader.corner_of_files(), checkpoints)
    with (
        progress_bar(reader.options.quiet, is_long=True) as progress,
        start_engine(reader.options, cells, may_spawn, progress, trial) as engine,
    ):
        yield reader.spread_over(engine.client) if engine.client else reader, engine


def _models(
    opened: Opened, made: dict[Tile, Checkpoint], options: Options
) -> list[FittedModel | None]:
    if opened.fit is not None:
        return fits_from_dataset(opened.fit, options.fit_name)
    return [unpack_fit(checkpoint) for tile, checkpoint in made.items() if tile.level == 0]


def _sample(opened: Opened, reader: Reader, survey: Survey, options: Options) -> Observations:
    """The best-observed block, which stands for the grid in the records."""
    block = reader.block(survey.best_blocks(all_blocks(reader.dimensions))[0])
    choices = record_choices(opened, reader.options.covariate, options)
    return observations_of(opened, block, {}, choices)


def as_result(
    opened: Opened, reader: Reader, survey: Survey, mosaic: Mosaic, options: Options
) -> Result:
    fits = _models(opened, mosaic.fits, options) if options.save_fit else []
    observations = _sample(opened, reader, survey, options)
    summary = summarise(opened, reader, survey, mosaic, options)
    result = finish(lazy_result(opened, reader, mosaic), observations, summary, fits, options)
    result.records["tiling"] = tiling_record(reader, mosaic.layout.chunkings)
    return result


def fit_in_tiles(opened: Opened, options: Options) -> StoredFit:
    in_memory = Checkpoints(None)
    with on_engine(checked_reader(opened, options), in_memory, False) as (reader, engine):
        reader, survey = survey_grid(reader, engine, opened.notes)
        fits = fit_tiles(reader, survey, opened.fit, engine, in_memory, must_fit=True)
        records = fit_records(_sample(opened, reader, survey, options), options)
        records["tiling"] = tiling_record(reader, fits.layout.chunkings)
        return StoredFit(_models(opened, fits.made, options), records)


def _rehearse(opened: Opened, reader: Reader, output: PathLike | None) -> None:
    """Whatever can fail in writing does so before the first fit."""
    with dask.config.set(scheduler="synchronous"):
        blank = lazy_result(opened, reader, None)
        if output is not None:
            rehearse_corner(blank, opened.names, opened.stored_times, output)
        if reader.options.plot is not None:
            rehearse_plot(blank, opened.names[0], reader.options.plot)
    if Path(output or "").suffix.lower() == ".csv":
        warnings.warn(
            "A CSV file cannot be written in pieces, so the whole result will be held in memory. "
            "Zarr, NetCDF and GeoTIFF can.",
            stacklevel=2,
        )


def _write(result: Result, options: Options, output: PathLike | None, engine: Engine) -> None:
    engine.progress("Writing", None)
    suffix = Path(output or "").suffix.lower()
    if suffix == ".zarr":
        scheduling = engine.scheduling
    elif suffix in (*NETCDF_SUFFIXES, *GEOTIFF_SUFFIXES):  # which one process must write
        scheduling = {"scheduler": "synchronous"}
    else:  # the result is to be in this process, so it is blended here
        scheduling = {"scheduler": "threads", "num_workers": engine.threads}
        result.dataset.load(**scheduling)
    with dask.config.set(scheduling):
        write(result, options, output)


def fill_in_tiles(
    opened: Opened, options: Options, output: PathLike | None, may_spawn: bool
) -> Result:
    """The result is lazy, and no longer valid, if it went to the output in pieces."""
    reader = checked_reader(opened, options)
    with checkpoints_beside(output) as checkpoints:
        _rehearse(opened, reader, output)
        with on_engine(reader, checkpoints, may_spawn) as (reader, engine):
            reader, survey = survey_grid(reader, engine, opened.notes)
            mosaic = fill_tiles(fit_tiles(reader, survey, opened.fit, engine, checkpoints), engine)
            result = as_result(opened, reader, survey, mosaic, options)
            result.summary.of_this_run.append(f"The tiles ran on {engine.description}.")
            _write(result, options, output, engine)
    return result
