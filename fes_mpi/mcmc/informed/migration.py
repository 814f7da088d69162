"""The calls of a run that stopped while learning, before calls were kept raw."""

import numpy as np

from fes_mpi.core.arrays import NamedArrays
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise
from fes_mpi.model.batch import Batch
from fes_mpi.model.calls import Calls
from fes_mpi.model.problem import Problem


def with_raw_calls(tuning: NamedArrays, problem: Problem, forecasts: int) -> NamedArrays:
    """Turn chunks of the surrogate's inputs and whitened residuals into a record of calls.

    The outputs that they lack are NaN, and the log-likelihood only says that there was an answer.
    """
    names = sorted(name for name in tuning if name.removeprefix("archive_")[:1].isdigit())
    if not (chunks := [tuning[name] for name in names if len(tuning[name])]):
        return tuning
    noise, leading, lots = SmoothNoise.of(problem), tuning["leading"], []
    is_whole = len(leading) == problem.space.size
    for chunk in chunks:
        inputs, residuals = np.hsplit(chunk, [len(leading)])
        x: np.ndarray = noise.coordinates_of(inputs).astype(np.float32)
        predictions, unknown = noise.predictions(residuals), np.full((len(x), forecasts), np.nan)
        z = x[:, np.argsort(leading)] if is_whole else x
        lots.append(Batch(z, np.zeros(len(x)), predictions, unknown))
    return tuning | Calls(tuple(lots), cut=0 if is_whole else len(lots)).arrays()
