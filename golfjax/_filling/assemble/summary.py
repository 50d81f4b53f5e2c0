"""The closing summary and the warnings of a fill."""

import numpy as np

from ..._inference.convergence import ConvergenceWarning
from ..._inference.prediction.predict import Prediction
from ..notes import Notes
from ..plan.jobs import Job
from .remarks import remarks

_LEAST_EFFECTIVE_DRAWS = 50
_LARGEST_R_HAT = 1.05


class Summary:
    """Collects what happened to each slice. It holds no times, so a seed fixes the output."""

    def __init__(self, notes: Notes) -> None:
        self.headline = ""
        self.lines = list(notes.lines)
        self.warnings: list[tuple[str, type[Warning]]] = [
            (text, UserWarning) for text in notes.warnings
        ]
        self._estimates: list[tuple[float, float]] = []
        self._slice = ""

    def warn(self, message: str, category: type[Warning] = ConvergenceWarning) -> None:
        self.warnings.append((self._slice + message, category))

    def add(self, job: Job, prediction: Prediction | None, method: str) -> None:
        self._slice = job.label and f"{job.label}: "
        self.lines += [f"[{job.label}]"] if job.label else []
        notes = remarks(job)
        self.lines += notes.lines
        for message in notes.warnings:
            self.warn(message, UserWarning)
        if prediction and job.design and job.scene:
            self._add_prediction(
                job.design.describe(job.scene, prediction.links), method, prediction
            )

    def _add_prediction(self, model: str, method: str, prediction: Prediction) -> None:
        moments, fit = prediction.moments, prediction.fit
        if not np.isfinite(moments.marginals).all():
            raise ValueError("The fit broke down numerically. Try another --kernel or --model.")
        self._estimates.append((moments.effective_draws, moments.residual))
        self.lines += [
            f"Model: {model}.",
            f"Method: {method}{f', after {fit.steps} fitting steps' if fit else ''}; "
            f"{moments.draws} draws; effective sample size {moments.effective_draws:.0f} and "
            f"R-hat {moments.r_hat:.2f} at the median gap cell.",
        ]
        if moments.iterations:
            self.lines.append(
                f"Solver: {moments.iterations:.0f} iterations a draw; "
                f"largest residual {moments.residual:.1e}."
            )
        if moments.failed_solves:
            self.warn(
                f"{moments.failed_solves} solves did not converge, "
                "so values deep inside large gaps may be off. Try --kernel matern12 or a --mask."
            )
        if moments.effective_draws < _LEAST_EFFECTIVE_DRAWS or moments.r_hat > _LARGEST_R_HAT:
            figures = f"{moments.effective_draws:.0f} effective draws, R-hat {moments.r_hat:.2f}"
            self.warn(
                f"The chain has not converged: {figures}. Raise --draws and --warmup."
                if method == "mcmc"
                else f"The draws have not converged: {figures}. Raise --draws."
            )
        if fit and not fit.converged and method == "map":
            self.warn(
                f"The parameters had not converged after {fit.steps} steps. Try --method mcmc."
            )

    def text(self, seconds: float) -> str:
        return "\n  ".join([f"{self.headline} in {seconds:.0f} s.", *self.lines])

    def attributes(self) -> dict[str, str | float]:
        unconverged = any(category is ConvergenceWarning for _, category in self.warnings)
        lines = [f"{self.headline}.", *self.lines, *(message for message, _ in self.warnings)]
        found: dict[str, str | float] = {
            "golfjax_summary": "\n".join(lines),
            "golfjax_converged": int(not unconverged),
        }
        if self._estimates:
            draws, residuals = zip(*self._estimates, strict=True)
            found |= {
                "golfjax_effective_draws": min(draws),
                "golfjax_solver_residual": max(residuals),
            }
        return found
