"""The two tasks of a tile: fitting a model, and drawing the gaps under a fitted one."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..._core.gaps import gap_depth
from ..._inference.prediction.predict import predict
from ..._inference.prediction.problem import Estimates, no_progress
from ..assemble.dataset import VERSION
from ..assemble.fields import Latent, latent_fields
from ..assemble.remarks import spike_shares
from ..assemble.summary import report
from ..plan.jobs import with_model
from ..plan.parts import rounded
from ..plan.saved_fit import SavedFit, fits_from_dataset, fits_to_dataset
from .blend import blend
from .layout import far_cells
from .lines import crossing
from .reader import Reader
from .shelf import Parcel, Shelf, digest
from .survey import DEEP
from .tiling import Level, Tile
from .window import Forms, Window, by_layer

_FITTING, _DRAWING = 1, 2
_DRAWS_OF_PARAMETERS = 32
_FAR_MEMBERS = 32


def pack_fit(fit: SavedFit) -> tuple[dict, dict[str, np.ndarray]]:
    stored = fits_to_dataset([fit], VERSION, {})
    return {"attrs": stored.attrs}, {str(name): array.values for name, array in stored.items()}


def as_parcel(fit: SavedFit) -> Parcel:
    about, arrays = pack_fit(fit)
    return Parcel(digest(about, *arrays.values()), about, arrays)


def unpack_fit(parcel: Parcel) -> SavedFit:
    arrays = {k: ([f"{k}_{i}" for i in range(v.ndim)], v) for k, v in parcel.open().items()}
    [fit] = fits_from_dataset(xr.Dataset(arrays, attrs=parcel.about["attrs"]), None)
    assert fit
    return fit


def fit_tile(reader: Reader, shelf: Shelf, tile: Tile, forms: Forms) -> Parcel | None:
    """None if nothing in the window varies."""
    window = Window.load(reader, tile, forms)
    if parcel := shelf.find(key := window.key(VERSION, "fit")):
        return parcel
    layers = window.layers()
    if not any(np.ptp(layer[~np.isnan(layer)].tolist() or 0) for layer in layers):
        return None
    draws = min(_DRAWS_OF_PARAMETERS, reader.options.draws or _DRAWS_OF_PARAMETERS)
    options = window.options(_FITTING, draws=draws, ensemble=0, smooth=False)
    job = dataclasses.replace(window.job(window.scales(layers)), may_hold_out=False)
    job = with_model(job, options, None)
    problem = job.problem(options)
    found = predict(dataclasses.replace(problem, wanted=problem.wanted & False), no_progress)
    centre = dict(zip(reader.dims, tile.centre, strict=True))
    about, arrays = pack_fit(dataclasses.replace(job.remember(found), centre=centre))
    about |= {
        "report": vars(report(job, found, options.resolved_method)),
        "spikes": spike_shares(job),
    }
    return shelf.put(key, about, arrays)


def _pins(
    window: Window, level: Level, far_field: Sequence[tuple[Tile, Parcel | None]]
) -> tuple[np.ndarray, np.ndarray]:
    """The coarser level's means deep inside the window's holes, and NaN elsewhere.

    Also its members' departures at those cells.
    """
    tile, lines, layers = window.tile, window.reader.lines, window.layers()
    here, there = far_cells(tile, level)
    means, far = np.full(layers.shape, np.nan), blend(far_field, there)
    if far is None:
        return means, np.zeros((0, 0))
    axes = [1 + i for i, line in enumerate(lines) if line.kind == level.kind]
    # Nearer to an observation than this, the window knows more than the coarser level does.
    reach = max(DEEP, *(tile.spans[axis - 1].blend for axis in axes))
    is_deep = gap_depth(np, np.isnan(layers), axes) > reach  # type: ignore[arg-type]
    lattice = crossing(here)
    chosen = is_deep[lattice] & ~np.isnan(far["mean"])
    means[lattice] = np.where(chosen, far["mean"], np.nan)
    # A few members give the shapes of the errors, and all the draws gave their size.
    departures = far["members"][:, chosen]
    sizes = np.sqrt(np.mean(departures**2, 0))
    return means, departures * far["sd"][chosen] / np.maximum(sizes, np.finfo(np.float32).tiny)


def _as_piece(latent: Latent, tile: Tile, shift: np.ndarray, stretch: np.ndarray) -> Latent:
    """In the units of the forms, and only where the tile has weight."""
    own, piece = crossing(span.weights > 0 for span in tile.spans), {}
    for name, field in latent.items():
        field = field[own]
        field = field if name == "outlier" else stretch * field + shift * name.endswith("mean")
        is_rough = tile.level > 0 and name in ("members", "inherited")
        piece[name] = field.astype(np.float16 if is_rough else np.float32)
    return piece


def _has_same_sites(reader: Reader, tile: Tile, fit: SavedFit) -> bool:
    pairs = zip(reader.lines, tile.centre, strict=True)
    return all(line.kind != "image" or (fit.centre or {})[line.dim] == at for line, at in pairs)


def fill_tile(
    reader: Reader,
    shelf: Shelf,
    level: Level,
    tile: Tile,
    forms: Forms,
    donor: Parcel | None,
    far_field: Sequence[tuple[Tile, Parcel | None]],
) -> Parcel | None:
    """None if there is no fit or nothing to go on."""
    if donor is None:
        return None
    window, far_keys = Window.load(reader, tile, forms), [p and p.key for _, p in far_field]
    if parcel := shelf.find(key := window.key(VERSION, donor.key, far_keys)):
        return parcel
    fit, layers, (pins, departures) = (
        unpack_fit(donor),
        window.layers(),
        _pins(window, level, far_field),
    )
    is_pinned = ~np.isnan(pins)
    if np.isnan(layers).all() and not is_pinned.any():
        return None

    scales = window.scales(np.where(is_pinned, pins, layers), fit.design.scales)
    centres, spreads = (by_layer(forms, name, len(tile.spans)) for name in ("centres", "spreads"))
    shift = (by_layer(scales, "centres", len(tile.spans)) - centres) / spreads
    stretch = by_layer(scales, "spreads", len(tile.spans)) / spreads
    job, estimates = window.job(scales), None
    assert job.scene
    if is_pinned.any():
        order = job.scene.gather(
            np.where(is_pinned, np.cumsum(is_pinned).reshape(pins.shape) - 1, np.nan)
        )
        cells, means = ~np.isnan(order), job.scene.gather(rounded((pins - shift) / stretch))
        departures = departures / np.broadcast_to(stretch, pins.shape)[is_pinned]
        estimates = Estimates(cells, departures[:, order[cells].astype(int)])
        values = np.where(cells, means, job.scene.values)
        scene = dataclasses.replace(job.scene, values=values)
        job = dataclasses.replace(job, scene=scene, may_hold_out=False)

    given = reader.options
    assert job.scene
    job = with_model(job, given, fit.lent_to(job.scene, _has_same_sites(reader, tile, fit)))
    if estimates:
        units = np.broadcast_to(job.baseline.scale, estimates.cells.shape)[estimates.cells]
        estimates = estimates._replace(errors=estimates.errors / units)
    members = max(given.ensemble, _FAR_MEMBERS) if tile.level else given.ensemble
    draws = given.draws * given.chains if given.draws else None
    options = window.options(
        _DRAWING,
        method=given.resolved_method,
        draws=draws,
        chains=1,
        ensemble=members,
        smooth=given.smooth and not tile.level,
    )
    is_borrowed = fit.fingerprint != job.fingerprint
    problem = dataclasses.replace(
        job.problem(options), is_borrowed=is_borrowed, estimates=estimates
    )
    found = predict(problem, no_progress)
    latent = latent_fields(job, found)
    if estimates:
        latent["sd"][is_pinned] = np.sqrt(np.mean(departures**2, 0))
        if members:
            latent["inherited"][:, is_pinned] = departures[:members]
    piece = _as_piece(latent, tile, shift, stretch)
    return shelf.put(key, {"report": vars(report(job, found, "draws"))}, piece)
