"""Observing a GOLF process with gaps in a NumPyro model, and finding it again in a trace."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro.distributions import Distribution, Independent, constraints

from .._core.covariance import Covariance, Field
from .._core.factors import LOG_TWO_PI
from .._core.measurement import Measurement, measure
from .distribution import GOLF

Values = dict[str, Array]
Trace = Mapping[str, dict[str, Any]]


class Completion(Distribution):
    """A field that is free in the gaps, and tied to each inexact observation by its likelihood.

    Its shape is the whole lattice, so it does not depend on the pattern of the gaps. The entries
    at exact observations are never used; a unit normal keeps them proper for NUTS and SVI.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    pytree_data_fields = ("measurement",)

    def __init__(self, measurement: Measurement) -> None:
        self.measurement = measurement
        super().__init__((), measurement.data.shape)

    @property
    def data(self) -> Field:
        return self.measurement.data

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(constraints.real, len(self.event_shape))

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        white = jax.random.normal(key, self.shape(sample_shape), self.data.dtype)
        return jnp.nan_to_num(self.data) + white

    def log_prob(self, value: Array) -> Array:
        unused = -((value - jnp.nan_to_num(self.data)) ** 2 + LOG_TWO_PI) / 2
        used = 0 if self.measurement.flaws.is_exact else self.measurement.log_likelihood(value)
        axes = tuple(range(-len(self.event_shape), 0))
        return jnp.sum(jnp.where(self.measurement.latent, used, unused), axes)


def observe_measurement(name: str, process: GOLF, measurement: Measurement) -> Field:
    if measurement.data.shape != process.event_shape:
        raise ValueError(
            f"The data have shape {measurement.data.shape}, but the process has (steps, *sites) = "
            f"{process.event_shape}. Put the axis of the inputs first."
        )
    filled = numpyro.sample(f"{name}_filled", Completion(measurement))
    field = jnp.where(measurement.latent, filled, measurement.data)
    return jnp.asarray(numpyro.sample(name, process, obs=field))


def observe(
    name: str,
    process: GOLF,
    data: ArrayLike | None,
    *,
    error: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
) -> Float[Array, "steps *sites"]:
    """Like `numpyro.sample(name, process, obs=data)`, for data with NaN in their gaps.

    It adds the latent site `{name}_filled`, the completed field, and returns that field.
    With `data=None` it samples from the process.

    Args:
        error: the standard error of each observation, on top of the process's own noise. It
            may depend on other sites. The completed field is free of these errors.
        bounds: (lower, upper), either of which may be None. An observation on a bound says only
            that the field lies beyond it. Clip the completed field to get what would be seen.
    """
    if data is None:
        return jnp.asarray(numpyro.sample(name, process))
    return observe_measurement(name, process, measure(process._as_field(data), error, bounds))


class Observation(NamedTuple):
    covariance: Covariance
    mean: Array
    value: Field

    @property
    def residual(self) -> Field:
        return self.value - self.mean


def process_site(trace: Trace, site: str | None) -> str:
    """The name of the GOLF site, which must be given if the model has several."""
    found = [name for name, entry in trace.items() if isinstance(entry.get("fn"), GOLF)]
    if site in found or (site is None and len(found) == 1):
        return site or found[0]
    raise ValueError(
        f"The model's GOLF sites outside any plate are {found}. It needs one; if it has "
        "several, choose one with `site=`."
    )


def observation(trace: Trace, site: str | None) -> Observation:
    entry = trace[process_site(trace, site)]
    covariance, mean = entry["fn"]._unbatched()
    return Observation(covariance, mean, entry["fn"]._as_field(entry["value"]))


def elementwise(prior: Distribution) -> Distribution:
    """Undo `to_event`, so that `log_prob` has one term for each element."""
    while isinstance(prior, Independent):
        prior = prior.base_dist
    return prior


def log_probs(trace: Trace, *, without: str | None = None) -> dict[str, Array]:
    """The unsummed log density of every site but one GOLF site and its completion."""
    terms = {}
    for name, entry in trace.items():
        if entry["type"] == "sample" and name not in (without, f"{without}_filled"):
            weight = 1 if entry["scale"] is None else entry["scale"]
            terms[name] = weight * elementwise(entry["fn"]).log_prob(entry["value"])
    return terms


def log_joint(trace: Trace, *, without: str | None = None) -> Array:
    return jnp.asarray(sum(jnp.sum(term) for term in log_probs(trace, without=without).values()))
