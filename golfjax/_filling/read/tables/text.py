"""The text of a CSV file as rows of cells."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from pathlib import Path

from ...memory import memory_limit
from ...notes import Notes
from ...options import Options
from .cells import MOST_COLUMNS, Row, check_columns, clean

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLED_LINES = 2000
_SAMPLED_CHARACTERS = 130_000
_MEMORY_PER_BYTE = 40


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


def _delimiter(lines: list[str]) -> str:
    """The one that splits most rows alike. Commas come late because they may be decimal marks."""
    sample = "\n".join(
        itertools.islice((line for line in lines if line[:1] != "#"), _SAMPLED_LINES)
    )
    for delimiter in "\t;|, ":
        rows = _split(sample[:_SAMPLED_CHARACTERS], delimiter)
        widths = Counter(len(row.cells) for row in rows if any(row.cells))
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
        if width > 1 and 2 * count >= widths.total():
            return delimiter
    return ";"


def read_rows(path: Path, options: Options, notes: Notes) -> tuple[list[Row], str]:
    """The rows, comments among them, and their delimiter."""
    if (needed := _MEMORY_PER_BYTE * path.stat().st_size) > memory_limit(options.max_memory):
        raise MemoryError(
            f"Reading {path.name} needs about {needed / 1e9:,.1f} GB of memory, which is over the "
            "limit. Save it as Parquet or NetCDF, or raise --max-memory."
        )
    lines = re.split(r"\r\n?|\n", _decode(path, options.encoding, notes))
    # A stray quote in a comment would swallow the lines after it.
    lines = [line.replace('"', "") if line[:1] == "#" else line for line in lines]
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    try:
        longest = max(lines, key=len)
        marks = max(map(longest.count, "\t;|,"))
        check_columns(max(1 + marks, len(longest.split(None, MOST_COLUMNS))))
        delimiter = declared[1] if declared else _delimiter(lines)
        return _split("\n".join(lines), delimiter)[bool(declared) :], delimiter
    except (csv.Error, ValueError) as error:
        raise ValueError(
            f"{path} is not a readable table ({error}). Save it again as CSV."
        ) from error
