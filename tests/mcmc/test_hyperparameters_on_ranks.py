"""A hierarchical, conditioned field gives one chain on any ranks. As a script, this is the job."""

import sys

import pytest

import fes_mpi as fes
from support import hierarchical, toy
from support.launch import run_python

OPTIONS = {
    "fes": {"modes": 2, "warmup": 10},
    "fes-joint": {"modes": 2, "warmup": 10},
    "informed": {},
}


def sample(folder, method, iterations):
    options = {"walkers": 18, "seed": 1, "progress": False, **OPTIONS[method]}
    problem = hierarchical.problem(wells=True)
    return fes.sample(problem, folder, method=method, iterations=iterations, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", OPTIONS)
def test_a_run_from_three_ranks_extends_on_one_to_the_same_chain(tmp_path, method):
    run_python(3, "-m", "mpi4py", __file__, tmp_path / "ranks", method, timeout=280)
    extended, alone = (sample(tmp_path / name, method, 6) for name in ("ranks", "alone"))
    assert toy.digest(extended) == toy.digest(alone)
    assert hierarchical.joined(alone)[:, :, 0].std(axis=0).any()


if __name__ == "__main__":
    sample(sys.argv[1], sys.argv[2], 3)
