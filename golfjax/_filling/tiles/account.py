"""What the summary says of a tiled fill."""

import re
from collections import Counter

import numpy as np

from ..assemble.dataset import headline
from ..assemble.remarks import mention_curves, mention_spikes, mention_unseen, no_model
from ..assemble.summary import Report, Summary
from ..interpret.observations import Opened
from ..notes import Notes
from ..options import Options
from .graph import Pieces
from .reader import Reader
from .survey import Survey
from .tiling import Tile


def _name(reader: Reader, tile: Tile) -> str:
    """By the entries at its ends."""
    ends = (
        line.entries(cells[[0, -1]]) for line, cells in zip(reader.lines, tile.cells, strict=True)
    )
    words = [
        f"{line.dim} {first}" + f" to {last}" * (line.kind != "each")
        for line, (first, last) in zip(reader.lines, ends, strict=True)
        if line.kind != "sites"
    ]
    return f"[{', '.join(words)}{', thinned' * bool(tile.level)}]"


def _overall(reader: Reader, pieces: Pieces) -> Report | None:
    """The usual model, the worst figures, and each kind of doubt with its tiles."""
    fits, draws = (
        [(tile, Report(**parcel.about["report"])) for tile, parcel in own.items() if parcel]
        for own in (pieces.fits, pieces.parcels)
    )
    doubts: dict[str, tuple[str, list[str]]] = {}
    for tile, found in fits + draws:
        for doubt in found.doubts:
            doubts.setdefault(re.sub(r"[\d.]+", "", doubt), (doubt, []))[1].append(
                _name(reader, tile)
            )
    if not (fine := [found for tile, found in draws if tile.level == 0]):
        return None
    return Report(
        Counter(found.model for found in fine).most_common(1)[0][0],
        Counter(found.season for found in fine).most_common(1)[0][0],
        max((found.fitting_steps for _, found in fits), default=0),
        max(found.chain for found in fine),
        min(found.draws for found in fine),
        min(found.effective_draws for found in fine),
        max(found.r_hat for found in fine),
        sum(found.solves for _, found in fits + draws),
        sum(found.iterations for _, found in fits + draws),
        max(found.residual for found in fine),
        sum(found.held_out for found in fine),
        float(np.median([found.widening for found in fine])),
        [
            f"Tile {names[0]}: {doubt}" + f" Likewise {', '.join(names[1:])}." * bool(names[1:])
            for doubt, names in (
                (doubt, list(dict.fromkeys(names))) for doubt, names in doubts.values()
            )
        ],
    )


def _count_filled(reader: Reader, survey: Survey, pieces: Pieces, notes: Notes) -> int:
    filled, each = 0, [line.dim for line in reader.lines if line.kind == "each"]
    for (key, name), gaps in survey.gaps.items():
        values = reader.meanings[key][name].values.distinct
        has_model = pieces.forms[key][reader.names.index(name)] is not None
        filled += gaps * (has_model or len(values) > 0)
        if gaps and not has_model:
            label = ", ".join(
                f"{d}={reader.dataset[d].values[i]}" for d, i in zip(each, key, strict=True)
            )
            subject = f"{name} " * (len(reader.names) > 1)
            notes.warn((label and f"{label}: ") + no_model(subject, next(iter(values), np.nan)))
    return filled


def summarise(
    opened: Opened, reader: Reader, survey: Survey, pieces: Pieces, options: Options
) -> Summary:
    notes, level = opened.notes, pieces.layout.levels[0]
    mention_curves(opened.arrays[0], notes)
    mention_unseen(survey.unseen_sites * (sum(line.size > 1 for line in reader.lines) > 1), notes)
    shares = [fit.about["spikes"] for tile, fit in pieces.fits.items() if tile.level == 0]
    mention_spikes(
        {n: float(np.median([s.get(n, 0) for s in shares] or 0)) for n in reader.names}, notes
    )
    if not any(survey.gaps.values()):
        notes.say("There are no gaps.")
    filled = _count_filled(reader, survey, pieces, notes)
    summary = Summary(notes)
    summary.headline = headline(filled, survey.kept, reader.names)
    if found := _overall(reader, pieces):
        summary.add_report(found, options.method_name)

    fine = sum(tile.level == 0 for tile in pieces.parcels)
    total, coarse = np.prod([len(spans) for spans in level.spans]), len(pieces.parcels) - fine
    window = " x ".join(str(spans[0].length) for spans in level.spans if spans[0].length > 1)
    summary.lines.append(
        f"Filled in tiles: {fine:,} of {total:,} windows of {window} cells needed work"
        + f", and {coarse:,} on thinned copies gave the far field" * bool(coarse)
        + f"; {len(pieces.fits):,} were fitted. The figures above are the worst tile's. See --tile."
    )
    if resumed := sum(parcel.is_resumed for parcel in pieces.parcels.values() if parcel):
        summary.of_this_run.append(f"Resumed: {resumed:,} tiles were finished before.")
    return summary
