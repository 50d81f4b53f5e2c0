"""Files that are named by a URL."""

import shutil
import urllib.error
import urllib.parse
import urllib.request
from http.client import HTTPException
from pathlib import Path

from .formats import scratch_file

_SECONDS_TO_ANSWER = 60


def name_in(url: str) -> str:
    return urllib.parse.unquote(urllib.parse.urlsplit(url).path).rstrip("/").rpartition("/")[2]


def download(url: str) -> Path:
    """Other schemes than those of the web, such as s3, go through fsspec as they do in pandas."""
    target = scratch_file(name_in(url))
    try:
        if urllib.parse.urlsplit(url).scheme in ("http", "https", "ftp", "file"):
            stream = urllib.request.urlopen(url, timeout=_SECONDS_TO_ANSWER)
        else:
            import fsspec

            stream = fsspec.open(url, "rb").open()
        with stream, target.open("wb") as file:
            shutil.copyfileobj(stream, file)
            if getattr(stream, "length", None):
                raise OSError("the transfer was cut short")
    except (OSError, ValueError, HTTPException) as error:
        raise OSError(f"{url} cannot be fetched ({error}). Check the address.") from error
    return target
