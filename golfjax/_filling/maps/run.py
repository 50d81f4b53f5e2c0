"""A fill of scattered readings: at their own gaps, or on the grid that was asked for."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._estimator.estimate import working
from ..._estimator.problem import Progress
from ..._estimator.scattered.fitting import MOST_FOR_EXACT
from ..assemble.dataset import Result, as_dataset, finish, fit_records, headline
from ..assemble.fields import Latent, blank_fields, insert
from ..assemble.remarks import no_model
from ..assemble.summary import Summary
from ..interpret.axes import in_seconds
from ..interpret.observations import Observations, Opened, interpret
from ..interpret.quantity import Quantity
from ..interpret.variables import grid_mappings
from ..locks import alone_with_netcdf
from ..names import is_time
from ..options import Options, as_list, flag
from ..plan.fit_file import StoredFit, records_of
from ..plan.parts import Part
from ..progress import progress_bar
from .fits import ScatteredFit
from .grids import blank_map
from .positions import Positions, find_positions
from .sources import PointSource, check_overlap, has_place, other_source, placed, readings_of

# These belong to the model of a lattice.
_OF_A_LATTICE = ["model", "along", "kernel", "rank", "trend", "periodic", "season", "each", "sites"]
_OF_A_LATTICE += ["outliers", "smooth", "tile", "max_gap", "warmup", "forecast", "drift"]
# The readings of a track are this much nearer to the next than to one taken at random.
_NEARER_ON_A_TRACK = 0.5
# At up to so many sites, several variables make a lattice, on which they inform each other.
_MOST_SHARED_SITES = 3000


def _lattice_options(options: Options) -> list[str]:
    names = [name for name in _OF_A_LATTICE if getattr(options, name)]
    return [flag(name) for name in names] + ["--method mcmc"] * (options.method == "mcmc")


def _is_track(positions: Positions) -> bool:
    """One series along time, whose places follow each other."""
    if positions.time is None or positions.time.name != positions.x.dims[0]:
        return False
    places = np.column_stack([positions.x, positions.y])
    steps = [places - np.roll(places, lag, 0) for lag in (1, len(places) // 2)]
    near, far = (np.nanmedian(np.linalg.norm(own, axis=1)) for own in steps)
    return not near > _NEARER_ON_A_TRACK * far


def is_scattered(opened: Opened, options: Options) -> bool:
    """Whether the data are a list of points, or an option needs them as one. Raises at a clash."""
    clashes = _lattice_options(options)
    is_asked_for = options.grid is not None or options.combine is not None
    if opened.fit is not None:
        if is_asked_for and "scattered" not in opened.fit.attrs:
            raise ValueError("The fit is of a lattice. Drop --fit, or else --grid and --combine.")
        is_asked_for = "scattered" in opened.fit.attrs
    if is_asked_for or opened.dataset.encoding.get("is_points"):
        if clashes:
            raise ValueError(f"Scattered readings and maps take no {clashes[0]}. Drop it.")
        return True
    array = opened.arrays[0]
    positions = find_positions(array)
    if clashes or opened.fit is not None or positions is None or array.squeeze().ndim != 1:
        return False
    if opened.names[1:] and array.size <= _MOST_SHARED_SITES:
        return False
    is_list = positions.x.dims == positions.y.dims and positions.x.size == array.size
    return is_list and array.dims[0] != positions.x.name and not _is_track(positions)


class Mapped(NamedTuple):
    """The answer for one quantity, on the grid of the result."""

    part: Part
    latent: Latent | None
    fit: ScatteredFit | None


@dataclasses.dataclass(frozen=True)
class ScatteredFill:
    """The `targets` are the quantities on the grid of the result, which is that of `dataset`."""

    observations: Observations
    positions: Positions
    sources: list[list[PointSource]]
    dataset: xr.Dataset
    targets: list[Quantity]
    regressors: np.ndarray

    @classmethod
    def of(
        cls, opened: Opened, options: Options, observations: Observations | None = None
    ) -> "ScatteredFill":
        """Everything is checked here, before any fit. The `observations` may be given."""
        observations = observations or interpret(opened, options)
        array = observations.array
        positions = placed(array, repr(array.name))
        _check_kinds(observations, options)
        fields = [_standard(field) for field in observations.covariates.values()]
        regressors = np.stack(fields, -1) if fields else np.zeros((*array.shape, 0))
        sources = []
        for quantity in observations.quantities:
            own = readings_of(quantity, positions, regressors, quantity.name, as_means=False)
            given = as_list(options.combine)
            others = [other_source(other, opened.files, quantity, positions) for other in given]
            for other in others:
                check_overlap(own.spots, other.spots, positions, f"--combine {other.name}")
            sources.append([own, *others])
        mapping = cls(
            observations, positions, sources, opened.dataset, observations.quantities, regressors
        )
        return mapping if options.grid is None else mapping._on_grid(opened, options)

    def _on_grid(self, opened: Opened, options: Options) -> "ScatteredFill":
        array = self.observations.array
        dataset = blank_map(array, self.positions, opened.files, options, self.observations.notes)
        if not grid_mappings(dataset, str(array.name)):
            own = grid_mappings(opened.dataset, str(array.name))
            dataset = dataset.assign({name: opened.dataset[name].variable for name in own})
        blank = dataset[array.name]
        everywhere = np.ones(blank.shape, bool)
        spots = placed(blank, "--grid", self.positions.is_geographic).spots(blank, everywhere)
        if self.sources[0][0].values.size:
            readings = self.sources[0][0].spots
            check_overlap(readings, spots._replace(time=readings.time), self.positions, "--grid")
        targets = []
        for quantity in self.targets:
            attrs = {k: v for k, v in quantity.array.attrs.items() if k != "grid_mapping"}
            empty = blank.rename(quantity.name).drop_attrs(deep=False).assign_attrs(attrs)
            changes: Any = {"keep": everywhere, "error": None, "everywhere": quantity.values}
            targets.append(dataclasses.replace(quantity, array=empty, **changes))
            dataset[quantity.name] = empty
        return dataclasses.replace(
            self,
            observations=dataclasses.replace(self.observations, stored_times={}),
            dataset=dataset.assign_attrs(opened.dataset.attrs),
            targets=targets,
            regressors=np.zeros((*blank.shape, 0)),
        )

    def fits(self, options: Options, progress: Progress) -> Iterator[ScatteredFit | None]:
        """None for a quantity that does not vary."""
        stored = self.observations.fit
        records = [None] * len(self.targets) if stored is None else records_of(stored)["scattered"]
        if len(records) != len(self.targets):
            raise ValueError(f"The fit is of {len(records)} variables. Use the same --var.")
        is_geographic = self.positions.is_geographic
        for quantity, sources, record in zip(self.targets, self.sources, records, strict=True):
            if len(np.unique(np.concatenate([own.values for own in sources]))) < 2:
                yield None
            elif record:
                yield ScatteredFit.from_record(record).for_sources(sources, is_geographic)
            else:
                tick = progress("Fitting", None)
                yield ScatteredFit.of(quantity, sources, is_geographic, options, tick)

    def stored(self, options: Options) -> StoredFit:
        with working(), progress_bar(options.quiet) as progress:
            fits = [fit and fit.as_record() for fit in self.fits(options, progress)]
        return StoredFit([None], fit_records(self.observations, options) | {"scattered": fits})

    def _mapped(
        self, number: int, fit: ScatteredFit | None, options: Options, progress: Progress
    ) -> Mapped:
        array = self.targets[number].array
        positions = placed(array, "--grid", self.positions.is_geographic)
        keep = self.targets[number].keep & has_place(array, positions)
        quantity = dataclasses.replace(self.targets[number], keep=keep)
        if fit is None:
            return Mapped(Part(quantity), None, None)
        part = Part(quantity, fit.scale, slice(0, 1))
        gaps = part.gaps
        spots = positions.spots(array, gaps)
        if positions.time is None:  # the map is of one time
            spots = spots._replace(time=spots.time + _only_time(array, self.sources[number][0]))
        targets = fit.extent.places(spots, 1, 0, 0 * spots.time, self.regressors[gaps])
        kriging = fit.kriging(self.sources[number])
        tick = progress("Predicting", None)
        calibration = kriging.calibration(options.seed, tick)
        widening = calibration.ratios**0.5
        mean, sd, departures = kriging.predict(targets, options.ensemble, options.seed, tick)

        def spread_out(values: np.ndarray | float, *leading: int) -> np.ndarray:
            field = np.zeros((*leading, 1, *gaps.shape), np.float32 if leading else float)
            field[..., 0, gaps] = values
            return field

        latent = {
            "mean": spread_out(mean),
            "sd": spread_out(widening * sd),
            "tails": spread_out(calibration.tails),
            "members": spread_out(widening * departures.T, options.ensemble),
        }
        return Mapped(part, latent, fit)

    def predict(self, options: Options) -> list[Mapped]:
        with working(), progress_bar(options.quiet) as progress:
            fits = enumerate(self.fits(options, progress))
            return [self._mapped(number, fit, options, progress) for number, fit in fits]

    def _summary(self, answers: list[Mapped]) -> Summary:
        notes = self.observations.notes
        for (part, _, fit), sources in zip(answers, self.sources, strict=True):
            subject = f"{part.quantity.name} " * (len(answers) > 1)
            if fit is None:
                notes.warn(no_model(subject, part.constant))
                continue
            for line in fit.lines([own.name for own in sources[1:]]):
                notes.say(subject + line)
            count = sum(len(own.values) for own in sources)
            how = "exact kriging from" if count <= MOST_FOR_EXACT else "kriging from the nearest of"
            notes.say(f"{subject}Method: {how} {count:,} readings.")
        return Summary(notes)

    def assemble(self, answers: list[Mapped], options: Options) -> Result:
        arrays = [quantity.array for quantity in self.targets]
        fields = [blank_fields(array.values, options) for array in arrays]
        for own, (part, latent, _) in zip(fields, answers, strict=True):
            insert(own, part, latent, options.level, options.seed)
        summary = self._summary(answers)
        filled = sum(int(own["_filled"].sum()) for own in fields)
        cells = sum(int(quantity.keep.sum()) for quantity in self.targets)
        summary.headline = headline(filled, cells, [quantity.name for quantity in self.targets])
        with alone_with_netcdf():
            dataset = as_dataset(self.dataset, arrays, fields, options.level).load()
        result = finish(dataset, self.observations, summary, [None], options)
        result.records["scattered"] = [fit and fit.as_record() for _, _, fit in answers]
        return result


def _standard(field: np.ndarray) -> np.ndarray:
    return np.nan_to_num((field - np.nanmean(field)) / (np.nanstd(field) or 1))


def _only_time(array: xr.DataArray, readings: PointSource) -> float:
    clocks = [own for own in array.coords.values() if is_time(own) and own.size == 1]
    return float(in_seconds(clocks[0]).item()) if clocks and readings.spots.time.any() else 0.0


def _check_kinds(observations: Observations, options: Options) -> None:
    if observations.covariates and (options.grid is not None or options.combine is not None):
        raise ValueError(
            "--grid and --combine take no --covariate. Drop it, or if it measures the same "
            "quantity, give it to --combine."
        )
    for name in (name for name, field in observations.covariates.items() if np.isnan(field).any()):
        raise ValueError(f"The covariate {name!r} has gaps. Fill it first, or drop those rows.")
    if options.combine is not None and len(observations.quantities) > 1:
        raise ValueError("--combine merges sources of one quantity. Choose it with --var.")
    for quantity in observations.quantities:
        if quantity.period or quantity.total:
            raise ValueError(
                f"{quantity.name!r} is an angle or a running total, and cannot be mapped. Map its "
                "components or its increments, or pass --circular none or --monotone none."
            )
