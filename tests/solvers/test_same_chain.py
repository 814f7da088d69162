"""One solver gives one chain, whichever way the sampler reaches it."""

import contextlib

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi import solvers
from support.programs import python_script, shell_script
from support.umbridge_server import serving

#: Reads k1, k2, k3 and c as the first word of four lines.
AWK = r"""awk '{ v[NR] = $1 } END {
    printf "%.17g\n%.17g\n%.17g\n", v[1] + v[4], v[2] * v[4], v[3] - v[1] * v[2] }'"""
SERVER = """
    import sys
    for line in sys.stdin:
        number, *values = line.split()
        k1, k2, k3, c = map(float, values)
        print("result", number, k1 + c, k2 * c, k3 - k1 * k2)
"""


def toy(parameters):
    (k1, k2, k3), c = parameters["k"], parameters["c"]
    return [k1 + c, k2 * c, k3 - k1 * k2]


def chain(forward, folder):
    problem = fes.Problem(
        {"k": fes.GaussianField.from_covariance(0.5 + np.eye(3)), "c": stats.uniform(0, 2)},
        forward=forward,
        likelihood=fes.GaussianNoise([1.0, 0.5, -0.5], sd=1.0),
    )
    options = {"walkers": 6, "modes": 1, "warmup": 10, "iterations": 15, "seed": 1}
    run = fes.sample(problem, folder, progress=False, **options)
    return np.dstack([run.draws("k"), run.draws("c"), run.predictions()])


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    draws = chain(toy, tmp_path_factory.mktemp("function") / "out")
    assert len(np.unique(draws)) > 100
    return draws


def command(folder, stack):
    return solvers.CommandSolver(f"cat k.txt c.txt | {AWK} > output.txt", shell=True)


def dakota(folder, stack):
    driver = shell_script(folder / "driver", f'sed -n 2,5p "$1" | {AWK} > "$2"')
    return solvers.DakotaSolver(driver)


def aprepro(folder, stack):
    driver = shell_script(folder / "driver", f'sed -n "2,5s/.*=//p" "$1" | {AWK} > "$2"')
    return solvers.DakotaSolver(driver, aprepro=True)


def persistent(folder, stack):
    return solvers.PersistentSolver(python_script(folder / "server.py", SERVER))


def umbridge(folder, stack):
    return solvers.UMBridgeSolver(stack.enter_context(serving())[0], model="toy")


def pest(folder, stack, width=25):
    fields = "".join(f"~{name:{width - 2}}~\n" for name in ("k1", "k2", "k3", "c"))
    (folder / "in.tpl").write_text("ptf ~\n" + fields)
    (folder / "out.ins").write_text("pif @\nl1 !a!\nl1 !b!\nl1 !c!\n")
    return solvers.CommandSolver(
        f"{AWK} model.in > model.out",
        shell=True,
        base=folder,
        inputs=solvers.PestTemplate("in.tpl", "model.in"),
        outputs=solvers.PestInstructions("out.ins", "model.out"),
    )


@pytest.mark.parametrize("way", [command, dakota, aprepro, persistent, umbridge, pest])
@pytest.mark.slow
def test_the_same_chain_bit_for_bit(way, expected, tmp_path):
    with contextlib.ExitStack() as stack:
        np.testing.assert_array_equal(chain(way(tmp_path, stack), tmp_path / "out"), expected)


@pytest.mark.slow
def test_narrow_pest_fields_give_the_same_chain_within_their_width(expected, tmp_path):
    draws = chain(pest(tmp_path, None, width=13), tmp_path / "out")
    assert not np.array_equal(draws, expected)
    np.testing.assert_allclose(draws, expected, rtol=0, atol=1e-8)
