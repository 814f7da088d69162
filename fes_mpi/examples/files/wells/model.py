"""Gravity over a layer of light sediment, as a thin sheet whose thickness varies.

Lengths are in metres. Each cell acts as a point mass at the layer's mean depth.
"""

import functools

import numpy as np

SIDE = 4000.0
DEPTH = 300.0
DENSITY_CONTRAST = -400.0  # kg per cubic metre
GRAVITATION = 6.674e-11 * 1e5  # so that the result is in milligal


def square_grid(count: int) -> np.ndarray:
    """Return the centres of count x count squares, (count², 2), with x varying slowest."""
    ticks = (np.arange(count) + 0.5) / count * SIDE
    return np.stack(np.meshgrid(ticks, ticks, indexing="ij"), axis=-1).reshape(-1, 2)


STATIONS = square_grid(5)  # in the order of the rows of data.csv


def gravity(parameters: dict[str, np.ndarray]) -> np.ndarray:
    """Return the anomaly at the stations, (25,), from the thickness, (cells, cells), x first."""
    thickness = parameters["thickness"]
    return sensitivity(len(thickness)) @ thickness.ravel()


@functools.cache
def sensitivity(cells: int) -> np.ndarray:
    """Return the anomaly at each station for a metre in each cell, (25, cells²)."""
    squares = np.square(STATIONS[:, np.newaxis] - square_grid(cells)).sum(axis=2) + DEPTH**2
    return GRAVITATION * DENSITY_CONTRAST * (SIDE / cells) ** 2 * DEPTH / squares**1.5
