"""Validation of a tiled fill, on a few blocks of the grid, so that its cost does not grow."""

import dataclasses

import numpy as np

from ..assemble.dataset import Result
from ..interpret.observations import Opened
from ..options import Options
from ..tiles.graph import make_pieces
from ..tiles.lines import all_blocks, slice_of
from ..tiles.result import blended
from ..tiles.run import as_result, prepared
from ..tiles.shelf import Shelf
from ..tiles.survey import survey_grid, take_survey
from .trials import Outcomes, check_hidden, make_trial

_MOST_BLOCKS = 4


def in_tiles(opened: Opened, share: float, options: Options) -> tuple[Result, Outcomes]:
    rng = np.random.default_rng(options.seed)
    with prepared(opened, options, may_spawn=False) as (reader, engine):
        reader, survey = survey_grid(reader, engine, opened.notes)
        blocks = all_blocks(reader.lines)
        # Each block's chance goes with its observations, as each cell's does in one piece.
        textures = np.array([survey.textures[tuple(span.start for span in b)] for b in blocks])
        order = np.argsort(rng.exponential(size=len(blocks)) / (textures + 1e-9))
        chosen = [blocks[i] for i in order[:_MOST_BLOCKS]]
        layout = dataclasses.replace(reader.options, along=reader.along)
        trials = [[make_trial(q, share, rng, layout) for q in reader.block(b)] for b in chosen]
        check_hidden(trials)
        hidden = [np.array([trial.hidden for trial in own]) for own in trials]
        reader = dataclasses.replace(reader, hidden=list(zip(chosen, hidden, strict=True)))
        survey = take_survey(reader, engine)
        pieces, outcomes = make_pieces(reader, survey, opened.fit, engine, Shelf(None)), []
        for block, own in zip(chosen, trials, strict=True):
            forms = pieces.forms[slice_of(reader.lines, block)]
            parts, latent = blended(reader, block, forms, pieces.around(reader.lines, block))
            outcomes.append([(t, t.law(part, latent)) for t, part in zip(own, parts, strict=True)])
        if len(chosen) < len(blocks):
            opened.notes.say(
                f"Cells were hidden in {len(chosen)} of the grid's {len(blocks):,} blocks."
            )
        return as_result(opened, reader, survey, pieces, options), outcomes
