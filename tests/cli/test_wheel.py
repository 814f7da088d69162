"""A wheel, built from the source archive and installed away from the checkout, works."""

import os
import shutil
from pathlib import Path

import pytest

from support.launch import environment, run_python

ROOT = Path(__file__).parents[2]
SOURCES = ["fes_mpi", "slurm", "setup.cfg", "pyproject.toml", "README.md"]


def files_in(package):
    """Every file below a folder, through links too."""
    return {
        Path(folder, name).relative_to(package)
        for folder, _, names in os.walk(package, followlinks=True)
        for name in names
        if not name.endswith(".pyc")
    }


@pytest.mark.slow
def test_example_and_run_from_an_installed_wheel(tmp_path):
    # A copy, since a build leaves files in its source. Nothing here uses the network.
    source, site = tmp_path / "source", tmp_path / "site"
    source.mkdir()
    for name in SOURCES:
        if (ROOT / name).is_dir():
            ignore = shutil.ignore_patterns("__pycache__")
            shutil.copytree(ROOT / name, source / name, symlinks=True, ignore=ignore)
        else:
            shutil.copy(ROOT / name, source)
    run_python(0, "-m", "build", "--no-isolation", "--outdir", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    options = ["--no-deps", "--no-index", "--no-compile", "--target", site]
    run_python(0, "-m", "pip", "install", *options, wheel)
    assert files_in(site / "fes_mpi") == files_in(source / "fes_mpi")
    shutil.rmtree(source)

    path = os.pathsep.join([str(site), environment()["PYTHONPATH"]])
    outside = {"cwd": tmp_path, "PYTHONPATH": path}
    command = site / "bin" / "fes-mpi"
    run_python(0, command, "example", "advection", "demo", **outside)
    with (tmp_path / "demo" / "model.py").open("a") as model:
        model.write("\nimport fes_mpi\nprint(fes_mpi.__file__)\n")
    short = ["--warmup", 20, "--iterations", 20]
    result = run_python(2, command, "run", "demo/run.toml", *short, **outside)
    assert str(site / "fes_mpi") in result.stdout
    assert "Finished 20 iterations" in result.stdout
