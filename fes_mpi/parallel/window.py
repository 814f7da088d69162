"""Read-only arrays that are held once per node."""

import contextlib
import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fes_mpi.core.arrays import NamedArrays
from fes_mpi.parallel.library import mpi
from fes_mpi.parallel.team import Team

SMALLEST_SHARED_BYTES = 1 << 20
_BROADCAST_BYTES = 1 << 28
_SHARED_MEMORY = Path("/dev/shm")


@contextlib.contextmanager
def node_shared(team: Team, arrays: NamedArrays) -> Iterator[NamedArrays]:
    """Give every rank the `arrays` of rank 0, the large ones in an MPI shared window.

    `arrays` is emptied, so that rank 0 does not hold them twice. The results are valid only inside
    the context.
    """
    if team.size == 1:
        yield arrays
        return
    large = {n: (a.shape, a.dtype) for n, a in arrays.items() if a.nbytes >= SMALLEST_SHARED_BYTES}
    large, shared = team.broadcast((large, {n: a for n, a in arrays.items() if n not in large}))
    windows: list[Any] = []
    with team.node() as node, team.split(node.is_root) as leaders:
        for name, (shape, dtype) in large.items():
            size = math.prod(shape) * dtype.itemsize
            has_room = node.broadcast(node.is_root and _has_room(size))
            window = _window(node, size, windows) if has_room else None
            in_window = window is not None
            memory = np.empty(size, np.uint8) if window is None else window
            shared[name] = memory.view(dtype).reshape(shape)
            if team.is_root:
                shared[name][...] = arrays.pop(name)
            if node.is_root:
                _broadcast(leaders, memory)
            if in_window:
                node.barrier()
                windows[-1].Fence()
            else:
                _broadcast(node, memory)
            shared[name].flags.writeable = False
        arrays.clear()
        yield shared
        for window in windows:
            window.Free()


def _has_room(size: int) -> bool:
    # Containers often have a tiny /dev/shm, and overfilling it is a bus error.
    return not _SHARED_MEMORY.is_dir() or shutil.disk_usage(_SHARED_MEMORY).free > 1.1 * size


def _window(node: Team, size: int, windows: list[Any]) -> NDArray[np.uint8] | None:
    """The node's shared memory, or None on all its ranks if MPI offers none, as with UCX's osc."""
    memory = None
    with contextlib.suppress(mpi().Exception):
        windows.append(mpi().Win.Allocate_shared(size if node.is_root else 0, 1, comm=node.comm))
        memory = np.frombuffer(windows[-1].Shared_query(0)[0], dtype=np.uint8, count=size)
    return None if node.sum(memory is None) else memory


def _broadcast(team: Team, memory: NDArray[np.uint8]) -> None:
    for start in range(0, memory.size, _BROADCAST_BYTES):
        team.wait(team.comm.Ibcast(memory[start : start + _BROADCAST_BYTES]))
