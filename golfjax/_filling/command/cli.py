"""The `golfjax` command."""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from ..._version import __version__
from ..options import DECLARED, Options, describe, flag
from ..process import prepare_process
from ..secrets import without_secrets
from ..stages import run_stages
from ..validation.validate import validate

_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # Options that were not given are left out, so that `Options` alone holds the defaults.
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"golfjax: error: {message}. See `{self.prog} --help`.\n")


def _add_shared_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        nargs="+",
        help="NetCDF, Zarr, GRIB, GeoTIFF, .npy, CSV, Parquet or Excel, as a path or a URL. "
        "Several files, a folder or a pattern make one series",
    )
    groups = {o.group: None for o in DECLARED.values()}
    sections = {group: parser.add_argument_group(group) for group in groups}
    for name, option in DECLARED.items():
        how: dict[str, Any] = {"action": "store_true"}
        if getattr(Options, name) is not False:
            how = {
                "action": "append" if option.repeatable else "store",
                "type": option.parse if option.least is None else int,
                "choices": option.choices,
                "metavar": option.metavar,
            }
        sections[option.group].add_argument(
            flag(name), help=describe(name).replace("%", "%%"), **how
        )


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="golfjax", description="Fill gaps in gridded data, with uncertainty.")
    parser.add_argument("--version", action="version", version=f"golfjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    filling = commands.add_parser("fill", help="fill the gaps in a file")
    filling.add_argument("-o", "--output", required=True, help="a .nc, .zarr, .tif or .csv file")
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
        _run_demo(options)
    elif command == "validate":
        validate(options.pop("input"), **options)
    else:
        data = options.pop("input")
        output = options.pop("output")
        run_stages(data, Options(**options), output, may_spawn=True)
        if not options.get("quiet"):
            print(f"Wrote {output}.")


def _complain(kind: str, message: object) -> None:
    print(f"golfjax: {kind}:", *without_secrets(str(message)).split(), file=sys.stderr)


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    _complain("warning", message)


def _join_negative_values(arguments: Sequence[str]) -> list[str]:
    """argparse takes -1e30 or -inf for an option unless an equals sign ties it to its flag."""
    joined: list[str] = []
    for argument in arguments:
        is_value = joined[-1:] in (["--nodata"], ["--bounds"])
        joined.append(f"{joined.pop()}={argument}" if is_value else argument)
    return joined


def run(arguments: Sequence[str]) -> int:
    """Run a command and return its exit code."""
    options = vars(_parser().parse_args(_join_negative_values(arguments)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PendingDeprecationWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.showwarning = _show_warning
        try:
            _run(options.pop("command"), options)
        except (ValueError, OSError, MemoryError, ImportError) as error:
            _complain("error", error)
            return 1
        except KeyboardInterrupt:
            _complain(
                "error",
                "Interrupted. No partial file was left. The same command resumes from any "
                "finished tiles.",
            )
            return _INTERRUPTED
    return 0


def main() -> NoReturn:
    prepare_process()
    if (code := run(sys.argv[1:])) == _INTERRUPTED:
        sys.stdout.flush()
        os._exit(code)  # or Python would wait for each thread to finish its tile
    gc.freeze()  # or Python would take half a second to search what it is about to drop
    sys.exit(code)
