"""Hamiltonian trajectories on the surrogate's posterior, split about a normal law.

The normal part is integrated exactly (Shahbaba et al., 2014), so that a linear model needs one step
in any number of dimensions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.kernels.funnel import Funnel
from fes_mpi.mcmc.informed.kernels.hyperparameters import Dragging
from fes_mpi.mcmc.informed.kernels.laplace import Laplace
from fes_mpi.mcmc.informed.surrogates.likelihood import SurrogateLikelihood, pieces
from fes_mpi.mcmc.informed.surrogates.noise import SmoothNoise

#: Maps places to a log-likelihood and its gradient, as a `SurrogateLikelihood` does.
Surface = Callable[[Floats], tuple[Floats, Floats]]


@dataclass(frozen=True)
class Dynamics:
    """The shape and the length of a trajectory.

    Attributes
    ----------
    axes : (width, k)
        Those of the `SurrogateLikelihood`, turned so that its mean curvature is diagonal.
    curvatures : (k,)
        Of minus the log-likelihood. With the prior's they are the masses.
    mean, frequencies : (k,)
        Of the motion that is integrated exactly.
    step, steps
        The integrator's step, where 1 is a radian of that motion, and their number.
    laplace
        If fields have hyperparameters, it takes the place of the masses, the mean and the
        frequencies. Those then describe the posterior at the usual hyperparameters.
    funnel
        If the sampled noise levels make one, the masses and the mean follow them.
    ramps
        If the model reads facies, the width at which exact moves smooth them; see `Crossing`.
    """

    axes: Floats
    curvatures: Floats
    mean: Floats
    frequencies: Floats
    step: float
    steps: int
    laplace: Laplace | None = None
    funnel: Funnel | None = None
    ramps: float | None = None

    @property
    def informed(self) -> int:
        """In how many directions the data weigh more than the prior."""
        return int((self.curvatures > 1).sum())

    @property
    def levels(self) -> int:
        """How many noise levels make a funnel. Trajectories hold those."""
        return 0 if self.funnel is None else len(self.funnel.precisions)

    def curvatures_at(self, noise: SmoothNoise, a: Floats) -> Floats:
        """Return those at the noise levels of places (..., k)."""
        if self.funnel is None:
            return self.curvatures
        return np.matvec(self.funnel.parts, noise.precisions(a[..., : self.levels]))

    def given_levels(self, noise: SmoothNoise, beta: float, a: Floats) -> tuple[Floats, Floats]:
        """Return a linear model's posterior means and sds at the noise levels of those places."""
        here, usual = (self.curvatures_at(noise, each) for each in (a, self.mean))
        widths = (1 + beta * here) ** -0.5
        if self.funnel is None:
            return self.mean, widths
        return self.mean * here / usual * (1 + beta * usual) * widths**2, widths

    def normal_law(self) -> tuple[Floats, Floats, Floats]:
        """Return the posterior's rough mean, and its informed axes, as rows, with their sds."""
        informed = self.curvatures > 0.1
        scales = (1 + self.curvatures[informed]) ** -0.5 / self.frequencies[informed]
        return self.axes @ self.mean, self.axes.T[informed], scales


class Points(NamedTuple):
    """Places (..., k), with the surrogate's log-likelihood and its gradient there."""

    a: Floats
    log_likelihood: Floats
    gradient: Floats

    @classmethod
    def at(cls, likelihood: Surface, a: Floats) -> "Points":
        """Evaluate the surrogate."""
        with np.errstate(all="ignore"):
            return cls(a, *likelihood(a))


def jitter(uniforms: Floats) -> Floats:
    """Return the lengths of trajectories, as shares of the usual.

    They vary so that no direction resonates. A fifth are far shorter, for places so stiff that the
    usual step diverges.
    """
    return np.interp(uniforms, [0, 0.2, 1], [0.1, 0.7, 1.4])


@np.errstate(all="ignore")  # A trajectory that diverges is rejected.
def trajectory(
    likelihood: SurrogateLikelihood,
    dynamics: Dynamics,
    beta: float,
    start: Points,
    lengths: Floats,
    normals: Floats,
    uniforms: Floats,
    *,
    surface: Surface | None = None,
) -> tuple[Points, Floats]:
    """Make a move that is reversible for prior x surrogate likelihood^beta.

    Parameters
    ----------
    lengths, uniforms : (...)
        Each point's step as a share of ``dynamics.step``, and the numbers of the accept step.
    normals : (..., k)
    surface
        Takes the place of the surrogate's log-likelihood. Not with `Dynamics.laplace`.

    Returns
    -------
    The points after it, and each one's probability of having moved.
    """
    if dynamics.laplace:
        dragging = Dragging(likelihood, dynamics.laplace, beta)
        return dragged(dragging, dynamics, start, lengths, normals, uniforms)
    surface = surface or likelihood
    mean, widths = dynamics.given_levels(likelihood.noise, beta, start.a)
    held = np.s_[..., : dynamics.levels]
    rates, step = dynamics.frequencies, dynamics.step * lengths[..., np.newaxis]
    cosines, sines = np.cos(step * rates), np.sin(step * rates)
    forth, back, stiffness = sines / rates, sines * rates, rates**2

    def force(points: Points, place: Floats) -> Floats:
        return (beta * points.gradient - points.a) * widths + stiffness * place

    def energy(points: Points, momentum: Floats) -> Floats:
        squares = np.vecdot(points.a, points.a) + np.vecdot(momentum, momentum)
        return squares / 2 - beta * points.log_likelihood

    end, place = start, (start.a - mean) / widths
    momentum = normals + step / 2 * force(start, place)
    for left in reversed(range(dynamics.steps)):
        place, momentum = cosines * place + forth * momentum, cosines * momentum - back * place
        a = mean + widths * place
        a[held] = start.a[held]
        end = Points(a, *surface(a))
        momentum += (step if left else step / 2) * force(end, place)
    momentum[held] = normals[held]
    return accepted(start, end, energy(start, normals) - energy(end, momentum), uniforms)


@np.errstate(all="ignore")
def dragged(
    dragging: Dragging,
    dynamics: Dynamics,
    start: Points,
    lengths: Floats,
    normals: Floats,
    uniforms: Floats,
) -> tuple[Points, Floats]:
    """Make the `trajectory` of a problem with hyperparameters. It has no use for the gradients."""
    a, values, log_ratios = (
        np.empty(start.a.shape),
        np.empty(lengths.shape),
        np.empty(lengths.shape),
    )
    for some in pieces(a):
        x, values[some], log_ratios[some] = dragging.propose(
            start.a[some] @ dynamics.axes.T,
            dynamics.step,
            dynamics.steps,
            lengths[some],
            normals[some],
        )
        a[some] = x @ dynamics.axes
    return accepted(start, Points(a, values, np.full(a.shape, np.nan)), log_ratios, uniforms)


def log_prior_ratio(y: Floats, z: Floats) -> Floats:
    """Return the log of the prior's density at y over that at z."""
    return np.vecdot(z - y, z + y) / 2


def accepted(
    start: Points, end: Points, log_ratios: Floats, uniforms: Floats
) -> tuple[Points, Floats]:
    """Return the points after an accept step, and each one's probability of having moved."""
    chances = np.exp(np.minimum(log_ratios, 0))
    moved = uniforms < chances
    rows = moved[..., np.newaxis]
    chosen = (np.where(*each) for each in zip((rows, moved, rows), end, start, strict=True))
    return Points(*chosen), np.nan_to_num(chances)
