"""Particles on the surrogate's posterior, which tune trajectories and temper without the solver."""

import math
from dataclasses import replace

import numpy as np

from fes_mpi.core.arrays import Flags, Floats, Integers
from fes_mpi.mcmc.informed.kernels.crossing import ramps_for
from fes_mpi.mcmc.informed.kernels.funnel import funnel_of, may_be_funnel
from fes_mpi.mcmc.informed.kernels.hyperparameters import is_still
from fes_mpi.mcmc.informed.kernels.laplace import laplace_of, with_levels
from fes_mpi.mcmc.informed.kernels.noise_levels import move_scalars, normals_needed
from fes_mpi.mcmc.informed.kernels.split_hmc import Dynamics, Points, jitter, trajectory
from fes_mpi.mcmc.informed.surrogates.base import ForwardMap
from fes_mpi.mcmc.informed.surrogates.likelihood import SurrogateLikelihood, spanning_axes
from fes_mpi.mcmc.informed.surrogates.noise import SmoothNoise
from fes_mpi.mcmc.warmup.tempering import next_power, parents_for

FEWEST_PARTICLES = 64
_ACCEPTANCE = 0.9
# Moving the hyperparameters keeps this share of that rate. Beyond the stride, all draw afresh.
_DRAGGED, _LONGEST_STRIDE = 0.6, 1.5
_MOST_STEPS = 40
_QUARTER_TURN = math.pi / 2  # after which a normal law's draws are independent
_WIDE = 1.5  # a spread over what the curvature suggests, beyond which it is believed
_MIXING_MOVES, _REMEMBERED = 8, 0.6  # the second is a correlation
_MEASURING_MOVES, _LEAST_TURN = 6, 1.1  # radians, which leave a correlation of 0.45
_KEPT_SHARE = 0.5
# Facies have many arrangements that no trajectory joins. Resampling all points together would
# soon leave a single one, so they compete only within islands of this size.
_ISLAND = 8
_RISE_PER_SHAPE = 2.0
_MOST_SETTLINGS, _SETTLING_MOVES, _DRIFTING = 10, 3, 2.0  # the last in standard errors


class Particles:
    """Points that follow prior x surrogate likelihood^beta, from leading coordinates (n, width).

    Attributes
    ----------
    likelihood
        The surrogate's, on the axes of `dynamics`.
    dynamics
        Tuned to the points as they move, from a first `step`. The axes and curvatures are those of
        `shape`, which must be for the same span, or else are measured.
    """

    def __init__(
        self,
        model: ForwardMap,
        noise: SmoothNoise,
        x: Floats,
        beta: float,
        step: float,
        rng: np.random.Generator,
        shape: Dynamics | None,
    ) -> None:
        self._beta, self._rng, self._lengthening = beta, rng, 1.0
        axes = shape.axes if shape else spanning_axes(model, noise)
        self.likelihood, a = SurrogateLikelihood(model, noise, axes), x[:, : len(axes)] @ axes
        if shape:
            self.dynamics, self.points = shape, Points.at(self.likelihood, a)
            self._pace(step)
        else:
            self._shape(a, step, 1.0)

    @property
    def a(self) -> Floats:
        """The points along the axes of `dynamics`, (n, k)."""
        return self.points.a

    def move(self) -> None:
        """Make a trajectory from each point, and adjust the step."""
        count, dynamics = len(self.a), self.dynamics
        lengths, uniforms = self._rng.random((2, count))
        normals = self._rng.standard_normal(self.a.shape)
        lengths = jitter(lengths)
        points, chances = trajectory(
            self.likelihood, dynamics, self._beta, self.points, lengths, normals, uniforms
        )
        if (laplace := dynamics.laplace) and 0 < (still := is_still(lengths)).sum() < count:
            shortfall = chances[~still].mean() - _DRAGGED * chances[still].mean()
            stride = min(laplace.stride * math.exp(2 * shortfall), _LONGEST_STRIDE)
            self.dynamics = replace(dynamics, laplace=replace(laplace, stride=stride))
            chances = chances[still]
        self._pace(dynamics.step * math.exp(2 * (chances.mean() - _ACCEPTANCE)))
        normals = self._rng.standard_normal(
            (count, normals_needed(self.likelihood.noise, dynamics))
        )
        self.points = move_scalars(self.likelihood, dynamics, self._beta, points, normals)

    def temper(self, beta: float, stages: float) -> float:
        """Raise the power toward `beta` by at most so many resamplings, and return it."""
        shaped = self._beta
        while self._beta < beta and (stages := stages - 1) >= 0:
            log_likelihood = np.nan_to_num(self.points.log_likelihood, nan=-1e300)
            islands = self._islands()
            if len(islands) > 1:
                for own in islands:
                    log_likelihood[own] -= np.median(log_likelihood[own])
            old, new = self._beta, min(next_power(log_likelihood, self._beta, _KEPT_SHARE), beta)
            weights = (new - old) * log_likelihood
            parents = np.concatenate(
                [own[parents_for(weights[own], self._rng.random())] for own in islands]
            )
            self._beta, self.points = new, Points._make(rows[parents] for rows in self.points)
            if new > _RISE_PER_SHAPE * shaped:
                shaped = new
                self._reshape()
            self._pace(self.dynamics.step)
            self.move()
        self.move()
        if self.likelihood.noise.coordinates:
            self._settle_levels()
        return self._beta

    def drop(self, lost: Flags) -> None:
        """Make some of the points copies of the others."""
        parents = np.arange(len(lost))
        parents[lost] = np.resize(parents[~lost], lost.sum())
        self.points = Points._make(rows[parents] for rows in self.points)

    def lengthen(self) -> None:
        """Make the trajectories long enough for the slowest direction, by how far they move.

        Along a curved ridge that is much longer than the spreads suggest.
        """
        self.move()  # Copies come apart.
        path = [self.a]
        for _ in range(_MEASURING_MOVES):
            self.move()
            path.append(self.a)
        places = np.dstack([path, path @ self.dynamics.axes.T])
        jumps = np.square(np.diff(places, axis=0)).mean(axis=(0, 1))
        variances = places.var(axis=(0, 1))
        varies = variances > 1e-20
        # Trajectories hold a funnel's levels, however long they are.
        if levels := self.dynamics.levels:
            varies[:levels] = False
            varies[self.a.shape[1] + np.array(self.likelihood.noise.coordinates)] = False
        correlation = 1 - (jumps[varies] / variances[varies]).min(initial=2) / 2
        self._lengthening *= max(_LEAST_TURN / max(math.acos(correlation), 1e-3), 1)
        self._pace(self.dynamics.step)

    def mix(self, whiles: int = 1) -> bool:
        """Move the points some `whiles`, and say whether they forgot their start on every axis."""
        first = self.a - self.a.mean(axis=0)
        for _ in range(whiles * _MIXING_MOVES):
            self.move()
        last = self.a - self.a.mean(axis=0)
        products = np.linalg.norm(first, axis=0) * np.linalg.norm(last, axis=0)
        return bool((np.vecdot(first.T, last.T) < _REMEMBERED * products).all())

    def _islands(self) -> list[Integers]:
        count = len(self.a) // _ISLAND if self.likelihood.ramps else 1
        return np.array_split(np.arange(len(self.a)), max(count, 1))

    def _settle_levels(self) -> None:
        """Move until the noise levels stop drifting. They lag in tempering, and set the masses."""
        for _ in range(_MOST_SETTLINGS):
            self._reshape()
            before = self.likelihood.noise_coordinates(self.a)
            for _ in range(_SETTLING_MOVES):
                self.move()
            drift = self.likelihood.noise_coordinates(self.a) - before
            errors = drift.std(axis=0) / math.sqrt(len(drift))
            if (np.abs(drift.mean(axis=0)) <= _DRIFTING * errors).all():
                break

    def _reshape(self) -> None:
        laplace = self.dynamics.laplace
        self._shape(self.a, self.dynamics.step, laplace.stride if laplace else 1.0)

    def _shape(self, a: Floats, step: float, stride: float) -> None:
        old = self.likelihood
        information, laplace, funnel = old.information(a), None, None
        if centring := old.centring:
            usual = centring.at(np.median(a @ old.axes.T, axis=0))
            laplace, curvatures, axes = laplace_of(
                information, usual, centring.hyperparameters, stride
            )
            turn, noise = old.axes.T @ axes, old.noise
            is_apart = not np.isin(noise.coordinates, centring.hyperparameters).any()
            if is_apart and may_be_funnel(noise, self._beta * laplace.strengths):
                laplace = with_levels(laplace, old.by_level(a), old.usual_precisions(a), usual)
        elif shape := funnel_of(old, a, self._beta, information):
            curvatures, turn, funnel = shape
        else:
            curvatures, turn = np.linalg.eigh(information)
        self.likelihood = SurrogateLikelihood(old.model, old.noise, old.axes @ turn)
        self.points = Points.at(self.likelihood, a @ turn)
        unset = np.zeros(0)
        self.dynamics = Dynamics(
            self.likelihood.axes, np.maximum(curvatures, 0), unset, unset, 0, 0, laplace, funnel
        )
        if old.ramps:
            self.dynamics = replace(self.dynamics, ramps=ramps_for(self.likelihood, self.a))
        self._pace(step)

    def _pace(self, step: float) -> None:
        a, _, gradient = self.points
        noise, levels = self.likelihood.noise, self.dynamics.levels
        masses = 1 + self._beta * self.dynamics.curvatures_at(noise, a)
        # A Newton step from each point gives a linear model's mean with no sampling error.
        mean = np.median(a + np.nan_to_num(self._beta * gradient - a) / masses, axis=0)
        if levels:
            mean[:levels] = np.median(a[:, :levels], axis=0)
            means, widths = replace(self.dynamics, mean=mean).given_levels(noise, self._beta, a)
            spreads = ((a - means) / widths).std(axis=0)
        else:
            spreads = np.sqrt(a.var(axis=0) * masses)
        frequencies = 1 / np.where(spreads > _WIDE, spreads, 1)
        if self.dynamics.laplace:
            mean, spreads = np.median(a, axis=0), self._refit_laplace()
        length = self._lengthening * _QUARTER_TURN * spreads[levels:].max(initial=1)
        step = min(step, _QUARTER_TURN)
        steps = min(max(round(length / step), 1), _MOST_STEPS)
        self.dynamics = replace(
            self.dynamics,
            mean=mean,
            frequencies=frequencies,
            step=step,
            steps=steps,
        )

    def _refit_laplace(self) -> Floats:
        """Fit it to the points, and return their spreads along its rows over what it expects."""
        likelihood, laplace = self.likelihood, self.dynamics.laplace
        assert laplace and likelihood.centring
        u = likelihood.inputs(self.a)
        laplace = laplace.fitted(
            u, likelihood.at_inputs(u)[1], likelihood.centring, likelihood.noise
        )
        self.dynamics = replace(self.dynamics, laplace=laplace)
        expected = laplace.strengths / (1 + self._beta * laplace.strengths)
        return np.sqrt((u @ laplace.rows.T).var(axis=0) / np.maximum(expected, 1e-300))
