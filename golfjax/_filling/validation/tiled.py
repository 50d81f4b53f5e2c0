"""Validation of a tiled fill, on a few blocks of the grid, so that its cost does not grow."""

import dataclasses

import numpy as np

from ..assemble.dataset import Result
from ..interpret.observations import Opened
from ..options import Options
from ..tiles.checkpoints import Checkpoints
from ..tiles.dimensions import all_blocks
from ..tiles.result import blended
from ..tiles.run import as_result, checked_reader, on_engine
from ..tiles.stages import fill_tiles, fit_tiles
from ..tiles.survey import survey_grid, take_survey
from .trials import Outcomes, check_hidden, make_trial

_MOST_BLOCKS = 4


def in_tiles(opened: Opened, share: float, options: Options) -> tuple[Result, Outcomes]:
    rng = np.random.default_rng(options.seed)
    in_memory = Checkpoints(None)
    with on_engine(checked_reader(opened, options), in_memory, False) as (reader, engine):
        reader, survey = survey_grid(reader, engine, opened.notes)
        blocks = all_blocks(reader.dimensions)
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
        mosaic = fill_tiles(fit_tiles(reader, survey, opened.fit, engine, in_memory), engine)
        outcomes = []
        for block, own in zip(chosen, trials, strict=True):
            parts, latent = blended(reader, mosaic, block)
            outcomes.append([(t, t.law(part, latent)) for t, part in zip(own, parts, strict=True)])
        if len(chosen) < len(blocks):
            opened.notes.say(
                f"Cells were hidden in {len(chosen)} of the grid's {len(blocks):,} blocks."
            )
        return as_result(opened, reader, survey, mosaic, options), outcomes
