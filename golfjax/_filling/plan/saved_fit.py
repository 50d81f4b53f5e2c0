"""Fitted models as versioned NetCDF. docs/files.md specifies the format."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..._inference.prediction.sampling import Parameters
from ..interpret.axes import ROUNDING
from ..options import PathLike
from .design import Design
from .scene import Scene

FORMAT = 1


@dataclasses.dataclass(frozen=True)
class SavedFit:
    """`grid` has the coordinates of each axis of the fitted scene, the Kalman axis first."""

    design: Design
    grid: dict[str, np.ndarray]
    fingerprint: str
    parameters: Parameters

    @property
    def along(self) -> str | None:
        return next(iter(self.grid)) or None

    @property
    def periodic(self) -> list[str]:
        return [list(self.grid)[1 + i] for i in self.design.periodic]

    def has_sites_of(self, scene: Scene) -> bool:
        """The Kalman axis may differ."""
        new = _grid(scene)
        return list(new) == list(self.grid) and all(
            new[axis.name].shape == self.grid[axis.name].shape
            and np.abs(new[axis.name] - self.grid[axis.name]).max()
            <= axis.unit * (1e-4 if axis.scattered else ROUNDING)
            for axis in scene.axes[1:]
        )

    def parameters_for(self, scene: Scene) -> Parameters:
        new = _grid(scene)
        if not self.has_sites_of(scene):
            sizes = [
                {name: len(c) for name, c in grid.items() if name} for grid in (self.grid, new)
            ]
            raise ValueError(
                f"The fit was made on another grid: {sizes[0]}, against {sizes[1]} here, or other "
                "coordinates. Use the same grid and --mask, or fit again without --fit."
            )
        if list(scene.covariates) != self.design.covariates:
            raise ValueError(
                f"The fit needs the covariates {self.design.covariates}. Pass just those."
            )
        # A step's scale says how rough that day was, which says nothing about another scene.
        same_scene = _fingerprint(scene) == self.fingerprint
        return {k: v for k, v in self.parameters.items() if same_scene or k != "log_step_scale"}


def _grid(scene: Scene) -> dict[str, np.ndarray]:
    return {axis.name: axis.origin + axis.unit * axis.positions for axis in scene.axes}


def _fingerprint(scene: Scene) -> str:
    cells = np.where(scene.observed, scene.values, np.inf).astype("<f8")
    return hashlib.sha256(cells.tobytes()).hexdigest()


def remember(scene: Scene, design: Design, parameters: Parameters) -> SavedFit:
    return SavedFit(design, _grid(scene), _fingerprint(scene), parameters)


def fits_to_dataset(fits: Sequence[SavedFit | None], version: str) -> xr.Dataset:
    """One entry for each `--each` slice; None where there was nothing to fit."""
    dataset = xr.Dataset()
    index: list[dict | None] = []
    for number, fit in enumerate(fits):
        if fit is None:
            index.append(None)
            continue
        arrays = {f"axis{i}": grid for i, grid in enumerate(fit.grid.values())} | fit.parameters
        for name, values in arrays.items():
            key = f"slice{number}_{name}"
            dataset[key] = [f"{key}_{i}" for i in range(values.ndim)], values
        index.append(
            {
                "design": dataclasses.asdict(fit.design),
                "axes": list(fit.grid),
                "fingerprint": fit.fingerprint,
                "parameters": list(fit.parameters),
            }
        )
    return dataset.assign_attrs(
        golfjax_fit_format=FORMAT, golfjax_version=version, slices=json.dumps(index)
    )


def fits_from_dataset(dataset: xr.Dataset, path: PathLike | None) -> list[SavedFit | None]:
    found = dataset.attrs.get("golfjax_fit_format")
    if found is None:
        raise ValueError(f"{path} is not a saved fit. Make one with --save-fit.")
    if found != FORMAT:
        raise ValueError(f"{path} is a fit of format {found}. Upgrade golfjax to read it.")

    def read(number: int, entry: dict) -> SavedFit:
        prefix = f"slice{number}_"
        grid = {name: dataset[f"{prefix}axis{i}"].values for i, name in enumerate(entry["axes"])}
        parameters = {name: dataset[prefix + name].values for name in entry["parameters"]}
        return SavedFit(Design(**entry["design"]), grid, entry["fingerprint"], parameters)

    try:
        return [entry and read(i, entry) for i, entry in enumerate(json.loads(dataset.slices))]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The fit {path} is damaged ({error!r}). Save it again.") from error
