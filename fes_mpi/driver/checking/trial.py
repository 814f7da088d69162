"""Call a solver a few times before a run, to find its faults and its cost."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.core.errors import RunError
from fes_mpi.mcmc.warmup.start import Ball, Start
from fes_mpi.model.evaluation import Evaluator
from fes_mpi.model.likelihoods import Likelihood
from fes_mpi.model.space import Space

# Two answers differ by more than rounding beyond this share of their size, or of the noise.
_ROUNDING, _NOISE_SHARE = 1e-6, 0.01
_BATCH_SECONDS, _BATCH_VALUES = 1.0, 10_000_000
_DRAW = "prior draw"


class Call(NamedTuple):
    """One solver call. `answer` holds the predictions, or a bare log-likelihood."""

    label: str
    z: Floats
    log_likelihood: float
    answer: Floats
    seconds: float
    failure: str | None


@dataclass
class Trial:
    """What the calls showed. `spread` is the sd of a call's time over its mean, `seconds`.

    `prior_predictions` are the answers at all draws from the prior that had a finite likelihood.
    """

    calls: list[Call]
    seconds: float
    spread: float
    warnings: list[str] = field(default_factory=list)
    prior_predictions: list[Floats] = field(default_factory=list)


def trial_points(space: Space, start: Start, draws: int) -> Iterator[tuple[str, Floats]]:
    """Yield labelled coordinates, shape (size,): the prior's centre, the start and some draws."""
    yield "prior mean", np.zeros(space.size)
    if start is not None:
        if isinstance(start, Ball):
            first = {name: value[np.newaxis] for name, value in start.center.items()}
        else:
            first = {name: values[:1] for name, values in start.items()}
        yield "start", space.placed(first, 1)[0]
    random = np.random.default_rng(0)
    for number in range(1, draws + 1):
        yield f"{_DRAW} {number}", random.standard_normal(space.size)


def call_once(evaluator: Evaluator, label: str, z: Floats) -> Call:
    """Call the solver at coordinates of shape (size,)."""
    failures, seconds = evaluator.failures.total(), evaluator.seconds
    batch = evaluator(z[np.newaxis])
    values, predictions = batch.log_likelihood, batch.predictions
    failure = evaluator.last_failure if evaluator.failures.total() > failures else None
    answer = predictions[0] if predictions.size else values
    return Call(label, z, float(values[0]), answer, evaluator.seconds - seconds, failure)


def judge(evaluator: Evaluator, calls: list[Call], walkers: int) -> Trial:
    """Repeat some of the calls, and raise a RunError if no run with this solver could be right."""
    answered = [call for call in calls if call.failure is None]
    if not answered:
        raise RunError(
            f"The solver failed in all {len(calls)} calls. Mend it, or narrow the prior to where "
            f"it works. At the {calls[0].label}: {calls[0].failure}"
        ).everywhere()
    # A call with others before and after it also shows state that the solver carries over.
    earlier = answered[-2] if len(answered) > 1 else answered[0]
    again = call_once(evaluator, "again", earlier.z)
    # The first call may pay for compiling or loading.
    times = np.array([call.seconds for call in [*calls[1:], again]])
    trial = Trial(calls, float(times.mean()), float(times.std() / times.mean()))
    trial.warnings += _on_answers(calls, answered)
    if isinstance(noise := evaluator.problem.likelihood, Likelihood):
        trial.warnings += _on_impossible(noise, answered)
    trial.warnings += _on_repeat(evaluator, earlier, again)
    if evaluator.problem.vectorized:
        trial.warnings += _on_batch(evaluator, answered)
    drawn = [c for c in answered if c.label.startswith(_DRAW) and c.log_likelihood > -np.inf]
    trial.prior_predictions += [call.answer for call in drawn]
    _time_in_batch(evaluator, trial, walkers)
    return trial


def _on_answers(calls: list[Call], answered: list[Call]) -> Iterator[str]:
    if failed := [call for call in calls if call.failure is not None]:
        yield (
            f"The solver failed in {len(failed)} of {len(calls)} calls. A run rejects such "
            "proposals, which restricts the posterior to where the solver works. "
            f"At the {failed[0].label}: {failed[0].failure}"
        )
    if all(call.log_likelihood == -np.inf for call in answered):
        yield "No call had a finite likelihood. Check that the data fit the prior, or give a start."
    elif len(answered) > 1 and all(_same(c.answer, answered[0].answer) for c in answered):
        yield "Every call gave the same answer. Check that the solver reads the parameters."


def _on_impossible(noise: Likelihood, answered: list[Call]) -> Iterator[str]:
    rejected = [call for call in answered if call.log_likelihood == -np.inf]
    if rejected and (wrong := np.isinf(noise.deviations(rejected[0].answer))).any():
        which = noise.observations.name(int(wrong.argmax()))
        yield (
            f"{len(rejected)} of {len(answered)} calls have a likelihood of zero. At the "
            f"{rejected[0].label}, the noise cannot give {which} from its prediction of "
            f"{rejected[0].answer[wrong][0]:.4g}. Add a background to the solver's output, "
            "or use RelativeNoise with a floor."
        )


def _on_repeat(evaluator: Evaluator, earlier: Call, again: Call) -> Iterator[str]:
    if again.failure is not None:
        yield (
            f"The solver answered at the {earlier.label} once, and then failed there. Failures by "
            f"chance bias the posterior: find the cause, or set retries. {again.failure}"
        )
    elif _differs_beyond_rounding(evaluator, earlier, again.answer):
        raise RunError(
            f"The solver is not deterministic: called twice at the {earlier.label}, it gave "
            f"{_difference(earlier.answer, again.answer)}. The sampler needs the same answer for "
            "the same parameters. Fix the solver's random seed, and keep no state between calls."
        ).everywhere()
    elif not _same(earlier.answer, again.answer):
        yield (
            "The solver is not deterministic in its last digits: it gave "
            f"{_difference(earlier.answer, again.answer)}. That hardly affects the posterior, but "
            "the chain will not repeat bit for bit."
        )


def _on_batch(evaluator: Evaluator, answered: list[Call]) -> Iterator[str]:
    batch = evaluator(np.array([call.z for call in answered]))
    together = batch.predictions if batch.predictions.size else batch.log_likelihood[:, np.newaxis]
    for call, answer in zip(answered, together, strict=True):
        if _differs_beyond_rounding(evaluator, call, answer):
            raise RunError(
                f"The vectorized solver mixes up the rows of a batch: at the {call.label}, alone "
                f"and among others, it gave {_difference(call.answer, answer)}. The first axis of "
                "every parameter and of the result is the batch."
            ).everywhere()
    if not _same(together, np.array([call.answer for call in answered])):
        yield (
            "The solver's last digits depend on the size of the batch, so the chain will depend "
            "on the rank count; the posterior will not. numpy.matvec, in place of @, avoids that."
        )


def _same(first: Floats, second: Floats) -> bool:
    """A datum that is left out may have no prediction."""
    return np.array_equal(first, second, equal_nan=True)


@np.errstate(invalid="ignore")  # An impossible prediction has no finite deviation.
def _differs_beyond_rounding(evaluator: Evaluator, call: Call, other: Floats) -> bool:
    problem = evaluator.problem
    size = np.abs(call.answer[np.isfinite(call.answer)]).max(initial=0)
    if not np.allclose(call.answer, other, rtol=0, atol=_ROUNDING * size, equal_nan=True):
        return True
    if not isinstance(problem.likelihood, Likelihood):
        return False
    parameters = problem.space.to_physical(call.z[np.newaxis])
    first, second = problem.likelihood.deviations(np.array([call.answer, other]))
    whitened = problem.likelihood.whiten((first - second)[np.newaxis], parameters)
    return bool(np.abs(whitened).max() > _NOISE_SHARE)


def _difference(first: Floats, second: Floats) -> str:
    with np.errstate(invalid="ignore"):
        index = int(np.nan_to_num(np.abs(first - second)).argmax())
    return f"{float(first[index])!r} and {float(second[index])!r} as output {index + 1}"


def _time_in_batch(evaluator: Evaluator, trial: Trial, walkers: int) -> None:
    """Time a cheap solver as a run calls it: many at once, with the making of their parameters."""
    size = evaluator.problem.space.size
    rows = min(walkers // 2, int(_BATCH_SECONDS / trial.seconds), _BATCH_VALUES // size)
    if rows < 2:
        return
    random = np.random.default_rng(1)
    begun = time.perf_counter()
    batch = evaluator(random.standard_normal((rows, size)))
    trial.seconds = (time.perf_counter() - begun) / rows
    trial.prior_predictions += list(batch.predictions[batch.log_likelihood > -np.inf])
