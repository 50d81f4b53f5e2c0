"""The text of a CSV file as rows of cells, and cells as numbers or dates. Nothing is guessed."""

import codecs
import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil"}
_MISSING |= {"missing", "nodata", "no data", "-", "--", "\u2013", "\u2014", ".", "?", "\\n"}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{grouping} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"(e[+-]?\d+)?|[+-]?inf(inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, grouping in (".,", ",.")
}
_NUMERIC_DATE = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})\b(.*)")
_YEAR_FIRST_DATE = re.compile(r"\d{4}[./-]\d{1,2}([./-]\d{1,2}\b|[./-]\d{1,2}T|$)")
_MONTH = re.compile(r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b", re.IGNORECASE)
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    if marked is None and b"\0" in raw[:200]:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(encoding or marked or "utf-8").lstrip("\ufeff").rstrip("\x1a")
    except (UnicodeError, LookupError) as error:
        raise ValueError(
            f"{path} is not {encoding or marked or 'UTF-8'} text ({error}). Name its encoding, "
            "as in --encoding cp1252."
        ) from error


def _clean(cell: str) -> str:
    if not cell.isascii():
        cell = re.sub("[\xa0\u202f\u2009]", " ", unicodedata.normalize("NFC", cell))
        cell = cell.translate({0x2212: "-", 0x2019: "'", 0x200B: None, 0xFEFF: None})
    return cell.strip().removeprefix("'")


def _split(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    return [Row(reader.line_num, list(map(_clean, cells))) for cells in reader]


def read_rows(path: Path, encoding: str | None) -> tuple[list[Row], str]:
    """The rows without comments, and the delimiter that splits most of them alike."""
    text = _decode(path, encoding)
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
    return [row for row in rows if not _is_comment(row.cells)], delimiter


def _is_comment(cells: Sequence[str]) -> bool:
    # Spreadsheet errors such as #N/A and #DIV/0! are cells, not comments.
    return bool(cells) and bool(re.match(r"#(?!N/?A$|[A-Z/0]+[!?]$|#+$)", cells[0]))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


def is_date(cell: str) -> bool:
    named_month = (
        _MONTH.search(cell) and re.search(r"\d", cell) and len(re.findall(r"[^\W\d]{3,}", cell)) < 3
    )
    return bool(
        _NUMERIC_DATE.match(cell) or _YEAR_FIRST_DATE.match(cell) or named_month
    ) and not is_number(cell)


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell) or is_date(cell))


def decimal_mark(rows: Sequence[Row], delimiter: str) -> str:
    """The only mark under which every number in the table makes sense."""
    cells = {cell for row in rows for cell in row.cells if "," in cell or "." in cell}
    fits = {mark: {c for c in cells if pattern.fullmatch(c)} for mark, pattern in _NUMBER.items()}
    only = {mark: fits[mark] - fits[other] for mark, other in (".,", ",.")}
    if only["."] and only[","]:
        raise ValueError(
            f"The table has both {min(only['.'])} and {min(only[','])}. "
            "Use one decimal mark throughout."
        )
    if only["."] or only[","]:
        return "." if only["."] else ","
    doubtful = [cell for cell in fits["."] if "," in cell or delimiter == ";"]
    if doubtful:
        raise ValueError(
            f"{min(doubtful)} could have a decimal mark or a thousands separator. Pass "
            "--decimal . or --decimal , to say which mark is decimal."
        )
    return "."


def parse_numbers(cells: Sequence[str], lines: Sequence[int], mark: str) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    grouping = str.maketrans({" ": None, "'": None, ".": None, ",": None} | {mark: "."})
    for i, cell in enumerate(cells):
        if _NUMBER[mark].fullmatch(cell):
            values[i] = float(cell.translate(grouping))
        elif not is_missing(cell):
            raise ValueError(
                f"Line {lines[i]} holds {cell!r}, which is not a number. Correct or empty it."
            )
    return values


def _year_first(cells: Sequence[str]) -> list[str]:
    """Rewrite dates such as 31/01/2024, if their values show which number is the day."""
    parts = [_NUMERIC_DATE.fullmatch(cell) for cell in cells]
    found = [part for part in parts if part]
    if not found:
        return list(cells)
    day_first, month_first = (all(int(part[i]) <= 12 for part in found) for i in (3, 1))
    differ = [part[0] for part in found if int(part[1]) != int(part[3])]
    short = [part[0] for part in found if len(part[4]) == 2]
    if short or (day_first and month_first and differ):
        raise ValueError(
            f"The date {(short or differ)[0]} can be read in more than one way. Pass its layout, "
            "as in --date-format %d/%m/%Y."
        )
    month, day = (3, 1) if day_first else (1, 3)
    return [
        f"{p[4]}-{p[month]}-{p[day]}{p[5]}" if p else c for p, c in zip(parts, cells, strict=True)
    ]


def parse_dates(cells: Sequence[str], lines: Sequence[int], date_format: str | None) -> np.ndarray:
    """Dates with a time zone are converted to UTC."""
    distinct, places = np.unique(cells, return_inverse=True)
    texts = distinct.tolist() if date_format else _year_first(distinct.tolist())
    with warnings.catch_warnings(action="ignore"):
        dates = pd.to_datetime(texts, format=date_format or "mixed", utc=True, errors="coerce")
    # Left to itself the parser would invent a year, or take a 13th month for a day.
    for i, (text, date) in enumerate(zip(texts, dates, strict=True)):
        numbers = re.match(r"\d{4}[./-](\d{1,2})", text)
        sound = re.search(r"\d{4}", text) and not (numbers and int(numbers[1]) > 12)
        if pd.isna(date) or not (date_format or sound):
            raise ValueError(
                f"Line {lines[list(cells).index(distinct[i])]} holds {str(distinct[i])!r}, "
                "which is not a full date. Correct it, or pass --date-format."
            )
    return dates.tz_localize(None).to_numpy()[places]
