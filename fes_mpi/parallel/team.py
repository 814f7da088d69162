"""A communicator whose ranks sleep while they wait, and fail together."""

import contextlib
import pickle
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from fes_mpi.core.arrays import Integers
from fes_mpi.core.errors import FesError, InputError
from fes_mpi.parallel.launcher import check_launcher
from fes_mpi.parallel.library import mpi
from fes_mpi.parallel.lone_failure import FORWARDING_SECONDS
from fes_mpi.parallel.waiting import Waiter

T = TypeVar("T")


class Team:
    """The ranks of a communicator. Methods are collective unless they say otherwise.

    Attributes
    ----------
    waited, sent
        This rank's seconds spent waiting, and the bytes that it has put into collectives.
    meanwhile
        Other work for this rank while it waits.
    """

    def __init__(self, comm: Any) -> None:
        self.comm = comm
        self.rank: int = comm.Get_rank()
        self.size: int = comm.Get_size()
        self.is_root = self.rank == 0
        self.waited = 0.0
        self.sent = 0
        self.meanwhile: Callable[[], None] | None = None
        self._waiter = Waiter()

    def wait(self, request: Any) -> None:
        """Wait for a request on this rank."""
        self.waited += self._waiter.wait(request, self.meanwhile)

    def barrier(self) -> None:
        """Wait for all ranks."""
        self.wait(self.comm.Ibarrier())

    def sum(self, values: Any) -> Integers:
        """Add integers over the ranks; unlike floats, they do not mind the order."""
        total = np.array(values, dtype=np.int64)
        if self.size > 1:
            self.sent += total.nbytes
            self.wait(self.comm.Iallreduce(mpi().IN_PLACE, total))
        return total

    def share(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return self._gather(value, to_all=True)

    def collect(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and an empty list elsewhere."""
        return self._gather(value, to_all=False)

    def _gather(self, value: T, *, to_all: bool) -> list[T]:
        if self.size == 1:
            return [value]
        mine = np.frombuffer(pickle.dumps(value, protocol=5), dtype=np.uint8)
        size, sizes = np.array([mine.size]), np.empty(self.size, dtype=np.int64)
        self.sent += mine.size
        self.wait(self.comm.Iallgather(size, sizes))
        if not to_all and not self.is_root:
            self.wait(self.comm.Igatherv(mine, None))
            return []
        joined = np.empty(sizes.sum(), dtype=np.uint8)
        gather = self.comm.Iallgatherv if to_all else self.comm.Igatherv
        self.wait(gather(mine, [joined, sizes]))
        return [pickle.loads(part.data) for part in np.split(joined, np.cumsum(sizes)[:-1])]

    def broadcast(self, value: Any) -> Any:
        """Rank 0's value, on every rank."""
        if self.size == 1:
            return value
        message = bytearray(pickle.dumps(value, protocol=5) if self.is_root else b"")
        size = np.array([len(message)])
        self.wait(self.comm.Ibcast(size))
        if not self.is_root:
            message = bytearray(int(size[0]))
        self.wait(self.comm.Ibcast(message))
        return value if self.is_root else pickle.loads(message)

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on rank 0; return its result, or raise its FesError, on every rank."""
        result, error = self.broadcast(_attempt(action) if self.is_root else None)
        if error is not None:
            raise error.everywhere()
        return result

    def together(self, action: Callable[[], T]) -> T:
        """Run `action` on every rank; if any raises a FesError, all raise the first one."""
        result, error = _attempt(action)
        for reported in filter(None, self.share(error)):
            raise reported.everywhere()
        return result

    def run_and_share_errors(self, work: Callable[[], None]) -> None:
        """Run each rank's own work, and wait for all. An error that some agreed on reaches all."""
        agreed = None
        try:
            work()
        except FesError as error:
            if not error.on_all_ranks:
                raise
            agreed = error
        for reported in filter(None, self.share(agreed)):
            raise reported.everywhere()

    @contextlib.contextmanager
    def abort_on_error(self) -> Iterator[None]:
        """End the whole job on an exception that the other ranks know nothing of.

        Errors from `on_root` and `together` are raised on all ranks, so they pass.
        """
        try:
            yield
        except BaseException as error:
            if self.size == 1 or getattr(error, "on_all_ranks", False):
                raise
            explained = isinstance(error, FesError)
            text = f"{error}\n" if explained else "\n" + traceback.format_exc()
            sys.stdout.flush()
            sys.stderr.write(f"Error on rank {mpi().COMM_WORLD.Get_rank()}: {text}")
            sys.stderr.flush()
            time.sleep(FORWARDING_SECONDS)
            self.comm.Abort(2 if isinstance(error, InputError) else 1)

    @contextlib.contextmanager
    def split(self, color: int) -> Iterator["Team"]:
        """The team of the ranks with this rank's color."""
        self.barrier()
        with _owned(self.comm.Split(color, self.rank)) as team:
            yield team

    @contextlib.contextmanager
    def node(self) -> Iterator["Team"]:
        """The team of the ranks that share this rank's memory."""
        self.barrier()
        with _owned(self.comm.Split_type(mpi().COMM_TYPE_SHARED, self.rank)) as team:
            yield team


def world(comm: Any = None) -> Team:
    """Start MPI, and return the team of `comm` or of all ranks."""
    check_launcher(mpi().COMM_WORLD.Get_size())
    if comm is None:
        return Team(mpi().COMM_WORLD)
    if not isinstance(comm, mpi().Intracomm) or comm == mpi().COMM_NULL:
        raise InputError(f"comm must be an mpi4py communicator that holds this rank, not {comm!r}.")
    return Team(comm)


@contextlib.contextmanager
def _owned(comm: Any) -> Iterator[Team]:
    # Freeing is collective, so a rank that fails alone must not try it.
    yield Team(comm)
    comm.Free()


def _attempt(action: Callable[[], Any]) -> tuple[Any, FesError | None]:
    try:
        return action(), None
    except FesError as error:
        return None, error
