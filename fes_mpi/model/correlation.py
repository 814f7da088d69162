"""The correlation that kernels give the noise within each series. Scalars may shape the kernels."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, Self

import numpy as np

from fes_mpi.core.arrays import Definition, Flags, Floats, Integers, Parameters
from fes_mpi.core.memory import require_memory
from fes_mpi.model.correlation_roots import DenseRoot, MarkovRoot, Root
from fes_mpi.priors.kernel_options import KernelOptions

#: In `kernel_of`, a datum whose noise is independent.
INDEPENDENT = -1
# Most moves leave a walker's kernel as it is, so dense factors are kept.
_KEPT_BYTES, _MOST_KEPT = 2**27, 512
_LEAST_NUGGET = 1e-9  # so that rounding cannot break a dense factor
_VALUES_AT_ONCE = 2**16
_STORED = ("kernel", "length", "nu", "nugget")


class Correlation:
    """That of the present data. Values have the shape (..., observed), and parameters (...).

    Parameters
    ----------
    kernels
        Of unit variance. Each length is a list.
    kernel_of, series : (observed,)
        Each datum's place in `kernels`, and a number that it shares with those it correlates with.
    points : (observed, axes)
        Its time or coordinates, padded with NaN.

    Attributes
    ----------
    names
        The scalar parameters that it reads.
    """

    def __init__(
        self,
        kernels: Sequence[KernelOptions],
        kernel_of: Integers,
        series: Integers,
        points: Floats,
    ) -> None:
        self.kernels, self.kernel_of, self.series = kernels, kernel_of, series
        self.names = tuple(dict.fromkeys(name for kernel in kernels for name in kernel.names))
        self._points = points
        self._parts = [
            _Part(kernel, np.flatnonzero(kernel_of == number), series, points)
            for number, kernel in enumerate(kernels)
        ]

    @classmethod
    def restored(cls, stored: Definition) -> Self:
        """Invert `definition`."""
        kernels = [KernelOptions(sd=1.0, **each) for each in json.loads(str(stored["kernels"]))]
        return cls(kernels, *(np.asarray(stored[k]) for k in ("kernel_of", "series", "points")))

    def definition(self) -> Definition:
        """Return the inputs that define it."""
        kernels = [{key: getattr(kernel, key) for key in _STORED} for kernel in self.kernels]
        return {
            "kernels": json.dumps(kernels),
            "kernel_of": self.kernel_of,
            "series": self.series,
            "points": self._points,
        }

    def __reduce__(self) -> tuple[Any, ...]:
        """Copies leave the kept factors behind."""
        return type(self), (self.kernels, self.kernel_of, self.series, self._points)

    def __str__(self) -> str:
        words = []
        for number, kernel in enumerate(self.kernels):
            sizes = np.unique(self.series[self.kernel_of == number], return_counts=True)[1]
            span = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
            lengths = dict.fromkeys(x if isinstance(x, str) else f"{x:g}" for x in kernel.length)
            shape = f"{kernel.kernel}, length {' x '.join(lengths)}"
            words.append(f"{len(sizes):,} series of {span} data ({shape})")
        alone = np.count_nonzero(self.kernel_of == INDEPENDENT)
        return f"correlated within {', '.join(words)}" + f"; {alone:,} independent" * bool(alone)

    def apply(
        self, function: Callable[[Root, Floats], Floats], values: Floats, parameters: Parameters
    ) -> tuple[Floats, Floats]:
        """Return a function of each `Root` and its values, and the roots' log-determinant, (...).

        Independent values stay. The result is NaN where a length is not positive, or a nugget is
        no share.
        """
        values, *scalars = np.broadcast_arrays(
            values, *(np.asarray(parameters[name], float)[..., None] for name in self.names)
        )
        found = np.array(values, dtype=float, order="C").reshape(-1, values.shape[-1])
        by_row = {name: x[..., 0].ravel() for name, x in zip(self.names, scalars, strict=True)}
        log_determinants = np.zeros(len(found))
        for part in self._parts:
            is_valid = part.accepts(by_row, len(found))
            found[~is_valid] = log_determinants[~is_valid] = np.nan
            for rows, root in part.roots(by_row, np.flatnonzero(is_valid)):
                block = np.ix_(rows, part.members)
                found[block] = function(root, found[block])
                log_determinants[rows] += root.log_determinant
        return found.reshape(values.shape), log_determinants.reshape(values.shape[:-1])


class _Part:
    """The series of one kernel. Its `members` are ordered by series, and along the first axis."""

    def __init__(self, kernel: KernelOptions, own: Integers, series: Integers, points: Floats):
        self._kernel, self._names = kernel, kernel.names
        self.members = own[np.lexsort([points[own, 0], series[own]])]
        points = points[self.members][:, ~np.isnan(points[own[0]])]
        starts = np.flatnonzero(np.diff(series[self.members], prepend=-1))
        self._is_markov = kernel.kernel == "exponential" and points.shape[1] == 1
        if self._is_markov:
            self._gaps = np.diff(points[:, 0], prepend=0)
            self._gaps[starts] = np.inf
            self._root = lru_cache(1)(self._markov_root)
            return
        kinds: dict[bytes, list[Integers]] = {}
        for each in np.split(np.arange(len(own)), starts[1:]):
            kinds.setdefault((points[each] - points[each[0]]).tobytes(), []).append(each)
        self._lags = [np.frombuffer(key).reshape(-1, points.shape[1]) for key in kinds]
        self._kinds = [np.array(each) for each in kinds.values()]
        size = 8 * sum(len(lags) ** 2 for lags in self._lags)
        require_memory(
            2 * size,
            f"The {kernel.kernel} kernel on {max(map(len, self._lags)):,} data of one series",
            "Use the exponential kernel over times, or cut the series into shorter ones.",
        )
        self._root = lru_cache(min(max(_KEPT_BYTES // size, 1), _MOST_KEPT))(self._dense_root)

    def accepts(self, scalars: Parameters, count: int) -> Flags:
        lengths, nuggets = np.split(self._options(scalars, count), [-1])
        return np.all((lengths > 0) & (lengths < np.inf) & (nuggets >= 0) & (nuggets <= 1), axis=0)

    def roots(self, scalars: Parameters, rows: Integers) -> Iterator[tuple[Integers, Root]]:
        """Yield some of the rows at a time, with their root."""
        if not len(rows):
            return
        options = self._options(scalars, rows[-1] + 1)
        is_shared = not np.ptp(options[:, rows], axis=1).any()
        step = max(_VALUES_AT_ONCE // len(self.members), 1) if is_shared or self._is_markov else 1
        for some in np.split(rows, range(step, len(rows), step)):
            if is_shared or step == 1:
                yield some, self._root(*options[:, some[0]].tolist())
            else:
                yield some, MarkovRoot(self._gaps, *options[:, some])

    def _options(self, scalars: Parameters, count: int) -> Floats:
        """The lengths and last the nugget, (option, count), of the first rows."""
        given = *self._kernel.length, self._kernel.nugget
        return np.array([scalars[x][:count] if isinstance(x, str) else [x] * count for x in given])

    def _markov_root(self, length: float, nugget: float) -> Root:
        return MarkovRoot(self._gaps, np.full(1, length), np.full(1, nugget))

    def _dense_root(self, *options: float) -> Root:
        # The kernel's own nugget would be shared by data at one point, which are separate readings.
        shape = self._kernel._replace(length=options[:-1], nugget=0.0)
        kernel = shape.make(self._lags[0].shape[1])
        matrices = [kernel(lags, lags) for lags in self._lags]
        for matrix in matrices:
            matrix *= 1 - max(options[-1], _LEAST_NUGGET)
            np.fill_diagonal(matrix, 1)
        return DenseRoot(matrices, self._kinds)
