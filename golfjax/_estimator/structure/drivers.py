"""How a scene's covariates drive it: a response for each variable, and what it leaves in doubt."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from ..geometry import Cells, Lattice
from ..scene import LAYER, Scene
from .baseline import Baseline
from .cycles import CALENDAR
from .response import Inputs, Response, find_response

Responses = Sequence[Response | None]

_BLOCKS = 60


def _inputs(scene: Scene, cells: Cells) -> Inputs:
    """The covariates, and then the phases of the day and of the year."""
    columns = [field[cells] for field in scene.covariates.values()]
    axis = scene.axes[0]
    seconds = (axis.start + axis.unit * axis.positions)[np.nonzero(cells)[0]]
    for period in (CALENDAR["day"], CALENDAR["year"]):
        angles = 2 * np.pi * seconds / period * axis.is_dated
        columns += [np.cos(angles), np.sin(angles)]
    return np.column_stack(columns)


def _variables(scene: Scene) -> Iterator[Cells]:
    """The cells of each. Sites that are placed measure one thing."""
    count = next((len(a) for a in scene.axes if a.name == LAYER and not a.scattered), 0)
    numbers = scene.by_layer(np.arange(count)) if count else np.zeros(1)
    for number in range(max(count, 1)):
        yield np.broadcast_to(numbers == number, scene.values.shape)


def find_responses(scene: Scene, start: Responses = ()) -> Responses:
    """Empty if every response is a line. They are fitted where all covariates were observed."""
    is_usable = scene.observed & ~np.any([own > 0 for own in scene.doubts.values()], 0)
    found: list[Response | None] = []
    for number, cells in enumerate(_variables(scene)):
        cells = cells & is_usable
        if start and not start[number]:
            found.append(None)
            continue
        blocks = np.flatnonzero(cells) * _BLOCKS // cells.size
        known = start[number] if start else None
        inputs = _inputs(scene, cells)
        found.append(
            find_response(inputs, scene.values[cells], blocks, len(scene.covariates), known)
        )
    return found if any(found) else []


def _each(scene: Scene, responses: Responses, cells: Cells) -> Iterator[tuple[Response, Cells]]:
    for response, own in zip(responses, _variables(scene), strict=False):
        if response:
            yield response, own & cells


def response_baseline(scene: Scene, responses: Responses) -> Baseline:
    if not responses:
        return Baseline()
    mean = np.zeros(scene.values.shape)
    scale = np.ones(scene.values.shape)
    for response, cells in _each(scene, responses, np.ones(mean.shape, bool)):
        inputs = _inputs(scene, cells)
        mean[cells] = response.mean(inputs)
        scale[cells] = response.scale(inputs)
    return Baseline(mean, scale)


def _slopes(scene: Scene) -> Float[np.ndarray, " covariates"]:
    seen = scene.observed
    design = np.column_stack([*(field[seen] for field in scene.covariates.values()), seen[seen]])
    return np.linalg.lstsq(design, scene.values[seen])[0][:-1]


def doubt_of_covariates(scene: Scene, responses: Responses) -> Lattice:
    """The standard deviation that covariates pass on from their own gaps."""
    variance = np.zeros(scene.values.shape)
    for (name, field), slope in zip(scene.covariates.items(), _slopes(scene), strict=True):
        if (sd := scene.doubts.get(name)) is None:
            continue
        squares = (slope * sd) ** 2
        for response, cells in _each(scene, responses, sd > 0):
            moved = (scene.covariates | {name: field + side * sd} for side in (-1.7, 0, 1.7))
            below, middle, above = (
                response.mean(_inputs(dataclasses.replace(scene, covariates=own), cells))
                for own in moved
            )
            # Three nodes of Gauss and Hermite see a response that is flat on one side.
            squares[cells] = ((below - middle) ** 2 + (above - middle) ** 2) / 6
        variance += squares
    return np.sqrt(variance)


def response_errors(
    scene: Scene, responses: Responses, members: int, rng: np.random.Generator
) -> tuple[Lattice, Float[np.ndarray, "members steps *sites"]]:
    """The variance of the responses' own errors in the gaps, and joint draws of them."""
    variance = np.zeros(scene.values.shape)
    departures = np.zeros((members, *variance.shape), np.float32)
    for response, cells in _each(scene, responses, scene.wanted):
        inputs = _inputs(scene, cells)
        variance[cells] = response.variance(inputs)
        departures[:, cells] = response.errors(inputs, members, rng).T
    return variance, departures
