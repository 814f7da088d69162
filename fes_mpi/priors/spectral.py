"""A matrix-free basis on a regular grid: one fast transform, and a few long waves.

Every wave is a product over the axes of cos + sin, the Hartley basis, so coordinates are real and
independent. Waves of the padded grid overlap on the real one. The leading coordinates are
therefore rotated into Karhunen-Loeve modes of the real grid, which the stretch move needs; a
rotation of standard normals leaves the prior as it is.
"""

import math
from typing import Any

import numpy as np
from scipy import fft

from fes_mpi.core.arrays import Floats, Integers, NamedArrays
from fes_mpi.priors.dense import leading_eigenvectors
from fes_mpi.priors.embedding import Embedding, Waves, along_axes, outer

_MOST_ROTATED = 1024
# Entries of a slab that stays in the cache through its transform.
_CACHED = 2**15


class SpectralBasis:
    """Synthesis on stored arrays, which are not copied.

    The waves' coefficients are the short ones and then the long ones, each in C order. Coefficient
    i is coordinate ``ranks[i]`` times ``amplitudes[i]``, after ``rotation`` has mixed those listed
    in ``rotated``.
    """

    variance_kept = 1.0

    def __init__(self, arrays: NamedArrays) -> None:
        self.eigenvalues: Floats = arrays["eigenvalues"]
        self._shape = tuple(int(count) for count in arrays["shape"] if count > 1)
        self._periods = tuple(map(int, arrays["periods"]))
        self._short = math.prod(self._periods)
        long = [name for name in sorted(arrays) if name.startswith("long_waves_")]
        self._long_waves = [arrays[name] for name in long]
        names = ["eigenvalues", "periods", "ranks", "amplitudes", "rotated", "rotation", *long]
        self._arrays = {name: arrays[name] for name in names}

    def arrays(self) -> NamedArrays:
        """Return what the constructor needs, apart from the grid's shape."""
        return dict(self._arrays)

    def synthesize(self, z: Floats) -> Floats:
        """Map coordinates (batch, size) to values (batch, cells), a row at a time."""
        if len(z) == 1:  # Spare the copy: a batch of large fields is often a single one.
            return self._field(z[0])[None]
        values = np.empty((len(z), math.prod(self._shape)))
        for row, coordinates in enumerate(z):
            values[row] = self._field(coordinates)
        return values

    def fit(self, values: Floats, weights: Floats) -> Floats:
        """Return the smallest coordinates (batch, size) that give values (batch, cells), nearly."""
        from scipy.sparse.linalg import LinearOperator, lsqr

        shape = (values.shape[1], len(self.eigenvalues))
        operator = LinearOperator(shape, self._field, self.transposed, dtype=float)
        return np.array([lsqr(operator, row, atol=0, btol=1e-4, iter_lim=500)[0] for row in values])

    def _field(self, z: Floats) -> Floats:
        rotated = self._arrays["rotated"]
        coefficients = z.take(self._arrays["ranks"])
        coefficients[rotated] = self._arrays["rotation"] @ coefficients[rotated]
        coefficients *= self._arrays["amplitudes"]
        field = _hartley(coefficients[: self._short].reshape(self._periods), self._shape)
        if self._long_waves:
            counts = [waves.shape[1] for waves in self._long_waves]
            field += along_axes(self._long_waves, coefficients[self._short :].reshape(counts))
        return field.ravel()

    def transposed(self, values: Floats) -> Floats:
        """Apply the transpose of the synthesis: values (cells,) to coordinates (size,)."""
        field = values.reshape(self._shape)
        parts = [_hartley(field, self._periods)]
        if self._long_waves:
            parts.append(along_axes([waves.T for waves in self._long_waves], field))
        return self._coordinates(parts)

    def rows(self, cells: Integers) -> Floats:
        """Return the rows (m, size) of the synthesis that give the values at m cells."""
        rows = np.empty((len(cells), len(self.eigenvalues)))
        for row, place in zip(
            rows, np.transpose(np.unravel_index(cells, self._shape)), strict=True
        ):
            turns = [x * np.arange(p) % p / p for x, p in zip(place, self._periods, strict=True)]
            parts = [outer([_cas(2 * np.pi * turn) for turn in turns])]
            if self._long_waves:
                parts.append(outer([w[x] for w, x in zip(self._long_waves, place, strict=True)]))
            row[:] = self._coordinates(parts)
        return rows

    def _coordinates(self, parts: list[Floats]) -> Floats:
        """Finish the transpose, from a field's products with the short and the long waves."""
        coefficients = np.concatenate(parts, axis=None) * self._arrays["amplitudes"]
        rotated = self._arrays["rotated"]
        coefficients[rotated] = coefficients[rotated] @ self._arrays["rotation"]
        z = np.empty_like(coefficients)
        z[self._arrays["ranks"]] = coefficients
        return z


def spectral_basis(embedding: Embedding, shape: tuple[int, ...], volume: float) -> SpectralBasis:
    """Return the embedding's waves on a grid whose cells have this volume, by falling variance."""
    levels = [_Level(embedding.short, embedding.short.periods, shape)]
    arrays = {"shape": np.array(shape), "periods": np.array(embedding.short.periods)}
    if embedding.long:
        counts = tuple(2 * count - 1 for count in embedding.long.variances.shape)
        levels.append(_Level(embedding.long, counts, shape))
        for axis, frequencies in enumerate(levels[1].frequencies):
            phases = np.outer(np.arange(shape[axis]), frequencies)
            arrays[f"long_waves_{axis}"] = _cas(phases)
    amplitudes = np.concatenate([level.amplitudes for level in levels])
    variances = amplitudes**2 * np.concatenate([level.norms for level in levels])
    # This many keep the rotation cheaper than the transform.
    count = min(_MOST_ROTATED, 4 * math.isqrt(len(variances)))
    rotated = np.sort(np.argsort(-variances, kind="stable")[:count])
    gram = _gram(levels, rotated, shape) * np.outer(amplitudes[rotated], amplitudes[rotated])
    rotation = leading_eigenvectors(gram.copy(), None)
    variances[rotated] = np.maximum(np.einsum("ij,ij->j", rotation, gram @ rotation), 0)
    order = np.argsort(-variances, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    arrays |= {"ranks": ranks, "amplitudes": amplitudes, "rotated": rotated, "rotation": rotation}
    return SpectralBasis({**arrays, "eigenvalues": volume * variances[order]})


class _Level:
    """The waves of one period, with wavenumbers of both signs: `counts` along each axis."""

    def __init__(self, waves: Waves, counts: tuple[int, ...], shape: tuple[int, ...]) -> None:
        wavenumbers = [fft.ifftshift(np.arange(count) - count // 2) for count in counts]
        self.counts = counts
        self.frequencies = [
            2 * np.pi / period * k for k, period in zip(wavenumbers, waves.periods, strict=True)
        ]
        self.amplitudes = np.sqrt(waves.variances)[np.ix_(*map(np.abs, wavenumbers))].ravel()
        self.norms = outer(list(map(_overlap, self.frequencies, self.frequencies, shape))).ravel()

    def frequencies_of(self, waves: Any) -> Floats:
        """Return the frequencies, shape (d, k), of the waves with these k flat indices."""
        indices = np.unravel_index(waves, self.counts)
        return np.array([f[i] for f, i in zip(self.frequencies, indices, strict=True)])


def _gram(levels: list[_Level], waves: Any, shape: tuple[int, ...]) -> Floats:
    """Return the inner products on the grid of the waves with these ascending indices."""
    short = len(levels[0].amplitudes)
    parts = [waves[waves < short], waves[waves >= short] - short]
    frequencies = np.hstack(list(map(_Level.frequencies_of, levels, parts)))
    gram = np.ones((len(waves), len(waves)))
    for along_axis, count in zip(frequencies, shape, strict=True):
        gram *= _overlap(along_axis[:, None], along_axis, count)
    return gram


def _cas(phases: Floats) -> Floats:
    return np.cos(phases) + np.sin(phases)


def _overlap(a: Floats, b: Floats, count: int) -> Floats:
    """Return the sum over x < count of (cos ax + sin ax) (cos bx + sin bx)."""
    return _geometric_sum(a - b, count).real + _geometric_sum(a + b, count).imag


def _geometric_sum(frequency: Floats, count: int) -> Any:
    """Return the sum over x < count of exp(i frequency x)."""
    cycles = frequency / (2 * np.pi)
    cycles -= np.round(cycles)
    phase = np.exp(1j * np.pi * cycles * (count - 1))
    return count * np.sinc(count * cycles) / np.sinc(cycles) * phase


def _hartley(table: Floats, shape: tuple[int, ...]) -> Floats:
    """Transform along each axis, and pad the input or crop the output to give `shape`."""
    for count in shape:  # Each pass moves the first axis to the end.
        lines = table.reshape(len(table), -1).T
        period = max(count, len(table))
        values = np.empty((len(lines), count))
        step = max(8, _CACHED // period // 8 * 8)
        for start in range(0, len(lines), step):
            spectrum = fft.rfft(lines[start : start + step], period, workers=1)
            direct = spectrum[:, :count]
            mirrored = spectrum[:, period // 2 - 1 : period - count : -1]
            slab = values[start : start + step]
            np.subtract(direct.real, direct.imag, out=slab[:, : direct.shape[1]])
            np.add(mirrored.real, mirrored.imag, out=slab[:, direct.shape[1] :])
        table = values.reshape(*table.shape[1:], count)
    return table
