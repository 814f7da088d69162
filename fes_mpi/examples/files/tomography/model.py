"""Cross-hole tomography: travel times along straight rays through the unit square.

Sources hang in a borehole at x = 0 and as many receivers in one at x = 1. A ray joins every pair,
and its travel time is the integral of the slowness along it, so the model is linear.
"""

import functools
import math

import numpy as np
from scipy import sparse

CELLS = 40  # along a side, for the prior of run.toml; any number goes with the same data
TICKS = (np.arange(CELLS) + 0.5) / CELLS
CENTRES = np.stack(np.meshgrid(TICKS, TICKS, indexing="ij"), axis=-1)
AREAS = np.full((CELLS, CELLS), CELLS**-2.0)


def travel_times(parameters: dict[str, np.ndarray], rays: int = 100) -> np.ndarray:
    """Return the travel times, (rays,), from the slowness, (cells, cells), x first."""
    slowness = parameters["slowness"].ravel()
    return path_lengths(rays, math.isqrt(slowness.size)) @ slowness


def ray_ends(rays: int) -> np.ndarray:
    """Return the y of each ray's source and receiver, (rays, 2), in the order of data.csv."""
    count = math.isqrt(rays)
    # Staggered, so that no ray runs along the edge between two rows of cells.
    sources, receivers = (np.arange(count) + 0.4) / count, (np.arange(count) + 0.6) / count
    return np.column_stack([np.repeat(sources, count), np.tile(receivers, count)])


@functools.cache
def path_lengths(rays: int, cells: int) -> sparse.csr_array:
    """Return the length of each ray in each cell, (rays, cells²)."""
    source, receiver = ray_ends(rays).T[:, :, None]
    slope = receiver - source
    edges = np.linspace(0, 1, cells + 1)

    # The x at which a ray crosses the edges cut it into pieces that each lie in one cell.
    across_rows = np.clip((edges - source) / slope, 0, 1)
    cuts = np.sort(np.hstack([np.tile(edges, (rays, 1)), across_rows]))
    x = (cuts[:, :-1] + cuts[:, 1:]) / 2
    column, row = np.minimum((cells * np.array([x, source + slope * x])).astype(int), cells - 1)
    lengths = np.diff(cuts) * np.hypot(1, slope)
    ray, piece = np.nonzero(lengths)
    cell = (column * cells + row)[ray, piece]
    return sparse.csr_array((lengths[ray, piece], (ray, cell)), shape=(rays, cells**2))
