"""What a fitted model has learned, in words and in the axes' own units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inference.compilation import program
from .._inference.models.base import Model
from .._inference.observation import Values
from .design import build_model
from .fitted import FittedModel
from .scene import LAYER, Axis
from .structure.baseline import duration

_LAGS = 200
_SAMPLED_SITES = 200
_BINS = 60
EARTH_RADIUS = 6371.0  # km
_MOST_VARIABLES = 6


class _Learned(NamedTuple):
    by_lag: Float[Array, " lags"]
    loadings: tuple[Float[Array, "_sites _rank"], ...]
    factor_variances: Float[Array, "*ranks"]
    site_variances: Float[Array, "*sites"]
    noise_variance: Float[Array, ""]


@program
def _learned(model: Model, params: Values, lags: Float[Array, " lags"]) -> _Learned:
    covariance = model.covariance(params)
    ranks = covariance.loadings.ranks

    def total(lag: Array) -> Array:
        return jnp.sum(
            jnp.broadcast_to(covariance.kernel.covariance(lag[None], 0 * lag[None]), ranks)
        )

    variances = covariance.factor_variances()[0]
    return _Learned(
        jax.lax.map(total, lags),
        covariance.loadings.matrices,
        variances,
        covariance.loadings.expand_variances(variances),
        covariance.noise_variance,
    )


def _plain_axes(fit: FittedModel) -> list[Axis]:
    """Of a fit that saved only their coordinates."""
    axes: list[Axis] = []
    for name, grid in fit.grid.items():
        unit = 1.0
        if grid.ndim == 2 and grid.shape[1] != 3:
            unit = np.ptp(grid, axis=0).max()
        elif grid.ndim == 1 and len(grid) > 1:
            unit = fit.design.step if not axes else np.quantile(np.diff(grid), 0.5, method="lower")
        origin = 0.0 if grid.ndim == 2 else grid[0]
        axes.append(
            Axis(name, np.round((grid - origin) / unit, 9), np.arange(len(grid)), origin, unit)
        )
    return axes


def _length(cells: float, axis: Axis, is_known: bool) -> str:
    if axis.is_dated:
        return duration(cells * axis.unit, axis, precision=2)
    if axis.scattered and axis.positions.shape[1] == 3 and not axis.units:
        return f"{2 * EARTH_RADIUS * np.arcsin(min(cells / 2, 1)):.2g} km"
    if not is_known:
        return f"{cells:.2g} steps"
    return f"{float(f'{cells * axis.unit:.2g}'):g} {axis.units}".rstrip()


def _reach(distances: np.ndarray, correlations: np.ndarray, axis: Axis, is_known: bool) -> str:
    """Where the correlation first falls to a half."""
    below = np.flatnonzero(correlations < 0.5)
    if not below.size:
        return f"beyond {_length(distances[-1], axis, is_known)} along {axis.name}"
    around = slice(below[0], below[0] - 2 if below[0] > 1 else None, -1)
    cells = np.interp(0.5, correlations[around], distances[around])
    return f"{_length(cells, axis, is_known)} along {axis.name}"


def _by_distance(learned: _Learned, number: int, axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """Mean distances between sites in some bins, and their mean correlations."""
    matrix = np.asarray(learned.loadings[number])
    others = tuple(i for i in range(len(learned.loadings)) if i != number)
    variances = np.sum(np.asarray(learned.factor_variances), others)
    matrix = matrix * np.sqrt(variances)
    matrix = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
    some = slice(None, None, len(axis) // _SAMPLED_SITES + 1)
    points = axis.positions.reshape(len(axis), -1)
    distances = np.linalg.norm(points[some, None] - points, axis=-1).ravel()
    if axis.periodic:
        distances = np.minimum(distances, len(axis) - distances)
    edges = np.geomspace(distances[distances > 0].min(), distances.max(), _BINS)
    bins = np.unique(np.searchsorted(edges, distances, "right"), return_inverse=True)[1]
    counts = np.bincount(bins)
    correlations = (matrix[some] @ matrix.T).ravel()
    return np.bincount(bins, distances) / counts, np.bincount(bins, correlations) / counts


def _sizes(fit: FittedModel, axes: list[Axis], learned: _Learned) -> list[str]:
    """Of each variable's signal and noise."""
    scales = [scale for scale in fit.design.scales for _ in range(scale.layers)]
    spreads = np.array([spread for scale in fit.design.scales for spread in scale.spreads])
    layer = next((i for i, axis in enumerate(axes) if axis.name == LAYER), None)
    squares = np.square(fit.site_scale) * np.ones((1, *learned.site_variances.shape))
    if fit.frame:
        squares = squares * np.mean(np.square(fit.frame.units.scale), 0, keepdims=True)
    lines = []
    for number, scale in enumerate(scales[:_MOST_VARIABLES]):
        own = np.stack(
            [squares * np.asarray(learned.site_variances), squares * learned.noise_variance]
        )
        if layer is not None:
            own = own.take(axes[layer].places[number], 1 + layer)
        signal, noise = np.sqrt(own.reshape(2, -1).mean(1)) * (1 if fit.frame else spreads[number])
        name = scale.name or f"variable {number + 1}"
        if scale.period:
            name = f"a component of {name}"
        elif scale.transform != "none":
            name = f"{scale.transform_name} of {name}"
        lines.append(f"Standard deviation of {name}: signal {signal:.3g}, noise {noise:.2g}.")
    return lines


def describe_fit(fit: FittedModel) -> str:
    axes = list(fit.frame.axes) if fit.frame else _plain_axes(fit)
    first = axes[0]
    lags = np.append(0, np.geomspace(0.01, max(first.positions[-1], 1), _LAGS))
    with jax.enable_x64(True):
        learned = _learned(build_model(fit.design, axes), fit.params(), lags)
        learned = jax.device_get(learned)
    reaches = []
    if len(first) > 1:
        reaches.append(_reach(lags, learned.by_lag / learned.by_lag[0], first, bool(fit.frame)))
    order = fit.frame.user_order if fit.frame else range(len(axes) - 1)
    for number in order:
        axis = axes[1 + number]
        has_order = number not in fit.design.unordered and (axis.scattered or axis.name != LAYER)
        if len(axis) > 1 and has_order:
            reaches.append(_reach(*_by_distance(learned, number, axis), axis, True))
    in_order = [first, *(axes[1 + number] for number in order)]
    shape = " x ".join(f"{len(axis)} {axis.name}".rstrip() for axis in in_order)
    lines = [f"{shape}; {fit.design.describe(axes, fit.links)}."]
    if reaches:
        lines.append(f"The correlation falls to a half at {', '.join(reaches)}.")
    lines += _sizes(fit, axes, learned)
    if fit.season:
        lines.append(fit.season.describe(first))
    return "\n  ".join(lines).replace(LAYER, "variables")
