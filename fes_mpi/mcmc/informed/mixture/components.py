"""One Gaussian for one region: a linear model's posterior, corrected by the walkers there."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.mixture.density import Gaussian
from fes_mpi.mcmc.informed.mixture.regression import LinearModel
from fes_mpi.mcmc.informed.mixture.samples import FOLDS, States, effective_size, moments

_LEADING = (8, 24, 64)  # how many leading coordinates a correction may try
_CHANGES = (1.5, 2.0, 3.0, 5.0, 10.0, 30.0, np.inf)  # the least factor on a variance that it makes
_FEWEST_STATES = 12
_SURE_GAIN = 0.1  # nats
_TINY_VARIANCE = 1e-14


class Window(NamedTuple):
    """A region's extent: a normal law along the directions in which no model is trusted.

    Attributes
    ----------
    anchors : (a, width)
        Orthonormal rows.
    centre : (a,)
    root : (a, a)
        A square root of the covariance.
    """

    anchors: Floats
    centre: Floats
    root: Floats

    @classmethod
    def around(cls, anchors: Floats, points: Floats, weights: Floats, widening: float) -> "Window":
        """Return the window of points, (n, a), with their variances times at least `widening`."""
        centre, covariance = moments(points, weights)
        widening += 2 * (len(anchors) + 1) / max(effective_size(weights), 3)
        variances, axes = np.linalg.eigh(widening * covariance)
        return cls(anchors, centre, axes * np.sqrt(np.maximum(variances, _TINY_VARIANCE)))

    def imposed_on(self, law: Gaussian) -> Gaussian:
        """Return the law that is this window along the anchors, and `law` given them."""
        if not len(self.anchors):
            return law
        basis = _span(np.vstack([self.anchors, law.directions]))
        factor = basis @ (law.colour(basis) - law.mean).T
        along = self.anchors @ basis.T @ factor
        slopes = factor @ np.linalg.pinv(along)
        mean = law.mean + slopes @ (self.centre - self.anchors @ law.mean) @ basis
        factor = np.hstack([factor - slopes @ along, slopes @ self.root])
        return Gaussian.from_factor(mean, basis, factor)


def linear_posterior(model: LinearModel, window: Window) -> Gaussian:
    """Return the law that is `window` along its anchors, and the model's posterior given them."""
    anchors, centre, root = window
    count = len(anchors)
    noise = np.linalg.cholesky(np.eye(len(model.offset)) + model.error_covariance)
    jacobian = np.linalg.solve(noise, model.jacobian)
    coupling = jacobian @ anchors.T
    misfit = np.linalg.solve(noise, model.offset) + coupling @ centre
    free = jacobian - coupling @ anchors
    outputs, strengths, _ = np.linalg.svd(free, full_matrices=False)
    outputs, strengths = outputs[:, strengths > 0.03], strengths[strengths > 0.03]
    directions = (outputs / strengths).T @ free  # keeps the Jacobian's columns of zeros
    gain = -(outputs * strengths / (1 + strengths**2)).T

    factor = linalg.block_diag(root, np.diag((1 + strengths**2) ** -0.5))
    factor[count:, :count] = gain @ coupling @ root
    mean = centre @ anchors + gain @ misfit @ directions
    return Gaussian.from_factor(mean, np.vstack([anchors, directions]), factor)


def corrected(guess: Gaussian, states: States) -> tuple[Gaussian, float]:
    """Move and rescale `guess` toward the walkers, as far as held-out walkers bear it out.

    This mends what no linear model sees: the curvature of the solver, noise that is not Gaussian,
    and everything when there are no predictions. The second result is the rise in the mean log
    density of held-out states.
    """
    sizes = [effective_size(states.weights[states.folds == fold]) for fold in range(FOLDS)]
    if min(sizes) < _FEWEST_STATES / FOLDS:
        return guess, 0.0
    white = guess.whiten(states.x)
    width = len(guess.mean)
    trials: list[tuple[float, Floats, tuple[np.intp, ...]]] = []
    for leading in sorted({min(count, width) for count in _LEADING}):
        basis = _span(np.vstack([np.eye(leading, width), guess.directions]))
        if trials and len(basis) > sum(sizes) / 4:
            break
        gains = _held_out_gains(white @ basis.T, states)
        best = np.unravel_index(gains.argmax(), gains.shape)
        trials.append((gains[best], basis, best))
    gain, basis, (shift_all, change) = max(trials, key=lambda trial: trial[0])
    if gain < _SURE_GAIN + 5 / sum(sizes):
        return guess, 0.0

    axes, shifts, variances = _corrections(white @ basis.T, states.weights)
    shift = shifts[shift_all, change] @ axes.T @ basis
    spread = np.sqrt(variances[change]) * axes
    factor = basis @ (guess.colour(spread.T @ basis) - guess.mean).T
    return Gaussian.from_factor(guess.colour(shift), basis, factor), float(gain)


def _corrections(white: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the points' principal axes, (d, d), and the means and variances to try along them.

    The variances, (changes, d), are left at 1 unless they differ by enough. The means,
    (2, changes, d), move along the same axes only, or along all.
    """
    mean, covariance = moments(white, weights)
    variances, axes = np.linalg.eigh(covariance)
    size = effective_size(weights)
    # The smallest variances of a sample are too small (Marchenko and Pastur).
    variances = np.maximum(variances, _TINY_VARIANCE) * (1 + 2 * len(mean) / size)
    changed = np.abs(np.log(variances)) > np.log(_CHANGES)[:, None]
    shifts = (mean @ axes) * np.array([changed, np.ones_like(changed)])
    return axes, shifts, np.where(changed, variances, 1.0)


def _held_out_gains(white: Floats, states: States) -> Floats:
    """Return the mean rise in log density that each correction brings, (2, changes)."""
    gains = np.zeros((2, len(_CHANGES)))
    for fold in range(FOLDS):
        held = states.folds == fold
        axes, shifts, variances = _corrections(white[~held], states.weights[~held])
        mean, covariance = moments(white[held] @ axes, states.weights[held])
        before = np.diag(covariance) + mean**2
        after = (np.diag(covariance) + (mean - shifts) ** 2) / variances + np.log(variances)
        gains += states.weights[held].sum() * (before - after).sum(axis=-1) / 2
    return gains / states.weights.sum()


def _span(rows: Floats) -> Floats:
    """Return an orthonormal basis of the rows' span."""
    used = rows.any(axis=0)
    _, spectrum, axes = np.linalg.svd(rows[:, used], full_matrices=False)
    basis = np.zeros((len(axes), rows.shape[1]))
    basis[:, used] = axes
    return basis[spectrum > 1e-9]
