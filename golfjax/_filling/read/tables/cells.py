"""The cells of a table: which are gaps, numbers, dates or text. Nothing is guessed."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...dates import looks_like_date

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil"}
MISSING |= {"missing", "nodata", "no data", "-", "--", "\u2013", "\u2014", ".", "?", "\\n"}
_NUMBER = {
    mark: re.compile(
        # Accounts put a negative number in brackets.
        r"((\()|[+-]?)"
        rf"((\d+|[1-9]\d{{0,2}}([{grouping} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"(e[+-]?\d+)?(?(2)\))|[+-]?inf(inity)?",
        re.IGNORECASE | re.ASCII,
    )
    for mark, grouping in (".,", ",.")
}
_SPREADSHEET_ERROR = re.compile(r"#(N/?[AVD]|[¡¿]?[A-Z/0_]+[!?]|#+)|Err:\d+")
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?( ?(z|utc|gmt|[+-]).*)?", re.IGNORECASE)
_DURATION = re.compile(r"-?\d{1,5} days?( \+?\d\d:\d\d:\d\d(\.\d+)?)?")
_BEYOND_LIMIT = re.compile(r"([<>≤≥])=? *(.+)")
MOST_COLUMNS = 100_000


class Row(NamedTuple):
    """`line` is the last that it takes up."""

    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        first = self.cells[0] if self.cells else ""
        return first.startswith("#") and not is_spreadsheet_error(first)


def clean(cell: str) -> str:
    if not cell.isascii():
        cell = re.sub("[\xa0\u202f\u2009]", " ", unicodedata.normalize("NFC", cell))
        cell = cell.translate({0x2212: "-", 0x2019: "'", 0x200B: None, 0xFEFF: None})
    return cell.strip().removeprefix("'")


def is_spreadsheet_error(cell: str) -> bool:
    return bool(_SPREADSHEET_ERROR.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING or is_spreadsheet_error(cell)


def is_number(cell: str) -> bool:
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def is_date(cell: str) -> bool:
    return looks_like_date(cell) and not is_number(cell)


def is_text(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell) or is_date(cell))


def beyond_limit(cell: str) -> tuple[int, str] | None:
    """Of a cell such as <0.5: its side, which is -1 for below, and its limit."""
    found = _BEYOND_LIMIT.fullmatch(cell)
    return (1 if found[1] in ">≥" else -1, found[2]) if found and is_number(found[2]) else None


def kind_of(cell: str) -> str:
    if is_number(cell) or beyond_limit(cell):
        return "number"
    if is_missing(cell):
        return "missing"
    if looks_like_date(cell):
        return "date"
    return (
        "clock" if _CLOCK.fullmatch(cell) else "duration" if _DURATION.fullmatch(cell) else "text"
    )


def check_columns(count: int) -> None:
    if count > MOST_COLUMNS:
        raise MemoryError(
            f"The table has {count:,} columns, and the limit is {MOST_COLUMNS:,}. If its line "
            "breaks were lost, save it again. Otherwise transpose it, or save it as NetCDF."
        )


def decimal_mark(rows: Sequence[Row], delimiter: str) -> str:
    """The only mark under which every number in the table makes sense."""
    cells = {
        cell.lstrip("<>≤≥= ") for row in rows for cell in row.cells if "," in cell or "." in cell
    }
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
    grouping = str.maketrans(
        {" ": None, "'": None, ".": None, ",": None, "(": "-", ")": None} | {mark: "."}
    )
    for i, cell in enumerate(cells):
        if _NUMBER[mark].fullmatch(cell):
            values[i] = float(cell.translate(grouping))
        elif not is_missing(cell):
            raise ValueError(
                f"Line {lines[i]} holds {cell!r}, which is not a number. Correct or empty it."
            )
    return values
