"""Finding the table among the titles and padding of a CSV file."""

import itertools
import re
from collections import Counter
from pathlib import Path

from .cells import Row, is_date, is_missing, is_number, is_text, kind_of
from .columns import names_coordinate
from .units import as_unit, is_units_row

_COMMENT_LABEL = re.compile(r"(?i)^(columns?|fields?|names?|header|units?)\s*[:=]\s*")
_OUT_OF_RANGE = {"7999", "-7999", "INF", "-INF"}
_FIELD_WIDTH = re.compile(r"\d+[sdn]")


def _uncommented(row: Row) -> Row:
    cells = [row.cells[0].lstrip("# "), *row.cells[1:]]
    cells = cells if cells[0] else cells[1:]
    cells[:1] = [_COMMENT_LABEL.sub("", cell) for cell in cells[:1]]
    return Row(row.line, cells[1:] if cells[:1] == [""] else cells)


def _named_with_a_hash(rows: list[Row]) -> set[int]:
    """The lines of a label such as "#3 well". A known label behind # was put aside."""
    if not any(row.is_comment for row in rows):
        return set()
    data = [row for row in rows if not row.is_comment and _is_surely_data(row)]
    if not data or not is_text(data[0].cells[0]):
        return set()
    labels = {row.cells[0] for row in data}
    kinds = {kind_of(cell) for row in data[:20] for cell in row.cells[1:2]}
    return {
        row.line
        for row in rows
        if row.is_comment and len(row.cells) == len(data[0].cells) and _is_surely_data(row)
        if re.match(r"#\S", row.cells[0]) and row.cells[0][1:] not in labels
        if set(map(kind_of, row.cells[1:2])) <= kinds
    }


def _without_campbells(rows: list[Row]) -> list[Row]:
    """A TOA5 file has a line about its logger, and words of its own for a reading out of range."""
    if not rows or rows[0].cells[:1] != ["TOA5"]:
        return rows
    names = rows[1].cells if rows[1:] else []
    counter = names.index("RECORD") if "RECORD" in names else None

    def measured(row: Row) -> list[str]:
        return ["" if c in _OUT_OF_RANGE and i != counter else c for i, c in enumerate(row.cells)]

    return [Row(row.line, measured(row)) for row in rows[1:]]


def _without_usgs_lines(rows: list[Row]) -> list[Row]:
    """The USGS gives each column's width and type under its name, and each site its own header."""
    widths = [
        i for i, row in enumerate(rows) if i and row.cells and _FIELD_WIDTH.fullmatch(row.cells[0])
    ]
    widths = [i for i in widths if all(map(_FIELD_WIDTH.fullmatch, rows[i].cells))]
    if widths[:1] != [1]:
        return rows
    # A column's name starts with the number of its series, which differs from site to site.
    headers = {tuple(re.sub(r"^\d+_", "", cell) for cell in rows[i - 1].cells) for i in widths}
    if len(headers) > 1:
        raise ValueError("The sites of this file measure different things. Save each on its own.")
    dropped = {*widths, *(i - 1 for i in widths[1:])}
    return [row for i, row in enumerate(rows) if i not in dropped]


def without_comments(rows: list[Row]) -> list[Row]:
    """Those just above the data stay, if they are its header or its units."""
    named = _named_with_a_hash(rows)
    plain = [row for row in rows if not row.is_comment or row.line in named]
    plain = _without_usgs_lines(_without_campbells(plain))
    start = next((i for i, row in enumerate(plain) if _is_surely_data(row)), None)
    if start is None:
        return plain
    first = plain[start]
    header = [row for row in plain[:start] if any(row.cells)][-1:]
    above = itertools.takewhile(lambda row: row.line < first.line, rows)
    lines = [_uncommented(row) for row in above if row.is_comment][-2:]
    lines = [r for r in lines if len(r.cells) == len(first.cells) and not _is_surely_data(r)]
    below = [row.cells for row in plain[start : start + 20] if _is_surely_data(row)]
    if header:
        lines = [r for r in lines[-1:] if r.line > header[0].line]
        lines = [r for r in lines if is_units_row(header[0].cells, r.cells, below)]
    elif lines:
        lines = lines if is_units_row(lines[0].cells, lines[-1].cells, below) else lines[-1:]
        names = lines[0].cells
        is_keyed = any(map(is_date, first.cells)) or any(map(names_coordinate, names))
        is_keyed = is_keyed or names[0].lower() in ("yy", "yyyy", "yr")
        lines = lines if is_keyed and len(set(names)) == len(names) else []
    return plain[:start] + lines + plain[start:]


def with_one_header(rows: list[Row]) -> list[Row]:
    """pandas writes a row for each level of the columns, and then one that names the index."""
    levels = list(itertools.takewhile(lambda row: all(row.cells[1:]), rows[:4]))
    levels = list(itertools.takewhile(lambda row: not _is_value("".join(row.cells[:1])), levels))
    if len(levels) < 2 or len({len(row.cells) for row in rows[: len(levels) + 1]}) > 1:
        return rows
    top = levels[0].cells[1:]
    following = rows[len(levels) : len(levels) + 1]
    naming = [
        row for row in following if is_text("".join(row.cells[:1])) and not any(row.cells[1:])
    ]
    has_levels = len(set(top)) < len(top) and (not levels[0].cells[0] or len(levels) > 2)
    if not top or not (naming or has_levels):
        return rows
    names = map("_".join, zip(*(row.cells[1:] for row in levels), strict=True))
    corner = naming[0].cells[0] if naming else ""
    return [Row(levels[0].line, [corner, *names]), *rows[len(levels) + len(naming) :]]


def split_off_units(rows: list[Row]) -> tuple[list[Row], dict[str, str]]:
    """The rows without any units under the header, and each column's unit."""
    pairs_of_rows = enumerate(zip(rows, rows[1:] + rows[-1:], strict=True))
    start = next((i for i, pair in pairs_of_rows if all(map(_is_surely_data, pair))), 0)
    below = [row.cells for row in rows[start : start + 20] if _is_surely_data(row)]
    used = max((sum(map(bool, cells)) for cells in below), default=0)
    for i in range(1, start):
        header = rows[i - 1].cells
        units = rows[i].cells
        is_full = sum(map(is_text, header)) >= max(used - 1, min(used, 2)) and len(header) >= len(
            units
        )
        if is_full and is_units_row(header, units, below):
            # Loggers add a row that says how each column was averaged.
            rest = itertools.dropwhile(
                lambda row: not any(map(_is_value, row.cells)), rows[i + 1 :]
            )
            pairs = zip(header, map(as_unit, units), strict=False)
            return [rows[i - 1], *rest], {name: unit for name, unit in pairs if unit}
    return rows, {}


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _is_surely_data(row: Row) -> bool:
    """The unit of a ratio is 1, and a title may hold a number or two."""
    values = sum(_is_value(cell) and cell not in ("1", "(1)") for cell in row.cells)
    return values > 0 and 2 * values + 1 >= sum(map(is_text, row.cells))


def find_table(rows: list[Row], path: Path) -> list[Row]:
    """The rows of the table itself: no titles above it, no padding, all equally wide."""
    widths = Counter(len(row.cells) for row in rows if any(row.cells))
    if not widths:
        raise ValueError(f"{path} is empty. Check the path.")
    width = max(widths, key=lambda w: (widths[w], w))

    def is_data(row: Row) -> bool:
        return len(row.cells) == width and any(map(is_number, row.cells[width > 1 :]))

    start = next((i for i, row in enumerate(rows) if is_data(row)), len(rows))
    above = [i for i in range(start) if any(map(is_text, rows[i].cells))]
    used = max((sum(map(bool, row.cells)) for row in rows[start:]), default=0)
    least = max(min(2, width), used - 1)
    headers = [
        i
        for i in above
        if sum(map(bool, rows[i].cells)) >= least
        or (len(rows[i].cells) == width and rows[i].cells[-1] and not rows[i].cells[0])
    ]
    # A header is the first full row of the block of lines that leads into the data.
    headers = [i for i in headers if len(rows[i].cells) >= used]
    if headers:
        named = [
            i
            for i in headers
            if not any(map(is_date, rows[i].cells))
            and not any(map(is_missing, rows[i].cells[1:used]))
        ]
        rows = rows[(named or headers)[-1] :]
    elif above:
        rows = list(itertools.dropwhile(lambda row: not any(row.cells), rows[above[-1] + 1 :]))
    if width == 1:  # in a single column, a blank line between values is a gap
        filled = [i for i, row in enumerate(rows) if row.cells]
        rows = [Row(row.line, row.cells or [""]) for row in rows[filled[0] : filled[-1] + 1]]
    rows = [row for row in rows if len(row.cells) > 1 or any(row.cells) or width == 1]
    if (
        rows
        and len(rows[0].cells) < width
        and not any(any(r.cells[len(rows[0].cells) :]) for r in rows)
    ):
        rows[0].cells.extend([""] * (width - len(rows[0].cells)))
    for row in rows:
        if len(row.cells) < width or any(row.cells[width:]):
            raise ValueError(
                f"Line {row.line} of {path} has {len(row.cells)} fields, not {width}. The file is "
                "truncated or ragged: complete or remove that line."
            )
    if not rows:
        raise ValueError(f"{path} holds no table of numbers. Check the path.")
    return [row if len(row.cells) == width else Row(row.line, row.cells[:width]) for row in rows]


def used_places(rows: list[Row]) -> list[int]:
    return [i for i in range(len(rows[0].cells)) if any(row.cells[i] for row in rows)]


def without_padding(rows: list[Row]) -> list[Row]:
    """Where rows and columns have labels, wholly empty ones mean nothing."""
    used = used_places(rows)
    rows = [row for row in rows if any(row.cells)]
    if len(used) == len(rows[0].cells):
        return rows
    return [Row(row.line, [row.cells[i] for i in used]) for row in rows]
