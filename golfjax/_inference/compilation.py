"""Compiling the few large programs that a fit runs."""

import functools

import jax
import jaxlib.version

# In jaxlib 0.10 the older CPU code generator compiles these programs in half the time, and
# they run as fast. Later releases have no such switch.
_OPTIONS = (
    {"xla_cpu_use_fusion_emitters": False} if jaxlib.version.__version_info__ < (0, 11) else {}
)

program = functools.partial(jax.jit, compiler_options=_OPTIONS)
"""`jax.jit` for a function that is never called under another transformation."""
