"""What NumPyro is doing around a call, where that decides whether the call is sound."""

import inspect
from typing import Any

import numpyro
from numpyro.primitives import Messenger


def is_masked_out() -> bool:
    """Whether no density counts, as under `Predictive`."""
    return numpyro.get_mask() is False


class GuideWatch(Messenger):
    """Notes whether a variational guide supplies a site, for `replay` then swaps its settings."""

    is_guided = False

    def process_message(self, msg: dict[str, Any]) -> None:
        self._settings = msg.get("infer")

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["infer"] is not self._settings:
            self.is_guided = True


def part_of_obs_mask() -> str | None:
    """`obs_mask` splits a site in two, and masks each. Which of them is being masked, if any?

    NumPyro tells a distribution nothing of this, so only the frames show it.
    """
    frame = inspect.currentframe()
    while frame and frame.f_code.co_name != "_masked_observe":
        frame = frame.f_back
    return frame and ("unobserved" if "observed" in frame.f_locals else "observed")
