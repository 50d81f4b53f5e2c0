"""The pooled model: fixed waves as loadings, and factor kernels that vary smoothly among them."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import Distribution, MultivariateNormal, Normal

from ..._core.covariance import Outline
from ..._core.kalman import KalmanProcess
from ..._core.kernels import Constant, Cycle, Kernel
from ..._core.links import Links
from ..._core.loadings import Loadings, wave_loadings
from ..._core.points import as_points
from ..._core.pytree import pytree, static
from ..._core.scans import prefers_parallel
from ..._solvers.measurement import ErrorModel
from ..distribution import GOLF
from ..observation import Values
from .base import KERNELS, ChainLength, FactorModel, Model, Rank, Spectrum, choose, resolve_ranks
from .curves import curve_basis, place_knots, prior_root
from .learned import Learned
from .trend import Trend, linear_mean

# For data of unit variance. Less noise gains nothing visible and makes the solves much slower.
NOISE_FLOOR = 1e-6
_ORDERS = {"constant": 1, "matern12": 1, "matern32": 2, "matern52": 3, "cycle": 2}


def _on_axis(values: Array, axis: int, axes: int) -> Array:
    return values.reshape([-1 if i == axis else 1 for i in range(axes)])


@pytree
class PooledModel(Model):
    """Each component is a kernel family's name, "constant", or "cycle" with one of the periods."""

    _loadings: Loadings
    _wavenumbers: tuple[Float[Array, " _rank"], ...]
    _site_scale: Float[Array, "*#sites"]
    _scaled_steps: Float[Array, " steps"] | None
    _periods: Float[Array, " cycles"]
    _links: Links | None
    _components: tuple[str, ...] = static()
    _knots: tuple[float, ...] = static()
    _unordered: tuple[int, ...] = static()

    anneals: ClassVar[bool] = True
    has_own_chain: ClassVar[bool] = False
    needs_calibration: ClassVar[bool] = True
    usual_chain: ClassVar[ChainLength] = ChainLength(10, 1 / 12, 128, 1e6)

    def outline(self) -> Outline:
        order = sum(_ORDERS[kind] for kind in self._components)
        terms = self._mean.per_site_terms
        outline = Outline(self._shape, self._ranks, order, terms, self._links is not None)
        return outline._replace(is_toeplitz=self._inputs.regular)

    def spectrum(self, parameters: Values | None = None) -> Spectrum | None:
        if self._mean.per_site is not None:
            return None
        isotropic = np.zeros(max(len(self._ordered) - 1, 0))
        log_ratios = np.asarray((parameters or {}).get("log_anisotropy", isotropic))
        return Spectrum(self._squared_wavenumbers(log_ratios, np), self._unordered)

    def by_factors(self) -> FactorModel | None:
        mean = self._mean
        is_plain = mean.per_site is None and mean.per_step is None and self._links is None
        is_whole = self._ranks == self._shape[1:]
        return _OfFactors(self) if is_plain and is_whole and self.is_unconstrained else None

    def without_links(self) -> Self:
        return dataclasses.replace(self, _links=None)

    @property
    def _default_update(self) -> str:
        return "hmc"

    @property
    def _names(self) -> list[str]:
        return [f"{kind}_{i}" for i, kind in enumerate(self._components)]

    @property
    def is_unconstrained(self) -> bool:
        return not self._priors

    def padded(self, steps: int) -> Self:
        mean = self._mean
        more = steps - self._shape[0]
        if self._ranks != self._shape[1:] or mean.per_step is not None or mean.per_site is not None:
            return self

        def pad(values: Array | None) -> Any:
            if values is None or len(values) == 1:
                return values
            return jnp.asarray(np.pad(values, [(0, more)] + [(0, 0)] * (values.ndim - 1)))

        return dataclasses.replace(
            self,
            _inputs=self._inputs.padded(steps),
            _mean=dataclasses.replace(mean, shared=pad(mean.shared), steps=steps),
            _scaled_steps=pad(self._scaled_steps),
            _shape=(steps, *self._shape[1:]),
        )

    @property
    def _dims(self) -> dict[str, list[str]]:
        curves = {
            f"{n}_log_{kind}": ["knot"] for n in self._names for kind in ("variance", "range")
        }
        others = {"log_step_scale": ["step"], "mean_log_variance": ["component"]}
        return super()._dims | curves | others

    @property
    def _ordered(self) -> list[int]:
        return [axis for axis in range(len(self._ranks)) if axis not in self._unordered]

    def _squared_wavenumbers(self, log_ratios: Any, xp: ModuleType = jnp) -> Any:
        stretches = xp.exp(xp.append(log_ratios, -log_ratios.sum()))
        axes = len(self._ranks)
        squared = xp.full((1,) * axes, math.exp(self._knots[0]), log_ratios.dtype)
        for i, axis in enumerate(self._ordered):
            squared = squared + stretches[i] * _on_axis(
                xp.asarray(self._wavenumbers[axis]), axis, axes
            )
        return squared

    def _contrasts(self, name: str, spread: float, pick: Callable) -> list[Array | float]:
        """For each component, how the differences among unordered sites compare with their mean."""
        if not self._unordered:
            return [1.0] * len(self._components)
        shape = (len(self._components), len(self._unordered))
        axes = len(self._ranks)
        logs = self._sample(name, Normal(0, spread).expand(shape))
        is_contrast = [
            pick(_on_axis(jnp.arange(self._ranks[i]) > 0, i, axes)) for i in self._unordered
        ]
        return [jnp.exp(sum(map(operator.mul, row, is_contrast))) for row in logs]

    def _kernel(self, pick: Callable[[Array], Array] = lambda values: values) -> Kernel:
        """`pick` may choose among the factors."""
        knots = np.array(self._knots)
        log_ratios = jnp.zeros(0, self._inputs.values.dtype)
        if (ordered := len(self._ordered)) > 1:
            log_ratios = self._sample("log_anisotropy", Normal(0, 1).expand((ordered - 1,)))
        every_factor = self._squared_wavenumbers(log_ratios)
        squared = pick(every_factor)
        basis = curve_basis(knots, jnp.log(squared))
        root = jnp.asarray(prior_root(knots), squared.dtype)

        def curve(name: str) -> Float[Array, "*factors"]:
            # Validating constants would compile a score of tiny programs.
            prior = MultivariateNormal(
                jnp.zeros_like(root[0]), scale_tril=root, validate_args=False
            )
            return jnp.exp(basis @ self._sample(name, prior))

        # The curves are departures from a rough field of unit variance.
        spectrum = every_factor ** -((ordered + 1) / 2)
        spectrum = pick(spectrum) / (spectrum.mean() * len(self._components))
        is_first = pick(jnp.arange(every_factor.size).reshape(every_factor.shape) == 0)
        # The first factor is the mean over sites, which often varies far more than its neighbours.
        boosts = self._sample("mean_log_variance", Normal(0, 2).expand((len(self._components),)))
        shares = self._contrasts("contrast_log_variance", 3, pick)
        stretches = self._contrasts("contrast_log_range", 1, pick)
        kernels: list[Kernel] = []
        for i, (name, kind) in enumerate(zip(self._names, self._components, strict=True)):
            variance = spectrum * curve(f"{name}_log_variance")
            variance = variance * jnp.exp(is_first * boosts[i]) * shares[i]
            if kind == "constant":
                kernels.append(Constant(variance))
            elif kind == "cycle":
                period = self._periods[self._components[:i].count("cycle")]
                length = 5 * period * curve(f"{name}_log_range") * stretches[i]
                kernels.append(Cycle(period, length, variance))
            else:
                # An image is alike along both axes, and a repeated kernel starts apart from its
                # twin. A stack needs a fast and a slow part.
                in_image = 3.0 ** self._components[:i].count(kind) * squared**-0.5
                usual = 5.0 ** (i - 1) if "constant" in self._components else in_image
                length = usual * curve(f"{name}_log_range") * stretches[i]
                kernels.append(KERNELS[kind](length, variance))
        return functools.reduce(operator.add, kernels)

    def _step_scale(self) -> Float[Array, " #steps"]:
        if (weights := self._scaled_steps) is None:
            return jnp.ones(1, self._site_scale.dtype)
        logs = self._sample("log_step_scale", Normal(0, 0.3).expand(weights.shape))
        # The overall level belongs to the kernels.
        return jnp.exp(weights * (logs - logs @ weights / weights.sum()))

    def _noise_variance(self) -> Array:
        return NOISE_FLOOR + jnp.exp(self._sample("log_noise_variance", Normal(-6, 3)))

    def _process(self) -> GOLF:
        noise = self._noise_variance()
        return GOLF(
            self._loadings,
            self._kernel(),
            self._inputs,
            noise_variance=noise,
            mean=self._mean.sample(),
            scale=self._site_scale * _on_axis(self._step_scale(), 0, len(self._shape)),
            trend_basis=self._mean.per_site,
        )._linked(self._links)

    def start(self, y: Array) -> tuple[Values, Values]:
        """In NumPy if it can be, which spares a program."""
        if self._priors:
            return super().start(y)
        values = np.asarray(y)
        drawn = {"y_filled": np.where(np.isnan(values), np.nanmean(values), values)}
        drawn |= {name: np.zeros(shape) for name, shape in self._mean.site_shapes.items()}
        return jax.device_put((self._prior_centres(), drawn))

    def _initial_parameters(self, y: Array) -> Values:
        return jax.device_put(self._prior_centres())

    def _prior_centres(self) -> dict[str, np.ndarray]:
        shapes: dict[str, tuple[int, ...]] = {"mean_log_variance": (len(self._components),)}
        for name, kind in zip(self._names, self._components, strict=True):
            for curve in ["variance"] if kind == "constant" else ["variance", "range"]:
                shapes[f"{name}_log_{curve}"] = (len(self._knots),)
        if len(self._ordered) > 1:
            shapes["log_anisotropy"] = (len(self._ordered) - 1,)
        for kind in ("variance", "range") if self._unordered else ():
            shapes[f"contrast_log_{kind}"] = len(self._components), len(self._unordered)
        if self._scaled_steps is not None:
            shapes["log_step_scale"] = self._shape[:1]
        values = {name: np.zeros(shape) for name, shape in shapes.items()}
        return values | {"log_noise_variance": np.array(-6.0)}


@pytree
class _OfFactors:
    pooled: PooledModel

    def __call__(self) -> None:
        model = self.pooled
        factors = jnp.asarray(numpyro.param("factors"))
        chosen = jnp.asarray(numpyro.param("chosen"))
        weights = jnp.asarray(numpyro.param("weights"))
        kernel = model._kernel(lambda x: jnp.broadcast_to(x, model._ranks).ravel()[chosen])
        parallel = prefers_parallel(*factors.shape)
        process = KalmanProcess(kernel, model._inputs, chosen.shape, parallel)
        # The steps' scales multiply to 1, so they add no Jacobian.
        terms = process.log_density(factors / model._step_scale()[:, None], model._noise_variance())
        numpyro.factor("y", weights @ terms)

    def factors_of(self, drawn: Values) -> np.ndarray:
        model = self.pooled
        field = np.asarray(drawn["y_filled"])
        if model._mean.shared is not None:
            coefficients = np.asarray(drawn["shared_coefficients"])
            field = field - np.asarray(model._mean.shared) @ coefficients
        field = field / np.asarray(model._site_scale)
        for matrix in model._loadings.matrices:
            field = np.tensordot(field, np.asarray(matrix), (1, 0))
        return field.reshape(len(field), -1)


def pooled(
    inputs: ArrayLike,
    sites: Sequence[ArrayLike],
    *,
    components: Sequence[str | float] | None = None,
    periodic: Sequence[int] = (),
    unordered: Sequence[int] = (),
    site_scale: ArrayLike = 1.0,
    step_scale: ArrayLike = False,
    links: Learned | None = None,
    rank: Rank = None,
    trend: Trend | None = None,
    priors: Mapping[str, Distribution] | None = None,
) -> Model:
    """The default model of `fill`. Its priors suit data with mean 0 and variance 1.

    Args:
        inputs: the Kalman axis, of shape (steps,), in order, with a usual spacing near 1.
        sites: for each site axis, coordinates of shape (n,) or (n, dimensions).
        components: the kernels that each factor sums: "constant", "matern12", "matern32",
            "matern52", or a number for a cycle of that period. The default is Matérn 1/2 and
            3/2 for an image, and a constant and two Matérn 1/2 for a stack.
        periodic: the site axes that wrap around, counted from 0.
        unordered: the site axes whose coordinates are only names, such as several variables.
        site_scale: a known positive multiplier for each site.
        step_scale: whether each step has its own scale; one flag, or one for each step.
        links: what `learn_links` found with this model, on data of this shape.
        rank, trend, priors: as in `independent`. `initial_values` lists the parameters.

    Example:
        >>> model = golfjax.models.pooled(np.arange(9), [np.arange(4)], components=["matern32"])
        >>> "matern32_0_log_range" in model.initial_values(np.eye(9, 4))
        True
    """
    points = as_points(inputs)
    axes = tuple(map(as_points, sites))
    if not points.ordered:
        raise ValueError("The pooled model needs inputs of shape (steps,), in order. Sort them.")
    for name, chosen in {"periodic": periodic, "unordered": unordered}.items():
        if not set(chosen) <= set(range(len(axes))):
            raise ValueError(f"`{name}` is {chosen}, but the site axes are 0 to {len(axes) - 1}.")
    axes = tuple(as_points(np.arange(len(a))) if i in unordered else a for i, a in enumerate(axes))
    shape = (len(points), *map(len, axes))
    ranks = resolve_ranks(rank, shape[1:])
    waves = [wave_loadings(axis, periodic=i in periodic) for i, axis in enumerate(axes)]
    squared = [values[:kept] for (_, values), kept in zip(waves, ranks, strict=True)]
    # The constant wave counts as half the wavenumber of the longest true one.
    spatial = [values for i, values in enumerate(squared) if i not in unordered]
    lowest = min((values[1] / 4 for values in spatial if len(values) > 1), default=1.0)
    highest = lowest + sum(values[-1] for values in spatial)
    knots = place_knots(math.log(lowest), math.log(highest), math.prod(map(len, spatial)))
    if components is None:
        components = ["matern12", "matern32"] if len(axes) == 1 else ["constant", *["matern12"] * 2]
    for kind in components:
        if isinstance(kind, str):
            choose("component", kind, ("constant", "matern12", "matern32", "matern52"))
    if links and (not links.suits((len(points), *ranks)) or (trend and trend.per_site is not None)):
        raise ValueError(
            "The links are for another shape, or meet a trend per site. Learn them again."
        )
    scaled_steps = np.broadcast_to(step_scale, shape[:1])
    return PooledModel(
        _inputs=points,
        _mean=linear_mean(trend, shape),
        _priors={},
        _links=links.links() if links else None,
        _error_model=ErrorModel(),
        _shape=shape,
        _ranks=ranks,
        _loadings=Loadings(
            tuple(jnp.asarray(v[:, :r]) for (v, _), r in zip(waves, ranks, strict=True)),
            cosine_axes=tuple(i for i, a in enumerate(axes) if a.regular and i not in periodic),
        ),
        _wavenumbers=tuple(map(jnp.asarray, squared)),
        _scaled_steps=jnp.asarray(scaled_steps.astype(float)) if scaled_steps.any() else None,
        _periods=jnp.asarray(np.array([c for c in components if not isinstance(c, str)], float)),
        _components=tuple(c if isinstance(c, str) else "cycle" for c in components),
        _knots=tuple(knots.tolist()),
        _unordered=tuple(unordered),
        _site_scale=jnp.asarray(site_scale, float),
    )._with_priors(priors)
