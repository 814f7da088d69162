"""`predict`: from a run and another solver to a prediction on disk."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from fes_mpi.analysis.prediction import Prediction
from fes_mpi.analysis.quantities import element_names, require_draws
from fes_mpi.analysis.run import Run, open_run
from fes_mpi.cluster.stopping import StopFile, StopSignals
from fes_mpi.cluster.threads import BlasThreads, own_cpus
from fes_mpi.cluster.wall_time import seconds_left
from fes_mpi.core.arrays import Parameters
from fes_mpi.core.errors import InputError
from fes_mpi.driver.predicting.calls import Caller
from fes_mpi.driver.predicting.changes import Watch
from fes_mpi.driver.predicting.fixing import Fixing
from fes_mpi.driver.predicting.folder import Request, conclude, open_folder
from fes_mpi.driver.predicting.worker import Limits
from fes_mpi.driver.roles import Role, check_solver_ranks
from fes_mpi.driver.sampler import checked_folder
from fes_mpi.mcmc.settings import Settings
from fes_mpi.model.forecasts import Forecasts
from fes_mpi.model.scenario import Scenario
from fes_mpi.parallel import Team, world
from fes_mpi.parallel.shared_folder import check_shared
from fes_mpi.storage.reader import StoredRun


def predict(
    run: Run | str | os.PathLike[str],
    forward: Callable[[Parameters], Any],
    output: str | os.PathLike[str],
    *,
    draws: int | None = None,
    forecasts: Forecasts = (),
    fixed: Mapping[str, ArrayLike | Mapping[str, ArrayLike]] | None = None,
    vectorized: bool = False,
    retry_failed: bool = False,
    accept_changes: bool = False,
    comm: Any = None,
    ranks_per_solver: int = 1,
    checkpoint_every: float = 10.0,
    wall_time: float | str | None = None,
    progress: bool = True,
) -> Prediction:
    """Call another solver, such as a scenario, at well-spread draws of a run. Call it on all ranks.

    The same call again resumes, on any number of ranks, and more `draws` add to those so far.
    A folder that holds the answers of another solver or request is refused.

    Parameters
    ----------
    run
        A run, or its folder.
    forward, vectorized
        As for `Problem`. Where it raises `SolverError`, the failure is recorded.
    output
        The prediction's own folder.
    draws
        How many calls to make. The default is 200, or as many as were asked for before.
    forecasts
        Which outputs to keep, as for `Problem`. The default is all.
    fixed
        Values to give the solver beside the run's parameters, or in place of some, or of elements
        such as ``"k[sand]"``. What depends on them follows.
    retry_failed
        Repeat the calls that failed before.
    accept_changes
        Keep the stored calls although the solver has changed or the run has grown.
    comm, ranks_per_solver, checkpoint_every, wall_time, progress
        As for `sample`.

    Returns
    -------
    Prediction
        On every rank. After a signal, a STOP file or the wall time, its `finished` is False.
    """
    with StopSignals() as signals:
        team = world(comm)

        def checked() -> tuple[Scenario, Path, Settings]:
            scenario = Scenario(forward, forecasts, vectorized)
            settings = Settings.parse(
                walkers=max(team.size, Settings.default("walkers")),  # No rank is idle.
                ranks_per_solver=ranks_per_solver,
                checkpoint_every=checkpoint_every,
                wall_time=wall_time,
                progress=progress,
            )
            check_solver_ranks(forward, settings.ranks_per_solver, team.size)
            return scenario, checked_folder(output), settings

        with team.abort_on_error():
            scenario, folder, settings = team.together(checked)
            folder, stored = team.on_root(lambda: (folder, _stored(run)))
            fixing = team.together(lambda: Fixing(stored, fixed))
            request = Request(folder, stored, scenario, fixing, draws, retry_failed, accept_changes)
            if "predictions" in stored.keys:
                scenario.data_size = stored.series("predictions").shape[2]
            with team.node() as node:
                cpus, several_nodes = node.share(own_cpus()), node.size < team.size
            if several_nodes:
                check_shared(team, folder)
            with contextlib.ExitStack() as stack, team.abort_on_error():
                watch = Watch(forward, folder)
                job = team.on_root(lambda: open_folder(request, watch, stack))
                threads = stack.enter_context(BlasThreads(cpus))
                role = Role(team, settings, stack, signals)
                limits = Limits(signals, StopFile(folder), _deadline(team, settings), settings)
                context = role.context(folder, limits.interrupted)
                stack.callback(scenario.close)
                named = replace(
                    context, element_names=element_names(stored), required=[*fixing.added]
                )
                team.together(lambda: scenario.setup(named))
                caller = Caller(
                    job,
                    request,
                    watch if team.is_root else None,
                    limits,
                    role.around(forward, threads),
                )
                team.run_and_share_errors(lambda: _work(role, scenario, caller))
                # Only rank 0 reads the answers now; any other does when it is asked for them.
                result = Prediction(folder, job.plan)
                result.finished = team.on_root(lambda: conclude(result, settings.progress))
    return result


def _stored(run: Any) -> StoredRun:
    if not isinstance(run, Run | str | os.PathLike):
        raise InputError(f"run must be a Run or its folder, not a {type(run).__name__}.")
    stored = (run if isinstance(run, Run) else open_run(Path(run).expanduser())).stored
    require_draws(stored)
    return stored


def _deadline(team: Team, settings: Settings) -> float:
    left = team.on_root(lambda: seconds_left(settings.wall_time))
    return time.monotonic() + (math.inf if left is None else left)


def _work(role: Role, scenario: Scenario, caller: Caller) -> None:
    if not role.holds_walkers:
        role.follow(scenario)
        return
    with role.leading(scenario):
        role.holders.on_root(caller.confirm_solver)
        caller.make_calls(role.holders)
