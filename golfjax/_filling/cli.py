"""The `golfjax` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from .files.geotiff import raster_dims
from .files.reading import GEOTIFF_SUFFIXES, open_file
from .files.tables import LAYOUTS
from .files.writing import check_outputs, write_result
from .fill import VERSION, fill
from .options import CHOICES
from .process import prepare_process
from .selection import as_dataset, choose_variable
from .validate import validate

_CSV_OPTIONS = ("layout", "dims", "decimal", "date_format", "encoding")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Options that were not given are left out, so that `fill` alone holds the defaults.
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"golfjax: error: {message}. See `{self.prog} --help`.\n")


def rank(text: str) -> list[float]:
    return [int(part) if part.strip().isdigit() else float(part) for part in text.split(",")]


def _add_shared_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", help="NetCDF, Zarr, GRIB, GeoTIFF, .npy or CSV")
    add("--plot", metavar="FILE", help="save a figure")
    add("--overwrite", action="store_true", help="replace existing outputs")
    add("--quiet", action="store_true", help="no progress bar or summary")
    add(
        "--max-memory", metavar="SIZE", help="refuse larger jobs, e.g. 8GB (default: the machine's)"
    )

    add = parser.add_argument_group("data").add_argument
    add("--var", help="the variable to fill, if the choice is ambiguous")
    add("--mask", metavar="VAR", help="a variable or file that is 1 for cells to keep")
    add("--covariate", metavar="VAR", action="append", help="a gridded regressor; repeatable")
    add("--nodata", metavar="VALUE", action="append", type=float, help="marks gaps; repeatable")
    add("--each", metavar="DIM", action="append", help="fill each slice of DIM separately")

    add = parser.add_argument_group("model").add_argument
    add("--model", choices=CHOICES["model"], help="default: pooled")
    add("--along", metavar="DIM", help="the Kalman axis (default: time, if there is one)")
    add("--kernel", choices=CHOICES["kernel"], help="along the Kalman axis")
    add("--loading-kernel", choices=CHOICES["loading_kernel"], help="across sites; not for pooled")
    add("--rank", type=rank, help="factors on each other axis: a fraction (0.5) or counts (21,27)")
    add("--trend", choices=CHOICES["trend"], help="for each site, along the Kalman axis")
    add("--periodic", metavar="DIM", action="append", help="DIM wraps around, or `none` does")
    add("--transform", choices=CHOICES["transform"], help="log suits positive, skewed data")
    add("--fit", metavar="FILE", help="apply a saved fit in place of fitting")
    add("--save-fit", metavar="FILE", help="store the fitted model")

    add = parser.add_argument_group("sampling").add_argument
    add("--method", choices=CHOICES["method"], help="default: mcmc")
    add("--imputation", choices=CHOICES["imputation"], help="default: joint")
    add("--draws", type=int, help="draws in each chain")
    add("--warmup", type=int, help="sweeps to discard from each chain")
    add("--chains", type=int, help="default: 1")
    add("--seed", type=int, help="default: 0")
    add("--level", type=float, help="of the predictive interval (default: 0.95)")

    add = parser.add_argument_group("CSV input, where the file is ambiguous").add_argument
    add("--layout", choices=LAYOUTS, help="a long table, a matrix, or a matrix with coordinates")
    add(
        "--dims",
        type=lambda text: text.split(","),
        help="the coordinate columns, e.g. time,lat,lon",
    )
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--date-format", metavar="FORMAT", help="e.g. %%d/%%m/%%Y")
    add("--encoding", help="e.g. cp1252")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="golfjax", description="Fill gaps in gridded data, with uncertainty.")
    parser.add_argument("--version", action="version", version=f"golfjax {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)

    filling = commands.add_parser("fill", help="fill the gaps in a file")
    filling.add_argument("-o", "--output", required=True, help="a .nc, .tif or .csv file")
    filling.add_argument("--ensemble", metavar="N", type=int, help="also write N joint draws")
    _add_shared_options(filling)

    checking = commands.add_parser("validate", help="hide realistic gaps, refill them and score")
    checking.add_argument(
        "--share", type=float, help="of the observed cells to hide (default: 0.2)"
    )
    _add_shared_options(checking)

    showing = commands.add_parser("demo", help="fill and score real data; nothing is downloaded")
    showing.add_argument("--plot", metavar="FILE", help="default: golfjax-demo.png, or a free name")
    showing.add_argument("--overwrite", action="store_true", default=False)
    showing.add_argument("--seed", type=int, default=0)
    return parser


def _run_demo(options: dict[str, Any]) -> None:
    from .demo import demo  # matplotlib is slow to import

    names = (f"golfjax-demo{f'-{i}' if i > 1 else ''}.png" for i in range(1, 10_000))
    free = next(name for name in names if options["overwrite"] or not os.path.exists(name))
    demo(options.pop("plot", free), **options)


def _run(command: str, options: dict[str, Any]) -> None:
    if command == "demo":
        return _run_demo(options)
    path, output, overwrite = (
        options.pop("input"),
        options.pop("output", None),
        options.get("overwrite", False),
    )
    outputs = {"output": output, "fit": options.get("save_fit"), "plot": options.get("plot")}
    others = options.get("mask"), options.get("covariate", [])
    check_outputs(outputs, [path, options.get("fit"), others[0], *others[1]], overwrite=overwrite)
    csv_options = {name: options.pop(name, None) for name in _CSV_OPTIONS}
    with open_file(
        path, var=options.get("var"), max_memory=options.get("max_memory"), **csv_options
    ) as opened:
        dataset = as_dataset(opened)
        if command == "validate":
            validate(dataset, **options)
            return
        array = choose_variable(dataset, options.get("var"), *others)
        if Path(output).suffix.lower() in GEOTIFF_SUFFIXES:
            raster_dims(array)
        write_result(fill(dataset, **options), str(array.name), output, overwrite=overwrite)
    if not options.get("quiet"):
        print(f"Wrote {output}.")


def _complain(kind: str, message: object) -> None:
    print(f"golfjax: {kind}:", *str(message).split(), file=sys.stderr)


def _join_negative_nodata(arguments: Sequence[str]) -> list[str]:
    """argparse takes -1e30 or -inf for an option unless an equals sign ties it to its flag."""
    joined: list[str] = []
    for argument in arguments:
        joined.append(f"{joined.pop()}={argument}" if joined[-1:] == ["--nodata"] else argument)
    return joined


def run(arguments: Sequence[str]) -> int:
    """Run a command and return its exit code."""
    options = vars(_parser().parse_args(_join_negative_nodata(arguments)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
        try:
            _run(options.pop("command"), options)
        except (ValueError, OSError, MemoryError, ImportError) as error:
            _complain("error", error)
            return 1
        except KeyboardInterrupt:
            _complain("error", "Interrupted. No partial file was left.")
            return 130
    return 0


def main() -> NoReturn:
    prepare_process()
    sys.exit(run(sys.argv[1:]))
