"""Programs written against the first release: every name of its reference and every flag."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
import xarray as xr
from numpyro.infer import MCMC, Gibbs
from scenes import GAPS, IMAGE, QUICK_FLAGS, TRUTH, command

import golfjax
from golfjax import models
from golfjax._filling.command import cli

pytestmark = pytest.mark.filterwarnings("ignore::golfjax.ConvergenceWarning")

KEY, DAYS, SITES = jax.random.key(0), np.arange(6.0), np.arange(4.0)
COMPLETE = np.random.default_rng(0).normal(size=(6, 4))
GAPPY = np.where(np.arange(24).reshape(6, 4) % 5 == 2, np.nan, COMPLETE)


def test_kernels_and_the_process():
    kernel = (
        golfjax.Matern12(range=1.0, variance=1.0)
        + golfjax.Matern32(range=2.0, variance=1.0)
        + golfjax.Matern52(range=3.0, variance=1.0)
        + golfjax.Constant(variance=1.0)
        + golfjax.Cycle(period=4.0, range=9.0, variance=1.0)
    )
    assert isinstance(kernel, golfjax.Kernel)
    across = golfjax.Product(kernels=(golfjax.Gaussian(range=1.0, variance=1.0),), variance=2.0)
    assert golfjax.eigen_loadings(across, SITES, mass=1.0)[1].sum() == pytest.approx(8)
    loadings, _ = golfjax.eigen_loadings(kernel=across, coordinates=SITES, rank=4)
    process = golfjax.GOLF(loadings=loadings, kernel=kernel, inputs=DAYS, noise_variance=0.1)
    np.testing.assert_allclose(process.variance, 5.1)
    np.testing.assert_allclose(process.colour(white=0 * COMPLETE), process.mean)
    assert process.sample(key=KEY, sample_shape=(2,)).shape == (2, 6, 4)
    assert process.log_prob(COMPLETE) < 0


@pytest.mark.slow
def test_the_posterior():
    process = golfjax.GOLF(
        np.eye(4),
        golfjax.Matern12(2.0),
        DAYS,
        noise_variance=0.1,
        mean=1.0,
        scale=2.0,
        trend_basis=np.ones((6, 1)),
        parallel=False,
    )
    posterior = process.condition(GAPPY, tolerance=1e-6)
    assert isinstance(posterior, golfjax.Posterior)
    report = posterior.report
    assert report.converged and report.iterations > 0 and report.residual < 1e-6
    np.testing.assert_array_equal(posterior.mean(noise=True) == GAPPY, ~np.isnan(GAPPY))
    assert (posterior.std(KEY, draws=4, noise=False) > 0).all()
    assert posterior.sample(KEY, sample_shape=(2,), noise=True).shape == (2, 6, 4)
    later = posterior.at(inputs=[9.0], mean=1.0, scale=2.0, trend_basis=np.ones((1, 1)))
    assert later.factor_mean().shape == (1, 4)
    assert posterior.sample_factors(KEY, sample_shape=(2,)).shape == (2, 6, 4)
    assert posterior.sample_trend(KEY, sample_shape=(2,)).shape == (2, 1, 4)


def model(y):
    level = numpyro.sample("level", dist.Normal())
    variance, noise = (numpyro.sample(name, dist.LogNormal()) for name in ("variance", "noise"))
    ranges = numpyro.sample("ranges", dist.LogNormal().expand([4]).to_event())
    kernel = golfjax.Matern12(ranges, variance)
    process = golfjax.GOLF(np.eye(4), kernel, DAYS, noise_variance=noise, mean=level)
    golfjax.observe(name="y", process=process, data=y)


@pytest.mark.slow
def test_blocks_and_map():
    kernel = Gibbs(
        [
            (golfjax.FactorDraw(model, site="y"), ["y_filled"]),
            (golfjax.JointDraw(model, site="y", tolerance=0.01), ["level"]),
            (golfjax.Metropolis(model, site="y", steps=2), ["variance"]),
            (golfjax.FactorMetropolis(model, site="y", steps=2), ["ranges"]),
            (golfjax.NoiseVariance(model, site="y", relative=False), ["noise"]),
        ]
    )
    mcmc = MCMC(kernel, num_warmup=5, num_samples=5, progress_bar=False)
    mcmc.run(KEY, GAPPY, extra_fields=golfjax.sample_stats(kernel))
    data = golfjax.to_arviz(mcmc, dims={"ranges": ["factor"]}, coords={"factor": list("abcd")})
    assert list(data.posterior["ranges"].factor) == list("abcd")
    fit = golfjax.fit_map(
        model,
        COMPLETE,
        key=KEY,
        optimizer=optax.adam(0.1),
        init_values={"level": 0.0},
        tolerance=0.1,
        max_steps=300,
        jacobian=False,
    )
    assert isinstance(fit, golfjax.MapFit)
    assert fit.converged and fit.shortfall < 0.1 and fit.steps <= 300
    assert fit.params.keys() == {"level", "variance", "noise", "ranges"}


def test_ready_made_models():
    trend = models.Trend(per_site=None, per_step=None, shared=np.ones((1, 1, 1)))
    common = {"inputs": DAYS, "sites": [SITES], "rank": 0.5, "trend": trend}
    paper = {"kernel": "matern12", "loading_kernel": "gaussian", "priors": {"range": dist.Gamma(2)}}
    pooled = {"components": ["matern12"], "periodic": [0], "site_scale": 2.0, "step_scale": True}
    for ready in (
        models.independent(**common, **paper),
        models.separable(**common, **paper),
        models.pooled(**common, **pooled, priors={"log_noise_variance": dist.Normal()}),
    ):
        assert isinstance(ready, models.Model)
        ready.check(y=GAPPY)
        process = jax.jit(ready.process)(params=ready.initial_values(y=jnp.asarray(GAPPY)))
        assert process.event_shape == (6, 4)
        assert ready.sampler(update="metropolis", imputation="factors").sample_field == "z"


@pytest.mark.slow
def test_every_argument_of_fill_and_validate(tmp_path):
    height = TRUTH.copy(data=np.random.default_rng(0).normal(size=TRUTH.shape))
    data = xr.Dataset({"sst": IMAGE.fillna(-1), "sea": xr.ones_like(TRUTH), "height": height})
    data["sst"] = data.sst.expand_dims("level")
    inputs = {"var": "sst", "mask": "sea", "covariate": "height", "nodata": -1, "each": "level"}
    shape = {"model": "separable", "along": "lon", "kernel": "matern32", "rank": 0.5}
    shape |= {"loading_kernel": "matern12", "trend": "constant", "periodic": "none"}
    shape |= {"transform": "log"}
    run = {"method": "mcmc", "imputation": "joint", "draws": 20, "warmup": 50, "chains": 2}
    run |= {"seed": 1, "level": 0.9, "overwrite": True, "max_memory": "8GB", "quiet": True}
    files = {"save_fit": tmp_path / "fit.nc", "plot": tmp_path / "a.png"}
    filled = golfjax.fill(data=data, **inputs, **shape, **run, **files, ensemble=2)
    assert np.abs(filled.sst - TRUTH).max() < 2
    assert filled.golfjax_version == golfjax.__version__
    scores = golfjax.validate(
        data, share=0.1, plot=tmp_path / "b.png", fit=files["save_fit"], **inputs
    )
    assert scores.rmse.sel(predictor="golfjax") < 1
    assert 0.5 < scores.calibration.sel(nominal=0.95) <= 1

    data.to_netcdf(tmp_path / "in.nc")
    options = inputs | shape | run | files
    flags = [f"--{k.replace('_', '-')}" + f"={v}" * (v is not True) for k, v in options.items()]
    assert (
        command(
            "fill", tmp_path / "in.nc", "--output", tmp_path / "out.nc", "--ensemble", 2, *flags
        )
        == 0
    )
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "out.nc"), filled)
    assert command("validate", tmp_path / "in.nc", "--share", 0.1, *flags) == 0


def test_the_flags_for_tables(tmp_path):
    table = IMAGE.rename("°C").to_dataframe().reset_index()
    table["lat"] = [f"{round(10 * lat) - 399:02}/01/24" for lat in table.lat]
    table.rename(columns={"lat": "day"}).to_csv(
        tmp_path / "in.csv", sep=";", decimal=",", encoding="cp1252", index=False
    )
    flags = ["--layout", "long", "--dims", "day,lon", "--decimal", ",", "--encoding", "cp1252"]
    flags += ["--date-format", "%d/%m/%y", "-o", tmp_path / "out.nc"]
    assert command("fill", tmp_path / "in.csv", *flags, *QUICK_FLAGS) == 0
    [filled] = xr.load_dataset(tmp_path / "out.nc").filter_by_attrs(flag_meanings=bool).values()
    np.testing.assert_array_equal(filled, GAPS)


def test_the_flags_of_the_demo_and_the_version(capsys):
    given = cli._parser().parse_args(["demo", "--plot", "a.png", "--overwrite", "--seed", "3"])
    assert (given.plot, given.overwrite, given.seed) == ("a.png", True, 3)
    for flag, expected in {"--version": golfjax.__version__, "--help": "validate"}.items():
        with pytest.raises(SystemExit, match="0"):
            command(flag)
        assert expected in capsys.readouterr().out
