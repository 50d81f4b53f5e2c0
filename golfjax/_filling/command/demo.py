"""`golfjax demo`: real terrain, cloud-shaped gaps, and the scores of their fill."""

import numpy as np
import xarray as xr
from matplotlib import cbook

from ..fill import fill
from ..options import PathLike
from ..plan.arrange import arrange
from ..validation.hiding import clouds
from ..validation.interpolation import interpolations
from ..validation.scores import point_scores, score_fill


def demo(plot: PathLike, *, overwrite: bool, seed: int) -> None:
    with cbook.get_sample_data("jacksboro_fault_dem.npz") as sample:  # type: ignore[union-attr]
        elevation = sample["elevation"][:140, :180].astype(float)  # type: ignore[index]
    hidden = clouds(elevation.shape, 0.25, np.random.default_rng(seed))
    gappy = xr.DataArray(
        np.where(hidden, np.nan, elevation), dims=("row", "column"), name="elevation"
    )
    print("Hiding a quarter of the Jacksboro fault elevation grid (USGS, shipped with matplotlib).")
    filled = fill(
        gappy.assign_attrs(units="m"),
        seed=seed,
        plot=plot,
        overwrite=overwrite,
    )
    ours = score_fill(filled, "elevation", np.where(hidden, elevation, np.nan))
    scene = arrange(gappy)
    linear = point_scores(elevation[hidden], scene.restore(interpolations(scene)["linear"])[hidden])
    print(
        f"golfjax:              RMSE {ours['rmse']:.1f} m, MAE {ours['mae']:.1f} m; "
        f"95% intervals cover {ours['coverage']:.1%} of the hidden cells\n"
        f"linear interpolation: RMSE {linear['rmse']:.1f} m, MAE {linear['mae']:.1f} m\n"
        f"Wrote {plot}."
    )
