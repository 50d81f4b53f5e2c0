"""Small scenes that many tests share, so that they also share compiled programs."""

import functools
import warnings

import netCDF4
import numpy as np
import rasterio
import xarray as xr
from scipy.ndimage import gaussian_filter

import golfjax
from golfjax._estimator.estimate import estimate
from golfjax._estimator.problem import no_progress
from golfjax._filling.command import cli
from golfjax._filling.interpret.observations import interpret, open_input
from golfjax._filling.options import Options
from golfjax._filling.read.source import read
from golfjax._inference.imputer import Imputer
from golfjax._solvers.iterative.solver import ConjugateGradients
from golfjax._solvers.measurement import ErrorModel, Measurement

QUICK = {"method": "map", "draws": 8, "quiet": True}
QUICK_FLAGS = ["--method", "map", "--draws", "8"]


def _image():
    rng = np.random.default_rng(0)
    lat, lon = 40 + 0.1 * np.arange(12), 10 + 0.1 * np.arange(15)
    values = 280 + 3 * np.sin(3 * lat[:, None]) * np.cos(2 * lon) + 0.1 * rng.normal(size=(12, 15))
    # Multiples of 1/64 survive float32, text and packing unchanged.
    return xr.DataArray(
        np.round(values * 64) / 64, {"lat": lat, "lon": lon}, name="sst", attrs={"units": "K"}
    )


TRUTH = _image()
GAPS = np.random.default_rng(1).uniform(size=TRUTH.shape) < 0.1
GAPS[4:8, 5:9] = True
IMAGE = TRUTH.where(~GAPS)


def smooth_field(shape, rng, width=1.5):
    """Of unit variance, with a little noise."""
    field = gaussian_filter(rng.normal(size=shape), width)
    return field / field.std() + 0.03 * rng.normal(size=shape)


TERRAIN = xr.DataArray(
    smooth_field((44, 60), np.random.default_rng(2), 2),
    {"y": np.arange(44.0)[::-1], "x": np.arange(60.0)},
    name="z",
)
VOIDS = smooth_field(TERRAIN.shape, np.random.default_rng(3)) > 1


def rmse(found, truth, cells):
    return np.sqrt(np.mean((np.asarray(found) - np.asarray(truth))[cells] ** 2))


def observed(data, **options):
    chosen = Options(**options)
    return interpret(open_input(read(data, chosen), chosen), chosen)


def quick_fill(data, **options):
    with warnings.catch_warnings(action="ignore", category=golfjax.ConvergenceWarning):
        return golfjax.fill(data, **QUICK | options)


@functools.cache
def clean_result():
    return quick_fill(IMAGE)


def command(*arguments):
    return cli.run(list(map(str, arguments)))


def fill_file(source, output, *flags):
    assert command("fill", source, "-o", output, *QUICK_FLAGS, *flags) == 0
    return output


def write_raw(path, stored, fill=None, form="NETCDF4", **attrs):
    """A file whose variable `v` has exactly these bytes and attributes."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        dims = [file.createDimension(f"d{i}", size).name for i, size in enumerate(stored.shape)]
        variable = file.createVariable("v", stored.dtype, dims, fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attrs)
        variable[:] = stored
    return path


def write_tiff(path, bands, **profile):
    """The open file, for more to be said about its bands."""
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(30, 0, 4e5, 0, -30, 5e6)}
    file = rasterio.open(path, "w", dtype=bands.dtype, **shape, **place | profile)
    file.write(bands)
    return file


def predict(problem):
    return estimate(problem, no_progress).predict(no_progress)


def iterative_imputer(model, y, steps=None):
    """Any more `steps` only pad the shape."""
    measurement = Measurement(y, ErrorModel())
    pattern = measurement.pattern(padding=(steps or len(y)) - len(y))
    padded = np.pad(y, [(0, pattern.padding), (0, 0)], constant_values=9)
    return Imputer(model.bind(padded), measurement, pattern, ConjugateGradients.of(pattern))
