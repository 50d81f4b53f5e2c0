"""The closing summary and the warnings of a fill."""

import numpy as np
import xarray as xr

from ..._inference.convergence import ConvergenceWarning
from ..._inference.prediction.predict import Prediction
from ..notes import Notes
from ..plan.jobs import Job
from ..plan.scene import Scene

_LEAST_EFFECTIVE_DRAWS = 50
_LARGEST_R_HAT = 1.05


def _label(value: np.ndarray) -> str:
    return np.datetime_as_string(value, "auto") if value.dtype.kind == "M" else str(value)  # type: ignore[return-value]


def _layout_notes(array: xr.DataArray, keep: np.ndarray, scene: Scene) -> list[str]:
    notes = []
    curved = [str(name) for name, c in array.coords.items() if c.squeeze().ndim > 1]
    if curved and not set(array.dims[-2:]) <= set(array.indexes):
        notes.append(f"The grid is curvilinear ({', '.join(curved)}), so it is filled by index.")
    if not scene.wanted.any():
        notes.append("There are no gaps.")
    dims = [axis.name for axis in scene.axes if axis.name]
    for dim in dims if len(dims) > 1 else ():
        others = tuple(i for i, other in enumerate(array.dims) if str(other) != dim)
        empty = np.flatnonzero(np.isnan(array.values).all(others) & keep.any(others))
        if empty.size:
            labels = [_label(array[dim][i].values) for i in empty[:8]]
            more = f" and {empty.size - 8} more" if empty.size > 8 else ""
            notes.append(f"Wholly missing, so less certain: {dim} {', '.join(labels)}{more}.")
    return notes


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
        if job.scene is None:
            if job.keep.any():
                self.warn("There are no observations, so this slice stays missing.", UserWarning)
            return
        self.lines += _layout_notes(job.array, job.keep, job.scene)
        if prediction and job.design:
            self._add_prediction(job.design.describe(job.scene), method, prediction)
        elif job.scene.wanted.any():
            constant = np.nanmin(job.scene.values)
            self.warn(
                f"Every observation is {constant:g}, so the gaps get that value.", UserWarning
            )

    def _add_prediction(self, model: str, method: str, prediction: Prediction) -> None:
        moments, fit = prediction.moments, prediction.fit
        if not np.isfinite([moments.mean, moments.sd]).all():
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
