"""Two passes over the input: for what its values mean, and for where its gaps are."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import xarray as xr
from jaxtyping import Float

from ..._solvers.iterative.gaps import gap_depth
from ..interpret.measurements import judge, masked, tally_values
from ..interpret.observations import check_observed
from ..interpret.tallies import Tally, merge
from ..interpret.values import thinned
from ..memory import check_memory
from ..notes import Notes
from .dimensions import Block, Dimension, Index, Slice, all_blocks, block_edges, crossing, slice_of
from .engine import Engine
from .reader import Reader

GRAIN = 8
# Further than this from any observation, a cell feels what lies beyond a halo.
DEEP = 16
_BYTES_PER_GRAIN = 48
_BYTES_PER_BLOCK = 30_000

Grains = Float[np.ndarray, "*grains"]


def _tally_block(reader: Reader, block: Block) -> list[tuple[Tally, Tally]]:
    part = reader.load(reader.entries(block))
    options = reader.options
    tallies = []
    for name in reader.names:
        array = masked(part, {}, part[name].transpose(*reader.dims), options)[0]
        everything, accepted = (
            thinned(array, own, options) for own in tally_values(part, array, options)
        )
        tallies.append((everything, accepted))
    return tallies


def templates(reader: Reader) -> list[xr.DataArray]:
    """A corner of each variable, unpacked."""
    corner = reader.load(
        [np.arange(min(2, len(dimension.places))) for dimension in reader.dimensions]
    )
    unmasked = dataclasses.replace(reader.options, mask=None)
    return [
        masked(corner, {}, corner[n].transpose(*reader.dims), unmasked)[0] for n in reader.names
    ]


def with_meanings(reader: Reader, engine: Engine, notes: Notes) -> Reader:
    """Markers and bounds are judged from the whole grid. Each slice has its own values."""
    blocks = all_blocks(reader.dimensions)
    own_notes = {name: Notes() for name in reader.names}
    by_slice: dict[Slice, list] = defaultdict(list)
    tallies = engine.map(_tally_block, reader, blocks, engine.progress("Reading", len(blocks)))
    for block, found in zip(blocks, tallies, strict=True):
        by_slice[slice_of(reader.dimensions, block)].append(found)
    meanings: dict[Slice, dict] = {key: {} for key in by_slice}
    for i, (name, array) in enumerate(zip(reader.names, templates(reader), strict=True)):
        totals = (merge(b[i][j] for own in by_slice.values() for b in own) for j in (0, 1))
        meaning = judge(array, next(totals), next(totals), reader.options, own_notes[name])
        for key, own in by_slice.items():
            values = merge(block[i][1] for block in own)
            values = values.where(~np.isnan(meaning.screen.apply(values.distinct)[0]))
            values = values.thinned(np.zeros(len(values.counts), bool))
            meanings[key][name] = dataclasses.replace(meaning, values=values)
        if reader.options.max_gap is not None:
            own_notes[name].say(f"{name} stays missing in gaps that are too long for --max-gap.")
    notes.merge(own_notes)
    found_any = any(len(m.values.counts) for own in meanings.values() for m in own.values())
    check_observed(reader.names[0], found_any)
    return dataclasses.replace(reader, meanings=meanings)


def grains_of(dimension: Dimension, cells: Index) -> Index:
    return cells // {"each": 1, "sites": dimension.size}.get(dimension.kind, GRAIN)


def _grains(dimensions: Sequence[Dimension]) -> list[int]:
    return [int(grains_of(own, np.array(own.size - 1))) + 1 for own in dimensions]


def check_size(reader: Reader) -> None:
    """The survey is all that grows with the grid, at about a byte for each cell of an image."""
    sizes = {own.dim: own.size for own in reader.dimensions}
    blocks = math.prod(len(edges) - 1 for edges in block_edges(reader.dimensions))
    needed = _BYTES_PER_GRAIN * math.prod(_grains(reader.dimensions)) + _BYTES_PER_BLOCK * blocks
    check_memory(sizes, needed, reader.options.max_memory, "Fill it a part at a time")


@dataclasses.dataclass
class Survey:
    """`maps` count cells in each grain of the grid.

    They are the "wanted" cells, the observed ones with "texture", unlike the one before, and the
    wanted ones that are deep inside a gap in the "image" or along the "steps".
    """

    maps: dict[str, Grains]
    kept: int = 0
    gaps: dict[tuple[Slice, str], int] = dataclasses.field(default_factory=dict)
    textures: dict[tuple[int, ...], float] = dataclasses.field(default_factory=dict)
    seen: dict[tuple[int, ...], np.ndarray] = dataclasses.field(default_factory=dict)
    unseen_sites: int = 0
    notes: Notes = dataclasses.field(default_factory=Notes)

    def best_blocks(self, blocks: Sequence[Block]) -> list[Block]:
        return sorted(blocks, key=lambda block: -self.textures[tuple(s.start for s in block)])


@dataclasses.dataclass(frozen=True)
class _Findings:
    """Of one block. `sites` has bits for those seen by each variable, kept, and seen by any."""

    maps: dict[str, Grains]
    kept: int
    gaps: list[int]
    sites: list[np.ndarray]
    notes: Notes


def _by_grain(counts: np.ndarray, grains: Sequence[Index]) -> Grains:
    """`grains` never decrease."""
    counts = counts.sum(0, np.float32)
    for axis, own in enumerate(grains):
        counts = np.add.reduceat(counts, np.unique(own, return_index=True)[1], axis)
    return counts


def _survey_block(reader: Reader, block: Block) -> _Findings:
    notes = Notes()
    dimensions = reader.dimensions
    options = reader.options
    quantities = reader.block(block, notes)
    values = np.array([q.array.values for q in quantities])
    keep = np.array([q.keep for q in quantities])
    seen = ~np.isnan(values)
    time = () if reader.time is None else (1 + reader.time,)
    sites = [seen.any(time), keep.any((0, *time)), seen.any((0, *time))] if time else []
    gaps = (keep & ~seen).reshape(len(keep), -1).sum(1).tolist()

    cells = [dimension.places[span] for dimension, span in zip(dimensions, block, strict=True)]
    in_order = crossing(map(np.argsort, cells))
    values = values[in_order]
    seen = seen[in_order]
    keep = keep[in_order]
    is_all_wanted = (options.smooth or options.outliers) and not reader.hidden
    marks = {"wanted": keep if is_all_wanted else keep & ~seen, "texture": np.zeros_like(seen)}
    for texture, layer, own in zip(marks["texture"], values, seen, strict=True):
        texture[own] = np.diff(layer[own], prepend=layer[own][:1]) != 0
    for kind in ("image", "steps"):
        if axes := [1 + i for i, dimension in enumerate(dimensions) if dimension.kind == kind]:
            marks[kind] = keep & (gap_depth(np, ~seen, axes) > DEEP)  # type: ignore[arg-type]
    grains = [
        grains_of(dimension, np.sort(own)) for dimension, own in zip(dimensions, cells, strict=True)
    ]
    maps = {name: _by_grain(cells, grains) for name, cells in marks.items()}
    return _Findings(maps, int(keep.sum()), gaps, list(map(np.packbits, sites)), notes)


def take_survey(reader: Reader, engine: Engine) -> Survey:
    dimensions = reader.dimensions
    blocks = all_blocks(reader.dimensions)
    shape = _grains(dimensions)
    survey = Survey(defaultdict(lambda: np.zeros(shape, np.float32)))
    columns: dict[tuple[int, ...], list[np.ndarray]] = {}
    findings = engine.map(_survey_block, reader, blocks, engine.progress("Surveying", len(blocks)))
    for block, found in zip(blocks, findings, strict=True):
        pairs = zip(dimensions, block, strict=True)
        grains = np.ix_(
            *(np.unique(grains_of(dimension, dimension.places[span])) for dimension, span in pairs)
        )
        for name, counts in found.maps.items():
            survey.maps[name][grains] += counts
        survey.kept += found.kept
        survey.textures[tuple(span.start for span in block)] = found.maps["texture"].sum()
        for name, count in zip(reader.names, found.gaps, strict=True):
            key = slice_of(dimensions, block), name
            survey.gaps[key] = survey.gaps.get(key, 0) + count
        before = columns.get(column := reader.column(block), found.sites)
        columns[column] = [a | b for a, b in zip(before, found.sites, strict=True)]
    survey.notes.add_up([found.notes for found in findings])
    if reader.time is not None:
        survey.seen = {key: bits[0] for key, bits in columns.items()}
        unseen = (np.bitwise_count(kept & ~seen).sum() for _, kept, seen in columns.values())
        survey.unseen_sites = int(math.fsum(unseen))
    return survey


def survey_grid(reader: Reader, engine: Engine, notes: Notes) -> tuple[Reader, Survey]:
    """The reader, now knowing all that it needs of the whole grid."""
    reader = with_meanings(reader, engine, notes)
    if reader.keeps_seen_sites:
        reader = dataclasses.replace(reader, seen=take_survey(reader, engine).seen)
    survey = take_survey(reader, engine)
    notes.add_up([survey.notes])
    return reader, survey
