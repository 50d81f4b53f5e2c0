"""Overlapping windows that cover a grid, and coarser copies of it that see further."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .lines import Index, Line

COARSENING = 4


class Cut(NamedTuple):
    """A tile has about `side` cells of its own along a line, and a `halo` at each end."""

    side: int
    halo: int


Cuts = Mapping[str, Cut]  # by the kind of line


@dataclasses.dataclass(frozen=True)
class Span:
    """A window along one line. It takes over from its neighbours around the `seams`.

    The outer half of each halo has no weight, so that an edge never shows.
    """

    start: int
    length: int
    size: int
    seams: tuple[float, float] = (-np.inf, np.inf)
    blend: int = 1

    @property
    def cells(self) -> Index:
        return (self.start + np.arange(self.length)) % self.size

    @property
    def weights(self) -> Float[np.ndarray, " cells"]:
        """Those of all windows add up to 1 at each cell."""
        centres = self.start + np.arange(self.length) + 0.5
        inside = np.minimum(centres - self.seams[0], self.seams[1] - centres)
        return np.sin(np.pi / 2 * np.clip(inside / self.blend + 0.5, 0, 1)) ** 2

    @property
    def own_cells(self) -> Index:
        return self.cells[self.weights > 0]


def windows(size: int, cut: Cut, periodic: bool) -> list[Span]:
    """Windows of one length, so that one compiled program serves them all."""
    side, margin = cut
    if size <= side + 2 * margin:
        return [Span(0, size, size)]
    inner, outside = (size, margin) if periodic else (size - 2 * margin, 0)
    count = math.ceil(inner / side)
    length = math.ceil(inner / count) + 2 * margin
    starts = np.arange(-1, count + 1) * inner // count - outside
    if not periodic:
        starts[1:-1] = np.round(np.linspace(0, size - length, count))
    seams = (starts[:-1] + length + starts[1:]) / 2
    if not periodic:
        seams[[0, -1]] = -np.inf, np.inf
    pairs = zip(starts[1:-1].tolist(), itertools.pairwise(seams.tolist()), strict=True)
    return [Span(start, length, size, ends, margin) for start, ends in pairs]


@dataclasses.dataclass(frozen=True)
class Tile:
    """A window on every `strides`-th cell of the grid. Level 0 has all cells."""

    level: int
    place: tuple[int, ...]
    spans: tuple[Span, ...] = dataclasses.field(compare=False)
    strides: tuple[int, ...] = dataclasses.field(compare=False)

    @property
    def cells(self) -> list[Index]:
        """Of the full grid."""
        return [span.cells * step for span, step in zip(self.spans, self.strides, strict=True)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(span.length for span in self.spans)

    @property
    def centre(self) -> list[float]:
        return [span.start + (span.length - 1) / 2 for span in self.spans]


@dataclasses.dataclass(frozen=True)
class Level:
    """The next level is coarser along the `thinned` lines, which are all of one `kind`."""

    number: int
    strides: tuple[int, ...]
    spans: list[list[Span]]
    kind: str | None
    thinned: tuple[bool, ...]

    def tile(self, place: Sequence[int]) -> Tile:
        spans = tuple(own[i] for own, i in zip(self.spans, place, strict=True))
        return Tile(self.number, tuple(map(int, place)), spans, self.strides)

    def covering(self, cells: Sequence[Index]) -> list[Tile]:
        """The tiles that have a say in these cells of the level."""
        places = [
            [i for i, span in enumerate(spans) if _reaches(span, wanted)]
            for spans, wanted in zip(self.spans, cells, strict=True)
        ]
        return list(map(self.tile, itertools.product(*places)))


def _reaches(span: Span, cells: Index) -> bool:
    centres = span.start + (cells - span.start) % span.size + 0.5
    inside = np.minimum(centres - span.seams[0], span.seams[1] - centres)
    return bool((inside > -span.blend / 2).any())


def _spans(line: Line, stride: int, cuts: Cuts) -> list[Span]:
    size = math.ceil(line.size / stride)
    if line.kind == "each":
        return [Span(i, 1, size, (i, i + 1), 1) for i in range(size)]
    return (
        windows(size, cuts[line.kind], line.periodic)
        if line.has_neighbours
        else [Span(0, size, size)]
    )


def levels(lines: Sequence[Line], cuts: Cuts) -> Iterator[Level]:
    """Images are thinned until one window holds them, and only then the steps."""
    strides = (1,) * len(lines)
    for number in itertools.count():
        spans = [_spans(line, stride, cuts) for line, stride in zip(lines, strides, strict=True)]
        kinds = [line.kind if own[1:] else None for line, own in zip(lines, spans, strict=True)]
        kind = next((kind for kind in ("image", "steps") if kind in kinds), None)
        thinned = tuple(kind is not None and own == kind for own in kinds)
        yield Level(number, strides, spans, kind, thinned)
        if kind is None:
            return
        strides = tuple(s * COARSENING**t for s, t in zip(strides, thinned, strict=True))
