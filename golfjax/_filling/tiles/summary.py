"""What the summary says of a tiled fill."""

import re
from collections import Counter

import numpy as np

from ..assemble.dataset import headline
from ..assemble.remarks import mention_curves, mention_spikes, mention_unseen, no_model
from ..assemble.summary import Report, Summary
from ..interpret.observations import Opened
from ..notes import Notes, listed
from ..options import Options
from .reader import Reader
from .stages import Mosaic
from .survey import Survey
from .tiling import tile_name


def _in_tiles(doubt: str, names: list[str]) -> str:
    first, *others = dict.fromkeys(names)
    likewise = f" Likewise {listed(others, 30)}." if others else ""
    return f"Tile {first}: {doubt}{likewise}"


def _overall(reader: Reader, mosaic: Mosaic) -> Report | None:
    """The usual model, the worst figures, and each kind of doubt with its tiles."""
    fits, draws = (
        [
            (tile, Report(**checkpoint.about["report"]))
            for tile, checkpoint in own.items()
            if checkpoint
        ]
        for own in (mosaic.fits, mosaic.filled)
    )
    doubts: dict[str, tuple[str, list[str]]] = {}
    for tile, found in fits + draws:
        for doubt in found.doubts:
            doubts.setdefault(re.sub(r"[\d.]+", "", doubt), (doubt, []))[1].append(
                tile_name(reader.dimensions, tile)
            )
    if not (fine := [found for tile, found in draws if tile.level == 0]):
        return None
    every = [found for _, found in fits + draws]
    return Report(
        model=Counter(found.model for found in fine).most_common(1)[0][0],
        season=Counter(found.season for found in fine).most_common(1)[0][0],
        jumps=list(dict.fromkeys(label for found in fine for label in found.jumps)),
        fitting_steps=max((found.fitting_steps for _, found in fits), default=0),
        moves=max(found.moves for found in fine),
        is_direct=all(found.is_direct for found in fine),
        has_exact_spread=all(found.has_exact_spread for found in fine),
        draws=min(found.draws for found in fine),
        effective_draws=min(found.effective_draws for found in fine),
        r_hat=max(found.r_hat for found in fine),
        solves=sum(found.solves for found in every),
        iterations=sum(found.iterations for found in every),
        residual=max(found.residual for found in fine),
        held_out=sum(found.held_out for found in fine),
        widening=float(np.median([found.widening for found in fine])),
        tails=max(found.tails for found in fine),
        doubts=[_in_tiles(doubt, names) for doubt, names in doubts.values()],
    )


def _count_filled(reader: Reader, survey: Survey, mosaic: Mosaic, notes: Notes) -> int:
    filled = 0
    each = [dimension.dim for dimension in reader.dimensions if dimension.kind == "each"]
    for (key, name), gaps in survey.gaps.items():
        values = reader.meanings[key][name].values.distinct
        has_model = mosaic.common_scales[key][reader.names.index(name)] is not None
        filled += gaps * (has_model or len(values) > 0)
        if gaps and not has_model:
            label = ", ".join(
                f"{d}={reader.dataset[d].values[i]}" for d, i in zip(each, key, strict=True)
            )
            subject = f"{name} " * (len(reader.names) > 1)
            notes.warn((label and f"{label}: ") + no_model(subject, next(iter(values), np.nan)))
    return filled


def summarise(
    opened: Opened, reader: Reader, survey: Survey, mosaic: Mosaic, options: Options
) -> Summary:
    notes = opened.notes
    level = mosaic.layout.levels[0]
    mention_curves(opened.arrays[0], notes)
    mention_unseen(
        survey.unseen_sites * (sum(dimension.size > 1 for dimension in reader.dimensions) > 1),
        notes,
    )
    shares = [fit.about["spikes"] for tile, fit in mosaic.fits.items() if tile.level == 0]
    mention_spikes(
        {n: float(np.median([s.get(n, 0) for s in shares] or 0)) for n in reader.names}, notes
    )
    if not any(survey.gaps.values()):
        notes.say("There are no gaps.")
    filled = _count_filled(reader, survey, mosaic, notes)
    summary = Summary(notes)
    summary.headline = headline(filled, survey.kept, reader.names)
    if found := _overall(reader, mosaic):
        summary.add_report(found, options.method_name)

    fine = sum(tile.level == 0 for tile in mosaic.filled)
    total = np.prod([len(spans) for spans in level.spans])
    coarse = len(mosaic.filled) - fine
    window = " x ".join(str(spans[0].length) for spans in level.spans if spans[0].length > 1)
    summary.lines.append(
        f"Filled in tiles: {fine:,} of {total:,} windows of {window} cells needed work"
        + f", and {coarse:,} on thinned copies gave the far field" * bool(coarse)
        + f"; {len(mosaic.fits):,} were fitted. The figures above are the worst tile's. See --tile."
    )
    if resumed := sum(checkpoint.is_resumed for checkpoint in mosaic.filled.values() if checkpoint):
        summary.of_this_run.append(f"Resumed: {resumed:,} tiles were finished before.")
    return summary
