"""A resume never mixes two posteriors, and the calls that see to it leave no trace."""

import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fes_mpi as fes
from fes_mpi.driver.repeats import REPEATED_CALLS, refuse_changed_solver
from fes_mpi.model.evaluation import Evaluator
from support import toy
from support.jobs import Project, assert_same_chain, segment_bytes

CHANGED = "has changed since .* another output folder .* accept_changed_solver"


def shifted(offset):
    return lambda p: toy.forward(p) + offset


def misfit(predictions, p=None, sd=toy.SD):
    return stats.norm.logpdf(predictions, toy.DATA, sd).sum(axis=-1)


def with_noise(**noise):
    return lambda by: fes.Problem(toy.priors(), shifted(by), fes.GaussianNoise(toy.DATA, **noise))


FORMS = {
    "vectorized": lambda by: toy.problem(shifted(by)),
    "covariance": with_noise(covariance=0.2 + 0.2 * np.eye(4)),
    "unknown sd": with_noise(sd="a"),
    "own likelihood": lambda by: fes.Problem(toy.priors(), shifted(by), misfit),
    "likelihood itself": lambda by: fes.Problem(
        toy.priors(), toy.forward, lambda y, p: misfit(y, sd=toy.SD + by), vectorized=True
    ),
    "bare": lambda by: fes.Problem(toy.priors(), log_likelihood=lambda p: misfit(shifted(by)(p))),
}


def short(folder, problem=None, **options):
    return toy.sample(folder, problem, **{"warmup": 8, "iterations": 4} | options)


def notes_on(word, run):
    return [note for note in run.summary().notes if word in note]


def doubts_on(word, run):
    return [doubt for doubt in run.summary().verdict.model_warnings if word in doubt]


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_slight_change_is_refused_and_rounding_is_not(tmp_path, form):
    run = short(tmp_path, form(0))
    before = segment_bytes(tmp_path)
    for iterations in (4, 6):
        with pytest.raises(fes.InputError, match=CHANGED):
            short(tmp_path, form(1e-7), iterations=iterations)
    with pytest.raises(fes.InputError, match=CHANGED):
        refuse_changed_solver(Evaluator(form(1e-7)), run.stored)
    assert segment_bytes(tmp_path) == before
    refuse_changed_solver(Evaluator(form(1e-13)), run.stored)
    assert short(tmp_path, form(1e-13), iterations=6).iterations == 6


@pytest.mark.parametrize(
    ("units", "level", "change"),
    [([1e7, 1e-13, 1, 1], 0, [0, 1e-19, 0, 0]), (1, 1e9, 0.01)],
    ids=["beside a huge prediction", "on a huge level"],
)
def test_a_small_change_cannot_hide(tmp_path, units, level, change):
    def problem(by):
        data, sd = toy.DATA * units + level, toy.SD * np.array(units)
        return toy.problem(lambda p: toy.forward(p) * units + level + by, data=data, sd=sd)

    short(tmp_path, problem(0))
    with pytest.raises(fes.InputError, match=CHANGED):
        short(tmp_path, problem(change))


def test_single_precision_has_its_own_rounding(tmp_path):
    def single(change):
        return toy.problem(lambda p: change(toy.forward(p).astype(np.float32)))

    short(tmp_path, single(lambda y: y))
    assert short(tmp_path, single(lambda y: np.nextafter(y, np.float32(9)))).finished
    with pytest.raises(fes.InputError, match=CHANGED):
        short(tmp_path, single(lambda y: y * np.float32(1.001)))


def test_repeated_calls_are_few_and_not_counted(tmp_path):
    calls = []
    counting = toy.problem(lambda p: calls.append(p) or toy.forward(p), vectorized=False)
    for iterations in (2, 4, 4):
        run = short(tmp_path / "parts", counting, iterations=iterations)
    assert len(calls) == run.solver_calls + 1 + 2 * REPEATED_CALLS
    assert toy.digest(run) == toy.digest(short(tmp_path / "whole"))


def test_an_accepted_change_gives_all_walkers_new_answers_and_a_note(tmp_path):
    before = short(tmp_path)
    earlier, changed = before.log_likelihood(), toy.problem(shifted(3.0))
    assert not notes_on("changed", short(tmp_path, changed, accept_changed_solver=True))
    run = short(tmp_path, changed, iterations=6, accept_changed_solver=True)
    draws = {name: run.draws(name, start=4) for name in run.names}
    assert_allclose(run.predictions(start=4), toy.forward(draws) + 3)
    assert_allclose(run.log_likelihood(start=4), misfit(toy.forward(draws) + 3))
    assert_array_equal(run.log_likelihood(stop=4), earlier)
    assert run.solver_calls == before.solver_calls + 2 * 2 * 14
    assert len(notes_on("changed after 4 iterations", short(tmp_path, changed, iterations=8))) == 1


def test_accepting_a_change_that_is_none_does_nothing(tmp_path):
    short(tmp_path / "parts", iterations=2)
    run = short(tmp_path / "parts", accept_changed_solver=True)
    assert toy.digest(run) == toy.digest(short(tmp_path / "whole"))
    assert not notes_on("changed", run)


def failing(condition):
    def solver(p):
        if condition(p):
            raise fes.SolverError("no licence")
        return toy.forward(p)

    return toy.problem(solver, vectorized=False)


def test_a_new_region_of_failure_is_a_change(tmp_path):
    limit = np.median(short(tmp_path).draws("a")[-1, :REPEATED_CALLS])
    narrower = failing(lambda p: p["a"] > limit)
    with pytest.raises(fes.InputError, match=r"now has no answer \(no licence\)"):
        short(tmp_path, narrower, iterations=6)
    with pytest.raises(fes.InputError, match="cannot go on with it"):
        short(tmp_path, narrower, iterations=6, accept_changed_solver=True)


def test_a_solver_that_is_down_stops_a_resume_but_not_an_answer(tmp_path, caplog):
    run = short(tmp_path)
    with pytest.raises(fes.RunError, match="no licence"):
        short(tmp_path, failing(lambda p: True), iterations=6)
    assert toy.digest(short(tmp_path, failing(lambda p: True))) == toy.digest(run)
    assert "could not be compared" in caplog.text


def test_a_failure_by_chance_is_no_change(tmp_path):
    short(tmp_path / "parts", iterations=2)
    calls = []
    run = short(tmp_path / "parts", failing(lambda p: calls.append(p) or len(calls) == 2))
    assert toy.digest(run) == toy.digest(short(tmp_path / "whole"))
    assert doubts_on("both failed and answered", run)


def test_a_noisy_solver_is_warned_of_and_resumes_unless_it_changed(tmp_path, caplog):
    random = np.random.default_rng(1)

    def noisy(offset):
        return toy.problem(lambda p: shifted(offset)(p) + random.normal(0, 0.01, (len(p["a"]), 4)))

    assert notes_on("not deterministic", short(tmp_path, noisy(0)))
    assert "not deterministic" in caplog.text
    assert len(notes_on("not deterministic", short(tmp_path, noisy(0), iterations=6))) == 1
    with pytest.raises(fes.InputError, match=CHANGED):
        short(tmp_path, noisy(1), iterations=8)


def jittering(size):
    random = np.random.default_rng(1)
    return toy.problem(lambda p: toy.forward(p) + random.normal(0, size, (len(p["a"]), 4)))


@pytest.mark.parametrize(("size", "status"), [(1e-9, "ok"), (1e-2, "model in doubt")])
def test_a_random_solver_loses_its_verdict_and_evidence_unless_by_rounding(tmp_path, size, status):
    options = {"method": "informed", "walkers": 40, "warmup": None, "iterations": 100}
    summary = toy.sample(tmp_path, jittering(size), **options).summary()
    assert summary.verdict.status == status
    assert summary.evidence.reliable == (status == "ok")


@pytest.mark.parametrize("options", [{}, {"method": "informed", "warmup": None, "max_calls": 100}])
def test_any_verdict_warns_of_a_random_solver(tmp_path, options):
    verdict = short(tmp_path, jittering(1e-2), **options).summary().verdict
    assert "not deterministic" in verdict.model_warnings[0]


@pytest.mark.parametrize("iterations", [4, 6], ids=["finished", "extended"])
def test_so_it_does_if_only_a_later_job_sees_that(tmp_path, iterations):
    assert not doubts_on("deterministic", short(tmp_path))
    for _ in range(2):
        short(tmp_path, jittering(1e-2), iterations=iterations)
        assert len(doubts_on("not deterministic", fes.open_run(tmp_path))) == 1


@pytest.mark.parametrize(("by", "doubts"), [(1e-8, 0), (1e-2, 1)])
def test_an_accepted_change_is_a_doubt_unless_it_is_harmless(tmp_path, by, doubts):
    short(tmp_path)
    run = short(tmp_path, toy.problem(shifted(by)), iterations=6, accept_changed_solver=True)
    assert notes_on("changed after 4", run)
    assert len(doubts_on("two posteriors", run)) == doubts


def test_a_solver_that_starts_from_its_last_solution_resumes(tmp_path, caplog):
    def warm_started():
        last = np.zeros(4)

        def solver(p):
            last[:] = toy.forward(p) + 1e-8 * last
            return last

        return toy.problem(solver, vectorized=False)

    short(tmp_path, warm_started())
    assert not notes_on("deterministic", short(tmp_path, warm_started(), iterations=6))
    assert caplog.text.count("in its last digits") == 2


@pytest.mark.parametrize("method", ["fes", "informed"])
def test_a_stop_during_a_repeated_call_samples_nothing(tmp_path, method):
    def stopping(at_call, offset=0.0):
        calls = []

        def solver(p):
            calls.append(p)
            if len(calls) == at_call:
                signal.raise_signal(signal.SIGUSR1)
            return toy.forward(p) + offset

        return toy.problem(solver, vectorized=False)

    options = {"method": method, "warmup": 20}
    assert not short(tmp_path / "parts", stopping(15), **options).finished
    for accept in (False, True):
        options["accept_changed_solver"] = accept
        assert not short(tmp_path / "parts", stopping(3, offset=1.0), **options).finished
    run = short(tmp_path / "parts", **options)
    assert toy.digest(run) == toy.digest(short(tmp_path / "whole", **options))


@pytest.mark.slow
def test_idle_ranks_and_a_program_on_a_finished_run(tmp_path):
    project = Project(tmp_path, "command", walkers=2, method="pcn", warmup=2, iterations=2)
    project.run(0)
    assert "finished already" in project.run(3)
    solver = tmp_path / "solver.sh"
    solver.write_text(solver.read_text().replace("$1 + c", "$1 - c"))
    assert project.run(3, status=2).count("has changed since") == 1


@pytest.mark.slow
def test_the_command_on_several_ranks(tmp_path, unbroken):
    project = Project(tmp_path)
    project.run(3)
    model = tmp_path / "model.py"
    model.write_text(model.read_text().replace('parameters["c"]', 'parameters["c"] + 1e-6'))
    assert project.run(2, status=2).count("has changed since") == 1
    assert_same_chain(project.output, unbroken)
    printed = project.run(2, "--iterations", "32", "--accept-changed-solver")
    assert printed.count("changed after 30 iterations") == 1
    run = fes.open_run(project.output)
    expected = run.draws("path", start=30) + run.draws("c", start=30)[..., None] + 1e-6
    assert_array_equal(run.predictions(start=30), expected)
