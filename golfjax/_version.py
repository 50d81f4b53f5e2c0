"""The version. Its last part is a digest of the source, so no two states of the code share one."""

import hashlib
from pathlib import Path

_RELEASE = "0.4.0"


def _digest() -> str:
    """Of the text, so that a checkout's line endings do not matter."""
    paths = sorted(Path(__file__).parent.rglob("*.py"), key=Path.as_posix)
    source = "".join(path.read_text("utf-8") for path in paths)
    return hashlib.sha256(source.encode()).hexdigest()[:12]


# Packaging tools would rewrite a digest of digits alone, but for the letter.
__version__ = f"{_RELEASE}+s{_digest()}"
