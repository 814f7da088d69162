"""Cholesky factors L of the noise's correlation, for the data of several independent series.

Values have the shape (row, datum), with each series in one run. A root is one for all rows, or has
a kernel for each. A row gets the same bits whatever the other rows are.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from fes_mpi.core.arrays import Floats, Integers


class Root(Protocol):
    """The factor L of a correlation L L'."""

    #: That of L, shape (row,) or (1,).
    log_determinant: Floats

    def whiten(self, values: Floats) -> Floats:
        """Multiply by the inverse of L."""

    def pull_back(self, values: Floats) -> Floats:
        """Multiply by the transpose of that inverse."""

    def colour(self, values: Floats) -> Floats:
        """Multiply by L."""

    def precisions(self) -> Floats:
        """Return the diagonal of the correlation's inverse."""


class MarkovRoot:
    """That of an exponential kernel along one axis, in linear time.

    Each value less its predecessor's decayed one has a tridiagonal covariance, nugget and all.

    Parameters
    ----------
    gaps : (datum,)
        The distance of each from its predecessor, and infinity where a series begins.
    lengths, nuggets : (row,) or (1,)
    """

    def __init__(self, gaps: Floats, lengths: Floats, nuggets: Floats) -> None:
        lags, nugget = gaps / lengths[:, None], nuggets[:, None]
        self._decays = decays = np.exp(-lags)
        variances = (nugget - 1) * np.expm1(-2 * lags) + nugget * (1 + decays * decays)
        pivots, links = np.maximum(variances.ravel(), 1e-300), -(nugget * decays).ravel()
        if nugget.any():  # The rows are as independent as the series, so one call factors all.
            pivots, links[1:], _ = lapack.dpttrf(pivots, links[1:])
        self._links, self._sds = links.reshape(lags.shape), np.sqrt(pivots).reshape(lags.shape)
        self.log_determinant = np.log(self._sds).sum(axis=1)

    def whiten(self, values: Floats) -> Floats:
        """See `Root`."""
        return _recur(self._links, values - self._decays * _shifted(values, 1)) / self._sds

    def pull_back(self, values: Floats) -> Floats:
        """See `Root`."""
        solved = _recur(self._links, values / self._sds, backwards=True)
        return solved - _shifted(self._decays * solved, -1)

    def colour(self, values: Floats) -> Floats:
        """See `Root`."""
        scaled = values * self._sds
        return _recur(-self._decays, scaled + self._links * _shifted(scaled, 1))

    def precisions(self) -> Floats:
        """See `Root`."""
        own = self._sds**-2
        of_differences = _recur(-np.square(self._links), own, backwards=True)
        return own + _shifted(np.square(self._links + self._decays) * of_differences, -1)


def _shifted(values: Floats, by: int) -> Floats:
    """Move each row along by one, and put a zero in the gap."""
    moved = np.roll(values, by, axis=1)
    moved[:, min(by, 0)] = 0
    return moved


def _recur(links: Floats, values: Floats, *, backwards: bool = False) -> Floats:
    """Solve x[i] + links[i] x[i - 1] = values[i] in each row, or the transposed system."""
    if not links.any():
        return values
    band = np.ones((2, values.size), order="F")
    band[1, :-1] = np.broadcast_to(links, values.shape).ravel()[1:]
    # The rows are solved as one, in which a NaN would spread even over a link of zero.
    is_sound = (np.abs(values) < 1e200).all(axis=1, keepdims=True)
    sides = np.where(is_sound, values, 0.0).reshape(-1, 1)
    solved, _ = lapack.dtbtrs(band, sides, uplo="L", trans="NT"[backwards], diag="U")
    return np.where(is_sound, solved.reshape(values.shape), np.nan)


class DenseRoot:
    """That of any one correlation. Series with the same lags share a factor.

    Parameters
    ----------
    matrices
        The correlation of each kind of series, (n, n). They are overwritten.
    members
        For each kind, the indices of its series' data, (series, n).
    """

    def __init__(self, matrices: Sequence[Floats], members: Sequence[Integers]) -> None:
        self._members = members
        self._factors = [
            linalg.cholesky(each.T, lower=True, overwrite_a=True, check_finite=False)
            for each in matrices
        ]
        logs = (np.log(factor.diagonal()).sum() for factor in self._factors)
        self.log_determinant = np.full(1, np.dot(list(map(len, members)), list(logs)))

    def whiten(self, values: Floats) -> Floats:
        """See `Root`."""
        return self._each(values, lambda factor, x: linalg.blas.dtrsv(factor, x, lower=True))

    def pull_back(self, values: Floats) -> Floats:
        """See `Root`."""
        solve = linalg.blas.dtrsv
        return self._each(values, lambda factor, x: solve(factor, x, lower=True, trans=True))

    def colour(self, values: Floats) -> Floats:
        """See `Root`."""
        return self._each(values, np.matvec)

    def precisions(self) -> Floats:
        """See `Root`."""
        found = np.empty((1, sum(each.size for each in self._members)))
        for factor, members in zip(self._factors, self._members, strict=True):
            found[0, members] = np.square(lapack.dtrtri(factor, lower=True)[0]).sum(axis=0)
        return found

    def _each(self, values: Floats, apply: Callable[[Floats, Floats], Floats]) -> Floats:
        found = np.empty(values.shape)
        for factor, members in zip(self._factors, self._members, strict=True):
            for row, result in zip(values, found, strict=True):
                result[members] = [apply(factor, series) for series in row[members]]
        return found
