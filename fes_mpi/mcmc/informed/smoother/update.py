"""Gauss-Newton steps of randomised maximum likelihood (Oliver, He and Reynolds, 1996).

Each member has a draw of the prior, its *anchor*, and a draw of the noise. For a linear solver, the
point that best fits both is a draw of the posterior.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Flags, Floats, Integers
from fes_mpi.mcmc.informed.smoother.linearisation import Linearisation
from fes_mpi.mcmc.informed.smoother.noise import Noise

_PASSES = 8  # over the weights, the levels and the doubt
_FIRST_DOUBT = 0.01
_FOLDS, _ROUNDING = 5, 1e-10
_STAYING = 0.3  # the weight of the distance from the Gauss-Newton step, as a share of the prior's


@dataclass(frozen=True)
class Perturbations:
    """Anchors, (n, size), and standard normals behind the noise, (n, observed)."""

    anchors: Floats
    normals: Floats

    def rows(self, chosen: Integers) -> "Perturbations":
        """Return those of some members."""
        return Perturbations(self.anchors[chosen], self.normals[chosen])


class Update(NamedTuple):
    """Where the linearisation puts the members.

    Attributes
    ----------
    steps : (n, size)
    changes, forces : (n, k)
        What the steps should do to the outputs, and the pull of the data behind that.
    weights : (n, observed)
        Those of the squares of the residuals there.
    """

    steps: Floats
    changes: Floats
    forces: Floats
    weights: Floats


def gauss_newton(
    fit: Linearisation,
    noise: Noise,
    z: Floats,
    residuals: Floats,
    perturbations: Perturbations,
    damping: float,
) -> Update:
    """Return the steps from points z, (n, size), that have residuals (n, observed).

    So many times the expected error of a step's prediction, `damping`, is added to the noise.
    """
    anchors, normals, basis = perturbations.anchors, perturbations.normals, fit.basis
    back = anchors - z
    undone = fit.change(back)
    at_anchors = residuals + undone @ basis.T
    places, doubt, fitted = z[:, noise.coordinates], _FIRST_DOUBT * bool(damping), residuals
    drawn, root = (normals, anchors[:, noise.coordinates]), basis
    for _ in range(_PASSES):
        covariance = fit.spread + doubt * fit.covariance
        if noise.coordinates:
            variances, axes = np.linalg.eigh(covariance)
            root = basis @ axes * np.sqrt(np.maximum(variances, 0))
        weights, peak, places = noise.squares(fitted, places, *drawn, at_anchors.mean(axis=0), root)
        pulls = (np.sqrt(weights) * normals - weights * (at_anchors - peak)) @ basis
        forces = _forces(basis, covariance, weights, pulls)
        fitted, steps = at_anchors + forces @ covariance @ basis.T, fit.pushed(forces)
        steps += back
        if damping:
            # The doubt falls steeply as it damps the steps, so it is approached by thirds.
            doubt *= float(
                (damping * np.median(fit.doubt(steps, z).sum(axis=0)) + 1e-12) / doubt
            ) ** (1 / 3)
    steps[:, noise.coordinates] = places - z[:, noise.coordinates]
    return Update(steps, undone + forces @ fit.spread, forces, weights)


def landing(
    fit: Linearisation, z: Floats, update: Update, owners: Integers, caution: float
) -> Floats:
    """Return steps, (n, size), that make the update's changes along combinations of the calls.

    The more `caution`, the more they keep to directions whose effect is well known. `owners` has
    the member that made each call, or -1. No member moves away from the others along its own
    calls: it would undo its anchor, which is how a smoother collapses.
    """
    kernel, design = fit.kernel, fit.design
    precision = fit.basis.T * update.weights.mean(axis=0) @ fit.basis
    cost = caution * np.vdot(precision, fit.covariance)
    distance = np.median(np.square(z - design.centre) @ kernel.metric)
    staying = _STAYING * fit.resolution
    shape = kernel.slopes / (
        staying + cost * (kernel.slopes + 2 * kernel.bend * distance * kernel.metric)
    )
    gram = design.gram(shape * kernel.slopes)
    effects = gram @ fit.dual
    curvature = gram + effects @ precision @ effects.T - cost * gram @ kernel.precision @ gram
    # There may be more calls than coordinates.
    curvature += np.eye(len(gram)) * _ROUNDING * np.trace(gram)
    wanted = update.changes @ precision @ effects.T
    wanted += design.products(update.steps, shape * staying)

    def multiples(wanted: Floats, usable: Flags) -> Floats:
        found = np.zeros(wanted.shape)
        found[:, usable] = np.linalg.solve(curvature[np.ix_(usable, usable)], wanted[:, usable].T).T
        return found

    # A member's later calls hold the others' anchors too, along which it has moved.
    is_first, folds = np.zeros(len(owners), bool), np.arange(len(z)) % _FOLDS
    is_first[np.unique(owners, return_index=True)[1]] = True
    common, own = wanted.mean(axis=0, keepdims=True), np.zeros(wanted.shape)
    for fold in range(_FOLDS):
        usable = (owners < 0) | (is_first & (owners % _FOLDS != fold))
        own[folds == fold] = multiples(wanted[folds == fold] - common, usable)
    own += multiples(common, np.ones(len(owners), bool)) - own.mean(axis=0)
    return design.combined(own, shape)


def _forces(basis: Floats, covariance: Floats, weights: Floats, pulls: Floats) -> Floats:
    """Solve each member's normal equations, whose matrix is its precision @ covariance + I."""

    def matrix(own: Floats) -> Floats:
        if np.ptp(own):
            return basis.T * own @ basis @ covariance + np.eye(len(covariance))
        return own[0] * covariance + np.eye(len(covariance))

    if (weights == weights[0]).all():
        return np.asarray(np.linalg.solve(matrix(weights[0]), pulls.T).T, float)
    return np.array(list(map(np.linalg.solve, map(matrix, weights), pulls)))
