"""`fes-mpi check` finds what would spoil a run, and forecasts a sound one."""

import re
import tempfile

import pytest

import fes_mpi as fes
from fes_mpi.config import load_config
from fes_mpi.config.loader import settings_of
from fes_mpi.driver.checking import check_lines
from fes_mpi.driver.checking.trial import Trial
from fes_mpi.driver.outlook import Spent
from fes_mpi.storage.segment import Progress
from support.launch import run_python
from support.project import invoke, write_project

VECTORIZED = 'function = "model.py:solve"\nvectorized = true'


@pytest.fixture(autouse=True)
def own_temporary_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def check(config, *arguments):
    """The exit code, and all output on one line."""
    result = invoke("check", config, *arguments)
    return result.exit_code, " ".join(result.output.split())


def test_a_sound_config_is_described_and_nothing_is_written(tmp_path):
    config = write_project(tmp_path)
    code, text = check(config)
    assert code == 0
    for part in ["u: 4 values", "3 observations, 0.5 to 1.5; 1 left out", "per call", "ready"]:
        assert part in text
    # At zero the two observations give -log(2 pi) - (1.5^2 + 0.5^2) / 2.
    assert "prior mean: log-likelihood -3.08788" in text
    assert "Warning" not in text
    assert list(tmp_path.iterdir()) == [config.parent]
    assert not (config.parent / "out").exists()


def test_the_prior_draws_are_drawn_on_request(tmp_path):
    config, picture = write_project(tmp_path), tmp_path / "prior.png"
    assert check(config, "--plot", picture)[0] == 0
    assert picture.read_bytes().startswith(b"\x89PNG")
    picture.write_text("mine")
    for path in (picture, tmp_path / "prior.pdf"):
        code, text = check(config, "--plot", path)
        assert (code, "prior mean" in text) == (2, False)
    assert picture.read_text() == "mine"


def test_the_forecast_counts_the_calls_that_a_resume_makes(tmp_path):
    config = write_project(tmp_path)
    invoke("run", config)
    before = fes.open_run(config.parent / "out").solver_calls
    code, text = check(config, "--iterations", 40)
    assert (code, "resumes after 30 iterations" in text) == (0, True)
    invoke("run", config, "--iterations", 40)
    assert f"about {fes.open_run(config.parent / 'out').solver_calls - before} calls" in text
    code, text = check(config, "--warmup", 21)
    assert (code, "warmup was 20, is now 21" in text) == (2, True)


def test_the_flag_for_a_budget_is_that_of_run(tmp_path):
    config = write_project(tmp_path)
    code, text = check(config, "--iterations", 10**15, "--max-calls", 600)
    assert code == 0
    assert "ends the run after about 4 iterations" in text
    assert "about 588 calls" in text  # 12 walkers are placed, and make 24 iterations of 2 calls.
    for command in ("check", "run"):
        result = invoke(command, config, "--max-calls", 23)
        assert (result.exit_code, "too few" in result.output) == (2, True)


def test_a_solver_that_was_edited_since_the_run_began_is_found(tmp_path):
    edited = "\ndef edited(p):\n    return solve(p) + 9\n"
    invoke("run", write_project(tmp_path, edited))
    code, text = check(write_project(tmp_path, edited, 'function = "model.py:edited"'))
    assert (code, "another posterior" in " ".join(text.split())) == (2, True)


def test_the_projection_shares_a_slow_solver_among_ranks(tmp_path):
    config = load_config(write_project(tmp_path))
    trial = Trial([], seconds=3600.0, spread=0.0)
    done = Spent(Progress(warm=True, iterations=29), calls=0)
    lines = dict(check_lines.forecast(config.problem, settings_of(config.options), trial, done))
    hours = dict(re.findall(r"(?m)^(\d+) +\S+ +(\S+) h ", lines["Projection"]))
    assert (hours["1"], hours["12"]) == ("24", "2")
    assert "12 ranks" in lines["Advice"]


@pytest.mark.parametrize(
    ("body", "code", "message"),
    [
        ("return [1.0, 2.0]", 2, "returned shape (2,), where (3,) is needed"),
        ("return p['c'] + np.random.default_rng().random(3)", 1, "not deterministic: called twice"),
        ("S.append(0); return [1e9 + len(S)] * 3", 1, "not deterministic: called twice"),
        ("S.append(0); return [p['c'] + 1e-12 * len(S)] * 3", 0, "in its last digits"),
        ("raise fes.SolverError('no licence')", 1, "failed in all 5 calls"),
        ("return [np.nan] * 3", 1, "NaN or inf"),
        ("return [p['c'] or np.nan] * 3", 0, "failed in 1 of 5 calls"),
        ("S.append(0); return [p['c'] if len(S) < 6 else np.nan] * 3", 0, "and then failed there"),
        ("return [1, 2, 3]", 0, "Every call gave the same answer"),
    ],
)
def test_faults_of_a_function(tmp_path, body, code, message):
    found, text = check(write_project(tmp_path, f"S = []\ndef solve(p): {body}"))
    assert (found, message in text) == (code, True), text


@pytest.mark.parametrize(
    ("term", "code", "message"),
    [("0", 0, "ready"), ("p['c'].mean()", 1, "mixes up the rows"), ("1e-13 * len(u)", 0, "digits")],
)
def test_a_vectorized_function_must_keep_rows_apart(tmp_path, term, code, message):
    solve = f"def solve(p): u = p['u']; return u[:, :3] + 1 + {term}"
    found, text = check(write_project(tmp_path, solve, VECTORIZED))
    assert (found, message in text) == (code, True), text


def test_the_start_is_tried_too(tmp_path):
    solve = "def solve(p): return [p['c'] if p['c'] > 4 else np.nan] * 3"
    assert check(write_project(tmp_path, solve))[0] == 1
    code, text = check(write_project(tmp_path, solve, sample="start.center.c = 5"), "--draws", 0)
    assert (code, "failed in 1 of 2 calls" in text) == (0, True)


@pytest.mark.parametrize(
    ("script", "message"),
    [("echo no mesh >&2; exit 3", "no mesh"), ("cat c.txt > output.txt", "1 number")],
)
def test_a_failing_program_is_shown_and_kept(tmp_path, script, message):
    code, text = check(write_project(tmp_path, forward=f'command = ["sh", "-c", "{script}"]'))
    assert (code, message in text) == (1, True), text
    (kept,) = tmp_path.glob("fes-mpi-check-*/failures/call-1")
    assert str(kept) in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--output", "model.py/out"], "no folder that you can write to"),
        (["--iterations", 10**15], "The output needs about"),
    ],
)
def test_an_output_that_cannot_be_written(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(write_project(tmp_path).parent)
    code, text = check("run.toml", *arguments)
    assert (code, message in text) == (2, True), text


PARALLEL = """
class Model:
    def setup(self, context):
        self.comm = context.comm
    def __call__(self, p):
        return [self.comm.allreduce(0.75), 0, p["c"] + NOISE * np.random.default_rng().random()]
"""


@pytest.mark.parametrize(
    ("ranks", "noise", "code", "message"),
    [
        (3, 0, 0, "prior mean: log-likelihood -1.96288"),
        (3, 1, 1, "not deterministic"),
        (0, 0, 0, "tried on 1 of its 2 ranks"),
    ],
)
@pytest.mark.slow
def test_a_parallel_solver_gets_its_ranks(tmp_path, ranks, noise, code, message):
    model = f"NOISE = {noise}{PARALLEL}"
    config = write_project(tmp_path, model, 'function = "model.py:Model"', "ranks_per_solver = 2")
    result = run_python(ranks, "-m", "fes_mpi", "check", config, check=False)
    output = result.stdout + result.stderr
    assert (result.returncode, output.count(message)) == (code, 1), output
