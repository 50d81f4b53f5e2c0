"""Posterior moments of the missing cells, in memory that does not grow with the draws."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from ..imputer import Imputers
from .chains import Draw

_WATCHED_CELLS = 256


class Marginals(NamedTuple):
    mean: Float[np.ndarray, " cells"]
    sd: Float[np.ndarray, " cells"]


@dataclasses.dataclass(frozen=True)
class Moments:
    """Of the wanted cells. The sample size and R-hat are the median cell's."""

    marginals: Marginals
    draws: int
    effective_draws: float
    r_hat: float
    residual: float
    iterations: float
    failed_solves: int


def summarise(
    chains: Iterable[Iterable[Draw]],
    wanted: Bool[np.ndarray, "steps *sites"],
    bounds: tuple[ArrayLike, ArrayLike],
    imputers: Imputers,
    watchers: Iterable[Callable[[Draw], object]],
) -> Moments:
    """Running moments over equally long chains. Joint draws leave little error in the mean."""
    count, failed, residual, iterations = 0, 0, 0.0, 0
    mean, squares = np.zeros((2, wanted.sum()))
    watched = np.random.default_rng(0).permutation(len(mean))[:_WATCHED_CELLS]
    traces: list[list[np.ndarray]] = []
    perturbation, reference = np.zeros(wanted.shape), None
    for draws in chains:
        traces.append([])
        for draw in draws:
            cells, count = np.asarray(draw.drawn["y_filled"])[wanted], count + 1
            surprise = cells - mean
            mean += surprise / count
            squares += surprise * (cells - mean)
            traces[-1].append(cells[watched].astype(np.float32))
            reference = reference or draw
            if draw.info:
                perturbation += np.asarray(draw.info.perturbation)
                failed += not draw.info.converged
                residual = max(residual, float(draw.info.residual))
                iterations += int(draw.info.iterations)
            for watch in watchers:
                watch(draw)
    if reference and reference.info:
        # The perturbations have mean zero, so the response to their average is a control
        # variate: at fixed parameters it is exactly the Monte Carlo error of the mean.
        imputer = reference.imputer(imputers)
        centre, first = imputer.mean(reference.drawn)
        moved, second = imputer.mean(centre, perturbation / count)
        error = np.asarray(moved["y_filled"]) - np.asarray(centre["y_filled"])
        mean, failed = mean - error[wanted], failed + (not (first.converged and second.converged))
    effective, r_hat = float(count), 1.0
    # How far a draw lies beyond a bound mixes slowly, and changes nothing that is reported.
    trace = np.clip(traces, *(np.broadcast_to(b, wanted.shape)[wanted][watched] for b in bounds))
    trace = trace[..., np.ptp(trace, axis=1).all(0)].astype(float)
    if trace.size:
        with np.errstate(divide="ignore", invalid="ignore"):  # a short chain can look antithetic
            effective = min(count, float(np.median(np.abs(effective_sample_size(trace)))))
            r_hat = float(np.median(split_gelman_rubin(trace)))
    sd = np.sqrt(squares / (count - 1))
    return Moments(
        Marginals(mean, sd), count, effective, r_hat, residual, iterations / count, failed
    )
