"""The draws that a rank holds between two checkpoints."""

import math

import numpy as np

from fes_mpi.core.arrays import Floats, NamedArrays
from fes_mpi.mcmc.settings import MOST_AUTO_MODES, Settings
from fes_mpi.mcmc.state import State
from fes_mpi.model.space import Space
from fes_mpi.storage.setup import Setup

#: A rank that holds about this much asks for a checkpoint, whatever the clock says.
BUFFER_BYTES = 1 << 26


def series_shapes(space: Space, settings: Settings, predictions: int) -> dict[str, list[int]]:
    """The quantities that a draw keeps, and the shape of one walker's entry in each."""
    leading = max(MOST_AUTO_MODES, settings.most_modes(space))
    shapes = {f"parameters/{name}": list(prior.shape) for name, prior in space.priors.items()}
    shapes |= {f"coefficients/{n}": [min(leading, f.size)] for n, f in space.fields.items()}
    shapes["log_likelihood"] = []
    if predictions:
        shapes["predictions"] = [predictions]
    return shapes


def bytes_per_draw(shapes: dict[str, list[int]], space: Space, field_thin: int) -> float:
    """What one walker adds to the output with a draw, on average, checksums included."""
    thinned = {f"parameters/{name}": field_thin for name in space.fields}
    return sum((8 * math.prod(shape) + 4) / thinned.get(key, 1) for key, shape in shapes.items())


def buffered_draws(bytes_per_walker: float, largest_shard: int) -> int:
    """How many draws a rank holds at most."""
    return max(1, int(BUFFER_BYTES / (bytes_per_walker * largest_shard)))


class Recorder:
    """Buffers draws. It is full at the same draw on every rank.

    Attributes
    ----------
    shapes
        See `series_shapes`.
    """

    def __init__(
        self, space: Space, settings: Settings, setup: Setup, state: State, largest_shard: int
    ) -> None:
        self._space, self._setup, self._thin = space, setup, settings.thin
        self.shapes = series_shapes(space, settings, state.predictions.shape[1])
        per_walker = bytes_per_draw(self.shapes, space, settings.field_thin)
        self._capacity = buffered_draws(per_walker, largest_shard)
        self._buffers = {
            key: np.empty((setup.rows(key, self._capacity), len(state.z), *shape))
            for key, shape in self.shapes.items()
        }
        self._begin_at(self.draws(state))

    def draws(self, state: State) -> int:
        """How many draws the run has in this state."""
        return state.sampled // self._thin

    def is_full(self, state: State) -> bool:
        """Whether a checkpoint must come before the next draw."""
        return self.draws(state) - self._first_draw >= self._capacity

    def record(self, state: State) -> None:
        """Keep the state as a draw, unless thinning skips it."""
        if not state.sampled or state.sampled % self._thin:
            return
        draw = self.draws(state) - 1
        for key, buffer in self._buffers.items():
            row = self._setup.rows(key, draw)
            if row < self._setup.rows(key, draw + 1):
                buffer[row - self._first_rows[key]] = self._values(key, state)

    def take(self, state: State) -> tuple[NamedArrays, dict[str, int]]:
        """The draws up to `state`, and each series' first row in the run.

        They are valid until the next `record`.
        """
        first_rows, draws = self._first_rows, self.draws(state)
        self._begin_at(draws)
        return {
            key: buffer[: self._first_rows[key] - first_rows[key]]
            for key, buffer in self._buffers.items()
        }, first_rows

    def _begin_at(self, draw: int) -> None:
        self._first_draw = draw
        self._first_rows = {key: self._setup.rows(key, draw) for key in self.shapes}

    def _values(self, key: str, state: State) -> Floats:
        kind, _, name = key.partition("/")
        if not name:
            return getattr(state, kind)
        z = state.z[:, self._space.slices[name]]
        if kind == "coefficients":
            return z[:, : self.shapes[key][0]]
        return self._space.priors[name].to_physical(z)
