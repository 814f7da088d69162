"""A matrix-free basis on a regular grid: one fast transform, and a few long waves.

Every wave is a product over the axes of cos + sin, the Hartley basis, so coordinates are real and
independent. For a kernel at an angle it is cos + sin of the phases' sum, which is a signed sum of
four such products.

Waves of the padded grid overlap on the real one. The leading coordinates are therefore rotated into
Karhunen-Loeve modes of the real grid, which the stretch move needs; a rotation of standard normals
leaves the prior as it is.
"""

import math
from itertools import repeat
from typing import Any, NamedTuple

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
    in ``rotated``. Without short waves, ``periods`` are zeros.
    """

    variance_kept = 1.0

    def __init__(self, arrays: NamedArrays) -> None:
        self.eigenvalues: Floats = arrays["eigenvalues"]
        self.shape = tuple(int(count) for count in arrays["shape"] if count > 1)
        self._periods = tuple(map(int, arrays["periods"]))
        self._short = math.prod(self._periods)
        long = [name for name in sorted(arrays) if name.startswith("long_waves_")]
        self._long_waves = [arrays[name] for name in long]
        names = ["eigenvalues", "periods", "ranks", "amplitudes", "rotated", "rotation", *long]
        self._oblique = "oblique" in arrays
        self._arrays = {name: arrays[name] for name in names + ["oblique"] * self._oblique}

    def arrays(self) -> NamedArrays:
        """Return what the constructor needs, apart from the grid's shape."""
        return dict(self._arrays)

    def synthesize(self, z: Floats) -> Floats:
        """Map coordinates (batch, size) to values (batch, cells), a row at a time."""
        if len(z) == 1:  # Spare the copy: a batch of large fields is often a single one.
            return self._field(z[0])[None]
        values = np.empty((len(z), math.prod(self.shape)))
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
        short, long = coefficients[: self._short], coefficients[self._short :]
        if self._short:
            field = _hartley(self._as_products(short.reshape(self._periods)), self.shape)
        else:
            field = np.zeros(self.shape)
        if self._long_waves:
            counts = [waves.shape[1] for waves in self._long_waves]
            field += along_axes(self._long_waves, self._as_products(long.reshape(counts)))
        return field.ravel()

    def _as_products(self, table: Floats) -> Floats:
        """Map coefficients of the waves to those of products over the axes, or back."""
        if not self._oblique:
            return table
        mirrored = [np.roll(np.flip(table, axis), 1, axis) for axis in range(table.ndim)]
        total = mirrored[0] + mirrored[1]
        total += mirrored[2] if table.ndim == 3 else table
        total -= np.roll(np.flip(table), 1, range(table.ndim))
        total /= 2
        return total

    def transposed(self, values: Floats) -> Floats:
        """Apply the transpose of the synthesis: values (cells,) to coordinates (size,)."""
        field = values.reshape(self.shape)
        parts = [_hartley(field, self._periods)] if self._short else []
        if self._long_waves:
            parts.append(along_axes([waves.T for waves in self._long_waves], field))
        return self._coordinates(parts)

    def rows(self, cells: Integers) -> Floats:
        """Return the rows (m, size) of the synthesis that give the values at m cells."""
        rows = np.empty((len(cells), len(self.eigenvalues)))
        for row, place in zip(rows, np.transpose(np.unravel_index(cells, self.shape)), strict=True):
            turns = [x * np.arange(p) % p / p for x, p in zip(place, self._periods, strict=True)]
            parts = [outer([_cas(2 * np.pi * turn) for turn in turns])] if self._short else []
            if self._long_waves:
                parts.append(outer([w[x] for w, x in zip(self._long_waves, place, strict=True)]))
            row[:] = self._coordinates(parts)
        return rows

    def rotated_rows(self, cells: Integers) -> Floats:
        """Return the columns of `rows` that belong to the rotated coordinates, in their order."""
        rotated, ranks = self._arrays["rotated"], self._arrays["ranks"]
        short, long = rotated[rotated < self._short], rotated[rotated >= self._short] - self._short
        places = np.unravel_index(cells, self.shape)
        parts = []
        if self._short:
            along = zip(places, np.unravel_index(short, self._periods), self._periods, strict=True)
            phases = [2 * np.pi / period * (np.outer(x, k) % period) for x, k, period in along]
            parts.append(self._joined([(_cas(phase), _cas(-phase)) for phase in phases]))
        if self._long_waves:
            steps = np.unravel_index(long, [waves.shape[1] for waves in self._long_waves])
            pairs = zip(map(np.take, self._long_waves, places, repeat(0)), steps, strict=True)
            parts.append(self._joined([(waves[:, k], waves[:, -k]) for waves, k in pairs]))
        rotation = self._arrays["rotation"][:, np.argsort(ranks[rotated])]
        return np.hstack(parts) * self._arrays["amplitudes"][rotated] @ rotation

    def _joined(self, factors: list[tuple[Floats, Floats]]) -> Floats:
        """Return waves, from cos + sin of each axis's phase and of its negative."""
        if not self._oblique:
            return np.prod([forth for forth, _ in factors], axis=0)
        turns = np.prod(
            [(forth + back + 1j * (forth - back)) / 2 for forth, back in factors], axis=0
        )
        return turns.real + turns.imag

    def _coordinates(self, parts: list[Floats]) -> Floats:
        """Finish the transpose, from a field's products with the short and the long waves."""
        coefficients = np.concatenate(list(map(self._as_products, parts)), axis=None)
        coefficients *= self._arrays["amplitudes"]
        rotated = self._arrays["rotated"]
        coefficients[rotated] = coefficients[rotated] @ self._arrays["rotation"]
        z = np.empty_like(coefficients)
        z[self._arrays["ranks"]] = coefficients
        return z


class Level(NamedTuple):
    """Waves on a tensor product of frequencies of both signs, and their amplitudes in C order."""

    frequencies: list[Floats]
    amplitudes: Floats

    def frequencies_of(self, waves: Any) -> Floats:
        """Return the frequencies, shape (d, k), of the waves with these k flat indices."""
        indices = np.unravel_index(waves, [len(axis) for axis in self.frequencies])
        return np.array([f[i] for f, i in zip(self.frequencies, indices, strict=True)])


def spectral_basis(embedding: Embedding, shape: tuple[int, ...], volume: float) -> SpectralBasis:
    """Return the embedding's waves on a grid whose cells have this volume, by falling variance."""
    short, long = embedding
    levels = (
        _level(short, short.periods),
        _level(long, tuple(2 * count - 1 for count in long.variances.shape)) if long else None,
    )
    return wave_basis(levels, shape, volume)


def wave_basis(
    levels: tuple[Level | None, Level | None],
    shape: tuple[int, ...],
    volume: float,
    oblique: bool = False,
    rotated: Integers | None = None,
) -> SpectralBasis:
    """Return the basis of short and long waves. `rotated` lists, ascending, those to rotate."""
    short, long = levels
    periods = [len(axis) for axis in short.frequencies] if short else [0] * len(shape)
    arrays: NamedArrays = {"shape": np.array(shape), "periods": np.array(periods)}
    if oblique:
        arrays["oblique"] = np.ones(1, int)
    for axis, frequencies in enumerate(long.frequencies if long else []):
        arrays[f"long_waves_{axis}"] = _cas(np.outer(np.arange(shape[axis]), frequencies))
    present = [level for level in levels if level]
    amplitudes = np.concatenate([level.amplitudes for level in present])
    meshes = [np.ix_(*level.frequencies) for level in present]
    norms = [_overlaps(mesh, mesh, shape, oblique) for mesh in meshes]
    variances = amplitudes**2 * np.concatenate(norms, axis=None)
    if rotated is None:
        # This many keep the rotation cheaper than the transform.
        count = min(_MOST_ROTATED, 4 * math.isqrt(len(variances)))
        rotated = np.sort(np.argsort(-variances, kind="stable")[:count])
    gram = _gram(present, rotated, shape, oblique)
    gram *= np.outer(amplitudes[rotated], amplitudes[rotated])
    rotation = leading_eigenvectors(gram.copy(), None)
    variances[rotated] = np.maximum(np.einsum("ij,ij->j", rotation, gram @ rotation), 0)
    order = np.argsort(-variances, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    arrays |= {"ranks": ranks, "amplitudes": amplitudes, "rotated": rotated, "rotation": rotation}
    return SpectralBasis({**arrays, "eigenvalues": volume * variances[order]})


def wavenumbers(count: int) -> Any:
    """Return those of a fast transform, in its order."""
    return fft.ifftshift(np.arange(count) - count // 2)


def _level(waves: Waves, counts: tuple[int, ...]) -> Level:
    """Unfold the waves of one period to `counts` along each axis."""
    signed = list(map(wavenumbers, counts))
    frequencies = [2 * np.pi / period * k for k, period in zip(signed, waves.periods, strict=True)]
    return Level(frequencies, np.sqrt(waves.variances)[np.ix_(*map(np.abs, signed))].ravel())


def _gram(levels: list[Level], waves: Any, shape: tuple[int, ...], oblique: bool) -> Floats:
    """Return the inner products on the grid of the waves with these ascending indices."""
    first = len(levels[0].amplitudes)
    parts = [waves[waves < first], waves[waves >= first] - first]
    frequencies = np.hstack(list(map(Level.frequencies_of, levels, parts)))
    return _overlaps(frequencies[:, :, None], frequencies, shape, oblique)


def _overlaps(a: Any, b: Any, shape: tuple[int, ...], oblique: bool) -> Floats:
    """Return the inner products on the grid of waves with frequencies a and b along each axis."""
    sums = [
        (_geometric_sum(x - y, count), _geometric_sum(x + y, count))
        for x, y, count in zip(a, b, shape, strict=True)
    ]
    if oblique:
        sums = [(math.prod(pair[0] for pair in sums), math.prod(pair[1] for pair in sums))]
    return np.asarray(math.prod(apart.real + together.imag for apart, together in sums))


def _cas(phases: Floats) -> Floats:
    return np.cos(phases) + np.sin(phases)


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
