"""The journal and the queue under a real launcher."""

import pytest

import fes_mpi as fes
from fes_mpi.driver.repeats import REPEATED_CALLS
from support import toy
from support.jobs import finish
from support.launch import run_python, started
from support.paid import KEPT, SHARED, Paid, arguments, unbroken

pytestmark = pytest.mark.slow

BUDGET = {"method": "informed", "walkers": 50, "max_calls": 260}


def digest(home):
    return toy.digest(fes.open_run(home / "out"))


@pytest.mark.each_mpi
@pytest.mark.parametrize("options", [{}, BUDGET], ids=["fes", "budget"])
def test_kill_9_costs_only_the_running_calls_on_any_ranks(tmp_path, options):
    for ranks, call in ((3, 7), (2, 110)):
        troubles = {"nap": SHARED, "stop": "SIGKILL", "stop_at": call}
        assert run_python(ranks, *arguments(tmp_path, troubles, **options), check=False).returncode
    run_python(4, *arguments(tmp_path, {"nap": SHARED}, **options))
    whole, once = unbroken(tmp_path, **options)
    assert digest(tmp_path) == whole
    # A call may end in the instant between the solver's own log and the journal.
    assert Paid(tmp_path).calls <= once.calls + (1 + REPEATED_CALLS) + (2 + 1)


@pytest.mark.hosts
@pytest.mark.each_mpi
def test_so_does_the_loss_of_a_rank_on_another_host(hosts, tmp_path):
    troubles = {"nap": SHARED, "stop": "SIGKILL", "stop_at": 100, "on": hosts.nodes[1]}
    with started(hosts.python_on((1, 2), *arguments(tmp_path, troubles))) as job:
        job.communicate(timeout=120)
    assert job.returncode and not fes.open_run(tmp_path / "out").iterations
    with started(hosts.python_on((2, 1), *arguments(tmp_path, {"nap": SHARED, "slow": 2}))) as job:
        finish(job, 0)
    whole, once = unbroken(tmp_path)
    assert digest(tmp_path) == whole
    assert Paid(tmp_path).calls <= once.calls + 9 + 2


@pytest.mark.each_mpi
@pytest.mark.parametrize("troubles", [{}, {"fails_above": 1.6}], ids=["sound", "failing"])
def test_idle_ranks_take_a_slow_ranks_calls_and_the_chain_stays(tmp_path, troubles):
    options = {"walkers": 18, "warmup": 2, "iterations": 4}
    run_python(3, *arguments(tmp_path, {"nap": SHARED, "slow": 1, **troubles}, **options))
    assert digest(tmp_path) == unbroken(tmp_path, troubles, **options)[0]
    solver = Paid(tmp_path)
    made = solver.by_worker()
    assert made[1] < 0.8 * solver.calls / 3
    run = fes.open_run(tmp_path / "out")
    assert solver.calls <= run.solver_calls + 1 + 2 * sum(run.failures.values())
    assert not (tmp_path / "out" / ".queue").exists()


def test_a_broken_rank_passes_no_failure_to_the_others(tmp_path):
    options = {"walkers": 18, "warmup": 2, "iterations": 4}
    troubles = {"nap": SHARED, "slow": 0, "out": 2, "out_at": 130}
    job = run_python(3, *arguments(tmp_path, troubles, **options), check=False)
    assert job.returncode and "has an outage" in job.stderr
    assert not fes.open_run(tmp_path / "out").failures
    run_python(2, *arguments(tmp_path, {}, **options))
    assert digest(tmp_path) == unbroken(tmp_path, **options)[0]


def test_the_first_rank_trains_while_others_make_its_calls(tmp_path):
    options = {"method": "informed", "walkers": 100, "warmup_calls": 1100, "iterations": 1}
    run_python(8, *arguments(tmp_path, {"nap": SHARED}, **options), timeout=280)
    assert digest(tmp_path) == unbroken(tmp_path, **options)[0]
    assert Paid(tmp_path).calls <= fes.open_run(tmp_path / "out").solver_calls + 1


@pytest.mark.each_mpi
def test_overlapping_rounds_use_more_ranks_than_walkers_and_survive_a_kill(tmp_path):
    options = {"method": "informed", "walkers": 4, "max_calls": 200, "overlap": 12}
    troubles = {"nap": SHARED, "stop": "SIGKILL", "stop_at": 90}
    assert run_python(6, *arguments(tmp_path, troubles, **options), check=False).returncode
    assert len(Paid(tmp_path).by_worker()) == 6
    run_python(3, *arguments(tmp_path, {"nap": SHARED}, **options))
    whole, once = unbroken(tmp_path, **options)
    assert digest(tmp_path) == whole and once.calls <= 200
    assert Paid(tmp_path).calls <= once.calls + REPEATED_CALLS + 5


def test_after_an_overlapping_warm_up_the_walkers_are_dealt_out(tmp_path):
    options = {"method": "informed", "walkers": 50, "overlap": 20, "iterations": 3}
    job = run_python(3, *arguments(tmp_path, {"out": 2, "out_at": 0}, **options), check=False)
    assert "so other ranks make this one's calls" in job.stderr
    run = fes.open_run(tmp_path / "out")
    assert run.stored.progress.warm and not run.failures
    run_python(3, *arguments(tmp_path, {}, **options))
    assert digest(tmp_path) == unbroken(tmp_path, **options)[0]


def test_groups_of_ranks_overlap_too(tmp_path):
    options = {"method": "informed", "walkers": 20, "max_calls": 120, "overlap": 10}
    run_python(4, *arguments(tmp_path, {"nap": SHARED}, **options, ranks_per_solver=2))
    assert digest(tmp_path) == unbroken(tmp_path, **options)[0]
    assert min(Paid(tmp_path).by_worker()[worker] for worker in (0, 1)) > 20


def test_calls_that_outlast_a_checkpoint_of_the_training_survive_a_kill(tmp_path):
    options = {"method": "informed", "walkers": 100, "overlap": 100, "warmup_calls": 1400}
    options |= {"iterations": 1, "checkpoint_every": 0}
    troubles = {"nap": KEPT, "stop": "SIGKILL", "stop_at": 880}
    assert run_python(3, *arguments(tmp_path, troubles, **options), check=False).returncode
    run_python(2, *arguments(tmp_path, {"nap": KEPT}, **options))
    whole, once = unbroken(tmp_path, **options)
    assert digest(tmp_path) == whole
    # The solver is checked at the resume, and when the walkers are dealt out.
    assert Paid(tmp_path).calls <= once.calls + 2 * REPEATED_CALLS + 3


def test_calls_begun_ahead_count_even_if_there_is_no_room_to_learn(tmp_path):
    options = {"method": "informed", "walkers": 20, "overlap": 10, "warmup": 2, "iterations": 1}
    run_python(3, *arguments(tmp_path, {"nap": KEPT}, **options))
    assert digest(tmp_path) == unbroken(tmp_path, **options)[0]
    counted = fes.open_run(tmp_path / "out").solver_calls
    assert Paid(tmp_path).calls <= counted + 1 + REPEATED_CALLS + 1
