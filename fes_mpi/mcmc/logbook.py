"""What a state notes of each walker for the diagnostics. No move reads it.

Each entry has a leading axis over walkers, so that it needs no communication and is the same on any
number of ranks. A run that began without an entry goes on without it, or with a part of it.
"""

import math

import numpy as np

from fes_mpi.mcmc.method import MOST_AUTO_MODES
from fes_mpi.mcmc.state import AnyState
from fes_mpi.model.space import Space

#: (walker, datum): the first predictions, if the walkers start from the prior.
PRIOR_PREDICTIONS = "prior_predictions"
#: (walker, value): likewise the first forecasts.
PRIOR_FORECASTS = "prior_forecasts"
#: (walker, point, 2): an iteration of warm-up, and the log-likelihood after it.
WARMUP = "warmup"
#: (walker,): how many draws are in the two entries below.
DRAWS = "draws"
#: With a field's name, (walker, mode): the means of its coefficients over those draws, and the sums
#: of their squared deviations. Only a field with more modes than a draw keeps has them.
MEANS, SQUARES = "means/{}", "squares/{}"

MOST_MODES = 1024
_WARMUP_GROWTH = 1.1


def note_start(state: AnyState, *, from_prior: bool) -> None:
    """Note the walkers as they are placed, before anything resamples them."""
    if from_prior and state.walkers.predictions.size:
        state.logbook = {PRIOR_PREDICTIONS: state.walkers.predictions.copy()}
    if from_prior and state.walkers.forecasts.size:
        state.logbook = state.logbook | {PRIOR_FORECASTS: state.walkers.forecasts.copy()}
    note_warmup(state)


def note_warmup(state: AnyState) -> None:
    """Note the log-likelihood each time that warm-up has grown by a tenth, and at its end."""
    points = state.logbook.get(WARMUP, np.empty((len(state.z), 0, 2)))
    last = points[0, -1, 0] if points.size else -math.inf
    if state.iteration > last * (1 if state.warm else _WARMUP_GROWTH):
        point = np.stack(np.broadcast_arrays(state.iteration, state.walkers.log_likelihood), axis=1)
        state.logbook = state.logbook | {WARMUP: np.concatenate([points, point[:, None]], axis=1)}


def note_draw(state: AnyState, space: Space) -> None:
    """Add the walkers to their running moments, by Welford's update."""
    names = [name for name, field in space.fields.items() if field.size > MOST_AUTO_MODES]
    if not names:
        return
    book = dict(state.logbook)
    book[DRAWS] = book.get(DRAWS, np.zeros(len(state.z))) + 1
    count = book[DRAWS][0]
    for name in names:
        means, squares = MEANS.format(name), SQUARES.format(name)
        step = state.z[:, space.slices[name]][:, :MOST_MODES] - book.get(means, 0.0)
        book[means] = book.get(means, 0.0) + step / count
        book[squares] = book.get(squares, 0.0) + step * step * (1 - 1 / count)
    state.logbook = book
