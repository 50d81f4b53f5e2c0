"""The one place that says whether the choices for an accelerator are made."""

import os

import jax

_SWITCH = "GOLFJAX_AS_ACCELERATOR"
_USUAL_MEMORY = 4e9  # of a device that does not say


def is_accelerated() -> bool:
    """The switch forces them on a CPU. Set it before the first computation."""
    return jax.default_backend() != "cpu" or os.environ.get(_SWITCH, "0") not in ("", "0")


def device_memory() -> float:
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
