"""The informed method's moves, each carried out on all of a rank's walkers."""

import math
from collections.abc import Callable

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.ensemble import Ensemble, Outcome
from fes_mpi.mcmc.informed import tails
from fes_mpi.mcmc.informed.evidence import bridge_sums
from fes_mpi.mcmc.informed.evidence.annealing import CLOCK, Annealing
from fes_mpi.mcmc.informed.kernels import mixture
from fes_mpi.mcmc.informed.kernels.balancing import Balancer
from fes_mpi.mcmc.informed.kernels.conditional_mode import stiff_axes
from fes_mpi.mcmc.informed.kernels.corrected_move import CorrectedMove
from fes_mpi.mcmc.informed.kernels.delayed_acceptance import Modelled
from fes_mpi.mcmc.informed.kernels.surrogate_move import SurrogateMove
from fes_mpi.mcmc.informed.surrogates.likelihood import SurrogateLikelihood
from fes_mpi.mcmc.informed.surrogates.noise import SmoothNoise
from fes_mpi.mcmc.informed.tuning import InformedState
from fes_mpi.mcmc.methods.fes import FesIteration
from fes_mpi.model.batch import Batch

_STUCK_BELOW_BEYOND = 4.0  # nats; from there on a walker takes mostly short steps
_LEAST_POWER = 1e-300  # at which a failed call is still a rejection
_WATCHED = 32  # leading coordinates, in which a proposal's memory of its start is measured
_BALANCED_CALLS = 20_000  # after which chance hardly matters to an sd


class Sweeps:
    """Only FES is collective, and after warm-up the first sweep that serves the evidence.

    `block` holds the coordinates that FES stretches.
    """

    def __init__(
        self, ensemble: Ensemble, block: Integers, noise: Callable[[], SmoothNoise]
    ) -> None:
        self._ensemble, self._fes, self._noise = ensemble, FesIteration(), noise
        self._block = block if len(block) < ensemble.peers.walkers else block[:0]
        self._move: SurrogateMove | None = None
        self._balancer: Balancer | None = None

    def make(self, state: InformedState, kind: str, repeat: int) -> Batch | None:
        """Make a "jump", a "step", a "surrogate" move or a "fes" iteration.

        Return the calls, if there is one for each walker.
        """
        tuning = state.tuning
        if kind == "fes":
            self._fes(self._ensemble, state, self._block, tuning.omega.value, tuning.power.beta)
        elif kind != "surrogate":
            return self.of_mixture(state, kind, repeat)
        elif not self.may_skip(state):
            return self.of_corrected(state)[0] if tuning.corrected else self.of_surrogate(state)[0]
        return None

    def calls_of(self, state: InformedState, kind: str) -> int:
        """Return the solver calls of one walker in such a sweep."""
        is_split = 0 < len(self._block) < state.z.shape[1]
        return 1 + (is_split if kind == "fes" else kind == "surrogate" and state.tuning.corrected)

    def may_skip(self, state: InformedState) -> bool:
        """Whether the surrogate's move would be dropped, and no other rank waits in it.

        A halted rank may have many iterations to go through, whose arithmetic would delay the stop.
        """
        is_collective = _is_sampling_alone(state) and CLOCK not in state.logbook
        return self._ensemble.halted and state.warm and not is_collective

    def of_mixture(self, state: InformedState, kind: str, repeat: int) -> Batch:
        """Make a "jump" or a "step", and return the calls."""
        ensemble, tuning, current = self._ensemble, state.tuning, state.walkers.log_likelihood
        fit = state.z, tuning.mixture, tuning.leading[: tuning.mixture.width]
        uniforms = ensemble.random.uniforms(f"learned {repeat}", state.iteration, 2)
        normals = ensemble.random.normals(f"learned {repeat}", state.iteration, state.z.shape[1])
        if kind == "jump":
            modelled = mixture.jump(*fit, uniforms, normals)
        else:
            beyond = math.inf if tuning.beyond_level is None else tuning.beyond_level
            size, stuck = tuning.step_size.value, beyond - _STUCK_BELOW_BEYOND
            modelled = mixture.step(*fit, uniforms, normals, size, current, stuck)
        at_start, beta = current - modelled.before, max(tuning.power.beta, _LEAST_POWER)
        calls = ensemble.step(state, kind, modelled.proposal, beta=beta, repeat=repeat).proposed
        if state.warm:
            tails.count_beyond_fit(state, at_start)
        if state.warm and kind == "jump":
            at_end = calls.log_likelihood - modelled.after
            bridge_sums.add_draws(ensemble.peers, state, at_start, at_end)
        return calls

    def of_surrogate(
        self, state: InformedState, power: float = 1.0, repeat: int = 0
    ) -> tuple[Batch, Floats]:
        """Make the surrogate's move, proposing from its posterior at any `power`.

        Return the calls, and the log of likelihood / surrogate's at each; NaN after a short step.
        """
        ensemble, move = self._ensemble, self.surrogate_move(state)
        modelled = self.proposals(state, power, repeat)
        outcome, errors = self._carry_out(state, modelled, repeat)
        if _is_sampling_alone(state):
            Annealing(move).advance(ensemble, state, move.blocks.unpack(move.along(modelled.z)))
        return outcome.proposed, errors

    def proposals(self, state: InformedState, power: float, repeat: int) -> Modelled:
        """Return those of that move."""
        ensemble, move = self._ensemble, self.surrogate_move(state)
        purpose = f"surrogate {repeat}"
        numbers = move.numbers(ensemble.random, state.iteration, state.z.shape[1], purpose)
        if _is_sampling_alone(state) and state.sampled * ensemble.peers.walkers < _BALANCED_CALLS:
            numbers = self._balancer_of(state).balanced(move, numbers, state.sampled)
        return move.propose(state.z, state.walkers.log_likelihood, power, *numbers)

    def of_corrected(self, state: InformedState) -> tuple[Batch, Floats]:
        """Make the corrected move, of two calls. Return the same as `of_surrogate`.

        After warm-up no other move may come between, since the walkers keep their shifts.
        """
        ensemble, plain = self._ensemble, self.surrogate_move(state)
        move, shifts = self._corrected(state), state.records.shifts
        if not state.warm:
            shifts = move.rough_shifts(state.z, self._residuals(state.walkers))
        elif shifts is None:
            shifts = move.shifts(state.z)
        numbers = plain.numbers(ensemble.random, state.iteration, state.z.shape[1], "corrected")
        modelled, new_shifts = move.propose(state.z, state.walkers.log_likelihood, shifts, *numbers)
        outcome, errors = self._carry_out(state, modelled, 0)
        if state.warm:
            state.record(shifts=np.where(outcome.accepted[:, np.newaxis], new_shifts, shifts))
        if _is_sampling_alone(state):
            unshifted = plain.blocks.unpack(plain.along(modelled.z))
            unshifted[:, stiff_axes(plain.dynamics)] -= new_shifts
            Annealing(plain).advance(ensemble, state, unshifted)
        return outcome.proposed, errors

    def log_weights(self, state: InformedState, *, of_surrogate: bool = False) -> Floats:
        """Return the log of posterior / fit, but for a constant, at all walkers. Collective."""
        tuning = state.tuning
        if not of_surrogate:
            fitted, _ = tuning.mixture.weigh(
                state.z.take(tuning.leading[: tuning.mixture.width], 1)
            )
        elif tuning.corrected:
            fitted = self.corrected_likelihood(state)
        else:
            fitted = self.surrogate_move(state).log_likelihood(state.z)
        return self._ensemble.peers.gather(state.walkers.log_likelihood - fitted)

    def corrected_likelihood(self, state: InformedState, z: Floats | None = None) -> Floats:
        """Return the corrected move's: at `z` for a solver call each, or roughly at the walkers."""
        move = self._corrected(state)
        if z is not None:
            return move.log_likelihood(z, move.shifts(z))
        shifts = move.rough_shifts(state.z, self._residuals(state.walkers))
        return move.log_likelihood(state.z, shifts)

    def surrogate_move(self, state: InformedState) -> SurrogateMove:
        """Return the move of the state's surrogate."""
        surrogate = state.tuning.surrogate
        assert surrogate is not None
        if self._move is None or self._move.dynamics is not surrogate.dynamics:
            likelihood = SurrogateLikelihood(
                surrogate.model, self._noise(), surrogate.dynamics.axes
            )
            at, ids = state.tuning.leading[: surrogate.model.width], self._ensemble.peers.ids
            self._move = SurrogateMove(likelihood.with_ramps(0), surrogate.dynamics, at, ids)
        return self._move

    def _balancer_of(self, state: InformedState) -> Balancer:
        if self._balancer is None:
            peers, leading = self._ensemble.peers, state.tuning.leading
            self._balancer = Balancer(self._ensemble.random, peers.walkers, peers.ids, leading)
        return self._balancer

    def _corrected(self, state: InformedState) -> CorrectedMove:
        move = self.surrogate_move(state)
        return CorrectedMove(move, lambda z: self._residuals(self._ensemble.evaluate(state, z)))

    def _residuals(self, calls: Batch) -> Floats:
        residuals = self._noise().residuals(calls.predictions)
        return np.where(np.isfinite(calls.log_likelihood)[:, np.newaxis], residuals, np.nan)

    def _carry_out(
        self, state: InformedState, modelled: Modelled, repeat: int
    ) -> tuple[Outcome, Floats]:
        at_start, proposal = state.walkers.log_likelihood - modelled.before, modelled.proposal
        watched = state.tuning.leading[:_WATCHED]
        places = state.z.take(watched, axis=1), modelled.z.take(watched, axis=1)
        outcome = self._ensemble.step(state, "surrogate", proposal, repeat=repeat)
        errors = np.where(modelled.full, outcome.proposed.log_likelihood - modelled.after, np.nan)
        if _is_sampling_alone(state):
            tails.count_beyond_fit(state, at_start)
            tails.keep_largest(state, errors)
            ratios = at_start, errors
            bridge_sums.add_steps(self._ensemble.peers, state, ratios, places, modelled.full)
        return outcome, errors


def _is_sampling_alone(state: InformedState) -> bool:
    """Whether warm-up is over, and the surrogate makes all moves."""
    return state.warm and state.tuning.mix is None
