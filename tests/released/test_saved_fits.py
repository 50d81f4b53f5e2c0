"""Fits stored by each release. The fixtures are never regenerated."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scenes import quick_fill

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("name", ["image", "three_kernels", "cube", "independent"])
def test_fits_of_format_1_still_give_their_results(name):
    scene = xr.load_dataset(FIXTURES / f"format1_{name}_scene.nc")
    covariate = "height" if "height" in scene else None
    result = quick_fill(
        scene, var="gappy", covariate=covariate, fit=FIXTURES / f"format1_{name}.nc", draws=200
    )
    assert (np.abs(result.gappy - scene.expected) <= 0.1 * scene.expected_sd).all()
    assert float(result.gappy_sd.sum() / scene.expected_sd.sum()) == pytest.approx(1, abs=0.05)
