"""The informed method with a coarse solver. Its warm-up has the same course.

While the surrogate is learned, a coarse call goes beside each fine one, and teaches the correction.
For as long as the corrected coarse solver is much better than the surrogate, further coarse calls
teach that too. In the end it is the middle level of delayed acceptance, if that is cheaper.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.approximation import share_of
from fes_mpi.mcmc.coarse import costs
from fes_mpi.mcmc.coarse.costs import Spreads, Subchain
from fes_mpi.mcmc.coarse.level import IMPLAUSIBLE, CoarseLevel, believed, correction_in
from fes_mpi.mcmc.coarse.multifidelity import MultiFidelityTrainer
from fes_mpi.mcmc.ensemble import Ensemble
from fes_mpi.mcmc.informed import learning_curve, warmup
from fes_mpi.mcmc.informed.context import Context
from fes_mpi.mcmc.informed.evidence.annealing import Annealing
from fes_mpi.mcmc.informed.learning_curve import TRUSTED_SPREAD, WIDE_POWER, spread
from fes_mpi.mcmc.informed.method import Informed
from fes_mpi.mcmc.informed.phase import Learning, Phase
from fes_mpi.mcmc.informed.phases.sample import Sample, Settle
from fes_mpi.mcmc.informed.phases.train_surrogate import TrainSurrogate
from fes_mpi.mcmc.informed.tuning import InformedState
from fes_mpi.model.batch import Batch

#: So often the fine solver alone judges the surrogate's move. That bounds the harm that the coarse
#: one can do, and feeds the watch on the tails and the evidence.
PLAIN_EVERY = 8
#: The fewest fine calls for which the coarse solver has been of no use when it is given up.
PATIENCE = 600
_MEASURED = 300  # the latest errors, whose spreads decide

NO_SURROGATE = (
    "The coarse solver is not used: the informed method needs it only to learn a surrogate, and "
    "learns none with log_likelihood, surrogate = False or a very short warm-up. The other "
    "methods use it in any case."
)
_NO_HELP = (
    "The coarse solver was given up in warm-up: with its bias taken off, it was not much better "
    "than the surrogate. It is too far off or too costly, or the problem is too easy to need it."
)
_MIXTURE = (
    "The coarse solver was given up in warm-up: the surrogate did not suffice, and the mixture's "
    "moves make no use of it."
)


@dataclass(frozen=True)
class MultilevelTuning:
    """What is known of the coarse solver. Its calls are in the archive, its correction in the map.

    Attributes
    ----------
    paired
        How many calls of the fine record it has been brought up to.
    held_out, trials : (n, 2)
        The latest errors behind the first two `Spreads`, and behind the last two.
    useful, idle
        The fine calls during which it taught the surrogate, and those since it last did.
    subchain
        None if the fine solver alone judges every move.
    """

    paired: int = 0
    held_out: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    trials: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    useful: int = 0
    idle: int = 0
    subchain: Subchain | None = None

    @property
    def spreads(self) -> Spreads:
        """Those of the errors. One that has not been measured is vast."""
        return Spreads(*map(spread, [*self.held_out.T, *self.trials.T]))

    @property
    def is_given_up(self) -> bool:
        """Whether it has been of no use for as long as it was of some."""
        return self.idle >= max(self.useful, PATIENCE)


@dataclass(frozen=True)
class TrainMultilevel(TrainSurrogate):
    """It ends when more calls would not pay for the cheapest move, which may have a subchain."""

    def _judged(self, run: Context, state: InformedState, rounds: int) -> tuple[Self, bool | None]:
        phase, verdict = super()._judged(run, state, rounds)
        coarse, curve, surrogate = state.coarse, state.tuning.curve, state.tuning.surrogate
        is_open = len(curve) and len(coarse.trials) and not coarse.is_given_up
        subchain = costs.cheapest(coarse.spreads, _cost(run)) if is_open else None
        state.coarse = replace(coarse, subchain=subchain)
        if subchain is None or surrogate is None:
            return phase, verdict
        # A corrected subchain reaches the ripples that the corrected move does, and stands for it.
        phase = replace(phase, is_trial=False)
        state.retune(corrected=subchain.corrected)
        # What a draw saves counts in the calls of learning, which are dearer.
        if learning_curve.is_good_enough(
            curve, subchain.spread, 1 / costs.learning_cost(_cost(run))
        ):
            return phase, True
        sizes = surrogate.model.width, surrogate.dynamics.informed
        return phase, False if learning_curve.has_stalled(
            curve, subchain.spread, *sizes, 1
        ) else None


@dataclass(frozen=True)
class SettleMultilevel(Settle):
    """The walkers settle by the move with a subchain, if there is one."""

    def advance(self, run: Context, state: InformedState) -> Self:
        """See `Phase`."""
        if not (subchain := _subchain_of(state)):
            return super().advance(run, state)
        CoarseLevel(run.ensemble, state, run.sweeps.surrogate_move(state)).step(subchain)
        return self


@dataclass(frozen=True)
class SampleMultilevel(Sample):
    """Most moves have a subchain, if there is one. The others are then the plain move."""

    @classmethod
    def begin(cls, run: Context, state: InformedState) -> Self:
        """See `Phase`."""
        if _subchain_of(state):
            state.retune(corrected=False)
        elif state.tuning.mix is None and not state.coarse.useful:
            state.note(_NO_HELP)
        return super().begin(run, state)

    def advance(self, run: Context, state: InformedState) -> Self:
        """See `Phase`."""
        if not (subchain := _subchain_of(state)) or state.sampled % PLAIN_EVERY == 0:
            return super().advance(run, state)
        if not run.ensemble.halted:  # See `Sweeps.may_skip`. Nothing here is collective.
            move = run.sweeps.surrogate_move(state)
            CoarseLevel(run.ensemble, state, move).step(subchain)
            Annealing(move).carry_on(run.ensemble, state)
        return self


_VARIANTS: dict[type[Phase], type[Phase]] = {
    TrainSurrogate: TrainMultilevel,
    Settle: SettleMultilevel,
    Sample: SampleMultilevel,
}


class Multilevel(Informed):
    """The informed method with a multi-fidelity surrogate and multilevel delayed acceptance."""

    trainer_type, coarse_type = MultiFidelityTrainer, MultilevelTuning
    transitions = {  # noqa: RUF012 (a class variable of `Informed`)
        (_VARIANTS.get(phase, phase), outcome): _VARIANTS.get(following, following)
        for (phase, outcome), following in warmup.TRANSITIONS.items()
    }

    def advance(self, ensemble: Ensemble, state: InformedState) -> None:
        """See `Method`."""
        super().advance(ensemble, state)
        tuning = state.tuning
        if isinstance(tuning.phase, Learning) and tuning.surrogate and not state.coarse.is_given_up:
            _call_coarse(self.context(ensemble, state), state)

    def adapt(self, ensemble: Ensemble, state: InformedState) -> None:
        """See `Method`."""
        if state.age == 0:
            state.coarse = MultilevelTuning()
        super().adapt(ensemble, state)
        if state.coarse.is_given_up:
            state.note(_NO_HELP)
        elif state.tuning.mix and NO_SURROGATE not in state.notes:
            state.note(_MIXTURE if state.age else NO_SURROGATE)


def _call_coarse(run: Context, state: InformedState) -> None:
    """Make and record the coarse calls that go with the new fine ones. Collective."""
    peers, cost, old = run.peers, _cost(run), state.coarse
    made, record = run.made(state), state.tuning.archive.calls
    if made == old.paired:
        return
    fine = Batch.joined(record.whole(0, made - old.paired)[1]) if run.is_root else None
    z = peers.on_root(lambda: fine.z if fine else None)
    assert z is not None
    own = [run.ensemble.evaluate_coarse(state, z[share_of(len(z), peers)].astype(float))]
    new = replace(old, paired=made)
    if correction_in(state):
        parts = peers.collect(own[0])
        errors = peers.on_root(lambda: _held_out(run, state, fine, Batch.joined(parts)))
        new = replace(new, held_out=_with_latest(old.held_out, errors), idle=old.idle + len(z))
    if costs.teaches(spreads := new.spreads, cost):
        level = CoarseLevel(run.ensemble, state, run.sweeps.surrogate_move(state), own)
        wanted = 1 + costs.extra_calls(cost) * min(len(z) / peers.walkers, 2)
        power, trials = min(TRUSTED_SPREAD / spreads.whole, 1), old.trials
        if isinstance(state.tuning.phase, TrainSurrogate):
            trials = _with_latest(trials, peers.gather(level.trial()))
        while (number := len(own)) < wanted:  # A third look into the tails.
            level.explore(number, power * (WIDE_POWER if number % 3 == 0 else 1))
        new = replace(new, trials=trials, useful=old.useful + len(z), idle=0)
    state.coarse = new
    if ranks := peers.collect([replace(lot, z=lot.z.astype(np.float32)) for lot in own]):
        calls = Batch.joined([lot for lots in zip(*ranks, strict=True) for lot in lots])
        archive = state.tuning.archive
        state.retune(
            archive=replace(archive, coarse=archive.coarse.added(calls, run.layout.leading))
        )


@np.errstate(all="ignore")
def _held_out(run: Context, state: InformedState, fine: Batch | None, coarse: Batch) -> Floats:
    """Return the logs of likelihood / surrogate's and / the coarse level's, (n, 2), at pairs."""
    surrogate, correction, noise = state.tuning.surrogate, correction_in(state), run.noise
    assert fine and surrogate and correction
    (outputs, answered), (rough, usable) = map(run.encoding.outputs, (fine, coarse))
    if not answered.any():
        return np.zeros((0, 2))
    rough[~usable] = np.nan
    x, basis = noise.inputs(fine.z[:, run.layout.leading].astype(float)), surrogate.model.basis
    true, modelled, corrected = (
        noise.slopes(each @ basis, basis, x[:, noise.coordinates]).value[answered]
        for each in (outputs, surrogate.model.predict(x), correction.applied(x, rough))
    )
    # While the surrogate is poor, it is no judge of what is plausible.
    most = IMPLAUSIBLE * max(float(np.median(np.abs(true - modelled))), 1)
    return true[:, np.newaxis] - np.column_stack([modelled, believed(corrected, modelled, most)])


def _with_latest(errors: Floats, new: Floats) -> Floats:
    return np.vstack([errors, new])[-max(_MEASURED, len(new)) :]


def _subchain_of(state: InformedState) -> Subchain | None:
    """The mixture makes no use of one."""
    return state.coarse.subchain if state.tuning.mix is None else None


def _cost(run: Context) -> float:
    assert run.problem.coarse is not None
    return run.problem.coarse.cost
