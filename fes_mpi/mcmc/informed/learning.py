"""The first part of warm-up: temper on the surrogate, and call the solver to check and teach it."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed import rounds
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.rounds import Outcome
from fes_mpi.mcmc.informed.surrogate import learning_curve
from fes_mpi.mcmc.informed.surrogate.hamiltonian import Dynamics
from fes_mpi.mcmc.informed.surrogate.particles import FEWEST_PARTICLES, Particles
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise
from fes_mpi.mcmc.informed.surrogate.trainer import Learned, Trainer, Walkers
from fes_mpi.mcmc.informed.sweeps import Sweeps
from fes_mpi.mcmc.informed.thrift import course
from fes_mpi.mcmc.informed.thrift.planner import Planner
from fes_mpi.mcmc.informed.training_set import TrainingSet
from fes_mpi.mcmc.informed.tuning import InformedState, Learning, Round
from fes_mpi.mcmc.warmup.tempering import Power, resample
from fes_mpi.model.batch import Batch
from fes_mpi.model.problem import Problem

_LEAST_REACH = 1e-3
_REFUSED_SPREAD = 3 * learning_curve.TRUSTED_SPREAD
_EXACT_SPREAD = 2.0  # up to which the accept step is the exact one
_CURVED = 50.0  # times the `bent_error`, below which the bend may be to blame for an error
_RARE = 0.005  # a share of the calls


class Learner:
    """Makes the iterations of learning, of one call a walker, and judges them."""

    def __init__(self, problem: Problem, layout: Layout, sweeps: Sweeps, walkers: int) -> None:
        self._layout, self._noise, self._sweeps = layout, SmoothNoise.of(problem), sweeps
        self._walkers, self._round = walkers, math.ceil(rounds.ROUND_CALLS / walkers)
        self._trainer = Trainer(problem.space, layout, self._noise)
        self._training = TrainingSet(layout, self._noise)
        self.planner = Planner(problem, self._training, self._review)
        # Between `advance` and `learn`, which no checkpoint separates.
        self._calls: Batch | None = None
        self._improved: Learned | None = None

    def advance(self, ensemble: Ensemble, state: InformedState) -> None:
        """Leap to a higher power, or make the surrogate's move. Collective."""
        learning, beta = _learning(state), state.tuning.power.beta
        if state.tuning.thrift:
            self._calls = self._thrifty_calls(ensemble, state)
        elif state.tuning.learned is None:
            self._calls = self._sweeps.of_mixture(ensemble, state, "step", 0)
        elif learning.trusted > beta:
            self._leap(ensemble, state)
        else:
            self._train_meanwhile(ensemble, state, self.planner.positions(ensemble, state.z), beta)
            self._sweep(ensemble, state)

    def learn(
        self, ensemble: Ensemble, state: InformedState, *, rushed: bool, iterations_left: int
    ) -> Outcome:
        """Keep the calls, and after a round take up the new model. Collective.

        If `rushed`, the next leap goes all the way.
        """
        calls, self._calls = self._calls or state.walkers, None
        made, failed = ensemble.peers.sum([state.calls, state.failures.total()]).tolist()
        _update(state, has_failures=failed > _RARE * made)
        if not (state.tuning.thrift and state.iteration):  # The planner has kept its own.
            self.planner.keep(ensemble, state, calls, 0)
        if state.tuning.thrift:
            if state.iteration % self._round:
                return Outcome.GOING_ON
            typical = float(np.median(ensemble.peers.gather(state.walkers.log_likelihood)))
            return course.end_round(state, self._made(state), typical, rushed=rushed)
        if state.iteration % self._round == 0 and state.tuning.learned is not None:
            state.retune(learned=ensemble.peers.on_root(lambda: self._improved))
            self._improved = None
        if state.tuning.learned is None:
            if state.iteration + 1 >= self._round:
                x = self.planner.positions(ensemble, state.z)
                walkers = self._as_walkers(state, x, state.tuning.power.beta)
                first = partial(self._improve, ensemble, state, walkers)
                state.retune(learned=ensemble.peers.on_root(first))
            hopeless = state.tuning.learned is None and state.iteration >= 3 * self._round
            return Outcome.STALLED if hopeless else Outcome.GOING_ON
        outcome = Outcome.GOING_ON
        if state.iteration % self._round == 0:
            outcome = self._end_round(ensemble, state, may_try=iterations_left >= 2 * self._round)
        if rushed and state.tuning.power.beta < 1:
            _update(state, trusted=1.0, stages=0)
        return outcome

    def finish(self, ensemble: Ensemble, state: InformedState) -> bool:
        """Settle the trajectories, and say whether they cross the model's posterior. Collective."""
        x, learned = self.planner.positions(ensemble, state.z), state.tuning.learned
        assert learned is not None

        def settle() -> tuple[bool, Dynamics]:
            particles = self._particles(ensemble, state, x)
            particles.lengthen()
            return particles.mix(), particles.dynamics

        mixes, dynamics = ensemble.peers.on_root(settle)
        state.retune(learned=replace(learned, dynamics=dynamics))
        return mixes

    def _thrifty_calls(self, ensemble: Ensemble, state: InformedState) -> Batch:
        rest_of_round = self._round - state.iteration % self._round
        calls = self.planner.call(ensemble, state, rest_of_round * self._walkers)
        if state.tuning.learned is not None:
            errors = self._sweeps.plain_errors(ensemble, state, calls)
            _update(state, errors=np.append(_learning(state).errors, errors))
        return calls

    def _particles(self, ensemble: Ensemble, state: InformedState, x: Floats) -> Particles:
        learned, beta = state.tuning.learned, state.tuning.power.beta
        assert learned is not None
        copies = x[np.arange(max(len(x), FEWEST_PARTICLES)) % len(x)]
        rng, shape = ensemble.random.shared("particles", state.iteration), learned.dynamics
        return Particles(learned.model, self._noise, copies, beta, shape.step, rng, shape)

    def _sweep(self, ensemble: Ensemble, state: InformedState) -> None:
        learning, beta = _learning(state), state.tuning.power.beta
        if learning.round != Round.PLAIN:
            if learning.round == Round.TRIAL:
                self._calls, errors = self._sweeps.of_corrected(ensemble, state)
            else:
                power = rounds.TAIL_POWERS[learning.round]
                self._calls, errors, _ = self._sweeps.of_surrogate(ensemble, state, power)
            errors = ensemble.peers.gather(errors)
            _update(state, errors=np.append(learning.errors, errors[~np.isnan(errors)]))
            return
        # With the exact test, walkers stand still in a poor model, and their calls teach little.
        spread = learning.curve[-1, 1] if len(learning.curve) else 0.0
        leniency = max(min(beta * spread, learning_curve.TRUSTED_SPREAD) / _EXACT_SPREAD, 1)
        reach = learning.reach if learning.reach < 1 else math.inf
        self._calls, *ends = self._sweeps.of_surrogate(ensemble, state, beta, leniency, reach)
        errors, before = ensemble.peers.gather(np.column_stack(ends)).T
        full = ~np.isnan(errors)
        if len(surprises := np.abs(errors - before)[np.isfinite(errors)]):
            change = math.sqrt(
                2 * learning_curve.TRUSTED_SPREAD / max(beta * np.median(surprises), 1e-100)
            )
            reach = learning.reach * min(max(change, 0.5), 1.5)
            _update(state, reach=min(max(reach, _LEAST_REACH), 1.0))
        _update(state, errors=np.append(learning.errors, errors[full] / learning.reach))

    def _end_round(self, ensemble: Ensemble, state: InformedState, *, may_try: bool) -> Outcome:
        learned, beta, calls = state.tuning.learned, state.tuning.power.beta, self._made(state)
        assert learned is not None
        typical = float(np.median(ensemble.peers.gather(state.walkers.log_likelihood)))
        learning = rounds.with_round(_learning(state), calls, beta, typical)
        is_frugal = state.tuning.is_frugal and calls < course.AMPLE_CALLS
        kind = rounds.next_round(learning, learned, calls, may_try=may_try, is_frugal=is_frugal)
        corrected = rounds.correction_pays(learning)
        state.retune(learning=replace(learning, round=kind), corrected=corrected)
        return rounds.outcome_of(learning, learned, beta)

    def _leap(self, ensemble: Ensemble, state: InformedState) -> None:
        """Replace the walkers by draws of the model at a higher power, if the solver agrees."""
        learning, learned = _learning(state), state.tuning.learned
        assert learned is not None
        x = self.planner.positions(ensemble, state.z)

        def temper() -> tuple[float, Dynamics, Floats, Floats]:
            particles = self._particles(ensemble, state, x)
            beta = particles.temper(learning.trusted, learning.stages or math.inf)
            a, modelled, _ = particles.points
            return beta, particles.dynamics, a[: len(x)], modelled[: len(x)]

        beta, dynamics, a, modelled = ensemble.peers.on_root(temper)
        state.retune(learned=replace(learned, dynamics=dynamics))
        normals = ensemble.random.normals("leap", state.iteration, state.z.shape[1])
        z = self._sweeps.surrogate_move(ensemble, state).placed(normals, a[ensemble.peers.own])
        self._train_meanwhile(ensemble, state, self.planner.positions(ensemble, z), beta)
        self._calls = ensemble.evaluate(state, z)
        errors = ensemble.peers.gather(self._calls.log_likelihood) - modelled
        spread = beta * learning_curve.spread(errors)
        if spread < _REFUSED_SPREAD or (not learning.stages and np.isfinite(errors).any()):
            state.walkers = self._calls
            # The model's errors are no reason to lose all but a few walkers.
            weights = np.where(np.isfinite(errors), beta * errors / max(spread, 1), -np.inf)
            resample(ensemble, state, weights)
            state.retune(power=Power(beta))
            stages = learning.stages * (1 if beta == learning.trusted else 2)
            _update(state, trusted=beta, stages=stages, errors=errors)
        else:
            stages = max(learning.stages // 2, 1)
            _update(state, trusted=state.tuning.power.beta, stages=stages, errors=np.zeros(0))

    def _train_meanwhile(
        self, ensemble: Ensemble, state: InformedState, x: Floats, beta: float
    ) -> None:
        """On the first rank, train on the earlier calls while the others make this round's last."""
        if ensemble.peers.own.start == 0 and (state.iteration + 1) % self._round == 0:
            before, walkers = replace(state), self._as_walkers(state, x, beta)

            def train() -> None:
                self._improved = self._improve(ensemble, before, walkers)

            ensemble.meanwhile = train

    def _review(self, ensemble: Ensemble, state: InformedState, x: Floats) -> Learned | None:
        """Train for an answer: at length on the calls since the posterior was reached."""
        settled = _learning(state).settled * self._round * self._walkers
        walkers = self._as_walkers(state, x, 1.0)._replace(reviewed_calls=settled)
        return self._improve(ensemble, state, walkers)

    def _improve(
        self, ensemble: Ensemble, state: InformedState, walkers: Walkers
    ) -> Learned | None:
        tuning, rng = state.tuning, ensemble.random.shared("train", state.iteration)
        return self._trainer.improve(tuning.learned, self._training.of(tuning.calls), walkers, rng)

    def _as_walkers(self, state: InformedState, x: Floats, beta: float) -> Walkers:
        # Thrifty calls leave the earlier ones far behind.
        curved = _CURVED * (state.tuning.bent_error or 0.0) if state.tuning.thrift else 0.0
        return Walkers(x, beta, self._made(state), self._round * self._walkers, curved)

    def _made(self, state: InformedState) -> int:
        return (state.iteration + 1) * self._walkers


def _learning(state: InformedState) -> Learning:
    assert state.tuning.learning is not None
    return state.tuning.learning


def _update(state: InformedState, **changes: object) -> None:
    state.retune(learning=replace(_learning(state), **changes))  # type: ignore[arg-type]
