"""The surrogate's move with a second solver call, which corrects it along the stiff axes."""

from collections.abc import Callable

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogate.crest import Crest, stiff_axes
from fes_mpi.mcmc.informed.surrogate.hamiltonian import log_prior_ratio
from fes_mpi.mcmc.informed.surrogate.move import Modelled, SurrogateMove, hastings
from fes_mpi.mcmc.moves.accept import Proposal


class CorrectedMove:
    """Makes the plain `move` on y = z - shift, where the shift is that of the crest beside z.

    `solve` maps coordinates (n, size) to the solver's whitened residuals, or NaN where it fails.
    """

    def __init__(self, move: SurrogateMove, solve: Callable[[Floats], Floats]) -> None:
        self._move, self._solve, self._blocks = move, solve, move.blocks
        self._crest = Crest(move.landscape, move.dynamics, stiff_axes(move.dynamics))

    def shifts(self, z: Floats) -> Floats:
        """Return the shifts, (n, stiff), for a solver call each."""
        crest = self._crest.beside(self._move.along(z))
        return self._shifts(crest, self._solve(self._move.placed(z, self._blocks.unpack(crest))))

    def rough_shifts(self, z: Floats, residuals: Floats) -> Floats:
        """Return about the same from the residuals at z. With these the move is not exact."""
        return self._shifts(self._move.along(z), residuals)

    def corrected(self, y: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the shifted places, their shifts, and the `log_prior_ratio` of y to them."""
        shifts = self.shifts(y)
        z = self._shifted(y, shifts)
        return z, shifts, log_prior_ratio(y, z)

    def log_likelihood(self, z: Floats, shifts: Floats) -> Floats:
        """Return the log density over the prior's, (n,), for which the move is reversible."""
        y = self._shifted(z, -shifts)
        return self._move.log_likelihood(y) + log_prior_ratio(y, z)

    def propose(
        self, z: Floats, log_likelihood: Floats, shifts: Floats, *numbers: Floats
    ) -> tuple[Modelled, Floats]:
        """Return a proposal and its shifts. The random `numbers` are those of the plain move."""
        y = self._shifted(z, -shifts)
        at_start = log_prior_ratio(y, z)
        uniforms, momenta, normals = numbers
        plain = self._move.propose(y, log_likelihood - at_start, 1.0, uniforms, momenta, normals)
        proposed, new_shifts, at_end = self.corrected(plain.proposal.z)
        before, after = plain.before + at_start, plain.after + at_end

        def choice(proposed_likelihood: Floats) -> Floats:
            assert plain.proposal.late_term is not None
            return plain.proposal.late_term(proposed_likelihood - at_end)

        proposal = Proposal(proposed, hastings(before, after), choice)
        return Modelled(proposal, before, after, plain.full), new_shifts

    def _shifts(self, a: Floats, residuals: Floats) -> Floats:
        return self._blocks.unpack(self._crest.shift(a, self._blocks.pack(residuals)))

    def _shifted(self, z: Floats, shifts: Floats) -> Floats:
        a = self._blocks.unpack(self._move.along(z))
        a[:, self._crest.is_stiff] += shifts
        return self._move.placed(z, a)
