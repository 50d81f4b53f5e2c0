"""Finding an observed GOLF process in a trace, and the density of what is around it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.covariance import Covariance, Field
from .._core.pytree import is_concrete
from .._solvers.measurement import with_nan
from .distribution import GOLF
from .likelihoods import elementwise

Values = dict[str, Array]
Trace = Mapping[str, dict[str, Any]]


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
        f"The model's GOLF sites that are neither masked nor marginal are {found}. A block needs "
        "one; if there are several, choose one with `site=`. Otherwise use NUTS."
    )


def observation(trace: Trace, site: str | None) -> Observation:
    entry = trace[process_site(trace, site)]
    covariance, mean = entry["fn"]._unbatched()
    if entry["scale"] is not None:
        raise ValueError("golfjax's blocks cannot follow `handlers.scale`. Use NUTS instead.")
    if is_concrete(entry["value"]) and np.isnan(with_nan(entry["value"])).any():
        raise ValueError(
            "golfjax's blocks need a completed field. Declare data that have gaps with "
            "golfjax.observe(name, process, data), or use NUTS instead."
        )
    return Observation(covariance, mean, entry["fn"]._as_field(entry["value"]))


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
