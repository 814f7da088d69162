"""`sample`: from a problem to a run on disk."""

import contextlib
import math
import os
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from numpy.typing import ArrayLike

from fes_mpi.analysis.run import Run
from fes_mpi.cluster.stopping import StopFile, StopSignals
from fes_mpi.cluster.threads import BlasThreads, own_cpus
from fes_mpi.cluster.wall_time import seconds_left
from fes_mpi.core.errors import InputError
from fes_mpi.driver.control import Control
from fes_mpi.driver.loop import Loop
from fes_mpi.driver.preparation import open_for_writing
from fes_mpi.driver.request import Request
from fes_mpi.driver.roles import Role, check_ranks
from fes_mpi.mcmc.ensemble import Sweeper
from fes_mpi.mcmc.settings import MethodName, Settings
from fes_mpi.mcmc.warmup.start import Ball, checked_start
from fes_mpi.model.problem import Problem
from fes_mpi.parallel import Team, world
from fes_mpi.parallel.shard import Shard
from fes_mpi.storage.reader import StoredRun


def sample(
    problem: Problem,
    output: str | os.PathLike[str],
    *,
    method: MethodName = "fes",
    walkers: int = 100,
    modes: int | Literal["auto"] = 5,
    warmup: int | None = None,
    iterations: int = 10_000,
    thin: int = 1,
    field_thin: int = 1,
    seed: int | None = None,
    start: Ball | Mapping[str, ArrayLike] | None = None,
    omega: float | None = None,
    walk_covariance: ArrayLike | None = None,
    order: Literal["groups", "sequential"] = "groups",
    warmup_calls: int | None = None,
    target_ess: float | None = None,
    checkpoint_every: float = 60.0,
    wall_time: float | str | None = None,
    progress: bool = True,
    comm: Any = None,
    ranks_per_solver: int = 1,
    writer: Literal["auto", "mpio", "serial"] = "auto",
    blas_threads: int | None = None,
) -> Run:
    """Sample a posterior into the folder `output`. Call it on all ranks.

    The same call again resumes the run, a larger `iterations` extends it, and a finished run
    returns at once. The options from `method` to `warmup_calls`, but for `iterations`, must then
    be as before.

    Parameters
    ----------
    method
        "fes", "fes-joint", "pcn", "hybrid" or "informed".
    walkers
        The size of the ensemble.
    modes
        How many leading modes of each field join the scalars in the block, or "auto".
    warmup
        Iterations that tune and are not kept. By default 1,000; "informed" chooses for itself.
    iterations
        The total after warm-up. One iteration is one sweep of the method's moves.
    thin, field_thin
        Keep every `thin`-th iteration as a draw, and whole fields at every `field_thin`-th draw.
    seed
        By default a random one, which the run stores.
    start
        By default the prior, with a tempered warm-up. Or a `Ball`, or each parameter's values for
        all walkers, of shape (walkers, *shape).
    omega
        Fixes the pCN step, which warm-up tunes otherwise.
    walk_covariance
        Fixes the random walk of "pcn" and "hybrid", in the block's standard normal coordinates.
    order
        "sequential" moves one walker at a time, as the paper's Algorithm 1 does, on one rank.
    warmup_calls
        The most solver calls that the warm-up of "informed" may make.
    target_ess
        Finish early once every scalar, leading coefficient and the log-likelihood has this
        effective sample size.
    checkpoint_every
        Seconds between checkpoints.
    wall_time
        Stop in time for this limit, which counts from the start of the process: seconds, or text
        as for ``sbatch --time``. The limit of a SLURM job is found without it.
    progress
        Report on standard error.
    comm
        The mpi4py communicator to run on; by default all ranks.
    ranks_per_solver
        How many ranks make each solver call together.
    writer
        "mpio" or "serial"; by default "mpio" if h5py is built for MPI.
    blas_threads
        BLAS threads for the solver; by default the rank's share of the cores.

    Returns
    -------
    Run
        On every rank. After a signal, a STOP file or the wall time, its `finished` is False.

    Raises
    ------
    InputError, RunError
        On every rank. An exception on only some ranks prints its traceback and aborts the job.
    """
    options = {name: value for name, value in locals().items() if name in Settings.model_fields}
    with StopSignals() as signals:
        team = world(comm)
        with team.abort_on_error():
            request = team.together(lambda: _request(problem, output, start, options, team.size))
            # Ranks may differ in their working directory; rank 0's is the one that counts.
            request = replace(request, folder=team.broadcast(request.folder))
            # Abort before cleaning up, since a solver's close() may wait for the other ranks.
            with contextlib.ExitStack() as stack, team.abort_on_error():
                _sample(team, request, signals, stack)
            return Run(team.on_root(lambda: StoredRun(request.folder)))


def _request(problem: Any, output: Any, start: Any, options: dict[str, Any], ranks: int) -> Request:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a fes_mpi.Problem, not a {type(problem).__name__}.")
    if not isinstance(output, str | os.PathLike) or not os.fspath(output):
        raise InputError(f"output must be the path of a folder, not {output!r}.")
    folder = Path(os.path.expanduser(output)).absolute()  # noqa: PTH111
    try:
        is_file = folder.exists() and not folder.is_dir()
    except OSError as error:
        raise InputError(f"Cannot use {folder}: {error.strerror}. Choose another output.") from None
    if is_file:
        raise InputError(f"{folder} is a file. The output of a run is a folder; choose another.")
    settings = Settings.parse(**options)
    check_ranks(problem, settings, ranks)
    return Request(problem, folder, settings, checked_start(start, problem.space, settings.walkers))


def _sample(
    team: Team, request: Request, signals: StopSignals, stack: contextlib.ExitStack
) -> None:
    settings = request.settings
    left = team.on_root(lambda: seconds_left(settings.wall_time))
    deadline = time.monotonic() + (math.inf if left is None else left)
    with team.node() as node:
        threads = stack.enter_context(BlasThreads(node.share(own_cpus()), settings.blas_threads))
    opening = open_for_writing(team, request, stack)
    if opening is None:
        return
    stop_file = StopFile(request.folder) if team.is_root else None
    if stop_file:
        stop_file.clear()
    role = Role(team, settings, stack, signals)
    control = Control(role.holders, signals, stop_file, deadline, settings.checkpoint_every)
    evaluator = role.evaluator(opening, threads, control.interrupted)
    if not role.is_idle:
        stack.callback(evaluator.close)
    team.together(lambda: None if role.is_idle else evaluator.setup())

    def work() -> None:
        if role.holds_walkers:
            shard = Shard(role.holders, settings.walkers)
            sweeper = Sweeper(shard, opening.setup.settings["seed"], evaluator, signals)
            with role.leading(evaluator):
                Loop(request, opening, sweeper, control).run()
        elif not role.is_idle:
            role.follow(evaluator)

    team.conclude(work)
