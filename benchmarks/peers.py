"""What a user might pick instead, in time and error. A peer's time leaves out its start-up."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from golfjax._filling.validation.scores import point_scores, score_fill

from .datasets import VARIABLES, load
from .processes import run_fill
from .published import dineof


def _vecchia(data: xr.Dataset, variable: str) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations, with an exponential kernel and the default neighbours."""
    import gpboost

    values = data[variable].values.astype(float)
    places, seen = np.moveaxis(np.indices(values.shape, float), 0, -1), ~np.isnan(values)
    model = gpboost.GPModel(gp_coords=places[seen], cov_function="exponential", gp_approx="vecchia")
    model.fit(values[seen], X=np.ones((seen.sum(), 1)))
    found = model.predict(
        gp_coords_pred=places[~seen], X_pred=np.ones(((~seen).sum(), 1)), predict_var=True
    )
    mean, sd = values.copy(), np.zeros(values.shape)
    mean[~seen], sd[~seen] = found["mu"], np.sqrt(found["var"])
    return mean, sd


def _pydineof(data: xr.Dataset, variable: str) -> tuple[np.ndarray, None]:
    return dineof(data, variable), None


def peers(folder: Path, quick: bool) -> Iterator[dict]:
    for name, label, peer in (("heaton", "GPBoost", _vecchia), ("alboran", "pyDINEOF", _pydineof)):
        (data, truth), variable = load(name, folder, quick), VARIABLES[name]
        run = run_fill(data)
        scores = score_fill(run.result, variable, truth)
        row = {"data": name, "method": "golfjax", "seconds": run.seconds}
        yield row | {key: scores[key] for key in ("rmse", "coverage")}

        started = time.perf_counter()
        mean, sd = peer(data, variable)
        row |= {"method": label, "seconds": time.perf_counter() - started}
        scored = ~np.isnan(truth + mean)
        row["rmse"] = point_scores(truth[scored], mean[scored])["rmse"]
        if sd is not None:
            row["coverage"] = np.mean((np.abs(truth - mean) <= 1.96 * sd)[scored])
        yield row
