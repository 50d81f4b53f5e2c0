"""The length that a classic NetCDF file must have. The library reads a lost end as zeros."""

import math
from pathlib import Path

_TYPE_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def _padded(size: int) -> int:
    return size + -size % 4


def check_length(path: Path) -> None:
    with path.open("rb") as file:
        version = file.read(4)[3]
        count_size = 8 if version == 5 else 4
        offset_size = 4 if version == 1 else 8

        def number(size: int = count_size) -> int:
            if len(found := file.read(size)) < size:
                raise EOFError("its header is cut short")
            return int.from_bytes(found)

        def named_items() -> range:
            number(4)  # the kind of the list
            return range(number())

        def skip(item_size: int = 1) -> None:
            file.seek(_padded(item_size * number()), 1)

        def skip_attributes() -> None:
            for _ in named_items():
                skip()
                skip(_TYPE_SIZES[number(4)])

        records = number()
        lengths = []
        for _ in named_items():
            skip()
            lengths.append(number())
        skip_attributes()
        fixed: list[tuple[int, int]] = []
        growing: list[tuple[int, int]] = []
        for _ in named_items():
            skip()
            shape = [lengths[number()] for _ in range(number())]
            skip_attributes()
            size = _TYPE_SIZES[number(4)] * math.prod(filter(None, shape))
            number()  # the size again, which overflows in a large file
            (growing if 0 in shape else fixed).append((number(offset_size), size))
    ends = [start + size for start, size in fixed]
    if 0 < records < 256**count_size - 1:  # all ones means that the count was never written
        record = sum(_padded(size) if len(growing) > 1 else size for _, size in growing)
        ends += [start + (records - 1) * record + size for start, size in growing]
    if path.stat().st_size < max(ends, default=0):
        raise EOFError("it is shorter than its variables")
