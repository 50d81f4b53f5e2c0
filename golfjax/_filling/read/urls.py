"""Files that are named by a URL."""

import base64
import shutil
import urllib.error
import urllib.parse
import urllib.request
from http.client import HTTPException
from pathlib import Path
from typing import IO, Any

from ..secrets import without_secrets
from .formats import scratch_file

SECONDS_TO_ANSWER = 60


class NotThere(OSError):
    """The server answered, but not with the file."""


def name_in(url: str) -> str:
    return urllib.parse.unquote(urllib.parse.urlsplit(url).path).rstrip("/").rpartition("/")[2]


def _headers(parts: urllib.parse.SplitResult) -> dict[str, str]:
    if parts.username is None or not parts.scheme.startswith("http"):
        return {}
    pair = urllib.parse.unquote(f"{parts.username}:{parts.password or ''}")
    return {"Authorization": f"Basic {base64.b64encode(pair.encode()).decode()}"}


def _opened(url: str) -> IO[bytes]:
    """Other schemes than those of the web, such as s3, go through fsspec as they do in pandas."""
    parts = urllib.parse.urlsplit(url)
    if parts.scheme in ("http", "https", "ftp"):
        headers = _headers(parts)
        host = parts.netloc.rpartition("@")[2] if headers else parts.netloc
        request = urllib.request.Request(parts._replace(netloc=host).geturl())
        for name, value in headers.items():
            request.add_unredirected_header(name, value)
        return urllib.request.urlopen(request, timeout=SECONDS_TO_ANSWER)
    import fsspec

    try:
        return fsspec.open(url, "rb").open()
    except (
        Exception
    ):  # botocore's own, for want of credentials, which a public bucket does not need
        if not parts.scheme.startswith("s3"):
            raise
        return fsspec.open(url, "rb", anon=True).open()


def failure(url: str, error: Exception) -> OSError:
    reason = str(error).strip().partition("\n")[0] or f"no answer in {SECONDS_TO_ANSWER} s"
    kind = NotThere if isinstance(error, urllib.error.HTTPError) else OSError
    return kind(without_secrets(f"{url} cannot be fetched ({reason}). Check the address."))


def download(url: str) -> Path:
    target = scratch_file(name_in(url))
    try:
        with _opened(url) as stream, target.open("wb") as file:
            shutil.copyfileobj(stream, file)
            if getattr(stream, "length", None):
                raise OSError("the transfer was cut short")
    except (OSError, ValueError, HTTPException) as error:
        raise failure(url, error) from None  # whose own text may hold the query
    return target


def speaks_opendap(url: str) -> bool:
    """Asked here, since the NetCDF library would wait for ever, and print any other answer."""
    parts = urllib.parse.urlsplit(url)
    try:
        with _opened(parts._replace(path=f"{parts.path}.dds").geturl()) as stream:
            return stream.read(64).lstrip().startswith(b"Dataset")
    except (OSError, ValueError, HTTPException):
        return False


def as_store(url: str) -> tuple[str, dict[str, Any]]:
    """A Zarr store's address, to which its keys are appended, and what goes with each request."""
    parts = urllib.parse.urlsplit(url)
    if not parts.scheme.startswith("http"):
        return url, {}
    options = {
        "params": dict(urllib.parse.parse_qsl(parts.query)),
        "headers": _headers(parts),
        "timeout": SECONDS_TO_ANSWER,
    }
    return without_secrets(url), options
