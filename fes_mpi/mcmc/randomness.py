"""Random numbers that belong to a purpose, a walker and an iteration, never to a rank."""

import hashlib
from collections.abc import Sequence

import numpy as np

from fes_mpi.core.arrays import Floats

# Seeding costs as much as some hundred numbers, so a walker draws for many iterations at once.
_NUMBERS_PER_SEEDING = 4096
_MOST_ITERATIONS_PER_SEEDING = 256


class Randomness:
    """The random numbers of some walkers. Asking twice gives the same numbers.

    Nothing carries over between iterations, so a checkpoint holds no generator and a dropped
    iteration needs no undoing. Changing how numbers are derived changes every seeded chain.
    """

    def __init__(self, seed: int, walkers: Sequence[int]) -> None:
        self._seed = seed
        self._walkers = walkers
        self._generator = np.random.Generator(np.random.SFC64(0))
        self._drawn: dict[tuple[str, str], tuple[int, Floats]] = {}

    def normals(self, purpose: str, iteration: int, width: int) -> Floats:
        """Standard normals (walker, width), read-only."""
        return self._numbers("standard_normal", purpose, iteration, width)

    def uniforms(self, purpose: str, iteration: int, width: int) -> Floats:
        """Uniforms on [0, 1), (walker, width), read-only."""
        return self._numbers("random", purpose, iteration, width)

    def shared(self, purpose: str, iteration: int) -> np.random.Generator:
        """A generator that gives the same numbers on every rank."""
        return np.random.default_rng(self._key(f"shared/{purpose}/{iteration}"))

    def _key(self, label: str) -> np.ndarray:
        digest = hashlib.blake2b(f"{self._seed}/{label}".encode(), digest_size=32).digest()
        return np.frombuffer(digest, dtype="<u8")

    def _numbers(self, law: str, purpose: str, iteration: int, width: int) -> Floats:
        span = min(max(1, _NUMBERS_PER_SEEDING // max(1, width)), _MOST_ITERATIONS_PER_SEEDING)
        batch, offset = divmod(iteration, span)
        held = self._drawn.get((law, purpose))
        if held is None or held[0] != batch or held[1].shape[2] != width:
            held = batch, self._draw(law, f"{law}/{purpose}/{batch}", span, width)
            if span > 1:
                self._drawn[law, purpose] = held
        return held[1][:, offset]

    def _draw(self, law: str, label: str, span: int, width: int) -> Floats:
        numbers = np.empty((len(self._walkers), span, width))
        bits, fill = self._generator.bit_generator, getattr(self._generator, law)
        state = dict(bits.state)
        for walker, out in zip(self._walkers, numbers, strict=True):
            state["state"] = {"state": self._key(f"{label}/{walker}")}
            bits.state = state
            fill(out=out)
        numbers.flags.writeable = False
        return numbers
