"""Fitted models as versioned NetCDF. docs/files.md specifies the format.

Every stored name is spelled out here, so that no rename in the code can break an old file.
"""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._estimator.choices import Family
from ..._estimator.design import Design
from ..._estimator.fitted import FittedModel, Frame
from ..._estimator.scales import Scale
from ..._estimator.scene import Axis
from ..._estimator.structure.baseline import Baseline, DatedSeason
from ..._estimator.structure.drivers import Responses
from ..._estimator.structure.growth import Growth
from ..._estimator.structure.response import Response
from ..._estimator.structure.seasons import Season
from ..._inference.models.learned import Learned
from ..options import Options, as_list

FORMAT = 4

Entry = dict[str, Any]  # as JSON
Arrays = dict[str, np.ndarray]

# From each stored key to the field that holds it. A key that a file lacks has the field's default.
_SCALE = {
    "transform": "transform",
    "lower": "lower",
    "upper": "upper",
    "period": "period",
    "heading": "heading",
    "spreads": "spreads",
    "centres": "centres",
    "shift": "shift",
    "offset": "offset",
    "knee": "knee",
    "name": "name",
}
_DESIGN = {
    "model": "family",
    "scales": "scales",
    "step": "step",
    "kernel": "kernel",
    "loading_kernel": "loading_kernel",
    "ranks": "ranks",
    "trend": "trend",
    "covariates": "covariates",
    "components": "components",
    "periodic": "periodic",
    "site_scale": "site_scale",
    "step_scale": "step_scale",
    "unordered": "unordered",
    "outlier_scales": "outlier_scales",
    "layer_spreads": "layer_spreads",
    "finds_jumps": "finds_jumps",
    "finds_relations": "finds_relations",
    "learns_tails": "learns_tails",
    "drift": "drift",
}
_AXIS = {
    "name": "name",
    "origin": "origin",
    "unit": "unit",
    "units": "units",
    "is_time": "is_time",
    "periodic": "periodic",
    "is_labelled": "is_labelled",
    "is_dated": "is_dated",
    "epoch": "epoch",
}
_RESPONSE = {
    "centres": "centres",
    "spreads": "spreads",
    "vectors": "vectors",
    "coefficients": "coefficients",
    "root": "root",
    "log_variances": "log_variances",
}


class StoredFit(NamedTuple):
    """A model for each slice or fitted tile, or None, and the records that go with them."""

    models: list[FittedModel | None]
    records: dict[str, Any]


def _entry(record: Any, keys: Mapping[str, str]) -> Entry:
    """JSON has no infinities. They are the defaults."""
    values = {key: getattr(record, field) for key, field in keys.items()}
    return {k: v for k, v in values.items() if not (isinstance(v, float) and np.isinf(v))}


def _fields(entry: Entry, keys: Mapping[str, str]) -> dict[str, Any]:
    return {keys[key]: value for key, value in entry.items()}


def store_scale(scale: Scale) -> Entry:
    return _entry(scale, _SCALE)


def read_scale(entry: Entry) -> Scale:
    return Scale(**_fields(entry, _SCALE))


def _store_design(design: Design) -> Entry:
    return _entry(design, _DESIGN) | {"scales": list(map(store_scale, design.scales))}


def _read_design(entry: Entry, version: int) -> Design:
    if version == 1:
        scale = {"transform": entry.pop("transform"), "spreads": [entry.pop("spread")]}
        entry |= {"scales": [scale], "unordered": [], "outlier_scales": []}
    entry["scales"] = list(map(read_scale, entry["scales"]))
    entry["model"] = Family(entry["model"])
    return Design(**_fields(entry, _DESIGN))


def _store_links(links: Learned, arrays: Arrays) -> list[int]:
    parts = [links.roots.real] if links.axes == (0,) else [links.roots.real, links.roots.imag]
    arrays["link_roots"] = np.stack(parts)
    arrays["link_weights"] = links.weights
    arrays["link_bands"] = links.bands
    return list(links.axes)


def _read_links(axes: list[int], arrays: Arrays) -> Learned:
    parts = arrays["link_roots"]
    roots = np.tensordot([1, 1j][: len(parts)], parts, 1)
    steps = len(arrays["axis0"])
    return Learned(roots, arrays["link_weights"], arrays["link_bands"], tuple(axes), steps)


def _store_season(dated: DatedSeason, arrays: Arrays) -> Entry:
    season = dated.season
    arrays["season_frequencies"] = season.frequencies
    arrays["season_coefficients"] = season.coefficients
    arrays["season_log_scales"] = season.log_scales
    return {
        "periods": season.periods,
        "start": dated.start,
        "unit": dated.unit,
        "shape": dated.shape,
    }


def _read_season(entry: Entry, arrays: Arrays) -> DatedSeason:
    season = Season(
        periods=entry["periods"],
        frequencies=arrays["season_frequencies"],
        coefficients=arrays["season_coefficients"],
        log_scales=arrays["season_log_scales"],
    )
    return DatedSeason(season, entry["start"], entry["unit"], tuple(entry["shape"]))


def _store_responses(responses: Responses, arrays: Arrays) -> list[bool]:
    for number, response in enumerate(responses):
        for key, field in _RESPONSE.items() if response else ():
            arrays[f"response{number}_{key}"] = getattr(response, field)
    return list(map(bool, responses))


def _read_responses(are_curved: list[bool], arrays: Arrays) -> Responses:
    return [
        Response(**{field: arrays[f"response{number}_{key}"] for key, field in _RESPONSE.items()})
        if is_curved
        else None
        for number, is_curved in enumerate(are_curved)
    ]


def _store_frame(frame: Frame, arrays: Arrays) -> Entry:
    for number, axis in enumerate(frame.axes):
        arrays[f"frame_positions{number}"] = axis.positions
        arrays[f"frame_places{number}"] = axis.places
    arrays["frame_mean"] = np.asarray(frame.units.mean)
    arrays["frame_scale"] = np.asarray(frame.units.scale)
    arrays["frame_scaled_steps"] = frame.scaled_steps.astype(np.int8)
    if frame.regressors is not None:
        arrays["frame_regressors"] = frame.regressors
    return {"axes": [_entry(axis, _AXIS) for axis in frame.axes], "order": frame.user_order}


def _read_frame(entry: Entry, arrays: Arrays) -> Frame:
    axes = [
        Axis(
            positions=arrays[f"frame_positions{number}"],
            places=arrays[f"frame_places{number}"],
            **_fields(axis, _AXIS),
        )
        for number, axis in enumerate(entry["axes"])
    ]
    return Frame(
        axes=tuple(axes),
        user_order=tuple(entry["order"]),
        units=Baseline(arrays["frame_mean"], arrays["frame_scale"]),
        scaled_steps=arrays["frame_scaled_steps"] == 1,
        regressors=arrays.get("frame_regressors"),
    )


def _store(fit: FittedModel) -> tuple[Entry, Arrays]:
    arrays = {f"axis{i}": grid for i, grid in enumerate(fit.grid.values())} | fit.parameters
    entry = {
        "design": _store_design(fit.design),
        "axes": list(fit.grid),
        "fingerprint": fit.fingerprint,
        "parameters": list(fit.parameters),
        "link_axes": fit.links and _store_links(fit.links, arrays),
        "centre": fit.centre,
        "season": fit.season and _store_season(fit.season, arrays),
        "calibrates_layers": fit.calibrates_layers,
        "frame": fit.frame and _store_frame(fit.frame, arrays),
        "responses": _store_responses(fit.responses, arrays),
        "growth": fit.growth and {"slopes": fit.growth.slopes, "errors": fit.growth.errors},
        "applies_to": fit.applies_to,
    }
    return entry, arrays


def _read(entry: Entry, arrays: Arrays, version: int) -> FittedModel:
    growth = entry.get("growth")
    return FittedModel(
        design=_read_design(entry["design"], version),
        grid={name: arrays[f"axis{i}"] for i, name in enumerate(entry["axes"])},
        fingerprint=entry["fingerprint"],
        parameters={name: arrays[name] for name in entry["parameters"]},
        links=_read_links(entry["link_axes"], arrays) if entry.get("link_axes") else None,
        centre=entry.get("centre"),
        season=_read_season(entry["season"], arrays) if entry.get("season") else None,
        calibrates_layers=entry.get("calibrates_layers", bool(version >= 3)),
        frame=_read_frame(entry["frame"], arrays) if entry.get("frame") else None,
        responses=_read_responses(entry.get("responses", []), arrays),
        growth=Growth(growth["slopes"], growth["errors"]) if growth else None,
    )


def fits_to_dataset(
    fits: Sequence[FittedModel | None], version: str, records: dict[str, Any]
) -> xr.Dataset:
    """A fit for each `--each` slice or fitted tile, or None. Each record becomes an attribute."""
    variables = {}
    entries = []
    for number, fit in enumerate(fits):
        entry, arrays = (None, {}) if fit is None else _store(fit)
        entries.append(entry)
        for name, values in arrays.items():
            key = f"slice{number}_{name}"
            variables[key] = [f"{key}_{i}" for i in range(values.ndim)], values
    return xr.Dataset(variables).assign_attrs(
        golfjax_fit_format=FORMAT,
        golfjax_version=version,
        slices=json.dumps(entries),
        **{name: json.dumps(record) for name, record in records.items()},
    )


def records_of(dataset: xr.Dataset) -> dict[str, Any]:
    """With the defaults of the formats that had none."""
    names = dataset.attrs.keys() & {"choices", "scattered", "tiling"}
    return {"choices": {"error": "none"}} | {n: json.loads(dataset.attrs[n]) for n in sorted(names)}


def fits_from_dataset(dataset: xr.Dataset, name: str | None) -> list[FittedModel | None]:
    version = dataset.attrs.get("golfjax_fit_format")
    if version is None:
        raise ValueError(f"{name} is not a saved fit. Make one with --save-fit.")
    if version not in range(1, FORMAT + 1):
        raise ValueError(f"{name} is a fit of format {version}. Upgrade golfjax to read it.")
    arrays: dict[str, Arrays] = {}
    for key, variable in dataset.variables.items():
        part, _, own = str(key).partition("_")
        arrays.setdefault(part, {})[own] = variable.values
    try:
        entries = enumerate(json.loads(dataset.attrs["slices"]))
        return [entry and _read(entry, arrays[f"slice{i}"], version) for i, entry in entries]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The fit {name} is damaged ({error!r}). Save it again.") from error


def with_saved_choices(options: Options, stored: xr.Dataset | None) -> Options:
    """Errors and flags are read as they were for the fit, unless the options say otherwise."""
    if stored is None:
        return options
    fits = list(filter(None, fits_from_dataset(stored, options.fit_name)))
    has_outliers = any(fit.design.outlier_scales for fit in fits)
    if options.outliers and not has_outliers:
        raise ValueError("The fit was made without --outliers. Drop that option or --fit.")
    choices = records_of(stored)["choices"]
    if options.monotone is not None:
        raise ValueError("A saved fit already fixes --monotone. Drop that option or --fit.")
    unset = {name: value for name, value in choices.items() if getattr(options, name) is None}
    if any(text.endswith("True") for text in as_list(unset.get("error"))):
        raise ValueError("The fit was made with an array of errors. Pass one, or --error none.")
    return dataclasses.replace(options, outliers=has_outliers, **unset)
