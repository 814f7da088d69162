"""The solver classes, and the same through a config, as the first release documents them."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import fes_mpi as fes
from fes_mpi.config import load_config
from support.umbridge_server import serving

POINT = {"k": np.array([1.0, 2.0, 3.0]), "c": 0.5}
TYPES = {
    fes.CommandSolver: "command",
    fes.DakotaSolver: "dakota",
    fes.PersistentSolver: "persistent",
    fes.UMBridgeSolver: "umbridge",
}
STILL = {"method": "pcn", "omega": 1e-8, "walk_covariance": [[1e-16]], "walkers": 2, "seed": 1}
STILL |= {"warmup": 0, "iterations": 1, "progress": False}
SERVER = 'while read n a rest; do echo "result $n $a $FACTOR $(cat own.txt big.msh | xargs)"; done'


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value)


class Positional:
    """Builds a solver and its files from their classes. Leading arguments are (name, value)."""

    def part(self, kind, *leading, **options):
        return kind(*(value for _, value in leading), **options)

    solver = part

    def assert_answers(self, solver, expected, point=POINT):
        try:
            assert list(solver(point)) == expected
        finally:
            solver.close()


class Keywords(Positional):
    """Names every argument."""

    def part(self, kind, *leading, **options):
        return kind(**dict(leading), **options)

    solver = part


class Config:
    """Writes a config, whose keys are the arguments' names, and samples it without moving."""

    def part(self, kind, *leading, **options):
        return dict(leading) | options

    def solver(self, kind, *leading, **options):
        return self.part(kind, *leading, type=TYPES[kind], **options)

    def assert_answers(self, solver, expected, point=POINT):
        field = {"field": "on_grid", "shape": point["k"].shape, "kernel": "matern", "length": 0.1}
        start = {"center": {"k": point["k"].tolist(), "c": point["c"]}, "radius": 1e-8}
        tables = {
            "parameters": {"k": field, "c": {"distribution": "norm", "scale": 3}},
            "forward": solver,
            "likelihood": {"data": expected, "sd": 1},
            "sample": STILL | {"start": start},
        }
        Path("run.toml").write_text("".join(f"{k} = {toml(v)}\n" for k, v in tables.items()))
        config = load_config("run.toml")
        run = fes.sample(config.problem, tempfile.mkdtemp(dir="."), **config.options)
        np.testing.assert_allclose(run.predictions(), [[expected] * 2], rtol=1e-5)


@pytest.fixture(params=[Positional, Keywords, Config])
def build(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return request.param()


@pytest.fixture
def shared(tmp_path):
    """The options that all programs take. A call sees $FACTOR, own.txt and big.msh."""
    case = tmp_path / "base" / "case"
    case.mkdir(parents=True)
    (case / "own.txt").write_text("8\n")
    (case / "big.msh").write_text("9\n")
    (tmp_path / "scratch").mkdir()
    folders = {"base": str(case.parent), "template": "case", "scratch": str(tmp_path / "scratch")}
    limits = {"timeout": 60, "retries": 1, "keep_failures": 2}
    return folders | limits | {"links": ["*.msh"], "env": {"FACTOR": "7"}, "shell": True}


def program(build, script, **options):
    return build.solver(fes.CommandSolver, ("command", ["sh", "-c", script]), **options)


def test_a_program_with_the_default_files(build):
    build.assert_answers(program(build, "cat c.txt k.txt > output.txt"), [0.5, 1, 2, 3])


def test_the_options_of_a_program(build, shared):
    script = f"test -L big.msh && pwd | grep -qF '{shared['scratch']}' && echo $FACTOR && cat - "
    options = {"stdin": "c.txt", "stdout": "output.txt", **shared}
    command = ("command", script + "own.txt big.msh")
    build.assert_answers(build.solver(fes.CommandSolver, command, **options), [7, 0.5, 8, 9])


def test_text_files(build):
    script = "(echo run 1; echo x y; paste in.dat in.dat) > out.dat"
    inputs = build.part(fes.InputFile, ("path", "in.dat"), parameters=["c", "k"], format="text")
    table = ("path", "out.dat")
    outputs = [
        build.part(fes.OutputFile, table, column="y", rows=[1, 2], skip_lines=1, format="text"),
        build.part(fes.OutputFile, table, column=1, rows=[4, 4], skip_lines=1),
    ]
    build.assert_answers(program(build, script, inputs=inputs, outputs=outputs), [0.5, 1, 3])


def test_binary_files(build):
    raw = {"format": "raw", "dtype": "float32"}
    inputs = [
        build.part(fes.InputFile, ("path", "k.dat"), parameters=["k"], order="F", **raw),
        build.part(fes.InputFile, ("path", "all.h5")),
        build.part(fes.InputFile, ("path", "{name}.npy")),
    ]
    outputs = [
        build.part(fes.OutputFile, ("path", "out.dat"), offset=4, **raw),
        build.part(fes.OutputFile, ("path", "out.h5"), dataset="k"),
        build.part(fes.OutputFile, ("path", "out.npy")),
    ]
    script = "cp k.dat out.dat; cp all.h5 out.h5; cp c.npy out.npy"
    solver = program(build, script, inputs=inputs, outputs=outputs)
    point = {"k": np.array([[1.0, 2], [3, 4]]), "c": 5.0}
    build.assert_answers(solver, [3, 2, 4, 1, 2, 3, 4, 5], point)


def test_pest_files(build, tmp_path):
    fields = " ".join(f"~{name:10}~" for name in ("sand", "silt", "clay", "c", "porosity"))
    (tmp_path / "model.tpl").write_text(f"ptf ~\n{fields}\n")
    (tmp_path / "model.ins").write_text("pif ~\nl1 !h1! !h2! !h3! !h4! !h5!\n")
    inputs = build.part(
        fes.PestTemplate,
        ("template", "model.tpl"),
        ("path", "model.in"),
        names={"k": ["sand", "silt", "clay"]},
        fixed={"porosity": 0.25},
    )
    outputs = build.part(
        fes.PestInstructions,
        ("instructions", "model.ins"),
        ("path", "model.out"),
        observations=["h5", "h4", "h2"],
    )
    solver = program(build, "cp model.in model.out", inputs=inputs, outputs=outputs)
    build.assert_answers(solver, [0.25, 0.5, 2])


def test_a_dakota_driver(build, shared, tmp_path):
    script = f"cp {{PARAMETERS}} '{tmp_path}/seen'; echo $FACTOR | cat - own.txt > {{RESULTS}}; :"
    options = {"aprepro": True, "parameters": ["c"], "names": {"c": ["speed"]}}
    options |= {"fixed": {"cells": 40}, "responses": ["lift", "drag"]}
    options |= {"analysis_components": ["m.exo"], "parameters_file": "a", "results_file": "b"}
    solver = build.solver(fes.DakotaSolver, ("command", script), **options, **shared)
    build.assert_answers(solver, [7, 8])
    seen = " ".join((tmp_path / "seen").read_text().split())
    for text in ("{ DAKOTA_VARS = 2 }", "{ speed = ", "{ cells = 40", "ASV_2:drag", "m.exo"):
        assert text in seen


def test_a_persistent_program(build, shared):
    options = {"parameters": ["c", "k"], "startup_timeout": 30, **shared}
    solver = build.solver(fes.PersistentSolver, ("command", SERVER), **options)
    build.assert_answers(solver, [0.5, 7, 8, 9])


@pytest.fixture(scope="module")
def url():
    with serving() as (address, _):
        yield address


def test_a_umbridge_server(build, url):
    options = {"model": "toy", "config": {"sizes": [2, 2]}, "parameters": ["c", "k"]}
    options |= {"timeout": 60, "retries": 1, "connect_timeout": 30}
    for urls in (url, [url, url]):
        solver = build.solver(fes.UMBridgeSolver, ("url", urls), **options)
        build.assert_answers(solver, [3.5, 3, 1.5])


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        ("exit 3", "exit"),
        ("true", "missing output"),
        ("echo 1 > output.txt", "short output"),
        ("echo 1 2 3 > output.txt", "long output"),
        ("echo 1 nan > output.txt", "non-finite"),
    ],
)
def test_failed_calls_are_counted_and_kept(tmp_path, script, cause):
    command = f"if grep -q '^-' c.txt; then echo why >&2; {script}; else echo 1 2 > output.txt; fi"
    solver = fes.CommandSolver(["sh", "-c", command], keep_failures=1)
    problem = fes.Problem({"c": stats.norm()}, solver, fes.GaussianNoise([1, 2], sd=1))
    run = fes.sample(problem, tmp_path, walkers=4, warmup=0, iterations=2, seed=1, progress=False)
    assert list(run.failures) == [cause]
    (kept,) = (tmp_path / "failures").glob("call-*")
    assert kept.name == "call-1"
    assert (kept / "stderr.txt").read_text() == "why\n"
    assert (kept / "repeat.sh").is_file()
