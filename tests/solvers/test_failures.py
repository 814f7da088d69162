"""Solvers that crash, hang, chatter, or are hit by the job's stop signal."""

import itertools
import signal
import subprocess
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from fes_mpi import SolverError
from fes_mpi.core.errors import Interrupted
from fes_mpi.solvers import CommandSolver, PersistentSolver, retrying
from fes_mpi.solvers.base import SolverContext
from support.launch import python_on, started
from support.namespaces import small_disk
from support.programs import python_script, ready, recorded_pids, running, shell_script
from support.waiting import wait_for

POINT = {"c": 0.5}


def shell(line, kind=CommandSolver, **options):
    return kind(line, shell=True, **options)


def failure_of(solver):
    with pytest.raises(SolverError) as failure:
        solver(POINT)
    return failure.value


@pytest.fixture
def tree(tmp_path):
    """A command that hangs in four processes, three of them hard to end; and their ids' file."""
    body = f"""
        import os, signal, subprocess, sys, time
        daemon = "import os, time; os.setsid(); os.fork() and os._exit(0); "
        daemon += "print(os.getpid(), flush=True); time.sleep(300)"
        with open("{tmp_path}/pids", "a", buffering=1) as pids:
            subprocess.run([sys.executable, "-S", "-c", daemon], stdout=pids, stderr=pids)
            subprocess.run("sleep 300 & echo $!", shell=True, env={{}}, stdout=pids, stderr=pids)
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            print(subprocess.Popen(["sleep", "300"], process_group=0).pid, file=pids)
            print(os.getpid(), file=pids)
        time.sleep(300)
    """
    return python_script(tmp_path / "tree.py", body), tmp_path / "pids"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("echo 1 2 > output.txt; exit 3", "exit"),
        ("kill -SEGV $$", "signal"),
        ("true", "missing output"),
        (": > output.txt", "short output"),
        ("echo 1 > output.txt", "short output"),
        ("echo 1 2 3 > output.txt", "long output"),
        ("echo 1 two > output.txt", "unreadable output"),
        ("echo 1 NaN > output.txt", "non-finite"),
        ("echo 1 -Infinity > output.txt", "non-finite"),
        ("echo '1 *****' > output.txt", "non-finite"),
    ],
)
def test_causes(line, cause):
    with ready(shell(f"echo singular matrix >&2; {line}"), output_size=2) as solver:
        failure = failure_of(solver)
    assert failure.cause == cause
    assert "stderr ends:\n    singular matrix" in str(failure)


def test_a_long_backtrace_does_not_hide_the_message():
    line = "echo ERROR STOP melted; yes '#1  0x7f9b66a2 in ???' | head -n 99; exit 1"
    assert "ERROR STOP melted" in str(failure_of(shell(line))).partition("ends:")[2]


def test_a_log_likelihood_may_be_minus_infinity():
    with ready(shell("echo -inf > output.txt"), returns_log_likelihood=True) as solver:
        assert solver(POINT).tolist() == [-np.inf]
    with ready(shell("echo inf > output.txt"), returns_log_likelihood=True) as solver:
        assert failure_of(solver).cause == "non-finite"


@pytest.mark.parametrize(("retries", "works"), [(1, False), (2, True)])
def test_retries(tmp_path, retries, works):
    line = 'echo >> "$LOG"; test ! -e junk && touch junk && test $(wc -l < "$LOG") = 3'
    solver = shell(f"{line} && echo 1 > output.txt", retries=retries, env={"LOG": tmp_path / "log"})
    with ready(solver, failure_folder=tmp_path / "kept"):
        assert solver(POINT).tolist() == [1] if works else failure_of(solver).cause == "exit"
    assert len((tmp_path / "log").read_text()) == retries + 1
    assert len(list(tmp_path.glob("kept/*"))) == (not works)


def test_a_kept_call_can_be_repeated(tmp_path):
    command = shell_script(tmp_path / "it's a solver", 'echo "$MODE"; cat c.txt >&2; exit 3')
    solver = CommandSolver(command, env={"MODE": "a $b"})
    with ready(solver, failure_folder=tmp_path / "run/kept"):
        assert str(tmp_path / "run/kept/call-1") in str(failure_of(solver))
    kept = (tmp_path / "run/kept/call-1").rename(tmp_path / "moved call")
    again = subprocess.run([kept / "repeat.sh"], capture_output=True, text=True, timeout=60)
    assert (again.returncode, again.stdout, again.stderr) == (3, "a $b\n", "0.5\n")
    assert (kept / "stdout.txt").read_text() == again.stdout
    assert (kept / "stderr.txt").read_text() == again.stderr
    assert (kept / "reason.txt").read_text() == "exit: exit status 3\n"


def test_few_calls_are_kept_over_ranks_and_resumes(tmp_path):
    def fail_thrice(worker):
        with ready(CommandSolver(["false"], keep_failures=4), failure_folder=tmp_path) as solver:
            return sum("is kept" in str(failure_of(solver)) for _ in range(3))

    with ThreadPoolExecutor(3) as ranks:
        assert sum(ranks.map(fail_thrice, range(6))) == 4
    assert len(list(tmp_path.glob("*/files/c.txt"))) == 4


def test_a_full_scratch_disk_is_no_rejection(tmp_path):
    with small_disk(tmp_path / "disk") as disk:
        code = f"""if True:
            from fes_mpi.solvers import CommandSolver
            CommandSolver(["cp", "/dev/zero", "log"], scratch="{disk.folder}")({POINT})
        """
        with started([*disk.prefix, *python_on(0, "-c", code)]) as process:
            assert "RunError: " in (stderr := process.communicate(timeout=60)[1])
        assert "no space is left" in stderr
        assert not list(disk.view.iterdir())


def test_a_chatty_solver_neither_blocks_nor_fills_memory():
    solver = shell("head -c 50000000 /dev/zero; yes | head -c 50000000 >&2; echo END >&2; exit 1")
    with ready(solver):
        tracemalloc.start()
        failure = failure_of(solver)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 5e6
    assert str(failure).endswith("END")
    assert len(str(failure)) < 3000


@pytest.mark.parametrize("line", ["yes", "exec >&- 2>&-; sleep 300"])
def test_a_timeout_holds_whatever_the_pipes_do(line):
    assert failure_of(shell(line, timeout=0.2)).cause == "timeout"


def test_a_timeout_ends_the_whole_tree(tree):
    command, pids = tree
    looks = itertools.count()

    def interrupted():  # never, but from the second look on it waits until the tree has grown
        return next(looks) > 0 and not recorded_pids(pids, 4)

    with ready(CommandSolver(command, timeout=0.2), interrupted=interrupted) as solver:
        assert failure_of(solver).cause == "timeout"
        assert not running(recorded_pids(pids, 4))


def test_a_suspended_job_is_not_timed_out(monkeypatch):
    clock = itertools.chain([0.0], itertools.count(3600.0, 0.01))
    monkeypatch.setattr(retrying.time, "monotonic", lambda: next(clock))
    assert retrying.Countdown(10, SolverContext()).next_wait() > 0


def test_what_a_call_leaves_running_is_ended(tmp_path):
    solver = shell(f"sleep 300 & echo $! > '{tmp_path}/pid'; echo 1 > output.txt")
    assert solver(POINT).tolist() == [1]
    assert not running(recorded_pids(tmp_path / "pid", 1))


@pytest.mark.parametrize(("kind", "ranks"), [("CommandSolver", 2), ("PersistentSolver", 0)])
@pytest.mark.slow
def test_no_child_outlives_a_killed_rank(tmp_path, tree, kind, ranks):
    command, pids = tree
    code = f"""if True:
        import os
        from fes_mpi.solvers import {kind}
        print(os.getpid(), file=open("ranks", "a"), flush=True)
        {kind}({command}, scratch="scratch")({POINT})
    """
    with started(python_on(ranks, "-c", code), cwd=tmp_path):
        children = recorded_pids(pids, 4 * max(ranks, 1))
        rank = psutil.Process(recorded_pids(tmp_path / "ranks", 1)[0])
        (watchdog,) = (child for child in rank.children() if child.pid not in children)
        watchdog.send_signal(signal.SIGUSR1)  # SLURM's warning reaches it too
        rank.kill()  # the launcher then ends the other rank
        wait_for(lambda: not running([*children, watchdog.pid]), timeout=30)
        wait_for(lambda: not list(tmp_path.glob("scratch/*")), timeout=30)


@pytest.mark.parametrize("kind", [CommandSolver, PersistentSolver])
@pytest.mark.parametrize(
    ("ending", "lag"),
    [
        ("kill -USR1 $$", 0.3),
        ("kill -TERM $$", 0.3),
        ("exit 138", 0.3),  # a wrapper reports that its child died of USR1
        ("trap 'exit 1' USR1; kill -USR1 $$", 0.005),
        ("trap 'exit 0' TERM; kill -TERM $$", 0.005),
        ("echo 1 > output.txt; echo result 1 1", 0),  # it leaves an unconverged answer
        ("sleep 300", 0),
    ],
)
def test_the_stop_signal_is_no_rejection_and_no_retry(tmp_path, kind, ending, lag):
    log = tmp_path / "log"
    solver = shell(f"echo $$ >> '{log}'; {ending}", kind, retries=3)

    def interrupted():  # the rank hears of the signal `lag` seconds after the child
        return log.exists() and time.time() >= log.stat().st_mtime + lag

    context = {"interrupted": interrupted, "failure_folder": tmp_path / "kept"}
    with ready(solver, **context), pytest.raises(Interrupted):
        solver(POINT)
    assert len(log.read_text().split()) <= 1
    assert not running(map(int, log.read_text().split()))
    assert not (tmp_path / "kept").exists()


def test_a_signal_for_the_child_alone_is_a_failure():
    assert failure_of(shell("kill -TERM $$")).cause == "signal"
