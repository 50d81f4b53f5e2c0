"""The closing summary and the warnings of a fill."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from ..._estimator.moments import ENOUGH_DRAWS
from ..._estimator.problem import Moves, Prediction
from ..._inference.convergence import ConvergenceWarning
from ..notes import Notes, listed
from ..plan.jobs import Job
from .remarks import jump_labels, remarks

_LEAST_DRAWS_OF_FULL_CHAIN = 50
_LARGEST_R_HAT = 1.05
_MOVED = {
    Moves.READINGS: "bounds or outliers",
    Moves.LINKS: "the links",
    Moves.SAVED_PARAMETERS: "the saved parameters",
    Moves.PARAMETERS: "the parameters",
}


@dataclasses.dataclass(frozen=True)
class Report:
    """How one prediction went. Each doubt is the text of a warning."""

    model: str
    season: str
    jumps: list[str]
    fitting_steps: int
    moves: int
    is_direct: bool
    has_exact_spread: bool
    draws: int
    effective_draws: float
    r_hat: float
    solves: int
    iterations: int
    residual: float
    held_out: int
    widening: float
    tails: float
    doubts: list[str]

    def lines(self, method: str) -> Iterator[str]:
        yield f"Model: {self.model}."
        if self.season:
            yield self.season
        if self.jumps:
            yield (
                f"Jumps in level, just before {listed(self.jumps)}, widen no other interval. "
                "--trend none takes them for ordinary changes."
            )
        fitting = f", after {self.fitting_steps} fitting steps" * bool(self.fitting_steps)
        if self.moves != Moves.NOTHING:
            moved = _MOVED[Moves(self.moves)]
            yield (
                f"Method: {method}{fitting}; a chain over {moved}; {self.draws} draws; "
                f"effective sample size {self.effective_draws:.0f} and R-hat {self.r_hat:.2f} at "
                "the median gap cell."
            )
        elif self.has_exact_spread:
            yield f"Method: {method}{fitting}; the exact mean and spread."
        else:
            yield (
                f"Method: {method}{fitting}; the exact mean, and a spread from {self.draws} draws "
                f"that pooling makes worth {self.effective_draws:.0f}."
            )
        if self.held_out:
            yield (
                f"Spread: {self.widening:.2f} times the model's, by cross-validation on "
                f"{self.held_out:,} cells{', with heavy tails' * bool(self.tails)}."
            )
        if self.is_direct:
            yield "Solver: direct."
        elif self.solves:
            yield (
                f"Solver: {self.solves} solves of {self.iterations / self.solves:.0f} iterations; "
                f"no cell is off by more than {self.residual:.1g} sd."
            )


def _doubts(prediction: Prediction, method: str) -> Iterator[str]:
    found = prediction.diagnostics
    fit = prediction.fit
    if found.tally.failures:
        yield (
            f"{found.tally.failures} solves did not converge, "
            "so values deep inside large gaps may be off. Try --kernel matern12 or a --mask."
        )
    least = _LEAST_DRAWS_OF_FULL_CHAIN if method == "mcmc" else ENOUGH_DRAWS
    is_poor = found.effective_draws < least or found.r_hat > _LARGEST_R_HAT
    if is_poor and len(prediction.marginals.mean):
        figures = f"{found.effective_draws:.0f} effective draws, R-hat {found.r_hat:.2f}"
        yield (
            f"The chain has not converged: {figures}. Raise --draws and --warmup."
            if method == "mcmc"
            else f"The draws have not converged: {figures}. Raise --draws."
        )
    if fit and not fit.converged and not found.moves.corrects_the_fit:
        yield f"The parameters had not converged after {fit.steps} steps. Try --method mcmc."


def report(job: Job, prediction: Prediction, method: str) -> Report:
    plan = job.plan
    assert plan
    if not np.isfinite(prediction.marginals).all():
        raise ValueError("The fit broke down numerically. Try another --kernel or --model.")
    found = prediction.diagnostics
    return Report(
        model=plan.design.describe(plan.scene.axes, prediction.links),
        season=plan.season.describe(plan.scene.axes[0]) if plan.season else "",
        jumps=jump_labels(job),
        fitting_steps=prediction.fit.steps if prediction.fit else 0,
        moves=found.moves,
        is_direct=found.is_direct,
        has_exact_spread=found.has_exact_spread,
        draws=found.draws,
        effective_draws=found.effective_draws,
        r_hat=found.r_hat,
        solves=found.tally.solves,
        iterations=found.tally.iterations,
        residual=found.tally.error,
        held_out=0 if plan.held_out is None else int(np.count_nonzero(plan.held_out.holes)),
        widening=prediction.widening,
        tails=prediction.tails,
        doubts=list(_doubts(prediction, method)),
    )


class Summary:
    """Collects what happened to each slice. A seed fixes all but what it says `of_this_run`."""

    def __init__(self, notes: Notes) -> None:
        self.headline = ""
        self.lines = list(notes.lines)
        self.of_this_run: list[str] = []
        self.warnings: list[tuple[str, type[Warning]]] = [
            (text, UserWarning) for text in notes.warnings
        ]
        self._reports: list[Report] = []

    def add(self, job: Job, prediction: Prediction | None, method: str) -> None:
        notes = remarks(job)
        prefix = job.label and f"{job.label}: "
        self.lines += [f"[{job.label}]"] * bool(job.label) + notes.lines
        self.warnings += [(prefix + message, UserWarning) for message in notes.warnings]
        if prediction:
            self.add_report(report(job, prediction, method), method, prefix)

    def add_report(self, found: Report, method: str, prefix: str = "") -> None:
        self._reports.append(found)
        self.lines += found.lines(method)
        self.warnings += [(prefix + doubt, ConvergenceWarning) for doubt in found.doubts]

    def text(self, seconds: float) -> str:
        return "\n  ".join([f"{self.headline} in {seconds:.0f} s.", *self.lines, *self.of_this_run])

    def attributes(self) -> dict[str, str | float]:
        unconverged = any(category is ConvergenceWarning for _, category in self.warnings)
        lines = [f"{self.headline}.", *self.lines, *(message for message, _ in self.warnings)]
        found: dict[str, str | float] = {
            "golfjax_summary": "\n".join(lines),
            "golfjax_converged": int(not unconverged),
        }
        if self._reports:
            found |= {
                "golfjax_effective_draws": min(r.effective_draws for r in self._reports),
                "golfjax_solver_residual": max(r.residual for r in self._reports),
            }
        return found
