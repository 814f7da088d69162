"""kill -9, a disk that fills up or turns read-only, a second writer, and readers of a live run."""

import h5py
import pytest

import fes_mpi as fes
from fes_mpi.driver.repeats import REPEATED_CALLS
from support import paid, toy
from support.jobs import (
    IN_SAMPLING,
    IN_WARMUP,
    Project,
    assert_kept,
    assert_prefix,
    assert_same_chain,
    draws_in,
    finish,
    read_chain,
    read_plainly,
    segment_bytes,
)
from support.launch import TESTS, python_on, run_python, started
from support.namespaces import on_another_node, small_disk
from support.waiting import wait_for


@pytest.mark.slow
def test_random_kills_lose_nothing(writer):
    script = TESTS.parent / "scripts" / "kill_test.py"
    done = run_python(0, script, "--kills=4", f"--writer={writer}", "--no-requeue", timeout=280)
    assert f"{writer}: 4 kills" in done.stdout


@pytest.fixture
def disk(tmp_path):
    with small_disk(tmp_path / "disk") as mounted:
        yield mounted


@pytest.mark.slow
def test_a_disk_that_fills_up_loses_nothing(tmp_path, disk, writer, unbroken):
    project = Project(tmp_path, output=disk.folder / "out", writer=writer, checkpoint_every=0)
    output = disk.view / "out"
    with project.held(2, IN_SAMPLING, prefix=disk.prefix) as job:
        committed = segment_bytes(output)
        ballast = disk.fill(spare=400_000)  # Too little for the run's remaining checkpoints.
        project.release()
        assert "No space left" in finish(job, 1)
    assert_kept(committed, output)
    chain = read_chain(output)
    assert 0 < draws_in(chain) < draws_in(unbroken)
    assert_prefix(chain, unbroken)

    ballast.unlink()
    project.run(2, prefix=disk.prefix)
    assert_same_chain(output, unbroken)
    assert not list(output.rglob("*.partial"))


@pytest.mark.slow
def test_a_folder_that_turns_read_only_loses_nothing(tmp_path, disk, writer, unbroken):
    project = Project(tmp_path, output=disk.folder / "out", writer=writer, checkpoint_every=0)
    with project.held(2, IN_SAMPLING, prefix=disk.prefix) as job:
        disk.remount("ro")
        project.release()
        assert "Read-only" in finish(job, 1)
    assert "Read-only" in project.run(0, prefix=disk.prefix, status=1)
    assert_prefix(read_chain(disk.view / "out"), unbroken)

    disk.remount("rw")
    project.run(2, prefix=disk.prefix)
    disk.remount("ro")
    assert "finished already" in project.run(0, prefix=disk.prefix)
    assert_same_chain(disk.view / "out", unbroken)


@pytest.mark.slow
def test_a_second_job_is_refused_here_and_on_another_node(tmp_path, unbroken):
    project = Project(tmp_path, checkpoint_every=0)
    with project.held(0, IN_WARMUP) as first:
        before = segment_bytes(project.output)
        with (
            started(project.command(2)) as here,
            started(on_another_node(project.command(0))) as elsewhere,
        ):
            for second in (here, elsewhere):
                assert finish(second, 1).count(f"being written by process {first.pid}") == 1
        assert segment_bytes(project.output) == before
        project.release()
        finish(first, 0)
    assert_same_chain(project.output, unbroken)


@pytest.mark.slow
def test_readers_see_a_prefix_and_do_not_disturb_the_run(tmp_path, writer, unbroken):
    project = Project(tmp_path, writer=writer, checkpoint_every=0)
    with project.held(2, IN_WARMUP) as job, h5py.File(project.output / "chain.h5"):  # With a lock.
        lengths = [draws_in(read_chain(project.output))]
        project.release()
        while job.poll() is None:
            assert_prefix(read_plainly(project.output, unbroken), unbroken)
            chain = read_chain(project.output)
            assert_prefix(chain, unbroken)
            lengths.append(draws_in(chain))
        finish(job, 0)
    assert len(lengths) > 1
    assert lengths == sorted(lengths)
    assert_same_chain(project.output, unbroken)


@pytest.mark.slow
def test_a_disk_that_fills_up_stops_the_calls_that_it_cannot_keep(tmp_path, disk):
    (tmp_path / "out").symlink_to(disk.folder)
    options = {"iterations": 40}

    # The sizing at the start would refuse a disk that is full already.
    command = python_on(0, *paid.arguments(tmp_path, {"hold_at": 40}, **options))
    (tmp_path / "hold").touch()
    with started([*disk.prefix, *command]) as process:
        wait_for(lambda: paid.Paid(tmp_path).calls == 39)
        ballast = disk.fill(spare=16_000)
        (tmp_path / "hold").unlink()
        assert "No space left" in "".join(process.communicate(timeout=120))
    whole, once = paid.unbroken(tmp_path, **options)
    assert 50 < paid.Paid(tmp_path).calls < once.calls / 2
    ballast.unlink()
    with started([*disk.prefix, *command]) as process:
        finish(process, 0)
    assert toy.digest(fes.open_run(disk.view)) == whole
    assert paid.Paid(tmp_path).calls <= once.calls + REPEATED_CALLS + 1
