"""The log likelihood of each observed cell given the others, for every draw of a finished run.

The cells of a process are not independent, so this is what leave-one-out cross-validation needs
(Bürkner, Gabry and Vehtari, for non-factorised models).
"""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from numpyro.distributions import Independent
from numpyro.infer import MCMC

from .._solvers.choice import least_operations
from .._solvers.measurement import Measurement, with_nan
from .._solvers.protocol import Readings
from .blocks.base import runner
from .distribution import GOLF
from .likelihoods import elementwise
from .marginal import Marginal
from .observation import Trace, Values

# Of all draws together: about a minute of a core, and some gigabytes.
_MOST_OPERATIONS = 1e12
_MOST_ENTRIES = 2e8


def _law_and_data(trace: Trace, name: str) -> tuple[Marginal, Any] | None:
    """With any completion undone."""
    law = trace[name].get("fn")
    data = trace[name].get("value")
    law = elementwise(law) if isinstance(law, Independent) else law
    if not (isinstance(law, GOLF | Marginal) and trace[name]["is_observed"]):
        return None
    if isinstance(law, Marginal):
        return law, data
    if completion := trace.get(f"{name}_filled"):
        measurement = completion["fn"].measurement
        return Marginal(law, measurement.error_model.error), measurement.data
    return Marginal(law), with_nan(data)


def _given_completion(process: GOLF, field: Array, measurement: Measurement) -> Array:
    """Given the other cells of a completed field, which is valid too, and quick at any size."""
    whole = Readings(field, jnp.ones(field.shape, bool))
    errors, variances = Marginal(process).leave_one_out(np.zeros(process.event_shape), whole)
    error = 0 if measurement.error_model.error is None else measurement.error_model.error
    scores = (field - errors - jnp.nan_to_num(measurement.data)) / jnp.sqrt(variances + error**2)
    within = norm.logpdf(scores) - jnp.log(variances + error**2) / 2
    return jnp.where(measurement.censored, log_ndtr(measurement._outwards * scores), within)


def _scorer(run: Callable, first: Trace, name: str, draws: int) -> Callable[[Values], Array]:
    """The pattern of the gaps is taken from the first draw, where it is concrete."""
    law, data = _law_and_data(first, name)  # type: ignore[misc]
    data = np.asarray(data)
    observed = np.asarray(law.observed)
    is_exact = True
    if completion := first.get(f"{name}_filled"):
        outline = law.process._parts[0].outline()
        is_exact = draws * least_operations(outline, law.pattern(data)) <= _MOST_OPERATIONS
        is_exact &= completion["fn"].measurement.error_model.is_gaussian
    index = np.nonzero(law.seen(data))

    def score(values: Values) -> Array:
        trace = run(values)
        if not is_exact:
            site = trace[name]
            measurement = trace[f"{name}_filled"]["fn"].measurement
            return _given_completion(site["fn"], site["value"], measurement)[index]
        own = _law_and_data(trace, name)[0]  # type: ignore[index]
        own.observed = observed
        return own.pointwise(data)[index]

    return score


def pointwise_log_likelihood(mcmc: MCMC) -> dict[str, Float[np.ndarray, "chains draws cells"]]:
    """For each observed GOLF site. One that cannot be scored is left out, with a warning."""
    model = getattr(mcmc.sampler, "model", None)
    samples = mcmc.get_samples(group_by_chain=True)
    if model is None or not samples:
        return {}
    run = runner(model, mcmc._args, mcmc._kwargs)
    chains, draws = next(iter(samples.values())).shape[:2]
    first = run({name: values[0, 0] for name, values in samples.items()})
    latent = [
        name for name, site in first.items() if site["type"] == "sample" and not site["is_observed"]
    ]
    flat = {name: jax.lax.collapse(samples[name], 0, 2) for name in latent if name in samples}
    found = {}
    for name in (name for name in first if _law_and_data(first, name)):
        try:
            if absent := sorted(set(latent) - flat.keys()):
                raise ValueError(f"The run did not keep {absent}.")
            if (size := chains * draws * np.size(first[name]["value"])) > _MOST_ENTRIES:
                raise ValueError(f"It would have {size:,} entries. Thin the draws.")
            scores = jax.lax.map(_scorer(run, first, name, chains * draws), flat)
            found[name] = np.reshape(scores, (chains, draws, -1))
        except ValueError as error:
            warnings.warn(f"{name!r} gets no pointwise log likelihood. {error}", stacklevel=3)
    return found
