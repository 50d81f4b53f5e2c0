"""`learn_links`: the links of `fill`, for a modeller's own pooled model."""

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._core.pytree import cast
from .._inference.models.base import Model
from .._inference.models.learned import Learned
from .._inference.models.pooled import PooledModel
from .._solvers.measurement import with_nan
from .estimate import estimate
from .geometry import Geometry
from .problem import Problem, Sampling, no_progress


def learn_links(model: Model, y: ArrayLike, *, seed: int = 0) -> Learned | None:
    """Learn which steps or sites go together, beyond what a pooled model's kernels say.

    Pass the result as `links` to `pooled`, with the other arguments as before. It is the
    posterior mean, or None if the data show nothing to learn.

    Example:
        >>> y = np.random.default_rng(0).normal(size=(200, 1)) * [1, -1, 1]
        >>> y += np.random.default_rng(1).normal(0, 0.1, y.shape)
        >>> model = golfjax.models.pooled(np.arange(200), [np.arange(3)])
        >>> golfjax.models.learn_links(model, y).axes
        (1,)
    """
    if not isinstance(model, PooledModel):
        raise TypeError("Links belong to the pooled model. Build one with golfjax.models.pooled.")
    values = np.asarray(with_nan(y), float)
    with jax.enable_x64(True):
        exact = cast(model.without_links(), float)
    geometry = Geometry(
        True, {} if values.ndim == 2 else dict.fromkeys(range(1, values.ndim), False)
    )
    sampling = Sampling(method="map", seed=seed)
    problem = Problem(exact, values, np.zeros(values.shape, bool), geometry, sampling)
    return estimate(problem, no_progress).predict(no_progress).links
