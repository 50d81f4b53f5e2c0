"""Posterior draws and sample statistics for ArviZ."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpyro.infer import HMC, MCMC, Gibbs
from numpyro.infer.mcmc import MCMCKernel

from .blocks.draws import JointDraw
from .blocks.metropolis import Metropolis
from .blocks.noise import NoiseVariance
from .convergence import ConvergenceWarning
from .pointwise import pointwise_log_likelihood

_HMC_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "accept_prob": "acceptance_rate",
    "num_steps": "n_steps",
    "adapt_state.step_size": "step_size",
}
_SOLVER_STATISTICS = {
    f"info.{name}": f"solver_{name}" for name in ("converged", "residual", "iterations")
}


def statistics(kernel: MCMCKernel) -> dict[str, str]:
    """The fields of a kernel's state that are worth keeping, and their names in ArviZ."""
    if isinstance(kernel, HMC):
        return _HMC_STATISTICS
    if isinstance(kernel, JointDraw):
        return _SOLVER_STATISTICS
    if isinstance(kernel, Metropolis | NoiseVariance):
        return {"info.accept_prob": "acceptance_rate"}
    found: dict[str, str] = {}
    for i, (block, _) in enumerate(kernel.blocks if isinstance(kernel, Gibbs) else ()):
        for field, name in statistics(block).items():
            found[f"block_states.{i}.{field}"] = f"{name}_{i}" if name in found.values() else name
    return found


def sample_stats(kernel: MCMCKernel) -> tuple[str, ...]:
    """The `extra_fields` for `MCMC.run` that record divergences, acceptance and solver status.

    The samplers of the ready-made models record them without being asked.

    Example:
        >>> golfjax.sample_stats(numpyro.infer.NUTS(lambda: None))[:2]
        ('diverging', 'energy')
    """
    return tuple(statistics(kernel))


def to_arviz(
    mcmc: MCMC,
    *,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> Any:
    """A finished run as ArviZ data: `InferenceData` before ArviZ 1, a `DataTree` from then on.

    Each observed GOLF site gets a pointwise log likelihood, for `arviz.loo` and `arviz.compare`:
    that of each observed cell given all the others, in the order of `y[~np.isnan(y)]`.

    Args:
        mcmc: run with `extra_fields=golfjax.sample_stats(kernel)` to get sample statistics.
        dims: names for each site's axes. The ready-made models name their own.
        coords: labels along those axes.

    Example:
        >>> kernel = numpyro.infer.NUTS(lambda: numpyro.sample("level", dist.Normal()))
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=9, num_samples=9, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), extra_fields=golfjax.sample_stats(kernel))
        >>> golfjax.to_arviz(mcmc)["posterior"]["level"].shape
        (1, 9)
    """
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs an extra: install golfjax[arviz].") from error
    names = statistics(mcmc.sampler)
    recorded = mcmc.get_extra_fields(group_by_chain=True)
    groups = {
        "posterior": {k: np.asarray(v) for k, v in mcmc.get_samples(group_by_chain=True).items()},
        "sample_stats": {names.get(k, k): np.asarray(v) for k, v in recorded.items()},
    }
    if not np.all(groups["sample_stats"].get("solver_converged", True)):
        message = "Some solves for the missing cells did not converge. Use float64 or more noise."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    own = getattr(getattr(mcmc.sampler, "model", None), "_dims", {})
    named = {
        site: list(axes)
        for site, axes in (own | dict(dims or {})).items()
        if site in groups["posterior"]
    }
    groups["log_likelihood"] = pointwise_log_likelihood(mcmc)
    groups = {name: group for name, group in groups.items() if group}
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, dims=named, coords=coords)  # type: ignore[arg-type]
    return arviz.from_dict(groups, dims=named, coords=coords)
