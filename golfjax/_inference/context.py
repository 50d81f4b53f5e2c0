"""What NumPyro is doing around a call, where that decides whether the call is sound."""

import inspect

import numpyro
from numpyro.handlers import replay
from numpyro.primitives import _PYRO_STACK


def is_predicting() -> bool:
    """`Predictive` runs a model with every density masked."""
    return numpyro.get_mask() is False


def is_guided(site: str) -> bool:
    """Whether a variational guide supplies the value of this site."""
    return any(isinstance(handler, replay) and site in handler.trace for handler in _PYRO_STACK)


def part_of_obs_mask() -> str | None:
    """`obs_mask` splits a site in two, and masks each. Which of them is being masked, if any?"""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "_masked_observe":
        frame = frame.f_back
    return frame and ("unobserved" if "observed" in frame.f_locals else "observed")
