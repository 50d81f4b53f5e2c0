"""Validation of scattered readings, beside the nearest one and inverse-distance weighting."""

import dataclasses

import numpy as np
from scipy.spatial import KDTree

from ..._estimator.scattered.neighbours import points_of
from ..assemble.dataset import Result
from ..interpret.observations import Opened, interpret
from ..interpret.quantity import Quantity
from ..maps.positions import Extent
from ..maps.run import ScatteredFill
from ..maps.sources import has_place, placed
from ..options import Options
from .trials import FEWEST_OBSERVATIONS, Outcomes, Trial, check_hidden

_NEIGHBOURS = 8


def _trial(quantity: Quantity, share: float, rng: np.random.Generator) -> Trial:
    """Whole places are hidden, as a map must do without them."""
    array = quantity.array
    positions = placed(array, repr(quantity.name))
    seen = array.notnull().values & has_place(array, positions)
    hidden = np.zeros(array.shape, bool)
    if seen.sum() < FEWEST_OBSERVATIONS:
        return Trial(quantity, hidden, {})
    spots = positions.spots(array, seen)
    numbers = np.unique(np.hstack([spots.x, spots.y]), axis=0, return_inverse=True)[1].ravel()
    is_hidden = rng.permutation(numbers.max() + 1)[numbers] < round(share * (numbers.max() + 1))
    hidden[seen] = is_hidden
    extent = Extent.of([spots], positions.is_geographic)
    points = points_of(extent.places(spots, 1, 0, spots.time, spots.level), 1.0)
    ranks = range(1, 1 + min(_NEIGHBOURS, np.sum(~is_hidden)))
    distances, near = KDTree(points[~is_hidden]).query(points[is_hidden], ranks)
    values = array.values[seen][~is_hidden][near]
    weighted = np.average(values, 1, np.maximum(distances, 1e-9) ** -2)
    return Trial(quantity, hidden, {"nearest": values[:, 0], "inverse distance": weighted})


def of_scattered(opened: Opened, share: float, options: Options) -> tuple[Result, Outcomes]:
    options = dataclasses.replace(options, grid=None)
    observations = interpret(opened, options)
    rng = np.random.default_rng(options.seed)
    trials = [_trial(quantity, share, rng) for quantity in observations.quantities]
    check_hidden([trials])
    training = [trial.truth.without(trial.hidden) for trial in trials]
    scattered = ScatteredFill.of(
        opened, options, dataclasses.replace(observations, quantities=training)
    )
    answers = scattered.predict(options)
    laws = [trial.law(own.part, own.latent) for trial, own in zip(trials, answers, strict=True)]
    return scattered.assemble(answers, options), [list(zip(trials, laws, strict=True))]
