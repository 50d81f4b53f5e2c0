"""Process-wide settings, for the processes that golfjax owns: the command and its workers."""

import ctypes
import os
import platform
import signal

from threadpoolctl import threadpool_limits

from .cache import keep_compiled_programs

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def _compile_each_scan_as_one_kernel() -> None:
    """Otherwise XLA's CPU runtime dispatches every operation of every Kalman step."""
    flags = os.environ.get("XLA_FLAGS", "")
    if "xla_backend_extra_options" not in flags:
        # Much higher, and the solver's loop qualifies too, and runs on one thread.
        option = "xla_cpu_small_while_loop_byte_threshold=3000000"
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={option}".strip()


def _reuse_freed_memory() -> None:
    """glibc returns each program's workspace to the system, and faulting it back in is slow."""
    if platform.libc_ver()[0] == "glibc":
        for setting in ((_M_ARENA_MAX, 1), (_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**31 - 1)):
            ctypes.CDLL(None).mallopt(*setting)


def tune_cpu() -> None:
    """Must come before JAX's first computation."""
    _compile_each_scan_as_one_kernel()
    _reuse_freed_memory()
    # After each small eigenproblem, BLAS's threads would spin on the cores that XLA needs.
    threadpool_limits(1, "blas")


def prepare_process() -> None:
    keep_compiled_programs()
    tune_cpu()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as for Ctrl-C
