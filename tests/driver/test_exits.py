"""A sys.exit in the user's code fails the job, since exit code 0 means that the run is finished."""

import sys

import pytest

import fes_mpi as fes
from fes_mpi.config import load_config
from support import toy
from support.launch import run_python

CONFIG = """
[parameters.x]
distribution = "norm"

[log_likelihood]
function = "{name}.py:Model"

[sample]
walkers = 6
warmup = 2
iterations = 2
ranks_per_solver = {per_solver}
"""
MODEL = """
import sys
from mpi4py import MPI

def leave(place):
    if (place, MPI.COMM_WORLD.Get_rank()) == {where!r}:
        sys.exit()

leave("import")

class Model:
    def __init__(self):
        leave("init")

    def setup(self, context):
        self.comm = context.comm
        leave("setup")
        self.comm.Barrier()

    def __call__(self, p):
        leave("call")
        self.comm.Barrier()
        return -p["x"] ** 2

    def close(self):
        leave("close")
"""


def project(folder, place, rank=0, per_solver=1):
    name = f"leaves_in_{place}"
    (folder / f"{name}.py").write_text(MODEL.format(where=(place, rank)))
    (folder / "run.toml").write_text(CONFIG.format(name=name, per_solver=per_solver))
    return folder / "run.toml"


@pytest.mark.parametrize("place", ["import", "init", "setup", "call", "close"])
def test_in_python_it_is_an_error(tmp_path, place):
    with pytest.raises(RuntimeError, match=r"called sys\.exit\(\)"):
        config = load_config(project(tmp_path, place))
        fes.sample(config.problem, config.output, **config.options)


def test_in_a_prior_too(tmp_path):
    armed = []

    def transform(values):
        return sys.exit(0) if armed else values

    problem = toy.problem(u=fes.GaussianField.from_covariance(toy.U_COV, transform=transform))
    armed.append(True)
    with pytest.raises(RuntimeError, match=r"called sys\.exit\(0\)"):
        toy.sample(tmp_path, problem)


@pytest.mark.parametrize(
    ("ranks", "place", "rank", "per_solver"),
    [
        (0, "call", 0, 1),
        (2, "call", 1, 2),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (2, "call", 1, 1),
                (2, "call", 0, 2),
                (2, "setup", 1, 2),
                (2, "import", 1, 1),
            ]
        ),
    ],
)
@pytest.mark.slow
def test_the_command_fails(tmp_path, ranks, place, rank, per_solver):
    config = project(tmp_path, place, rank, per_solver)
    job = run_python(ranks, "-m", "fes_mpi", "run", config, check=False, timeout=60)
    assert job.returncode == 1
    assert "called sys.exit()" in job.stderr
