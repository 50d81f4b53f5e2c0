"""Gu and Li's models: eigenvector loadings under the jointly robust prior."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpyro
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import (
    Distribution,
    Gamma,
    ImproperUniform,
    InverseGamma,
    TransformedDistribution,
    constraints,
)
from numpyro.distributions.transforms import AffineTransform, PowerTransform

from ..._core.covariance import Outline
from ..._core.kernels import Kernel, Product
from ..._core.loadings import Loadings, eigen_loadings
from ..._core.points import Points, as_points
from ..._core.pytree import pytree, static
from ..._solvers.measurement import ErrorModel
from ..blocks.metropolis import FactorMetropolis, Metropolis
from ..blocks.noise import NoiseVariance
from ..distribution import GOLF
from ..observation import Values
from .base import KERNELS, Blocks, Model, Rank, choose, resolve_ranks
from .trend import Trend, linear_mean


def _cell_sizes(points: Points) -> Float[Array, " dimensions"]:
    """The extent of each coordinate over the number of points along it."""
    extent = jnp.ptp(points.values, 0)
    return jnp.where(extent > 0, extent, 1) / len(points) ** (1 / len(extent))


def _kernel(family: str, ranges: Float[Array, "... dimensions"], variance: ArrayLike) -> Kernel:
    if ranges.shape[-1] == 1:
        return KERNELS[family](ranges[..., 0], variance)
    return Product(tuple(map(KERNELS[family], jnp.moveaxis(ranges, -1, 0))), variance)


def _flat(shape: tuple[int, ...]) -> Distribution:
    return ImproperUniform(constraints.positive, shape, ())


class _Positive(TransformedDistribution):
    """Gibbs needs a support that does not depend on other sites."""

    support = constraints.positive


def jointly_robust(
    ranges: Float[Array, "... dimensions"],
    nugget: Float[Array, "..."],
    cell: Float[Array, " dimensions"],
) -> Float[Array, "..."]:
    """The log prior density of ranges and nugget, up to a constant.

    Their total t = sum(cell / range) + nugget is Gamma(1/2, 1) and is shared out uniformly.
    """
    total = jnp.sum(cell / ranges, -1) + nugget
    return -(len(cell) + 0.5) * jnp.log(total) - total - 2 * jnp.sum(jnp.log(ranges), -1)


@pytree
class PaperModel(Model):
    _sites: tuple[Points, ...]
    _kernel: str = static()
    _loading_kernel: str = static()
    _shared: bool = static()

    def outline(self) -> Outline:
        kernel = KERNELS[self._kernel](1.0)
        order = kernel.order if self._inputs.ordered and kernel.has_state_space else 0
        return Outline(self._shape, self._ranks, order, self._mean.per_site_terms)

    @property
    def _factor_shape(self) -> tuple[int, ...]:
        return () if self._shared else self._ranks

    @property
    def _range_shape(self) -> tuple[int, ...]:
        dimensions = self._inputs.values.shape[1]
        return self._factor_shape + (dimensions,) * (dimensions > 1)

    @property
    def _site_cells(self) -> Float[Array, " columns"]:
        return jnp.concatenate([_cell_sizes(sites) for sites in self._sites])

    @property
    def _dims(self) -> dict[str, list[str]]:
        factors = [] if self._shared else self._axes("factor")
        ranges = [*factors, "input_dimension"][: len(self._range_shape)]
        return super()._dims | {
            "range": ranges,
            "nugget": factors,
            "signal_to_noise": factors,
            "loading_range": ["site_dimension"],
        }

    def _loadings(self, ranges: Array) -> tuple[list[Array], Float[Array, "*factors"]]:
        """The eigenvectors of each site axis, and the eigenvalue of each factor."""
        loadings = []
        eigenvalues = jnp.ones((), ranges.dtype)
        column = 0
        for sites, rank in zip(self._sites, self._ranks, strict=True):
            own = ranges[column : (column := column + sites.values.shape[1])]
            kernel = _kernel(self._loading_kernel, own, 1.0)
            vectors, values = eigen_loadings(kernel, sites, rank=rank)
            loadings.append(vectors)
            eigenvalues = jnp.tensordot(eigenvalues, values, 0)
        return loadings, eigenvalues

    def _nugget(self, eigenvalues: Array, default: Distribution) -> tuple[Array, Array]:
        """The nugget, and the log Jacobian that a prior stated on it by a factor needs."""
        if self._shared:
            return self._sample("nugget", default), jnp.zeros(())
        # The data fix eigenvalue / nugget. Sampling that ratio lets the loading range move;
        # with hundreds of nuggets held still, it could not.
        prior = self._priors.get("nugget", default).expand(self._ranks)
        if isinstance(default, ImproperUniform):
            ratio = self._sample("signal_to_noise", default)
        else:
            invert = [PowerTransform(-1.0), AffineTransform(0.0, eigenvalues, constraints.positive)]
            ratio = self._sample("signal_to_noise", _Positive(prior, invert))
        nugget = jnp.asarray(numpyro.deterministic("nugget", eigenvalues / ratio))
        return nugget, jnp.log(nugget / ratio)

    def _ranges_and_nugget(self, eigenvalues: Array) -> tuple[Array, Array]:
        cell = _cell_sizes(self._inputs)
        shape = self._factor_shape
        if self._priors.keys() & {"range", "nugget"}:
            # Without its partner, each keeps the prior's one-parameter form.
            lone_range = InverseGamma(0.5, cell.squeeze()).expand(self._range_shape)
            ranges = self._sample("range", lone_range).reshape(*shape, -1)
            return ranges, self._nugget(eigenvalues, Gamma(0.5, 1))[0]
        ranges = self._sample("range", _flat(self._range_shape)).reshape(*shape, -1)
        nugget, jacobian = self._nugget(eigenvalues, _flat(shape))
        numpyro.factor("jointly_robust_prior", jointly_robust(ranges, nugget, cell) + jacobian)
        return ranges, nugget

    def _process(self) -> GOLF:
        loading_ranges = self._sample("loading_range", InverseGamma(0.5, self._site_cells))
        loadings, eigenvalues = self._loadings(loading_ranges)
        ranges, nugget = self._ranges_and_nugget(eigenvalues)
        noise_variance = self._sample("noise_variance", _flat(()))
        if "noise_variance" not in self._priors:
            numpyro.factor("scale_invariant_prior", -jnp.log(noise_variance))
        return GOLF(
            Loadings(tuple(loadings)),
            _kernel(self._kernel, ranges, noise_variance * eigenvalues / nugget),
            self._inputs,
            noise_variance=noise_variance,
            mean=self._mean.sample(),
            trend_basis=self._mean.per_site,
        )

    def _initial_parameters(self, y: Array) -> Values:
        nugget = self._allowed("nugget", jnp.array(0.03))
        values = {
            "loading_range": 5 * self._site_cells,
            "range": jnp.broadcast_to(5 * _cell_sizes(self._inputs).squeeze(), self._range_shape),
            "noise_variance": nugget.mean() * jnp.nanvar(y),
        }
        if self._shared:
            return values | {"nugget": nugget}
        eigenvalues = self._loadings(self._allowed("loading_range", values["loading_range"]))[1]
        return values | {"signal_to_noise": eigenvalues / nugget}

    @property
    def _prior_names(self) -> list[str]:
        return ["range", "nugget", "loading_range", "noise_variance"]

    def _metropolis_blocks(self, steps: int) -> Blocks:
        noise: Blocks = [(NoiseVariance(self, relative=True), ["noise_variance"])]
        # The loading range moves last, so all blocks before it share one eigendecomposition.
        if self._shared:
            return [*noise, (Metropolis(self, steps=steps), ["range", "nugget", "loading_range"])]
        return [
            (FactorMetropolis(self, steps=steps), ["range", "signal_to_noise"]),
            *noise,
            (Metropolis(self, steps=(steps + 1) // 2), ["loading_range"]),
        ]


def _paper_model(
    inputs: ArrayLike,
    sites: Sequence[ArrayLike],
    *,
    shared: bool,
    kernel: str = "matern52",
    loading_kernel: str = "matern52",
    rank: Rank = None,
    trend: Trend | None = None,
    priors: Mapping[str, Distribution] | None = None,
) -> Model:
    points = as_points(inputs)
    axes = tuple(map(as_points, sites))
    shape = (len(points), *map(len, axes))
    return PaperModel(
        _inputs=points,
        _mean=linear_mean(trend, shape),
        _priors={},
        _error_model=ErrorModel(),
        _shape=shape,
        _ranks=resolve_ranks(rank, shape[1:]),
        _sites=axes,
        _kernel=choose("kernel", kernel, KERNELS),
        _loading_kernel=choose("loading kernel", loading_kernel, KERNELS),
        _shared=shared,
    )._with_priors(priors)


def independent(inputs: ArrayLike, sites: Sequence[ArrayLike], **options: Any) -> Model:
    """Gu and Li's model in which each factor has its own range and nugget.

    Factor l has variance noise_variance * signal_to_noise[l]. The prior is stated on the nugget,
    eigenvalue[l] / signal_to_noise[l], which is recorded as a deterministic site.

    Args:
        inputs: the factors' inputs, of shape (steps,) or (steps, dimensions).
        sites: for each site axis, coordinates of shape (n,) or (n, dimensions).

    Keyword Args:
        kernel, loading_kernel: "matern12", "matern32", "matern52" (the default) or "gaussian".
        rank: factors to keep on each site axis, as fractions or counts. The default is all.
        trend: the mean. The default is zero.
        priors: distributions for any of "range", "nugget", "loading_range", "noise_variance".

    Example:
        >>> model = golfjax.models.independent(np.arange(9), [np.arange(4)])
        >>> model.initial_values(np.eye(9, 4))["range"].shape
        (4,)
    """
    return _paper_model(inputs, sites, shared=False, **options)


def separable(inputs: ArrayLike, sites: Sequence[ArrayLike], **options: Any) -> Model:
    """The model of `independent`, with one range and one nugget for all factors.

    Example:
        >>> model = golfjax.models.separable(np.arange(9), [np.arange(4)])
        >>> model.initial_values(np.eye(9, 4))["range"].shape
        ()
    """
    return _paper_model(inputs, sites, shared=True, **options)
