"""Fits stored by each release. The fixtures are never regenerated."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from marks import slow
from scenes import quick_fill

import golfjax

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.parametrize("name", ["image", "independent", *slow("three_kernels", "cube")])
def test_fits_of_format_1_still_give_their_results(name):
    scene = xr.load_dataset(FIXTURES / f"format1_{name}_scene.nc")
    covariate = "height" if "height" in scene else None
    result = quick_fill(
        scene, var="gappy", covariate=covariate, fit=FIXTURES / f"format1_{name}.nc", draws=200
    )
    assert (np.abs(result.gappy - scene.expected) <= 0.1 * scene.expected_sd).all()
    assert float(result.gappy_sd.sum() / scene.expected_sd.sum()) == pytest.approx(1, abs=0.05)


QUICK = ["format2_dates", "format3_season"]
SLOW = [f"format2_{name}" for name in ("measurements", "stations", "tiles")]
SLOW += [f"format3_{name}" for name in ("total", "layers")]


@pytest.mark.parametrize(
    "path",
    sorted(set(FIXTURES.glob("*.nc")) - set(FIXTURES.glob("*_scene.nc"))),
    ids=lambda p: p.stem,
)
def test_every_stored_value_survives_loading_and_saving(path, tmp_path):
    golfjax.Fit.load(path).save(tmp_path / "again.nc")
    old, new = xr.load_dataset(path), xr.load_dataset(tmp_path / "again.nc")
    xr.testing.assert_equal(new[list(old)], old)
    assert new.attrs.get("scattered") == old.attrs.get("scattered")
    for before, after in zip(json.loads(old.slices), json.loads(new.slices), strict=True):
        if before is None:
            assert after is None
            continue
        design = before.pop("design")
        if old.golfjax_fit_format == 1:
            design["scales"] = [
                {"transform": design.pop("transform"), "spreads": [design.pop("spread")]}
            ]
        for scale, again in zip(design.pop("scales"), after["design"]["scales"], strict=True):
            assert scale.items() <= again.items()
        assert design.items() <= after["design"].items()
        before.pop("applies_to", None)
        assert before.items() <= after.items()
        assert after["calibrates_layers"] == (old.golfjax_fit_format >= 3)


@pytest.mark.parametrize("name", [*QUICK, *slow(*SLOW)])
def test_fits_of_later_formats_still_give_their_results(name):
    scene = xr.load_dataset(FIXTURES / f"{name}_scene.nc")
    names = [v for v in scene if f"{v}_expected" in scene]
    result = quick_fill(scene, var=names, fit=FIXTURES / f"{name}.nc", draws=200)
    for v in names:
        gaps = scene[v].isnull().values
        change, sd = (result[v] - scene[f"{v}_expected"]).values, scene[f"{v}_expected_sd"].values
        # The fixture of rain is one noisy chain. At other seeds, the release that made it is off by
        # up to 0.2 in the mean and 0.24 in the spread.
        in_mean, in_spread = (0.25, 0.25) if v == "rain" else (0.15, 0.08)
        assert np.linalg.norm(change[gaps]) < in_mean * np.linalg.norm(sd[gaps])
        assert float(result[f"{v}_sd"].sum()) / sd.sum() == pytest.approx(1, abs=in_spread)


FOURTH = ["response", "drift", "shares", "growth", "points", "tiles"]


@pytest.mark.parametrize("name", ["amounts", *slow(*FOURTH)])
def test_fits_of_format_4_still_give_their_results(name):
    with xr.open_datatree(FIXTURES / f"format4_{name}_scene.nc") as tree:
        scene, expected = (tree[part].to_dataset().load() for part in ("scene", "expected"))
    options = json.loads(expected.options)
    data = scene.to_dataframe().reset_index(drop=True) if name == "points" else scene
    fit = golfjax.Fit.load(FIXTURES / f"format4_{name}.nc")
    result = fit.fill(data, quiet=True, seed=1, **options)
    for v in options["var"]:
        sd = expected[f"{v}_sd"].values
        assert np.linalg.norm((result[v] - expected[v]).values) < 0.05 * np.linalg.norm(sd)
        # The spread is calibrated again, on other held-out cells.
        assert float(result[f"{v}_sd"].sum()) / sd.sum() == pytest.approx(1, abs=0.25)


def test_a_fit_of_format_4_still_gives_its_process():
    expected = xr.load_dataset(FIXTURES / "format4_amounts_scene.nc", group="expected")
    process = golfjax.Fit.load(FIXTURES / "format4_amounts.nc").process()
    np.testing.assert_allclose(process.mean, expected.process_mean, rtol=1e-6)
    assert process.log_prob(expected.process_draw.values) == pytest.approx(expected.log_prob)
