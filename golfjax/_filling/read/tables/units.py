"""Recognising a row of units under a table's header."""

import re
from collections.abc import Sequence

from .cells import is_date, is_missing, is_number, is_text
from .columns import names_coordinate

_SYMBOL = (
    r"([kmµμunchdM]?(m|g|s|l|L|Pa|bar|mol|W|J|V|S|Hz)|K|C|F|h|hr|d|yr|mo|mn|min|sec|in|ft|kt|mb|"
    r"mph|cfs|psu|PSU|NTU|pp[mbt]v?|DU|dB|TS|RN|UTC|GMT)"
)
_UNIT = re.compile(
    rf"[\[(].*[\])]|.*[%‰°].*|({_SYMBOL}[-^]?[\d²³]?[ ./*]?)+|(?i:deg\w*( \w+)?|percent|celsius|"
    r"kelvin|met(er|re)s?|days?|hours?|years?|[ymdhs]{2,}([-/.: T]+[ymdhs]{2,})+|.* since .*)"
)
_NO_UNIT = ("", "-", "--", "1", "(1)")


def is_units_row(header: Sequence[str], row: Sequence[str], below: Sequence[Sequence[str]]) -> bool:
    """`below` are some rows of data. Units are text where those have numbers or dates."""
    stated = [cell for cell in row if cell not in _NO_UNIT and not is_missing(cell)]
    columns = list(zip(row, *below, strict=False))
    heads_numbers = any(is_text(top) and not any(map(is_text, rest)) for top, *rest in columns)
    if below and not stated:
        return any(row) and all(cell in _NO_UNIT[:3] for cell in row)
    if not (below and heads_numbers) or any(is_number(cell) or is_date(cell) for cell in stated):
        return False
    if any(map(names_coordinate, header)) and not any(map(names_coordinate, stated)):
        return True
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in stated) > len(stated)


def as_unit(cell: str) -> str | None:
    unit = re.sub(r"^[\[(](.*)[\])]$", r"\1", cell).strip()
    return None if is_missing(unit) else unit
