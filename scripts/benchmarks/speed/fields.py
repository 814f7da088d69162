"""The time and memory of large fields.

Everything runs on one thread, and times are CPU times, so that other jobs disturb them little.
"""

import math
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy import fft, stats
from threadpoolctl import threadpool_limits

from benchmarks.speed.common import show
from fes_mpi import GaussianField, InputError
from fes_mpi.model.space import Space

LENGTH = 0.25
Row = tuple[str, float]


def main() -> None:
    """Print the table."""
    cases: list[tuple[str, Callable[..., list[Row]], tuple[Any, ...]]] = [
        ("Grid of 1000 x 1000 cells", grid, ((1000, 1000),)),
        ("Grid of 100 x 100 x 100 cells", grid, ((100, 100, 100),)),
        ("1000 x 1000 cells, unknown length", unknown_length, ((1000, 1000),)),
        ("100 x 100 x 100 cells, unknown length", unknown_length, ((100, 100, 100),)),
        ("100,000 scattered points in 3-D, 500 modes", scattered, (100_000, 500)),
        ("Every mode on 1,000,000 scattered points", refusal, (1_000_000,)),
    ]
    print(f"Matern-3/2 kernel of length {LENGTH} on the unit box")
    for title, case, arguments in cases:
        print(title, flush=True)
        # A fresh process for each case gives it a peak memory of its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows = pool.submit(on_one_thread, case, *arguments).result()
        for label, measured in rows:
            show(label, measured)


def on_one_thread(case: Callable[..., list[Row]], *arguments: Any) -> list[Row]:
    with threadpool_limits(1):
        return case(*arguments)


def grid(shape: tuple[int, ...]) -> list[Row]:
    start = time.process_time()
    field = GaussianField.on_grid(shape, "matern", length=LENGTH)
    size = field.size
    setup = time.process_time() - start
    rng = np.random.default_rng(0)
    z = rng.standard_normal((1, size))
    padded = rng.standard_normal(field.stored_arrays()["periods"])
    cells = rng.standard_normal(shape)
    proposal, floor, bare_floor = fastest(
        lambda: field.to_physical(0.8 * z + 0.6 * rng.standard_normal(z.shape)),
        lambda: (rng.standard_normal(size), fft.rfftn(padded)),
        lambda: (rng.standard_normal(shape), fft.rfftn(cells)),
    )
    return [
        ("set-up, s", setup),
        ("pCN proposal / (its normals + one transform)", proposal / floor),
        ("the same, against a floor with no padding", proposal / bare_floor),
        ("pCN proposal, ms", 1e3 * proposal),
        ("coordinates for each cell", size / math.prod(shape)),
        ("largest covariance error from a corner cell / variance", corner_error(field)),
        ("peak memory, GB", peak_gigabytes()),
    ]


def unknown_length(shape: tuple[int, ...]) -> list[Row]:
    """Time whole proposals, in which the length changes too, beside those of a known length."""
    start = time.process_time()
    field = GaussianField.on_grid(shape, "matern", length="ell")
    space = Space({"k": field, "ell": stats.lognorm(0.5, scale=LENGTH)})
    rng = np.random.default_rng(0)
    z = rng.standard_normal((1, space.size))
    setup = time.process_time() - start
    known = Space({"k": GaussianField.on_grid(shape, "matern", length=LENGTH)})
    known_z = rng.standard_normal((1, known.size))
    proposal, known_proposal = fastest(
        lambda: space.to_physical(0.8 * z + 0.6 * rng.standard_normal(z.shape)),
        lambda: known.to_physical(0.8 * known_z + 0.6 * rng.standard_normal(known_z.shape)),
    )
    return [
        ("set-up, s", setup),
        ("pCN proposal / one with a known length", proposal / known_proposal),
        ("pCN proposal, ms", 1e3 * proposal),
        ("coordinates for each cell", space.size / math.prod(shape)),
        ("peak memory, GB", peak_gigabytes()),
    ]


def corner_error(field: GaussianField) -> float:
    """Compare the kernel with A A' e, where A is the synthesis and e picks the first cell."""
    basis: Any = field._basis
    points: Any = field.points
    corner = np.zeros(len(points))
    corner[0] = 1
    covariance = field.deviation(basis.transposed(corner)[None]).ravel()
    r = math.sqrt(3) * np.linalg.norm(points - points[0], axis=1) / LENGTH
    return float(np.abs(covariance - (1 + r) * np.exp(-r)).max())


def scattered(count: int, modes: int) -> list[Row]:
    rng = np.random.default_rng(0)
    points = rng.random((count, 3))
    start = time.process_time()
    field = GaussianField.from_kernel(points, "matern", length=LENGTH, modes=modes)
    z = rng.standard_normal((8, field.size))
    setup = time.process_time() - start
    (synthesis,) = fastest(lambda: field.to_physical(z))
    return [
        ("set-up, s", setup),
        ("peak memory, GB", peak_gigabytes()),
        ("share of the variance kept", field.variance_kept),
        ("synthesis in a batch of 8, ms a field", 1e3 * synthesis / len(z)),
    ]


def refusal(count: int) -> list[Row]:
    points = np.random.default_rng(0).random((count, 3))
    start = time.process_time()
    try:
        GaussianField.from_kernel(points, "matern", length=LENGTH)
    except InputError:
        return [("refused after, s", time.process_time() - start)]
    return [("refused after, s", math.inf)]


def fastest(*tasks: Callable[[], Any]) -> list[float]:
    """Time the tasks in turn, several times over, and return each one's best."""
    best = [math.inf] * len(tasks)
    for _ in range(9):
        for index, task in enumerate(tasks):
            start = time.process_time()
            task()
            best[index] = min(best[index], time.process_time() - start)
    return best


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
