"""What NumPyro is doing around a call, where that decides whether the call is sound."""

import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

import jax
import numpy as np
import numpyro
from jaxtyping import PRNGKeyArray
from numpyro.infer.autoguide import AutoGuide
from numpyro.infer.mcmc import MCMCKernel
from numpyro.primitives import Messenger

from .._core.pytree import is_concrete


def is_masked_out() -> bool:
    """Whether no density counts, as under `Predictive`."""
    return numpyro.get_mask() is False


def _frames() -> Iterator[FrameType]:
    """NumPyro tells a site nothing of who runs its model, so only the frames show it."""
    return (frame for frame, _ in traceback.walk_stack(None))


def _is_run_by(kind: type) -> bool:
    return any(isinstance(frame.f_locals.get("self"), kind) for frame in _frames())


def key_for_estimates() -> PRNGKeyArray | None:
    """None where the true density is wanted: by a sampler, or as a potential, whose key never
    changes. An autoguide asks for a potential too, but only to check where it starts."""
    with jax.ensure_compile_time_eval():
        keys = numpyro.prng_key(), numpyro.prng_key()
        is_potential = is_concrete(keys) and np.all(keys[0] == keys[1])
    if _is_run_by(MCMCKernel) or (is_potential and not _is_run_by(AutoGuide)):
        return None
    return keys[0]


class GuideWatch(Messenger):
    """Notes whether a variational guide supplies a site, for `replay` then swaps its settings."""

    is_guided = False

    def process_message(self, msg: dict[str, Any]) -> None:
        self._settings = msg.get("infer")

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["infer"] is not self._settings:
            self.is_guided = True


def part_of_obs_mask() -> str | None:
    """`obs_mask` splits a site in two, and masks each. Which of them is being masked, if any?"""
    for frame in _frames():
        if frame.f_code.co_name == "_masked_observe":
            return "unobserved" if "observed" in frame.f_locals else "observed"
    return None
