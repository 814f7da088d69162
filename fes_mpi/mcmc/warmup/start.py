"""Where the walkers begin."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from fes_mpi.core.alignment import by_names
from fes_mpi.core.arrays import Definition, Floats
from fes_mpi.core.errors import InputError, RunError
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.failures import AT_THE_START, broken_solver, is_broken
from fes_mpi.mcmc.method import AnyMethod
from fes_mpi.mcmc.state import AnyState, State
from fes_mpi.mcmc.warmup.hull import spans
from fes_mpi.model.batch import Batch
from fes_mpi.model.space import Space

_MOST_REDRAWS = 1000
_CALLS_WITHOUT_LIKELIHOOD = 5000


@dataclass(frozen=True)
class Ball:
    """Start the walkers close to a point.

    Parameters
    ----------
    center
        Values by parameter name. A parameter that is left out is centred on its prior's median.
    radius
        The spread of each coordinate, in prior standard deviations.
    """

    center: Mapping[str, Any]
    radius: float = 0.01

    def __post_init__(self) -> None:
        if not isinstance(self.center, Mapping):
            raise InputError("A Ball's center must be a dict of values by parameter name.")
        if not isinstance(self.radius, Real) or not 0 < self.radius < np.inf:
            raise InputError(f"A Ball's radius must be a positive number, not {self.radius!r}.")


Start = Ball | Mapping[str, Any] | None


def checked_start(start: Any, space: Space, walkers: int) -> Start:
    """Return the start with its values as arrays of the right shapes, or refuse it."""
    if start is None:
        return None
    if isinstance(start, Ball):
        return Ball(_as_arrays(start.center, space, ()), start.radius)
    if not isinstance(start, Mapping):
        raise InputError(
            "start must be None (the prior), a Ball, or a dict with each parameter's values for "
            f"all walkers, not a {type(start).__name__}."
        )
    if missing := [name for name in space.sampled if name not in start]:
        space.check_names(start)
        raise InputError(f"start has no values for {', '.join(missing)}. Give every parameter.")
    return _as_arrays(start, space, (walkers,))


def start_definition(start: Start) -> Definition:
    """What a resume must leave unchanged."""
    if start is None:
        return {"kind": "prior"}
    values = start.center if isinstance(start, Ball) else start
    named: Definition = {f"values of {name}": value for name, value in values.items()}
    if isinstance(start, Ball):
        return {"kind": "ball", "radius": float(start.radius), **named}
    return {"kind": "walkers", **named}


def check_hull(start: Start, space: Space, modes: int) -> None:
    """Refuse given walkers from which stretch moves could not reach the whole block."""
    if start is None or isinstance(start, Ball):
        return
    block = space.block(modes)
    walkers = range(len(next(iter(start.values()))))
    each = ({name: values[i : i + 1] for name, values in start.items()} for i in walkers)
    if not spans(np.concatenate([space.to_coordinates(one)[:, block] for one in each])):
        raise InputError(
            f"The given walkers do not span the {len(block)} stretched coordinates (the scalars "
            "and the leading modes), and stretch moves never leave the plane that they lie in. "
            "Give walkers that differ in all of them, or start from a Ball."
        )


def first_state(
    ensemble: Ensemble, method: AnyMethod, start: Start, most_calls: int | None
) -> AnyState | None:
    """Place the walkers, redrawing any without a finite likelihood. Collective.

    It returns None if a rank has halted, or if `most_calls` are too few.
    """
    peers = ensemble.peers
    center, radius = peers.together(lambda: _center_and_radius(ensemble, start))
    state = State(
        Batch.unanswered(center.copy(), 0), method.initial_tuning(), method.records_type()
    )
    method.look_ahead(ensemble)
    for attempt in range(_MOST_REDRAWS):
        rows = np.flatnonzero(state.walkers.log_likelihood == -np.inf)
        # Given walkers are tried as they are, and then redrawn in ever wider balls.
        spread = radius or min(1e-3 * (1.2**attempt - 1), 1.0)
        normals = ensemble.random.normals("start", attempt, state.z.shape[1])
        state.z[rows] = center[rows] + spread * normals[rows]
        peers.together(partial(_evaluate, ensemble, state, rows))
        placed = int(np.isfinite(state.walkers.log_likelihood).sum())
        reports = peers.share(
            (ensemble.halted or ensemble.signalled(), placed, state.calls, state.failures)
        )
        halted, placings, calls, failures = zip(*reports, strict=True)
        if any(halted):
            return None
        if sum(placings) == ensemble.peers.walkers:
            _agree_on_prediction_size(ensemble)
            if attempt and not radius:
                state.note("Some given walkers had no finite likelihood, and were redrawn nearby.")
            return state
        _give_up_if_hopeless(ensemble, sum(placings), sum(calls), sum(failures, Counter()))
        if most_calls is not None and sum(calls) + peers.walkers - sum(placings) > most_calls:
            return None
    raise _no_likelihood(sum(placings), sum(calls))


def _as_arrays(values: Mapping[str, Any], space: Space, lead: tuple[int, ...]) -> dict[str, Floats]:
    space.check_names(values)
    arrays = {}
    for name, value in values.items():
        shape = (*lead, *space.priors[name].shape)
        elements = space.priors[name].names if len(shape) == len(lead) + 1 else None
        ordered = by_names(value, elements, f"The start of {name}")
        try:
            array = np.asarray(ordered, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError(f"The start of {name} must be numbers of shape {shape}.") from None
        if array.shape != shape and (lead or array.ndim):
            raise InputError(f"The start of {name} has shape {array.shape}; it needs {shape}.")
        active = space.priors[name].active
        if not (np.isfinite(array) | (False if active is None else ~active)).all():
            raise InputError(f"The start of {name} holds NaN or inf. Give finite values.")
        arrays[name] = np.broadcast_to(array, shape)
    return arrays


def _center_and_radius(ensemble: Ensemble, start: Start) -> tuple[Floats, float]:
    space, own = ensemble.problem.space, ensemble.peers.own
    center = np.zeros((own.stop - own.start, space.size))
    if start is None:
        return center, 1.0
    if isinstance(start, Ball):
        center[:] = space.placed({name: x[np.newaxis] for name, x in start.center.items()}, 1)
        return center, start.radius
    return space.to_coordinates({name: values[own] for name, values in start.items()}), 0.0


def _evaluate(ensemble: Ensemble, state: AnyState, rows: np.ndarray) -> None:
    answered = ensemble.evaluate(state, state.z[rows])
    # The first answer tells the length of the forecasts, and of an own likelihood's predictions.
    if answered.widths != state.walkers.widths:
        state.walkers = Batch.unanswered(state.z, *answered.widths)
    state.walkers.put(rows, answered)


def _agree_on_prediction_size(ensemble: Ensemble) -> None:
    sizes = sorted(set(ensemble.peers.share(ensemble.evaluator.prediction_size)))
    if len(sizes) > 1:
        raise InputError(
            f"The solver returned {sizes[0]} numbers in one call and {sizes[1]} in another. "
            "Return the same number always."
        ).everywhere()
    first, *others = ensemble.peers.share(ensemble.evaluator.forecast_shapes)
    if differing := [shapes for shapes in others if shapes != first]:
        raise InputError(
            f"The forecasts had the shapes {first} in one call and {differing[0]} in another. "
            "Return the same shapes always, with NaN for a gap."
        ).everywhere()


def _give_up_if_hopeless(
    ensemble: Ensemble, placed: int, calls: int, failures: Counter[str]
) -> None:
    if is_broken(calls, failures, AT_THE_START):
        last = next(filter(None, ensemble.peers.share(ensemble.evaluator.last_failure)), "")
        raise broken_solver(calls, failures, last).everywhere()
    if not placed and calls >= _CALLS_WITHOUT_LIKELIHOOD:
        raise _no_likelihood(placed, calls)


def _no_likelihood(placed: int, calls: int) -> RunError:
    return RunError(
        f"Only {placed} of {calls} starting points had a finite likelihood. Check that the data "
        "fit the prior, or give a start where the likelihood is finite. `fes-mpi check` may name "
        "the datum."
    ).everywhere()
