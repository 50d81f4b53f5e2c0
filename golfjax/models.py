"""Ready-made NumPyro models of an array with gaps."""

from ._inference.models.base import Model
from ._inference.models.paper import independent, separable
from ._inference.models.pooled import pooled
from ._inference.models.trend import Trend
from ._inference.prediction.learn import learn_links

__all__ = ["Model", "Trend", "independent", "learn_links", "pooled", "separable"]
