"""What the surrogate learns from, derived from the record of calls."""

from dataclasses import replace

import numpy as np

from fes_mpi.core.arrays import Flags, Floats, NamedArrays
from fes_mpi.mcmc.informed.leading import Layout
from fes_mpi.mcmc.informed.surrogate.smooth_noise import SmoothNoise
from fes_mpi.mcmc.peers import Peers
from fes_mpi.model.batch import Batch
from fes_mpi.model.calls import Calls

_LARGEST_RESIDUAL = 1e15  # whose square single precision still holds


class TrainingSet:
    """A call becomes a row of the surrogate's inputs and then whitened residuals."""

    def __init__(self, layout: Layout, noise: SmoothNoise) -> None:
        self.layout, self.noise = layout, noise
        self._known: NamedArrays = {}

    def added(self, record: Calls, own: Batch, peers: Peers) -> Calls:
        """Return the record with all ranks' calls, which only the first rank keeps. Collective."""
        parts = peers.collect(replace(own, z=own.z.astype(np.float32)))
        return record.added(Batch.joined(parts), self.layout.leading) if parts else record

    def of(self, record: Calls) -> NamedArrays:
        """Return the rows of each lot, under names that sort by age."""
        known, self._known = self._known, {}
        for index, (numbers, lot) in enumerate(record.numbered()):
            name = f"{numbers.start:012d}_{len(numbers)}"
            is_cut = index < record.cut
            self._known[name] = known[name] if name in known else self.rows(self._cut(lot, is_cut))
        return {name: rows for name, rows in self._known.items() if len(rows)}

    def latest(self, record: Calls, count: int) -> Batch:
        """Return the latest calls, with their leading coordinates."""
        lots = [
            self._cut(
                lot.rows(slice(max(record.made - count - numbers.start, 0), None)),
                index < record.cut,
            )
            for index, (numbers, lot) in enumerate(record.numbered())
            if numbers.stop > record.made - count
        ]
        return Batch.joined(lots)

    def rows(self, calls: Batch) -> np.ndarray:
        """Return those of calls with leading coordinates, but for any that are of no use."""
        residuals, usable = self.whitened(calls)
        x = self.noise.inputs(calls.z[usable].astype(float))
        return np.hstack([x, residuals[usable]], dtype=np.float32)

    def whitened(self, calls: Batch) -> tuple[Floats, Flags]:
        """Return the calls' residuals, and which of them can be learned from."""
        residuals = self.noise.residuals(calls.predictions)
        usable = np.isfinite(calls.log_likelihood)
        usable &= np.abs(residuals).max(axis=1) < _LARGEST_RESIDUAL
        return residuals, usable

    def _cut(self, lot: Batch, is_cut: bool) -> Batch:
        return lot if is_cut else replace(lot, z=lot.z.take(self.layout.leading, axis=1))
