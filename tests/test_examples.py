"""Everything a reader is shown must run: notebooks, docs, the demo and the benchmarks."""

import doctest
import inspect
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import jax
import nbformat
import numpy as np
import numpyro
import pytest
import xarray as xr
from nbclient import NotebookClient

import golfjax
from golfjax._filling.command import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def python(*arguments, cwd):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_every_documented_command_parses():
    lines = [
        line
        for page in PAGES
        for block in blocks(page, "sh")
        for line in block.replace("\\\n", " ").splitlines()
    ]
    commands = [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("golfjax ")
    ]
    assert {cli._parser().parse_args(words).command for words in commands} == {
        "fill",
        "validate",
        "demo",
    }


def test_the_reference_covers_every_public_name_and_option():
    reference, guide = ((ROOT / "docs" / name).read_text() for name in ("api.md", "filling.md"))
    guide += "".join(
        (ROOT / "docs" / name).read_text() for name in ("files.md", "maps.md", "tiles.md")
    )
    for name in [*golfjax.__all__, *golfjax.models.__all__]:
        assert re.search(rf"`(models\.)?{name}\b", reference), name
    for name in list(inspect.signature(golfjax.fill).parameters)[1:]:
        assert f"`--{name.replace('_', '-')}" in guide, name


PUBLIC = {name: getattr(golfjax, name) for name in golfjax.__all__}
PUBLIC |= {f"models.{name}": getattr(golfjax.models, name) for name in golfjax.models.__all__}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - {"__version__", "models"}))
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = {
        "golfjax": golfjax,
        "jax": jax,
        "np": np,
        "numpyro": numpyro,
        "dist": numpyro.distributions,
    }
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, known, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path):
    python("-c", "\n".join(blocks(page, "python")), cwd=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.name)
def test_notebooks_run_and_draw(path, tmp_path):
    notebook = NotebookClient(
        nbformat.read(path, 4), timeout=1200, resources={"metadata": {"path": tmp_path}}
    ).execute()
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )


@pytest.mark.slow
def test_the_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    python("-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT, cwd=tmp_path)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "golfjax/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path)
    assert (tmp_path / f"golfjax-{golfjax.__version__}.dist-info").exists()
    ours, linear = map(
        float, re.findall(r"RMSE ([\d.]+)", python("-m", "golfjax", "demo", cwd=tmp_path))
    )
    assert ours < linear
    assert (tmp_path / "golfjax-demo.png").exists()


def test_the_version_follows_the_source_but_not_its_line_endings(tmp_path):
    copy = shutil.copytree(ROOT / "golfjax", tmp_path / "golfjax")

    def version():
        return runpy.run_path(str(copy / "_version.py"))["__version__"]

    module = copy / "_core" / "kalman.py"
    module.write_text(module.read_text("utf-8"), "utf-8", newline="\r\n")
    assert version() == golfjax.__version__
    module.write_text("")
    assert version() != golfjax.__version__


@pytest.fixture
def stand_in_data(tmp_path):
    """Small files with the names and layout of the real ones."""
    rng = np.random.default_rng(0)
    cube = {
        "time": np.arange("2000-01", "2002-01", dtype="M8[M]").astype("M8[ns]"),
        "lat": range(7),
        "lon": range(8),
    }
    image = {"lat": range(20), "lon": range(22)}
    for name, variable, coords in [
        ("heaton", "temperature", image),
        ("noaa", "anomaly", cube),
        ("alboran", "SST", cube),
    ]:
        field = xr.DataArray(
            rng.normal(size=list(map(len, coords.values()))).cumsum(-1), coords, name=variable
        )
        hidden = rng.uniform(size=field.shape) < 0.2
        field.where(~hidden).to_netcdf(tmp_path / f"{name}.nc")
        field.where(hidden).to_netcdf(tmp_path / f"{name}_truth.nc")
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("example3 --kernels matern12", "exact GP"),
        ("example4", "separable"),
        ("applications", "factors"),
        ("published --sets noaa --methods default pydineof scipy", "pyDINEOF"),
        ('accuracy --sets noaa --masks 2 --against {"kernel":"matern12"}', "geometric mean"),
        ("speed --only likelihoods iterations sweeps fills --jobs heaton", "| heaton |"),
        ("speed --only fills --jobs voids", "| voids |"),
        ("speed --only shapes", "memory maps"),
        ("scheduling --only tiles", "a local cluster"),
    ],
)
def test_quick_benchmarks_print_their_tables(command, expected, stand_in_data):
    name, *flags = command.split()
    printed = python(
        "-m", f"benchmarks.{name}", "--quick", "--data", stand_in_data, *flags, cwd=ROOT
    )
    assert expected in printed
    assert "nan" not in printed
