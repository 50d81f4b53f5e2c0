"""A tiled fill, one stage after another."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import dask

from ..assemble.dataset import Result, finish
from ..interpret.observations import Observations, Opened, record_choices
from ..names import GEOTIFF_SUFFIXES
from ..options import Options, PathLike
from ..plan.saved_fit import SavedFit, fits_from_dataset
from ..progress import progress_bar
from ..write.destinations import NETCDF_SUFFIXES
from ..write.outputs import rehearse_corner, write
from .account import summarise
from .engine import Engine, start_engine
from .graph import Pieces, check_tiling, make_pieces, saved_tiling, tiling_record
from .lines import all_blocks
from .reader import Reader, open_reader
from .result import lazy_result
from .shelf import shelf_beside
from .survey import Survey, survey_grid
from .work import unpack_fit


@contextlib.contextmanager
def prepared(opened: Opened, options: Options, may_spawn: bool) -> Iterator[tuple[Reader, Engine]]:
    if tiling := saved_tiling(opened.fit):
        layout = {name: tiling[name] for name in ("along", "periodic")}
        # The fit has the bounds and the periods, so none are inferred.
        options = dataclasses.replace(options, fit=None, bounds="none", circular="none", **layout)
    reader = open_reader(opened, options)
    if tiling:
        check_tiling(reader, tiling)
    cells = opened.arrays[0].size * len(opened.names)
    with (
        progress_bar(options.quiet) as progress,
        start_engine(options, cells, may_spawn, progress) as engine,
    ):
        yield reader, engine


def as_result(
    opened: Opened, reader: Reader, survey: Survey, pieces: Pieces, options: Options
) -> Result:
    fits: list[SavedFit | None] = []
    if options.save_fit and opened.fit is not None:
        fits = fits_from_dataset(opened.fit, options.fit)
    elif options.save_fit:
        fits = [unpack_fit(parcel) for tile, parcel in pieces.fits.items() if tile.level == 0]
    sample = reader.block(survey.best_blocks(all_blocks(reader.lines))[0])
    choices = record_choices(opened, reader.options.covariate, options)
    rest = opened.each, choices, opened.stored_times, opened.fit, opened.notes
    observations = Observations(opened.dataset, sample, {}, opened.sites, *rest)
    summary = summarise(opened, reader, survey, pieces, options)
    result = finish(lazy_result(opened, reader, pieces), observations, summary, fits, options)
    result.records["tiling"] = tiling_record(reader, pieces.layout.cuts)
    return result


def fill_in_tiles(
    opened: Opened, options: Options, output: PathLike | None, may_spawn: bool
) -> Result:
    """The result is lazy, and no longer valid, if it went to the output in pieces."""
    suffix = Path(output or "").suffix.lower()
    with shelf_beside(output) as shelf, prepared(opened, options, may_spawn) as (reader, engine):
        if output is not None:
            with dask.config.set(scheduler="synchronous"):
                rehearse_corner(
                    lazy_result(opened, reader, None), opened.names, opened.stored_times, output
                )
        reader, survey = survey_grid(reader, engine, opened.notes)
        pieces = make_pieces(reader, survey, opened.fit, engine, shelf)
        result = as_result(opened, reader, survey, pieces, options)
        result.summary.of_this_run.append(f"The tiles ran on {engine.description}.")

        engine.progress("Writing", None)
        # One process must write these formats, and it does so a block at a time.
        is_serial = suffix in (*NETCDF_SUFFIXES, *GEOTIFF_SUFFIXES)
        with dask.config.set({"scheduler": "synchronous"} if is_serial else engine.scheduling):
            if not (is_serial or suffix == ".zarr"):
                result.dataset.load()
            write(result, options, output)
    return result
