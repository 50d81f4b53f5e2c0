"""`fill`: every option as a keyword."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from .._inference.models.base import Rank
from .fitted import Fit, as_options, filled
from .options import DECLARED, Names, Options, PathLike, describe


def fill(
    data: Any,
    *,
    output: PathLike | None = None,
    var: Names = None,
    mask: Any = None,
    max_gap: Any = None,
    sites: PathLike | None = None,
    covariate: Any = None,
    nodata: Any = None,
    step: Any = None,
    timezone: str | None = None,
    grid: Any = None,
    combine: Any = None,
    regions: Any = None,
    forecast: Any = None,
    each: Names = None,
    bounds: Any = None,
    circular: Any = None,
    monotone: Any = None,
    error: Any = None,
    quality: Any = None,
    outliers: bool = Options.outliers,
    smooth: bool = Options.smooth,
    model: str | None = None,
    along: str | None = None,
    kernel: str | None = None,
    loading_kernel: str | None = None,
    rank: Rank = None,
    trend: str | None = None,
    periodic: Names = None,
    season: Any = None,
    response: str | None = None,
    drift: Any = None,
    transform: str | None = None,
    method: str = Options.method,
    imputation: str = Options.imputation,
    draws: int | None = None,
    warmup: int | None = None,
    chains: int = Options.chains,
    seed: int = Options.seed,
    level: float = Options.level,
    ensemble: int = Options.ensemble,
    sheet: str | None = None,
    layout: str | None = None,
    dims: Sequence[str] | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    keep_layout: bool = Options.keep_layout,
    tile: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    fit: Fit | PathLike | None = None,
    save_fit: PathLike | None = None,
    plot: PathLike | None = None,
    overwrite: bool = Options.overwrite,
    max_memory: str | float | None = None,
    quiet: bool = Options.quiet,
) -> xr.Dataset:
    """Fill the gaps in gridded data, with uncertainty.

    Returns:
        For a variable V: V with its gaps at the predictive mean, V_sd, V_lower, V_upper, the
        flag V_filled, and if asked for V_ensemble, V_outlier, V_smooth and V_smooth_sd.

    Example:
        >>> series = np.sin(np.arange(60) / 5)
        >>> series[20:23] = np.nan
        >>> int(golfjax.fill(series, quiet=True)["data_filled"].sum())
        3

    Args:
        data: an xarray or pandas object, a NumPy, masked or Dask array, a path or URL, or several
            files of one series: a list, a folder or a pattern.
        output: a file to write as well. Tiles go there one by one, so the result may be larger
            than memory, and what is returned is then that file, opened lazily.
    """
    given = locals()
    return filled(data, as_options({name: given[name] for name in DECLARED}), output)


fill.__doc__ = (fill.__doc__ or "").rstrip() + "".join(
    f"\n        {name}: {describe(name)}."
    + (f" One of {', '.join(option.choices)}." if option.choices else "")
    for name, option in DECLARED.items()
)
