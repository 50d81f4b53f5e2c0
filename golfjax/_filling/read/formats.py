"""Telling a file's format by its first bytes, and unpacking it if it is compressed."""

import atexit
import bz2
import codecs
import functools
import gzip
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from pathlib import Path, PurePath
from typing import IO

from ..names import GEOTIFF_SUFFIXES
from ..notes import listed
from .paths import GRIB_SUFFIXES, TEXT_SUFFIXES, WORKBOOK_SUFFIXES, is_partitioned

MOST_UNPACKED_BYTES = 2 * 10**9
COMPRESSED = ("gzip", "zip", "bzip2", "xz")

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "zip": rb"PK[\x03\x05]",
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ",
    "Parquet": rb"PAR1",
    "HDF5": rb"\x89HDF",
    "NetCDF": rb"CDF[\x01\x02\x05]",
    "GeoTIFF": rb"II[*+]\0|MM\0[*+]",
    "NumPy": rb"\x93NUMPY",
    # A bulletin's header may stand before the first message.
    "GRIB": rb".*?GRIB...[\x01\x02]",
    "HDF4": rb"\x0e\x03\x13\x01",
    "BUFR": rb".{0,64}BUFR...[\x02-\x04]",
    "MATLAB": rb"MATLAB \d",
    "R data": rb"RD[XAB][23]\n|X\n\0",
    "FITS": rb"SIMPLE  =",
    "Arrow": rb"ARROW1|FEA1",
    "SQLite": rb"SQLite format",
    "a shapefile": rb"\0\0\x27\x0a",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "an old Office document": rb"\xd0\xcf\x11\xe0",
    "Campbell's binary table": rb'"TOB[123]"',
    "a PDF": rb"%PDF-",
    "a PNG picture": rb"\x89PNG",
    "a JPEG picture": rb"\xff\xd8\xff|\0\0\0\x0cjP",
    "a tar archive": rb".{257}ustar",
    "a 7z, RAR or Zstandard archive": rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd",
    "HTML or XML": rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml)",
    "JSON": rb'\s*(\[\s*)?\{\s*"',
}
_BY_SUFFIX = {
    **dict.fromkeys(TEXT_SUFFIXES, "text"),
    **dict.fromkeys(GRIB_SUFFIXES, "GRIB"),
    **dict.fromkeys(GEOTIFF_SUFFIXES, "GeoTIFF"),
    **dict.fromkeys((".nc", ".nc4", ".cdf", ".h5"), "NetCDF"),
    ".npy": "NumPy",
}
_OPENERS = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
_NOT_DATA = re.compile(r"(?i)__MACOSX|(^|/)(\.\w|readme|licen[cs]e)")
_BLOCK = 2**22


def format_of(path: Path) -> str | None:
    suffix = path.suffix.lower()
    if path.is_dir():
        return "Parquet" if is_partitioned(path) else "Zarr"
    with path.open("rb") as file:
        start = file.read(1024)
    found = (name for name, mark in _SIGNATURES.items() if re.match(mark, start, re.DOTALL))
    name = next(found, None)
    if suffix in WORKBOOK_SUFFIXES[:2] or (name == "zip" and b"[Content_Types]" in start):
        return "workbook"
    if name == "zip" and suffix in (".ods", ".npz"):
        return f"an {suffix} archive"
    is_wide_text = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    is_text = is_wide_text or not re.search(rb"[\0-\x08\x0e-\x19]", start)
    return name or _BY_SUFFIX.get(suffix) or ("text" if is_text else None)


@functools.cache
def _scratch() -> str:
    """Kept to the end, as files are read only when their values are needed."""
    folder = tempfile.mkdtemp(prefix="golfjax-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def scratch_file(name: str) -> Path:
    return Path(tempfile.mkdtemp(dir=_scratch()), PurePath(name).name.lstrip(".") or "data")


def check_unpacked_size(path: Path, size: int) -> None:
    if size > MOST_UNPACKED_BYTES:
        raise MemoryError(
            f"{path} unpacks to more than {MOST_UNPACKED_BYTES / 1e9:g} GB, which is the limit. If "
            "it is the file that you meant, unpack it yourself."
        )


def _only_member(path: Path, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    members = [m for m in archive.infolist() if not (m.is_dir() or _NOT_DATA.search(m.filename))]
    if len(members) != 1:
        names = listed([member.filename for member in members], 4)
        raise ValueError(
            f"{path} holds {len(members)} files ({names}). Unpack it, and name the file or folder."
        )
    return members[0]


def _stream(path: Path, kind: str) -> tuple[IO[bytes], str]:
    """The contents and their name. They are measured before anything is written."""
    if kind == "zip":
        with zipfile.ZipFile(path) as archive:
            member = _only_member(path, archive)
            check_unpacked_size(path, member.file_size)
            return archive.open(member), member.filename
    size, stream = 0, _OPENERS[kind](path)  # type: ignore[operator]
    with stream:
        while block := stream.read(_BLOCK):
            check_unpacked_size(path, size := size + len(block))
    is_marked = path.suffix.lower() in (".gz", ".bz2", ".xz")
    return _OPENERS[kind](path), path.stem if is_marked else path.name  # type: ignore[operator]


def unpacked(path: Path, kind: str) -> Path:
    try:
        stream, name = _stream(path, kind)
        with stream, (target := scratch_file(name)).open("wb") as file:
            shutil.copyfileobj(stream, file, _BLOCK)
    except (
        OSError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
    ) as error:
        raise ValueError(
            f"{path} cannot be unpacked ({error}). Get a complete copy, or unpack it yourself."
        ) from error
    return target
