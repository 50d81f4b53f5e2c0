"""Does drift between neighbouring steps help? Judged inside the training cells alone.

A shift along a periodic axis rotates each sine and cosine pair of factors, which is orthogonal,
so the likelihood stays exact. The site axes are padded by a fifth to make them periodic. Images
get a sloping mean in both arms, because a gradient cannot wrap around.
"""

import dataclasses
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array
from matplotlib import cbook
from numpyro.distributions import Normal

import golfjax
from golfjax._core.loadings import Loadings
from golfjax._core.pytree import pytree
from golfjax._filling.request import read_request
from golfjax._filling.scene import Scene, arrange
from golfjax._filling.scores import point_scores
from golfjax._filling.validate import hide_like_own_gaps
from golfjax._inference.map.fit import search_for
from golfjax._inference.models.pooled import PooledModel

from .common import parser, print_table
from .datasets import VARIABLES, load


@pytree
class DriftingLoadings(Loadings):
    cosines: tuple[Array, ...]
    sines: tuple[Array, ...]

    def _rotate(self, factors: Array, sign: int) -> Array:
        for axis, (cos, sin) in enumerate(zip(self.cosines, self.sines, strict=True), 1):
            index = np.arange(cos.shape[1])
            side = (
                np.where(index % 2, 1, -1) * (index > 0) * ((index < index[-1]) | (index % 2 == 0))
            )
            shape = [len(cos)] + [-1 if i == axis else 1 for i in range(1, factors.ndim)]
            own, other = jnp.where(side == 0, 1, cos), sign * sin * side.astype(sin.dtype)
            factors = own.reshape(shape) * factors + other.reshape(shape) * factors.take(
                index + side, axis
            )
        return factors

    def project(self, field: Array) -> Array:
        return self._rotate(Loadings.project(self, field), 1)

    def expand(self, factors: Array) -> Array:
        return Loadings.expand(self, self._rotate(factors, -1))

    def leading(self, ranks: Sequence[int]) -> Loadings:
        parts = self.matrices, self.cosines, self.sines
        return DriftingLoadings(*(Loadings(part).leading(ranks).matrices for part in parts))


@pytree
class DriftingModel(PooledModel):
    def _process(self) -> golfjax.GOLF:
        process = PooledModel._process(self)
        covariance, mean = process._unbatched()
        speeds = self._sample("drift", Normal(0, 1).expand((len(self._ranks),)))
        steps = self._inputs.values - self._inputs.values.mean()
        angles = [
            speeds[i] * steps * 2 * np.pi * (np.arange(1, n + 1) // 2) / n
            for i, n in enumerate(self._ranks)
        ]
        loadings = DriftingLoadings(
            covariance.loadings.matrices, tuple(map(jnp.cos, angles)), tuple(map(jnp.sin, angles))
        )
        process._parts = dataclasses.replace(covariance, loadings=loadings), mean
        return process

    def _initial_parameters(self, y: Array) -> dict:
        return PooledModel._initial_parameters(self, y) | {"drift": jnp.zeros(len(self._ranks))}


def conditional_mean(scene: Scene, values: np.ndarray, drift: bool) -> np.ndarray:
    centre, spread = np.nanmean(values), np.nanstd(values)
    padding = [(0, 0), *((0, drift * (size // 5)) for size in values.shape[1:])]
    y = np.pad((values - centre) / spread, padding, constant_values=np.nan)
    plane = np.stack(
        np.meshgrid(*(np.linspace(-1, 1, size) for size in y.shape), indexing="ij"), -1
    )
    model = golfjax.models.pooled(
        scene.axes[0].positions,
        [np.arange(size) for size in y.shape[1:]],
        periodic=range(y.ndim - 1) if drift else (),
        trend=None if scene.is_stack else golfjax.models.Trend(shared=plane),
    )
    model = DriftingModel(**vars(model)) if drift else model
    search, _ = search_for(
        model._bind(y),
        model.initial_values(y),
        jax.random.key(0),
        True,
        tuple(model._mean.site_shapes),
    )
    search.position = search.layout.flatten(search.run(None, 0, 20, anneal=True)._free)
    search.refill(randomness=0.0)
    return centre + spread * np.asarray(search.drawn["y_filled"])[tuple(map(slice, values.shape))]


def rows(names: list[str], folder: Path, quick: bool) -> Iterator[dict]:
    for name in names:
        if name == "jacksboro":
            grid = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
            request = read_request(xr.DataArray(grid[:24, :30] if quick else grid[:240, :300]))
        else:
            data = load(name, folder, quick)[0]
            request = read_request(data, VARIABLES[name], "mask" if "mask" in data else None)
        scene = arrange(request.array, request.keep)
        hidden = hide_like_own_gaps(scene, 0.25, np.random.default_rng(0))
        for drift in (False, True):
            started = time.perf_counter()
            mean = conditional_mean(scene, np.where(hidden, np.nan, scene.values), drift)
            scores = point_scores(scene.values[hidden], mean[hidden])
            yield {
                "data": name,
                "drift": drift,
                "rmse": scores["rmse"],
                "mae": scores["mae"],
                "seconds": round(time.perf_counter() - started),
            }


def main() -> None:
    options = parser(__doc__)
    usual = ["heaton", "heaton_simulated", "jacksboro", "noaa", "petersburg"]
    options.add_argument("--sets", nargs="+", choices=[*VARIABLES, "jacksboro"], default=usual)
    given = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_table(rows(given.sets, given.data, given.quick))


if __name__ == "__main__":
    main()
