"""Asking the scheduler about this job, and queueing it again."""

import os
import re
import subprocess
from pathlib import Path

from fes_mpi.core.errors import RunError

_TIMEOUT_SECONDS = 20
#: PBS has no requeueing for users, so each job tells the next how many came before.
_RESUBMISSIONS = "FES_MPI_REQUEUES"


def ask(*command: str) -> str | None:
    """Return what one of the scheduler's commands prints, or None if it fails."""
    try:
        return _run(*command)
    except RunError:
        return None


def slurm_job() -> str | None:
    """Return the name by which SLURM knows this job and no other."""
    # One task of an array has the array's own number, which stands for all of its tasks.
    array, task = os.environ.get("SLURM_ARRAY_JOB_ID"), os.environ.get("SLURM_ARRAY_TASK_ID")
    return f"{array}_{task}" if array and task else os.environ.get("SLURM_JOB_ID") or None


def slurm_facts() -> dict[str, str]:
    """Return the fields that scontrol shows of this job, with times in seconds; none if unknown."""
    job = slurm_job()
    text = (job and ask("scontrol", "show", "job", job)) or ""
    # The first line ends with the job's name, and the last ones hold paths and comments.
    return dict(reversed(re.findall(r"(?<!\S)(\w+)=(\S*)", text.partition("\n")[2])))


def requeues() -> int:
    """Return how often this job has been queued again."""
    counts = (os.environ.get(name, "") for name in ("SLURM_RESTART_COUNT", _RESUBMISSIONS))
    return max((int(count) for count in counts if count.isdecimal()), default=0)


def submitted_by(moment: float) -> bool:
    """Whether this is a SLURM batch job that was in the queue at a time since the epoch."""
    facts = slurm_facts()
    submitted = facts.get("SubmitTime", "")
    return facts.get("BatchFlag", "0") != "0" and submitted.isdecimal() and int(submitted) <= moment


def requeue(pbs_script: Path | None) -> None:
    """Queue this job again, or raise `RunError`."""
    if pbs_script is not None:
        _run("qsub", "-v", f"{_RESUBMISSIONS}={requeues() + 1}", str(pbs_script.absolute()))
    elif job := slurm_job():
        _run("scontrol", "requeue", job)
    else:
        raise RunError("this is no SLURM job")


def _run(*command: str) -> str:
    # SQUEUE_* variables hold the user's own filters, which could hide this job.
    env = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        done = subprocess.run(
            command,
            env=env | {"SLURM_TIME_FORMAT": "%s"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_SECONDS,
        )
    except (OSError, subprocess.SubprocessError) as error:
        raise RunError(f"{command[0]} failed: {error}") from None
    if done.returncode > 0:  # A negative code is the scheduler's signal to a job that it requeues.
        raise RunError(f"{command[0]} failed: {done.stderr.strip()}")
    return done.stdout
