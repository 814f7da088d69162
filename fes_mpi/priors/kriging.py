"""Conditioning standard normal coordinates on linear observations of them, by reflections.

With r = A x + noise, the coordinates and the whitened misfit are reflected into the conditioned
coordinates and the whitened noise; that is Andrews' (1968) square-root update. The map is
orthogonal, so it is stable however exact the observations are. It goes a block at a time, counting
later blocks as noise, so that the leading conditioned coordinates depend on the leading ones alone.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from fes_mpi.core.arrays import Floats

# With less noise than this share of the variance, a Gram matrix would lose it in rounding.
_FAINT_NOISE = 1e-8


class Block(NamedTuple):
    """Some coordinates, whose whitened misfit is ``seen @ x + kept @ (that of the later ones)``.

    Attributes
    ----------
    seen : (m, coordinates)
        A matrix or a linear operator.
    kept, mixing : (m, m)
        Lower triangular. The second is the inverse of the identity plus the first.
    """

    columns: slice
    seen: Any
    kept: Floats
    mixing: Floats

    @classmethod
    def of(cls, columns: slice, seen: Any, kept: Floats) -> "Block":
        """Return the block with these matrices."""
        return cls(columns, seen, kept, lapack.dtrtri(kept + np.eye(len(kept)), lower=True)[0])


class Kriging(NamedTuple):
    """The blocks in order, and the lower Cholesky factor (m, m) of the observations' covariance.

    Coordinates have shape (size,) or (size, n). Those beyond the blocks stay as they are.
    """

    blocks: list[Block]
    root: Floats

    @classmethod
    def of(cls, rows: Floats, noise_root: Floats, edges: Sequence[int] = ()) -> "Kriging":
        """Prepare for observations ``rows @ x``, (m, size), in blocks that end at `edges`."""
        size = rows.shape[1]
        bounds = [0, *(edge for edge in edges if edge < size), size]
        blocks: list[Block] = []
        for start, stop in reversed(list(itertools.pairwise(bounds))):
            root = joint_root(rows[:, start:stop], noise_root)
            seen, kept = whitened(root, rows[:, start:stop]), whitened(root, noise_root)
            blocks.insert(0, Block.of(slice(start, stop), seen, kept))
            noise_root = root
        return cls(blocks, noise_root)

    def leading(self, count: int) -> "Kriging":
        """Return the blocks that lie within the first `count` coordinates."""
        return self._replace(blocks=[b for b in self.blocks if b.columns.stop <= count])

    def log_density(self, misfit: Floats) -> float:
        """Return that of the observations, but for a constant, from their whitened misfit."""
        return float(-(misfit @ misfit) / 2 - np.log(self.root.diagonal()).sum())

    @property
    def log_det(self) -> float:
        """The logarithm of the determinant of `apply`."""
        return float(sum(np.log(block.kept.diagonal()).sum() for block in self.blocks))

    def apply(self, z: Floats, misfit: Floats) -> tuple[Floats, Floats]:
        """Return the conditioned coordinates, and the whitened misfit that they leave."""
        x = z.copy()
        for columns, seen, kept, mixing in self.blocks:
            mixed = mixing @ (seen @ z[columns])
            pull = misfit - mixed
            x[columns] += seen.T @ pull
            misfit = kept.T @ pull - mixed
        return x, misfit

    def undo(self, x: Floats, left: Floats | None = None) -> Floats:
        """Invert `apply`, from both its results. With no misfit `left`, this is its transpose."""
        z = x.copy()
        left = np.zeros((len(self.root), *x.shape[1:])) if left is None else left
        for columns, seen, kept, mixing in reversed(self.blocks):
            misfit = seen @ x[columns] + kept @ left
            z[columns] -= seen.T @ (mixing.T @ (misfit + left))
            left = misfit
        return z

    def left_by(self, x: Floats, misfit: Floats) -> Floats:
        """Return the whitened misfit that conditioned coordinates leave."""
        for columns, seen, kept, _ in self.blocks:
            misfit = whitened(kept, misfit - seen @ x[columns])
        return misfit


def joint_root(rows: Floats, noise_root: Floats) -> Floats:
    """Return the lower Cholesky factor of ``rows @ rows.T + noise_root @ noise_root.T``."""
    both = np.hstack([rows, noise_root])
    if (np.square(noise_root.diagonal()) > _FAINT_NOISE * np.vecdot(both, both)).all():
        root, failed = lapack.dpotrf(both @ both.T, lower=True)
        if not failed:
            return root
    upper = np.triu(lapack.dgeqrf(both.T, overwrite_a=True)[0][: len(both)])
    return upper.T * np.where(upper.diagonal() < 0, -1, 1)


def whitened(root: Floats, values: Floats) -> Floats:
    """Solve ``root @ result = values``, (m,) or (m, n), for a lower triangle."""
    if values.ndim == 1:
        return blas.dtrsv(root, values, lower=True)
    return blas.dtrsm(1.0, root, values.T, side=1, lower=True, trans_a=1).T
