"""Full-waveform inversion in one dimension: the surface's response informs 240 wave speeds.

A harmonic force on the free surface of a layered column, 1 km deep, sends down waves that the
layers reflect, with all multiples, and the bottom absorbs. The speeds set both the strength and the
phase of each echo, so at high frequencies a prior draw is off by whole cycles.
"""

import numpy as np
from scipy.linalg import lapack

import fes_mpi as fes
from fes_mpi.core.arrays import Floats

LAYERS = 240
THICKNESS = 1 / LAYERS  # km
SPEED = 2.0  # km/s, the prior's median
QUALITY = 50  # the attenuation's Q
FREQUENCIES = 0.4 * np.arange(1, 61)  # Hz; the shortest wave spans 20 layers
LENGTH, SD, NOISE_SD = 0.1, 0.1, 0.01

_DEPTHS = (np.arange(LAYERS) + 0.5) * THICKNESS


def problem() -> fes.Problem:
    """Return the problem, with the parameter ``log_speed``, (240,), from the top down."""
    prior = fes.GaussianField.from_kernel(
        _DEPTHS, "exponential", length=LENGTH, sd=SD, mean=np.log(SPEED)
    )
    data = np.random.default_rng([1, 1]).normal(response({"log_speed": true_field()}), NOISE_SD)
    return fes.Problem({"log_speed": prior}, response, fes.GaussianNoise(data.round(5), NOISE_SD))


def true_field() -> Floats:
    """Return the log-speed behind the data: a prior draw."""
    root = np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(_DEPTHS, _DEPTHS)) / LENGTH))
    return np.log(SPEED) + SD * root @ np.random.default_rng([1, 0]).standard_normal(LAYERS)


def response(parameters: dict[str, Floats]) -> Floats:
    """Return the surface's velocity, (120,): the real parts, then the imaginary ones.

    It is 1 for a uniform column at `SPEED` without attenuation. The equation
    -(c² u')' = omega² u is solved in linear elements with a lumped mass.
    """
    speed = np.exp(parameters["log_speed"]) * (1 - 0.5j / QUALITY)
    omega = 2 * np.pi * FREQUENCIES
    springs = np.append(speed**2 / THICKNESS, 0)  # below each node
    masses = np.full(LAYERS + 1, THICKNESS)
    masses[[0, -1]] /= 2
    diagonal = springs + np.roll(springs, 1) - np.outer(omega**2, masses)
    diagonal[:, -1] -= 1j * omega * speed[-1]

    # The frequencies' systems are joined into one, uncoupled by the zero that ends `springs`.
    coupling = np.tile(-springs, len(omega))[:-1]
    force = np.zeros_like(diagonal)
    force[:, 0] = 1
    *_, u, failed = lapack.zgtsv(coupling, diagonal.ravel(), coupling, force.ravel())
    if failed:
        raise fes.SolverError("the wave equation is singular")
    velocity = -1j * omega * SPEED * u[:: LAYERS + 1]
    return np.concatenate([velocity.real, velocity.imag])
