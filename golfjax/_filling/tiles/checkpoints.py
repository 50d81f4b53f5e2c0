"""Finished tasks on disk, so that an interrupted fill can go on from there."""

import contextlib
import dataclasses
import hashlib
import json
import shutil
import uuid
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from ..options import PathLike
from ..read.npy import NPY_LOCK

Arrays = Mapping[str, np.ndarray]

# Its number goes up whenever what a checkpoint holds changes its meaning.
_FORMAT = "format-4"
_LOCK = "lock"


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """One task's arrays, or the file that has them. `key` is a hash of all that went into them."""

    key: str
    about: dict[str, Any]
    contents: Arrays | Path
    is_resumed: bool = False

    def open(self) -> Arrays:
        if not isinstance(self.contents, Path):
            return self.contents
        with NPY_LOCK, np.load(self.contents) as file:
            return {name: file[name] for name in file if name != "about"}


def digest(*parts: Any) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray) and part.dtype != object
        listed = part.tolist() if isinstance(part, np.ndarray) and not is_array else part
        hashed.update(part.tobytes() if is_array else repr(listed).encode())
    return hashed.hexdigest()[:32]


@dataclasses.dataclass(frozen=True)
class Checkpoints:
    """With no folder, they stay in memory."""

    folder: Path | None

    def find(self, key: str) -> Checkpoint | None:
        if self.folder is None:
            return None
        path = self.folder / f"{key}.npz"
        try:
            with zipfile.ZipFile(path) as archive:
                if archive.testzip() is not None:
                    return None
            with NPY_LOCK, np.load(path) as file:
                return Checkpoint(key, json.loads(str(file["about"])), path, is_resumed=True)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):  # absent, or cut off by a crash
            return None

    def put(self, key: str, about: dict[str, Any], arrays: Arrays) -> Checkpoint:
        text = json.dumps(about, default=float)
        if self.folder is None:
            return Checkpoint(key, json.loads(text), arrays)
        self.check_visible()
        draft = self.folder / f"{uuid.uuid4().hex}.part"
        with draft.open("wb") as file:
            np.savez(file, about=text, **arrays)  # type: ignore[arg-type]
        return Checkpoint(key, json.loads(text), draft.replace(self.folder / f"{key}.npz"))

    def check_visible(self) -> None:
        if self.folder and not (self.folder / _FORMAT).exists():
            raise OSError(f"it cannot see the output's folder, {self.folder.parent}")

    def check_room(self, needed: float) -> None:
        if self.folder is None:
            return
        used = sum(path.stat().st_size for path in self.folder.glob("*.npz"))
        if needed > (free := shutil.disk_usage(self.folder).free + used):
            raise OSError(
                f"The checkpoints alone need {needed / 1e9:,.1f} GB in {self.folder.parent}, which "
                f"has {free / 1e9:,.1f} GB. Free some space, or write to another disk."
            )


def _set_aside_other_formats(folder: Path) -> None:
    found = [] if (folder / _FORMAT).exists() else list(folder.glob("*.npz"))
    if found:
        (older := folder.with_name(f"{folder.name}.{uuid.uuid4().hex[:6]}")).mkdir()
        for path in found:
            path.rename(older / path.name)
        warnings.warn(
            f"Another version of golfjax left {len(found):,} checkpoints, which this one cannot "
            f"use. They are now in {older}, which you may delete.",
            stacklevel=2,
        )
    (folder / _FORMAT).touch()


@contextlib.contextmanager
def checkpoints_beside(output: PathLike | None) -> Iterator[Checkpoints]:
    """A hidden folder, which one run has to itself, and which goes once the output is whole."""
    if output is None:
        yield Checkpoints(None)
        return
    path = Path(output).resolve()
    folder = path.with_name(f".{path.name}.tiles")
    folder.mkdir(exist_ok=True)
    # The system frees the lock of a process that is killed.
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except NotImplementedError:
        warnings.warn(
            "Files cannot be locked here, so start no other run of this output.", stacklevel=2
        )
    except filelock.Timeout:
        raise OSError(
            f"Another run is writing {output}. Wait for it, stop it, or choose another output."
        ) from None
    is_whole = False
    try:
        _set_aside_other_formats(folder)
        yield Checkpoints(folder)
        is_whole = True
    finally:
        if is_whole or not any(folder.glob("*.npz")):
            shutil.rmtree(folder, ignore_errors=True)
        lock.release()
