"""The `batch` command, which is all the logic of the batch scripts."""

import os
from pathlib import Path

import click

from fes_mpi.cli.exits import FAILED, STOPPED
from fes_mpi.cli.job import ANY_PATH
from fes_mpi.cluster import scheduler
from fes_mpi.cluster.ending import Ending, EndingWatch
from fes_mpi.cluster.stopping import STOP_FILE
from fes_mpi.cluster.supervised import Supervised
from fes_mpi.core.errors import FesError, RunError
from fes_mpi.core.messages import log
from fes_mpi.storage import journal
from fes_mpi.storage.reader import StoredRun
from fes_mpi.storage.segment import Progress

_CODES = {Ending.STOPPED: STOPPED, Ending.OUTAGE: FAILED, Ending.FAILED: FAILED}
_NOTHING = journal.Stamp.after(Progress()), None, None


@click.command(context_settings={"allow_interspersed_args": False})
@click.option(
    "--output", type=ANY_PATH, metavar="DIR", required=True, help="The folder of the run."
)
@click.option(
    "--max-requeues",
    type=click.IntRange(min=0),
    default=50,
    metavar="N",
    help="How often the job may queue itself again (default: 50).",
)
@click.option("--qsub", type=ANY_PATH, metavar="SCRIPT", help="Under PBS, the script to submit.")
@click.argument("command", nargs=-1, required=True)
@click.pass_context
def batch(
    context: click.Context,
    output: Path,
    max_requeues: int,
    qsub: Path | None,
    command: tuple[str, ...],
) -> None:
    """Start a run in a batch job, and requeue the job until the run is done.

    COMMAND is the launcher with its arguments, such as `srun fes-mpi run run.toml`. The batch
    scripts end with this.
    """
    output = output.expanduser()
    watch, launcher = EndingWatch(output), Supervised(command)
    before, code = _work_done(output), launcher.run()
    ending = watch.ending()
    if ending in (Ending.FINISHED, Ending.SPENT) or (ending is None and code == 0):
        context.exit(code)
    facts = scheduler.slurm_facts()
    preempted = facts.get("PreemptTime", "").isdecimal()
    # The scheduler's signal may kill the launcher, or ranks that are only starting.
    cut_off = ending is None and (preempted or launcher.warned)
    if ending in (Ending.STOPPED, Ending.OUTAGE) or cut_off:
        # The ranks may hear of a cancellation before this process does, so SLURM is asked too.
        running = facts.get("JobState", "RUNNING") == "RUNNING"
        cancelled = not running or (launcher.terminated and not preempted)
        on_request = cancelled or os.path.lexists(output / STOP_FILE)
        after = _work_done(output)
        is_stuck = after in (before, _NOTHING) and (after or cut_off)
        if is_stuck and not (on_request or preempted):
            log.warning(
                "Not requeued, as this job finished no solver call and saved nothing new, and "
                "neither would the next. Give it time to start and to make the longest call."
            )
        elif refusal := _requeue(on_request, max_requeues, qsub):
            log.warning(f"Not requeued, as {refusal}. Submit this script again to carry on.")
    elif code == STOPPED:
        log.warning(f"Not requeued, as no run in {output} has stopped. Is that the run's folder?")
    context.exit(STOPPED if cut_off else code if ending is None else _CODES[ending])


def _work_done(output: Path) -> tuple[object, ...]:
    """Return what changes if a job gets anywhere, if only to check its solver; () without a run."""
    try:
        stored = StoredRun(output)
    except FesError:
        return ()
    witness = journal.witness(output)
    return journal.Stamp.after(stored.progress), stored.recent, witness and witness.checked


def _requeue(on_request: bool, most: int, pbs_script: Path | None) -> str:
    """Queue the job again, or return why not."""
    if on_request:
        return "the job was told to stop"
    if scheduler.requeues() >= most:
        return f"MAX_REQUEUES is {most}"
    log.warning("The run is not finished; requeueing.")
    try:
        scheduler.requeue(pbs_script)
    except RunError as error:
        return str(error)
    return ""
