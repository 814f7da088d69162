"""What the phases work with: the record of calls, the queue of planned ones, and the trainer."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.approximation import share_of
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed.function.likelihood import with_stand_in
from fes_mpi.mcmc.informed.function.stand_in import StandIn
from fes_mpi.mcmc.informed.kernels.smc import Particles
from fes_mpi.mcmc.informed.kernels.split_hmc import Points
from fes_mpi.mcmc.informed.layout import Layout
from fes_mpi.mcmc.informed.learned import Surrogate
from fes_mpi.mcmc.informed.limits import Limits
from fes_mpi.mcmc.informed.phase import Learning
from fes_mpi.mcmc.informed.smoother.members import Fit, Smoother
from fes_mpi.mcmc.informed.surrogates.base import Focus, Trainer
from fes_mpi.mcmc.informed.surrogates.noise import SmoothNoise
from fes_mpi.mcmc.informed.surrogates.training_set import FEWEST_CALLS, Encoding
from fes_mpi.mcmc.informed.sweeps import Sweeps
from fes_mpi.mcmc.informed.tuning import InformedState
from fes_mpi.mcmc.settings import Settings
from fes_mpi.model.batch import Batch
from fes_mpi.model.problem import Problem
from fes_mpi.model.space import Space

#: The fewest calls from one training of the surrogate to the next.
ROUND_CALLS = 100
_CURVED = 50.0  # times the `bent_error`, below which the bend may be to blame for an error
_PARTICLES = 48  # that tune the trajectories


def can_learn(problem: Problem, settings: Settings) -> bool:
    """Whether a surrogate is wanted, and there are predictions for it to learn."""
    return settings.surrogate and problem.likelihood is not None


class Context:
    """It holds nothing that the state does not determine. Methods are collective by default.

    Parameters
    ----------
    block
        The coordinates that FES stretches.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        settings: Settings,
        block: Integers,
        trainer_of: Callable[[Space, Layout], Trainer],
    ) -> None:
        self.ensemble, self.peers, self.problem = ensemble, ensemble.peers, ensemble.problem
        self.settings, self.is_root = settings, ensemble.peers.own.start == 0
        self.limits, self.sweeps = (
            Limits(settings, self.peers),
            Sweeps(ensemble, block, lambda: self.noise),
        )
        self.trainer_of, self._promoted = trainer_of, np.zeros(0, int)
        self.layout = Layout.of(self.problem.space)
        self._stand_in: StandIn | None = None

    @cached_property
    def noise(self) -> SmoothNoise:
        """The likelihood, as the surrogate sees it."""
        return SmoothNoise.of(self.problem)

    @cached_property
    def smoother(self) -> Smoother:
        """The iterative ensemble smoother."""
        return Smoother(self.problem)

    @cached_property
    def encoding(self) -> Encoding:
        """From calls to what the surrogate learns."""
        return Encoding(self.layout, self.noise)

    @cached_property
    def trainer(self) -> Trainer:
        """The surrogate's."""
        return self.trainer_of(self.problem.space, self.layout)

    def follow(self, state: InformedState) -> None:
        """Take up the order of coordinates and the stand-in of the state. Not collective."""
        if (stand_in := state.tuning.traits.stand_in) != self._stand_in:
            self._stand_in, self.problem = stand_in, with_stand_in(self.ensemble.problem, stand_in)
            for name in ("noise", "smoother", "encoding"):
                vars(self).pop(name, None)
        if not np.array_equal(promoted := state.tuning.traits.promoted, self._promoted):
            self._promoted, self.layout = promoted, Layout.of(self.problem.space, promoted)
            for name in ("encoding", "trainer"):
                vars(self).pop(name, None)

    def share(self, state: InformedState, *names: str) -> None:
        """Give every rank these fields of the first one's tuning, and what `note` keeps."""
        names += "traits", "leading"
        state.retune(**self.peers.on_root(lambda: {n: getattr(state.tuning, n) for n in names}))
        self.follow(state)

    def note(self, state: InformedState, fit: Fit | None, **traits: Any) -> None:
        """Keep what the smoother has found out about the solver. On the first rank."""
        tuning, space = state.tuning, self.problem.space
        if fit:
            traits["bent_error"] = fit.bent_error
        # Calls that are cut to the leading coordinates tie their order, as a surrogate does.
        if fit and tuning.surrogate is None and not tuning.archive.calls.cut:
            traits["promoted"] = Layout.worth_promoting(
                space, fit.linearisation.kernel.relevance.outstanding
            )
            state.retune(leading=Layout.of(space, traits["promoted"]).leading)
        state.retune(traits=replace(tuning.traits, **traits))

    def positions(self, z: Floats) -> Floats:
        """Return the leading coordinates of all ranks' points."""
        return self.peers.gather(z.take(self.layout.leading, axis=1))

    def made(self, state: InformedState) -> int:
        """Return how many calls the record has taken."""
        return self.peers.on_root(lambda: state.tuning.archive.calls.made)

    def keep(self, state: InformedState, own: Batch) -> None:
        """Add all ranks' calls to the record."""
        if parts := self.peers.collect(replace(own, z=own.z.astype(np.float32))):
            self._record(state, Batch.joined(parts))

    def enqueue(self, state: InformedState, z: Floats | None) -> None:
        """Plan calls at the first rank's points, (n, size). Under `overlap` they begin at once."""
        queue = np.vstack([state.tuning.queue, self.peers.on_root(lambda: z)])  # type: ignore[list-item]
        state.retune(queue=queue)
        self._expect(state)

    def call(self, state: InformedState, count: int) -> Batch:
        """Make and record the oldest calls in the queue, each rank its share. Return them all.

        So which answers a plan sees is fixed by the order of the calls, never by when they end.
        """
        self._expect(state)
        z, rest = np.vsplit(state.tuning.queue, [count])
        state.retune(queue=rest.copy())
        own = self.ensemble.evaluate(state, z[share_of(count, self.peers)])
        calls = Batch.joined(self.peers.share(replace(own, z=own.z[:, :0])))
        calls = replace(calls, z=z)
        if self.is_root:
            self._record(state, calls)
        return calls

    def errors(self, state: InformedState, calls: Batch) -> Floats:
        """Return the logs of likelihood / surrogate's, (n,), at calls that all ranks have."""

        def found() -> Floats:
            likelihood = self.sweeps.surrogate_move(state).likelihood
            a = calls.z.take(self.layout.leading[: len(likelihood.axes)], axis=1) @ likelihood.axes
            return calls.log_likelihood - Points.at(likelihood, a).log_likelihood

        return self.peers.on_root(found)

    def is_spoilt(self) -> bool:
        """Whether a stop has come on some rank, so that the work at hand will be dropped."""
        return bool(self.peers.sum([int(self.ensemble.halted or self.ensemble.signalled())])[0])

    def drain(self, state: InformedState, but: int = 0) -> Batch | None:
        """Make all calls in the queue, `but` so many of the latest. Return them, if any."""
        count = len(state.tuning.queue) - but
        return self.call(state, count) if count > 0 else None

    def trained(
        self, state: InformedState, x: Floats, new_calls: int, growth: float, *, review: bool
    ) -> Surrogate | None:
        """Return the surrogate after training on all calls. On the first rank.

        Parameters
        ----------
        x : (n, width)
            Points near its posterior.
        growth
            Of the calls, after which it is refitted.
        review
            Train at length on the calls since the walkers reached the posterior.
        """
        tuning = state.tuning
        old, record, phase = tuning.surrogate, tuning.archive.calls, tuning.phase
        assert isinstance(phase, Learning)
        if len(calls := self.encoding.of(record, tuning.archive.coarse)) < FEWEST_CALLS:
            return old
        refit = old is None or record.made >= growth * old.refit_at
        focus = Focus(self.noise.usual_level(x) ** 2, new_calls, refit)
        if phase.is_planned:
            focus = focus._replace(curved_error=_CURVED * (tuning.traits.bent_error or 0.0))
        elif review:
            focus = focus._replace(reviewed_calls=record.made - (phase.first_draw or 0))
        rng = self.ensemble.random.shared("train", record.made)
        # A fit that breaks down in rounding is dropped: any surrogate keeps the chain exact.
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            model = self.trainer.fit(calls, focus, old.model if old else None, rng)
            some = x[np.linspace(0, len(x), _PARTICLES, endpoint=False).astype(int)]
            shape, step = (old.dynamics, old.dynamics.step) if old else (None, np.inf)
            beta = tuning.power.beta
            particles = Particles(
                model, self.noise, some, beta, step, rng, None if refit else shape
            )
            particles.move()
            if np.isfinite(particles.dynamics.mean).all():
                refit_at = old.refit_at if old and not refit else record.made
                return Surrogate(model, particles.dynamics, refit_at, record.made)
        return old

    def _record(self, state: InformedState, calls: Batch) -> None:
        archive = state.tuning.archive
        state.retune(
            archive=replace(archive, calls=archive.calls.added(calls, self.layout.leading))
        )

    def _expect(self, state: InformedState) -> None:
        # One rank then holds all walkers, unless the run has been warm before.
        if self.settings.overlap and len(state.z) == self.peers.walkers:
            # A sweep may come first, and their numbers had better be too high.
            self.ensemble.expect(state.tuning.queue, state.calls + self.peers.walkers)
