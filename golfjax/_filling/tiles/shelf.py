"""Where finished work waits, so that an interrupted fill can go on from there."""

import contextlib
import dataclasses
import hashlib
import json
import shutil
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..options import PathLike

Arrays = Mapping[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Parcel:
    """One task's arrays, or the file that has them. `key` is a hash of all that went into them."""

    key: str
    about: dict[str, Any]
    contents: Arrays | Path
    is_resumed: bool = False

    def open(self) -> Arrays:
        if not isinstance(self.contents, Path):
            return self.contents
        with np.load(self.contents) as file:
            return {name: file[name] for name in file if name != "about"}


def digest(*parts: Any) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray) and part.dtype != object
        listed = part.tolist() if isinstance(part, np.ndarray) and not is_array else part
        hashed.update(part.tobytes() if is_array else repr(listed).encode())
    return hashed.hexdigest()[:32]


@dataclasses.dataclass(frozen=True)
class Shelf:
    """With no folder, parcels stay in memory."""

    folder: Path | None

    def find(self, key: str) -> Parcel | None:
        if self.folder is None:
            return None
        path = self.folder / f"{key}.npz"
        try:
            with zipfile.ZipFile(path) as archive:
                is_whole = archive.testzip() is None
            with np.load(path) as file:
                return Parcel(key, json.loads(str(file["about"])), path, True) if is_whole else None
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):  # absent, or cut off by a crash
            return None

    def put(self, key: str, about: dict[str, Any], arrays: Arrays) -> Parcel:
        text = json.dumps(about, default=float)
        if self.folder is None:
            return Parcel(key, json.loads(text), arrays)
        if not self.folder.is_dir():
            raise OSError(f"A worker cannot see {self.folder}. Write to a shared file system.")
        draft = self.folder / f"{uuid.uuid4().hex}.part"
        with draft.open("wb") as file:
            np.savez(file, about=text, **arrays)  # type: ignore[arg-type]
        return Parcel(key, json.loads(text), draft.replace(self.folder / f"{key}.npz"))


@contextlib.contextmanager
def shelf_beside(output: PathLike | None) -> Iterator[Shelf]:
    """A hidden folder, which goes once the output is whole."""
    if output is None:
        yield Shelf(None)
        return
    path = Path(output).resolve()
    folder = path.with_name(f".{path.name}.tiles")
    folder.mkdir(exist_ok=True)
    try:
        yield Shelf(folder)
    except BaseException:
        with contextlib.suppress(OSError):
            folder.rmdir()  # only if there is nothing to resume from
        raise
    shutil.rmtree(folder, ignore_errors=True)
