"""The closing summary and the warnings of a fill."""

import dataclasses

import numpy as np

from ..._inference.convergence import ConvergenceWarning
from ..._inference.prediction.problem import Prediction
from ..notes import Notes
from ..plan.jobs import Job
from .remarks import remarks

_LEAST_EFFECTIVE_DRAWS = 50
_LARGEST_R_HAT = 1.05


@dataclasses.dataclass(frozen=True)
class Report:
    """How one prediction went. Each doubt is the text of a warning."""

    model: str
    fitting_steps: int
    draws: int
    effective_draws: float
    r_hat: float
    iterations: float
    residual: float
    doubts: list[str]


def report(job: Job, prediction: Prediction, method: str) -> Report:
    moments, fit, doubts = prediction.moments, prediction.fit, []
    assert job.design and job.scene
    if not np.isfinite(moments.marginals).all():
        raise ValueError("The fit broke down numerically. Try another --kernel or --model.")
    if moments.failed_solves:
        doubts.append(
            f"{moments.failed_solves} solves did not converge, "
            "so values deep inside large gaps may be off. Try --kernel matern12 or a --mask."
        )
    is_poor = moments.effective_draws < _LEAST_EFFECTIVE_DRAWS or moments.r_hat > _LARGEST_R_HAT
    if is_poor and len(moments.marginals.mean):
        figures = f"{moments.effective_draws:.0f} effective draws, R-hat {moments.r_hat:.2f}"
        doubts.append(
            f"The chain has not converged: {figures}. Raise --draws and --warmup."
            if method == "mcmc"
            else f"The draws have not converged: {figures}. Raise --draws."
        )
    if fit and not fit.converged and method == "map":
        doubts.append(
            f"The parameters had not converged after {fit.steps} steps. Try --method mcmc."
        )
    mixing = moments.draws, moments.effective_draws, moments.r_hat
    model, steps = job.design.describe(job.scene, prediction.links), fit.steps if fit else 0
    return Report(model, steps, *mixing, moments.iterations, moments.residual, doubts)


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
        notes, prefix = remarks(job), job.label and f"{job.label}: "
        self.lines += [f"[{job.label}]"] * bool(job.label) + notes.lines
        self.warnings += [(prefix + message, UserWarning) for message in notes.warnings]
        if prediction:
            self.add_report(report(job, prediction, method), method, prefix)

    def add_report(self, found: Report, method: str, prefix: str = "") -> None:
        self._reports.append(found)
        fitting = f", after {found.fitting_steps} fitting steps" * bool(found.fitting_steps)
        self.lines += [
            f"Model: {found.model}.",
            f"Method: {method}{fitting}; {found.draws} draws; effective sample size "
            f"{found.effective_draws:.0f} and R-hat {found.r_hat:.2f} at the median gap cell.",
        ]
        if found.iterations:
            self.lines.append(
                f"Solver: {found.iterations:.0f} iterations a draw; "
                f"largest residual {found.residual:.1e}."
            )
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
