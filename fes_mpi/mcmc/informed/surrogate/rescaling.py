"""Moving the noise levels of a `Funnel`, and stretching a place about the crest to suit them."""

import numpy as np
from scipy import special

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogate.crest import Crest
from fes_mpi.mcmc.informed.surrogate.hamiltonian import Dynamics, Points, accepted, jitter
from fes_mpi.mcmc.informed.surrogate.landscape import Landscape

# Whether each step stretches the place, in a palindrome. The others serve where the crest is poor.
_STRETCHES = (False, *[True] * 6, False)
_STRIDE = 2.0  # in the levels' spreads, before `jitter`


def normals_needed(dynamics: Dynamics) -> int:
    """Return how many `rescaled` takes for each point."""
    return len(_STRETCHES) * (dynamics.levels + 2) if dynamics.levels else 0


@np.errstate(all="ignore")
def rescaled(
    landscape: Landscape,
    dynamics: Dynamics,
    beta: float,
    points: Points,
    normals: Floats,
    scales: Floats | float = 1.0,
) -> Points:
    """Make a random walk of the levels that is reversible for prior x surrogate likelihood^beta.

    The `scales`, (...), shorten its steps. Without a funnel the points stay.
    """
    if not (count := dynamics.levels):
        return points
    neck, standard = _Neck(landscape, dynamics, beta), None
    widths = (1 + beta * dynamics.curvatures[:count]) ** -0.5
    for stretches, numbers in zip(_STRETCHES, np.split(normals, len(_STRETCHES), -1), strict=True):
        lengths, uniforms = np.moveaxis(special.ndtr(numbers[..., count:]), -1, 0)
        steps = (_STRIDE / count**0.5 * scales * jitter(lengths))[..., np.newaxis] * widths
        a = points.a.copy()
        if stretches:
            standard = neck.standard(points.a) if standard is None else standard
            a[..., :count] += steps / dynamics.frequencies[:count] * numbers[..., :count]
            a, log_ratios = neck.place(standard, a), neck.log_volume(a) - neck.log_volume(points.a)
        else:
            a[..., :count] += steps * numbers[..., :count]
            standard, log_ratios = None, np.zeros(uniforms.shape)
        end = Points.at(landscape, a)
        log_ratios += beta * (end.log_likelihood - points.log_likelihood)
        log_ratios += np.vecdot(points.a - a, points.a + a) / 2
        points, _ = accepted(points, end, log_ratios, uniforms)
    return points


class _Neck:
    """Coordinates in which a linear model's posterior is about the same at all noise levels.

    A place is measured from the posterior's mean, and along the pinned axes from the crest. That
    depends on the other axes alone, so it does not change the volume.
    """

    def __init__(self, landscape: Landscape, dynamics: Dynamics, beta: float) -> None:
        assert dynamics.funnel is not None
        self._noise, self._dynamics, self._beta = landscape.noise, dynamics, beta
        self._funnel, self._crest = (
            dynamics.funnel,
            Crest(landscape, dynamics, dynamics.funnel.is_pinned),
        )
        self._is_level = np.arange(len(dynamics.mean)) < dynamics.levels
        self._widths = (1 + beta * dynamics.curvatures) ** -0.5

    def standard(self, a: Floats) -> Floats:
        """Map places, (..., k), to these coordinates."""
        white = (a - self._means(a) - self._bend(a)) / self._widths
        return self._funnel.stretched(white, self._precisions(a), -1)

    def place(self, standard: Floats, levels: Floats) -> Floats:
        """Invert `standard`, at the levels of other places."""
        white = self._funnel.stretched(standard, self._precisions(levels), 1)
        a = np.where(self._is_level, levels, self._means(levels) + self._widths * white)
        return a + self._bend(a)

    def log_volume(self, a: Floats) -> Floats:
        """Return the log of the Jacobian determinant of `place`, but for a constant."""
        return np.log(self._funnel.stretches(self._precisions(a))).sum(axis=(-2, -1))

    def _precisions(self, a: Floats) -> Floats:
        return self._noise.precisions(a[..., self._is_level])

    def _means(self, a: Floats) -> Floats:
        return self._dynamics.given_levels(self._noise, self._beta, a)[0]

    def _bend(self, a: Floats) -> Floats:
        """How far the crest lies from the mean, at the usual levels."""
        is_pinned, mean = self._crest.is_stiff, self._dynamics.mean
        return np.where(is_pinned, self._crest.beside(np.where(self._is_level, mean, a)) - mean, 0)
