"""Compiling the few large programs that a fit runs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jaxlib.version

# On a CPU these compile in half the time, and the programs run as fast.
_CPU_OPTIONS: dict[str, int | bool] = {"xla_backend_optimization_level": 1}
if jaxlib.version.__version_info__ < (0, 11):  # later releases have no such switch
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False


def program(function: Callable, **settings: Any) -> Callable:
    """`jax.jit` for a function that is never called under another transformation."""
    on_cpu = jax.jit(function, compiler_options=_CPU_OPTIONS, **settings)
    elsewhere = jax.jit(function, **settings)

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        return (on_cpu if jax.default_backend() == "cpu" else elsewhere)(*args)

    return run
