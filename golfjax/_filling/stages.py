"""From whatever the user has to a fit, and from that to a filled dataset, stage by stage."""

import dataclasses
import time
import warnings
from typing import Any

import xarray as xr

from .._inference.compilation import Programs
from .assemble.dataset import Result
from .assemble.regions import Regions, with_members
from .assemble.summary import Summary
from .interpret.observations import Opened, interpret, open_input
from .maps.run import ScatteredFill, is_scattered
from .options import Options, PathLike
from .plan.fit_file import with_saved_choices
from .plan.pieces import needs_tiles
from .process import compile_loops_whole
from .read.source import read
from .slices import fill_scene
from .write.outputs import check_outputs, rehearse, write


def _regions(opened: Opened, array: xr.DataArray, options: Options) -> Regions | None:
    if options.regions is None:
        return None
    return Regions.of(opened.dataset, opened.files, array, options, opened.notes)


def _fill_one_piece(opened: Opened, options: Options, output: PathLike | None) -> Result:
    observations = interpret(opened, options)
    regions = _regions(opened, observations.array, options)
    rehearse(observations, options, output)
    result = fill_scene(observations, options)
    result = regions.added_to(result, options) if regions else result
    write(result, options, output)
    return result


def _fill_scattered(opened: Opened, options: Options, output: PathLike | None) -> Result:
    drawing = with_members(options)
    scattered = ScatteredFill.of(opened, drawing)
    regions = _regions(opened, scattered.targets[0].array, options)
    blank = dataclasses.replace(
        scattered.observations, dataset=scattered.dataset, quantities=scattered.targets
    )
    rehearse(blank, options, output)
    result = scattered.assemble(scattered.predict(drawing), drawing)
    result = regions.added_to(result, options) if regions else result
    figure = None
    if options.plot is not None:
        from .maps.plots import plot_map  # matplotlib is slow to import

        figure = plot_map(result.dataset, result.names[0], scattered.sources[0][0])
    write(result, options, output, figure)
    return result


def run_stages(
    data: Any, options: Options, output: PathLike | None = None, *, may_spawn: bool = False
) -> xr.Dataset | None:
    """A fit, and then its fill. A result that went to the output in pieces is not returned.

    `may_spawn` allows workers that nobody asked for. They import the main module again.
    """
    started = time.perf_counter()
    opened, options = open_data(data, options, output)
    if is_scattered(opened, options):
        result = _fill_scattered(opened, options, output)
    elif needs_tiles(opened, with_members(options), output, has_result=True):
        from .tiles.run import fill_in_tiles  # Dask is slow to import

        result = fill_in_tiles(opened, options, output, may_spawn)
    else:
        result = _fill_one_piece(opened, options, output)
    announce(result.summary, options, started)
    return None if result.dataset.chunks else result.dataset


def open_data(data: Any, options: Options, output: PathLike | None) -> tuple[Opened, Options]:
    """The lazy input, and the options with those of a saved fit."""
    compile_loops_whole()
    Programs.forget_if_many()
    check_outputs(data, options, output)
    source = read(data, options)
    options = with_saved_choices(options, source.fit)
    return open_input(source, options), options


def announce(summary: Summary, options: Options, started: float) -> None:
    if not options.quiet:
        print(summary.text(time.perf_counter() - started))
    warn(summary)


def warn(summary: Summary) -> None:
    for message, category in summary.warnings:
        warnings.warn(message, category, stacklevel=5)
