"""Where the search for peaks looks: the scalars, and the likelihood-informed subspace."""

from functools import cached_property

import numpy as np

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.informed import misfits
from fes_mpi.mcmc.informed.context import Context
from fes_mpi.mcmc.informed.mixture.partition import anchored_scalars
from fes_mpi.mcmc.informed.peaks.cover import MOST_DIRECTIONS
from fes_mpi.mcmc.informed.peaks.held import Held
from fes_mpi.mcmc.informed.tuning import InformedState
from fes_mpi.model.likelihoods import Likelihood

_LEAST_STRENGTH, _FEW_COORDINATES = 0.1, 16
_SPREAD_OF_SCALES, _FARTHEST_START = 0.8, 4.0


class Subspace:
    """A view of one state. Places, (n, d), are along the rows of `basis`.

    Attributes
    ----------
    has_residuals
        Whether there is a noise model, so that Gauss-Newton steps can be taken.
    """

    def __init__(self, run: Context, state: InformedState) -> None:
        self._run, self._state = run, state
        self.has_residuals = isinstance(run.problem.likelihood, Likelihood)

    @property
    def basis(self) -> Floats:
        """Orthonormal rows over the leading coordinates, (d, width)."""
        assert self._state.tuning.search.basis is not None
        return self._state.tuning.search.basis

    @property
    def at(self) -> Integers:
        """Where those coordinates lie in z."""
        return self._run.layout.leading[: self.basis.shape[1]]

    def chosen(self) -> Floats:
        """Return the `basis` that suits the final fit. Collective."""
        run, state, held = self._run, self._state, self._held
        if held:
            state.retune(mixture=held.mixture())
        if not self.has_residuals and (size := len(run.layout.leading)) <= _FEW_COORDINATES:
            return np.eye(size)  # Another peak may be narrow where the known ones are not.

        def informed() -> Floats:
            tuning, scalars = state.tuning, run.layout.scalars
            axes = tuning.mixture.informed_axes(tuning.regions, scalars, _LEAST_STRENGTH)
            fields = np.pad(axes[:MOST_DIRECTIONS], [(0, 0), (scalars, 0)])
            basis = np.vstack([np.eye(scalars, fields.shape[1]), fields])
            return np.delete(basis, held.places, axis=0) if held else basis

        return run.peers.on_root(informed)

    def starts(self) -> Floats:
        """Return a far place for each of the rank's walkers."""
        run, state = self._run, self._state
        # Unequal scales bring out shapes that are rare under the prior, as small peaks have.
        numbers = run.ensemble.random.normals("starts", state.iteration, 2 * len(self.basis))
        normals, logs = np.hsplit(numbers, 2)
        starts = normals * np.exp(_SPREAD_OF_SCALES * logs)
        starts = np.clip(starts, -_FARTHEST_START, _FARTHEST_START)
        if self.has_residuals and state.tuning.mix and state.tuning.from_prior:
            # Tempering has kept the peaks of these scalars, by their predicted density.
            anchored = anchored_scalars(run.layout.scalars)
            starts[:, :anchored] = state.z[:, :anchored]
        return starts

    def far_points(self) -> Floats:
        """Return such `starts` with all coordinates, (n, size), for a probe."""
        run, state, at = self._run, self._state, self.at
        far = run.ensemble.random.normals("probe", state.iteration, state.z.shape[1]).copy()
        far[:, at] += np.vecmat(self.starts() - np.matvec(self.basis, far.take(at, 1)), self.basis)
        if held := self._held:
            far[:, held.places] = state.z[:, held.places]
        if self.has_residuals:
            # A larger noise lifts any far point, so even a linear solver would show barriers.
            # The other scalars that the user's function reads may have peaks of their own.
            own = state.tuning.traits.stand_in
            levels = own.reads[own.is_level] if own else run.noise.coordinates
            far[:, levels] = state.z[:, levels]
        return far

    def placed(self, places: Floats) -> Floats:
        """Return the points, (n, size), that are zero off the subspace."""
        z = np.zeros((len(places), self._state.z.shape[1]))
        z[:, self.at] = np.vecmat(places, self.basis)
        if held := self._held:
            z[:, held.places] = held.values
        return z

    def measure(self, places: Floats) -> Floats:
        """Call the solver, as a `Measure`."""
        z = self.placed(places)
        calls = self._run.ensemble.evaluate(self._state, z)
        if not self.has_residuals:
            return calls.log_likelihood[:, np.newaxis]
        residuals = misfits.outputs_of(self._run.problem, z, calls.predictions)
        with np.errstate(all="ignore"):
            rest = calls.log_likelihood + np.vecdot(residuals, residuals) / 2
        return np.column_stack([residuals, rest])

    def log_weights(self) -> Floats:
        """Return the log of posterior / mixture at all walkers. Collective."""
        if held := self._held:
            return self._run.peers.gather(held.log_weights(self._state.walkers))
        return self._run.sweeps.log_weights(self._state)

    @cached_property
    def _held(self) -> Held | None:
        tuning = self._state.tuning
        laplace = tuning.surrogate.dynamics.laplace if tuning.surrogate else None
        return Held(self._run.noise, laplace) if laplace and tuning.mix is None else None
