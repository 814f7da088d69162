"""Trajectories on the surrogate's posterior that drag the hyperparameters to new values.

A point moves in the white coordinates of a `Chart`, while its centred coordinates slide from what
the old hyperparameters make of them to what the new ones do. The path is the same backwards, and
keeps volume, so one accept step makes it exact (nonequilibrium candidates: Nilmeier et al., 2011).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fes_mpi.core.arrays import Flags, Floats
from fes_mpi.mcmc.informed.surrogate.guide import Chart, Guide
from fes_mpi.mcmc.informed.surrogate.landscape import Landscape
from fes_mpi.priors.kriging import whitened

# The shares of trajectories in which the hyperparameters stay, and make a pCN step about a law
# between the guide's and the prior. The others make one about the guide's.
_STILL, _DEFENSIVE = 0.2, 0.3
_SHUFFLE = 4096
_WIDTH_PER_STEP = 20  # Folding a chart takes as long as one step for so many coordinates.


def _kinds(lengths: Floats) -> Floats:
    """The late digits of the random lengths serve as uniforms of their own."""
    return lengths * _SHUFFLE % 1


def is_still(lengths: Floats) -> Flags:
    """Return which trajectories leave the hyperparameters as they are."""
    return _kinds(lengths) < _STILL


class Path(NamedTuple):
    """The charts at a trajectory's two ends, and the log of its proposal's Hastings ratio."""

    start: Chart
    end: Chart
    log_ratio: float

    def inputs(self, white: Floats, time: float) -> Floats:
        """Return the centred coordinates at a time from 0 to 1."""
        return self._blend(Chart.inputs, white, time)

    def pulled(self, gradient: Floats, time: float) -> Floats:
        """Turn a gradient in those into one in the white coordinates."""
        return self._blend(Chart.pulled, gradient, time)

    def _blend(self, of: Callable[[Chart, Floats], Floats], given: Floats, time: float) -> Floats:
        if self.end is self.start or time in (0, 1):
            return of(self.end if time else self.start, given)
        return (1 - time) * of(self.start, given) + time * of(self.end, given)


class Dragging:
    """The kernel for prior x surrogate likelihood^beta.

    With a `share` below 1 it is for that posterior^share x the guide's own law^(1 - share).
    """

    def __init__(self, landscape: Landscape, guide: Guide, beta: float, share: float = 1.0) -> None:
        assert landscape.centring is not None
        self._landscape, self._centring, self._guide = landscape, landscape.centring, guide
        self._fit, self._beta, self._share = guide.at(beta), beta, share
        self._places = guide.places(self._centring, landscape.noise)

    def propose(
        self, x: Floats, step: float, steps: int, lengths: Floats, normals: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the ends (n, width), the landscape's values there, and the log acceptance ratios.

        Rows with no length are padding, and stay.
        """
        places, real = self._places, np.flatnonzero(lengths)
        paths = {
            row: self._path(x[row, places], lengths[row], normals[row, places]) for row in real
        }
        white, momentum, log_ratios = np.zeros(x.shape), normals.copy(), np.zeros(len(x))
        momentum[:, places] = 0
        for row, path in paths.items():
            if steps * _WIDTH_PER_STEP > x.shape[1]:
                path.start.fold()
                path.end.fold()
            white[row] = path.start.white(x[row])
            log_ratios[row] = path.log_ratio + self._height(path.end) - self._height(path.start)
        turn = step * lengths[:, np.newaxis]
        cosines, sines = np.cos(turn), np.sin(turn)
        _, rest, force = self._forces(paths, white, 0.0)
        log_ratios += _energy(white, momentum, rest)
        momentum += turn / 2 * force
        for done in range(1, steps + 1):
            white, momentum = cosines * white + sines * momentum, cosines * momentum - sines * white
            values, rest, force = self._forces(paths, white, done / steps)
            momentum += (turn if done < steps else turn / 2) * force
        ends = x.copy()
        for row, path in paths.items():
            ends[row] = path.end.x(white[row])
            values[row] += path.end.centred.log_weight
        return ends, values, log_ratios - _energy(white, momentum, rest)

    def draw(self, normals: Floats) -> Floats:
        """Map standard normals, (width,), to a draw of the guide's law."""
        places, guide, white = self._places, self._guide, normals.copy()
        white[places] = 0
        return self._chart(guide.centre + guide.spread @ normals[places]).x(white)

    def log_density(self, x: Floats) -> float:
        """Return the log of that law's density over the prior's at x, (width,)."""
        chart = self._chart(x[self._places])
        left, own = chart.left(chart.centred.apply(x)), chart.hyperparameters
        return self._log_law(own) + float(own @ own - left @ left) / 2 - chart.log_evidence

    def _chart(self, hyperparameters: Floats) -> Chart:
        return Chart(
            self._centring, self._landscape.noise, self._guide, self._beta, hyperparameters
        )

    def _path(self, old: Floats, length: float, normals: Floats) -> Path:
        guide, kind, start = self._guide, float(_kinds(np.array(length))), self._chart(old)
        if kind < _STILL:
            return Path(start, start, 0.0)
        centre, spread = _law_of(guide, (kind - _STILL) / _DEFENSIVE)
        size, before = min(guide.stride * length, 1.0), whitened(spread, old - centre)
        after = math.sqrt(1 - size * size) * before + size * normals
        return Path(start, self._chart(centre + spread @ after), hastings(before, after))

    def _log_law(self, hyperparameters: Floats) -> float:
        standard = self._guide.standard(hyperparameters)
        return float(-(standard @ standard) / 2 - np.log(self._guide.spread.diagonal()).sum())

    def _height(self, chart: Chart) -> float:
        """The terms of the log target that depend on the hyperparameters alone."""
        own = chart.hyperparameters
        height = self._beta * chart.centred.log_weight + chart.log_evidence - float(own @ own) / 2
        return self._share * height + (1 - self._share) * self._log_law(own)

    def _forces(
        self, paths: dict[int, Path], white: Floats, time: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return the log-likelihood, what the linear fit leaves of it, and that rest's gradient."""
        u, forces, (rows, targets) = np.zeros(white.shape), np.zeros(white.shape), self._fit
        for row, path in paths.items():
            u[row] = path.inputs(white[row], time)
        scales = self._guide.scales(self._landscape.noise, u[:, self._places])[..., : len(rows)]
        values, gradients = self._landscape.at_inputs(u)
        left = scales * (targets - u @ rows.T)
        gradients = self._share * (self._beta * gradients - (scales * left) @ rows)
        for row, path in paths.items():
            forces[row] = path.pulled(gradients[row], time)
        return values, self._share * (self._beta * values + np.vecdot(left, left) / 2), forces


def _law_of(guide: Guide, uniform: float) -> tuple[Floats, Floats]:
    """Return the mean and Cholesky factor of a law: the prior at 0, and the guide's from 1 on.

    Where the data say nothing, the posterior has the prior's tails. A walker out there would never
    accept a draw of the guide's narrower law (defensive mixtures: Hesterberg, 1995).
    """
    if uniform >= 1:
        return guide.centre, guide.spread
    share = min(guide.spread.diagonal().min() ** 2, 1.0) ** uniform
    covariance = (1 - share) * guide.spread @ guide.spread.T + share * np.eye(len(guide.centre))
    return (1 - share) * guide.centre, np.linalg.cholesky(covariance)


def hastings(before: Floats, after: Floats) -> float:
    """Return the log ratio of a pCN step, from its ends in the white coordinates of its law."""
    return float(after @ after - before @ before) / 2


def _energy(white: Floats, momentum: Floats, rest: Floats) -> Floats:
    return (np.vecdot(white, white) + np.vecdot(momentum, momentum)) / 2 - rest
