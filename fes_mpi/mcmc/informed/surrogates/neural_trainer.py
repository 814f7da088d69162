"""Fitting a `NeuralMap`: its linear part by regression now and then, and its network each time."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.layout import Layout
from fes_mpi.mcmc.informed.learning_curve import TRUSTED_SPREAD
from fes_mpi.mcmc.informed.surrogates.base import NEGLIGIBLE, Focus, ForwardMap
from fes_mpi.mcmc.informed.surrogates.network import Singles
from fes_mpi.mcmc.informed.surrogates.neural_map import LinearPart, NeuralMap
from fes_mpi.mcmc.informed.surrogates.optimiser import Examples, trained
from fes_mpi.mcmc.informed.surrogates.regression import Regressor
from fes_mpi.mcmc.informed.surrogates.training_set import TrainingSet
from fes_mpi.model.space import Space

#: The most that one regression reads, in single precision. The oldest calls go first.
MOST_VALUES = 10**8
_CALLS_PER_REVIEW_STEP, _MOST_REVIEW_STEPS = 3, 4000
# The network's weight decay is this, times the inputs that matter, over the calls.
_DECAY, _FAINT_INPUT = 40, 0.05
# The network sees these. Earlier calls lie far from the walkers, and would use up its capacity.
_RECENT_SHARE = 0.6


class NeuralTrainer:
    """The `Trainer` in use. The network makes one step for each new call."""

    def __init__(self, space: Space, layout: Layout) -> None:
        self._space, self._layout = space, layout
        self._linear_part: LinearPart | None = None
        self._examples: dict[str, tuple[Singles, Singles]] = {}

    def fit(
        self,
        calls: TrainingSet,
        focus: Focus,
        previous: ForwardMap | None,
        rng: np.random.Generator,
    ) -> NeuralMap:
        """See `Trainer`."""
        assert previous is None or isinstance(previous, NeuralMap)
        calls = calls.joined(MOST_VALUES) if focus.refit else calls
        negligible, new_calls = NEGLIGIBLE * focus.variance, focus.new_calls
        model = previous or self._regressed(None, calls, focus, negligible, rng)
        # When most calls were wild, their error is not the one to aim at.
        scale = min(_error(model, calls, new_calls), focus.variance * TRUSTED_SPREAD**2)
        if previous and focus.refit and scale > negligible:
            model = self._regressed(model, calls, focus, scale, rng)
        if scale <= negligible or _error(model, calls, new_calls) <= negligible:
            return model
        inputs, targets = self._all_examples(model.linear_part, calls)
        review = min(focus.reviewed_calls // _CALLS_PER_REVIEW_STEP, _MOST_REVIEW_STEPS)
        steps = min(max(new_calls, review), len(inputs))
        sizes = self._layout.decay[: inputs.shape[1]] / _FAINT_INPUT
        decay = min(_DECAY * float(np.minimum(sizes**2, 1).sum()) / len(inputs), 1.0)
        recent = slice(
            -max(int(_RECENT_SHARE * len(inputs)), new_calls, focus.reviewed_calls), None
        )
        examples = Examples(inputs[recent], targets[recent], _nearness(calls, focus, scale)[recent])
        network = trained(model.network, examples, math.sqrt(scale), decay, steps, rng)
        return replace(model, network=network)

    @cached_property
    def _regressor(self) -> Regressor:
        return Regressor(self._space, self._layout)

    def _regressed(
        self,
        old: NeuralMap | None,
        calls: TrainingSet,
        focus: Focus,
        scale: float,
        rng: np.random.Generator,
    ) -> NeuralMap:
        (x, outputs), negligible = calls.arrays(), NEGLIGIBLE * focus.variance
        if old and old.reading:  # Its many slopes fit far calls too, so the errors do not tell.
            weights = nearness(outputs, focus.new_calls, np.inf)
            return self._regressor.fit(old, x, outputs, weights, negligible, rng)
        # Calls far from the walkers are fitted worse, and must not spoil the fit near them.
        if old:
            inputs, targets = self._all_examples(old.linear_part, calls)
            errors = targets - old.network.outputs(old.network.run(inputs))
        else:
            errors = outputs - np.median(outputs, axis=0)
        squares = np.square(errors, dtype=float).sum(axis=1)
        scale = scale if old else float(np.median(squares)) + negligible
        weights = _nearness(calls, focus, scale) / (scale + squares)
        return self._regressor.fit(old, x, outputs, weights, negligible, rng)

    def _all_examples(self, linear_part: LinearPart, calls: TrainingSet) -> tuple[Singles, Singles]:
        known = self._examples if linear_part is self._linear_part else {}
        self._linear_part, self._examples = linear_part, {}
        for name, rows in sorted(calls.chunks.items()):
            parts = np.hsplit(rows, [calls.width])
            self._examples[name] = known.get(name) or linear_part.examples(*parts)
        inputs, targets = map(np.vstack, zip(*self._examples.values(), strict=True))
        return inputs, targets


def nearness(outputs: Singles, latest: int, most: float) -> Floats:
    """Return weights, (n,), that leave no call more leverage than the `latest` ones have.

    Far calls would otherwise set the slopes in the directions that the data inform. They are
    fitted well, so their errors do not show it, and the posterior creeps along a curved valley.
    No weight is below 1 / `most`, since for a straight solver the far calls are the best.
    """
    squares = np.square(outputs - np.median(outputs[-latest:], axis=0), dtype=float).sum(axis=1)
    return 1 / np.clip(squares / (np.median(squares[-latest:]) + 1e-100), 1, most)


def _nearness(calls: TrainingSet, focus: Focus, scale: float) -> Floats:
    if focus.curved_error <= scale:
        return np.ones(len(calls))
    return nearness(calls.arrays()[1], focus.new_calls, focus.curved_error / scale)


def _error(model: NeuralMap, calls: TrainingSet, count: int) -> float:
    """The median square error on the latest calls, with what the outputs' basis misses."""
    x, outputs = calls.arrays(count)
    return float(np.median(np.square(outputs - model.predict(x)).sum(axis=1)))
