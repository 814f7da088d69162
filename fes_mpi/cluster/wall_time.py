"""How long this job may still run."""

import math
import os
import re
import sys
import time

import psutil

from fes_mpi.cluster.scheduler import ask
from fes_mpi.core.errors import InputError
from fes_mpi.core.messages import log

_SPELLING = re.compile(r"(?:(\d{1,9})-)?(\d{1,9}(?::\d{1,9}){0,2})", re.ASCII)


def seconds_left(wall_time: float | str | None) -> float | None:
    """Return the seconds until `wall_time` or the SLURM job runs out, or None with no limit.

    `wall_time` counts from the start of the process, as a job's limit does; at a prompt or in a
    notebook it counts from now.
    """
    limit = math.inf if wall_time is None else parse_wall_time(wall_time)
    in_job = slurm_seconds_left()
    if in_job is None and wall_time is None:
        log.warning(
            "squeue did not tell when this job ends. Set wall_time to stop in time without it."
        )
    left = min(limit - _seconds_spent(), math.inf if in_job is None else in_job)
    return None if math.isinf(left) else max(left, 0.0)


def parse_wall_time(wall_time: float | str) -> float:
    """Return a limit in seconds, infinite for none.

    A number is seconds. Text is read as ``sbatch --time`` reads it, so "90" is 90 minutes and "0"
    is no limit.
    """
    seconds = _parse_slurm_time(wall_time) if isinstance(wall_time, str) else wall_time
    if isinstance(wall_time, str) and seconds == 0:
        return math.inf
    if seconds is None or not seconds > 0:
        raise InputError(
            f"wall_time {wall_time!r} is no time limit. Give a positive number of seconds, or text "
            "as for sbatch --time: minutes, minutes:seconds, hours:minutes:seconds, days-hours, "
            "days-hours:minutes or days-hours:minutes:seconds."
        )
    return float(seconds)


def slurm_seconds_left() -> float | None:
    """Return the seconds that the SLURM job has left: infinite with no limit, None if unknown."""
    job = os.environ.get("SLURM_JOB_ID")
    if not job:
        return math.inf
    # squeue comes first since it knows of a limit that was changed after the job started.
    if (left := _ask_squeue(job)) is not None:
        return left
    if (end := os.environ.get("SLURM_JOB_END_TIME", "")).isdecimal():
        return int(end) - time.time()
    return None


def _ask_squeue(job: str) -> float | None:
    listing = ask("squeue", "--noheader", f"--jobs={job}", "--format=%A %L") or ""
    for line in listing.splitlines():  # An array's id lists all its tasks.
        listed, _, left = line.strip().partition(" ")
        if listed == job:
            return _parse_slurm_time(left)
    return None


def _parse_slurm_time(text: str) -> float | None:
    text = text.strip()
    if text.upper() in ("UNLIMITED", "INFINITE"):
        return math.inf
    match = _SPELLING.fullmatch(text)
    if match is None:
        return None
    days, parts = match[1], match[2].split(":")
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    clock = sum(int(part) * unit for part, unit in zip(parts, units, strict=False))
    return int(days or 0) * 86400 + clock


def _seconds_spent() -> float:
    if hasattr(sys, "ps1") or "ipykernel" in sys.modules:
        return 0.0
    return max(time.time() - psutil.Process().create_time(), 0.0)
