"""The learned model of the solver: linear in many coordinates, with two kinds of curvature."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from fes_mpi.core.arrays import Floats
from fes_mpi.mcmc.informed.surrogate.network import Network, Singles
from fes_mpi.mcmc.informed.surrogate.texture import Texture
from fes_mpi.mcmc.stored import Key

_ROWS = 64  # whose increments fit in a processor's cache


@dataclass(frozen=True)
class Frame:
    """All of the model that regression fits.

    It maps leading coordinates x to the whitened residuals, in an orthonormal basis of those: with
    d = x - centre, to ``offset + d @ linear + texture(d)``.

    Attributes
    ----------
    basis : (observations, outputs)
    centre : (width,)
    offset : (outputs,)
    linear : (width, outputs)
    inputs : (width, inputs)
        Maps d to the network's inputs.
    strengths
        Those of the regression.
    """

    basis: Annotated[Floats, Key("{}_basis")]
    centre: Annotated[Floats, Key("{}_centre")]
    offset: Annotated[Floats, Key("{}_offset")]
    linear: Annotated[Floats, Key("{}_linear")]
    inputs: Annotated[Floats, Key("{}_inputs")]
    strengths: Annotated[Floats, Key("{}_strengths")]
    texture: Annotated[Texture | None, Key("{}_texture")] = None

    @property
    def width(self) -> int:
        """How many leading coordinates it reads."""
        return len(self.centre)

    def lessons(self, x: Singles, residuals: Singles) -> tuple[Singles, Singles]:
        """Return the network's inputs at x, (n, at least width), and what is left to learn."""
        away = x[:, : self.width] - self.centre
        left = residuals @ self.basis - self.offset - away @ self.linear
        if texture := self.texture:
            for start in range(0, len(x), _ROWS):
                rows = slice(start, start + _ROWS)
                left[rows] -= texture.outputs(texture.increments(away[rows].astype(np.float32)))
        return (away @ self.inputs).astype(np.float32), left.astype(np.float32)


@dataclass(frozen=True)
class Surrogate:
    """The frame, plus a network that learns what it leaves unexplained."""

    frame: Annotated[Frame, Key("{}")]
    network: Annotated[Network, Key("{}_network")]
