"""What a run will need: solver calls, disk and memory."""

import math
import shutil
from pathlib import Path
from typing import NamedTuple

from fes_mpi.core.errors import InputError
from fes_mpi.core.memory import format_bytes, require_memory
from fes_mpi.driver.control import HISTORY_BYTES
from fes_mpi.driver.recorder import BUFFER_BYTES, buffered_draws, bytes_per_draw, series_shapes
from fes_mpi.mcmc import logbook
from fes_mpi.mcmc.registry import build_method
from fes_mpi.mcmc.settings import Settings
from fes_mpi.model.problem import Problem
from fes_mpi.storage.segment import KEPT

# At once a rank holds three states, normals, a proposal, its physical values and a draw.
_COPIES_OF_STATE = 7
# A regression holds its design, in double precision, twice.
_COPIES_OF_ARCHIVE = 6
# Those that a run keeps, and the one being written.
_MOST_SEGMENTS = KEPT + 1


class Estimate(NamedTuple):
    """The needs of a whole run. They leave out what warm-up adds unforeseeably.

    Attributes
    ----------
    draw_bytes, state_bytes
        All draws, and the state at one checkpoint.
    fewest_checkpoints
        Those after the start that no clock decides.
    memory_bytes
        On the rank with the most walkers, besides the bases and the solver.
    """

    solver_calls: int
    calls_per_iteration: int
    draw_bytes: int
    state_bytes: int
    fewest_checkpoints: int
    memory_bytes: int

    def disk_bytes(self, checkpoints: float) -> int:
        """The most that the folder holds at once, if the clock asks for so many checkpoints.

        The last few segments each have a state, and a second copy of their draws.
        """
        checkpoints = max(checkpoints, self.fewest_checkpoints)
        copied = min(1, _MOST_SEGMENTS / checkpoints)
        states = math.ceil(min(_MOST_SEGMENTS, 1 + checkpoints))
        return int((1 + copied) * self.draw_bytes) + states * self.state_bytes


def estimate(problem: Problem, settings: Settings, ranks: int = 1) -> Estimate:
    """Estimate a run on so many ranks."""
    space, walkers = problem.space, settings.walkers
    predictions = problem.prediction_size + sum(each.size for each in problem.forecasts)
    method = build_method(settings, space)
    needs = method.needs(problem)
    per_iteration = walkers * needs.calls_per_iteration
    shapes = series_shapes(method, problem.prediction_size, problem.forecast_shapes)
    per_draw = walkers * bytes_per_draw(shapes, space, settings.field_thin)
    state = 8 * walkers * (space.size + predictions + 1)
    # The logbook has the first predictions, and two moments of the leading modes.
    modes = sum(min(field.size, logbook.MOST_MODES) for field in space.fields.values())
    state += 8 * walkers * (predictions + 2 * modes) + needs.archive_bytes
    shard = math.ceil(walkers / max(1, ranks // settings.ranks_per_solver))
    widest = max(space.size, sum(math.prod(prior.shape) for prior in space.priors.values()))
    draws = settings.iterations // settings.thin
    forced = draws // buffered_draws(per_draw / walkers, shard)
    return Estimate(
        solver_calls=needs.warmup_calls + per_iteration * settings.iterations,
        calls_per_iteration=per_iteration,
        draw_bytes=int(draws * per_draw),
        state_bytes=state,
        fewest_checkpoints=1 + forced,
        memory_bytes=_COPIES_OF_STATE * 8 * shard * (widest + predictions)
        + _COPIES_OF_ARCHIVE * needs.archive_bytes
        + BUFFER_BYTES
        + HISTORY_BYTES,
    )


def check_memory(problem: Problem, settings: Settings, ranks: int, ranks_on_node: int) -> None:
    """Refuse walkers that do not fit on this node."""
    holders = min(math.ceil(ranks_on_node / settings.ranks_per_solver), settings.walkers)
    # The buffers are bounds that a small run never reaches.
    per_rank = estimate(problem, settings, ranks).memory_bytes - BUFFER_BYTES - HISTORY_BYTES
    archive = (
        _COPIES_OF_ARCHIVE * build_method(settings, problem.space).needs(problem).archive_bytes
    )
    require_memory(
        holders * (per_rank - archive),  # Only one rank holds an archive, and it may stay small.
        f"This node's share of {settings.walkers} walkers with {problem.space.size:,} coordinates",
        "Use more nodes, fewer walkers, or a prior with fewer modes.",
    )


def check_disk(
    problem: Problem, settings: Settings, done: int, folder: Path, ranks: int = 1
) -> list[str]:
    """Refuse output that cannot fit after `done` iterations; only warn if it still may."""
    left = settings.model_copy(update={"iterations": max(0, settings.iterations - done)})
    existing = next(place for place in (folder, *folder.parents) if place.exists())
    needs, free = estimate(problem, left, ranks), shutil.disk_usage(existing).free
    # How often the clock strikes is not known yet, and the needs lie between these.
    least = min(needs.disk_bytes(0), needs.disk_bytes(math.inf))
    most = needs.disk_bytes(_MOST_SEGMENTS)
    if most <= free:
        return []
    remedy = (
        "Make room, or lower iterations."
        if done
        else "Keep fewer draws with thin, or fewer whole fields with field_thin, or choose an "
        "output folder with more space."
    )
    amount = f"about {format_bytes(least)}" if least > free else f"up to {format_bytes(most)}"
    message = f"The output needs {amount}, and {folder} has {format_bytes(free)} free. {remedy}"
    if least > free and settings.target_ess is None and settings.wall_time is None:
        raise InputError(message)
    return [message]
