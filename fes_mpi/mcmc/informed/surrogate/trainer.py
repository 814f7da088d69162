"""One round of learning on the first rank: from the archive of calls to a better surrogate."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats, NamedArrays
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.surrogate.framing import Framer
from fes_mpi.mcmc.informed.surrogate.hamiltonian import Dynamics
from fes_mpi.mcmc.informed.surrogate.lattice import Lattice
from fes_mpi.mcmc.informed.surrogate.learning_curve import TRUSTED_SPREAD
from fes_mpi.mcmc.informed.surrogate.model import Frame, Surrogate
from fes_mpi.mcmc.informed.surrogate.network import Singles
from fes_mpi.mcmc.informed.surrogate.particles import Particles
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise
from fes_mpi.mcmc.informed.surrogate.training import Lessons, trained
from fes_mpi.mcmc.stored import Key
from fes_mpi.model.space import Space

#: The most that one fit reads, in single precision. The oldest calls go first.
MOST_VALUES = 2**27
#: A mean square error, over the noise's variance, that costs a few percent of the proposals.
NEGLIGIBLE = 0.01
_FRAME_GROWTH = 1.25  # of the calls, from one regression to the next
_STEPS_PER_CALL = 1
_CALLS_PER_REVIEW_STEP, _MOST_REVIEW_STEPS = 3, 4000
# The network's weight decay is this, times the inputs that matter, over the calls.
_DECAY, _FAINT_INPUT = 40, 0.05
# The network sees these. Earlier calls lie far from the walkers, and would use up its capacity.
_RECENT_SHARE = 0.6
FEWEST_CALLS = 20
_PARTICLES = 48  # that tune the trajectories


@dataclass(frozen=True)
class Learned:
    """A surrogate, the trajectories that suit it, and the calls made when its frame was fitted."""

    model: Annotated[Surrogate, Key("{}")]
    dynamics: Annotated[Dynamics, Key("{}")]
    framed_at: Annotated[int, Key("{}_framed_at")]


class Walkers(NamedTuple):
    """Their leading coordinates (n, width) and power; their calls so far, and in this round.

    While the square error is below `curved_error`, the fit is local: see `nearness`. The latest
    `reviewed_calls` get a long training, which pays for a model that is to be the answer itself.
    """

    x: Floats
    beta: float
    calls: int
    new_calls: int
    curved_error: float = 0.0
    reviewed_calls: int = 0


class Trainer:
    """Its results depend on their arguments alone, so a resumed run repeats them.

    An archive holds chunks of calls, under names that sort by age. A call is a row of the leading
    coordinates and then the whitened residuals.
    """

    def __init__(self, space: Space, layout: Layout, noise: SmoothNoise) -> None:
        self._space, self._layout, self._noise = space, layout, noise
        self._frame: Frame | None = None
        self._lessons: dict[str, tuple[Singles, Singles]] = {}

    def improve(
        self,
        old: Learned | None,
        archive: NamedArrays,
        walkers: Walkers,
        rng: np.random.Generator,
    ) -> Learned | None:
        """Return the next surrogate.

        A fit that breaks down in rounding returns `old`: any surrogate keeps the chain exact.
        """
        if count_of(archive) < FEWEST_CALLS:
            return old
        is_due = old is None or walkers.calls >= _FRAME_GROWTH * old.framed_at
        archive = merged(archive) if is_due else archive
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            new = self._improved(old, archive, walkers, rng, refit=is_due)
            if np.isfinite(new.dynamics.mean).all():
                return new
        return old

    def fitted(
        self,
        old: Surrogate | None,
        archive: NamedArrays,
        walkers: Walkers,
        rng: np.random.Generator,
        *,
        refit: bool,
    ) -> Surrogate:
        """Train the network. With `refit`, or no `old`, fit the frame to the `merged` archive."""
        x, beta, _, new_calls, _, reviewed = walkers
        variance = self._noise.usual_level(x) ** 2
        negligible = NEGLIGIBLE * variance
        model = old or self._framed(None, archive, walkers, negligible, negligible, rng)
        # When most calls were wild, their error is not the one to aim at.
        needed = variance * TRUSTED_SPREAD**2 / beta if beta else np.inf
        scale = min(self._error(model, archive, new_calls), needed)
        if old and refit and scale > negligible:
            model = self._framed(model, archive, walkers, scale, negligible, rng)
        if scale > negligible and self._error(model, archive, new_calls) > negligible:
            inputs, targets = self._all_lessons(model.frame, archive)
            review = min(reviewed // _CALLS_PER_REVIEW_STEP, _MOST_REVIEW_STEPS)
            steps = min(max(_STEPS_PER_CALL * new_calls, review), len(inputs))
            sizes = self._layout.decay[: inputs.shape[1]] / _FAINT_INPUT
            decay = min(_DECAY * float(np.minimum(sizes**2, 1).sum()) / len(inputs), 1.0)
            recent = slice(-max(int(_RECENT_SHARE * len(inputs)), new_calls, reviewed), None)
            weights = self._nearness(archive, walkers, scale)[recent]
            lessons = Lessons(inputs[recent], targets[recent], weights)
            network = trained(model.network, lessons, math.sqrt(scale), decay, steps, rng)
            model = replace(model, network=network)
        return model

    def _improved(
        self,
        old: Learned | None,
        archive: NamedArrays,
        walkers: Walkers,
        rng: np.random.Generator,
        *,
        refit: bool,
    ) -> Learned:
        x, beta, calls, *_ = walkers
        model = self.fitted(old.model if old else None, archive, walkers, rng, refit=refit)
        shape = old.dynamics if old and model.frame is old.model.frame else None
        some = x[np.linspace(0, len(x), _PARTICLES, endpoint=False).astype(int)]
        step = old.dynamics.step if old else np.inf
        particles = Particles(model, self._noise, some, beta, step, rng, shape)
        particles.move()
        return Learned(model, particles.dynamics, old.framed_at if old and not refit else calls)

    @cached_property
    def _framer(self) -> Framer:
        return Framer(self._layout, Lattice(self._space, self._layout.leading))

    def _framed(
        self,
        old: Surrogate | None,
        archive: NamedArrays,
        walkers: Walkers,
        scale: float,
        negligible: float,
        rng: np.random.Generator,
    ) -> Surrogate:
        (rows,) = archive.values()
        x, residuals = np.hsplit(rows, [len(self._layout.leading)])
        # Calls far from the walkers are fitted worse, and must not spoil the fit near them.
        if old:
            errors = _squares(old, *self._all_lessons(old.frame, archive))
        else:
            errors = np.square(residuals - np.median(residuals, axis=0), dtype=float).sum(axis=1)
            scale = float(np.median(errors)) + negligible
        weights = self._nearness(archive, walkers, scale) / (scale + errors)
        return self._framer.fit(old, x, residuals, weights, negligible, rng)

    def _nearness(self, archive: NamedArrays, walkers: Walkers, scale: float) -> Floats:
        if walkers.curved_error <= scale:
            return np.ones(count_of(archive))
        chunks = [rows[:, len(self._layout.leading) :] for _, rows in sorted(archive.items())]
        return nearness(np.vstack(chunks), walkers.new_calls, walkers.curved_error / scale)

    def _error(self, model: Surrogate, archive: NamedArrays, count: int) -> float:
        """The median square error on the latest calls, with what the outputs' basis misses."""
        latest = np.vstack([rows[-count:] for _, rows in sorted(archive.items())[-count:]])
        x, residuals = np.hsplit(latest[-count:], [len(self._layout.leading)])
        basis = model.frame.basis
        missed = np.square(residuals - residuals @ basis @ basis.T).sum(axis=1)
        return float(np.median(_squares(model, *model.frame.lessons(x, residuals)) + missed))

    def _all_lessons(self, frame: Frame, archive: NamedArrays) -> tuple[Singles, Singles]:
        known = self._lessons if frame is self._frame else {}
        self._frame, self._lessons = frame, {}
        for name, rows in sorted(archive.items()):
            parts = np.hsplit(rows, [len(self._layout.leading)])
            self._lessons[name] = known.get(name) or frame.lessons(*parts)
        inputs, targets = map(np.vstack, zip(*self._lessons.values(), strict=True))
        return inputs, targets


def nearness(residuals: Singles, latest: int, most: float) -> Floats:
    """Return weights, (n,), that leave no call more leverage than the `latest` ones have.

    Far calls would otherwise set the slopes in the directions that the data inform. They are
    fitted well, so their errors do not show it, and the posterior creeps along a curved valley.
    No weight is below 1 / `most`, since for a straight solver the far calls are the best.
    """
    squares = np.square(residuals - np.median(residuals[-latest:], axis=0), dtype=float).sum(axis=1)
    return 1 / np.clip(squares / (np.median(squares[-latest:]) + 1e-100), 1, most)


def _squares(model: Surrogate, inputs: Singles, targets: Singles) -> Floats:
    errors = targets - model.network.outputs(model.network.run(inputs))
    return np.square(errors, dtype=float).sum(axis=1)


def count_of(archive: NamedArrays) -> int:
    """Return how many calls it holds."""
    return sum(map(len, archive.values()))


def merged(archive: NamedArrays) -> NamedArrays:
    """Join the chunks, and drop the calls that do not fit."""
    rows = np.vstack([archive[name] for name in sorted(archive)])
    return {f"{max(archive)}_joined": rows[-int(MOST_VALUES / _FRAME_GROWTH / rows.shape[1]) :]}
