"""Ready-made NumPyro models of an array with gaps."""

from ._estimator.learn import learn_links
from ._inference.models.base import Model
from ._inference.models.paper import independent, separable
from ._inference.models.pooled import pooled
from ._inference.models.trend import Trend

__all__ = ["Model", "Trend", "independent", "learn_links", "pooled", "separable"]
