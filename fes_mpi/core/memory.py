"""How much memory this process may still take."""

import contextlib
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

from fes_mpi.core.errors import InputError

_MEMBERSHIP = Path("/proc/self/cgroup")
_HIERARCHY = Path("/sys/fs/cgroup")

# The limit's file, the usage's file, and the prefix of the totals in memory.stat.
_VERSION_1 = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_")
_VERSION_2 = ("memory.max", "memory.current", "")


def available_bytes() -> int:
    """Return what this process may take: what its node has left, within its ``ulimit``."""
    return max(0, min([_shared_bytes(), *_ulimit_headrooms()]))


def format_bytes(count: float) -> str:
    """Return a size such as ``"1.5 GB"``, in powers of 1,000."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.0f} PB"


def require_memory(needed: float, what: str, remedy: str, processes: int = 1) -> None:
    """Raise `InputError` with both sizes and the remedy unless `needed` bytes are available.

    That is, to each of so many `processes` on this node.
    """
    for total, available in ((needed, available_bytes()), (processes * needed, _shared_bytes())):
        if total > available:
            raise InputError(
                f"{what} needs about {format_bytes(total)} of memory, "
                f"and {format_bytes(available)} is available. {remedy}"
            )


def _shared_bytes() -> int:
    """Return the node's free memory, or what a cgroup (a SLURM job, a container) leaves of it."""
    return max(0, min([psutil.virtual_memory().available, *_cgroup_headrooms()]))


def _ulimit_headrooms() -> Iterator[int]:
    """Yield the room under ``ulimit -v`` and ``-d``, which bind each process alone."""
    for kind, usage in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - getattr(psutil.Process().memory_info(), usage, 0)


def _cgroup_headrooms() -> Iterator[int]:
    """Yield the room under each limit; SLURM sets its limit on an ancestor of the task's group."""
    try:
        memberships = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for line in memberships:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        names = _VERSION_1 if controllers else _VERSION_2
        relative = Path(group.lstrip("/"))
        for ancestor in (relative, *relative.parents):
            try:
                yield _headroom(_HIERARCHY / controllers / ancestor, *names)
            except (OSError, ValueError):  # Not mounted here, or the limit is "max".
                continue


def _headroom(group: Path, limit_file: str, usage_file: str, prefix: str) -> int:
    limit = int((group / limit_file).read_text())
    usage = int((group / usage_file).read_text())
    totals = {}
    with contextlib.suppress(OSError):  # Sandboxes may show the limit alone.
        totals = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
    # In version 1 this is the tightest of the ancestors' limits, which a container cannot see.
    limit = min(limit, int(totals.get("hierarchical_memory_limit", limit)))
    # Cached files count as usage, but the kernel drops them before it kills anything.
    cache = sum(int(totals.get(prefix + kind, 0)) for kind in ("active_file", "inactive_file"))
    return limit - usage + cache
