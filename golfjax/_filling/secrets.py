"""Keeping the passwords and tokens of URLs out of outputs and messages."""

import os
import re

_URL = re.compile(r"""([a-z][a-z0-9+]+://)(?:[^/\s]*@)?([^\s?#'"]*)(?:[?#][^\s'"]*)?""")


def without_secrets(text: str) -> str:
    """Each URL in it loses its user, its password and its query."""
    return _URL.sub(r"\1\2", text)


def file_name(given: str | os.PathLike) -> str:
    return os.path.basename(without_secrets(os.fspath(given)))
