"""The text of a CSV file as rows of cells. pandas parses the body of a long, plain one."""

import csv
import dataclasses
import io
import itertools
import json
import re
from collections import Counter
from pathlib import Path

from ...memory import check_reading
from ...notes import Notes
from ...options import Options
from .cells import MOST_COLUMNS, Row, check_columns, clean

_LEGACY = "windows-1252"
# What a table is can be told from so many of its first lines.
HEAD = 2000
_SAMPLED_CHARACTERS = 130_000
# Of memory, for a byte of the file and for a cell that Python splits.
_PER_BYTE = 8
_PER_CELL = 200


def decoded(path: Path, encoding: str | None) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    from bs4.dammit import UnicodeDammit  # slow to import, and only text needs it

    raw = path.read_bytes()
    if encoding:
        try:
            return raw.decode(encoding), encoding
        except (UnicodeError, LookupError) as error:
            raise ValueError(f"{path} is not {encoding} text. Correct --encoding.") from error
    unicode = json.detect_encoding(raw)  # whose name also tells of a byte-order mark
    found = UnicodeDammit(raw or b"\n", user_encodings=[unicode, _LEGACY])
    name = str(found.original_encoding)
    is_guessed = found.contains_replacement_characters or not name.startswith(("utf", _LEGACY))
    if found.unicode_markup is None or is_guessed:
        raise ValueError(f"{path} is in no usual encoding. Name it, as in --encoding cp1250.")
    return found.unicode_markup, _LEGACY if name == _LEGACY else unicode


def split(text: str, delimiter: str) -> list[Row]:
    # A stray quote in a comment would swallow the lines after it.
    lines = (line.replace('"', "") if line[:1] == "#" else line for line in io.StringIO(text, None))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    return [Row(reader.line_num, list(map(clean, cells))) for cells in reader]


def _delimiter(lines: list[str]) -> str:
    """The one that splits most rows alike. Commas come late because they may be decimal marks."""
    sample = "".join(line for line in lines if line[:1] != "#")[:_SAMPLED_CHARACTERS]
    for delimiter in filter(sample.__contains__, "\t;|, "):
        rows = split(sample, delimiter)
        widths = Counter(len(row.cells) for row in rows if any(row.cells))
        width, count = max(widths.items(), key=lambda item: item[::-1], default=(0, 0))
        if width > 1 and 2 * count >= widths.total():
            return delimiter
    return ";"


def _first_lines(text: str) -> list[str]:
    lines = re.finditer(r"[^\r\n]*(\r\n?|\n)|[^\r\n]+", text)
    return [line[0] for line in itertools.islice(lines, HEAD)]


@dataclasses.dataclass(frozen=True)
class Text:
    """`head` is the first lines of the `whole`. A spreadsheet may have `declared` the delimiter."""

    path: Path
    whole: str
    head: str
    encoding: str
    delimiter: str
    is_declared: bool

    @classmethod
    def of(cls, path: Path, options: Options, notes: Notes) -> "Text":
        check_reading(path.name, _PER_BYTE * path.stat().st_size, options.max_memory)
        whole, encoding = decoded(path, options.encoding)
        if not (options.encoding or encoding.startswith("utf")):
            notes.say(
                f"The text is not UTF-8, so it is read as {encoding.title()}. See --encoding."
            )
        whole = whole.lstrip("\ufeff").rstrip("\x1a")
        lines = _first_lines(whole) or [""]
        longest = max(lines, key=len)
        marks = max(map(longest.count, "\t;|,"))
        check_columns(max(1 + marks, len(longest.split(None, MOST_COLUMNS))))
        declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
        try:
            delimiter = declared[1] if declared else _delimiter(lines)
        except csv.Error as error:
            raise _unreadable(path, error) from error
        return cls(path, whole, "".join(lines), encoding, delimiter, bool(declared))

    def rows(self, max_memory: str | float | None, *, only_head: bool = False) -> list[Row]:
        """With the comments among them."""
        text = self.head if only_head else self.whole
        cells = text.count(self.delimiter) + 2 * max(text.count("\n"), text.count("\r"))
        check_reading(self.path.name, _PER_CELL * cells, max_memory)
        try:
            return split(text, self.delimiter)[self.is_declared :]
        except (csv.Error, ValueError) as error:
            raise _unreadable(self.path, error) from error


def _unreadable(path: Path, error: Exception) -> ValueError:
    return ValueError(f"{path} is not a readable table ({error}). Save it again as CSV.")
