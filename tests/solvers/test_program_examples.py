"""The examples with an outside program, through the command line on two ranks."""

import subprocess

import numpy as np
import pytest

import fes_mpi as fes
from fes_mpi.examples.files.darcy import model
from fes_mpi.examples.folders import FILES
from support.launch import need, run_python


def write_example(name, folder):
    run_python(0, "-m", "fes_mpi", "example", name, folder)
    return folder / "run.toml"


def run_example(config, *options):
    run_python(2, "-m", "fes_mpi", "run", config, *options, timeout=280)
    run = fes.open_run(config.with_name("out"))
    assert run.finished
    assert not run.failures
    return run


def aquifer(transmissivity, recharge):
    """The heads and the discharge, by linear elements, which are exact at the nodes."""
    slopes = np.diff(np.eye(13), axis=0)
    stiffness = slopes.T @ np.diag(transmissivity / 100) @ slopes
    load = 100 * recharge - stiffness[1:-1, [0, -1]] @ [20, 15]
    heads = np.linalg.solve(stiffness[1:-1, 1:-1], load)
    return [*heads, transmissivity[-1] * (heads[-1] - 15) / 100 + 50 * recharge]


@pytest.mark.slow
def test_darcy_freefem_is_the_darcy_problem(tmp_path):
    need("FreeFem++-nw")
    config = write_example("darcy-freefem", tmp_path / "with a space")
    assert config.with_name("data.csv").read_text() == (FILES / "darcy/data.csv").read_text()
    problem = config.read_text().partition("[sample]")[0]
    config.write_text(problem + "[sample]\nwalkers = 6\nmodes = 1\nseed = 1\n")
    run = run_example(config, "--warmup=2", "--iterations=3")

    fields = run.draws("log_permeability").reshape(-1, 24, 24)

    def misfit(fields):
        volumes = [model.heads({"log_permeability": field}) for field in fields]
        return np.sqrt(np.mean((run.predictions().reshape(-1, 49) - volumes) ** 2))

    # The two discretisations agree within half the noise; with the axes swapped they would not.
    assert misfit(fields) < 0.005 < misfit(fields.transpose(0, 2, 1))


@pytest.mark.slow
def test_fortran_through_pest_files(tmp_path):
    config = write_example("fortran-pest", tmp_path / "with a space")
    build = [need("gfortran"), "-O2", "-o", "aquifer", "aquifer.f90"]
    subprocess.run(build, cwd=config.parent, check=True, timeout=120)
    run = run_example(config, "--warmup=10", "--iterations=5")
    draws = zip(run.draws("t").reshape(-1, 12), run.draws("recharge").ravel(), strict=True)
    expected = [aquifer(*draw) for draw in draws]
    np.testing.assert_allclose(run.predictions().reshape(-1, 12), expected, rtol=0, atol=1e-5)
