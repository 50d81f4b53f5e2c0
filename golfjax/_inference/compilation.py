"""Compiling the few large programs that a fit runs, and keeping them between processes."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import threading
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib.version
import numpy as np
import numpyro
from jax.experimental import serialize_executable

from .._version import __version__

# On a CPU these compile in half the time, and the programs run as fast.
_CPU_OPTIONS: dict[str, int | bool | str] = {"xla_backend_optimization_level": 1}
if jaxlib.version.__version_info__ < (0, 11):  # later releases have no such switch
    _CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False
if jaxlib.version.__version_info__[:2] == (0, 10):  # it fuses sums into very slow library calls
    _CPU_OPTIONS["xla_cpu_experimental_ynn_fusion_type"] = ""
# JAX takes any file that ends in -cache for one of its own.
SUFFIX = ".golfjax"
# Each keeps memory and memory maps for as long as JAX remembers it, and Linux has only so many.
_MOST_PROGRAMS = 150
# Two threads that trace only slow each other. In turn, one can compile while the other traces.
_TRACING = threading.RLock()
# For a job that is one of a batch, this takes each call of a program.
deferral: ContextVar[Callable | None] = ContextVar("deferral", default=None)


def _processor() -> tuple[str, ...]:
    """With all of its features, for a program may use any."""
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    features = {line for line in lines if line.startswith(("flags", "Features", "model name"))}
    simd = str(np.show_config(mode="dicts")["SIMD Extensions"])
    return platform.machine(), platform.processor(), simd, *sorted(features)


def _kind(leaf: Any) -> tuple:
    """In terms whose text is the same in every process."""
    if isinstance(leaf, np.ndarray):  # `jax.typeof` would take longer than a small program
        return leaf.shape, leaf.dtype, False
    kind = getattr(leaf, "aval", None) or jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


class Signature(NamedTuple):
    """Calls with the same one share an executable."""

    statics: tuple
    structure: Any
    kinds: tuple
    is_double: bool


@functools.cache
def _environment() -> bytes:
    """A digest of all that decides a program, apart from its arguments."""
    device = jax.devices()[0]
    versions = __version__, sys.version, jax.__version__, jaxlib.__version__, numpyro.__version__
    machine = device.device_kind, device.client.platform_version, jax.device_count(), _processor()
    settings = sorted(
        item
        for item in os.environ.items()
        if item[0].startswith(("XLA", "JAX", "GOLFJAX_AS")) and "CACHE" not in item[0]
    )
    return hashlib.sha256(repr((versions, machine, settings)).encode()).digest()


@functools.cache
def _link_lapack() -> None:
    """JAX finds its LAPACK kernels when it first lowers one, and a stored program skips that."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


def _checked(contents: bytes) -> tuple:
    digest = contents[:32]
    stored = contents[32:]
    if hashlib.sha256(stored).digest() != digest:
        raise ValueError("The stored program is damaged.")
    return pickle.loads(stored)


class Store:
    """Whole executables in a folder. JAX's own cache saves the compiling, but not the tracing."""

    folder: Path | None = None

    def __init__(self, name: str) -> None:
        self._name = name
        self._locks: dict[Any, threading.Lock] = {}
        self._loaded: dict[Any, Callable] = {}

    def executable(self, jitted: Any, signature: Signature, arguments: tuple) -> Callable:
        statics = signature.statics
        with self._locks.setdefault(signature, threading.Lock()):
            if signature not in self._loaded:
                self._loaded[signature] = self._find(repr(signature), jitted, statics, arguments)
            return self._loaded[signature]

    def _find(self, signature: str, jitted: Any, statics: tuple, arguments: tuple) -> Callable:
        if "0x" in signature:  # an address: a closure, of which the text says too little
            return functools.partial(jitted, *statics)
        assert self.folder
        key = hashlib.sha256(_environment() + signature.encode()).hexdigest()
        path = self.folder / f"{self._name}-{key}{SUFFIX}"
        # Whatever goes wrong with the store, it may cost only time.
        with contextlib.suppress(Exception):
            program, inputs, outputs = _checked(path.read_bytes())
            _link_lapack()
            return serialize_executable.deserialize_and_load(
                program, inputs, outputs, execution_devices=jax.devices()[:1]
            )
        with _TRACING:
            lowered = jitted.lower(*statics, *arguments)
        compiled = lowered.compile()
        with contextlib.suppress(Exception):
            stored = pickle.dumps(serialize_executable.serialize(compiled))
            self.folder.mkdir(parents=True, exist_ok=True)
            with tempfile.NamedTemporaryFile(dir=self.folder, suffix=SUFFIX, delete=False) as file:
                file.write(hashlib.sha256(stored).digest() + stored)
            os.replace(file.name, path)
        return compiled


class Programs:
    """How many have been traced since they were last forgotten."""

    count = 0

    @classmethod
    def forget_if_many(cls) -> None:
        """Between jobs. Whatever is needed again is compiled again."""
        if cls.count > _MOST_PROGRAMS:
            cls.count = 0
            jax.clear_caches()


def _counted(function: Callable) -> Callable:
    @functools.wraps(function)
    def traced(*args: Any) -> Any:
        Programs.count += 1
        return function(*args)

    return traced


class Program:
    """`jax.jit` for a function that the host calls. Its first few arguments may be static.

    Its products keep all their bits, as a GPU's would not. Other programs call it `inline`.
    """

    def __init__(self, function: Callable, statics: int) -> None:
        functools.update_wrapper(self, function)
        traced = _counted(jax.default_matmul_precision("highest")(function))
        self.inline = jax.jit(traced, static_argnums=range(statics))
        self._on_cpu = jax.jit(traced, static_argnums=range(statics), compiler_options=_CPU_OPTIONS)
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._statics = statics
        self._store = Store(function.__name__)

    def __repr__(self) -> str:
        return self._name

    def flattened(self, args: tuple) -> tuple[list, Signature]:
        leaves, structure = jax.tree.flatten(args[self._statics :])
        kinds = tuple(map(_kind, leaves))
        is_double = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        return leaves, Signature(args[: self._statics], structure, kinds, is_double)

    def __call__(self, *args: Any) -> Any:
        if defer := deferral.get():
            return defer(self, args)
        jitted = self._on_cpu if jax.default_backend() == "cpu" else self.inline
        if Store.folder is None:
            return jitted(*args)
        _, signature = self.flattened(args)
        arguments = args[self._statics :]
        return self._store.executable(jitted, signature, arguments)(*arguments)


def program(function: Callable, statics: int = 0) -> Program:
    return Program(function, statics)
