#!/usr/bin/env python3
"""Kill runs with kill -9 at random moments, and check that nothing committed is ever lost.

Half of the kills are aimed at the compaction that follows a commit.
Then let a batch script requeue itself under a real SLURM. Run it in the environment that
`scripts/test --full` makes: .venv-full/bin/python scripts/kill_test.py
"""

import argparse
import contextlib
import os
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import h5py
import psutil

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import fes_mpi as fes
from fes_mpi.cluster.batch_scripts import write_batch_script
from fes_mpi.storage import segment
from support import jobs
from support.launch import started
from support.slurm import local_slurm
from support.waiting import wait_for

VICTIMS = ("one rank", "all ranks", "every process")
IN_COMPACTION = "inside a compaction"
# A job is killed within about so many checkpoints.
LIFE = 10


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200, help="in all; default 200")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--writer", choices=["serial", "mpio"], help="default: half each")
    parser.add_argument("--no-requeue", action="store_true", help="leave SLURM out")
    options = parser.parse_args()
    writers = [options.writer] if options.writer else ["serial", "mpio"]
    if "mpio" in writers and not h5py.get_config().mpi:
        parser.error("this h5py is serial: use .venv-full/bin/python, or --writer serial")

    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ["PATH"] += os.pathsep + "/usr/sbin"
    dice = random.Random(options.seed)
    with tempfile.TemporaryDirectory(prefix="kill-test-") as name:
        scratch = Path(name)
        reference = jobs.Project(scratch / "unbroken")
        reference.run(0)
        unbroken = jobs.read_chain(reference.output)
        for writer in writers:
            kill_many(scratch, writer, options.kills // len(writers), unbroken, dice)
        if not options.no_requeue:
            check_requeue(scratch / "requeue", unbroken)


def kill_many(scratch, writer, kills, unbroken, dice):
    """Take short runs to their end through kill after kill, so that every stage is hit."""
    tally, runs = Counter(), 0
    while (done := sum(tally[victim] for victim in VICTIMS)) < kills:
        project = jobs.Project(scratch / f"{writer}-{runs}", writer=writer, checkpoint_every=0)
        while done < kills and kill_once(project, unbroken, dice, tally):
            done += 1
        project.run(2)
        jobs.assert_same_chain(project.output, unbroken)
        assert not drafts(project), "a finished run has unfinished files"
        assert len(segment.numbers(project.output)) == segment.KEPT, "old segments remain"
        runs += 1
    assert kills < 20 or tally[IN_COMPACTION], "no kill fell inside a compaction"
    details = ", ".join(f"{name}: {count}" for name, count in sorted(tally.items()))
    print(f"{writer}: {done} kills in {runs} runs, nothing lost ({details})", flush=True)


def kill_once(project, unbroken, dice, tally):
    """Start the run's command and kill it; false if the run finished first."""
    ranks, victim = dice.randint(1, 3), dice.choice(VICTIMS)
    claims, done = list_claims(project), count_checkpoints(project)
    goal = done + dice.randint(0, LIFE)
    # Each job asks for a little more, so that the run keeps needing new volumes.
    iterations = min(max(0, done - jobs.SETTINGS["warmup"]) + 2 * LIFE, jobs.SETTINGS["iterations"])
    # A killed launcher cannot tidy up, so its files go where they are removed anyway.
    litter = dict.fromkeys(["TMPDIR", "OMPI_MCA_btl_vader_backing_directory"], str(project.folder))
    with started(project.command(ranks, f"--iterations={iterations}"), **litter) as job:
        wait_for(lambda: job.poll() is not None or list_claims(project) - claims)
        victims = choose(job, victim, dice)
        wait_for(lambda: job.poll() is not None or count_checkpoints(project) >= goal)
        committed = jobs.segment_bytes(project.output)
        aimed = dice.random() < 0.5
        if aimed:
            wait_for_commit(project, job)
        time.sleep(dice.uniform(0, 0.01 if aimed else 0.03))
        alive = job.poll() is None
        for process in victims:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        printed = "".join(job.communicate(timeout=120))
    unfinished = check_survivors(project, committed, unbroken)
    if job.returncode == 0:
        return False
    assert alive, f"the job failed by itself:\n{printed}"
    tally[victim] += 1
    tally["left a half-written file"] += bool(drafts(project))
    tally[IN_COMPACTION] += unfinished
    return True


def wait_for_commit(project, job):
    """Return the moment that the next segment has its name."""
    count = count_checkpoints(project)
    wait_for(lambda: job.poll() is not None or count_checkpoints(project) > count, pause=0.001)


def choose(job, victim, dice):
    with contextlib.suppress(psutil.NoSuchProcess, IndexError):  # It has finished already.
        if victim == "every process":
            launcher = psutil.Process(job.pid)
            return [launcher, *launcher.children(recursive=True)]
        ranks = jobs.ranks_of(job)
        return ranks if victim == "all ranks" else [dice.choice(ranks)]
    return []


def check_survivors(project, committed, unbroken):
    """What was committed is unchanged, and both our reader and plain HDF5 see a true prefix.

    Return whether the last segment's compaction is unfinished.
    """
    jobs.assert_kept(committed, project.output)
    if not (count := count_checkpoints(project)):
        return False
    stored = fes.open_run(project.output).stored
    assert stored.last.number == count - 1, f"a committed segment is unusable: {stored.lost}"
    assert len(segment.numbers(project.output)) <= segment.KEPT + 1
    jobs.assert_prefix(jobs.read_chain(project.output), unbroken)
    if (project.output / "chain.h5").exists():
        jobs.assert_prefix(jobs.read_plainly(project.output, unbroken), unbroken)
    return not stored.indexed


def list_claims(project):
    return set(project.output.glob(".claim/[0-9]*"))


def count_checkpoints(project):
    return 1 + max(segment.numbers(project.output), default=-1)


def drafts(project):
    return list(project.output.rglob("*.partial"))


def check_requeue(folder, unbroken):
    """One submission: warned by SLURM, stopped, requeued by its script, and finished."""
    project = jobs.Project(folder, "command")
    with local_slurm() as slurm:
        job = project.submit_held(slurm, write_batch_script(project.config), jobs.IN_SAMPLING)
        slurm.run("scancel", "--batch", "--signal=USR1", job)
        wait_for(lambda: slurm.show(job)["Restarts"] == "1", explain=lambda: slurm.log(job))
        project.release()
        assert slurm.wait(job, timeout=400) == 0, slurm.log(job)
        for sign in ("on a signal", "requeueing", "resuming after"):
            assert sign in slurm.log(job), slurm.log(job)
    jobs.assert_same_chain(project.output, unbroken)
    print("requeue: the job queued itself again, and finished the unbroken run's chain")


if __name__ == "__main__":
    main()
