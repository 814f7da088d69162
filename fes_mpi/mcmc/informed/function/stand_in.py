"""Finding the Gaussian noise that stands in for the user's function: its peak, widths and domain.

It only gives the surrogate's outputs their units, and the smoother its start. Proposals are judged
by the function itself, so the stand-in may be rough. But it has one peak, and would lead every call
to that. So a function that shows a second one gets none.
"""

from dataclasses import dataclass

import numpy as np

from fes_mpi.core.arrays import Flags, Floats, Integers
from fes_mpi.mcmc.informed.function.probing import Function
from fes_mpi.model.batch import Batch
from fes_mpi.model.problem import Problem

# A table takes 200 evaluations for each prediction, once. Without one, each gradient takes one.
_MOST_TABULATED, _MOST_DIFFERENCED = 5000, 500
_TRIALS = 12
_ROUNDING, _COUPLING = 1e-9, 1e-4  # of the function's size, and of its change
_NEGLIGIBLE, _PULL, _VALLEY = 1e-3, 0.02, 0.3  # nats
_CLIMBING_STEPS, _FURTHER_STARTS = 200, 3
_OCTAVES, _HALVINGS = 40, 14  # to either side of a guess, and of that range
_FARTHEST, _DEEPEST = 1e6, 1e12  # in widths and in nats, beyond which the stand-in takes over
_WIDEST = 100.0  # times a prediction's width or spread, along a level ridge
_FINEST = 0.5  # widths, within which the knots are evenly spaced
KNOTS = np.linspace(0, 1, 100)


class NoStandInError(Exception):
    """Its message says why there is none, and what would help."""

    def __init__(self, cause: str, remedy: str = "Use a noise model, if one fits.") -> None:
        super().__init__(
            f"There is no surrogate, and so ten times the calls may be needed: the likelihood "
            f"{cause}. {remedy}"
        )


@dataclass(frozen=True, eq=False)
class StandIn:
    """Gaussian noise that resembles the function at one set of parameters.

    Attributes
    ----------
    z : (size,)
        The coordinates of that set.
    reads, is_level
        The coordinates of the scalars that change its value, and whether each one only widens it.
    centre, widths : (m,)
        Its peak, and its sd along each axis there. That is infinite where it ignores a prediction.
    bounds : (2, m)
        How far it is finite below and above the centre.
    covariance : (m, m)
        None if it is a sum of one term for each prediction.
    """

    z: Floats
    reads: Integers
    is_level: Flags
    centre: Floats
    widths: Floats
    bounds: Floats
    covariance: Floats | None = None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StandIn) and all(
            map(np.array_equal, vars(self).values(), vars(other).values())
        )

    @property
    def observed(self) -> Flags:
        """Which predictions the function reads, (m,)."""
        return np.isfinite(self.widths)

    def profiles(self, function: Function) -> Floats:
        """Return the function less its value at the centre, (knot, side, m), along each axis."""
        ends = np.arcsinh(self.bounds / (_FINEST * self.widths))
        units = _FINEST * np.where(self.observed, self.widths, 0)
        steps = units * np.sinh(np.multiply.outer(KNOTS, ends))
        values = [
            [function.along_axes(self.centre, side, self.observed) for side in (-down, up)]
            for down, up in steps
        ]
        return np.nan_to_num(np.array(values) - function.at(self.centre), neginf=-_DEEPEST)

    def knots_of(self, deviations: Floats) -> tuple[Floats, Floats]:
        """Return where deviations (..., observed) lie among the `KNOTS`, and the slopes of that."""
        units, bounds = _FINEST * self.widths[self.observed], self.bounds[:, self.observed]
        below, above = np.arcsinh(bounds / units)
        ends = np.where(deviations < 0, -below, above)
        return np.arcsinh(deviations / units) / ends, 1 / (ends * np.hypot(deviations, units))


@np.errstate(all="ignore")
def stand_in_for(problem: Problem, calls: Batch) -> StandIn:
    """Derive it from the function and some solver calls, or raise `NoStandInError`."""
    calls = calls.rows(np.argsort(-calls.log_likelihood, kind="stable"))
    calls = calls.rows(np.isfinite(calls.log_likelihood))
    z, start = calls.z[0].astype(float), calls.predictions[0]
    function, (reads, trials) = Function.of(problem, z), _reads(problem, z, start)
    guesses = np.maximum(calls.predictions.std(axis=0), 1e-6 * np.abs(start))
    guesses[guesses == 0] = 1
    _check_size(len(start), _MOST_DIFFERENCED if len(reads) else _MOST_TABULATED)
    covariance = None
    if is_separable := _is_separable(function, start, calls.predictions[1:][:_TRIALS]):
        centre, widths = _widths(
            function, peak := _peak_of_terms(function, start, guesses), guesses
        )
        centre = centre if np.isfinite(function.at(centre)) else peak
        # Far from the data, one large term may have hidden how the others are tied.
        near = centre + (calls.predictions[:_TRIALS] - centre).clip(-widths, widths)
        is_separable = _is_separable(function, centre, near)
    if not is_separable:
        _check_size(len(start), _MOST_DIFFERENCED)
        widths = _widths(function, peak := _peak(function, start, guesses), guesses)[1]
        centre, covariance = _newton_step(function, peak, widths, guesses)
    if np.isinf(widths).all():
        raise NoStandInError("has no peak in the predictions")
    bounds = np.minimum(_bounds(function, centre, guesses), _FARTHEST * widths)
    is_level = np.array([_is_level(each, centre, widths) for each in trials], dtype=bool)
    found = StandIn(z, reads, is_level, centre, widths, bounds, covariance)
    if not is_separable:
        _check_jointly(function, found, calls.predictions, guesses)
    _check_one_peak(found.profiles(function))
    return found


def _check_size(size: int, most: int) -> None:
    if size > most:
        raise NoStandInError(f"has more than {most:,} predictions to be differentiated in")


def _reads(problem: Problem, z: Floats, start: Floats) -> tuple[Integers, list[list[Function]]]:
    """Draw each parameter of a call afresh in turn, and see which ones matter.

    Return their coordinates, and for each the function at its draws. A parameter that only makes
    the function fail is like one that makes the solver fail.
    """
    space, rng, found = problem.space, np.random.default_rng(0), {}
    if not np.isfinite(value := Function.of(problem, z).at(start)):
        raise NoStandInError("fails where it has answered before")
    for name, own in space.slices.items():
        mixed = np.tile(z, (_TRIALS, 1))
        mixed[:, own] = rng.standard_normal(mixed[:, own].shape)
        trials = [Function.of(problem, row) for row in mixed]
        changes = np.array([abs(function.at(start) - value) for function in trials])
        if (changes[np.isfinite(changes)] > _ROUNDING * abs(value)).any():
            if name not in space.scalars:
                raise NoStandInError(
                    f"reads the array {name!r}",
                    "Let the solver return the values that it needs among the predictions, or make "
                    "them scalar parameters.",
                )
            found[own.start] = trials
    return np.array(list(found), dtype=np.int64), list(found.values())


def _is_level(trials: list[Function], centre: Floats, widths: Floats) -> bool:
    """Whether the values of a scalar change the curvature, but not the peak."""
    rows = centre + np.outer([-1, 0, 1], np.nan_to_num(widths, posinf=0))
    values = np.array([function(rows) for function in trials])
    below, middle, above = values[np.isfinite(values).all(axis=1)].T
    bends = 2 * middle - below - above
    return bool(
        len(bends) and np.ptp(bends) > 0.01 * bends[0] and all(abs(above - below) < bends / 2)
    )


def _is_separable(function: Function, start: Floats, others: Floats) -> bool:
    """Whether the sum of its values at two calls stays if they swap some of their predictions."""
    swaps = np.random.default_rng(0).random(others.shape) < 0.5
    rows = others, np.where(swaps, start, others), np.where(swaps, others, start)
    values, first = np.array(list(map(function, rows))), function.at(start)
    values = values[:, np.isfinite(values).all(axis=0)]
    gaps = np.abs(first + values[0] - values[1] - values[2])
    allowed = _COUPLING * np.abs(values - first).max(axis=0) + _NEGLIGIBLE
    return bool(gaps.size and (gaps <= allowed).all())


def _peak_of_terms(function: Function, start: Floats, guesses: Floats) -> Floats:
    """Climb along all axes at once, by steps that double after a gain and else halve."""
    x, active = start.copy(), np.ones(len(start), dtype=bool)
    steps = np.minimum(*(_reach(function, x, s * guesses, 1.0)[1] for s in (-1, 1)))
    steps = np.where(np.isfinite(steps), np.maximum(steps, guesses), guesses)
    for _ in range(_CLIMBING_STEPS):
        height = function.at(x)
        down, up = (function.along_axes(x, s * steps, active) - height for s in (-1, 1))
        gains = np.maximum(down, up) > _NEGLIGIBLE**2 + 1e-14 * abs(height)
        moves = np.where(gains, np.where(up > down, steps, -steps), 0)
        if function.at(x + moves) == -np.inf:  # A constraint ties some, so only the best moves.
            moves *= np.arange(len(x)) == np.nanargmax(np.maximum(down, up))
        x += moves
        steps *= np.where(gains, 2, 0.5)
        # Beside the edge of the domain, only the other side tells how near the peak is.
        losses = np.where(np.isinf(down), -up, np.where(np.isinf(up), -down, -np.minimum(down, up)))
        if not (active := active & (gains | (losses > _NEGLIGIBLE))).any():
            return x
    raise NoStandInError("has no peak in the predictions")


def _peak(function: Function, start: Floats, guesses: Floats) -> Floats:
    """Climb by L-BFGS-B. A faint pull keeps it from running off along a level ridge."""
    from scipy import optimize  # It is slow to import.

    first, every, step = function.at(start), np.ones(len(start), dtype=bool), 1e-3

    def fall(x: Floats) -> tuple[float, Floats]:
        place = start + guesses * x
        if not np.isfinite(height := function.at(place)):
            return 1.0, np.zeros(len(x))
        down, up = (function.along_axes(place, s * step * guesses, every) for s in (-1, 1))
        slopes = np.nan_to_num((down - up) / (2 * step), posinf=0, neginf=0)
        return first - height + _PULL * np.log1p(x * x).sum(), slopes + _PULL * 2 * x / (1 + x * x)

    options = {"maxiter": _CLIMBING_STEPS // 2, "ftol": 1e-14, "maxcor": 30}
    box = (_bounds(function, start, guesses) / guesses * [[-1], [1]]).T
    found = optimize.minimize(fall, 0 * start, jac=True, bounds=box, options=options)
    return start + guesses * found.x


def _reach(function: Function, start: Floats, guesses: Floats, drop: float) -> Floats:
    """Return distances along each axis, (2, m), within and beyond which it falls by `drop` nats.

    The axes point as the `guesses` do. Where its domain ends first, or it never falls, the second
    is infinite.
    """
    height, every = function.at(start), np.ones(len(start), dtype=bool)
    near, far = np.full((2, len(start)), [[-1.0], [1.0]]) * _OCTAVES
    falls = ~every
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        drops = height - function.along_axes(start, guesses * 2**middle, every)
        is_beyond = drops >= drop
        falls = np.where(is_beyond, np.isfinite(drops), falls)
        near, far = np.where(is_beyond, [near, middle], [middle, far])
    return np.abs(guesses) * 2 ** np.array([near, np.where(falls, far, np.inf)])


def _bounds(function: Function, start: Floats, guesses: Floats) -> Floats:
    """Return how far its domain reaches below and above a point, (2, m), with a margin."""
    return 0.99 * np.array([_reach(function, start, s * guesses, _DEEPEST)[0] for s in (-1, 1)])


def _widths(function: Function, peak: Floats, guesses: Floats) -> tuple[Floats, Floats]:
    """Return the centre and sd of the normal laws that fall by 1/8 and 1/2 where it does.

    A term that falls to one side only, as that of a limit does, has its centre near its knee.
    """
    half, whole = (
        np.array([_reach(function, peak, s * guesses, drop)[1] for s in (-1, 1)])
        for drop in (1 / 8, 1 / 2)
    )
    falls = np.isfinite(whole)
    each = np.where(falls, np.maximum(2 * (whole - half), 0.01 * whole), 0)
    widths = np.where(falls.any(axis=0), each.sum(axis=0) / falls.sum(axis=0), np.inf)
    knees = np.where(falls & ~falls[::-1], np.maximum(half - widths / 2, 0), 0)
    return peak + knees[1] - knees[0], widths


def _newton_step(
    function: Function, centre: Floats, widths: Floats, guesses: Floats
) -> tuple[Floats, Floats]:
    """Return the centre after one, if that is higher, and the inverse of its curvature."""
    units = np.where(observed := np.isfinite(widths), widths, 1)
    steps, height, curvature = units / 4, function.at(centre), np.zeros((len(centre),) * 2)
    single = function.along_axes(centre, steps, observed)
    for axis in np.flatnonzero(observed):
        earlier, is_own = np.arange(len(centre)) <= axis, np.arange(len(centre)) == axis
        both = function.along_axes(centre + steps * is_own, steps, observed & earlier)
        curvature[axis] = 16 * (single[axis] + single - both - height)
    least = (_WIDEST * np.maximum(guesses / units, 1)) ** -2
    sizes, axes = np.linalg.eigh(np.nan_to_num(curvature, posinf=0, neginf=0), "L")
    sizes = np.maximum(np.abs(sizes), np.maximum(least @ np.square(axes), _ROUNDING))
    root = units[:, np.newaxis] * axes / np.sqrt(sizes)
    rise = single - function.along_axes(centre, -steps, observed)
    slopes = np.nan_to_num(rise / (2 * steps), posinf=0, neginf=0)
    return max(centre, centre + root @ (slopes @ root), key=function.at), root @ root.T


def _check_one_peak(profiles: Floats) -> None:
    """Refuse values along lines, (step, ...), that fall and rise again."""
    before, after = np.maximum.accumulate(profiles), np.maximum.accumulate(profiles[::-1])[::-1]
    if (np.minimum(before, after) - profiles > _VALLEY + 1e-6 * np.abs(profiles)).any():
        raise NoStandInError("has several peaks in the predictions")


def _check_jointly(function: Function, found: StandIn, calls: Floats, guesses: Floats) -> None:
    """Look toward the calls' predictions, their mirror images, and tops that are climbed afresh."""
    centre, observed = found.centre, found.observed
    # A level that is integrated out leaves a spike, whose width says nothing of the noise.
    signs = np.random.default_rng(0).choice([-1, 1], len(centre))
    usual = signs * np.where(observed, found.widths, 0)
    near, far = function.at(centre) - function(centre + np.outer([3, 30], usual))
    if far < 5 * near:
        raise NoStandInError("ties the predictions together and has heavy tails")
    away = calls[np.argsort(-np.square((calls - centre) / found.widths).sum(axis=1))] - centre
    starts = [x for x in centre + away[:_FURTHER_STARTS] if np.isfinite(function.at(x))]
    tops = [_peak(function, start, guesses) - centre for start in starts]
    shares = np.linspace(0, 2, 41)[:, np.newaxis]
    for ray in (*away, *tops):
        _check_one_peak(function(centre + shares / 2 * ray).clip(-_DEEPEST))
        # Past the end of its domain, a formula may well give numbers again.
        for steps in (shares * ray, -shares * ray):
            is_inside = ((steps >= -found.bounds[0]) & (steps <= found.bounds[1])).all(axis=1)
            _check_one_peak(function(centre + steps[is_inside]).clip(-_DEEPEST))
