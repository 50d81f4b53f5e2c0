"""A fitted model as arrays: all that a saved fit holds, and what it may be used for."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._inference.models.in_units import InUnits
from .._inference.models.learned import Learned
from .._inference.observation import Values
from .design import Design, build_model
from .links.bands import FEWEST_LINKED_STEPS
from .problem import Parameters
from .scene import LAYER, ROUNDING, Axis, Scene
from .structure.baseline import Baseline, DatedSeason
from .structure.drivers import Responses
from .structure.growth import Growth


@dataclasses.dataclass(frozen=True)
class Frame:
    """What belongs to the fitted scene alone. Only the process in the data's units needs it.

    `units` lead from what is modelled to the data, after any transform. `user_order` lists the
    site axes as the user's array has them.
    """

    axes: tuple[Axis, ...]
    user_order: tuple[int, ...]
    units: Baseline
    scaled_steps: Bool[np.ndarray, " steps"]
    regressors: Float[np.ndarray, "steps *sites terms"] | None


@dataclasses.dataclass(frozen=True)
class FittedModel:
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
    frame: Frame | None = None  # which fits before format 4 lack
    responses: Responses = ()
    growth: Growth | None = None

    @property
    def along(self) -> str | None:
        return next(iter(self.grid)) or None

    @property
    def periodic(self) -> list[str]:
        return [list(self.grid)[1 + i] for i in self.design.periodic]

    def has_sites_of(self, scene: Scene) -> bool:
        """The Kalman axis may differ."""
        new = grid_of(scene)
        return list(new) == list(self.grid) and all(
            new[axis.name].shape == self.grid[axis.name].shape
            and np.abs(new[axis.name] - self.grid[axis.name]).max()
            <= (1e-4 * np.ptp(new[axis.name], 0).max() if axis.scattered else axis.unit * ROUNDING)
            for axis in scene.axes[1:]
        )

    def parameters_for(self, scene: Scene, fingerprint: str) -> Parameters:
        new = grid_of(scene)
        if not self.has_sites_of(scene):
            sizes = [
                {name: len(c) for name, c in grid.items() if name} for grid in (self.grid, new)
            ]
            raise ValueError(
                f"The fit is of other data, on another grid: {sizes[0]}, against {sizes[1]} here, "
                "or other coordinates. Use the same grid and --mask, or fit again without --fit."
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
        if len(scene.values) < FEWEST_LINKED_STEPS:
            return None
        has_same_step = abs(scene.axes[0].unit / self.design.step - 1) < ROUNDING
        return self.links.for_other_steps(len(scene.values)) if has_same_step else None

    def lent_to(self, scene: Scene, has_same_sites: bool) -> "FittedModel":
        """For any window of the same shape. Only the kernels hold at other sites."""
        design = dataclasses.replace(self.design, covariates=list(scene.covariates))
        lent = dataclasses.replace(self, design=design, grid=grid_of(scene))
        if has_same_sites:
            return lent
        design = dataclasses.replace(design, site_scale=False, step_scale=False)
        return dataclasses.replace(lent, design=design, links=None)

    def params(self) -> Values:
        """One value for each site of the model."""
        draws = {k: v for k, v in self.parameters.items() if k != "site_scale"}
        return {name: jnp.asarray(np.median(values, 0)) for name, values in draws.items()}

    @property
    def site_scale(self) -> np.ndarray | float:
        return self.parameters["site_scale"][0] if self.design.site_scale else 1.0

    def in_units(self) -> InUnits:
        frame = self.frame
        if frame is None:
            raise ValueError(
                "This fit is from a release that did not save the scene's level and layout. "
                "Bring them back with golfjax.fit(data, fit=...), which fits nothing again."
            )
        if self.design.drift:
            raise ValueError(
                "This fit's features drift, which no process on the data's own lattice can hold. "
                'Fit again with drift="none".'
            )
        model = build_model(
            self.design, frame.axes, frame.regressors, frame.scaled_steps, self.site_scale
        )
        cells = [axis.cells_in_user_order for axis in frame.axes]
        return InUnits.of(model, self.links, *frame.units, cells, frame.user_order)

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
        return f"{text} Its links among sites need the same step."


def grid_of(scene: Scene) -> dict[str, np.ndarray]:
    return {axis.name: axis.origin + axis.unit * axis.positions for axis in scene.axes}
