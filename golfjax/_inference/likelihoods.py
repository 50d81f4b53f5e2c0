"""A user's likelihood, which maps the field to a NumPyro distribution, cell by cell."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool
from numpyro.distributions import Distribution, Independent

from .._core.pytree import is_concrete
from .._solvers.laplace import Fields, LogLikelihood

Likelihood = Callable[[Fields], Distribution]


def elementwise(law: Distribution) -> Distribution:
    """Undo `to_event`, so that `log_prob` has one term for each element."""
    while isinstance(law, Independent):
        law = law.base_dist
    return law


def check_likelihood(likelihood: Likelihood, process: Distribution, data: Any, error: Any) -> None:
    if error is not None:
        raise ValueError("Give `error` or `likelihood`, not both. Put the error in the likelihood.")
    law = likelihood(jnp.asarray(process.mean)) if callable(likelihood) else None
    if not isinstance(law, Distribution) or isinstance(likelihood, Distribution):
        raise TypeError(
            "`likelihood` must map the field to a distribution, as "
            "`lambda field: dist.Poisson(jnp.exp(field))` does."
        )
    law = elementwise(law)
    if law.event_shape or law.batch_shape[-process.event_dim :] != process.event_shape:
        raise ValueError(
            f"The likelihood has shape {law.shape()}, for a field of shape {process.event_shape}. "
            "It must give one distribution for each cell. Otherwise use `colour`."
        )
    if (
        data is not None
        and is_concrete(data)
        and is_concrete(inside := law.support(np.asarray(data)))
        and (wrong := np.sum(~np.asarray(inside) & ~np.isnan(data)))
    ):
        raise ValueError(
            f"{wrong} observations are impossible under {type(law).__name__}. Mark gaps with NaN."
        )


def cell_by_cell(
    likelihood: Likelihood, process: Distribution, data: Array, seen: Bool[ArrayLike, "..."]
) -> LogLikelihood:
    # Gaps get a value that is possible, so that no NaN reaches a gradient.
    support = elementwise(likelihood(jnp.asarray(process.mean))).support
    values = jnp.where(seen, data, support.feasible_like(data))
    return lambda field: jnp.where(seen, elementwise(likelihood(field)).log_prob(values), 0)
