"""The surrogate's move: a chain on its posterior, then one solver call (delayed acceptance)."""

from typing import Any, NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.informed.kernels.crossing import Crossing, Kernel
from fes_mpi.mcmc.informed.kernels.delayed_acceptance import Modelled, ShortSteps
from fes_mpi.mcmc.informed.kernels.noise_levels import move_scalars, normals_needed
from fes_mpi.mcmc.informed.kernels.split_hmc import Dynamics, Points, jitter, trajectory
from fes_mpi.mcmc.informed.surrogates.likelihood import SurrogateLikelihood
from fes_mpi.mcmc.randomness import Randomness

#: In a proposal. A curved posterior takes several to cross, and some of them are rejected.
TRAJECTORIES = 4
_SHORT_SHARE = 0.02
_STUCK = 4.0  # nats of likelihood over the surrogate's, from which most steps are short
_BLOCK = 16
_RETURNING_MOVES = 8


class Blocks:
    """Puts each walker's row at a fixed place in a block of fixed size.

    A matrix product's last bits depend on its shape, so the chain would otherwise depend on how
    many walkers share a rank. Row by row, the products would take five times as long.
    """

    def __init__(self, ids: Integers) -> None:
        self._places = np.arange(len(ids)) // _BLOCK, ids % _BLOCK
        self._count = -(-len(ids) // _BLOCK)

    def pack(self, rows: Floats) -> Floats:
        """Map (walker, ...) to (block, place, ...)."""
        blocks = np.zeros((self._count, _BLOCK, *rows.shape[1:]))
        blocks[self._places] = rows
        return blocks

    def unpack(self, blocks: Floats) -> Floats:
        """Invert `pack`."""
        return blocks[self._places]


class Numbers(NamedTuple):
    """The random numbers that `SurrogateMove.propose` takes."""

    uniforms: Floats
    momenta: Floats
    normals: Floats


class SurrogateMove:
    """Proposes for the walkers `ids`. `at`, (width,), is where the model's coordinates lie in z."""

    def __init__(
        self, likelihood: SurrogateLikelihood, dynamics: Dynamics, at: Integers, ids: Integers
    ) -> None:
        self.likelihood, self.dynamics = likelihood, dynamics
        self._at, self.blocks = at, Blocks(ids)
        self._crossing = Crossing(likelihood, dynamics) if likelihood.ramps == 0 else None

    def propose(
        self,
        z: Floats,
        log_likelihood: Floats,
        power: float,
        uniforms: Floats,
        momenta: Floats,
        normals: Floats,
    ) -> Modelled:
        """Propose by a kernel that is reversible for prior x surrogate likelihood^power.

        The trajectories are drawn alike, and `move_scalars` comes halfway through them, so their
        sequence is reversible too. The coordinates that the model ignores make a pCN step.

        Parameters
        ----------
        z, normals : (n, size)
        log_likelihood : (n,)
        uniforms : (n, 1 + 2 trajectories)
            For an even number of trajectories.
        momenta : (n, `momenta_needed`)
        """
        pack, unpack = self.blocks.pack, self.blocks.unpack
        points = start = Points.at(self.likelihood, self.along(z))
        before = unpack(points.log_likelihood)
        steps = ShortSteps(_SHORT_SHARE, _STUCK, power * (log_likelihood - before), uniforms[:, 0])
        is_full = steps.lengths == 1
        trajectories = uniforms.shape[1] // 2
        # Trajectories across true thresholds are short as it is.
        scales = np.where(is_full, 1, steps.lengths / (1 if self._crossing else trajectories))
        of_scalars = normals_needed(self.likelihood.noise, self.dynamics)
        edges = np.cumsum([trajectories * len(self.dynamics.mean), of_scalars])
        momenta, for_levels, for_stages = np.hsplit(momenta, edges)
        stages = iter(for_stages.T)

        def made(kernel: Kernel, points: Points, *numbers: Floats, is_outer: bool) -> Points:
            if not self._crossing:
                return kernel(self.likelihood, self.dynamics, power, points, *map(pack, numbers))
            given = pack(next(stages)), *map(pack, numbers)
            return self._crossing(kernel, power, points, *given, is_narrow=is_outer)

        for number, momentum in enumerate(np.hsplit(momenta, trajectories)):
            if 2 * number == trajectories and of_scalars:
                points = made(move_scalars, points, for_levels, scales, is_outer=False)
            lengths, chance = uniforms[:, 1 + 2 * number : 3 + 2 * number].T
            numbers = scales * jitter(lengths), momentum, chance
            points = made(_end, points, *numbers, is_outer=number in (0, trajectories - 1))
        moved = (unpack(points.a) != unpack(start.a)).any(axis=1)
        omega = steps.lengths[:, np.newaxis]
        proposed = self._placed(np.sqrt(1 - omega * omega) * z + omega * normals, points.a)
        return Modelled(
            proposed, before, unpack(points.log_likelihood), moved & is_full, steps, power
        )

    def numbers(
        self,
        random: Randomness,
        iteration: int,
        size: int,
        purpose: str,
        trajectories: int = TRAJECTORIES,
    ) -> Numbers:
        """Return those of a proposal. Each one in an iteration needs a `purpose` of its own."""
        return Numbers(
            random.uniforms(purpose, iteration, 1 + 2 * trajectories),
            random.normals(f"{purpose} momenta", iteration, self.momenta_needed(trajectories)),
            random.normals(purpose, iteration, size),
        )

    def steered(self, uniforms: Floats, momenta: Floats, normals: Floats) -> Numbers:
        """Return numbers of the same law, with which a linear model's proposal follows `normals`.

        That proposal depends on one combination of the momenta, which is replaced by the normals'
        part along the axes. `propose` has no other use for that part.
        """
        dynamics, lengths = self.dynamics, jitter(uniforms[:, 1::2, np.newaxis])
        angles = lengths * dynamics.step * dynamics.steps * dynamics.frequencies
        shares, cosines = np.sin(angles), np.cos(angles)
        for later in range(1, angles.shape[1]):
            shares[:, :later] *= cosines[:, later, np.newaxis]
        shares /= np.linalg.norm(shares, axis=1, keepdims=True)
        first, for_levels = np.hsplit(momenta, [shares[0].size])
        each = first.reshape(shares.shape)
        lacking = self.blocks.unpack(self.along(normals)) - (shares * each).sum(axis=1)
        each = each + shares * lacking[:, np.newaxis]
        return Numbers(uniforms, np.hstack([each.reshape(first.shape), for_levels]), normals)

    def momenta_needed(self, trajectories: int) -> int:
        """Return how many `propose` takes for each walker."""
        k = len(self.dynamics.mean)
        stages = trajectories + 1 if self._crossing else 0
        return trajectories * k + normals_needed(self.likelihood.noise, self.dynamics) + stages

    def log_likelihood(self, z: Floats) -> Floats:
        """Return the surrogate's, (n,), at z, (n, size)."""
        return self.blocks.unpack(Points.at(self.likelihood, self.along(z)).log_likelihood)

    def standardised(self, z: Floats) -> Floats:
        """Return the places of z along the axes, (n, k), in sds of the trajectories' normal law."""
        law, a = self.dynamics, self.blocks.unpack(self.along(z))
        return (a - law.mean) * np.sqrt(1 + law.curvatures) * law.frequencies

    def distances(self, z: Floats) -> Floats:
        """Return the square lengths of those, (n,), along the axes that the data inform."""
        return np.square(self.standardised(z)[:, self.dynamics.curvatures > 1]).sum(axis=1)

    def nearest_return(self, z: Floats, random: Randomness, iteration: int) -> Floats:
        """Return the least `distances` that a short chain on the surrogate reaches from z."""
        nearest = np.full(len(z), np.inf)
        for repeat in range(_RETURNING_MOVES):
            numbers = self.numbers(random, iteration, z.shape[1], f"back {repeat}")
            z = self.propose(z, self.log_likelihood(z), 1.0, *numbers).z
            nearest = np.minimum(nearest, self.distances(z))
        return nearest

    def placed(self, z: Floats, a: Floats) -> Floats:
        """Return z, (n, size), but at `a`, (n, k), along the axes."""
        return self._placed(z.copy(), self.blocks.pack(a))

    def along(self, z: Floats) -> Floats:
        """Return the places of z, (n, size), along the axes, in blocks."""
        return self.blocks.pack(z.take(self._at, axis=1)) @ self.dynamics.axes

    def _placed(self, z: Floats, a: Floats) -> Floats:
        z[:, self._at] += self.blocks.unpack((a - self.along(z)) @ self.dynamics.axes.T)
        return z


def _end(*arguments: Any) -> Points:
    return trajectory(*arguments)[0]
