"""The store of compiled programs that the command and its workers share."""

import contextlib
import os
from pathlib import Path

import jax
import platformdirs

from .._inference.compilation import SUFFIX, Store

_LARGEST_CACHE = 500e6


def _programs(folder: Path) -> list[Path]:
    """With those of earlier releases."""
    return [*folder.glob(f"*{SUFFIX}"), *folder.glob("*-cache")]


def prune(folder: Path, limit: float = _LARGEST_CACHE) -> None:
    """Delete the programs that were used longest ago, until the rest fit."""
    with contextlib.suppress(OSError):  # another process may be pruning too
        entries = [(path.stat(), path) for path in _programs(folder)]
        entries.sort(key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime))
        for status, path in entries:
            if (limit := limit - status.st_size) < 0:
                path.unlink()


def keep_compiled_programs() -> None:
    chosen = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    chosen = "" if "://" in chosen else chosen  # a bucket serves JAX alone
    Store.folder = Path(chosen) if chosen else platformdirs.user_cache_path("golfjax")
    if not chosen:
        prune(Store.folder)
    # A program that came from JAX's own cache cannot be stored again.
    jax.config.update("jax_enable_compilation_cache", False)
