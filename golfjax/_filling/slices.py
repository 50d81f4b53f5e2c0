"""Filling each slice of a request, and putting the answers back in the user's layout."""

import itertools
from collections.abc import Sequence

import jax
import numpy as np
from tqdm import tqdm

from .design import choose_design
from .estimation import estimate
from .options import Options
from .report import Report, layout_notes
from .request import Request
from .result import blank_fields, predictive_summaries
from .saved_fit import SavedFit, remember
from .scene import Scene, arrange


def _fill_scene(
    scene: Scene,
    options: Options,
    saved: SavedFit | None,
    must_fit: bool,
    report: Report,
    bar: tqdm,
) -> tuple[dict[str, np.ndarray], SavedFit | None]:
    """The wanted cells of each output field, and the fit that gave them."""
    values = scene.values
    constant = np.nanmin(values) if np.nanmin(values) == np.nanmax(values) else None
    if constant is not None or not (must_fit or scene.wanted.any()):
        if scene.wanted.any():
            report.warn(
                f"Every observation is {constant:g}, so the gaps get that value.", UserWarning
            )
        level = np.full(scene.wanted.sum(), constant, float)
        cells = predictive_summaries(level, 0 * level, options.level, None)
        return cells | {"_ensemble": np.tile(level, (options.ensemble, 1))}, None
    transform = saved.design.transform if saved else options.transform
    if transform == "log":
        if (values <= 0).any():
            raise ValueError(
                f"--transform log needs positive data, but {(values <= 0).sum()} cells are zero or "
                "less. Add an offset, mark them with --nodata, or drop the transform."
            )
        values = np.log(values)
    design = saved.design if saved else choose_design(scene, values, options)
    parameters = saved.parameters_for(scene) if saved else None
    with jax.enable_x64(True):
        found = estimate(scene, values, design, options, parameters, bar)
    report.add(design.describe(scene), "saved fit" if saved else options.method, found)
    cells = predictive_summaries(found.moments.mean, found.moments.sd, options.level, transform)
    cells["_ensemble"] = np.exp(found.ensemble) if transform == "log" else found.ensemble
    return cells, remember(scene, design, found.parameters)


def fill_slices(
    request: Request,
    options: Options,
    saved: Sequence[SavedFit | None] | None,
    must_fit: bool,
    report: Report,
    quiet: bool,
) -> tuple[dict[str, np.ndarray], list[SavedFit | None]]:
    array, slices = request.array, request.slices()
    if saved is not None and len(saved) != len(slices):
        raise ValueError(
            f"The fit has {len(saved)} slices, not {len(slices)}. Use the same --each."
        )
    fields = blank_fields(array.values, options.ensemble)
    fits: list[SavedFit | None] = []
    for (label, index), fit in zip(slices, saved or itertools.repeat(None), strict=False):
        part, keep = array[index], request.keep[index]
        report.begin(label)
        if not part.count():
            if keep.any():
                report.warn("There are no observations, so this slice stays missing.", UserWarning)
            fits.append(None)
            continue
        if saved is not None and fit is None:
            raise ValueError(f"The fit has no model for {label or 'these data'}. Drop --fit.")
        covariates = {name: field[index] for name, field in request.covariates.items()}
        layout = fit or options
        scene = arrange(
            part,
            keep,
            covariates,
            periodic=layout.periodic,
            along=layout.along,
        )
        report.lines += layout_notes(part, keep, scene)
        with tqdm(disable=quiet, leave=False, unit=" steps", mininterval=0.5) as bar:
            cells, fit = _fill_scene(scene, options, fit, must_fit, report, bar)
        fits.append(fit)
        gaps = keep & np.isnan(part.values)
        for suffix, field in fields.items():
            layers = field[(slice(None), *index)] if suffix == "_ensemble" else field[index][None]
            for layer, found in zip(layers, np.atleast_2d(cells[suffix]), strict=True):
                lattice = scene.values * (suffix != "_sd")
                lattice[scene.wanted] = found
                layer[gaps] = scene.restore(lattice)[gaps]
    return fields, fits
