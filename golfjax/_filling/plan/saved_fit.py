"""Fitted models as versioned NetCDF. docs/files.md specifies the format."""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..._estimator.design import Design
from ..._estimator.problem import Parameters
from ..._estimator.scales import Scale
from ..._estimator.scene import LAYER, Scene
from ..._estimator.structure.baseline import DatedSeason
from ..._estimator.structure.seasons import Season
from ..._inference.models.learned import Learned
from ..interpret.axes import ROUNDING
from ..options import Options, PathLike, as_list

FORMAT = 3
_SEASON_ARRAYS = ("frequencies", "coefficients", "log_scales")
_SEASON_FRAME = ("start", "unit", "shape")


@dataclasses.dataclass(frozen=True)
class SavedFit:
    """`grid` has the coordinates of each axis of the fitted scene, the Kalman axis first.

    A tile's fit has the `centre` of its window, as an entry of each dimension.
    """

    design: Design
    grid: dict[str, np.ndarray]
    fingerprint: str
    parameters: Parameters
    links: Learned | None
    centre: dict[str, float] | None = None
    season: DatedSeason | None = None
    calibrates_layers: bool = True  # formats 1 and 2 calibrate by site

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
            <= (1e-4 * np.ptp(new[axis.name], 0).max() if axis.scattered else axis.unit * ROUNDING)
            for axis in scene.axes[1:]
        )

    def parameters_for(self, scene: Scene, fingerprint: str) -> Parameters:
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
        same_scene = fingerprint == self.fingerprint
        return {k: v for k, v in self.parameters.items() if same_scene or k != "log_step_scale"}

    def links_for(self, scene: Scene, fingerprint: str) -> Learned | None:
        if self.links is None or fingerprint == self.fingerprint:
            return self.links
        has_same_step = abs(scene.axes[0].unit / self.design.step - 1) < ROUNDING
        return self.links.for_other_steps(len(scene.values)) if has_same_step else None

    def lent_to(self, scene: Scene, has_same_sites: bool) -> "SavedFit":
        """For any window of the same shape. Only the kernels hold at other sites."""
        design = dataclasses.replace(self.design, covariates=list(scene.covariates))
        lent = dataclasses.replace(self, design=design, grid=_grid(scene))
        if has_same_sites:
            return lent
        design = dataclasses.replace(design, site_scale=False, step_scale=False)
        return dataclasses.replace(lent, design=design, links=None)

    @property
    def applies_to(self) -> str:
        if self.centre:
            return "As many variables, on the same grid, in tiles. A stack may have other steps."
        sites = " x ".join(f"{len(c)} {name}" for name, c in list(self.grid.items())[1:] if name)
        sites = sites.replace(LAYER, "layers") or "one site"
        text = f"As many variables, on the same sites ({sites}), at any steps."
        if self.links is None:
            return text
        if self.links.axes == (0,):
            return f"{text} Its links among steps apply to the fitted data only."
        return (
            f"{text} Its links among sites need the same step, and its harmonics the fitted data."
        )


def _grid(scene: Scene) -> dict[str, np.ndarray]:
    return {axis.name: axis.origin + axis.unit * axis.positions for axis in scene.axes}


def _without_infinities(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON has none. They are the defaults."""
    return {k: v for k, v in fields if not (isinstance(v, float) and np.isinf(v))}


def _design(stored: dict[str, Any], version: int) -> Design:
    if version == 1:
        scale = {"transform": stored.pop("transform"), "spreads": [stored.pop("spread")]}
        stored |= {"scales": [scale], "unordered": [], "outlier_scales": []}
    stored["scales"] = [Scale(**scale) for scale in stored["scales"]]
    return Design(**stored)


def remember(
    scene: Scene, design: Design, fingerprint: str, parameters: Parameters, links: Learned | None
) -> SavedFit:
    return SavedFit(design, _grid(scene), fingerprint, parameters, links)


def fits_to_dataset(
    fits: Sequence[SavedFit | None], version: str, records: dict[str, Any]
) -> xr.Dataset:
    """A fit for each `--each` slice or fitted tile, or None. Each record becomes an attribute."""
    variables = {}
    index: list[dict | None] = []
    for number, fit in enumerate(fits):
        if fit is None:
            index.append(None)
            continue
        arrays = {f"axis{i}": grid for i, grid in enumerate(fit.grid.values())} | fit.parameters
        if links := fit.links:
            parts = np.stack([links.roots.real, links.roots.imag])[: 1 + (links.axes != (0,))]
            arrays |= {
                "link_roots": parts,
                "link_weights": links.weights,
                "link_bands": links.bands,
            }
        about = None
        if dated := fit.season:
            arrays |= {f"season_{name}": getattr(dated.season, name) for name in _SEASON_ARRAYS}
            about = {"periods": dated.season.periods} | {
                n: getattr(dated, n) for n in _SEASON_FRAME
            }
        for name, values in arrays.items():
            key = f"slice{number}_{name}"
            variables[key] = [f"{key}_{i}" for i in range(values.ndim)], values
        index.append(
            {
                "design": dataclasses.asdict(fit.design, dict_factory=_without_infinities),
                "axes": list(fit.grid),
                "fingerprint": fit.fingerprint,
                "parameters": list(fit.parameters),
                "link_axes": links and links.axes,
                "centre": fit.centre,
                "season": about,
                "applies_to": fit.applies_to,
            }
        )
    return xr.Dataset(variables).assign_attrs(
        golfjax_fit_format=FORMAT,
        golfjax_version=version,
        slices=json.dumps(index),
        **{name: json.dumps(record) for name, record in records.items()},
    )


def fits_from_dataset(dataset: xr.Dataset, path: PathLike | None) -> list[SavedFit | None]:
    found = dataset.attrs.get("golfjax_fit_format")
    if found is None:
        raise ValueError(f"{path} is not a saved fit. Make one with --save-fit.")
    if found not in range(1, FORMAT + 1):
        raise ValueError(f"{path} is a fit of format {found}. Upgrade golfjax to read it.")

    def read(number: int, entry: dict) -> SavedFit:
        prefix = f"slice{number}_"
        grid = {name: dataset[f"{prefix}axis{i}"].values for i, name in enumerate(entry["axes"])}
        parameters = {name: dataset[prefix + name].values for name in entry["parameters"]}
        links = None
        if axes := entry.get("link_axes"):
            parts, weights, bands = (
                dataset[f"{prefix}link_{n}"].values for n in ("roots", "weights", "bands")
            )
            roots = np.tensordot([1, 1j][: len(parts)], parts, 1)
            links = Learned(roots, weights, bands, tuple(axes), len(next(iter(grid.values()))))
        design = _design(entry["design"], found)
        dated = None
        if about := entry.get("season"):
            season = Season(
                about["periods"], *(dataset[f"{prefix}season_{n}"].values for n in _SEASON_ARRAYS)
            )
            dated = DatedSeason(season, about["start"], about["unit"], tuple(about["shape"]))
        fingerprint = entry["fingerprint"]
        centre = entry.get("centre")
        return SavedFit(design, grid, fingerprint, parameters, links, centre, dated, found >= 3)

    try:
        return [entry and read(i, entry) for i, entry in enumerate(json.loads(dataset.slices))]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The fit {path} is damaged ({error!r}). Save it again.") from error


def with_saved_choices(options: Options, stored: xr.Dataset | None) -> Options:
    """Errors and flags are read as they were for the fit, unless the options say otherwise."""
    if stored is None:
        return options
    fits = list(filter(None, fits_from_dataset(stored, options.fit)))
    has_outliers = any(fit.design.outlier_scales for fit in fits)
    if options.outliers and not has_outliers:
        raise ValueError("The fit was made without --outliers. Drop that option or --fit.")
    choices = json.loads(stored.attrs.get("choices", '{"error": "none"}'))
    if options.monotone is not None:
        raise ValueError("A saved fit already fixes --monotone. Drop that option or --fit.")
    unset = {name: value for name, value in choices.items() if getattr(options, name) is None}
    if any(text.endswith("True") for text in as_list(unset.get("error"))):
        raise ValueError("The fit was made with an array of errors. Pass one, or --error none.")
    return dataclasses.replace(options, outliers=has_outliers, **unset)
