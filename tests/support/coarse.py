"""Coarse solvers for the toy problem, good and bad."""

import numpy as np

import fes_mpi as fes
from support import toy

#: About half of the posterior lies beyond this value of `a`.
EDGE = 0.8


def biased(p):
    """Off by several noise sds, in a way that is not quite linear."""
    return 1.1 * toy.forward(p) + 1.5 + 0.1 * np.sin(3 * p["u"][..., :4])


def wrong(p):
    """Its posterior is far from the true one, and no correction in the parameters mends that."""
    return toy.forward(p) + 2 * np.sin(40 * p["v"][..., :1])


def useless(p):
    """Each prediction has a ripple of its own, so the others cannot correct it either."""
    return toy.forward(p) + 2 * np.sin(40 * p["u"][..., :4])


def failing(p):
    return np.where(np.asarray(p["a"])[..., None] > EDGE, np.nan, biased(p))


def walled(p):
    """It answers with nonsense where `failing` fails."""
    return biased(p) + 100 * (np.asarray(p["a"])[..., None] > EDGE)


def problem(coarse=biased, solver=toy.forward, *, sd=toy.SD, vectorized=True, **options):
    noise = fes.GaussianNoise(toy.DATA, sd=sd)
    options = {"coarse": coarse, "coarse_cost": 0.05, "vectorized": vectorized, **options}
    return fes.Problem(toy.priors(), solver, noise, **options)


def error(run):
    """The worst error of a run's last two thirds, in standard errors.

    The runs are short and wide, so the batches are groups of walkers, which IATs cannot fool.
    """
    draws = toy.joined(run)
    return toy.worst_error(draws[len(draws) // 3 :].swapaxes(0, 1), *toy.exact_moments())


def unused(run):
    """The notes on a coarse solver that is not used."""
    return [note for note in run.stored.progress.notes if "coarse solver" in note]
