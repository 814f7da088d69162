"""The informed method's moves, each carried out on all of a rank's walkers."""

import math

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.ensemble import Ensemble, Outcome
from fes_mpi.mcmc.informed import tails
from fes_mpi.mcmc.informed.evidence import tally
from fes_mpi.mcmc.informed.evidence.passages import CLOCK, Passages
from fes_mpi.mcmc.informed.mixture import moves
from fes_mpi.mcmc.informed.surrogate.corrected_move import CorrectedMove
from fes_mpi.mcmc.informed.surrogate.crest import stiff_axes
from fes_mpi.mcmc.informed.surrogate.landscape import Landscape
from fes_mpi.mcmc.informed.surrogate.move import TRAJECTORIES, Modelled, Numbers, SurrogateMove
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise
from fes_mpi.mcmc.informed.thrift.balancing import Balancer
from fes_mpi.mcmc.informed.thrift.course import AMPLE_CALLS
from fes_mpi.mcmc.informed.tuning import InformedState
from fes_mpi.mcmc.methods.fes import FesIteration
from fes_mpi.mcmc.moves.accept import Proposal
from fes_mpi.model.batch import Batch

_STUCK_BELOW_BEYOND = 4.0  # nats; from there on a walker takes mostly short steps
LEAST_POWER = 1e-300  # at which a failed call is still a rejection
_WATCHED = 32  # leading coordinates, in which a proposal's memory of its start is measured


class Sweeps:
    """Only `of_fes` is collective, and after warm-up the first sweep that serves the evidence."""

    def __init__(self) -> None:
        self._fes = FesIteration()
        self._move: SurrogateMove | None = None
        self._balancer: Balancer | None = None

    def of_fes(self, ensemble: Ensemble, state: InformedState, block: Integers) -> int:
        """Make an iteration of FES, and return the solver calls of each walker."""
        self._fes(ensemble, state, block, state.tuning.omega.value, state.tuning.power.beta)
        return 2 if 0 < len(block) < state.z.shape[1] else 1

    def of_mixture(self, ensemble: Ensemble, state: InformedState, kind: str, repeat: int) -> Batch:
        """Make a "jump" or a "step", and return the calls."""
        tuning, random, current = state.tuning, ensemble.random, state.walkers.log_likelihood
        mixture, at = tuning.mixture, tuning.leading[: tuning.mixture.width]
        uniforms = random.uniforms(f"learned {repeat}", state.iteration, 2)
        normals = random.normals(f"learned {repeat}", state.iteration, state.z.shape[1])
        if kind == "jump":
            proposal, fitted = moves.jump(state.z, mixture, at, uniforms, normals)
        else:
            beyond = math.inf if tuning.beyond_level is None else tuning.beyond_level
            size, level = tuning.step_size.value, beyond - _STUCK_BELOW_BEYOND
            proposal, fitted = moves.step(
                state.z, mixture, at, uniforms, normals, size, current, level
            )
        at_start, beta = current - fitted, max(tuning.power.beta, LEAST_POWER)
        calls = ensemble.step(state, kind, proposal, beta=beta, repeat=repeat).proposed
        if state.warm:
            tails.count_beyond_fit(state, at_start)
        if state.warm and kind == "jump":
            at_end = calls.log_likelihood - mixture.weigh(calls.z.take(at, axis=1))[0]
            tally.add_draws(ensemble.peers, state, at_start, at_end)
        return calls

    def of_surrogate(
        self,
        ensemble: Ensemble,
        state: InformedState,
        power: float,
        leniency: float = 1.0,
        reach: float = math.inf,
    ) -> tuple[Batch, Floats, Floats]:
        """Make the surrogate's move, proposing from its posterior at any `power`.

        A `leniency` above 1 divides the log acceptance ratio, and `reach` bounds a step, in units
        of the distance between two draws of the prior. With either, the move is not exact.

        Returns
        -------
        The calls; the log of likelihood / surrogate's at each, or NaN after a short step; and the
        same at the walkers before.
        """
        move = self.surrogate_move(ensemble, state)
        numbers = random_numbers(ensemble, state, move)
        is_early = state.sampled * ensemble.peers.walkers < AMPLE_CALLS
        if state.tuning.is_frugal and is_early and _makes_all_moves(state):
            numbers = self._balancer_of(ensemble, state).balanced(move, numbers, state.sampled)
        modelled = move.propose(
            state.z,
            state.walkers.log_likelihood,
            max(power, LEAST_POWER),
            *numbers,
            radius=reach * math.sqrt(2 * len(move.dynamics.mean)),
        )
        outcome, errors, at_start = _carry_out(ensemble, state, modelled, leniency)
        if _makes_all_moves(state):
            Passages(move).advance(ensemble, state, _along(move, modelled.proposal.z))
        return outcome.proposed, errors, at_start

    def of_corrected(self, ensemble: Ensemble, state: InformedState) -> tuple[Batch, Floats]:
        """Make the corrected move, of two calls. Return the first two results of `of_surrogate`.

        After warm-up no other move may come between, since the walkers keep their shifts.
        """
        plain = self.surrogate_move(ensemble, state)
        move, shifts = _corrected(ensemble, state, plain), state.records.shifts
        if not state.warm:
            shifts = move.rough_shifts(state.z, _residuals(plain, state.walkers))
        elif shifts is None:
            shifts = move.shifts(state.z)
        numbers = random_numbers(ensemble, state, plain)
        modelled, new_shifts = move.propose(state.z, state.walkers.log_likelihood, shifts, *numbers)
        outcome, errors, _ = _carry_out(ensemble, state, modelled, 1.0)
        if state.warm:
            state.record(shifts=np.where(outcome.accepted[:, np.newaxis], new_shifts, shifts))
        if _makes_all_moves(state):
            unshifted = _along(plain, modelled.proposal.z)
            unshifted[:, stiff_axes(plain.dynamics)] -= new_shifts
            Passages(plain).advance(ensemble, state, unshifted)
        return outcome.proposed, errors

    def modelled_likelihood(self, ensemble: Ensemble, state: InformedState) -> Floats:
        """Return about the log-likelihood that the surrogate's move assumes at the walkers."""
        if state.tuning.corrected:
            return self.corrected_likelihood(ensemble, state)
        return self.surrogate_move(ensemble, state).log_likelihood(state.z)

    def corrected_likelihood(
        self, ensemble: Ensemble, state: InformedState, z: Floats | None = None
    ) -> Floats:
        """Return the corrected move's: at `z` for a solver call each, or roughly at the walkers."""
        plain = self.surrogate_move(ensemble, state)
        move = _corrected(ensemble, state, plain)
        if z is not None:
            return move.log_likelihood(z, move.shifts(z))
        shifts = move.rough_shifts(state.z, _residuals(plain, state.walkers))
        return move.log_likelihood(state.z, shifts)

    def plain_errors(self, ensemble: Ensemble, state: InformedState, calls: Batch) -> Floats:
        """Return the logs of likelihood / the plain surrogate's at all ranks' calls. Collective."""
        modelled = self.surrogate_move(ensemble, state).log_likelihood(calls.z)
        return ensemble.peers.gather(calls.log_likelihood - modelled)

    def surrogate_move(self, ensemble: Ensemble, state: InformedState) -> SurrogateMove:
        """Return the move of the state's surrogate."""
        learned, problem = state.tuning.learned, ensemble.problem
        assert learned is not None
        if self._move is None or self._move.dynamics is not learned.dynamics:
            noise = self._move.landscape.noise if self._move else SmoothNoise.of(problem)
            landscape = Landscape(learned.model, noise, learned.dynamics.axes)
            at = state.tuning.leading[: learned.model.frame.width]
            self._move = SurrogateMove(landscape, learned.dynamics, at, ensemble.peers.ids)
        return self._move

    def _balancer_of(self, ensemble: Ensemble, state: InformedState) -> Balancer:
        if self._balancer is None:
            peers, leading = ensemble.peers, state.tuning.leading
            self._balancer = Balancer(ensemble.random, peers.walkers, peers.ids, leading)
        return self._balancer


def may_skip_surrogate(ensemble: Ensemble, state: InformedState) -> bool:
    """Whether its move would be dropped, and no other rank waits for this one in it.

    A halted rank may have many iterations to go through, whose arithmetic would delay the stop.
    """
    is_collective = _makes_all_moves(state) and CLOCK not in state.logbook
    return ensemble.halted and state.warm and not is_collective


def random_numbers(
    ensemble: Ensemble,
    state: InformedState,
    move: SurrogateMove,
    purpose: str | None = None,
    trajectories: int = TRAJECTORIES,
) -> Numbers:
    """Return those of the iteration's proposal; see `SurrogateMove.numbers`."""
    return move.numbers(ensemble.random, state.iteration, state.z.shape[1], purpose, trajectories)


def _corrected(ensemble: Ensemble, state: InformedState, move: SurrogateMove) -> CorrectedMove:
    return CorrectedMove(move, lambda z: _residuals(move, ensemble.evaluate(state, z)))


def _residuals(move: SurrogateMove, calls: Batch) -> Floats:
    residuals = move.landscape.noise.residuals(calls.predictions)
    return np.where(np.isfinite(calls.log_likelihood)[:, np.newaxis], residuals, np.nan)


def _carry_out(
    ensemble: Ensemble, state: InformedState, modelled: Modelled, leniency: float
) -> tuple[Outcome, Floats, Floats]:
    proposal, before, after, full = modelled
    at_start = state.walkers.log_likelihood - before
    watched = state.tuning.leading[:_WATCHED]
    places = state.z.take(watched, axis=1), proposal.z.take(watched, axis=1)
    if leniency > 1:
        proposal = Proposal(proposal.z, proposal.log_ratio / leniency)
    beta = max(state.tuning.power.beta, LEAST_POWER)
    outcome = ensemble.step(state, "surrogate", proposal, beta=beta / leniency)
    errors = np.where(full, outcome.proposed.log_likelihood - after, np.nan)
    if _makes_all_moves(state):
        tails.count_beyond_fit(state, at_start)
        tails.keep_largest(state, errors)
        tally.add_steps(ensemble.peers, state, (at_start, errors), places, full)
    return outcome, errors, at_start


def _makes_all_moves(state: InformedState) -> bool:
    return state.warm and state.tuning.mix.surrogate_share == 1


def _along(move: SurrogateMove, z: Floats) -> Floats:
    return move.blocks.unpack(move.along(z))
