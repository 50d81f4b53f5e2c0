"""The figure of a map: the readings, the map, and its uncertainty."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..interpret.axes import in_seconds
from .positions import find_positions
from .sources import PointSource


def plot_map(result: xr.Dataset, name: str, readings: PointSource) -> Figure:
    """Of maps at several times, the middle one, with the readings that are nearest to it."""
    positions = find_positions(result[name])
    assert positions
    is_shown = np.ones(len(readings.values), bool)
    title = " ".join(
        [name, *(f"({units})" for units in [result[name].attrs.get("units")] if units)]
    )
    if positions.time is not None and positions.time.dims != positions.x.dims:
        middle = positions.time.size // 2
        times = in_seconds(positions.time)
        is_shown = np.abs(readings.spots.time - times[middle]) <= np.diff(np.sort(times)).min() / 2
        title += f", {str(positions.time.values[middle])[:19]}"
        result = result.isel({positions.time.dims[0]: middle})
    result = result.squeeze()
    values = result[name]
    x, y = (result[own.name].broadcast_like(values).values for own in (positions.x, positions.y))
    seen_x = readings.spots.x[is_shown, 0]
    if positions.is_geographic:
        west = np.nanmin(x) / 2 + np.nanmax(x) / 2 - 180
        seen_x = (seen_x - west) % 360 + west
    seen_y = readings.spots.y[is_shown, 0]
    low, high = np.nanquantile(values, [0.005, 0.995])
    colours = {"cmap": "viridis", "vmin": low, "vmax": high}
    size = np.clip(20_000 / x.size if x.ndim == 1 else 6000 / max(len(seen_x), 1), 0.5, 30)

    figure = Figure(figsize=(14, 4.2), layout="constrained")
    figure.suptitle(title, parse_math=False)
    first, *others = figure.subplots(1, 3, sharex=True, sharey=True)
    dots = first.scatter(
        seen_x, seen_y, size, readings.values[is_shown], rasterized=True, **colours
    )
    first.set(title="Readings", xlabel=positions.x.name, ylabel=positions.y.name)
    first.locator_params("x", nbins=4)  # a projection's metres make long labels
    figure.colorbar(dots, ax=first)
    panels = {
        "Filled": (values, colours),
        "Standard deviation": (result[f"{name}_sd"], {"cmap": "magma", "vmin": 0}),
    }
    for axes, (label, (field, how)) in zip(others, panels.items(), strict=True):
        if field.ndim == 2:
            shown = axes.pcolormesh(x, y, field.values, rasterized=True, **how)
        else:
            shown = axes.scatter(x, y, size, field.values, rasterized=True, **how)
        axes.set(title=label, xlabel=positions.x.name)
        figure.colorbar(shown, ax=axes)
    return figure
