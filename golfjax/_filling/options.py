"""Every option of a fill, declared once: its default, its check and its help.

The command's flags, the docstring of `fill` and the record in the output all come from here.
"""

import dataclasses
import json
import numbers
import os
from collections.abc import Callable, Sequence
from typing import Any

from .._inference.models.base import KERNELS, Rank, choose

Names = str | Sequence[str] | None
PathLike = str | os.PathLike


@dataclasses.dataclass(frozen=True)
class Option:
    """`parse` reads the flag's text. `least` makes the option a whole number from there up."""

    group: str
    help: str
    metavar: str | None = None
    choices: tuple[str, ...] | None = None
    parse: Callable[[str], Any] | None = None
    least: int | None = None
    repeatable: bool = False
    fixed_by_fit: bool = False

    def check(self, name: str, value: Any) -> None:
        if self.choices:
            choose(name.replace("_", " "), value, self.choices)
        if self.least is not None and not (
            isinstance(value, numbers.Integral) and self.least <= int(value) < 2**31
        ):
            raise ValueError(
                f"{flag(name)} is {value!r}. Give a whole number from {self.least} up."
            )


def _in_group(group: str, **usual: Any) -> Callable[..., Any]:
    def declare(help: str, metavar: str | None = None, *, default: Any = None, **how: Any) -> Any:
        option = Option(group, help, metavar, **usual | how)
        return dataclasses.field(default=default, metadata={"option": option})

    return declare


_model = _in_group("model", fixed_by_fit=True)
_sampling, _data, _table, _files = map(_in_group, ("sampling", "data", "tables", "files"))


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def rank(text: str) -> list[float]:
    return [int(part) if part.strip().isdigit() else float(part) for part in text.split(",")]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    var: str | None = _data("the variable to fill, as NAME or GROUP/NAME, if it is ambiguous")
    mask: Any = _data("a variable, file or array that is 1 for cells to keep", "VAR")
    covariate: Any = _data("a gridded regressor, given as a mask is", "VAR", repeatable=True)
    nodata: float | Sequence[float] | None = _data(
        "marks gaps, besides the markers that the data declare",
        "VALUE",
        parse=float,
        repeatable=True,
    )
    each: Names = _data("fill each slice of this dimension separately", "DIM", repeatable=True)

    model: str | None = _model("default: pooled", choices=("pooled", "independent", "separable"))
    along: str | None = _model("the Kalman axis (default: time, if there is one)", "DIM")
    kernel: str | None = _model("along the Kalman axis", choices=tuple(KERNELS)[:3])
    loading_kernel: str | None = _model("across sites; not for pooled", choices=tuple(KERNELS))
    rank: Rank = _model(
        "factors on each other axis: a fraction (0.5) or counts (21,27)", parse=rank
    )
    trend: str | None = _model(
        "for each site, along the Kalman axis", choices=("none", "constant", "linear")
    )
    periodic: Names = _model(
        "this dimension wraps around, or `none` does (default: a global longitude)",
        "DIM",
        repeatable=True,
    )
    transform: str | None = _model("log suits positive, skewed data", choices=("none", "log"))

    method: str = _sampling(
        "map gives exact draws at the best parameters", default="mcmc", choices=("mcmc", "map")
    )
    imputation: str = _sampling(
        "factors is the step of Gu and Li's Algorithm 1",
        default="joint",
        choices=("joint", "factors"),
    )
    draws: int | None = _sampling("draws in each chain (default: by model and size)", least=4)
    warmup: int | None = _sampling("sweeps to discard from each chain", least=0)
    chains: int = _sampling("chains to run, one after another", default=1, least=1)
    seed: int = _sampling("the same seed gives the same result", default=0, least=0)
    level: float = _sampling("of the predictive interval", default=0.95, parse=float)
    ensemble: int = _sampling("also give this many joint draws", "N", default=0, least=0)

    sheet: str | None = _table("of a workbook, if the choice is ambiguous", "NAME")
    layout: str | None = _table(
        "a long table, a matrix, or a matrix with coordinates",
        choices=("long", "matrix", "labelled"),
    )
    dims: Sequence[str] | None = _table(
        "the coordinate columns, e.g. time,lat,lon", parse=lambda text: text.split(",")
    )
    decimal: str | None = _table("the decimal mark, . or ,", "MARK", choices=(".", ","))
    date_format: str | None = _table("e.g. %d/%m/%Y", "FORMAT")
    encoding: str | None = _table("of the text, e.g. cp1252")

    fit: PathLike | None = _files("apply a saved fit in place of fitting", "FILE")
    save_fit: PathLike | None = _files("store the fitted model", "FILE")
    plot: PathLike | None = _files("save a figure", "FILE")
    overwrite: bool = _files("replace existing outputs", default=False)
    max_memory: str | float | None = _files(
        "refuse a job that needs more, e.g. 8GB (default: the machine's)", "SIZE"
    )
    quiet: bool = _files("show no progress bar and no summary", default=False)

    def __post_init__(self) -> None:
        for name, option in DECLARED.items():
            value = getattr(self, name)
            if value is None and getattr(Options, name) is None:
                continue
            option.check(name, value)
            if option.fixed_by_fit and self.fit is not None:
                raise ValueError(
                    f"A saved fit already fixes {flag(name)}. Drop that option or --fit."
                )
        if not 0 < self.level < 1:
            raise ValueError(f"--level is {self.level}. Give a probability such as 0.95.")
        if self.loading_kernel and self.model in (None, "pooled"):
            raise ValueError(
                "The pooled model has fixed loadings. Drop --loading-kernel, or add "
                "--model independent."
            )
        if self.imputation == "factors" and self.method == "map":
            raise ValueError("--imputation factors is a step of MCMC. Drop it or --method map.")

    @property
    def companions(self) -> list[Any]:
        """The variables, files and arrays that options give beside the data."""
        return [given for given in [self.mask, *as_list(self.covariate)] if given is not None]

    def record(self, **resolved: Any) -> str:
        """As JSON, the options that decide the result. Arrays must be `resolved` to names."""
        given = {name: getattr(self, name) for name, o in DECLARED.items() if o.group != "files"}
        given |= resolved | {"fit": self.fit and os.path.basename(self.fit)}
        given = {name: value for name, value in given.items() if as_list(value)}
        return json.dumps(given, default=lambda value: value.tolist())


DECLARED: dict[str, Option] = {
    field.name: field.metadata["option"] for field in dataclasses.fields(Options)
}


def describe(name: str) -> str:
    option, default = DECLARED[name], getattr(Options, name)
    shown = default is not None and default is not False
    return option.help + "; repeatable" * option.repeatable + f" (default: {default})" * shown
