"""Overlapping windows that cover a grid, and coarser copies of it that see further."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .dimensions import Dimension, Index

COARSENING = 4


class Chunking(NamedTuple):
    """A tile has about `side` cells of its own along a dimension, and a `halo` at each end.

    They are the chunk and the depth of Dask's `map_overlap`.
    """

    side: int
    halo: int


Chunkings = Mapping[str, Chunking]  # by the kind of dimension


@dataclasses.dataclass(frozen=True)
class Span:
    """A window along one dimension. It takes over from its neighbours around the `seams`.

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


def windows(size: int, chunking: Chunking, periodic: bool) -> list[Span]:
    """Windows of one length, so that one compiled program serves them all."""
    side, margin = chunking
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


def tile_name(dimensions: Sequence[Dimension], tile: Tile) -> str:
    """By the entries at its ends."""
    words = []
    for dimension, cells in zip(dimensions, tile.cells, strict=True):
        first, last = dimension.entries(cells[[0, -1]])
        if not dimension.periodic:
            first, last = sorted((first, last))
        if dimension.kind != "sites":
            words.append(f"{dimension.dim} {first}" + f" to {last}" * (dimension.kind != "each"))
    return f"[{', '.join(words)}{', thinned' * bool(tile.level)}]"


@dataclasses.dataclass(frozen=True)
class Resolution:
    """The next level is coarser along the `thinned` dimensions, which are all of one `kind`."""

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
        places = map(_reaching, self.spans, cells)
        return list(map(self.tile, itertools.product(*places)))


def _reaching(spans: list[Span], cells: Index) -> list[int]:
    """Windows are nearly evenly spaced, so only a few around each cell need a look."""
    count = len(spans)
    size = spans[0].size
    guesses = np.unique(cells * count // size)
    margin = 1 + spans[0].length * count // size
    near = np.unique((guesses[:, None] + np.arange(-margin, margin + 1)) % count)
    return [i for i in near.tolist() if _reaches(spans[i], cells)]


def _reaches(span: Span, cells: Index) -> bool:
    offsets = (cells - span.start) % span.size
    centres = span.start + offsets[offsets < span.length] + 0.5
    inside = np.minimum(centres - span.seams[0], span.seams[1] - centres)
    return bool((inside > -span.blend / 2).any())


def _spans(dimension: Dimension, stride: int, chunkings: Chunkings) -> list[Span]:
    size = math.ceil(dimension.size / stride)
    if dimension.kind == "each":
        return [Span(i, 1, size, (i, i + 1), 1) for i in range(size)]
    return (
        windows(size, chunkings[dimension.kind], dimension.periodic)
        if dimension.has_neighbours
        else [Span(0, size, size)]
    )


def levels(dimensions: Sequence[Dimension], chunkings: Chunkings) -> Iterator[Resolution]:
    """Images are thinned until one window holds them, and only then the steps."""
    strides = (1,) * len(dimensions)
    for number in itertools.count():
        spans = [
            _spans(dimension, stride, chunkings)
            for dimension, stride in zip(dimensions, strides, strict=True)
        ]
        kinds = [
            dimension.kind if own[1:] else None
            for dimension, own in zip(dimensions, spans, strict=True)
        ]
        kind = next((kind for kind in ("image", "steps") if kind in kinds), None)
        thinned = tuple(kind is not None and own == kind for own in kinds)
        yield Resolution(number, strides, spans, kind, thinned)
        if kind is None:
            return
        strides = tuple(s * COARSENING**t for s, t in zip(strides, thinned, strict=True))
