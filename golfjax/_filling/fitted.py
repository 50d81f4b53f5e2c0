"""`fit` and `Fit`: the model of `fill`, as an object."""

import dataclasses
import functools
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import xarray as xr
from jaxtyping import Array, ArrayLike

from .._estimator.description import describe_fit
from .._estimator.fitted import FittedModel
from .._inference.distribution import GOLF
from .._inference.models.in_units import InUnits
from .._version import __version__
from .interpret.observations import interpret
from .maps.fits import ScatteredFit
from .maps.run import ScatteredFill, is_scattered
from .notes import Notes
from .options import DECLARED, Options, PathLike, as_list
from .plan.fit_file import StoredFit, fits_from_dataset, fits_to_dataset, records_of
from .plan.pieces import needs_tiles
from .read.files import open_file
from .read.source import read_fit
from .slices import FittedScene
from .stages import announce, open_data, run_stages, warn
from .write.destinations import check_destinations
from .write.outputs import check_outputs, rehearse, write, write_fit

# These change nothing that was fitted.
_OF_THE_RESULT = {"level", "ensemble", "smooth", "draws", "seed"}
_OF_THE_RESULT |= {"plot", "save_fit", "overwrite", "quiet", "keep_layout"}
# These are about one run or one scene, and do not carry over from a fit to its fills.
_NOT_INHERITED = {
    "fit",
    "plot",
    "save_fit",
    "overwrite",
    "quiet",
    "monotone",
    "tile",
    "keep_layout",
}
_MOST_PARTS_SHOWN = 3


def as_options(given: Mapping[str, Any]) -> Options:
    """A `Fit` goes in as the dataset that it would save."""
    if isinstance(fit := given.get("fit"), Fit):
        given = {**given, "fit": fit._dataset()}  # noqa: SLF001
    return Options(**given)


def filled(data: Any, options: Options, output: PathLike | None) -> xr.Dataset:
    result = run_stages(data, options, output)
    if result is not None:
        return result
    assert output is not None
    return xr.decode_cf(open_file(Path(output), Options(), Notes())[""])


def _holds_arrays(value: Any) -> bool:
    values = value.values() if isinstance(value, Mapping) else as_list(value)
    return any(getattr(own, "ndim", 0) for own in values)


@dataclasses.dataclass(frozen=True)
class _Origin:
    """What a fit was made from. In tiles, the `scene` is not kept."""

    data: Any
    options: Options
    scene: FittedScene | None

    def inherited(self, is_same_scene: bool) -> dict[str, Any]:
        """The options that say how data are read. An array of each cell's own is one scene's."""
        names = [n for n, o in DECLARED.items() if not (o.fixed_by_fit or n in _NOT_INHERITED)]
        given = {name: getattr(self.options, name) for name in names}
        for name in () if is_same_scene else ("covariate", "error"):
            if _holds_arrays(given[name]):
                del given[name]
        return given


class Fit:
    """A fitted model, from `golfjax.fit` or `Fit.load`.

    Example:
        >>> series = np.sin(np.arange(60) / 5)
        >>> series[20:23] = np.nan
        >>> golfjax.fit(series, quiet=True).save("fit.nc")
        >>> golfjax.Fit.load("fit.nc").process().event_shape
        (60, 1)
    """

    def __init__(self, stored: StoredFit, origin: _Origin | None = None) -> None:
        self._stored = stored
        self._origin = origin

    @classmethod
    def load(cls, path: PathLike) -> "Fit":
        """From `save` or `--save-fit`, of this release or an earlier one."""
        dataset = read_fit(path)
        return cls(StoredFit(fits_from_dataset(dataset, os.fspath(path)), records_of(dataset)))

    def _dataset(self) -> xr.Dataset:
        return fits_to_dataset(self._stored.models, __version__, self._stored.records)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """As a NetCDF file, which every later release opens."""
        inputs = [self._origin.data] if self._origin else []
        check_destinations({"fit": path}, inputs, overwrite=overwrite)
        write_fit(self._dataset(), path, overwrite)

    def fill(
        self, data: Any = None, *, output: PathLike | None = None, **options: Any
    ) -> xr.Dataset:
        """Fill the fitted scene, or other `data`. The options are those of `golfjax.fill`.

        Other data are read as the fitted ones were, with the same `var`, `mask` and so on.
        """
        origin = self._origin
        if data is not None:
            inherited = origin.inherited(is_same_scene=False) if origin else {}
            return filled(data, as_options(inherited | options | {"fit": self}), output)
        if origin is None:
            raise ValueError("This fit does not hold its data. Pass them: fit.fill(data).")
        is_plain = origin.options.regions is None
        if origin.scene is None or not is_plain or options.keys() - _OF_THE_RESULT:
            inherited = origin.inherited(is_same_scene=True)
            return filled(origin.data, as_options(inherited | options | {"fit": self}), output)
        started = time.perf_counter()
        changes: dict[str, Any] = {"save_fit": None, "quiet": False} | options
        chosen = dataclasses.replace(origin.options, **changes)
        check_outputs(origin.data, chosen, output)
        rehearse(origin.scene.observations, chosen, output)
        result = origin.scene.fill(chosen)
        write(result, chosen, output)
        announce(result.summary, chosen, started)
        return result.dataset

    @property
    def parts(self) -> list["Fit"]:
        """A fit for each slice of `each`, or for each tile that was fitted."""
        models, records = self._stored
        if len(models) == 1:
            return [self]
        records = {name: record for name, record in records.items() if name != "tiling"}
        own = [model and dataclasses.replace(model, centre=None) for model in models]
        return [Fit(StoredFit([model], records)) for model in own]

    @property
    def _scattered(self) -> list[ScatteredFit]:
        records = self._stored.records.get("scattered", ())
        return [ScatteredFit.from_record(record) for record in records if record]

    @property
    def _only(self) -> FittedModel:
        models = self._stored.models
        if self._scattered:
            raise ValueError(
                "A fit of scattered readings lies on no lattice, so it has no process. To model "
                "them in NumPyro, give golfjax.observe a golfjax.Interpolation as its operator."
            )
        if len(models) > 1:
            raise ValueError(
                f"This fit has {len(models)} slices or tiles. Take one of its `parts`."
            )
        if not any(models):
            raise ValueError("These data are constant or empty, so they have no model.")
        return models[0]  # type: ignore[return-value]

    @property
    def params(self) -> dict[str, Array]:
        """The value of each site of `model`. Where the fit keeps draws, it is their median."""
        if len(self._scattered) == 1:
            return self._scattered[0].parameters._asdict()
        return self._only.params()

    @functools.cached_property
    def model(self) -> InUnits:
        """The NumPyro model of the array: `model(y)`, with any keywords of `golfjax.observe`."""
        return self._only.in_units()

    def process(self, params: Mapping[str, ArrayLike] | None = None) -> GOLF:
        """The fitted process, in the data's units after any transform.

        The Kalman axis comes first, then the other axes in their own order, and then several
        variables. It is differentiable in `params`, which are those of the fit by default.
        """
        return self.model.process(self.params if params is None else params)

    def __repr__(self) -> str:
        if self._scattered:
            return (
                "<Fit: "
                + "\n  ".join(line for own in self._scattered for line in own.lines())
                + ">"
            )
        models = self._stored.models
        texts = [
            describe_fit(model) if model else "No model." for model in models[:_MOST_PARTS_SHOWN]
        ]
        if len(models) == 1:
            return f"<Fit: {texts[0]}>"
        lines = [f"parts[{number}]: {text}" for number, text in enumerate(texts)]
        return "\n".join([f"<Fit in {len(models)} parts", *lines]) + ">"


def fit(data: Any, **options: Any) -> Fit:
    """Fit the model of `golfjax.fill`, with the same data and options.

    Example:
        >>> series = np.sin(np.arange(60) / 5)
        >>> series[20:23] = np.nan
        >>> fit = golfjax.fit(series, quiet=True)
        >>> bool(fit.fill(quiet=True)["data"].notnull().all())
        True
    """
    for name in options.keys() & {"output", "plot"}:
        raise ValueError(f"A fit has no `{name}`. Pass it to the fit's `fill`.")
    opened, chosen = open_data(data, as_options(options), None)
    scene = None
    if is_scattered(opened, chosen):
        stored = ScatteredFill.of(opened, chosen).stored(chosen)
    elif needs_tiles(opened, chosen, None, has_result=False):
        from .tiles.run import fit_in_tiles  # Dask is slow to import

        stored = fit_in_tiles(opened, chosen)
    else:
        scene = FittedScene.of(interpret(opened, chosen), chosen, must_fit=True)
        stored, summary = scene.stored(chosen)
        warn(summary)
    found = Fit(stored, _Origin(data, chosen, scene))
    if chosen.save_fit is not None:
        found.save(chosen.save_fit, overwrite=chosen.overwrite)
    return found
