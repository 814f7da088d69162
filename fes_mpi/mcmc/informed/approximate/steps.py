"""Correcting the realisations, so that no plan waits for all calls."""

from collections import deque
from dataclasses import replace

import numpy as np

from fes_mpi.core.arrays import Integers
from fes_mpi.mcmc.informed.context import Context
from fes_mpi.mcmc.informed.smoother.members import Correction, Members
from fes_mpi.mcmc.informed.smoother.relevance import Relevance
from fes_mpi.mcmc.informed.tuning import InformedState

_GROUPS = 6


class Steps:
    """Spends so many `calls` on so many `members`; on the worst, if those do not suffice for all.

    Under `overlap` they go in groups, each of which is planned while the others are running. Only
    the first rank has the members and their corrections. Methods are collective by default.
    """

    def __init__(self, run: Context, members: int, calls: int, rng: np.random.Generator) -> None:
        self._run, self._rng = run, rng
        groups = min(_GROUPS, members) if run.settings.overlap else 1
        self.groups = np.array_split(np.arange(members), groups)
        self._left = np.diff(np.cumsum([0, *map(len, self.groups)]) * calls // members).tolist()
        self._running: deque[tuple[int, Correction | None, Integers]] = deque()
        self._relevance: Relevance | None = None

    def planned(self, state: InformedState, rounds: int) -> Correction | None:
        """Return the members' next step, of so many more. Not collective."""
        smoother, archive = self._run.smoother, state.tuning.archive
        if archive.members is None:
            return None
        is_straight = state.tuning.traits.is_straight
        members = replace(archive.members, relevance=archive.members.relevance or self._relevance)
        fit = smoother.fit(archive.calls, members, is_straight=is_straight)
        self._relevance = fit.linearisation.kernel.relevance if fit else None
        return smoother.correction(fit, archive.members, rounds, self._rng)

    def begin(self, state: InformedState, index: int, known: Correction | None = None) -> None:
        """Put a group's next step in the queue, if it has calls left."""
        group, calls = self.groups[index], self._left[index]
        if not calls:
            return
        if not index:  # The other groups take it over, as it is most of a plan's work.
            self._relevance = None
        correction = known or self.planned(state, round(calls / len(group)))
        chosen = _worst(correction.members, group, calls) if correction else group[:calls]
        self._left[index] -= len(chosen)
        self._running.append((index, correction, chosen))
        self._run.enqueue(state, correction.z[chosen] if correction else None)

    def finish(self, state: InformedState, *, goes_on: bool = True) -> None:
        """Make the steps in the queue, and if it `goes_on`, all the further ones."""
        while self._running:
            index, correction, chosen = self._running.popleft()
            answers = self._run.call(state, len(chosen))
            if self._run.is_spoilt():
                return
            if correction and (members := state.tuning.archive.members):
                members = members.with_rows(correction.members, chosen)
                keep_members(state, correction._replace(members=members).taken(answers, chosen))
            if goes_on:
                self.begin(state, index)


def keep_members(state: InformedState, members: Members) -> None:
    """Make them the state's. On the first rank."""
    state.retune(archive=replace(state.tuning.archive, members=members))


def _worst(members: Members, among: Integers, count: int) -> Integers:
    return np.sort(among[np.argsort(members.calls.log_likelihood[among], kind="stable")[:count]])
