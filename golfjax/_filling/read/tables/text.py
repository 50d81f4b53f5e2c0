"""The text of a CSV file as rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from pathlib import Path

from ...notes import Notes
from .cells import Row, clean

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _decode(path: Path, encoding: str | None, notes: Notes) -> str:
    raw = path.read_bytes()
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    if marked is None and b"\0" in raw[:200]:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    known = encoding or marked
    for attempt in [known] if known else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(attempt).lstrip("\ufeff").rstrip("\x1a")
        except (UnicodeError, LookupError):
            continue
        if attempt == "cp1252" and not known:
            notes.say("The text is not UTF-8, so it is read as Windows-1252. See --encoding.")
        return text
    raise ValueError(
        f"{path} is not {known or 'UTF-8 or Windows-1252'} text. Name its encoding, as in "
        "--encoding cp1250."
    )


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    return [Row(reader.line_num, list(map(clean, cells))) for cells in reader]


def read_rows(path: Path, encoding: str | None, notes: Notes) -> tuple[list[Row], str]:
    """The rows without comments, and the delimiter that splits most of them alike."""
    text = _decode(path, encoding, notes)
    declared = re.match(r'"?sep=(.)"?\s*?[\r\n]', text)

    def consistent(delimiter: str) -> bool:
        widths = Counter(
            len(row.cells) for row in _split(text[:200_000], delimiter) if any(row.cells)
        )
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
        return width > 1 and 2 * count >= widths.total()

    try:
        # Commas come late because they may be decimal marks.
        delimiter = declared[1] if declared else next(filter(consistent, "\t;|, "), ";")
        rows = _split(text, delimiter)[bool(declared) :]
    except csv.Error as error:
        raise ValueError(
            f"{path} is not a readable table ({error}). Save it again as CSV."
        ) from error
    return [row for row in rows if not row.is_comment], delimiter
