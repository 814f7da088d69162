"""A surrogate that also learns from coarse calls, once those are corrected by a learned bias."""

import itertools
from dataclasses import dataclass

import numpy as np

from fes_mpi.core.arrays import Flags, Floats
from fes_mpi.mcmc.coarse.bias import LinearBias
from fes_mpi.mcmc.informed.layout import Layout
from fes_mpi.mcmc.informed.surrogates.base import Focus, ForwardMap, Linearize
from fes_mpi.mcmc.informed.surrogates.neural_trainer import NeuralTrainer
from fes_mpi.mcmc.informed.surrogates.reading import Reading
from fes_mpi.mcmc.informed.surrogates.training_set import FEWEST_CALLS, TrainingSet
from fes_mpi.model.space import Space

# The linear bias is fitted to these pairs. Earlier ones lie far from the posterior.
_RECENT_SHARE, _FEWEST_RECENT = 0.6, 300
# A corrected call is left out if it is so many times as far from the last surrogate as nearly all
# new fine calls are. Nonsense in some region would build a wall there.
_OUTLYING, _NEARLY_ALL = 3.0, 0.95


@dataclass(frozen=True)
class Correction:
    """Fine minus coarse standardised outputs: a `linear` part, and a map of the `rest`."""

    linear: LinearBias
    rest: ForwardMap

    def applied(self, x: np.ndarray, coarse: np.ndarray) -> Floats:
        """Return the corrected outputs, (n, observed), at the surrogate's inputs x."""
        return coarse + self.linear(x, coarse) + self.rest.predict(x)


@dataclass(frozen=True)
class MultiFidelityMap(ForwardMap):
    """A surrogate, with the coarse solver's correction that was learned beside it."""

    model: ForwardMap
    correction: Correction | None

    @property
    def basis(self) -> Floats:
        """See `ForwardMap`."""
        return self.model.basis

    @property
    def width(self) -> int:
        """See `ForwardMap`."""
        return self.model.width

    @property
    def reading(self) -> Reading | None:
        """See `ForwardMap`."""
        return self.model.reading

    def along(self, axes: Floats) -> Linearize:
        """See `ForwardMap`."""
        return self.model.along(axes)

    def span(self) -> Floats:
        """See `ForwardMap`."""
        return self.model.span()

    def outputs(self, x: np.ndarray) -> Floats:
        """See `ForwardMap`."""
        return self.model.outputs(x)


class MultiFidelityTrainer:
    """Learns the correction where both solvers were called, and then the map from all calls."""

    def __init__(self, space: Space, layout: Layout) -> None:
        self._layout, self._names = layout, itertools.count()
        self._of_rest, self._of_map = NeuralTrainer(space, layout), NeuralTrainer(space, layout)

    def fit(
        self,
        calls: TrainingSet,
        focus: Focus,
        previous: ForwardMap | None,
        rng: np.random.Generator,
    ) -> MultiFidelityMap:
        """See `Trainer`."""
        assert previous is None or isinstance(previous, MultiFidelityMap)
        model, correction = (previous.model, previous.correction) if previous else (None, None)
        if model and calls.coarse:
            (x, fine), (coarse_x, coarse) = calls.arrays(), calls.coarse.arrays()
            numbers = {row.tobytes(): number for number, row in enumerate(x)}
            partners = np.array([numbers.get(row.tobytes(), -1) for row in coarse_x])
            paired = partners >= 0
            # Once the coarse solver is given up, there are no new pairs to learn from.
            if paired.sum() >= FEWEST_CALLS and partners.max() >= len(x) - 2 * focus.new_calls:
                pairs = coarse_x[paired], fine[partners[paired]], coarse[paired]
                correction = self._correction(*pairs, focus, correction, rng)
            if correction and not paired.all():
                extra_x, new = coarse_x[~paired], slice(-focus.new_calls, None)
                extra = correction.applied(extra_x, coarse[~paired])
                kept = _are_plausible(model, extra_x, extra, x[new], fine[new])
                # A coarse call is as old as the latest fine one before it.
                ages = np.append(np.arange(len(x)), np.maximum.accumulate(partners)[~paired][kept])
                order = np.argsort(ages, kind="stable")
                calls = self._set(
                    np.vstack([x, extra_x[kept]])[order], np.vstack([fine, extra[kept]])[order]
                )
                focus = focus._replace(
                    new_calls=int((ages >= len(x) - focus.new_calls).sum()),
                    reviewed_calls=int((ages >= len(x) - focus.reviewed_calls).sum()),
                )
        return MultiFidelityMap(self._of_map.fit(calls, focus, model, rng), correction)

    def _correction(
        self,
        x: np.ndarray,
        fine: np.ndarray,
        coarse: np.ndarray,
        focus: Focus,
        old: Correction | None,
        rng: np.random.Generator,
    ) -> Correction:
        linear = old.linear if old and not focus.refit else None
        if refit := linear is None:
            recent = slice(-max(int(_RECENT_SHARE * len(x)), _FEWEST_RECENT), None)
            linear = LinearBias.fitted(self._layout, x[recent], fine[recent], coarse[recent])
        rest = self._set(x, fine - coarse - linear(x, coarse))
        # The bias is no measure of how far a call lies from the others.
        focus = focus._replace(refit=refit, curved_error=0.0)
        return Correction(linear, self._of_rest.fit(rest, focus, old.rest if old else None, rng))

    def _set(self, x: np.ndarray, outputs: np.ndarray) -> TrainingSet:
        """All outputs change with the correction, so each set needs a new name."""
        rows = np.hstack([x, outputs], dtype=np.float32)
        return TrainingSet({f"corrected_{next(self._names)}": rows}, x.shape[1])


def _are_plausible(
    model: ForwardMap, x: np.ndarray, outputs: Floats, new_x: np.ndarray, new_fine: np.ndarray
) -> Flags:
    usual = np.quantile(np.linalg.norm(new_fine - model.predict(new_x), axis=1), _NEARLY_ALL)
    return np.linalg.norm(outputs - model.predict(x), axis=1) <= _OUTLYING * usual
