"""The geometry of tiles, and the arithmetic that joins them. Nothing here is fitted."""

import itertools

import dense
import numpy as np
import pytest
import xarray as xr
from scenes import observed, predict

import golfjax
from golfjax._estimator.geometry import Geometry
from golfjax._estimator.problem import Estimates, Problem, Sampling, no_progress
from golfjax._filling.interpret.observations import open_input
from golfjax._filling.notes import Notes
from golfjax._filling.options import Options
from golfjax._filling.read.source import read
from golfjax._filling.tiles import dimensions
from golfjax._filling.tiles.assignment import lay_out
from golfjax._filling.tiles.blend import blend
from golfjax._filling.tiles.checkpoints import Checkpoint, checkpoints_beside
from golfjax._filling.tiles.engine import Engine
from golfjax._filling.tiles.reader import open_reader
from golfjax._filling.tiles.sizes import choose_chunkings
from golfjax._filling.tiles.survey import survey_grid
from golfjax._filling.tiles.thinning import load_window
from golfjax._filling.tiles.tiling import Chunking, Resolution, Tile, levels, windows


def surveyed(data, **options):
    chosen, notes = Options(**options), Notes()
    reader = open_reader(open_input(read(data, chosen), chosen), chosen)
    return *survey_grid(reader, Engine(1, no_progress, ""), notes), notes


@pytest.mark.parametrize("periodic", [False, True])
def test_weights_add_up_to_one_and_vanish_at_every_cut_edge(periodic):
    rng = np.random.default_rng(0)
    for _ in range(300):
        halo = int(rng.choice([8, 16, 64]))
        size, chunking = int(rng.integers(2, 900)), Chunking(int(rng.integers(2 * halo, 300)), halo)
        spans, total = windows(size, chunking, periodic), np.zeros(size)
        for span in spans:
            total[span.cells] += span.weights
            assert span.length == spans[0].length <= chunking.side + 2 * halo
            if spans[1:] and (periodic or span.start > 0):
                assert not span.weights[: halo // 2 - 1].any()
        np.testing.assert_allclose(total, 1)
        cells, level = rng.integers(size, size=2), Resolution(0, (1,), [spans], None, (False,))
        weighty = [i for i, span in enumerate(spans) if np.isin(cells, span.own_cells).any()]
        assert [tile.place[0] for tile in level.covering([cells])] == weighty


def test_blended_members_keep_their_variance_and_what_they_share():
    rng, shared = np.random.default_rng(0), np.linspace(-1, 1, 4000)[:, None, None]
    tiles = {}
    for i, span in enumerate(windows(100, Chunking(32, 8), True)):
        cells = span.own_cells
        arrays = {"mean": 1.0 * cells[None], "members": rng.normal(size=(4000, 1, len(cells)))}
        arrays["inherited"] = 3 * shared + 0 * cells
        tiles[Tile(0, (i,), (span,), (1,))] = Checkpoint("", {}, arrays)
    latent = blend(tiles, [np.arange(100)[::-1]])
    np.testing.assert_allclose(latent["mean"][0], np.arange(100)[::-1], atol=1e-9)
    np.testing.assert_allclose((latent["members"] - 3 * shared).std(0), 1, rtol=5 / np.sqrt(8000))


def test_the_errors_of_estimates_pass_on_as_the_dense_weights_say(monkeypatch):
    # These data do not obey the model, so its spread would be calibrated.
    monkeypatch.setattr(
        f"{'golfjax._estimator.estimate'}.roughness", lambda _, seen, *rest: 1.0 + 0 * seen
    )
    rng, inputs = np.random.default_rng(0), np.arange(8.0)
    gaps = rng.uniform(size=(8, 5)) < 0.4
    y, cells = np.where(gaps, np.nan, rng.normal(size=gaps.shape)), ~gaps & (inputs < 3)[:, None]
    model = golfjax.models.pooled(inputs, [np.arange(5.0)])
    values = {k: np.asarray(v) for k, v in model.initial_values(y).items() if k != "y_filled"}
    parts = model.process(values)._unbatched()[0]
    matrix = dense.covariance(parts.loadings.matrices, parts.kernel, inputs, parts.noise_variance)
    errors, changes = 3 * rng.normal(size=(4, cells.sum())), np.zeros((4, 8, 5))
    changes[:, cells], changes[:, gaps] = errors, np.nan
    expected = np.array([dense.condition_gaps(matrix, change)[0] for change in changes])
    given = {name: value[None] for name, value in values.items()}
    problem = Problem(
        model,
        y,
        gaps,
        Geometry(False, {}),
        Sampling(draws=800, ensemble=4),
        parameters=given,
        estimates=Estimates(cells, errors),
    )
    found = predict(problem)
    np.testing.assert_allclose(found.inherited, expected, atol=0.02)
    variances = np.diag(dense.condition_gaps(matrix, y)[1]) + np.mean(expected**2, 0)
    np.testing.assert_allclose(found.marginals.sd, np.sqrt(variances), rtol=5 / 40)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mask": "observed"},
        {"max_gap": 2},
        {"max_gap": "2D"},
        {"mask": "sea", "quality": "qc=1"},
    ],
    ids=str,
)
def test_blocks_are_read_as_the_whole_is(options, monkeypatch):
    monkeypatch.setattr(dimensions, "_BLOCK_CELLS", 3000)
    rng, days = np.random.default_rng(0), np.arange("2020-01-01", "2020-01-21", dtype="M8[D]")
    coords = {
        "time": days.astype("M8[ns]"),
        "lat": np.arange(40, 10, -1.0),
        "lon": np.arange(0, 360, 15.0),
    }
    values = np.where(rng.uniform(size=(20, 30, 24)) < 0.8, np.nan, rng.uniform(0, 9, (20, 30, 24)))
    values[3, 4, 5] = 5000
    rain = xr.DataArray(values, coords, attrs={"units": "mm", "valid_max": 100.0})
    data = xr.Dataset(
        {"v": rain, "sea": rain.lat > 14, "qc": (rain.dims, rng.integers(2, size=rain.shape))}
    )
    whole, (reader, survey, notes) = (
        observed(data, var="v", **options),
        surveyed(data, var="v", **options),
    )
    blocks, [expected] = dimensions.all_blocks(reader.dimensions), whole.quantities
    assert len(blocks) > 4
    for block in blocks:
        [found] = reader.block(block)
        np.testing.assert_array_equal(found.array, expected.array[block])
        np.testing.assert_array_equal(found.keep, expected.keep[block])
        assert found.bounds == expected.bounds == (0, np.inf)
    assert sorted(notes.lines) == sorted(whole.notes.lines)
    assert sum(survey.gaps.values()) == np.sum(expected.keep & expected.array.isnull().values)
    assert survey.unseen_sites == np.sum(expected.keep.any(0) & (expected.array.count("time") == 0))


def test_the_work_follows_the_gaps():
    values = np.random.default_rng(0).normal(size=(1100, 1100))
    values[[100, 500, 900], [900, 100, 500]] = np.nan
    reader, survey, _ = surveyed(values)
    layout = lay_out(
        reader.dimensions, survey, choose_chunkings(reader.dimensions, survey, 1, None), False
    )
    assert sum(np.prod(tile.shape) for tile in layout.tiles) < values.size / 50
    assert not any(assignment.far_field for assignment in layout.tiles.values())


def test_a_thinned_copy_keeps_an_island_and_its_covariate():
    values = np.random.default_rng(0).normal(size=(100, 100))
    values[20:80, 20:80], values[41, 51] = np.nan, 7
    reader = surveyed(values, covariate=np.nan_to_num(2 * values), error=0.5)[0]
    coarse = next(itertools.islice(levels(reader.dimensions, {"image": Chunking(32, 8)}), 1, None))
    [quantity], covariates = load_window(reader, coarse.tile((0, 0)))
    assert quantity.array[10, 13] == 7
    assert (quantity.error[10, 13], *(field[10, 13] for field in covariates.values())) == (0.5, 14)
    np.testing.assert_array_equal(quantity.array[:5], values[:20:4, ::4])


@pytest.fixture
def checkpoints(tmp_path):
    with checkpoints_beside(tmp_path / "out.nc") as found:
        yield found


def test_a_checkpoint_that_a_crash_cut_off_is_made_again(checkpoints):
    path = checkpoints.put("key", {"a": 1}, {"mean": np.arange(999.0)}).contents
    assert checkpoints.find("key").about == {"a": 1}
    path.write_bytes(path.read_bytes()[:4000])
    assert checkpoints.find("key") is None
