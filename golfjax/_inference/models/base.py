"""What the ready-made models share: one likelihood, one conditional draw and one sampler."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, ArrayLike, PRNGKeyArray
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to
from numpyro.handlers import seed, substitute
from numpyro.infer import HMC, NUTS, Gibbs
from numpyro.infer.mcmc import MCMCKernel

from ..._core.covariance import Covariance, Outline
from ..._core.kernels import Gaussian, Matern12, Matern32, Matern52
from ..._core.points import Points
from ..._core.pytree import is_concrete, pytree, static
from ..._solvers.measurement import ErrorModel, Measurement, with_nan
from ..._solvers.protocol import TOLERANCE
from ..arviz import sample_stats
from ..blocks.base import runner
from ..blocks.draws import FactorDraw, JointDraw
from ..blocks.metropolis import Metropolis
from ..compilation import program
from ..distribution import GOLF
from ..observation import Values
from ..observe import observe, observe_measurement
from .trend import LinearMean

Blocks = list[tuple[MCMCKernel, Sequence[str] | None]]
Rank = float | Sequence[float] | None

KERNELS: dict[str, Any] = {
    "matern12": Matern12,
    "matern32": Matern32,
    "matern52": Matern52,
    "gaussian": Gaussian,
}


def choose(option: str, value: str, choices: Sequence[str] | Mapping[str, Any]) -> str:
    if value not in choices:
        raise ValueError(f"Unknown {option} {value!r}. Choose from {', '.join(choices)}.")
    return value


def resolve_ranks(rank: Rank, sites: Sequence[int]) -> tuple[int, ...]:
    """An integer is a count of factors and a float is a fraction; one value serves all axes."""
    given = list(np.ravel(np.array(1.0 if rank is None else rank, object)))
    given = given * len(sites) if len(given) == 1 else given
    if len(given) != len(sites):
        raise ValueError(
            f"The rank has {len(given)} values for site axes of lengths {tuple(sites)}."
        )
    ranks = []
    for value, size in zip(given, sites, strict=True):
        is_count = isinstance(value, int | np.integer)
        if not 0 < value <= (size if is_count else 1):
            raise ValueError(
                f"The rank {value} does not suit an axis of length {size}. Give a fraction in "
                f"(0, 1] or a count from 1 to {size}."
            )
        ranks.append(int(value) if is_count else max(1, round(value * size)))
    return tuple(ranks)


class ChainLength(NamedTuple):
    """Warm-up is at least so many sweeps and this share of the draws. Small scenes get as many
    draws as make up `cell_draws`."""

    warmup: int
    warmup_share: float
    fewest_draws: int
    cell_draws: float


class Spectrum(NamedTuple):
    """How rough each factor is across the sites, and the site axes that have no order."""

    squared_wavenumbers: np.ndarray
    unordered: tuple[int, ...]


class FactorModel(Protocol):
    """A NumPyro model of some weighted factors, read from "factors", "chosen" and "weights"."""

    def __call__(self) -> None: ...

    def factors_of(self, drawn: Values) -> np.ndarray:
        """Of a completed field, in the shape (steps, factors)."""
        ...


@pytree
class Model:
    """A NumPyro model of one array of shape (steps, *sites), with NaN in its gaps.

    Calling it declares the observed site "y" and the completed field "y_filled".

    Example:
        >>> model = golfjax.models.pooled(np.arange(9), [np.arange(4)])
        >>> model.process(model.initial_values(np.zeros((9, 4)))).event_shape
        (9, 4)
    """

    _inputs: Points
    _mean: LinearMean
    _priors: dict[str, Distribution]
    _error_model: ErrorModel
    _shape: tuple[int, ...] = static()
    _ranks: tuple[int, ...] = static()

    # What the estimator asks of a model. None of it is public.

    anneals: ClassVar[bool] = False  # whether a fit starts with stronger priors
    has_own_chain: ClassVar[bool] = True  # whether its chain needs no fit to start from
    needs_calibration: ClassVar[bool] = False
    usual_chain: ClassVar[ChainLength] = ChainLength(100, 1 / 6, 150, 5e7)

    def outline(self) -> Outline:
        raise NotImplementedError

    @property
    def error_model(self) -> ErrorModel:
        return self._error_model

    def with_error_model(self, error_model: ErrorModel) -> Self:
        return dataclasses.replace(self, _error_model=error_model)

    @property
    def coefficient_count(self) -> int:
        return sum(math.prod(shape) for shape in self._mean.site_shapes.values())

    def spectrum(self, parameters: Values | None = None) -> Spectrum | None:
        """None if its factors are no fixed waves, among which links can be learned."""
        return None

    def by_factors(self) -> "FactorModel | None":
        """None unless the likelihood is a sum over factors whose loadings are fixed."""
        return None

    def _process(self) -> GOLF:
        raise NotImplementedError

    def _initial_parameters(self, y: Array) -> Values:
        raise NotImplementedError

    def _metropolis_blocks(self, steps: int) -> Blocks:
        return [(Metropolis(self, steps=steps), None)]

    def _sample(self, name: str, default: Distribution) -> Array:
        """A parameter under the user's prior, if there is one, or else under the default."""
        prior = self._priors.get(name, default)
        if prior is not default:
            prior = prior.expand(default.shape()[: len(default.shape()) - prior.event_dim])
        return jnp.asarray(numpyro.sample(name, prior.to_event()))

    @property
    def _prior_names(self) -> list[str]:
        return list(self._initial_parameters(jnp.zeros(self._shape)))

    def _allowed(self, name: str, start: Array) -> Array:
        """The usual starting value, unless the user's prior rules it out."""
        if name not in self._priors:
            return start
        support = self._priors[name].support
        return jnp.where(support(start).all(), start, biject_to(support)(0 * start))

    def _with_priors(self, priors: Mapping[str, Distribution] | None) -> Self:
        if not priors:
            return self
        for name in priors:
            choose("parameter", name, self._prior_names)
        return dataclasses.replace(self, _priors=dict(priors))

    def __call__(self, y: ArrayLike | None = None) -> None:
        process = self._process()
        if y is None:
            observe("y", process, None)
        else:
            observe_measurement("y", process, Measurement(process._as_field(y), self._error_model))

    def process(self, params: Mapping[str, ArrayLike]) -> GOLF:
        """The process at these values of the sites, to simulate from or to condition."""
        absent = self.initial_values(jnp.zeros(self._shape)).keys() - params.keys() - {"y_filled"}
        if absent:
            raise ValueError(f"`params` lacks {sorted(absent)}. Give a value for every site.")
        values = {name: jnp.asarray(value) for name, value in params.items()}
        with numpyro.handlers.block():
            return substitute(seed(self._process, 0), data=values)()

    def covariance(self, params: Mapping[str, ArrayLike]) -> Covariance:
        return self.process(params)._unbatched()[0]

    @jax.jit
    def initial_values(self, y: ArrayLike) -> Values:
        """A value for every latent site, from the moments of the data."""
        y = jnp.asarray(y)
        usual = self._initial_parameters(y)
        values = {k: self._allowed(k, v) for k, v in usual.items()}
        values |= {name: jnp.zeros(shape) for name, shape in self._mean.site_shapes.items()}
        values["y_filled"] = jnp.where(jnp.isnan(y), jnp.nanmean(y), y)
        return {name: value.astype(self._inputs.values.dtype) for name, value in values.items()}

    def start(self, y: Array) -> tuple[Values, Values]:
        """The initial parameters, and apart from them the cells and coefficients."""
        parameters = _initial_values(self, y)
        drawn = {name: parameters.pop(name) for name in ["y_filled", *self._mean.site_shapes]}
        return parameters, drawn

    def check(self, y: ArrayLike) -> None:
        """Raise if these data cannot determine the model's mean."""
        if np.shape(y) != self._shape:
            raise ValueError(f"The data have shape {np.shape(y)}; the model has {self._shape}.")
        if is_concrete((y := with_nan(y), self._mean)):
            if np.isinf(y).any() or np.isnan(y).all():
                raise ValueError("The data hold infinities or no observations. Mark gaps with NaN.")
            self._mean.check(~np.isnan(y))

    @property
    def is_unconstrained(self) -> bool:
        return False

    def padded(self, steps: int) -> Self:
        """The same model with more steps, which it ignores, or itself if it cannot."""
        return self

    def bind(self, y: ArrayLike) -> "Bound":
        return Bound(
            self, jax.device_put(y if isinstance(y, jax.Array) else np.asarray(with_nan(y)))
        )

    def _draw_blocks(self, imputation: str, tolerance: float) -> Blocks:
        coefficients = list(self._mean.site_shapes)
        if choose("imputation", imputation, ("joint", "factors")) == "joint":
            return [(JointDraw(self, tolerance=tolerance), ["y_filled", *coefficients])]
        blocks: Blocks = [(FactorDraw(self), ["y_filled"])]
        return blocks + [(JointDraw(self), coefficients)] * bool(coefficients)

    def sampler(self, *, update: str | None = None, imputation: str = "joint") -> MCMCKernel:
        """A kernel for `numpyro.infer.MCMC` that starts from `initial_values`.

        Args:
            update: "metropolis" or "hmc" (NUTS), for ranges, nuggets and noise. The default
                is Metropolis for Gu and Li's models and HMC for the pooled one.
            imputation: "joint", or "factors" for the step of Gu and Li's Algorithm 1.
        """
        return self.sampler_within(TOLERANCE, imputation, update)

    def sampler_within(
        self, tolerance: float, imputation: str, update: str | None = None
    ) -> MCMCKernel:
        blocks = self._draw_blocks(imputation, tolerance)
        if choose("update", update or self._default_update, ("metropolis", "hmc")) == "hmc":
            few = (
                sum(v.size for v in self._initial_parameters(jnp.zeros(self._shape)).values()) < 100
            )
            return ModelSampler(
                self, [*blocks, (NUTS(self, dense_mass=few, max_tree_depth=7), None)]
            )
        # A joint draw costs many likelihoods, so it is worth several proposals.
        return ModelSampler(
            self, blocks + self._metropolis_blocks(4 if imputation == "joint" else 1)
        )

    def _axes(self, kind: str) -> list[str]:
        return [f"{kind}_{i}" for i in range(len(self._ranks))]

    @property
    def _dims(self) -> dict[str, list[str]]:
        """The names of each site's axes, for ArviZ."""
        return {
            "y_filled": ["step", *self._axes("site")],
            "per_step_coefficients": ["step", "per_step_term"],
            "shared_coefficients": ["shared_term"],
        }

    @property
    def _default_update(self) -> str:
        return "metropolis"


_initial_values = program(Model.initial_values)


@pytree
class Bound:
    """A model with its data. Unlike a closure, it looks the same in every process."""

    model: Model
    y: Array

    def __call__(self) -> None:
        self.model(self.y)


class ModelSampler(Gibbs):
    """NumPyro's `Gibbs`, started where the model suggests, and able to vectorise its chains."""

    def __init__(self, model: Model, blocks: Blocks) -> None:
        super().__init__(blocks)
        self._ready_made = model
        self._is_hmc = isinstance(blocks[-1][0], HMC)

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", *sample_stats(self))

    def _start(self, y: ArrayLike) -> Values:
        model = self._ready_made
        values = model.initial_values(y)
        if not self._is_hmc:
            return values
        # HMC takes its sites unconstrained; for the drawn sites that changes nothing.
        trace = runner(model, (y,))(values)
        return {n: jnp.asarray(biject_to(trace[n]["fn"].support).inv(v)) for n, v in values.items()}

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Values | None,
        model_args: tuple,
        model_kwargs: dict | None,
    ) -> Any:
        y = with_nan(model_args[0] if model_args else (model_kwargs or {})["y"])
        self._ready_made.check(y)

        def start(key: PRNGKeyArray, given: Values) -> Any:
            return Gibbs.init(self, key, num_warmup, self._start(y) | given, (y,), {})

        many = jnp.ndim(jax.random.key_data(rng_key)) > 1
        return jax.jit(jax.vmap(start) if many else start)(rng_key, init_params or {})

    def sample(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> Any:
        def sweep(state: Any) -> Any:
            return Gibbs.sample(self, state, model_args, model_kwargs)

        return (
            jax.vmap(sweep) if state.z["y_filled"].ndim > len(self._ready_made._shape) else sweep
        )(state)
