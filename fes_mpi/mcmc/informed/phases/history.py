"""What the mixture is fitted to: the latest calls in the record, and the walkers' recent states."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fes_mpi.core.arrays import Integers, NamedArrays
from fes_mpi.mcmc.informed import misfits
from fes_mpi.mcmc.informed.layout import Layout
from fes_mpi.mcmc.informed.mixture.partition import anchored_scalars
from fes_mpi.mcmc.informed.mixture.regions import log_volumes
from fes_mpi.mcmc.informed.mixture.samples import FOLDS, Calls, States, effective_size, resized
from fes_mpi.mcmc.informed.tuning import InformedState
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.problem import Problem

_MOST_VALUES = 2**24  # over all walkers, in single precision
_FEWEST_CALLS, _MOST_CALLS = 1500, 40_000
_RECENT_SHARE = 0.6  # of warm-up so far
_FEWEST_MODES = 512  # that are kept; more once the mixture uses half of them
_PAGES = 8  # appending copies one page, not the whole history
_HOPELESS = 30.0  # nats below the worst tenth of the walkers
_USABLE_SHARE = 0.2  # the effective size at which an earlier ensemble is still reweighted
_KINDS = "states", "state_likelihoods"


class History:
    """Writes each rank's states from the age `since` on, and reads all of them for a fit."""

    def __init__(self, layout: Layout, walkers: int, since: int) -> None:
        self._layout, self._walkers, self._since = layout, walkers, since

    def add_states(self, state: InformedState) -> None:
        """Keep where the rank's walkers stand, and forget what has grown too old."""
        x = state.z.take(self._kept(state), axis=1)
        power = np.full(len(x), state.tuning.power.beta)
        self._append(state, "states", x.astype(np.float32))
        self._append(
            state, "state_likelihoods", np.column_stack([state.walkers.log_likelihood, power])
        )
        oldest = (state.iteration - self._window(state)) // self._page_length(state)
        history = dict(state.records.history)
        for kind in _KINDS:
            for key in _pages(history, kind)[:-1]:
                if int(key.rpartition("_")[2]) < oldest:
                    del history[key]
        state.record(history=history)

    def calls(self, problem: Problem, state: InformedState, typical: float) -> Calls:
        """Return recent calls, unless far less likely than `typical`."""
        beta, record = state.tuning.power.beta, state.tuning.archive.calls
        recent = record.latest(2 * self._walkers * self._window(state), self._kept(state))
        proposals, log_likelihood = recent.z.astype(float), recent.log_likelihood
        outputs = misfits.outputs_of(problem, proposals, recent.predictions)
        outputs = np.where(np.abs(outputs) < np.finfo(np.float32).max, outputs, np.nan)
        folds = np.arange(-len(recent), 0) % self._walkers * FOLDS // self._walkers
        useful = (beta * (typical - log_likelihood) < _HOPELESS) & np.isfinite(outputs).all(axis=1)
        x, outputs = proposals[useful], outputs[useful]
        log_likelihood = beta * log_likelihood[useful]
        if isinstance(problem.likelihood, Likelihood):
            residuals = outputs * math.sqrt(beta)
        else:
            residuals = misfits.regressed(outputs, log_likelihood) if outputs.size else outputs
        volumes = np.full(len(x), -np.inf)
        if residuals.size and anchored_scalars(self._layout.scalars):
            volumes = log_volumes(proposals[:, : self._layout.scalars])[useful]
        rest = log_likelihood + np.vecdot(residuals, residuals) / 2
        return Calls(x, residuals, folds[useful], rest, volumes)

    def states(self, parts: list[NamedArrays], state: InformedState) -> States:
        """Return the states of all ranks' `parts`, reweighted to the likelihood's present power."""
        recent = self._window(state)
        x, likelihoods = (_join(parts, kind, recent) for kind in _KINDS)
        log_weights = (state.tuning.power.beta - likelihoods[..., 1]) * likelihoods[..., 0]
        weights = np.exp(log_weights - log_weights.max(axis=0))
        sizes = np.array([effective_size(ensemble) for ensemble in weights.T])
        sizes[:-1][sizes[:-1] < _USABLE_SHARE * self._walkers] = 0
        weights = (weights * sizes / weights.sum(axis=0)).ravel()
        folds, x = self._folds(x.shape[1]), x.reshape(len(weights), -1)
        # Copies, from rejections and from resampling, must not pass for independent points.
        _, first, copies = np.unique(
            likelihoods[..., 0].ravel() + 1j * x.sum(axis=1), return_index=True, return_inverse=True
        )
        weights = np.bincount(copies, weights).astype(float)
        first, weights = first[weights > 1e-3], weights[weights > 1e-3]
        return States(x[first].astype(float), weights, folds[first])

    def _append(self, state: InformedState, kind: str, rows: NDArray[Any]) -> None:
        key = f"{kind}_{state.iteration // self._page_length(state):06d}"
        history = state.records.history
        earlier = [history[key]] if key in history else []
        page = _side_by_side([*earlier, rows[:, np.newaxis]])
        state.record(history=history | {key: page})

    def _kept(self, state: InformedState) -> Integers:
        width = max(self._layout.scalars + _FEWEST_MODES, 2 * state.tuning.mixture.width)
        return self._layout.leading[:width]

    def _folds(self, each: int) -> NDArray[np.int64]:
        return np.repeat(np.arange(self._walkers) * FOLDS // self._walkers, each)

    def _iterations_for(self, calls: float) -> int:
        return max(3, math.ceil(calls / (2 * self._walkers)))

    def _longest(self, state: InformedState) -> int:
        values_per_call = (
            1.5 * min(len(self._layout.leading), _FEWEST_MODES) + state.walkers.predictions.shape[1]
        )
        calls = min(_MOST_VALUES / values_per_call, _MOST_CALLS)
        return self._iterations_for(max(calls, _FEWEST_CALLS))

    def _page_length(self, state: InformedState) -> int:
        return math.ceil(self._longest(state) / _PAGES)

    def _window(self, state: InformedState) -> int:
        """The number of iterations that a fit looks back on."""
        made = state.age - self._since
        recent = max(int(_RECENT_SHARE * made), self._iterations_for(_FEWEST_CALLS))
        return min(recent, self._longest(state))


def _side_by_side(pages: list[NDArray[Any]]) -> NDArray[Any]:
    """Join pages (walker, entry, ...). Coordinates that were not kept count as 0."""
    if pages[0].ndim == 3:
        width = max(page.shape[2] for page in pages)
        pages = [page if page.shape[2] == width else resized(page, width) for page in pages]
    return np.concatenate(pages, axis=1)


def _pages(records: NamedArrays, kind: str) -> list[str]:
    return sorted(key for key in records if key.rpartition("_")[0] == kind)


def _join(parts: list[NamedArrays], kind: str, recent: int) -> NDArray[Any]:
    """Join the ranks and the pages of one kind of record, (walker, entry, ...)."""
    pages = _pages(parts[0], kind)
    by_rank = [_side_by_side([part[key] for key in pages])[:, -recent:] for part in parts]
    return np.concatenate(by_rank)
