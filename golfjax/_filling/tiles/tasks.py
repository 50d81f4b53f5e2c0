"""The two tasks of a tile: fitting a model, and filling the gaps under a fitted one."""

import dataclasses

import numpy as np
import xarray as xr

from ..._estimator.estimate import estimate
from ..._estimator.fitted import FittedModel
from ..._estimator.problem import Prediction, no_progress
from ..._version import __version__
from ..assemble.fields import Latent, latent_fields
from ..assemble.remarks import spike_shares
from ..assemble.summary import report
from ..options import Options
from ..plan.fit_file import fits_from_dataset, fits_to_dataset
from ..plan.jobs import Job, with_plan
from .checkpoints import Checkpoint, Checkpoints, digest
from .dimensions import Slice, crossing, slice_at
from .far_field import FarField
from .reader import Reader
from .tiling import Resolution, Tile
from .window import Scales, Units, Window

_FITTING = 1
_DRAWING = 2
_DRAWS_OF_PARAMETERS = 32
_FAR_MEMBERS = 32


@dataclasses.dataclass(frozen=True)
class Context:
    """What all tasks share."""

    reader: Reader
    common_scales: dict[Slice, Scales]
    levels: list[Resolution]
    checkpoints: Checkpoints

    def window(self, tile: Tile) -> Window:
        scales = self.common_scales[slice_at(self.reader.dimensions, tile.centre)]
        return Window.load(self.reader, tile, scales)


@dataclasses.dataclass(frozen=True)
class Filling:
    """A tile, the fit that it uses, and the tiles of the next level that reach into its holes."""

    tile: Tile
    fit: Checkpoint
    coarse: dict[Tile, Checkpoint | None]


def _pack_fit(fit: FittedModel) -> tuple[dict, dict[str, np.ndarray]]:
    stored = fits_to_dataset([fit], __version__, {})
    return {"attrs": stored.attrs}, {str(name): array.values for name, array in stored.items()}


def fit_as_checkpoint(fit: FittedModel) -> Checkpoint:
    about, arrays = _pack_fit(fit)
    return Checkpoint(digest(about, *arrays.values()), about, arrays)


def unpack_fit(checkpoint: Checkpoint) -> FittedModel:
    arrays = {k: ([f"{k}_{i}" for i in range(v.ndim)], v) for k, v in checkpoint.open().items()}
    [fit] = fits_from_dataset(xr.Dataset(arrays, attrs=checkpoint.about["attrs"]), None)
    assert fit
    return fit


def fit_tile(context: Context, tile: Tile) -> Checkpoint | None:
    """None if nothing in the window varies."""
    window = context.window(tile)
    reader = context.reader
    if finished := context.checkpoints.find(key := window.key(__version__, "fit")):
        return finished
    layers = window.layers()
    if not any(np.ptp(layer[~np.isnan(layer)].tolist() or 0) for layer in layers):
        return None
    draws = min(_DRAWS_OF_PARAMETERS, reader.options.draws or _DRAWS_OF_PARAMETERS)
    options = window.options(_FITTING, draws=draws, ensemble=0, smooth=False, response="linear")
    job = dataclasses.replace(window.job(window.scales(layers)), may_hold_out=False)
    job = with_plan(job, options, None)
    assert job.plan
    problem = job.plan.problem(options.sampling)
    problem = dataclasses.replace(problem, wanted=np.zeros_like(problem.wanted))
    found = estimate(problem, no_progress).predict(no_progress)
    centre = dict(zip(reader.dims, tile.centre, strict=True))
    about, arrays = _pack_fit(dataclasses.replace(job.plan.fitted(found), centre=centre))
    about |= {
        "report": vars(report(job, found, options.resolved_method)),
        "spikes": spike_shares(job),
    }
    return context.checkpoints.put(key, about, arrays)


def _has_same_sites(window: Window, fit: FittedModel) -> bool:
    pairs = zip(window.reader.dimensions, window.tile.centre, strict=True)
    return all(own.kind != "image" or (fit.centre or {})[own.dim] == at for own, at in pairs)


def _job(window: Window, scales: Scales, fit: FittedModel, far: FarField) -> Job:
    job = window.job(scales)
    job = far.observed_by(job) if far.cells.any() else job
    assert job.scene
    lent = fit.lent_to(job.scene, _has_same_sites(window, fit))
    return with_plan(job, window.reader.options, lent)


def _drawing_options(window: Window) -> Options:
    """A coarse level always needs members, whose errors pass on."""
    given = window.reader.options
    is_coarse = window.tile.level > 0
    return window.options(
        _DRAWING,
        method=given.resolved_method,
        draws=given.draws * given.chains if given.draws else None,
        chains=1,
        ensemble=max(given.ensemble, _FAR_MEMBERS) if is_coarse else given.ensemble,
        smooth=given.smooth and not is_coarse,
    )


def _predict(
    job: Job, fit: FittedModel, far: FarField, options: Options
) -> tuple[Prediction, Latent]:
    assert job.plan
    problem = dataclasses.replace(
        job.plan.problem(options.sampling, options.smooth),
        is_borrowed=fit.fingerprint != job.plan.fingerprint,
        estimates=far.estimates(job) if far.cells.any() else None,
    )
    found = estimate(problem, no_progress).predict(no_progress)
    latent = latent_fields(job.plan, found)
    if far.cells.any():  # to the model, they were observed
        latent["sd"][far.cells] = np.sqrt(np.mean(far.errors**2, 0))
        if options.ensemble:
            latent["inherited"][:, far.cells] = far.errors[: options.ensemble]
    return found, latent


def _trimmed(latent: Latent, tile: Tile, units: Units) -> Latent:
    """In the common units, and only where the tile has weight."""
    own = crossing(span.weights > 0 for span in tile.spans)
    trimmed = {}
    for name, field in latent.items():
        field = field[own]
        if name not in ("outlier", "tails"):
            field = units.stretch * field + units.shift * name.endswith("mean")
        is_rough = tile.level > 0 and name in ("members", "inherited")
        trimmed[name] = field.astype(np.float16 if is_rough else np.float32)
    return trimmed


def fill_tile(context: Context, filling: Filling) -> Checkpoint | None:
    """None if there is nothing to go on."""
    tile = filling.tile
    window = context.window(filling.tile)
    coarse_keys = [own and own.key for own in filling.coarse.values()]
    if finished := context.checkpoints.find(key := window.key(filling.fit.key, coarse_keys)):
        return finished
    far = FarField.of(window, context.levels[tile.level], filling.coarse)
    known = np.where(far.cells, far.means, window.layers())
    if np.isnan(known).all():
        return None
    fit = unpack_fit(filling.fit)
    scales = window.scales(known, fit.design.scales)
    units = window.units(scales)
    far = far.in_units(units)
    job = _job(window, scales, fit, far)
    found, latent = _predict(job, fit, far, _drawing_options(window))
    about = {"report": vars(report(job, found, "draws"))}
    return context.checkpoints.put(key, about, _trimmed(latent, tile, units))
