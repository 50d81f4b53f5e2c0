"""Each region's mean by area, with the spread of that mean over joint draws."""

import dataclasses

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from ..interpret.companions import Files, on_grid
from ..names import is_latitude, is_x, is_y
from ..notes import Notes
from ..options import Options
from .dataset import Result

# The standard deviation then errs by about 7%.
_FEWEST_MEMBERS = 100


def _areas(labels: xr.DataArray, array: xr.DataArray) -> xr.DataArray:
    """In proportion. Stations count alike."""
    areas = xr.ones_like(labels, float)
    for dim in labels.dims:
        coordinate = array[dim]
        if dim not in array.coords or not (is_x(coordinate) or is_y(coordinate)):
            continue
        values = coordinate.values.astype(float)
        steps = np.diff(values)
        is_wrapped = np.ptp(np.sign(steps)) > 0
        widths = np.abs(np.gradient(np.unwrap(values, period=360) if is_wrapped else values))
        if is_latitude(coordinate):
            edges = np.radians(np.clip(values + np.outer([-0.5, 0.5], widths), -90, 90))
            widths = np.sin(edges[1]) - np.sin(edges[0])
        areas = areas * xr.Variable(dim, widths)
    return areas


@dataclasses.dataclass(frozen=True)
class Regions:
    """`areas` has a row for each label, and a column for each site along `dims`."""

    labels: np.ndarray
    dims: tuple
    areas: csr_array

    @classmethod
    def of(
        cls, dataset: xr.Dataset, files: Files, array: xr.DataArray, options: Options, notes: Notes
    ) -> "Regions":
        given = on_grid(dataset, files, array, options.regions, "--regions", notes).fillna(0)
        codes = given.values.ravel()
        if (codes % 1).any() or not codes.any():
            raise ValueError(
                "--regions must hold whole numbers, with 0 for the sites of no region."
            )
        if "region" in array.dims:
            raise ValueError("The data have a dimension called 'region'. Rename it for --regions.")
        sites = np.flatnonzero(codes)
        labels, rows = np.unique(codes[sites].astype(np.int64), return_inverse=True)
        areas = _areas(given, array).values.ravel()[sites]
        return cls(labels, given.dims, csr_array((areas, (rows, sites)), (len(labels), len(codes))))

    def _means(self, field: xr.DataArray) -> xr.DataArray:
        """Over the cells that have a value."""
        ordered = field.variable.transpose(*self.dims, ...)
        values = ordered.values.reshape(self.areas.shape[1], -1).astype(float)
        with np.errstate(invalid="ignore"):
            means = (self.areas @ np.nan_to_num(values)) / (self.areas @ np.isfinite(values))
        rest = slice(len(self.dims), None)
        return xr.DataArray(
            means.reshape(-1, *ordered.shape[rest]), dims=("region", *ordered.dims[rest])
        )

    def added_to(self, result: Result, options: Options) -> Result:
        """The result has enough members, and keeps as many as the options ask for."""
        dataset = result.dataset.drop_vars("region", errors="ignore")
        dataset = dataset.assign_coords(region=("region", self.labels, {"long_name": "region"}))
        for name in result.names:
            members = dataset[f"{name}_ensemble"]
            mean = self._means(dataset[name])
            squares = (self._means(members) - mean) ** 2
            units = {key: value for key, value in dataset[name].attrs.items() if key == "units"}
            label = f"the mean of {name} over each region"
            dataset[f"{name}_region"] = mean.assign_attrs(units, long_name=label)
            dataset[f"{name}_region_sd"] = (squares.mean(members.dims[:1]) ** 0.5).assign_attrs(
                units, long_name=f"standard deviation of {label}"
            )
        dataset = dataset.isel({members.dims[0]: slice(options.ensemble)})
        if not options.ensemble:
            dataset = dataset.drop_vars([f"{name}_ensemble" for name in result.names])
        return dataclasses.replace(result, dataset=dataset)


def with_members(options: Options) -> Options:
    if options.regions is None:
        return options
    return dataclasses.replace(options, ensemble=max(options.ensemble, _FEWEST_MEMBERS))
