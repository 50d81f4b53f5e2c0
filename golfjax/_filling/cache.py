"""The store of compiled programs that the command and its workers share."""

import contextlib
import os
import re
from pathlib import Path

import jax
import platformdirs

_LARGEST_CACHE = 500e6


def prune(folder: Path, limit: float = _LARGEST_CACHE) -> None:
    """Delete the programs that were used longest ago, until the rest fit."""
    with contextlib.suppress(OSError):  # another process may be pruning too
        entries = [(path.stat(), path) for path in folder.glob("*-cache")]
        entries.sort(key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime))
        for status, path in entries:
            if (limit := limit - status.st_size) < 0:
                path.unlink()


def keep_compiled_programs() -> None:
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("golfjax")
        jax.config.update("jax_compilation_cache_dir", str(folder))
        prune(folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def handle_warning(message: str) -> bool:
    """Whether a warning is about the cache, whose faults cost only time.

    JAX never overwrites an entry. It warns of a damaged one just before it would, and names the
    program but not its shapes, so every entry of that program goes.
    """
    if damaged := re.match(
        r"Error reading persistent compilation cache entry for '(\w+)'", message
    ):
        with contextlib.suppress(OSError):
            for path in Path(jax.config.values["jax_compilation_cache_dir"]).glob(
                f"{damaged[1]}-*-cache"
            ):
                path.unlink()
    return "compilation cache" in message
