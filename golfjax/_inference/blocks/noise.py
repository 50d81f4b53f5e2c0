"""The inverse-gamma draw of the noise variance."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core.pytree import is_concrete
from ..._core.signal import assemble, conditional_factors
from ..observation import Values, log_joint, observation, process_site
from .base import Block, BlockState, Run
from .metropolis import MetropolisInfo, acceptance


class NoiseVariance(Block):
    """Draws the site that is the process's `noise_variance`, under any prior.

    The draw is from the conditional under the prior 1 / variance, and is kept with the
    probability that corrects for the model's own prior.

    Args:
        model: the NumPyro model.
        site: the GOLF site, if the model has several.
        relative: whether the kernel's variances are multiples of the noise variance, as in
            Gu and Li. Then the factors stay integrated out. Otherwise they are drawn first.

    Example:
        >>> model = golfjax.models.separable(np.arange(9), [np.arange(4)])
        >>> block = (golfjax.NoiseVariance(model, relative=True), ["noise_variance"])
        >>> kernel = numpyro.infer.Gibbs([block, (numpyro.infer.NUTS(model), None)])
    """

    def __init__(self, model: Callable, *, site: str | None = None, relative: bool = False) -> None:
        super().__init__(model, site=site)
        self._relative = relative

    def _start(self, run: Run, values: Values) -> tuple[()]:
        if [value.shape for value in values.values()] != [()]:
            raise ValueError(f"Give NoiseVariance one scalar site, not {list(values)}.")
        [(name, value)] = values.items()
        one, two = (observation(run({name: k * value}), self._site).covariance for k in (1, 2))
        if not is_concrete(one):
            return ()
        if not np.allclose(two.noise_variance, 2 * value, atol=0):
            raise ValueError(f"The site {name!r} is not the noise_variance. Leave it to NUTS.")
        expected = one.factor_variances() * (2 if self._relative else 1)
        if not np.allclose(two.factor_variances(), expected, atol=0, rtol=1e-4):
            raise ValueError(
                f"NoiseVariance needs the kernel's variances to be multiples of {name!r} (pass "
                "relative=True) or free of it (relative=False). Otherwise leave it to NUTS."
            )
        return ()

    def _blank_info(self, run: Run, values: Values) -> MetropolisInfo:
        return MetropolisInfo(jnp.float32(0))

    def _update(self, run: Run, state: BlockState, key: PRNGKeyArray) -> tuple[Values, Any, Any]:
        [(name, current)] = state.z.items()
        trace = run(state.z)
        keys = jax.random.split(key, 4)
        observed = observation(trace, self._site)
        covariance = observed.covariance
        residual = observed.residual
        if self._relative:
            squares = covariance.sum_of_squares(residual) * current
            count = residual.size - covariance.terms * math.prod(covariance.loadings.sites)
        else:
            parts = conditional_factors(covariance, residual, keys[0], keys[1])
            noise = (residual - assemble(covariance, parts, None)) / covariance.scale
            squares = jnp.sum(noise**2)
            count = residual.size
        proposed = squares / jax.random.chisquare(keys[2], count, dtype=squares.dtype)
        site = process_site(trace, self._site)
        probability = acceptance(
            *(log_joint(run({name: v}), without=site) + jnp.log(v) for v in (proposed, current))
        )
        value = jnp.where(jax.random.uniform(keys[3]) < probability, proposed, current)
        return {name: value}, MetropolisInfo(probability.astype(jnp.float32)), ()
