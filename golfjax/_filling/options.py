"""Every option of a fill, declared once: its default, its check and its help.

The command's flags, the docstring of `fill` and the record in the output all come from here.
"""

import dataclasses
import fnmatch
import json
import numbers
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from .._estimator.choices import Choices, Family
from .._estimator.problem import Sampling
from .._inference.models.base import KERNELS, Rank, choose
from . import phrases
from .secrets import file_name, without_secrets

Names = str | Sequence[str] | None
PathLike = str | os.PathLike


@dataclasses.dataclass(frozen=True)
class Option:
    """`parse` reads the flag's text. `least` makes the option a whole number from there up.

    `phrase` reads the value for each NAME in NAME=VALUE, and raises if it cannot.
    """

    group: str
    help: str
    metavar: str | None = None
    choices: tuple[str, ...] | None = None
    parse: Callable[[str], Any] | None = None
    least: int | None = None
    phrase: Callable[[Any], Any] | None = None
    repeatable: bool = False
    fixed_by_fit: bool = False

    def check(self, name: str, value: Any) -> None:
        for part in phrases.by_name(value).values() if self.phrase else ():
            self.phrase(part)  # type: ignore[misc]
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
_values = _in_group("values", repeatable=True)
_sampling, _data, _table, _files = map(_in_group, ("sampling", "data", "tables", "files"))
_tiles = _in_group("tiles")

SMALLEST_TILE = 16
_NO_PART_IN_THE_RESULT = ("workers", "scheduler")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def marker(text: str) -> float | str:
    return text if "=" in text else float(text)


def rank(text: str) -> list[float]:
    return [int(part) if part.strip().isdigit() else float(part) for part in text.split(",")]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    var: Names = _data(
        "what to fill: NAME, GROUP/NAME or a pattern. Several are filled together", repeatable=True
    )
    mask: Any = _data(
        "a variable, file or array that is 1 for cells to keep, or `observed` for the sites that "
        "were ever seen",
        "VAR",
    )
    max_gap: Any = _data(
        "fill only between observations, in runs of at most N cells, or as long as in 6h",
        "[DIM=]N",
        repeatable=True,
    )
    sites: PathLike | None = _data("positions and covariates of a wide table's columns", "FILE")
    covariate: Any = _data("a gridded regressor, given as a mask is", "VAR", repeatable=True)
    nodata: Any = _data(
        "marks gaps, besides the markers that the data declare",
        "[VAR=]VALUE",
        parse=marker,
        repeatable=True,
    )
    step: Any = _data(
        "put the times on a regular axis: a duration such as 10min, `auto`, or `none` to keep "
        "them (default: a table gains its absent steps)",
        "STEP",
    )
    timezone: str | None = _data("of times that have none, e.g. Europe/Paris or UTC+2", "NAME")
    grid: Any = _data(
        "give the result as a map: a step such as 5km, a step for one dimension, or another file",
        "[DIM=]STEP",
        repeatable=True,
    )
    combine: Any = _data(
        "another source of the same quantity, with its own noise and offset",
        "FILE",
        repeatable=True,
    )
    regions: Any = _data("labels of the sites, given as a mask is; adds each region's mean", "VAR")
    forecast: Any = _data("add N steps after the last, or a duration such as 48h", "N")
    each: Names = _data("fill each slice of this dimension separately", "DIM", repeatable=True)

    bounds: Any = _values(
        "the physical limits; either may be empty. `none` also drops the sums and orders that bind "
        "several variables (default: inferred)",
        "[VAR=]LOW,HIGH",
        phrase=phrases.bounds,
        fixed_by_fit=True,
    )
    circular: Any = _values(
        "the values are angles of this period, or `none` (default: from the metadata)",
        "[VAR=]PERIOD",
        phrase=phrases.period,
        fixed_by_fit=True,
    )
    monotone: Any = _values(
        "a running total that is `increasing` or `decreasing`, or `none` (default: inferred)",
        "[VAR=]DIRECTION",
        phrase=phrases.monotone,
    )
    error: Any = _values(
        "each observation's standard error: a variable, a number or `none` (default: the file's)",
        "[VAR=]ERROR",
        phrase=phrases.error,
    )
    quality: Any = _values("keep cells with these flags; the rest are gaps", "VAR=A,B")
    outliers: bool = _values(
        "distrust observations that their neighbours contradict", default=False, repeatable=False
    )
    smooth: bool = _values(
        "also give the field without its noise, at every cell", default=False, repeatable=False
    )

    model: str | None = _model("default: pooled", choices=tuple(map(str, Family)))
    along: str | None = _model("the Kalman axis (default: time, if there is one)", "DIM")
    kernel: str | None = _model("along the Kalman axis", choices=tuple(KERNELS)[:3])
    loading_kernel: str | None = _model("across sites; not for pooled", choices=tuple(KERNELS))
    rank: Rank = _model(
        "factors on each other axis: a fraction (0.5) or counts (21,27)", parse=rank
    )
    trend: str | None = _model(
        "for each site, along the Kalman axis (default: only the jumps in a series)",
        choices=("none", "constant", "linear"),
    )
    periodic: Names = _model(
        "this dimension wraps around, or `none` does (default: a global longitude)",
        "DIM",
        repeatable=True,
    )
    season: Any = _model(
        "a period, as a duration or in steps, or `none` (default: found in the data)",
        "PERIOD",
        repeatable=True,
    )
    response: str | None = _model(
        "to the covariates (default: auto, which curves it where that predicts better)",
        choices=("auto", "linear"),
    )
    drift: Any = _model(
        "features move by so many cells at each step, or `none` (default: auto)",
        "DIM=CELLS",
        repeatable=True,
    )
    transform: str | None = _model(
        "for skewed data (default: auto, by likelihood, if the model is pooled)",
        choices=("auto", "none", "sqrt", "log"),
    )

    method: str = _sampling(
        "auto takes the cheapest route, mcmc runs a full chain, and map fixes the best parameters",
        default="auto",
        choices=("auto", "mcmc", "map"),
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
    keep_layout: bool = _table("write it back as it came, with its gaps filled", default=False)

    tile: int | None = _tiles(
        "cells on a tile's side, or 0 for one piece (default: by size and gaps)", "N", least=0
    )
    workers: int | None = _tiles("local processes that fill tiles (default: by size)", "N", least=1)
    scheduler: str | None = _tiles("of a running Dask cluster that fills the tiles", "ADDRESS")

    fit: Any = _files("apply a saved fit in place of fitting", "FILE")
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
        phrases.quality(self.quality), phrases.gap_limits(self.max_gap)
        phrases.markers(self.nodata), phrases.step(self.step), phrases.zone(self.timezone)
        if phrases.seasons(self.season) and not self.family.adapts:
            raise ValueError("Only the pooled model has seasons. Drop --season or --model.")
        if phrases.drift(self.drift) and (self.rank is not None or not self.family.adapts):
            raise ValueError("Only the pooled model at full rank drifts. Drop --drift.")
        phrases.horizon(self.forecast)
        if self.tile and self.tile < SMALLEST_TILE:
            raise ValueError(f"--tile is {self.tile}. Give {SMALLEST_TILE} or more, or 0 for none.")
        if self.workers and self.scheduler:
            raise ValueError("A cluster has its own workers. Drop --workers or --scheduler.")
        if not 0 < self.level < 1:
            raise ValueError(f"--level is {self.level}. Give a probability such as 0.95.")
        if self.loading_kernel and self.family.adapts:
            raise ValueError(
                "The pooled model has fixed loadings. Drop --loading-kernel, or add "
                "--model independent."
            )
        if self.imputation == "factors" and self.method == "map":
            raise ValueError("--imputation factors is a step of MCMC. Drop it or --method map.")

    @property
    def family(self) -> Family:
        return Family(self.model or Family.POOLED)

    @property
    def model_choices(self) -> Choices:
        return Choices(
            family=self.family,
            kernel=self.kernel,
            loading_kernel=self.loading_kernel,
            rank=self.rank,
            trend=self.trend,
            periods=phrases.seasons(self.season),
            outliers=self.outliers,
            may_hold_out=self.imputation == "joint",
            may_relate=not any(map(phrases.is_none, phrases.by_name(self.bounds).values())),
            may_curve=self.response != "linear",
            drift=phrases.drift(self.drift),
            forecasts=self.forecast is not None,
            seed=self.seed,
        )

    @property
    def sampling(self) -> Sampling:
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(Sampling)}
        given["method"] = self.resolved_method
        return Sampling(**given)

    @property
    def fit_name(self) -> str | None:
        """`fit` is a path, or the dataset that a `Fit` would save."""
        if self.fit is None:
            return None
        is_path = isinstance(self.fit, str | os.PathLike)
        return without_secrets(os.fspath(self.fit)) if is_path else "a Fit"

    @property
    def resolved_method(self) -> str:
        """Options that only a full chain has choose it."""
        asks_for_chain = self.warmup is not None or self.chains > 1 or self.imputation != "joint"
        is_mcmc = asks_for_chain or not self.family.adapts
        return "mcmc" if self.method == "auto" and is_mcmc else self.method

    @property
    def method_name(self) -> str:
        return "saved fit" if self.fit is not None else self.resolved_method

    @property
    def grid_templates(self) -> list[Any]:
        """The files and arrays, as against steps, that --grid gives."""
        return [
            given
            for given in as_list(self.grid)
            if hasattr(given, "coords")
            or isinstance(given, os.PathLike)
            or (isinstance(given, str) and ("://" in given or os.path.exists(given)))
        ]

    @property
    def companions(self) -> list[Any]:
        """The variables, files and arrays that options give beside the data."""
        errors = map(phrases.error, phrases.by_name(self.error).values())
        named = [self.mask, *as_list(self.covariate), *errors, *phrases.quality(self.quality)]
        named += [self.regions, *as_list(self.combine), *self.grid_templates]
        return [given for given in named if given is not None and not isinstance(given, float)]

    def markers(self, name: str) -> list[float]:
        """What --nodata says of this variable."""
        given = phrases.markers(self.nodata)
        return given.get(None, []) + given.get(name, [])

    def matching(self, names: Iterable[str]) -> list[str]:
        """What --var asks for, with its patterns expanded among these names."""
        known = dict.fromkeys(names)
        found = []
        for asked in as_list(self.var):
            matches = [] if asked in known else [n for n in known if fnmatch.fnmatchcase(n, asked)]
            found += matches or [asked]
        return list(dict.fromkeys(found))

    def record(self, **resolved: Any) -> str:
        """As JSON, the options that decide the result. Arrays must be `resolved` to names."""
        given = {name: getattr(self, name) for name, o in DECLARED.items() if o.group != "files"}
        given |= resolved
        given["fit"] = self.fit_name and file_name(self.fit_name)
        given["sites"] = self.sites and file_name(self.sites)
        given = {
            name: value
            for name, value in given.items()
            if as_list(value) and value is not False and name not in _NO_PART_IN_THE_RESULT
        }
        return json.dumps(given, default=lambda value: getattr(value, "tolist", value.__str__)())


DECLARED: dict[str, Option] = {
    field.name: field.metadata["option"] for field in dataclasses.fields(Options)
}


def describe(name: str) -> str:
    option = DECLARED[name]
    default = getattr(Options, name)
    shown = default is not None and default is not False
    return option.help + "; repeatable" * option.repeatable + f" (default: {default})" * shown
