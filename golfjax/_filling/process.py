"""Process-wide settings. All but one are only for the command and its workers."""

import ctypes
import functools
import gc
import os
import platform
import signal

import jaxlib.version
from jax.extend.backend import get_compile_options
from threadpoolctl import threadpool_limits

from .cache import keep_compiled_programs

_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4
_M_ARENA_MAX = -8
# Otherwise XLA's CPU runtime dispatches every operation of every Kalman step. Much higher, and the
# solver's loop qualifies too, and runs on one thread.
_ONE_KERNEL_A_SCAN = "xla_cpu_small_while_loop_byte_threshold=3000000"
# These save a quarter of the compiling, and the programs run as fast.
_QUICK_LLVM = [
    "xla_cpu_disable_loop_unrolling",
    "-fast-isel",
    "-force-vector-interleave=1",
    "-enable-epilogue-vectorization=false",
    "-enable-misched=false",
]
# LLVM ends the process at an option that it does not know.
_KNOWS_LLVM = jaxlib.version.__version_info__[:2] == (0, 10) and platform.machine() == "x86_64"


def _set_compiler_options(*options: str) -> None:
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={','.join(options)}".strip()


@functools.cache
def compile_loops_whole() -> None:
    """No single program can ask for this. XLA reads its flags once, so it may be too late."""
    before = os.environ.get("XLA_FLAGS")
    _set_compiler_options(_ONE_KERNEL_A_SCAN)
    get_compile_options(1, 1)  # which reads them
    if before is None:
        del os.environ["XLA_FLAGS"]
    else:
        os.environ["XLA_FLAGS"] = before


def _reuse_freed_memory() -> None:
    """glibc returns each program's workspace to the system, and faulting it back in is slow."""
    if platform.libc_ver()[0] == "glibc":
        for setting in ((_M_ARENA_MAX, 1), (_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**31 - 1)):
            ctypes.CDLL(None).mallopt(*setting)


def tune_cpu() -> None:
    """Must come before JAX's first computation."""
    _set_compiler_options(_ONE_KERNEL_A_SCAN, *_QUICK_LLVM * _KNOWS_LLVM)
    _reuse_freed_memory()
    # After each small eigenproblem, BLAS's threads would spin on the cores that XLA needs.
    threadpool_limits(1, "blas")


def prepare_process() -> None:
    # Or this process would claim most of a card that its workers need too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    keep_compiled_programs()
    tune_cpu()
    # Imports and tracing make many small objects that live on, and searching them takes a second.
    gc.freeze()
    gc.set_threshold(50_000)
    gc.enable()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as for Ctrl-C
