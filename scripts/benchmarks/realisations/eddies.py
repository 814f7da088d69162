"""Ocean eddies in a closed basin: 150 readings of current meters inform the initial vorticity.

The flow is quasi-geostrophic: dq/dt + J(psi, q) + beta dpsi/dx = nu ∇²q, with q = ∇²psi - psi / R²
and psi = q = 0 on the coast. The eddies carry and strain each other, for about two turnover times
until the last reading. Lengths are in km and times in days.
"""

import numpy as np

import fes_mpi as fes
from benchmarks.realisations.synthetic import Synthetic, from_the_prior
from fes_mpi.core.arrays import Floats, Parameters

NODES, SPACING = 64, 6.0  # along a side, without the coast
RADIUS, BETA, VISCOSITY = 50.0, 1.7e-3, 5.0  # R is the radius of deformation
STEP, STEPS_BETWEEN_READINGS, READINGS = 0.25, 8, 3
LENGTH, SD = 40.0, 0.4
NOISE_SD = 1.0  # cm/s
FORECASTS = ("eastward_at_rig", "northward_at_rig", "rms_speed")

_CM_PER_S = 1e5 / 86400
_MOORINGS, _RIG = np.ix_(*[np.arange(8, NODES, 12)] * 2), (26, 38)
_WAVES = np.pi * np.arange(1, NODES + 1) / (NODES + 1)
_SINES = np.sqrt(2 / (NODES + 1)) * np.sin(np.outer(_WAVES, np.arange(1, NODES + 1)))
_CURVATURES = (2 * np.cos(_WAVES) - 2) / SPACING**2
_INVERSE = 1 / (np.add.outer(_CURVATURES, _CURVATURES) - RADIUS**-2)


def case() -> Synthetic:
    """Return the problem, with the parameter ``vorticity``, (64, 64), x first: q at day 0."""
    prior = fes.GaussianField.on_grid(
        (NODES, NODES), "matern", nu=1.5, length=LENGTH, sd=SD, extent=NODES * SPACING
    )
    return from_the_prior({"vorticity": prior}, outputs, FORECASTS, NOISE_SD, seed=2)


def outputs(parameters: Parameters) -> Floats:
    """Return both currents at 5 x 5 moorings on days 2, 4 and 6, and the forecasts for day 8."""
    q, found = np.pad(parameters["vorticity"], 1), []
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(READINGS):
            q = _advanced(q)
            found += [current[_MOORINGS].ravel() for current in _currents(q)]
        u, v = _currents(_advanced(q))
        result = np.concatenate([*found, [u[_RIG], v[_RIG], np.sqrt(np.mean(u * u + v * v))]])
    if not np.isfinite(result).all():
        raise fes.SolverError("the currents are too fast for the time step")
    return result


def stream_function(q: Floats) -> Floats:
    """Return psi. Like q, it includes the coast: (66, 66)."""
    psi = np.zeros_like(q)
    psi[1:-1, 1:-1] = _SINES @ (_INVERSE * (_SINES @ q[1:-1, 1:-1] @ _SINES)) @ _SINES
    return psi


def jacobian(a: Floats, b: Floats) -> Floats:
    """Return J(a, b) off the coast in Arakawa's form, which conserves energy and enstrophy."""
    ax, ay, bx, by = a[2:] - a[:-2], a[:, 2:] - a[:, :-2], b[2:] - b[:-2], b[:, 2:] - b[:, :-2]
    along_x, along_y = a[:, 1:-1] * by - b[:, 1:-1] * ay, b[1:-1] * ax - a[1:-1] * bx
    plain = ax[:, 1:-1] * by[1:-1] - ay[1:-1] * bx[:, 1:-1]
    fluxes = along_x[2:] - along_x[:-2] + along_y[:, 2:] - along_y[:, :-2]
    return (plain + fluxes) / (12 * SPACING**2)


def _advanced(q: Floats) -> Floats:
    """Step to the next reading, by the classical Runge-Kutta method."""
    for _ in range(STEPS_BETWEEN_READINGS):
        first = _tendency(q)
        second = _tendency(q + STEP / 2 * first)
        third = _tendency(q + STEP / 2 * second)
        q = q + STEP / 6 * (first + 2 * (second + third) + _tendency(q + STEP * third))
    return q


def _tendency(q: Floats) -> Floats:
    psi, change = stream_function(q), np.zeros_like(q)
    curvature = q[2:, 1:-1] + q[:-2, 1:-1] + q[1:-1, 2:] + q[1:-1, :-2] - 4 * q[1:-1, 1:-1]
    drift = BETA / (2 * SPACING) * (psi[2:, 1:-1] - psi[:-2, 1:-1])
    change[1:-1, 1:-1] = VISCOSITY / SPACING**2 * curvature - drift - jacobian(psi, q)
    return change


def _currents(q: Floats) -> tuple[Floats, Floats]:
    psi = stream_function(q) * _CM_PER_S / (2 * SPACING)
    return psi[1:-1, :-2] - psi[1:-1, 2:], psi[2:, 1:-1] - psi[:-2, 1:-1]
