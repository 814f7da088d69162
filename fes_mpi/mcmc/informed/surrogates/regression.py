"""Fitting the `LinearPart` by regression, and carrying the network over to it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from fes_mpi.core.arrays import Floats, Integers
from fes_mpi.mcmc.informed.layout import Layout
from fes_mpi.mcmc.informed.ridge import principal_axes, regress
from fes_mpi.mcmc.informed.surrogates.network import Network, Singles
from fes_mpi.mcmc.informed.surrogates.neural_map import LinearPart, NeuralMap
from fes_mpi.mcmc.informed.surrogates.reading import Reading
from fes_mpi.mcmc.informed.surrogates.sites import facies_of, reading_of
from fes_mpi.mcmc.informed.surrogates.variogram import Lattice
from fes_mpi.model.space import Space

_MOST_OUTPUTS = 1024
_FIRST_MODES, _NETWORK_MODES = 256, 96
_EVIDENT = 4.0  # standard errors
_DISPENSABLE = 0.03  # a share of the error
# The network's width follows the number of data, and is less beside variogram features.
_FEWEST_HIDDEN, _MOST_HIDDEN, _MOST_BESIDE_VARIOGRAM = 96, 192, 128
_OCTAVES = 16
_ROUNDS = 2  # of updates to the ridges
# Before the data, slopes vary over the sites as this power of the latent field's spectrum. Each
# site's size follows that of its last slopes, plus this share of the mean.
_SMOOTHNESS, _LEAST_SIZE = 0.2, 0.05


class Regressor:
    """Fits linear parts for one problem. With facies, their sites come before the coordinates."""

    def __init__(self, space: Space, layout: Layout) -> None:
        self._reading = reading = reading_of(space, layout.leading)
        sizes, facies = reading.sizes if reading else [], facies_of(space).values()
        self._sites = sum(sizes)
        read = {name for each in facies for name in each.reads}
        self._lattice = Lattice(space, np.append(np.full(self._sites, -1), layout.leading), read)
        self._decay = np.append(np.ones(self._sites), layout.decay)
        # Group 0 is the scalars, and each further one twice as many modes as the last.
        modes = _octaves(len(layout.leading) - layout.scalars)
        first = _OCTAVES + self._lattice.groups.max(initial=-1) + 1
        of_sites = [first + _OCTAVES * rock + _octaves(size) for rock, size in enumerate(sizes)]
        self._groups: Integers = np.concatenate([*of_sites, np.zeros(layout.scalars, int), modes])
        self._strengths = np.ones(first + _OCTAVES * len(sizes))
        scales = layout.decay[: layout.scalars + _NETWORK_MODES]
        self._inputs, self._waves = np.diag(scales / _rms(scales)), np.zeros((0, 0))
        self._first_width = layout.scalars + _FIRST_MODES
        if reading:
            # The fields behind the facies count on their own only once that is evident.
            is_other = np.ones(space.size, bool)
            for name in read.intersection(space.fields):
                is_other[space.slices[name]] = False
            kept = np.flatnonzero(is_other[layout.leading[: len(scales)]])
            others = self._inputs[: kept.max(initial=-1) + 1, kept]
            waves, inputs = zip(*_waves(reading), strict=True)
            self._inputs, self._waves = (
                linalg.block_diag(*inputs, others),
                linalg.block_diag(*waves),
            )
            self._first_width = len(self._inputs)

    def fit(
        self,
        old: NeuralMap | None,
        x: Singles,
        residuals: Singles,
        weights: Floats,
        negligible: float,
        rng: np.random.Generator,
    ) -> NeuralMap:
        """Fit the calls at x, (n, width), with their whitened residuals, (n, observations).

        A mean square error below `negligible` is not worth modelling.
        """
        weights = weights / weights.sum()
        rank = old.linear_part.basis.shape[1] if old else len(x)
        some = rng.choice(len(x), min(len(x), 3 * rank + 200), replace=False, p=weights)
        basis = principal_axes(residuals[some].astype(float), negligible, _MOST_OUTPUTS)
        x, sites = self._reading.inputs(x) if self._reading else x, slice(self._sites)
        centre = weights.astype(np.float32) @ x
        away = x - centre
        inputs, waves = self._inputs, self._sized_waves(old)
        most = _MOST_BESIDE_VARIOGRAM if self._lattice.width else _MOST_HIDDEN
        hidden = min(max(3 * len(basis) // 2, _FEWEST_HIDDEN), most)
        network = (
            _carried(old, centre, basis)
            if old
            else _new_network(inputs.shape[1], hidden, basis, rng)
        )
        guess = network.outputs(network.run(away[:, : len(inputs)] @ inputs.astype(np.float32)))
        features = self._lattice.features(away)
        root = np.sqrt(weights)[:, np.newaxis]

        def centred(values: np.ndarray) -> Floats:
            return (values - weights @ values) * root

        strengths = old.linear_part.strengths if old else self._strengths
        width = old.linear_part.width if old else max(self._first_width, self._lattice.width)
        targets, rounds = residuals @ basis, _ROUNDS if old else 3 * _ROUNDS
        while True:
            decay = self._decay[:width]
            design = centred(np.hstack([away[:, :width] * decay, features]))
            design[:, sites] = design[:, sites] @ waves
            groups = np.concatenate([self._groups[:width], _OCTAVES + self._lattice.groups])
            slopes, gate, errors, strengths = regress(
                design, centred(targets), centred(guess), groups, strengths, rounds
            )
            width = len(decay)
            if (wider := self._evident_width(away, errors * root, width)) == width:
                break
            width = wider
        linear, of_features = slopes[:width] * decay[:, np.newaxis], slopes[width:]
        linear[sites] = waves @ linear[sites]
        curved, variogram = features @ of_features, None
        dispensable = max(negligible, _DISPENSABLE * np.square(errors).sum())
        if np.square(varying := centred(curved)).sum() > dispensable:
            # The cost of a move is in proportion to this rank.
            spread = principal_axes(varying, dispensable / len(x), _MOST_OUTPUTS)
            variogram = self._lattice.variogram(of_features @ spread, spread.T)
            targets = targets - curved @ spread @ spread.T
        offset = weights @ (targets - away[:, :width] @ linear - gate * guess)
        inputs, centre = np.pad(inputs, [(0, width - len(inputs)), (0, 0)]), centre.astype(float)
        reading = self._reading and replace(self._reading, usual=centre[self._sites : width])
        linear_part = LinearPart(
            basis, centre[:width], offset, linear, inputs, strengths, variogram, reading
        )
        return NeuralMap(
            linear_part, replace(network, last=network.last * gate, skip=network.skip * gate)
        )

    def _sized_waves(self, old: NeuralMap | None) -> Floats:
        """Return the functions of which the sites' slopes are made, (sites, sites).

        A few sites, such as those at wells, matter far more than the rest.
        """
        if not (old and self._sites):
            return self._waves
        sizes = np.linalg.norm(old.linear_part.linear[: self._sites], axis=1) + 1e-300
        return (sizes / sizes.mean() + _LEAST_SIZE)[:, np.newaxis] * self._waves

    def _evident_width(self, away: Singles, errors: Floats, width: int) -> int:
        """Return the width that takes in every further octave that correlates with the errors."""
        # Those coordinates are about standard normal, so without a correlation a score is about 1.
        scores = np.square(away[:, width:].T @ errors.astype(np.float32), dtype=float).sum(axis=1)
        scores /= np.square(errors).sum() + 1e-300
        octaves = self._groups[width:]
        counts = np.bincount(octaves, minlength=_OCTAVES)
        evident = np.bincount(octaves, scores, _OCTAVES) - counts > _EVIDENT * np.sqrt(2 * counts)
        return width + int((octaves <= np.flatnonzero(evident).max(initial=-1)).sum())


def _octaves(modes: int) -> Integers:
    return 1 + np.frexp(np.arange(modes) // 8)[1]


def _rms(values: Floats) -> float:
    return np.sqrt(np.square(values).mean())


def _waves(reading: Reading) -> Iterator[tuple[Floats, Floats]]:
    """Yield the latent modes at each rock's sites, as scaled for regression and for the network."""
    for rock in reading.rocks:
        effects = reading.cuts[rock.cut].latent.effects.astype(float)
        variances, modes = np.linalg.eigh(effects.T @ effects)
        variances, modes = np.maximum(variances[::-1], 1e-8 * variances[-1]), modes[:, ::-1]
        first = slice(_NETWORK_MODES)
        yield modes * variances**_SMOOTHNESS, modes[:, first] / np.sqrt(variances[first].mean())


def _new_network(inputs: int, hidden: int, basis: Floats, rng: np.random.Generator) -> Network:
    outputs = basis.shape[1]
    first, second = (
        rng.standard_normal((n + 1, hidden)) / np.sqrt(n + 1) for n in (inputs, hidden)
    )
    layers = first, second, np.zeros((hidden + 1, outputs)), np.zeros((inputs, outputs))
    return Network(*(layer.astype(np.float32) for layer in layers))


def _carried(old: NeuralMap, centre: Singles, basis: Floats) -> Network:
    """Return the old network, less its skip, for a new centre and a new basis of the outputs."""
    linear_part, network = old.linear_part, old.network
    first = network.first.copy()
    first[-1] += (
        (centre[: linear_part.width] - linear_part.centre) @ linear_part.inputs @ first[:-1]
    )
    last = (network.last @ (linear_part.basis.T @ basis)).astype(np.float32)
    return Network(
        first, network.second, last, np.zeros((len(first) - 1, last.shape[1]), np.float32)
    )
