"""Figures of a fill and of its calibration."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..interpret.axes import describe_axis
from ..names import X_NAMES, Y_NAMES

_MOST_CELLS = 2_000_000


def _telling_image(result: xr.Dataset, name: str) -> tuple[xr.Dataset, str]:
    """The slice with the most even mix of observed and filled cells, and its label."""
    view = result[[name + suffix for suffix in ("", "_sd", "_lower", "_upper", "_filled")]]
    step = int((view[name].size / _MOST_CELLS) ** (1 / view[name].ndim)) + 1
    view = view.thin({d: step for d, size in view.sizes.items() if size > step}).compute().squeeze()
    dims = sorted(
        view[name].dims,
        key=lambda d: (
            str(d).lower() in X_NAMES | Y_NAMES,
            not describe_axis(view[name], d).is_time,
        ),
    )
    image = dims[-2:]
    others = dims[:-2]
    label = ""
    if others:
        filled = view[f"{name}_filled"].sum(image)
        mix = filled.clip(max=view[name].count(image) - filled)
        view = view.isel(
            dict(zip(mix.dims, np.unravel_index(mix.values.argmax(), mix.shape), strict=True))
        )
        label = ", ".join(f"{dim} = {str(view[dim].values)[:19]}" for dim in others)
    return view.transpose(*sorted(view[name].dims, key=lambda d: str(d).lower() in X_NAMES)), label


def _ticks(view: xr.Dataset, dim: str) -> np.ndarray:
    index = view[dim].to_index()
    ordered = index.is_monotonic_increasing or index.is_monotonic_decreasing
    return index.values if ordered and index.dtype.kind in "fiuM" else np.arange(len(index))


def plot_fill(result: xr.Dataset, name: str) -> Figure:
    """Observed, filled and uncertainty."""
    view, label = _telling_image(result, name)
    values = view[name]
    units = result[name].attrs.get("units", "")
    observed = values.where(view[f"{name}_filled"] == 0)
    figure = Figure(figsize=(14, 4.2), layout="constrained")
    figure.suptitle(" ".join(filter(None, [name, units and f"({units})", label])), parse_math=False)
    ticks = [_ticks(view, str(dim)) for dim in values.dims]
    if values.ndim < 2:
        axes = figure.subplots()
        x = ticks[0] if ticks else [0]
        axes.fill_between(
            x, view[f"{name}_lower"], view[f"{name}_upper"], alpha=0.3, label="interval"
        )
        axes.plot(x, values, label="filled")
        axes.plot(x, observed, "k.", markersize=3, label="observed")
        axes.legend()
        return figure
    low, high = np.nanquantile(values, [0.005, 0.995])
    panels = {"Observed": observed, "Filled": values, "Standard deviation": view[f"{name}_sd"]}
    for axes, (title, image) in zip(
        figure.subplots(1, 3, sharey=True), panels.items(), strict=True
    ):
        is_sd = image is panels["Standard deviation"]
        colours = colormaps["magma" if is_sd else "viridis"].with_extremes(bad="0.85")
        limits = {"vmin": 0} if is_sd else {"vmin": low, "vmax": high}
        mesh = axes.pcolormesh(*ticks[::-1], image.values, cmap=colours, rasterized=True, **limits)
        axes.set(title=title, xlabel=values.dims[1])
        figure.colorbar(mesh, ax=axes)
    figure.axes[0].set_ylabel(str(values.dims[0]))
    figure.axes[0].yaxis.set_inverted(values.dims[0] not in view.coords or values.dims[0] == "row")
    return figure


def plot_calibration(scores: xr.Dataset) -> Figure:
    figure = Figure(figsize=(4.8, 4.8), layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color="0.6", label="ideal")
    axes.plot(
        scores.nominal,
        scores.calibration.mean(set(scores.calibration.dims) - {"nominal"}),
        "o-",
        label="golfjax",
    )
    axes.set(xlabel="Nominal level of the interval", ylabel="Share of hidden cells inside it")
    axes.set(title=f"Calibration on {scores.hidden_cells:,} hidden cells", aspect=1)
    axes.legend()
    return figure
