import contextlib
import shutil
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from fes_mpi.core.errors import RunError
from fes_mpi.storage.claim import Claim
from support.launch import started
from support.namespaces import on_another_node
from support.waiting import wait_for

# A claim that waited this long for silence would fail by the test's timeout.
NEVER = 3600
HOLDER = """
import ctypes, os, signal, sys
from fes_mpi.storage.claim import Claim
with Claim(sys.argv[1], silence=1) as claim:
    print("held", flush=True)
    {then}
"""
# Calls through PyDLL keep the GIL, as a wrapped Fortran solver does.
HOLD_THE_GIL = "ctypes.PyDLL(None).sleep(600)"


@contextlib.contextmanager
def holder(folder, then=HOLD_THE_GIL, elsewhere=False):
    command = [sys.executable, "-c", HOLDER.format(then=then), str(folder)]
    with started(on_another_node(command) if elsewhere else command) as process:
        assert process.stdout.readline() == "held\n", process.stderr.read()
        yield process


def family(process):
    root = psutil.Process(process.pid)
    return [root, *root.children(recursive=True)]


def heartbeat_of(process):
    # A command line is empty until the kernel has loaded the program.
    (found,) = wait_for(lambda: [child for child in family(process) if "-S" in child.cmdline()])
    return found


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def claim_number(folder, silence):
    with Claim(folder, silence=silence) as claim:
        claim.verify()
        return claim.number


def test_a_released_claim_is_free_at_once_and_leaves_one_record(tmp_path):
    folder = tmp_path / "new" / "run"
    assert [claim_number(folder, NEVER) for _ in range(12)] == list(range(1, 13))
    assert [entry.name for entry in (folder / ".claim").iterdir()] == ["12"]


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_holder_whose_solver_keeps_the_gil_is_seen_to_live(tmp_path, elsewhere):
    with holder(tmp_path, elsewhere=elsewhere), pytest.raises(RunError, match="being written by"):
        claim_number(tmp_path, silence=10)


def test_a_holder_killed_with_its_heartbeat_is_replaced_at_once(tmp_path):
    with holder(tmp_path) as process:
        heartbeat_of(process).kill()
    assert (tmp_path / ".claim/1/heartbeat").exists()
    assert claim_number(tmp_path, NEVER) == 2


@pytest.mark.parametrize("then", [HOLD_THE_GIL, f"os.fork(); {HOLD_THE_GIL}"])
def test_the_heartbeat_dies_with_its_rank_and_tells_other_nodes(tmp_path, then):
    with holder(tmp_path, then) as process:
        wait_for(lambda: len(family(process)) == 2 + ("fork" in then))
        members, heartbeat = family(process), heartbeat_of(process)
        process.kill()
        try:
            wait_for(lambda: has_ended(heartbeat))
        finally:
            for member in members:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
    assert not (tmp_path / ".claim/1/heartbeat").exists()


def test_the_heartbeat_outlasts_the_signals_that_slurm_sends_to_all(tmp_path):
    with holder(tmp_path) as process:
        for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
            heartbeat_of(process).send_signal(number)
        with pytest.raises(RunError, match=f"being written by process {process.pid}"):
            claim_number(tmp_path, silence=10)


def test_a_heartbeat_that_was_killed_is_started_again(tmp_path):
    before = set(psutil.Process().children())
    with Claim(tmp_path, silence=1) as claim:
        (heartbeat,) = set(psutil.Process().children()) - before
        heartbeat.kill()
        wait_for(lambda: has_ended(heartbeat))
        claim.verify()
        with pytest.raises(RunError, match="being written by"):
            claim_number(tmp_path, silence=10)


def test_a_silent_node_is_replaced_and_finds_out_when_it_wakes(tmp_path, capsys):
    wake = "signal.signal(signal.SIGUSR1, lambda *_: claim.verify()); print(flush=True)"
    with holder(tmp_path, f"{wake}; signal.pause()", elsewhere=True) as process:
        process.stdout.readline()
        heartbeat = heartbeat_of(process)
        heartbeat.suspend()
        with Claim(tmp_path, silence=1) as claim:
            heartbeat.resume()
            heartbeat.parent().send_signal(signal.SIGUSR1)
            assert "Another job took over" in process.communicate(timeout=60)[1]
            claim.verify()
            assert (tmp_path / ".claim/2/heartbeat").exists()
    assert "Waiting up to 1 s" in capsys.readouterr().err


def test_a_suspended_job_on_this_node_keeps_its_run_but_not_a_copy(tmp_path):
    with holder(tmp_path / "run") as process:
        for member in family(process):
            member.suspend()
        with pytest.raises(RunError, match=f"suspended process {process.pid}"):
            claim_number(tmp_path / "run", silence=0.3)
        shutil.copytree(tmp_path / "run", tmp_path / "copy")
        assert claim_number(tmp_path / "copy", silence=0.3) == 2


def test_a_process_that_could_not_let_go_does_not_block_for_as_long_as_it_lives(tmp_path):
    claim_number(tmp_path, NEVER)
    (tmp_path / ".claim/1/heartbeat").touch()  # As if the folder had been read-only at the end.
    assert claim_number(tmp_path, silence=0.1) == 2


@pytest.mark.parametrize("record", [b"", b"\0\xff", b"[]", b'{"newer": 1}'])
def test_a_record_that_a_crash_spoiled_does_not_block(tmp_path, record):
    (tmp_path / ".claim/7").mkdir(parents=True)
    (tmp_path / ".claim/draft-abandoned").mkdir()
    for name in ("holder.json", "heartbeat"):
        (tmp_path / ".claim/7" / name).write_bytes(record)
    assert claim_number(tmp_path, silence=0.1) == 8
    assert [entry.name for entry in (tmp_path / ".claim").iterdir()] == ["8"]


@pytest.mark.parametrize("after_a_crash", [False, True])
def test_of_many_rivals_exactly_one_wins(tmp_path, after_a_crash):
    if after_a_crash:
        with holder(tmp_path) as process:
            heartbeat_of(process).kill()
    together = threading.Barrier(8)

    def compete(_):
        with contextlib.ExitStack() as stack:
            together.wait()
            try:
                stack.enter_context(Claim(tmp_path, silence=3)).verify()
                return True
            except RunError:
                return False
            finally:
                together.wait()

    with ThreadPoolExecutor(8) as pool:
        assert [sum(pool.map(compete, range(8))) for _ in range(3)] == [1, 1, 1]


def test_a_rival_that_slept_through_two_take_overs_loses(tmp_path):
    for _ in range(2):
        claim_number(tmp_path, NEVER)
    with Claim(tmp_path) as claim:
        assert not Claim(tmp_path)._publish(2)
        claim.verify()


def test_a_file_in_place_of_the_folder_is_named(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(RunError, match=r"Cannot write to .*out"):
        claim_number(tmp_path / "out", NEVER)
    assert (tmp_path / "out").read_text() == "mine"


def test_a_folder_moved_during_the_run_is_named(tmp_path):
    with Claim(tmp_path / "out") as claim:
        (tmp_path / "out").rename(tmp_path / "moved")
        with pytest.raises(RunError, match="If it was moved"):
            claim.verify()
