"""`predict` never passes off one scenario's answers as another's, and resumes an unchanged one.

Each change moves a threshold that no draw reaches, so that repeating a call cannot show it.
"""

import functools
import json
import shutil
import subprocess
import sys
import threading
from dataclasses import dataclass, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate

import fes_mpi as fes
from fes_mpi.model.survey import Survey
from fes_mpi.storage.prediction import Plan
from support import toy
from support.programs import shell_script
from support.project import invoke


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return toy.sample(tmp_path_factory.mktemp("run"))


def spill(p, crest):
    return max(0.0, p["a"] - crest)


@dataclass(slots=True)
class Dam:
    crest: float

    def __call__(self, p):
        return spill(p, self.crest)


def reading(holder, read):
    return lambda p: spill(p, read(holder))


def from_source(crest):
    scope = {"spill": spill}
    exec(f"def height(): return {crest}\ndef solve(p): return spill(p, height())", scope)
    return scope["solve"]


SOLVERS = {
    "partial": lambda c: functools.partial(spill, crest=c),
    "closure": lambda c: lambda p: spill(p, c),
    "default": lambda c: lambda p, crest=c: spill(p, crest),
    "object": Dam,
    "method": lambda c: Dam(c).__call__,
    "helper's code": from_source,
    "cached": lambda c: reading(functools.cache(lambda: c), lambda f: f()),
    "small entry": lambda c: reading(np.array([1e9, c * 1e-15]), lambda x: x[1] * 1e15),
    "long list": lambda c: reading([0] * 500 + [c], max),
    "table": lambda c: reading(pd.DataFrame({"h": [c]}), lambda x: x["h"][0]),
    "namespace": lambda c: reading(SimpleNamespace(h=c, lock=threading.Lock()), lambda x: x.h),
    "spline": lambda c: reading(interpolate.CubicSpline([0, 1], [c, c]), lambda f: f(0.5)),
    "command": lambda c: fes.CommandSolver(f"echo 0 > output.txt # {c}", shell=True),
    "its variables": lambda c: fes.CommandSolver("echo 0 >output.txt", shell=True, env={"C": c}),
}


def assert_only_a_change_is_refused(run, folder, make, named="solver has changed"):
    fes.predict(run, make(8.0), folder, draws=3)
    pieces = set((folder / "calls").iterdir())
    with pytest.raises(fes.InputError, match=named):
        fes.predict(run, make(9.0), folder)
    assert fes.open_prediction(folder).finished and (folder / "prediction.csv").exists()
    for _ in range(2):
        assert fes.predict(run, make(8.0), folder).finished
    assert set((folder / "calls").iterdir()) == pieces


@pytest.mark.parametrize("kind", SOLVERS)
def test_what_a_solver_holds(run, tmp_path, kind):
    assert_only_a_change_is_refused(run, tmp_path, SOLVERS[kind])


@pytest.mark.parametrize("how", ["named", "worked out", "template", "linked", "script", "import"])
def test_the_files_that_a_solver_reads(run, tmp_path, how):
    (case := tmp_path / "case" / "deep").mkdir(parents=True)
    file, log, answer = case / "crest_1.py", tmp_path / "diary", "echo 0 > output.txt"
    (case / "main.py").write_text("import crest_1\nprint(0)")

    def worked_out(p, number=1):
        with log.open("a") as diary:
            diary.write("call\n")
        return spill(p, np.loadtxt(case / f"crest_{number}.py"))

    script = shell_script(tmp_path / "solver", f"cat {file} >> {log}; {answer}")
    solver = {
        "named": lambda p: spill(p, float(subprocess.check_output(["cat", file]))),
        "worked out": worked_out,
        "template": fes.CommandSolver(answer, shell=True, template=tmp_path / "case"),
        "linked": fes.CommandSolver(answer, shell=True, template=case.parent, links=["deep"]),
        "script": fes.CommandSolver(script),
        "import": fes.CommandSolver([sys.executable, "main.py"], base=case, stdout="output.txt"),
    }[how]

    def make(crest):
        file.write_text(str(crest))
        return solver

    assert_only_a_change_is_refused(run, tmp_path / "p", make, "crest_1.py")


def test_a_pest_template_beside_the_solver(run, tmp_path):
    def make(crest):
        (tmp_path / "dam.tpl").write_text(f"ptf ~\n~a      ~ {crest}\n")
        inputs = fes.PestTemplate("dam.tpl", "dam.in")
        return fes.CommandSolver("echo 0 > output.txt", shell=True, inputs=inputs, base=tmp_path)

    assert_only_a_change_is_refused(run, tmp_path / "p", make, "dam.tpl")


def test_a_variable_of_the_environment(run, tmp_path, monkeypatch):
    script = shell_script(tmp_path / "solver", 'test "$CREST" && echo 0 > output.txt')

    def make(crest):
        monkeypatch.setenv("CREST", str(crest))
        return fes.CommandSolver(script, timeout=100 + np.random.default_rng().random())

    assert_only_a_change_is_refused(run, tmp_path / "p", make, "the environment")


def test_what_calls_change_is_no_change_and_hides_none(run, tmp_path):
    state = {"crest": 8.0, "calls": 0, "seen": []}

    def solve(p):
        state["calls"] += 1
        state["seen"].append(p["a"])
        return spill(p, state["crest"])

    for draws in 4, 6:
        fes.predict(run, solve, tmp_path, draws=draws)
    assert state["calls"] == 4 + 1 + 2
    state["crest"] = 9.0
    with pytest.raises(fes.InputError, match=r"state\['crest'\]"):
        fes.predict(run, solve, tmp_path, draws=9)
    for accept in True, False:
        assert len(fes.predict(run, solve, tmp_path, draws=9, accept_changes=accept).draw) == 9


def test_an_older_folder_is_checked_by_its_most_telling_call(run, tmp_path):
    heights = fes.predict(run, lambda p: p["a"], tmp_path / "a", draws=30).forecast("output")
    crest = float(np.sort(heights.ravel())[-2:].mean())
    assert heights[0] < crest
    fes.predict(run, Dam(crest), folder := tmp_path / "p", draws=30)
    (folder / "solver.h5").unlink()
    plan = Plan.read(folder)
    marks = {part: plan.fingerprint[part] for part in ("request", "fixed values")}
    replace(plan, fingerprint=marks).write(folder)
    with pytest.raises(fes.InputError, match="now gives other outputs"):
        fes.predict(run, Dam(9.0), folder)
    assert np.count_nonzero(fes.predict(run, Dam(crest), folder).forecast("output")) == 1


def test_a_small_entry_of_a_fixed_array(run, tmp_path):
    fes.predict(run, Dam(8.0), tmp_path, draws=2, fixed={"v": [1e5, 1e-15, 0]})
    with pytest.raises(fes.InputError, match="digest of v"):
        fes.predict(run, Dam(8.0), tmp_path, fixed={"v": [1e5, 2e-15, 0]})


def test_a_forecast_that_joins_other_outputs(run, tmp_path):
    def solve(p):
        return {"left": 0.0, "right": 0.0}

    fes.predict(run, solve, tmp_path, draws=2, forecasts={"spill": "left"})
    with pytest.raises(fes.InputError, match="spill was 'left"):
        fes.predict(run, solve, tmp_path, forecasts={"spill": "right"})


MODEL = """
import numpy as np
import dam_shape

RANDOM = np.random.default_rng()

def spill(p, margin):
    import dam_rules
    crest = dam_shape.CREST + margin + dam_rules.extra() + RANDOM.random()
    return {"spill": max(0.0, p["a"] - crest) if "a" in {"a", "b", "c"} else 1.0}
"""


def test_the_command_follows_a_project_s_files_when_it_moves(run, tmp_path):
    project, files = tmp_path / "project", {"dam_model.py": MODEL, "dam_shape.py": "CREST = 8"}
    files["dam_rules.py"] = "def extra(): return 8"
    files["dam.toml"] = '[forward]\nfunction = "dam_model.py:spill"\narguments = { margin = 8 }'
    project.mkdir()

    def predict(**changed):
        for name, text in (files | changed).items():
            (project / name).write_text(text)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sys, "path", list(sys.path))
            patch.setattr(sys, "dont_write_bytecode", True)
            result = invoke("predict", run.path, project / "dam.toml", "--output", project / "p")
        for name in files:
            sys.modules.pop(name.removesuffix(".py"), None)
        return result

    assert predict().exit_code == 0
    project = shutil.move(project, tmp_path / "moved")
    for name, said in ("dam.toml", "margin"), ("dam_shape.py", "CREST"), ("dam_rules.py", "rules"):
        refusal = predict(**{name: files[name].replace("8", "9")})
        assert refusal.exit_code == 2 and said in refusal.stderr
    assert predict(**{"dam_model.py": f"# A remark.\n{MODEL}\ndef other(): ..."}).exit_code == 0
    assert len(list((project / "p" / "calls").glob("0001-*"))) == len(list(project.glob("p/c*/*")))


@pytest.mark.slow
def test_another_process_finds_the_same_digests(tmp_path):
    code = (
        f"import json, pathlib, runpy; found = runpy.run_path({__file__!r}); "
        "print(json.dumps({kind: found['Survey'](make(8.0), pathlib.Path('/p')).values "
        "for kind, make in found['SOLVERS'].items()}))"
    )
    tests = Path(__file__).parents[1]
    first, second = (
        json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=tests))
        for _ in range(2)
    )
    assert first == second
    assert first["closure"] != Survey(SOLVERS["closure"](9.0), tmp_path).values
